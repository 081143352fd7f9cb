"""`fit_each` against closed forms, against `fit`, and by coverage."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import gnm
from benchmarks import each
from benchmarks.models import MODELS
from exact import normal_limit
from gnm._each import chunk, proposal

T = np.linspace(0.1, 5, 30)
BOUNDS = {"a": (0, 100), "k": (0.05, 5)}
RNG = np.random.default_rng

pytestmark = pytest.mark.filterwarnings("ignore:Not every fit")


def decay(t, a, k):
    return a * np.exp(-k * t)


def line(t, a, b):
    return a + b * t


def forbid_the_slow_path(patch):
    assert gnm.fit_each  # its module keeps the true function, for the notes on one curve
    patch.setattr(chunk, "fit_one", lambda *_: pytest.fail("a fit took the slow path"))


@pytest.fixture
def fast_path(monkeypatch):
    """No fit may go to the ordinary engine."""
    forbid_the_slow_path(monkeypatch)


def z_of_a_line():
    """The errors of the means and sds of 200 lines with inferred noise, in standard errors."""
    y = RNG(0).normal(line(T, 1, 2), 0.3, (200, len(T)))
    fits = gnm.fit_each(line, T, y, ess=4000, seed=1)
    best, covariance = np.polyfit(T, y.T, 1, cov=True)
    sd = np.sqrt(covariance.diagonal()[:, ::-1] * 28 / 26)  # of Student's t
    off = (fits.mean - best[::-1].T) / sd, np.sqrt(2) * (fits.std / sd - 1)
    return np.abs(off) * np.sqrt(fits.ess)[:, None]


def test_a_line_has_its_closed_form(fast_path):
    assert z_of_a_line().max() < normal_limit(800)


def test_that_test_fails_a_proposal_with_a_wrong_density(monkeypatch):
    right = proposal.Mixture.log_density
    monkeypatch.setattr(proposal.Mixture, "log_density", lambda *given: 0.85 * right(*given))
    assert z_of_a_line().max() > normal_limit(800)


@pytest.mark.parametrize("n", [1, 2, 4])
def test_a_bent_proposal_draws_from_its_own_density(n):
    """Its weights for a normal density must give that one's moments, at the same total."""
    rng = RNG(0)
    points = rng.normal(size=(2, n, 500))
    points[:, -1] += 0.3 * points[:, 0] ** 2
    bent = proposal.fitted(rng, points, np.ones((2, 500)) / 500, 3)
    v = bent.draw(rng, 200_000)
    weights = np.exp(stats.norm.logpdf(v, 0, 0.7).sum(axis=1) - bent.log_density(v))
    weights *= stats.multivariate_t(np.zeros(n), df=6).pdf(np.zeros(n)) ** -1
    for terms, exact in (weights, 1), (weights * v[:, -1] ** 2, 0.49):
        assert (abs(terms.mean(1) - exact) < 4.5 * terms.std(1) / np.sqrt(200_000)).all()


def logistic(y, mu, width=0.5):
    z = (y - mu) / (2 * width)
    return -2 * np.logaddexp(z, -z) - np.log(width)


MU = decay(T, np.array([[30.0], [8.0]]), 0.7)
NORMAL, COUNTS = RNG(1).normal(MU, 1), RNG(1).poisson(MU)
GAPS = np.where(np.arange(30) % [[7], [4]] == 1, np.nan, NORMAL)
CASES = {
    "known": (NORMAL, {"sigma": 1 + 0 * NORMAL}),
    "gaps": (GAPS, {}),
    "noise prior": (NORMAL, {"prior": {"noise": stats.lognorm(0.1)}}),
    "jitter": (NORMAL, {"sigma": np.array([[0.01], [0.9]]) + 0 * T, "noise": "jitter"}),
    "proportional": (NORMAL, {"noise": "proportional"}),
    "lognormal": (MU * RNG(1).lognormal(0, 0.2, MU.shape), {"noise": "lognormal"}),
    "student": (MU + RNG(1).standard_t(3, MU.shape), {"noise": "student"}),
    "poisson": (COUNTS, {"noise": "poisson"}),
    "negative binomial": (COUNTS, {"noise": gnm.noise.NegativeBinomial()}),
    "function": (NORMAL, {"noise": logistic, "bounds": BOUNDS | {"width": (0, 5)}}),
    "limits": (np.maximum(NORMAL, 2), {"censored": {"upper": NORMAL < 2}}),
    "saturated": (np.minimum(NORMAL, 4), {"sigma": 1, "censored": {"lower": NORMAL > 4}}),
    "fixed noise": (NORMAL, {"fixed": {"noise": np.array([1, 2])}}),
    "priors": (
        NORMAL,
        {"sigma": 1, "prior": {"a": stats.norm(20, 2), "k": stats.gamma(9, 0, 0.1)}},
    ),
    "joint prior": (NORMAL, {"sigma": 1, "prior": ([20, 1], [[1, 5], [5, 100]])}),
    "no bounds": (NORMAL, {"bounds": None, "p0": [10, 1]}),
    "one bound": (NORMAL, {"bounds": {"k": (0.7, None), "a": (None, 31)}, "p0": [10, 1]}),
    "fixed": (NORMAL, {"fixed": {"k": np.array([0.69, 0.72])}}),
    "bounds of each": (NORMAL, {"bounds": ([0, np.array([0.7, 0.5])], [np.array([90, 8]), 3])}),
    "one call at a time": (NORMAL, {"vectorized": False}),
}


def assert_agrees(fits, index):
    post = fits[index]
    for name in [*fits.names, *fits.noise]:
        error = np.sqrt(1 / fits.ess[index] + 2 / post.ess.min())
        for level in 0.5, 0.9:
            for end, p in zip(fits.interval(level, name)[:, index], (-1, 1), strict=True):
                p = 0.5 + p * level / 2
                assert abs((post[name] < end).mean() - p) < 4.5 * error * np.sqrt(p * (1 - p)), name


@pytest.mark.parametrize("name", CASES)
def test_each_option_agrees_with_fit(name, monkeypatch):
    y, options = CASES[name]
    with monkeypatch.context() as patch:
        forbid_the_slow_path(patch)
        fits = gnm.fit_each(decay, T, y, **{"bounds": BOUNDS, "ess": 1000, "seed": 1} | options)
    assert (fits.status == "converged").all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_agrees(fits, 1)


def test_binomial_data():
    curve = lambda t, middle, slope: 1 / (1 + np.exp(-slope * (t - middle)))  # noqa: E731
    y = RNG(0).binomial(10, curve(T, 2, 2), (2, len(T)))
    assert_agrees(gnm.fit_each(curve, T, y, [2, 1], noise=gnm.noise.Binomial(10), seed=1), 0)


def test_a_phase_is_sampled_across_its_seam(fast_path):
    wave = lambda t, a, phase: a * np.cos(3 * t + phase)  # noqa: E731
    y = RNG(0).normal(wave(T, 1, np.pi), 0.5, (50, len(T)))
    options = {"bounds": {"a": (0, 5)}, "periodic": {"phase": 2 * np.pi}}
    fits = gnm.fit_each(wave, T, y, sigma=0.5, seed=1, **options)
    assert (np.cos(fits["phase"]) < -0.8).all()
    assert np.median(fits.std[:, 1]) == pytest.approx(0.5 * np.sqrt(2 / 30), rel=0.15)


def test_of_two_copies_the_one_at_the_start_is_kept(fast_path):
    y = RNG(0).normal(4 * T, 0.3, (20, len(T)))
    starts = np.resize([1.5, -1.5], 20)
    fits = gnm.fit_each(lambda t, a: a * a * t, T, y, [starts], 0.3, bounds=(-5, 5), seed=1)
    assert (fits.status == "converged").all()
    np.testing.assert_allclose(fits["a"], 2 * np.sign(starts), atol=0.05)


@pytest.mark.parametrize("p0", [None, [1, 1, 1, 1]])
def test_terms_that_can_swap_have_one_order_in_every_pixel(p0):
    two = lambda t, a, k, b, l: decay(t, a, k) + decay(t, b, l)  # noqa: E731
    heights = np.linspace(2, 6, 30)[:, None]
    y = RNG(0).normal(two(T, heights, 3, 8 - heights, 0.3), 0.02)
    fits = gnm.fit_each(two, T, y, p0, 0.02, bounds=(0, 10), seed=1)
    assert (fits["k"] < fits["l"]).all() and fits[7].mean[1] < fits[7].mean[3]


def test_two_modes_get_their_weights(fast_path):
    peak = lambda t, centre: np.exp(-(((t - centre) / 0.3) ** 2))  # noqa: E731
    y, centres = 0.5 * (peak(T, 1.3) + 1.03 * peak(T, 3.7)), np.linspace(0, 5, 5001)
    fits = gnm.fit_each(peak, T, y[None], sigma=0.35, bounds=(0, 5), ess=4000, seed=1)
    weights = np.exp(-np.square((peak(T, centres[:, None]) - y) / 0.35).sum(axis=1) / 2)
    assert fits.status[0] == "several modes"
    error = fits.std[0, 0] / np.sqrt(fits.ess[0])
    assert abs(fits["centre"][0] - np.average(centres, weights=weights)) < 4 * error


def test_each_status_and_that_no_pixel_spoils_another():
    y = RNG(0).normal(decay(T, 30, 0.7), 1, (7, len(T)))
    y[1], y[2], y[3], y[4, 2:] = np.nan, 5, RNG(1).normal(decay(T - 0.1, 30, 80), 1), np.nan
    y[5] += 6 * np.sin(3 * T)
    with pytest.warns(UserWarning, match=r"Only a limit: 1 of 7, the first at \[3\]") as caught:
        fits = gnm.fit_each(lambda t, a, k: decay(t - 0.1, a, k), T, y, [20, 1], seed=1)
    expected = "converged, no data, no data, only a limit, no data, poor fit, converged"
    assert ", ".join(fits.status) == expected and len(caught) == 1
    assert np.isnan(fits.mean[[1, 2, 4]]).all() and "3 no data" in str(fits)
    assert (abs(fits["k"] - 0.7) < 4 * fits.std[:, 1])[[0, 6]].all()


def test_a_pixel_with_no_signal_is_only_a_limit_within_bounds_too():
    y = RNG(0).normal(decay(T, np.array([[30.0], [0.0]]), 0.7), 1)
    with pytest.warns(UserWarning, match=r"Only a limit: 1 of 2, the first at \[1\]"):
        fits = gnm.fit_each(decay, T, y, sigma=1, bounds=([0, 0], [100, 5]), seed=1)
    assert fits.converged.all()


def test_a_pixel_with_impossible_data_is_named():
    counts = COUNTS[[0, 0, 1]] * 1.0
    counts[0, 3] = -1
    with pytest.warns(gnm.ConvergenceWarning, match=r"fit at \[0\] was refused: .*raw counts"):
        fits = gnm.fit_each(decay, T, counts, noise="poisson", bounds=BOUNDS, seed=1)
    assert fits.converged.tolist() == [False, True, True] and np.isnan(fits.mean[0]).all()


def test_the_slow_path_keeps_to_its_budget(monkeypatch):
    monkeypatch.setattr(chunk, "SETTINGS", replace(chunk.SETTINGS, each_budget=1, each_extra=0))
    y = RNG(1).normal(decay(T - 0.1, 30, 80), 1, (3, len(T)))
    fast = lambda t, a, k: decay(t - 0.1, a, k)  # noqa: E731
    assert gnm.fit_each(fast, T, y, [20, 1], seed=1).converged.sum() == 1
    assert gnm.fit_each(fast, T, y, [20, 1], max_calls=1e5, seed=1).converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["michaelis_menten", "gompertz", "faint_line", "ringdown"])
def test_intervals_cover_truths_from_the_prior(name):
    found = each.measure(MODELS[name], 600, 0)
    assert found["converged"] >= 0.99
    for level in 0.95, 0.68:
        assert abs(found[f"covers {level:.0%}"] - level) < 3.5 * np.sqrt(level * (1 - level) / 600)
