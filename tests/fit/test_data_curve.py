"""Untidy data must give exactly the residuals of the clean arrays."""

import collections
import math
import pickle
import types

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from gnm._data.observations import Observations
from gnm._data.signature import read_arguments
from parts import build_curve

pytestmark = pytest.mark.filterwarnings("error")
X = np.arange(1.0, 7.0)
Y = np.array([3.0, 6, 7, 8, 12, 13])
SD = np.array([1.0, 2, 1, 4, 2, 1])
COVARIANCE = np.outer(SD, SD) * 0.6 ** abs(X - X[:, None])
POINTS = np.array([[1.0, 2.0], [0.5, -1.0], [3.0, 0.25]])
EXPECTED = (POINTS[:, :1] + POINTS[:, 1:] * X - Y) / SD
both = pytest.mark.parametrize("vectorized", [False, True])


def line(x, a, b):
    return a + b * x


def slopes(x, a, b):
    return np.c_[np.ones(len(x)), x]


def build(f=line, x=X, y=Y, sigma=SD, *, jac=None, fixed=None, groups=None, vectorized=False):
    parameters = read_arguments(f, None, fixed)[0]
    curve = build_curve(f, jac, Observations(x, y, sigma, groups), parameters, vectorized)
    with np.errstate(all="ignore"):
        curve(np.ones((1, len(parameters.free))), False, None)
    return curve


def residuals(curve):
    return curve(POINTS, False, curve.data.residuals).f


def changed(array, index, value=np.nan):
    array = np.array(array)
    array[index] = value
    return array


FORMS = {
    "list": lambda v: v.tolist(),
    "tuple": tuple,
    "int": lambda v: v.astype(np.uint8),
    "float32": np.float32,
    "object": lambda v: v.astype(object),
    "series": lambda v: pd.Series(v, np.random.default_rng(int(v.sum())).permutation(6)),
    "column": lambda v: v[:, None],
    "row": lambda v: v[None, :],
    "unmasked": np.ma.array,
}


@both
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("which", ["x", "y", "sigma", "x y sigma"])
def test_forms_of_arrays(form, which, vectorized):
    clean = {"x": X, "y": Y, "sigma": SD}
    curve = build(**{k: FORMS[form](clean[k]) for k in which.split()}, vectorized=vectorized)
    assert np.array_equal(residuals(curve), EXPECTED)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a, b: a + b * x[:, 0],
        lambda x, a, b: a + b * x.T[0],
        lambda x, a, b: a * np.ones(6) + b * x,
    ],
)
def test_a_column_of_x_suits_either_kind_of_model(f):
    assert np.array_equal(residuals(build(f, X[:, None])), EXPECTED)


Pair = collections.namedtuple("Pair", "ones t")
LAYOUTS = {
    "rows": (lambda t: np.array([X * 0 + 1, t]), lambda x, a, b: a * x[0] + b * x[1]),
    "columns": (lambda t: np.c_[X * 0 + 1, t], lambda x, a, b: x @ [a, b]),
    "tuple": (lambda t: ([1] * 6, t), lambda x, a, b: a * x[0] + b * x[1]),
    "unlike": (lambda t: (list(t), 1, [*"abcdef"]), lambda x, a, b: a * x[1] + b * x[0]),
    "named": (lambda t: Pair([1] * 6, t), lambda x, a, b: a * x.ones + b * x.t),
    "dict": (lambda t: {"t": list(t), "unit": "s"}, lambda x, a, b: a + b * x["t"]),
    "table": (lambda t: pd.DataFrame({"t": t}, index=X[::-1]), lambda x, a, b: a + b * x.t),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_x_with_and_without_a_gap(layout):
    make, f = LAYOUTS[layout]
    assert np.array_equal(residuals(build(f, make(X))), EXPECTED)
    with pytest.warns(UserWarning, match=r"1 of 6 .* in xdata; .* ydata\[2\]"):
        curve = build(f, make(changed(X, 2)))
    assert np.array_equal(residuals(curve), np.delete(EXPECTED, 2, 1))


@pytest.mark.parametrize("thing", [types.SimpleNamespace(t=X), None, "label"])
def test_any_other_x_reaches_the_model_as_it_is(thing):
    curve = build(lambda x, a, b: line(X, a, b) if x is thing else None, thing)
    assert np.array_equal(residuals(curve), EXPECTED)


GAPS = {
    "nan": lambda v: changed(v, 2),
    "none": lambda v: changed(v.astype(object), 2, None).tolist(),
    "masked": lambda v: np.ma.array(changed(v, 2, -999).astype(int), mask=X == 3),
    "na": lambda v: pd.Series(changed(v, 2)).astype("Int64"),
}


@both
@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("which", ["x", "y", "sigma", "x y sigma"])
def test_missing_entries_are_left_out_once(gap, which, vectorized):
    clean = {"x": X, "y": Y, "sigma": SD}
    given = {name: GAPS[gap](clean[name]) for name in which.split()}
    with pytest.warns(UserWarning, match="left out 1 of 6") as caught:
        curve = build(**given, jac=slopes, groups=[*"uvwuvw"], vectorized=vectorized)
    assert len(caught) == 1 and caught[0].filename == __file__ and curve.data.dropped == 1
    output = curve(POINTS, True, curve.data.residuals)
    assert np.array_equal(output.f, np.delete(EXPECTED, 2, 1))
    assert np.array_equal(output.J[1], np.delete(slopes(X, 0, 0) / SD[:, None], 2, 0))
    assert list(curve.data.residual_labels) == [*"uvuvw"]


def test_the_model_keeps_its_whole_x_if_only_y_is_missing():
    with pytest.warns(UserWarning, match="left out"):
        curve = build(
            lambda x, a, b: a + b * np.cumsum(x > 0), y=changed(Y, 2), sigma=changed(SD, 2, 0)
        )
    assert np.array_equal(residuals(curve), np.delete(EXPECTED, 2, 1))


@both
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("form", [np.asarray, np.ravel])
def test_images(form, sparse, vectorized):
    def ramp(grids, a, b):
        return a + b * (grids[0] + grids[1])

    grids = np.meshgrid([1, 2, 3], [0, 3], sparse=sparse)
    y = changed(Y, 4).reshape(2, 3)
    with pytest.warns(UserWarning, match=r"ydata\[1, 1\]"):
        curve = build(ramp, tuple(grids), y, form(SD.reshape(2, 3)), vectorized=vectorized)
    assert np.array_equal(residuals(curve), np.delete(EXPECTED, 4, 1))


def test_a_gap_in_a_grid_leaves_the_grid_whole():
    grids = np.array([changed(X, 4).reshape(2, 3), np.zeros((2, 3))])
    for y in (Y, Y.reshape(2, 3)):
        with pytest.warns(UserWarning, match="left out 1 of 6"):
            curve = build(lambda g, a, b: a + b * g[0, :, :] + g[1], grids, y)
        assert np.array_equal(residuals(curve), np.delete(EXPECTED, 4, 1))


@both
@pytest.mark.parametrize("sigma", [None, 2.0, SD, COVARIANCE])
@pytest.mark.parametrize("factor", [1.0, 1 - 2j])
def test_whitening_gives_the_gaussian_density(factor, sigma, vectorized):
    with pytest.warns(UserWarning, match="left out"):
        curve = build(
            lambda x, a, b: factor * line(x, a, b),
            changed(X, 0),
            changed(Y, 3) * factor,
            sigma,
            jac=lambda x, a, b: factor * slopes(x, a, b),
            vectorized=vectorized,
        )
    full = sigma if np.ndim(sigma) == 2 else np.eye(6) * (1 if sigma is None else sigma) ** 2
    kept = [1, 2, 4, 5]
    misfit = factor * (EXPECTED * SD)[:, kept]
    parts = [misfit.real, misfit.imag][: curve.data.parts]
    density = sum(map(multivariate_normal(cov=full[np.ix_(kept, kept)]).logpdf, parts))
    _, f, J, _ = curve(POINTS, True, curve.data.residuals)
    assert f.dtype == float and f.shape == (3, curve.data.residuals) == (3, 4 * len(parts))
    np.testing.assert_allclose(curve.data.log_constant - (f**2).sum(axis=1) / 2, density)
    np.testing.assert_allclose(J[2] @ (POINTS[1] - POINTS[0]), f[1] - f[0], atol=1e-12)
    assert np.array_equal(curve(POINTS[1:2], False, curve.data.residuals).f[0], f[1])


@both
@pytest.mark.parametrize("jac", [slopes, lambda x, a, b: x[:, None]])
def test_fixed_parameters_with_either_width_of_jacobian(jac, vectorized):
    curve = build(jac=jac, fixed={"a": 1.0}, vectorized=vectorized)
    _, f, J, _ = curve(POINTS[:, 1:], True, curve.data.residuals)
    assert np.array_equal(f[0], EXPECTED[0]) and np.array_equal(J[2, :, 0], X / SD)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sigma": 0}, "sigma is 0.0"),
        ({"sigma": changed(SD, 3, -1)}, r"sigma\[3\] is -1.0"),
        ({"y": Y.reshape(2, 3), "sigma": changed(SD, 4, 0).reshape(2, 3)}, r"sigma\[1, 1\] is 0"),
        ({"y": Y.reshape(2, 3), "sigma": SD.reshape(3, 2)}, r"got shape \(3, 2\)"),
        ({"sigma": SD[:5]}, r"shape \(6,\) or a covariance .* got shape \(5,\)"),
        ({"sigma": SD * 1j}, "sigma must be real"),
        ({"sigma": changed(COVARIANCE, (2, 2), 0)}, r"sigma\[2, 2\] is 0"),
        ({"sigma": changed(COVARIANCE, (1, 4))}, r"finite, but sigma\[1, 4\]"),
        ({"sigma": changed(COVARIANCE, (1, 4), 0)}, r"transpose, but sigma\[1, 4\]"),
        ({"sigma": changed(COVARIANCE, (4, 4), 0.1)}, r"definite, but sigma\[4, 4\]"),
        ({"sigma": np.outer(SD, SD)}, r"definite, but sigma\[1, 1\]"),
        ({"sigma": COVARIANCE, "groups": X > 3}, r"independent noise, but sigma\[0, 3\]"),
        ({"groups": [1, 2]}, "one label for each observation"),
        ({"groups": changed(X, 1)}, r"no label for ydata\[1\]"),
        ({"y": changed(Y, 5, np.inf)}, r"ydata\[5\] is inf"),
        ({"y": Y * np.nan}, "every observation"),
        ({"y": []}, "ydata is empty"),
        ({"y": [*"abcdef"]}, "ydata must be an array of numbers"),
        ({"x": X[:5]}, r"shape \(6,\), got \(5,\)"),
        ({"f": lambda x, a, b: a + b * x + 0 * x[:, None]}, r"got \(6, 6\)"),
        ({"f": lambda x, a, b: None}, "array of numbers, got None"),
        ({"f": lambda x, a, b: 1j * x}, "ydata is real"),
        ({"f": lambda x, a, b: x, "vectorized": True}, "vectorized=True"),
        ({"f": lambda x, a, b: math.exp(1000 * a)}, "overflows at the start"),
    ],
)
def test_bad_data_are_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**given)


def test_nan_from_the_model_is_named_by_its_original_index():
    with (
        pytest.warns(UserWarning, match="left out 2"),
        pytest.raises(ValueError, match=r"nan for observation ydata\[4\] .* 1 more .*a=1.0, b=1.0"),
    ):
        build(lambda x, a, b: np.sqrt(4 * a - b * x), changed(X, 0), changed(Y, 1))


def test_overflow_is_outside_and_other_errors_say_where():
    curve = build(lambda x, a, b: x * math.exp(300 * a), jac=slopes)
    assert curve(POINTS, True, 6).inside.tolist() == [True, True, False]
    output = build(lambda x, a, b: x * math.log(b))(POINTS, False, 6)
    assert not output.inside[1] and "ValueError" in output.errors[0]
    with pytest.raises(KeyError) as caught:
        residuals(build(lambda x, a, b: x * {True: 1}[b > 0]))
    assert "[0.5, -1.0]" in caught.value.__notes__[0]


def test_the_jacobian_is_not_asked_for_outside_the_domain():
    curve = build(lambda x, a, b: x * (b if b > 0 else np.nan), jac=lambda x, a, b: [[1, b]] * 6)
    assert np.isnan(curve(POINTS[1:2], True, 6).f).all()
    assert not curve(POINTS[1:2], True, 6).J.any()


def test_the_model_may_write_into_x_and_reuse_its_buffer():
    x, buffer = X.copy(), np.empty(6)

    def careless(x, a, b):
        x *= b
        return np.add(a, x, out=buffer)

    curve = build(careless, x)
    assert np.array_equal(x, X)
    x[:] = 0
    assert np.array_equal(residuals(curve), EXPECTED)


def test_a_curve_goes_through_cloudpickle():
    curve = build(lambda x, a, *, b: a + b * x, sigma=COVARIANCE)
    assert np.array_equal(residuals(pickle.loads(cloudpickle.dumps(curve))), residuals(curve))
