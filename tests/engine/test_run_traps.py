"""Posteriors on which the optimum, or the Gaussian at it, misleads."""

import zlib

import numpy as np
import pytest
from scipy import stats

import gnm
from monte_carlo import assert_matches, cells, of_distributions, on_grid, z_of_mean

RUNS = 30


def run(residuals, x0, seed=0, **options):
    return gnm.fit_residuals(residuals, x0, vectorized=True, seed=seed, **options)


@pytest.mark.parametrize("start", [0.5, 5.0])
def test_prior_that_contradicts_data_of_unknown_noise(start):
    """Nearly all of the mass believes the prior, and calls the data noisy."""
    y, prior = 5 + 0.1 * np.random.default_rng(0).standard_normal(10), stats.norm(0, 0.5)
    exact = on_grid(
        lambda x: prior.logpdf(x) - 5 * np.log(((x[:, None] - y) ** 2).sum(axis=1)),
        cells(-3, 8, 5000),
    )
    assert_matches(run(lambda x: x - y, [start], noise="infer", prior={"x0": prior}), exact, RUNS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "datum"),
    [(stats.expon(), 1000), (stats.lognorm(0.1), 100), (stats.halfnorm(), 50)],
    ids=["exponential", "lognormal", "half-normal"],
)
def test_fit_beyond_the_reach_of_a_prior_is_refused(prior, datum):
    with pytest.raises(ValueError, match="put rate so far into the tail of its prior"):
        run(lambda x: (x - datum) / 0.1, {"rate": 1.0}, prior={"rate": prior})


def test_fit_far_in_the_tail_of_a_prior():
    post = run(lambda x: x - 300, [1.0], prior={"x0": stats.expon()})
    assert_matches(post, of_distributions(stats.norm(299, 1)), RUNS)


def test_data_that_press_on_the_end_of_a_prior():
    post = run(lambda x: (x - 2) / 0.01, [0.5], prior={"x0": stats.loguniform(0.1, 1)})
    assert_matches(post, on_grid(lambda x: -5000 * (x - 2) ** 2, cells(0.998, 1, 4000)), RUNS)


@pytest.mark.slow
def test_prior_whose_draws_round_onto_its_ends():
    prior = stats.beta(0.05, 0.05)
    post = run(lambda x: x - 1, [0.5], prior={"x0": prior}, max_calls=200_000)
    x = prior.ppf(cells(0, 1, 20_000))
    mean = np.average(x, weights=np.exp(-0.5 * (x - 1) ** 2))
    assert abs(z_of_mean(post.draws[..., 0], mean)) < 4


@pytest.mark.parametrize(
    "residual",
    [lambda x: (x**2 + 1) / 0.5, lambda x: np.sqrt(2 * np.abs(x)), lambda x: x**3],
    ids=["no slope", "cusp", "inflection"],
)
def test_jacobian_that_vanishes_or_is_infinite_at_the_optimum(residual):
    exact = on_grid(lambda x: -0.5 * residual(x) ** 2, cells(-20, 20, 20_000))
    assert_matches(run(residual, [1.0]), exact, RUNS)


@pytest.mark.filterwarnings("error")
def test_right_jacobian_at_an_inflection_is_not_called_wrong():
    assert run(lambda x: x**3, [1.0], jac=lambda x: 3 * x[:, :, None] ** 2).converged


def test_square_root_on_its_bound_is_proper():
    post = run(lambda x: (np.sqrt(x) + 0.01) / 0.004, [1.0], bounds=(0, np.inf))
    exact = on_grid(lambda x: -0.5 * ((np.sqrt(x) + 0.01) / 0.004) ** 2, cells(0, 4e-4, 200_000))
    assert_matches(post, exact, RUNS)


def test_start_on_a_maximum_finds_both_sides():
    """Chi-square is level at the start, and the modes near -2 and 2 have unequal weights."""

    def residuals(x):
        return np.hstack([(x**2 - 4) / 0.1, 1 - x**3 / 16])

    x = cells(-3, 3, 6000)
    p = np.exp(-0.5 * (residuals(x[:, None]) ** 2).sum(axis=1))
    post = run(residuals, [0.0])
    assert post.converged and len(post.modes) == 2
    assert abs(z_of_mean(post.draws[..., 0] > 0, p[x > 0].sum() / p.sum())) < 4


def test_start_on_a_maximum_between_copies_samples_one_and_names_the_other():
    post = run(lambda x: (x**2 - 4) / 0.1, [0.0])
    assert post.converged and abs(z_of_mean(np.abs(post.draws[..., 0]) > 2, 0.4975)) < 4
    assert f"such as x0 = {-2 * np.sign(post.mode[0]):.0f}." in " ".join(str(post).split())


def test_copy_that_a_scan_meets_is_named():
    """Absorption and elimination can swap their rates."""
    t = np.linspace(0.5, 12, 14)

    def dose(t, fast, slow, volume):
        return 100 / volume * fast / (fast - slow) * (np.exp(-slow * t) - np.exp(-fast * t))

    y = np.random.default_rng(0).normal(dose(t, 1.2, 0.25, 10), 0.2)
    post = gnm.fit(dose, t, y, [1, 0.3, 8], bounds=(0, np.inf), starts=0, seed=0)
    assert post.converged and (post["fast"] > post["slow"]).all()
    assert "has copies" in " ".join(str(post).split())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_bent_ridge_too_noisy_for_the_curved_move(seed):
    def residuals(x):
        jitter = [
            [zlib.crc32(row.tobytes() + tag) / 2**31 - 1 for tag in (b"a", b"bcd")] for row in x
        ]
        a, b = (x - 3).T
        return np.column_stack([a, (b - a * a) / 0.02]) + 1e-3 * np.array(jitter)

    post = run(residuals, [4.0 + seed, 4.0], seed)
    assert post.converged
    assert abs(z_of_mean(np.abs(post.draws[..., 0] - 3) > 2, 2 * stats.norm.sf(2))) < 4


@pytest.mark.parametrize("seed", range(4))
def test_weak_peak_leaves_a_floor_across_the_prior(seed):
    t = np.linspace(0, 10, 20)
    y = np.random.default_rng(3).normal(0.7 * np.exp(-((t - 6) ** 2) / 0.32), 0.3)

    def residuals(x):
        return (x[..., :1] * np.exp(-((t - x[..., 1:]) ** 2) / 0.32) - y) / 0.3

    exact = on_grid(
        lambda *x: -0.5 * (residuals(np.stack(x, axis=-1)) ** 2).sum(axis=-1),
        *(cells(0, 3, 150), cells(0, 10, 500)),
    )
    assert_matches(run(residuals, [1, 6], seed, bounds=(0, [5, 10])), exact, RUNS)


def test_evidence_with_bounds_far_in_the_tail_of_a_gaussian_prior():
    prior = stats.truncnorm(40, 50)
    exact = on_grid(lambda x: prior.logpdf(x) - 0.5 * (x - 45) ** 2, cells(40, 41, 5000))
    post = run(lambda x: x - 45, [45.0], prior=([0], [[1]]), bounds=(40, 50))
    assert post.log_evidence()[0] == pytest.approx(exact["log_integral"], abs=0.05)
