"""R-hat and the effective sample sizes agree with ArviZ."""

import numpy as np
import pytest
from scipy.signal import lfilter

from gnm._arrays.diagnostics import diagnose

arviz = pytest.importorskip("arviz")


def chains(shape, rho, kind):
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -rho], rng.standard_normal(shape), axis=1)
    if kind == "heavy":
        return np.sinh(2 * x)
    if kind == "apart":
        return x + np.arange(shape[0])[:, None]
    if kind == "unequal":
        return x * (1 + np.arange(shape[0]))[:, None]
    if kind == "sticky":  # repeats, as rejections make them
        moved = np.where(rng.random(shape) < 0.4, np.arange(shape[1]), 0)
        return np.take_along_axis(x, np.maximum.accumulate(moved, axis=1), axis=1)
    return x


@pytest.mark.parametrize("kind", ["plain", "heavy", "apart", "unequal", "sticky"])
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.6, 0.98])
@pytest.mark.parametrize("shape", [(4, 1000), (16, 131), (2, 40)])
def test_agrees_with_arviz(shape, rho, kind):
    x = chains(shape, rho, kind)
    bulk, tail, rhat = (figure[0] for figure in diagnose(x[:, :, None]))
    assert bulk == pytest.approx(float(arviz.ess(x, method="bulk")), rel=1e-6)
    expected = float(arviz.ess(x, method="tail", prob=(0.05, 0.95)))
    if np.quantile(x, 0.95) == x.max():  # a tail of one repeated value, which ArviZ calls perfect
        expected = 2 * len(x)
    assert tail == pytest.approx(expected, rel=1e-6)
    assert rhat == pytest.approx(float(arviz.rhat(x)), rel=1e-6)


def test_chains_that_never_move_are_worth_one_draw_each():
    bulk, _, rhat = diagnose(np.ones((4, 100, 1)))
    assert bulk[0] <= 8 and rhat[0] == np.inf
