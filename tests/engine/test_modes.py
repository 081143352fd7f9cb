"""Several modes: their weights and the evidence, against quadrature."""

import re

import numpy as np
import pytest

import gnm
from gnm._approximation.approximation import Approximation
from monte_carlo import assert_matches, cells, on_grid, z_of_mean

SEEDS = [0, *[pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10)]]
RUNS = 40


def well():
    """The thesis's deep well, under a prior that is off centre."""
    return lambda x: (x**2 - 4) / 0.5, {"prior": ([0.3], [[1.0]])}, [cells(-4, 4, 8000)]


def aliases():
    """A sinusoid seen about once a day: its amplitude and frequency."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.choice(20, 12, replace=False) + 0.02 * rng.standard_normal(12))
    y = np.sin(2 * np.pi * 0.3 * t) + 0.3 * rng.standard_normal(12)

    def residuals(x):
        return (x[..., :1] * np.sin(2 * np.pi * x[..., 1:] * t) - y) / 0.3

    return residuals, {"bounds": ([0, 0.05], [3, 3.5])}, [cells(0, 3, 100), cells(0.05, 3.5, 8000)]


def swapped_peaks():
    t = np.linspace(0, 10, 40)

    def curve(x):
        return np.exp(-((t - x[..., :1]) ** 2)) + np.exp(-((t - x[..., 1:]) ** 2))

    y = curve(np.array([3.0, 6.5])) + 0.15 * np.random.default_rng(1).standard_normal(len(t))
    options = {"prior": ([4.5, 5.5], np.eye(2) / 9)}
    return lambda x: (curve(x) - y) / 0.15, options, [cells(2, 8, 400)] * 2


def unequal_widths():
    """Roots at -1 and 1, with slopes that differ a hundredfold, under a prior that evens them."""

    def residuals(x):
        return 50 * (x * x - 1) * 10 ** np.tanh(20 * x)

    return residuals, {"prior": ([2.0], [[1.0]])}, [cells(-2, 2, 80_000)]


CASES = {case.__name__: case for case in (well, aliases, swapped_peaks, unequal_widths)}


def quadrature(residuals, options, axes):
    """Reference figures, and a function that gives the mass of the last parameter in a range."""

    def log_p(*grids):
        x = np.stack(grids, axis=-1)
        if "bounds" in options:
            prior = -np.log(np.ptp(options["bounds"], axis=0)).sum()
        else:
            d, H = x - options["prior"][0], np.array(options["prior"][1])
            prior = 0.5 * (np.linalg.slogdet(H / (2 * np.pi))[1] - ((d @ H) * d).sum(axis=-1))
        return prior - 0.5 * (residuals(x) ** 2).sum(axis=-1)

    p = np.exp(log_p(*np.meshgrid(*axes, indexing="ij"))).reshape(-1, len(axes[-1])).sum(axis=0)
    return on_grid(log_p, *axes), lambda inside: p[inside(axes[-1])].sum() / p.sum()


@pytest.fixture(scope="module", params=CASES)
def case(request):
    residuals, options, axes = CASES[request.param]()
    return residuals, options, len(axes), *quadrature(residuals, options, axes)


@pytest.mark.parametrize("seed", SEEDS)
def test_weights_and_evidence(case, seed):
    residuals, options, n, exact, mass = case
    starts = 300 if "bounds" in options else 60
    post = gnm.fit_residuals(
        residuals, np.full(n, 1.5), vectorized=True, starts=starts, seed=seed, **options
    )
    assert_matches(post, exact, RUNS)
    places = np.array([mode.location[-1] for mode in post.modes])
    heavy = [mode for mode in post.modes if mode.weight > 0.02]
    assert len(heavy) >= 2
    assert sum(mode.weight for mode in post.modes) == pytest.approx(1, abs=0.01)
    for i, mode in enumerate(heavy):

        def nearest(x, i=i):
            return np.abs(x[..., None] - places).argmin(axis=-1) == i

        assert abs(mode.weight - mass(nearest)) < 4.5 * mode.error
        assert abs(z_of_mean(nearest(post.draws[..., -1]), mass(nearest))) < 4.5
    assert post.log_evidence()[0] == pytest.approx(exact["log_integral"], abs=0.05)


def thesis_well(x, args):
    return True, [(x[0] ** 2 - 4) / 0.5], [[4 * x[0]]]


def deep_well(**options):
    jagger = gnm.sampler([1.0], thesis_well)
    jagger.prior([0.3], [[1.0]])
    return jagger.run(seed=0, **options)


def test_given_starts_are_merged_into_modes():
    post = deep_well(starts=[[-3], [-2.5], [-1], [2], [3]])
    assert post.converged
    assert [round(mode.location[0]) for mode in post.modes] == [2, -2]
    assert "may lie in none" in " ".join(str(post).split())


def test_with_no_starts_the_summary_says_what_was_explored():
    post = deep_well(starts=0)
    assert len(post.modes) == 1 and (post.draws > 0).all()
    assert "neighbourhood" in str(post)


def test_the_thesis_sampler_samples_both_sides_of_the_well_by_default():
    post = deep_well()
    exact = quadrature(*well())[1](lambda x: x > 0)
    assert post.converged and abs(z_of_mean(post.draws[..., 0] > 0, exact)) < 4
    assert "whole prior" in " ".join(str(post).split())


def test_each_mode_has_a_table_and_a_posterior(tmp_path):
    post = deep_well()
    value, _ = post.log_evidence()
    post.save(tmp_path / "well.gnm")
    for whole in (post, gnm.load(tmp_path / "well.gnm")):
        right, left = whole.select_mode(0), whole.select_mode(1)
        assert (right.draws > 0).all() and (left.draws < 0).all()
        assert right.converged and left.converged and left.mode == post.modes[1].location
        assert np.logaddexp(right.log_evidence()[0], left.log_evidence()[0]) == pytest.approx(value)
        assert len(re.findall(r"^mode \d +mean +sd", str(whole), re.MULTILINE)) == 2
    with pytest.raises(IndexError, match="no mode 2"):
        post.select_mode(2)


def test_mode_of_negligible_mass_is_dropped():
    post = gnm.fit_residuals(
        lambda x: (x**2 - 4) / 0.5, [-2], prior=([5], [[2]]), starts=[[2]], seed=0
    )
    assert post.converged and len(post.modes) == 1 and (post.draws > 0).all()


@pytest.mark.slow
def test_chains_that_cannot_cross_have_not_converged(monkeypatch):
    draw = Approximation.draw

    def first_mode_only(self, rng, count):
        return np.abs(draw(self, rng, count))

    monkeypatch.setattr(Approximation, "draw", first_mode_only)
    with pytest.warns(gnm.ConvergenceWarning, match="cross"):
        assert not deep_well(starts=[[-2]], max_calls=40_000).converged


def test_starts_as_a_number_need_a_proper_prior():
    with pytest.raises(ValueError, match="prior on x0 is flat and unbounded"):
        gnm.fit_residuals(lambda x: x, [1.0], starts=10)
