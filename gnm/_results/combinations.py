"""Sums and products that the data determine, of parameters that they leave loose.

They are the thin directions of the draws, in the logarithms or in the parameters themselves.
Elimination then writes each with as few parameters as it can.
"""

from __future__ import annotations

import numpy as np

from .._engine.record import Record
from .._types import Array
from . import statistics
from .rounding import with_error

_MOST_LOOSE, _FEWEST_DRAWS = 60, 200
_WIDE_BOUNDS = (
    0.4  # an interval that fills this share of its bounds is loose, as is one of a factor of 3
)
_THIN = 0.1  # the sd of a determined combination, beside those of its parameters


def determined(record: Record) -> list[str]:
    about, x = record.description, statistics.pooled(record.draws)
    if len(x) < _FEWEST_DRAWS or about.sets is not None:
        return []
    low, high = np.quantile(x, [0.025, 0.975], axis=0)
    loose = np.isin(about.names, list(record.open_ends or ())) | ((low > 0) & (high > 3 * low))
    if about.bounds is not None:
        loose |= high - low > _WIDE_BOUNDS * (about.bounds[1] - about.bounds[0])
    found, names = [], np.array(about.names)
    for logarithmic in (True, False):
        j = np.flatnonzero(loose & (x.min(axis=0) > 0) if logarithmic else loose)[:_MOST_LOOSE]
        values = np.log(x[:, j]) if logarithmic else x[:, j]
        for row in _thin_directions(values):
            own, used = values @ row, row != 0
            terms = _spelt(names[j[used]], row[used], logarithmic)
            own, loose[j[used]] = np.exp(own) if logarithmic else own, False
            found.append(f"{terms} = {with_error(own.mean(), own.std())}")
    return found


def _thin_directions(values: Array) -> list[Array]:
    """Each has a first coefficient of one, and few digits where those keep it thin."""
    from scipy.linalg import qr

    if values.shape[1] < 2 or not (sd := values.std(axis=0)).all():
        return []
    variances, vectors = np.linalg.eigh(np.corrcoef(values.T))
    if not len(thin := vectors[:, variances < _THIN**2].T):
        return []
    pivots, rows = qr(thin, mode="r", pivoting=True)[1][: len(thin)], []
    for row in np.linalg.solve(thin[:, pivots], thin):
        row = np.where(np.abs(row) > _THIN / 2, row, 0) / sd
        row /= row[np.flatnonzero(row)[0]]
        for digits in range(1, 10):
            short = np.array([float(f"{c:.{digits}g}") for c in row])
            if (values @ short).std() < 1.3 * (values @ row).std():
                break
        rows += [short] * bool(np.count_nonzero(short) > 1)
    return rows


def _spelt(names: Array, coefficients: Array, logarithmic: bool) -> str:
    text = ""
    for name, c in zip(names, coefficients, strict=True):
        size = "" if abs(c) == 1 else f"{abs(c):.9g}"
        if logarithmic:
            text += f" {'*' if c > 0 else '/'} {name}{'^' * bool(size)}{size}"
        else:
            text += f" {'+' if c > 0 else '-'} {size}{' ' * bool(size)}{name}"
    return text[3:]
