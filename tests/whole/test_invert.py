"""Inverse prediction against quadrature and coverage."""

import warnings

import numpy as np
import pytest
from scipy import stats

import gnm
from exact import normal_limit
from monte_carlo import cells

X = np.linspace(0, 10, 12)


def saturation(x, a):
    return a * x / (2 + x)


def hump(x, a):
    return a * x * np.exp(-x / 2)


def calibrated(f, sigma, seed=0, **options):
    y = f(X, 5) + sigma * np.random.default_rng(seed).standard_normal(12)
    return y, gnm.fit(f, X, y, [4], vectorized=True, seed=1, **{"sigma": sigma} | options)


@pytest.mark.parametrize(
    ("f", "sigma", "readings", "within", "words"),
    [
        (saturation, 0.1, 2.0, None, ""),
        (saturation, 0.1, [3.0, 3.1, 2.85], None, ""),
        (saturation, 1e-5, 2.0, None, ""),
        (hump, 0.1, 2.0, None, "at several x"),
        (hump, 0.1, 2.0, (2, 10), ""),
        (saturation, 0.1, 4.95, (0, 100), "only a lower limit"),
        (saturation, 0.1, -0.1, None, "only an upper limit"),
    ],
)
def test_against_the_closed_form(f, sigma, readings, within, words):
    """The model is linear in a, so the readings are normal given x."""
    y, post = calibrated(f, sigma)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = post.invert(readings, within)
    assert [words in str(own.message) for own in caught] == [True] * bool(words)
    shape, grid = f(X, 1), cells(*within or (0, 10), 2_000_000 if sigma < 1e-3 else 20_000)
    a, spread = (
        shape @ y / (shape @ shape),
        f(grid, 1) ** 2 / (shape @ shape) + 1 / np.size(readings),
    )
    below = np.cumsum(stats.norm.pdf(np.mean(readings), f(grid, a), sigma * np.sqrt(spread)))
    levels = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
    found = np.interp(np.quantile(x, levels), grid + (grid[1] - grid[0]) / 2, below / below[-1])
    assert (
        np.abs(found - levels) < normal_limit(35) * np.sqrt(levels * (1 - levels) / post.ess[0])
    ).all()


def test_a_narrow_curve_in_a_wide_range_and_readings_that_disagree():
    x = np.linspace(4996, 5006, 30)
    y = 5 * np.exp(-((x - 5001) ** 2)) + 0.1 * np.cos(99 * x)
    post = gnm.fit(lambda x, a: a * np.exp(-((x - 5001) ** 2)), x, y, sigma=0.1, ess=200, seed=1)
    with pytest.warns(UserWarning, match="at several x"):
        assert np.abs(np.abs(post.invert(2.5, (0, 1e4)) - 5001) - np.log(2) ** 0.5).max() < 0.15
    with pytest.warns(UserWarning, match="differ by more than the fit's noise"):
        post.invert([1, 3], (5001, 5004))


def test_a_reading_far_beyond_the_curve_gives_a_limit_and_says_that_it_is_rough():
    with pytest.warns(UserWarning, match="only a lower limit.*draws of x are rough"):
        assert calibrated(saturation, 0.1)[1].invert(7.0).min() > 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("noise", ["lognormal", "poisson"])
def test_ranks_of_true_x_are_uniform(noise):
    ranks, standards = [], np.geomspace(0.1, 10, 6)
    for seed in range(80):
        rng = np.random.default_rng(seed)
        a, x = rng.uniform(20, 60), rng.uniform(0.1, 10)
        mu = hump(np.append(standards, [x, x]), a)
        y = rng.poisson(mu) if noise == "poisson" else mu * rng.lognormal(0, 0.1, 8)
        post = gnm.fit(
            hump,
            standards,
            y[:6],
            noise=noise,
            bounds={"a": (20, 60)},
            vectorized=True,
            ess=100,
            seed=seed,
        )
        ranks.append(np.mean(post.invert(y[6:]) < x))
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_sets_and_mistakes():
    by, x = np.repeat(["p", "q"], 12), np.tile(X, 2)
    y, sigma = (
        saturation(x, np.repeat([5, 10], 12)) + 0.05 * np.cos(99 * x),
        np.repeat([0.05, 0.06], 12),
    )
    post = gnm.fit(saturation, x, y, sigma=sigma, by=by, local=["a"], ess=200, seed=1)
    assert abs(post.invert(5.0, by="q").mean() - 2) < 0.1
    for options, words in [
        ({}, "nothing is known of the local"),
        ({"by": "q", "within": (3, 1)}, "low below high"),
        ({"by": "q", "readings": [[1, 2]]}, "replicates of one sample"),
        ({"by": "q", "readings": np.nan}, "one finite number"),
    ]:
        with pytest.raises(ValueError, match=words):
            post.invert(**{"readings": 2.0} | options)
