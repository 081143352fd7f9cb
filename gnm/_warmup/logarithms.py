"""Choose the coordinates whose logarithms make the posterior more nearly Gaussian."""

from __future__ import annotations

import numpy as np

from .._moves.proposal import Logs
from .._types import Array

_WIDE = 0.15  # a spread, against the size, below which a polynomial does as well
_GAIN = 0.3  # in the mean log density


def choose_logs(u: Array, weights: Array, size: float) -> Logs | None:
    """For points u (n, N), with weights that sum to one and are worth `size` draws."""
    n, mean = len(u), u @ weights
    rows = np.flatnonzero(np.abs(u - mean[:, None]) @ weights > _WIDE * np.abs(mean))
    sign = np.sign(mean[rows, None])
    one_sided = (sign * u[rows] > 0) @ weights > 0.9
    rows, sign = rows[one_sided], sign[one_sided]
    if not len(rows):
        return None
    v = (sign * u[rows])[:, weights * size > 0.01]
    low = np.maximum(v.min(axis=1), 0.03 * np.abs(mean[rows]))[:, None]
    logs = Logs(rows, sign, low, np.maximum(1.5 * v.max(axis=1, keepdims=True), low))
    inner, slopes = logs.inward(u)
    both = np.concatenate([u, inner[rows]])
    both -= (both @ weights)[:, None]
    root, slope = np.linalg.qr((both * np.sqrt(weights)).T, mode="r"), slopes @ weights

    def score(used: Array) -> float:
        """The mean log density of the best Gaussian."""
        columns = np.arange(n)
        columns[rows[used]] = n + np.flatnonzero(used)
        widths = np.linalg.qr(root[:, columns], mode="r").diagonal()
        return float(slope[used].sum() - np.log(np.abs(widths)).sum())

    # A product is straight only if all of its factors are logarithms, so start from all.
    used = np.ones(len(rows), bool)
    best = score(used)
    for flip in np.eye(len(rows), dtype=bool):
        if (fewer := score(used ^ flip)) > best:
            used, best = used ^ flip, fewer
    if not best > score(used & False) + _GAIN + len(rows) / size:
        return None
    return Logs(*(part[used] for part in logs))
