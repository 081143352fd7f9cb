"""Autocorrelation times and error bars, against exact values and repeated runs."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import gnm
from exact import CASES, normal_limit
from gnm._arrays import error_bars as histograms
from gnm._arrays.autocorrelation import autocovariance, integrated_time
from gnm._arrays.error_bars import error_bars

RECORDED = json.loads((Path(__file__).parents[1] / "data" / "acor.json").read_text())["cases"]


def ar1(seed, rho, shape):
    return lfilter([1], [1, -rho], np.random.RandomState(seed).standard_normal(shape))


def standard_error(tau, size, window=5):
    """Of an estimated autocorrelation time, by Madras and Sokal's formula."""
    return tau * np.sqrt(2 * (2 * window * max(tau, 1) + 1) / size)


@pytest.mark.parametrize("draws", [1, 2, 3, 5, 8, 11, 21, 64, 97])
def test_autocovariance_is_the_direct_sum(draws):
    x = np.random.default_rng(0).standard_normal((3, draws))
    direct = [(x[:, lag:] * x[:, : draws - lag]).sum() / x.size for lag in range(draws)]
    np.testing.assert_allclose(autocovariance(x), direct, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 400_000), (16, 25_000)])
@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.5, 0.9, 0.98])
def test_time_of_an_ar1_series(rho, shape):
    exact = (1 + rho) / (1 - rho)
    time, reliable = integrated_time(ar1(7, rho, shape))
    assert reliable and abs(time - exact) < 4 * standard_error(exact, 400_000)


@pytest.mark.parametrize("case", RECORDED, ids=lambda case: str(case["rho"]))
def test_time_against_the_acor_package(case):
    x, exact = ar1(case["seed"], case["rho"], case["length"]), (1 + case["rho"]) / (1 - case["rho"])
    assert x.mean() == pytest.approx(case["mean"], rel=1e-9)  # it is the same series
    time, _ = integrated_time(x[None])
    error = standard_error(exact, len(x))
    assert abs(time - exact) < 3 * error
    if case["rho"] < 0.99:
        assert abs(time - case["tau"]) < 3 * error
    else:  # that package is 19% low here
        assert abs(time - exact) < abs(case["tau"] - exact)


def test_chains_that_disagree_or_stand_still_are_not_reliable():
    apart = ar1(0, 0.0, (4, 1000)) + 10 * np.arange(4)[:, None]
    time, reliable = integrated_time(apart)
    assert time > 500 and not reliable
    assert integrated_time(np.ones((2, 50))) == (50, False)


def test_acor_is_the_time_of_each_parameter_with_window_k():
    jagger = CASES["fold"].sampler(np.full((20, 2), 0.5), seed=0)
    jagger.sample(600)
    for k in (3, 5):
        expected = [integrated_time(jagger.draws[:, :, j], k)[0] for j in range(2)]
        assert jagger.acor(k).tolist() == expected
    assert jagger.acor().tolist() == expected != jagger.acor(3).tolist()


@pytest.mark.parametrize("shape", [(1, 1), (1, 500), (3, 40_001), (300, 10)])
def test_the_density_is_numpys_histogram_of_all_draws(shape):
    x = np.random.default_rng(1).standard_normal(shape)
    x[0, 0] = 2.0  # the upper end belongs to the last bin
    counts, edges = np.histogram(x, 7, (-1, 2))
    centres, p_x, _ = error_bars(x, 7, -1, 2)
    np.testing.assert_allclose(centres, (edges[1:] + edges[:-1]) / 2)
    np.testing.assert_allclose(p_x, counts / x.size / np.diff(edges))


def test_bins_taken_in_groups_give_the_same(monkeypatch):
    x = ar1(2, 0.5, (3, 200))
    whole = error_bars(x, 11, -2, 2)
    monkeypatch.setattr(histograms, "_CELLS", 4 * x.size)
    np.testing.assert_array_equal(error_bars(x, 11, -2, 2), whole)


def test_independent_draws_have_binomial_errors():
    x = np.random.default_rng(2).random((1, 100_000))
    _, p_x, err = error_bars(x, 5, 0, 1)
    binomial = np.sqrt(p_x * (5 - p_x) / x.size)
    assert np.abs((err / binomial) ** 2 - 1).max() < 4 * standard_error(1, 2**14, window=10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("runs", "chains", "steps"), [(200, 1, 4000), (300, 1, 40_000), (300, 8, 3000)]
)
def test_the_scatter_of_a_sticky_chain_matches_err(runs, chains, steps):
    case = CASES["well"]
    jagger = case.sampler(case.draw(np.random.default_rng(3), runs * chains), seed=4)
    jagger.sample(steps)
    results = [error_bars(x, 8, -1.4, 1.4) for x in jagger.draws.reshape(runs, chains, steps)]
    _, p_x, err = np.array(results).transpose(1, 0, 2)

    excess = (p_x - p_x.mean(axis=0)) ** 2 * runs / (runs - 1) - err**2
    z = excess.mean(axis=0) / excess.std(axis=0) * np.sqrt(runs)
    assert np.abs(z).max() < normal_limit(8)
    # The chain is sticky: errors that took the draws for independent would be far too small.
    binomial = p_x.mean(axis=0) * (1 / 0.35 - p_x.mean(axis=0)) / (chains * steps)
    assert (p_x.var(axis=0) / binomial).max() > 10


def test_error_bars_cover_the_exact_curve():
    case = CASES["well"]
    jagger = gnm.sampler([0.5], case.one_point, seed=5)
    jagger.prior(case.mean, case.precision)
    jagger.sample(10_000)
    x, p_x, err = jagger.error_bars(10, [-1.5], [1.5])
    grid = np.linspace(-3, 3, 2001)[1::2]
    density = np.exp(-0.5 * grid**2 - 2 * (grid**2 - 1) ** 2)
    exact = density.reshape(20, -1).sum(axis=1)[5:15] / density.sum() / 0.3
    assert x.shape == (1, 10) and np.abs((p_x - exact) / err).max() < normal_limit(10)
