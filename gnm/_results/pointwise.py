"""The log likelihood of each observation at each draw, for leave-one-out cross-validation.

Where the noise is correlated it is that of the observation given all the others, which is what
leaving one out needs (Buerkner, Gabry and Vehtari 2021).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _checks
from .._engine.record import Record
from .._model.model import Model
from .._problem.joint import Joint
from .._problem.problem import Term
from .._types import Array
from . import statistics
from .members import of_part

_BATCH = 2**20  # numbers


class Pointwise(NamedTuple):
    terms: Array  # (chains, draws, observations)
    places: Array  # of the observations in ydata, flattened
    y: Array | None


def pointwise(record: Record, term: Term) -> Pointwise:
    statistics.need_draws(record.draws, "to_arviz")
    if isinstance(term.function, Joint):
        members = [of_part(record, term.function, name) for name in term.function.parts]
        terms, places, y = zip(
            *(pointwise(own.record, Term(own.curve, own.likelihood)) for own in members),
            strict=True,
        )
        firsts = np.cumsum([0, *(len(own.curve.data.y) for own in members)])
        places = tuple(own + first for own, first in zip(places, firsts, strict=False))
        return Pointwise(np.concatenate(terms, axis=2), np.concatenate(places), np.concatenate(y))
    x, m = statistics.pooled(record.rows), record.description.residuals
    _checks.stored_size(len(x), m, "fit with a lower ess, or bin the data")
    # A chain repeats its point at each rejection, and the model need not.
    n, found = record.draws.shape[2], np.empty((len(x), m))
    data, size = term.data, max(1, _BATCH // m)
    model = Model(term.function, n if term.curve is None else len(term.curve.names))
    with np.errstate(all="ignore"):
        model.evaluate(x[:1], False)
        for start in range(0, len(x), size):
            rows = x[start : start + size]
            points, index = np.unique(rows[:, :n], axis=0, return_inverse=True)
            f = model.evaluate(points, False).f[index.ravel()]
            found[start : start + size] = _terms(term, f, rows)
    if data is None:
        return Pointwise(found.reshape(*record.draws.shape[:2], m), np.arange(m), None)
    found = found.reshape(*record.draws.shape[:2], data.parts, -1).sum(axis=2)
    return Pointwise(found, data.kept, data.y[data.kept])


def _terms(term: Term, f: Array, x: Array) -> Array:
    if term.curve is None or term.curve.raw:
        return term.likelihood.left_out(f, x)
    z, precision = term.curve.data.given_the_others(f)
    log_precision = np.tile(np.log(precision), term.curve.data.parts)
    return log_precision + term.likelihood.left_out(z.reshape(f.shape), x)
