"""`gnm.fit` from end to end, against the closed forms of a linear model."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gnm

pytestmark = pytest.mark.filterwarnings("error")
X = np.arange(1.0, 13.0)
DESIGN = np.c_[np.ones(12), X]
SD = 0.5 + X % 2
Y = 1 + 2 * X + SD * np.random.default_rng(2).standard_normal(12)
COVARIANCE = np.outer(SD, SD) * 0.3 ** abs(X - X[:, None])


def line(x, a, b):
    return a + b * x


def fit(*args, **options):
    return gnm.fit(*args, **{"seed": 1, "ess": 500} | options)


def least_squares(design, y, covariance):
    weighted = np.linalg.solve(covariance, design).T
    cov = np.linalg.inv(weighted @ design)
    return cov @ weighted @ y, cov


def assert_gaussian(post, mean, cov):
    sd = np.sqrt(np.diag(cov))
    assert post.converged
    assert (abs(post.mean - mean) < 4 * sd / np.sqrt(post.ess)).all()
    assert (abs(post.std / sd - 1) < 4 / np.sqrt(2 * np.minimum(post.ess, post.tail_ess))).all()


def test_untidy_input_gives_the_draws_of_the_clean_arrays():
    x = pd.Series([99, *X.astype(int)], index=np.arange(13)[::-1])
    y = np.ma.array([0, *Y], mask=np.arange(13) == 0)[:, None]
    with pytest.warns(UserWarning, match="left out 1 of 13") as caught:
        post = fit(line, x, y, sigma=np.float32([1, *SD]))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert np.array_equal(post.draws, fit(line, X, Y, sigma=SD).draws)
    assert "1 observation left out" in str(post)


def test_covariance_gives_the_posterior_and_the_evidence():
    prior = {"a": stats.norm(0, 3), "b": stats.norm(0, 3)}
    post = fit(line, X, Y, sigma=COVARIANCE, prior=prior)
    cov = np.linalg.inv(DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN) + np.eye(2) / 9)
    assert_gaussian(post, cov @ DESIGN.T @ np.linalg.solve(COVARIANCE, Y), cov)
    value, error = post.log_evidence()
    exact = stats.multivariate_normal(cov=COVARIANCE + 9 * DESIGN @ DESIGN.T).logpdf(Y)
    assert abs(value - exact) < 4 * error < 0.2


def test_complex_data():
    post = fit(lambda x, a, b: a * x + 1j * b * x, X, Y * (1 - 1j), sigma=1.25)
    assert_gaussian(post, np.array([1, -1]) * (X @ Y) / (X @ X), np.eye(2) * 1.25**2 / (X @ X))


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_image(vectorized):
    grids = tuple(np.meshgrid([1, 2, 3, 4], [0, 4, 8]))
    image, sigma = Y.reshape(3, 4), SD.reshape(3, 4)
    post = fit(
        lambda g, a, b: a + b * (g[0] + g[1]), grids, image, None, sigma, vectorized=vectorized
    )
    assert_gaussian(post, *least_squares(DESIGN, Y, np.diag(SD**2)))
    assert post.predict().curve_band.shape == (2, 3, 4)


def test_inferred_noise_gives_the_student_t_prediction_interval():
    post = fit(line, X, Y, ess=2000)
    mean, cov = least_squares(DESIGN, Y, np.eye(12))
    variance, row = ((Y - DESIGN @ mean) ** 2).sum() / 10, np.array([1, 14.0])
    exact = stats.t(10, row @ mean, np.sqrt(variance * (1 + row @ cov @ row)))
    shares = exact.cdf(post.predict(14, 0.9).observation_band)
    assert (abs(shares - [0.05, 0.95]) < 4 * np.sqrt(0.05 * 0.95 / 1000)).all()
    assert np.array_equal(pickle.loads(pickle.dumps(post)).predict().median, post.predict().median)


def test_each_group_gets_its_own_band():
    x, loud = np.arange(80.0), np.arange(80) % 2 == 0
    y = line(x, 1, 2) + np.where(loud, 10, 0.1) * np.random.default_rng(3).standard_normal(80)
    post = fit(line, x, y, groups=np.where(loud, "z", "y"))
    widths = np.diff(post.predict([5, 5], groups=["z", "y"]).observation_band, axis=0)[0]
    assert post.groups == ["z", "y"] and 50 < widths[0] / widths[1] < 200
    figure = post.plot_fit()
    assert len(figure.axes[0].containers) == 2
    plt.close(figure)


@pytest.mark.parametrize(
    "options",
    [
        {"p0": [5, 2], "bounds": ([0, -9], [9, 9])},
        {"p0": [2], "bounds": ([-9], [9])},
        {"p0": {"a": 5, "b": 2}, "bounds": {"a": (0, 9), "b": (-9, 9)}},
        {"bounds": optimize.Bounds([1, -9], [1, 9]), "prior": {"a": stats.norm()}},
        {"starts": [[1, 2], [1, 3]], "jac": lambda x, a, b: DESIGN},
    ],
)
def test_options_may_cover_a_fixed_parameter(options):
    post = fit(line, X, Y, sigma=SD, fixed={"a": 1}, **options)
    assert (post.names, post.fixed) == (["b"], {"a": 1.0})
    assert_gaussian(post, *least_squares(X[:, None], Y - 1, np.diag(SD**2)))


@pytest.mark.parametrize("p0", [None, [-4, 1.5], {"b": 3}])
def test_the_model_is_counted_and_never_called_outside_the_bounds(p0):
    calls = []

    def watched(x, a, b=0.0):
        calls.append((a, b))
        return line(x, a, b)

    post = fit(watched, X, Y, p0, SD, bounds={"a": (-4, 0.5), "b": (1.5, 3)})
    assert post.converged and post.call_count == len(calls)
    assert (np.min(calls, axis=0) >= [-4, 1.5]).all() and (np.max(calls, axis=0) <= [0.5, 3]).all()


def never(x, a, b):
    raise AssertionError("the model was called")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": [1, 1], "bounds": (2, 3)}, "start a = 1.0 is outside"),
        ({"fixed": {"a": 1}, "bounds": {"a": (2, 3)}}, "a is fixed at 1, outside its bounds"),
        ({"fixed": {"b": 1}, "bounds": ([0, 2], 5)}, "b is fixed at 1, outside its bounds"),
        ({"bounds": {"c": (0, 1)}}, "'c'"),
        ({"absolute_sigma": True}, "noise='known'"),
        ({"maxfev": 100}, "max_calls"),
        ({"method": "trf"}, "not take method: there is no optimiser"),
        ({"bound": (0, 1)}, "did you mean 'bounds'"),
        ({"jac": "exact"}, "jac must be callable"),
    ],
)
def test_bad_options_are_refused_before_the_model_is_called(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gnm.fit(never, X, Y, **options)


def test_nan_at_the_start_names_the_observation():
    with pytest.raises(ValueError, match=r"observation ydata\[5\]"):
        gnm.fit(lambda x, a: np.sqrt(a - x), X, Y, 5.5, COVARIANCE)
