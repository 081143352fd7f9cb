"""Names and starts from the model's signature, and that each value reaches its argument."""

import functools

import numpy as np
import pandas as pd
import pytest

from gnm._data.observations import Observations
from gnm._data.signature import read_arguments
from parts import build_curve


def plain(x, a, b, c):
    return [a, b, c]


def defaults(x, a, b=20.0, c=30.0, kind="usual"):
    assert kind == "usual"
    return [a, b, c]


def star(x, a, *p):
    return [a, *p]


def undressed(*args, **kwargs):
    return plain(*args, **kwargs)


class Model:
    def __call__(self, x, a, b, c):
        return [a, b, c]


@pytest.mark.parametrize(
    ("f", "p0", "fixed", "free", "received"),
    [
        (plain, None, None, "a b c", [-1, -1, -1]),
        (plain, {"c": 3, "a": 1}, None, "a b c", [1, -1, 3]),
        (plain, pd.Series({"c": 3, "b": 2, "a": 1}), None, "a b c", [1, 2, 3]),
        (plain, [1, 2, 3], {"b": 9}, "a c", [1, 9, 3]),
        (plain, [1, 3], {"b": 9}, "a c", [1, 9, 3]),
        (plain, 1, {"b": 9, "c": 8}, "a", [1, 9, 8]),
        (Model(), [1, 2, 3], None, "a b c", [1, 2, 3]),
        (Model().__call__, [1, 2, 3], None, "a b c", [1, 2, 3]),
        (functools.partial(plain, b=9), [1, 3], None, "a c", [1, 9, 3]),
        (functools.partial(plain, b=9), None, None, "a c", [-1, 9, -1]),
        (defaults, None, None, "a b c", [-1, 20, 30]),
        (defaults, [1, 2], None, "a b", [1, 2, 30]),
        (defaults, [1], {"c": 9}, "a", [1, 20, 9]),
        (defaults, {"a": 1, "c": 3}, None, "a c", [1, 20, 3]),
        (star, [1, 2, 3], None, "a p[0] p[1]", [1, 2, 3]),
        (star, [1, 2, 3], {"p[0]": 9}, "a p[1]", [1, 9, 3]),
        (star, {"<b>": 2, "=1+1": 3, "a": 1}, None, "a <b> =1+1", [1, 2, 3]),
        (undressed, [1, 2, 3], None, "args[0] args[1] args[2]", [1, 2, 3]),
        (undressed, {"c": 3, "a": 1}, {"b": 9}, "c a", [1, 9, 3]),
        (lambda x, a, n: [a] * n, [1], {"n": 3}, "a", [1, 1, 1]),
    ],
)
def test_each_value_reaches_its_argument(f, p0, fixed, free, received):
    parameters, given, suggested = read_arguments(f, p0, fixed)
    assert parameters.free == free.split()
    start = [(suggested | given).get(name, -1.0) for name in parameters.free]
    curve = build_curve(f, None, Observations(None, np.zeros(3)), parameters)
    assert curve(np.array([start]), False, None).f[0].tolist() == received


@pytest.mark.parametrize(
    ("f", "p0", "fixed", "message"),
    [
        (plain, [1, 2], None, r"length 2, but f has 3 parameters after xdata \(a, b and c\)"),
        (defaults, [1, 2, 3, 4], None, "length 4, but f has 3"),
        (defaults, [1, 2], {"b": 9}, r"could mean that \(a, c\) or \(a\)"),
        (lambda x, p: p, [1, 2], None, r"not f\(x, p\)"),
        (plain, {"d": 1}, None, "p0 names 'd'.*'a', 'b' and 'c'"),
        (plain, None, {"d": 1}, "fixed names 'd'"),
        (plain, None, ["a"], "fixed must be a dict"),
        (plain, None, {"a": np.nan}, r"fixed\['a'\] must be one finite number"),
        (plain, {"a": [1, 2]}, None, r"p0\['a'\] must be one finite number"),
        (plain, [1, np.nan, 3], None, r"p0\[1\] is nan"),
        (plain, None, dict.fromkeys("abc", 1), "all its parameters are fixed"),
        (star, None, None, "p0 must say how many"),
        (lambda x: x, None, None, "no parameters"),
        (lambda: 0, None, None, "first argument"),
    ],
)
def test_bad_parameters_are_named(f, p0, fixed, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_arguments(f, p0, fixed)
