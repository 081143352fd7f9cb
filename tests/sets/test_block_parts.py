"""The block engine's optimiser, modes, search and warm-up, each alone and against closed forms."""

import numpy as np
import pytest
from scipy import signal, stats

import gnm
from exact import normal_limit
from gnm import _solve
from gnm._engine.blocks import warmup
from gnm._engine.blocks.modes import SetModes
from gnm._engine.blocks.optimiser import SetOptimiser
from gnm._engine.blocks.run import BlockEngine
from gnm._engine.blocks.search import search_sets
from gnm._kernels.sweep import Moved
from monte_carlo import of_distributions, z_scores

SETS, POINTS, SIGMA = 25, 6, 0.1
BY, T = np.repeat(np.arange(SETS), POINTS), np.tile(np.linspace(0, 2, POINTS), SETS)
ERRORS = np.random.default_rng(0).normal(0, SIGMA, len(T))
LEVELS = np.linspace(1, 2, SETS)
WIDE = (-50, 50)


@pytest.fixture(autouse=True)
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def job_of(f, y, p0, **options):
    """What `fit` gives the block engine, for a model whose `a` belongs to each set."""
    options = {"sigma": SIGMA, "by": BY, "local": ["a"], "bounds": WIDE} | options
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_solve, "drive", _hand_over)
        with pytest.raises(_Engine) as caught:
            gnm.fit(f, T, y, p0, vectorized=True, seed=1, **options)
    (engine,) = caught.value.args
    assert isinstance(engine, BlockEngine)
    return engine.job


class _Engine(BaseException):
    pass


def _hand_over(engine, *arguments):
    raise _Engine(engine)


def point_of(job, u=None):
    return SetOptimiser(job.target, job.region.start if u is None else u, job.region.sizes())


def search(job, wide=True):
    return search_sets(np.random.default_rng(1), job.target, job.region, wide, job.defaulted)


def line(t, a, b):
    return a + b * t


Y = line(T, LEVELS[BY], 0.5) + ERRORS
DESIGN = np.column_stack([np.eye(SETS)[BY], T])
BEST = np.linalg.lstsq(DESIGN, Y, rcond=None)[0]
SDS = SIGMA * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())


def means(values):
    return values.reshape(SETS, POINTS).mean(axis=1)


# The optimiser


def test_each_set_is_solved_given_the_shared_parameters():
    point = point_of(job_of(line, Y, [3, 1]))
    point.each(1, free=np.array([True]))
    np.testing.assert_allclose(point.u, [*means(Y - T), 1], atol=1e-4)


def test_all_sets_together_reach_least_squares_with_its_sds_and_leverages():
    point = point_of(job_of(line, Y, [3, 1]))
    slopes = point.together(20)
    np.testing.assert_allclose((point.u - BEST) / SDS, 0, atol=0.01)
    np.testing.assert_allclose(point.sds(), SDS, rtol=1e-3)
    np.testing.assert_allclose(point.leverages(slopes), 1 / POINTS, rtol=1e-3)


def test_a_set_stops_at_its_bound():
    point = point_of(job_of(lambda t, a: a + 0 * t, Y, [1], bounds=(0, 2)))
    point.each(20, enough=1e-8)
    np.testing.assert_allclose(point.u, np.minimum(means(Y), 2), atol=1e-4)


def test_the_noise_is_that_of_restricted_maximum_likelihood():
    """Plain maximum likelihood would be lower by a tenth."""
    job = job_of(lambda t, a: a + 0 * t, y := LEVELS[BY] + ERRORS, [1], sigma=None)
    unbiased = np.sqrt(np.sum((y - means(y)[BY]) ** 2) / (len(y) - SETS))
    assert search(job, wide=False).best[-1] == pytest.approx(unbiased, rel=0.01)


def test_the_population_is_that_of_the_analysis_of_variance():
    y = (1 + LEVELS[BY] / 4) + ERRORS
    job = job_of(lambda t, a: a + 0 * t, y, [1], local=(), pooled=["a"])
    best = dict(zip(job.prior.names, search(job, wide=False).best, strict=True))
    between = np.sqrt(means(y).var(ddof=1) - SIGMA**2 / POINTS)
    assert best["a.mean"] == pytest.approx(y.mean(), abs=1e-3)
    assert best["a.sd"] == pytest.approx(between, rel=0.02)


def test_gaps_are_squared_distances_in_noise_sds_and_a_set_is_adopted_alone():
    job = job_of(line, Y, [3, 1])
    point, odd = point_of(job), np.arange(SETS) % 2 == 1
    other = point.moved_to(point.u + np.append(LEVELS, 0))
    np.testing.assert_allclose(point.gaps(other), POINTS * (LEVELS / SIGMA) ** 2)
    point.adopt(other, odd)
    np.testing.assert_allclose(point.u[:-1], 3 + odd * LEVELS)
    np.testing.assert_allclose(point.log_densities(), point_of(job, point.u).log_densities())


# Modes and copies


def merged(f, y, first, second):
    """The point and the modes after descents from two starts."""
    job = job_of(f, y, [first])
    point, other = point_of(job), point_of(job, np.full(SETS, float(second)))
    for each in point, other:
        each.each(50)
    modes = SetModes(job.region.start)
    modes.merge(point, other, point.sds())
    return point, modes


def square(t, a):
    return a * a + 0 * t


def test_one_optimum_reached_twice_is_no_further_mode():
    point, modes = merged(square, LEVELS[BY] + ERRORS, 1, 2)
    assert modes.count == 0 and modes.copy is None and np.isnan(modes.locations(point)).all()


def test_of_two_copies_the_one_nearer_the_start_is_kept_and_the_other_named():
    point, modes = merged(square, y := LEVELS[BY] + ERRORS, -1, 1)
    np.testing.assert_allclose(point.u, -np.sqrt(means(y)), atol=1e-3)
    (i,) = np.flatnonzero(np.isfinite(modes.copy))
    assert modes.count == 0 and modes.copy[i] == pytest.approx(-point.u[i], abs=1e-3)


def lopsided(t, a):
    return a * a + 0.02 * a * (t - 1)


def assert_both_optima(best, others, y):
    """They are the outer roots of the derivative of chi-square. Of near equals either may lead."""
    a = np.polynomial.Polynomial([0, 1])
    for own, found in zip(y.reshape(SETS, POINTS), np.vstack([best, others]).T, strict=True):
        squares = sum((lopsided(t, a) - value) ** 2 for t, value in zip(T, own, strict=False))
        roots = np.sort(squares.deriv().roots().real)[[0, 2]]
        np.testing.assert_allclose(np.sort(found), roots, atol=0.01)
        assert squares(found[0]) - squares(found[1]) < 0.25 * SIGMA**2


def test_the_better_mode_of_each_set_leads_and_the_other_is_listed():
    y = lopsided(T, (LEVELS * (-1) ** np.arange(SETS))[BY]) + ERRORS
    point, modes = merged(lopsided, y, 1, -1)
    assert modes.count == SETS and modes.copy is None
    assert_both_optima(point.u, modes.locations(point), y)


# The search


@pytest.mark.slow
def test_the_search_finds_both_modes_of_every_set():
    y = lopsided(T, (LEVELS * (-1) ** np.arange(SETS))[BY]) + ERRORS
    found = search(job_of(lopsided, y, [1], bounds=(-3, 3)))
    assert_both_optima(found.best, found.others[:, :, 0], y)


def test_only_the_wide_search_leaves_the_basin_of_a_wrong_shared_frequency():
    def wave(t, a, w):
        return a * np.cos(w * t)

    job = job_of(wave, wave(T, LEVELS[BY], 1.5), [1, 6], bounds={"a": (0, 5), "w": (0, 7.5)})
    assert abs(search(job, wide=False).best[-1] - 1.5) > 1
    np.testing.assert_allclose(search(job).best, [*LEVELS, 1.5], atol=0.01)


# Warm-up


def test_the_tally_counts_trials_and_stays():
    tally = warmup.Tally.empty(1, 2)
    for accepted, short in ([0, 1], [0, 0]), ([0, 0], [1, 1]), ([1, 1], [0, 1]):
        tally.add(Moved(np.array([accepted], bool), np.array([short], bool)))
    tally.add(Moved(np.array([False]), np.array([True])))
    assert tally.counts.T.tolist() == [[2, 1, 1, 0], [1, 1, 2, 1], [0, 0, 1, 0]]
    assert tally.longest.tolist() == [2, 1, 1] and tally.stays.tolist() == [[0, 0, 1]]


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_the_quick_ess_is_that_of_an_autoregression(correlation):
    shocks = np.random.default_rng(0).normal(size=(8, 20_000))
    chains, expected = signal.lfilter([1], [1, -correlation], shocks), 2 / (1 + correlation) - 1
    assert warmup.ess_per_draw(chains) == pytest.approx(expected, rel=0.05)


def begun(chains):
    job, rng = job_of(line, Y, [3, 1]), np.random.default_rng(1)
    found = search(job, wide=False)
    target = found.shape(job.target)
    return rng, target, found, *warmup.begin(rng, target, found, chains)


def test_the_chains_begin_spread_as_the_posterior_with_their_own_terms():
    _, target, _, _, chains = begun(1000)
    z = (target.to_x(chains.u) - BEST) / SDS
    limit = normal_limit(2 * len(BEST)) / np.sqrt(len(z))
    assert np.abs(z.mean(axis=0)).max() < limit and np.abs(z.std(axis=0) - 1).max() < limit
    warmup.check_pattern(target, chains)
    with pytest.raises(warmup.WrongPattern):
        warmup.check_pattern(target, chains._replace(terms=chains.terms + 0.01))


def test_the_adapted_sweep_draws_from_a_linear_posterior_almost_independently():
    rng, target, found, kernel, chains = begun(16)
    empty = warmup.Tally.empty(16, SETS)
    chains, tally, points = warmup.sweeps(rng, target, kernel, chains, empty, 60)
    kernel = warmup.adapt(target, found, kernel, tally, points)
    _, tally, points = warmup.sweeps(rng, target, kernel, chains, empty, 200)
    assert not empty.counts.any() and tally.rates[0].min() > 0.7
    z = z_scores(points, of_distributions(*map(stats.norm, BEST, SDS)))
    assert np.abs(z).max() < normal_limit(z.size) and warmup.ess_per_draw(points).min() > 0.4
