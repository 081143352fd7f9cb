"""The log likelihood of each observation at each draw, for leave-one-out cross-validation.

Where the noise is correlated it is that of the observation given all the others, which is what
leaving one out needs (Buerkner, Gabry and Vehtari 2021).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._data.observations import Observations
from .._density.likelihood import Likelihood
from .._density.scoring import Scored
from .._engine.record import Record
from .._model.functions import Function
from .._model.model import Model
from .._types import Array
from . import statistics

_BATCH = 2**20  # numbers


class Pointwise(NamedTuple):
    terms: Array  # (chains, draws, observations)
    places: Array  # of the observations in ydata, flattened
    y: Array | None


def pointwise(
    record: Record, function: Function, likelihood: Likelihood, data: Observations | None
) -> Pointwise:
    statistics.need_draws(record.draws, "to_arviz")
    x, m = statistics.pooled(record.rows), record.description.residuals
    _checks.stored_size(len(x), m, "fit with a lower ess, or bin the data")
    # A chain repeats its point at each rejection, and the model need not.
    n, terms = record.draws.shape[2], np.empty((len(x), m))
    model, size = (
        Model(
            function, n if not hasattr(function, "parameters") else len(function.parameters.free)
        ),
        max(1, _BATCH // m),
    )
    model.sparse = True
    with np.errstate(all="ignore"):
        model.evaluate(x[:1], False)
        for start in range(0, len(x), size):
            rows = x[start : start + size]
            points, index = np.unique(rows[:, :n], axis=0, return_inverse=True)
            f = model.evaluate(points, False).f[index.ravel()]
            terms[start : start + size] = _terms(likelihood, f, rows, n, data)
    if data is None:
        return Pointwise(terms.reshape(*record.draws.shape[:2], m), np.arange(m), None)
    terms = terms.reshape(*record.draws.shape[:2], data.parts, -1).sum(axis=2)
    return Pointwise(terms, data.kept, data.y[data.kept])


def _terms(likelihood: Likelihood, f: Array, x: Array, n: int, data: Observations | None) -> Array:
    if isinstance(likelihood, Scored):
        if data is None or not data.has_covariance:
            return likelihood.pointwise(f, x)
        scale = likelihood.values(x)["noise"]
    else:
        scale = 1.0 if likelihood.groups is None else x[:, n:][:, likelihood.groups]
    log_precision = np.zeros(f.shape[1])
    if data is not None:
        z, precision = data.given_the_others(f)
        f, log_precision = z.reshape(f.shape), np.tile(np.log(precision), data.parts)
    return log_precision - np.log(scale) - 0.5 * ((f / scale) ** 2 + math.log(2 * math.pi))
