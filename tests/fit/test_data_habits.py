"""Habits from SciPy, lmfit and emcee get advice, and never a wrong answer in silence."""

import numpy as np
import pandas as pd
import pytest

import gnm

pytestmark = pytest.mark.filterwarnings("error")
X = np.arange(6.0)
Y = 1 + 2 * X + np.random.default_rng(0).standard_normal(6)
QUICK = {"seed": 1, "ess": 200}


def line(x, a, b):
    return a + b * x


def residuals(p):
    return line(X, *p) - Y


class Parameter(float):
    """Like lmfit's, a number that carries constraints."""

    vary = False


def test_lmfit_parameters_are_refused_since_their_constraints_would_be_lost():
    start = {"a": Parameter(1), "b": Parameter(2)}
    with pytest.raises(TypeError, match=r"p0 .*lmfit.*valuesdict"):
        gnm.fit(line, X, Y, start)
    with pytest.raises(TypeError, match=r"x0 .*lmfit.*valuesdict"):
        gnm.fit_residuals(residuals, start)


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("yerr", "as sigma"),
        ("weights", "sigma=1 / w"),
        ("x0", "as p0"),
        ("args", "closure"),
        ("nwalkers", "use chains"),
        ("nsteps", "ess effective draws"),
        ("b", r"parameter of f: .*p0=\{'b'"),
    ],
)
def test_foreign_options_of_fit(option, advice):
    with pytest.raises(TypeError, match=advice):
        gnm.fit(line, X, Y, **{option: 1})


@pytest.mark.parametrize(
    ("option", "advice"),
    [("sigma", "divide each"), ("fixed", "out of x0"), ("max_nfev", "use max_calls")],
)
def test_foreign_options_of_fit_residuals(option, advice):
    with pytest.raises(TypeError, match=advice):
        gnm.fit_residuals(residuals, [1, 1], **{option: 1})


@pytest.mark.parametrize("bounds", [[(0, 9), (0, 5)], [(0, None), (0, 5), (-1, 1)], [(0, 1)]])
def test_a_pair_of_bounds_for_each_parameter_points_to_the_dict(bounds):
    with pytest.raises(ValueError, match="a pair for each parameter"):
        gnm.fit(line, X, Y, bounds=bounds)
    with pytest.raises(ValueError, match="a pair for each parameter"):
        gnm.fit_residuals(residuals, [1, 1], bounds=bounds)


def test_two_pairs_that_make_a_box_are_lower_and_upper():
    post = gnm.fit(line, X, Y, sigma=1, bounds=[(0, 1.5), (1.2, 5)], **QUICK)
    assert post["a"].max() < 1.2 and post["b"].min() > 1.5


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_log_probability_in_place_of_residuals_warns(vectorized):
    def log_probability(p):
        return -0.5 * np.sum((p[..., :1] * X - Y) ** 2, axis=-1)

    with pytest.raises(UserWarning, match=r"one number.*log probability"):
        gnm.fit_residuals(log_probability, [1], vectorized=vectorized)


def test_one_residual_in_a_list_does_not_warn():
    assert gnm.fit_residuals(lambda p: [p[0] - 1], [0], **QUICK).converged


@pytest.mark.parametrize("fun", [lambda p: p["a"], lambda a, b: [a, b], lambda p: p.valuesdict()])
def test_residuals_that_expect_names_are_told_what_they_get(fun):
    with pytest.raises((TypeError, IndexError, AttributeError)) as caught:
        gnm.fit_residuals(fun, {"a": 1, "b": 2})
    assert "x is an array (2,)" in " ".join(caught.value.__notes__)


def test_a_series_names_the_parameters_of_residuals():
    assert gnm.fit_residuals(residuals, pd.Series({"a": 1, "b": 2}), **QUICK).names == ["a", "b"]


def test_data_of_different_lengths_are_blamed():
    with pytest.raises(ValueError, match="xdata has 6 entries, but ydata has 5"):
        gnm.fit(line, X, Y[:5])
