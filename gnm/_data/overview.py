"""What the search may know of a curve's data: their order, their scales and a baseline fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from . import predictors
from .observations import Observations


class Overview(NamedTuple):
    order: Array  # of the residuals along x
    constant_squares: float  # the sum of squared residuals of the best constant
    ranges: Array  # (predictors, 3): the least and greatest value, and the typical spacing
    y_size: float
    observations: Any  # None for several parts
    level: bool  # whether y or the model is a constant, so that comparing with one says nothing


def overview(data: Observations, sets: Array | None = None) -> Overview:
    kept, order = len(data.kept), np.arange(len(data.kept))
    columns = _columns(data.x, len(data.called))
    if len(columns) == 1:
        order = np.argsort(data.of_kept(columns[0], 0), kind="stable")
    if sets is not None:
        order = order[np.argsort(sets[data.kept][order], kind="stable")]
    ranges = []
    for column in columns:
        values = np.unique(column[np.isfinite(column)])
        if len(values) > 1:
            ranges.append([values[0], values[-1], np.median(np.diff(values))])

    y = data.y[data.kept]
    size = float(np.abs(y).max()) or 1.0
    levels = y.mean() + size * np.array([0, 1, 1j] if data.parts == 2 else [0, 1])
    residuals = data.whiten(np.repeat(levels[:, None], len(data.called), axis=1))
    slopes = (residuals[1:] - residuals[0]).T
    rest = residuals[0] - slopes @ np.linalg.lstsq(slopes, residuals[0], rcond=None)[0]
    order = np.concatenate([order + part * kept for part in range(data.parts)])
    return Overview(
        order, float(rest @ rest), np.reshape(ranges, (-1, 3)), size, data, bool((y == y[0]).all())
    )


def joined(parts: list[Overview]) -> Overview:
    """Of a joint fit, for which no one constant is a baseline."""
    firsts = np.cumsum([0, *(len(part.order) for part in parts)])
    order = np.concatenate([part.order + i for part, i in zip(parts, firsts, strict=False)])
    ranges, size = np.vstack([part.ranges for part in parts]), max(part.y_size for part in parts)
    return Overview(order, np.inf, ranges, size, None, True)


def _columns(x: Any, m: int) -> list[Array]:
    """The predictors that are real numbers, with an entry for each observation."""
    if not isinstance(x, np.ndarray):
        found: list[Array] = []
        predictors.mapped(lambda part: found.extend(_columns(part, m)), x)
        return found
    if x.dtype.kind != "f" or x.size % m:
        return []
    return list(x.T if x.ndim == 2 and len(x) == m != x.shape[1] else x.reshape(-1, m))[:8]
