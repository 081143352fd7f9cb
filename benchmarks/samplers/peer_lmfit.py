"""lmfit's ``emcee`` method on a NIST fit, with flat priors and inferred noise.

Its ``__lnsigma`` is flat, which is gnm's 1/scale prior, so both sample the same posterior.
"""

from __future__ import annotations

import contextlib
import io
from typing import Any

import numpy as np

from benchmarks import common, laplace
from benchmarks.nist import Array, Dataset
from benchmarks.problems import Problem, columns
from benchmarks.scoring import Run

# Few walkers, since a longer chain serves R-hat, and an unvectorised call costs the same anyway.
_WALKERS = 32


def run(data: Dataset, steps: int) -> Run:
    """Sample for `steps`, from about the certified optimum, after a free warm-up."""
    import lmfit

    names = [f"b{j + 1}" for j in range(len(data.certified))]

    def residual(parameters: Any) -> Array:
        r = data.f(data.x, *(parameters[name].value for name in names)) - data.y
        # emcee raises on NaN, which fmin turns into a rejection.
        return np.fmin(r, 1e100)

    parameters = lmfit.create_params(**dict(zip(names, data.certified, strict=True)))
    parameters.add("__lnsigma", value=np.log(data.residual_sd))
    minimizer = lmfit.Minimizer(residual, parameters, nan_policy="propagate")
    options = {"nwalkers": _WALKERS, "is_weighted": False, "progress": False}
    # It prints advice on chain length, which would land in the table.
    with contextlib.redirect_stdout(io.StringIO()):
        warm, _ = common.timed(
            minimizer.emcee, steps=steps // 5 + 1, pos=_walkers(data), seed=0, **options
        )
        result, seconds = common.timed(
            minimizer.emcee, steps=steps, pos=warm.chain[-1], seed=1, **options
        )
    return Run(result.chain.swapaxes(0, 1)[..., :-1], steps * _WALKERS, seconds)


def _walkers(data: Dataset) -> Array:
    """Starting values of the parameters and the log noise, spread like the posterior."""
    n, rng = len(data.certified), np.random.default_rng(0)

    def residual(x: Array, xp: object = np) -> Array:
        return (data.f(data.x, *columns(x)) - data.y) / data.residual_sd

    def jacobian(x: Array) -> Array:
        # A complex step is exact at any scale, and every NIST model is analytic.
        return residual(x + 1e-100j * np.eye(n)).imag.T / 1e-100

    flat = Problem(data.name, data.certified, np.zeros(n), np.zeros((n, n)), residual, jacobian)
    log_noise = np.log(data.residual_sd) + rng.standard_normal(_WALKERS) / np.sqrt(2 * data.dof)
    return np.column_stack([laplace.approximate(flat).spread(_WALKERS, rng), log_noise])
