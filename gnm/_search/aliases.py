"""Aliases: on evenly spaced x, frequencies that differ by 1 / spacing make the same predictions.

A search seldom meets them all, so the one that the spacing resolves is computed. Nothing says
which parameter is a frequency, an angular frequency or a period, so each reading is tried.
"""

from __future__ import annotations

import numpy as np

from .._density.target import Target
from .._problem.region import Region
from .._settings import SETTINGS
from .._types import Array
from .linear import solve_linear
from .optimiser import FINE, ROUGH, Optima, Scales, descend

_TRIAL = ROUGH._replace(iterations=8)


def _resolved(value: float, spacing: float) -> list[float]:
    """The value folded below Nyquist's frequency, in each reading that puts it above."""
    readings = [(1.0, 1), (2 * np.pi, 1), (1.0, -1)]  # value = unit * frequency ** power
    values: list[float] = []
    for unit, power in readings:
        cycles = (np.float64(abs(value)) / unit) ** power * spacing
        if 0.5 < cycles < 1e6 and (folded := abs(cycles - round(cycles))):
            values.append(float(unit * (folded / spacing) ** power))
    return values


def resolved_copy(target: Target, region: Region, fit: Optima, scales: Scales) -> Optima | None:
    """A copy of `fit` at a frequency that the data resolve, unless the guess is nearer to `fit`."""
    if region.data is None:
        return None
    x, start, points = target.to_x(fit.u)[0], target.to_x(region.start[None])[0], []
    for j in np.flatnonzero(~scales.linear & ~target.of_noise):
        for spacing in region.data.ranges[:, 2]:
            for value in _resolved(x[j], spacing):
                away = np.abs(np.log(np.abs(np.array([value, x[j]]) / start[j])))
                if not (region.guessed[j] and away[1] < away[0]):
                    points.append(np.where(np.arange(len(x)) == j, np.copysign(value, x[j]), x))
    u: Array = target.from_x(np.reshape(points, (-1, len(x))))
    if not len(u := u[target.transform.within_bounds(u)]):
        return None
    level, folded = fit.log_p[0], ~np.isclose(u, fit.u, rtol=1e-9, atol=0)
    ends = descend(target, solve_linear(target, u, scales)[0], scales, _TRIAL, level)
    # Only in the right reading does the descent leave the folded value as it is.
    stayed = ((np.abs(ends.u - u) < ends.curvature.sd) | ~folded).all(axis=1)
    same = stayed & (ends.log_p > level - 1) & (fit.distances(ends.u)[0] > 10)
    if same.any():  # a value on a plateau is no frequency, since any other fits as well
        same[same] = target.density(fit.u * (1 + 0.137 * folded[same])).log_p < level - 1
    if not same.any():
        return None
    copy = descend(target, ends.u[same][:1], scales, FINE)
    return copy if abs(copy.log_p[0] - level) < SETTINGS.same_fit else None
