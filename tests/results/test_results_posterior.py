"""Statistics, derived quantities, the evidence, copies and exports."""

import copy
import functools
import math
import pickle
import sys
import threading

import numpy as np
import pytest
from built_results import curve_result, line, record, result

import gnm
from gnm._results.posterior import Posterior

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_statistics_are_those_of_the_pooled_draws():
    post = result()
    x = post.draws.reshape(-1, 2)
    np.testing.assert_allclose(post.mean, x.mean(axis=0))
    np.testing.assert_allclose(post.std, x.std(axis=0, ddof=1))
    np.testing.assert_allclose(post.cov, np.cov(x.T))
    np.testing.assert_allclose(post.interval(0.5), np.quantile(x, [0.25, 0.75], axis=0))
    assert np.array_equal(post["b"], x[:, 1])
    assert (post.converged, post.call_count, post.noise) == (True, 12345, None)
    assert (post.ess[0], post.tail_ess[0], post.rhat[0]) == (3000, 2500, 1.002)
    assert not result(reasons=["Too short."]).converged
    assert result([1.0]).cov.shape == (1, 1)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_std_neither_overflows_nor_underflows(scale):
    np.testing.assert_allclose(result([0.0], scale).std / scale, result([0.0], 1.0).std)


def test_no_draws_give_nan():
    post = result(size=(4, 0))
    for values in (post.mean, post.std, post.cov, post.interval()):
        assert values.shape[-1] == 2 and np.isnan(values).all()
    assert post["a"].shape == post.derive(lambda a: a).shape == (0,)
    assert len(post.to_pandas()) == 0


def test_the_result_cannot_be_changed_by_accident():
    post = result([1.0])
    before = str(post)
    post["a"][:] = post.mode[:] = post.ess[:] = 0
    post.names.clear()
    with pytest.raises(ValueError, match="read-only"):
        post.draws[:] = 0
    assert str(post) == before and post.mode[0] == 1


def test_indexing():
    post = result(fixed={"c": 3.0})
    assert post["c"].shape == post["a"].shape and (post["c"] == 3).all()
    assert "c" in post and "d" not in post
    with pytest.raises(KeyError, match="'a', 'b' and 'c'"):
        post["d"]
    with pytest.raises(TypeError, match="popt"):
        _popt, _pcov = post


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.9"])
def test_bad_level(level):
    with pytest.raises((ValueError, TypeError), match="level"):
        result().interval(level)


@pytest.mark.parametrize(
    "function",
    [
        lambda b, a: a / b,
        lambda a, /, *, b: a / b,
        lambda a, b, c: a / b * c / 4,
        lambda a, b, power=1: (a / b) ** power,
        lambda p: p[0] / p[1],
        lambda *p: p[0] / p[1],
        lambda **p: p["a"] / p["b"],
        lambda a, b: math.exp(math.log(a) - math.log(b)),
        functools.partial(lambda k, a, b: k * a / b, 1),
    ],
)
def test_derive(function):
    post = result(size=(2, 20), fixed={"c": 4.0})
    np.testing.assert_allclose(post.derive(function), post["a"] / post["b"])


def test_derive_sees_one_draw_at_a_time():
    post = result([1, 1], size=(2, 20))
    assert np.array_equal(post.derive(lambda a, b: np.max([a, b])), post.draws.max(axis=2).ravel())
    assert post.derive(lambda a: a * np.ones((3, 2))).shape == (40, 3, 2)


def test_derive_names_its_faults():
    post = result(size=(1, 4))
    with pytest.raises(ValueError, match=r"'bb'.*'a' and 'b'"):
        post.derive(lambda a, bb: a)
    with pytest.raises(TypeError, match="must return numbers"):
        post.derive(lambda a: None)
    with pytest.raises(ValueError) as caught:
        post.derive(lambda a: math.log(-a))
    assert str(post["a"][0]) in caught.value.__notes__[0]


def test_the_evidence_is_computed_once_and_saved(tmp_path):
    values = iter([(-3.5, 0.02)])
    post = Posterior(record(), evidence=lambda max_calls: next(values))
    assert post.log_evidence() == post.log_evidence() == (-3.5, 0.02)
    assert "-3.500 +- 0.020" in str(post)
    post.save(tmp_path / "run.gnm")
    loaded = gnm.load(tmp_path / "run.gnm")
    assert loaded.log_evidence() == (-3.5, 0.02) and str(loaded) == str(post)


def test_without_a_model():
    post = result()
    with pytest.raises(ValueError, match="before save"):
        post.log_evidence()
    for method in (post.predict, post.plot_fit):
        with pytest.raises(ValueError, match=r"gnm\.fit"):
            method()


def test_pickles_keep_a_lambda_and_survive_a_lock():
    lock = threading.Lock()
    post = curve_result(lambda x, a, b: a + b * x, [0, 1], [1, 3], [1, 2], size=(2, 9))
    again = pickle.loads(pickle.dumps(post))
    assert np.array_equal(again.predict().median, post.predict().median)

    locked = curve_result(lambda x, a, b: lock and line(x, a, b), [0, 1], [1, 3], [1, 2])
    again = pickle.loads(pickle.dumps(locked))
    assert np.array_equal(again.draws, locked.draws)
    with pytest.raises(ValueError, match="needs the curve"):
        again.predict()
    for twin in (copy.copy(locked), copy.deepcopy(locked)):
        assert twin.predict(draws=5).median.shape == (2,)


def test_to_pandas():
    post = result(size=(3, 5), scales={"u": 0.1, "v": 0.2})
    table = post.to_pandas()
    assert list(table) == ["a", "b", "noise[u]", "noise[v]"]
    assert table.index.names == ["chain", "draw"]
    assert table.loc[(2, 1), "b"] == post.draws[2, 1, 1] and (table["noise[v]"] == 0.2).all()


AWKWARD = ["chain", "draw", "noise", "chain_", "a/b", "<b>", "=1+1", "a$b"]


def test_to_pandas_keeps_awkward_names():
    post = result(range(8), size=(2, 5), names=AWKWARD, scales={"": 0.5})
    table = post.to_pandas().reset_index()
    assert list(table) == ["chain__", "draw_", *AWKWARD, "noise_"]
    assert all(np.array_equal(table[name], post[name]) for name in AWKWARD)


def test_to_arviz():
    arviz = pytest.importorskip("arviz")
    post = result(range(8), size=(4, 100), names=AWKWARD, scales={"": 0.5})
    data = post.to_arviz()
    names = ["chain__", "draw_", "noise", "chain_", "a_b", "<b>", "=1+1", "a$b"]
    assert list(data.posterior.data_vars) == [*names, "noise_"]
    assert data.posterior["noise"].dims == ("chain", "draw")
    table = arviz.summary(data, var_names=names, round_to=8)
    np.testing.assert_allclose(table["mean"].astype(float), post.mean, atol=1e-6)


@pytest.mark.parametrize("package", ["arviz", "pandas"])
def test_a_missing_package_is_named(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        getattr(result(), f"to_{package}")()


def test_a_noise_scale_goes_by_the_name_that_the_summary_gives_it():
    post = result(scales={"all": 0.3})
    assert "noise" in post and np.array_equal(post["noise"], post.noise.ravel())
    assert np.array_equal(post.derive(lambda noise, b: b / noise), post["b"] / 0.3)
    assert (post.derive(lambda noise: noise) == 0.3).all()
    assert (post.derive(lambda **parameters: len(parameters)) == 2).all()
    assert (result(scales={"x": 0.1, "y": 0.2})["noise[y]"] == 0.2).all()
    assert "noise" not in result()
