"""Difference steps that are sized by their effect on the residuals, not by any unit.

For a step h, the roughness |F(u+h) - 2F(u) + F(u-h)| / |F(u+h) - F(u-h)| grows with h where the
model curves, and with 1/h where it is noisy: single precision, or a solver's tolerance. Steps go
up and down by factors of ten until it is small, or as small as it gets.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays.batch import put, take
from .._arrays.linalg import dot
from .._types import Array

Residuals = Callable[[Array], Array]  # (k, n) -> (k, M), not finite outside the domain
_DECADES = 24
_FORWARD, _ATTEMPTS = 1e-3, 4


class Difference(NamedTuple):
    """One row for each direction."""

    size: Array  # (p,) of the step, as a multiple of the direction
    step: Array  # (p, n) as it was rounded
    change: Array  # (p, M) in F over one step, to second order
    roughness: Array  # (p,) NaN where the step has no effect, infinite where it is of no use


def calibrate(
    residuals: Residuals,
    u: Array,
    F: Array,
    directions: Array,
    size: Array,
    largest: Array | float,
    enough: Array | float,
) -> Difference:
    """Differences at u (n,), with residuals F there, and a roughness of `enough` if possible."""
    best = _central(residuals, u, F, directions, size)
    # Down, then up: how many more steps each search may take without finding a better one.
    patience = np.array([np.where(np.isnan(best.roughness), 0, _DECADES), np.full(len(size), 3)])
    for decade in range(1, _DECADES):
        for side, factor in enumerate((10.0**-decade, 10.0**decade)):
            wanted = ~(best.roughness <= enough) & (patience[side] > 0)
            rows = np.flatnonzero(wanted & (factor * size <= largest))
            if not len(rows):
                patience[side] *= side == 0 and factor * size > largest
                continue
            new = _central(residuals, u, F, directions[rows], factor * size[rows])
            old, dead = best.roughness[rows], np.isnan(new.roughness)
            better = ~dead & ~(new.roughness >= 0.8 * old)
            if side == 0 and decade > 2 and better.any():
                # Among many steps that only meet noise, one looks smooth by chance.
                again = _central(residuals, u, F, directions[rows], 2 * factor * size[rows])
                error = again.change - 2 * new.change
                better &= (dot(error, error) < dot(new.change, new.change) / 4) | np.isinf(old)
            put(best, rows[better], take(new, np.flatnonzero(better)))
            past_the_best = ~better & (old < 0.03)
            spent = np.where(dead, _DECADES * (side == 0), 1 + _DECADES * past_the_best)
            patience[side, rows] -= np.where(better & np.isfinite(new.roughness), 0, spent)
        if not (~(best.roughness <= enough) & (patience > 0)).any():
            break
    return best


def _central(
    residuals: Residuals, u: Array, F: Array, directions: Array, size: Array
) -> Difference:
    step = (u + size[:, None] * directions) - u
    ahead, behind = np.split(residuals(np.concatenate([u + step, u - step])) - F, 2)
    change, bend = (ahead - behind) / 2, ahead + behind

    # At an edge, take two steps to the side that is inside.
    has_ahead, has_behind = np.isfinite(dot(ahead, ahead)), np.isfinite(dot(behind, behind))
    rows = np.flatnonzero(has_ahead != has_behind)
    if len(rows):
        step[rows] *= np.where(has_ahead[rows], 1.0, -1.0)[:, None]
        near = np.where(has_ahead[rows, None], ahead[rows], behind[rows])
        far = residuals(u + 2 * step[rows]) - F
        change[rows], bend[rows] = 2 * near - far / 2, far - 2 * near

    squares = dot(change, change)
    roughness = np.sqrt(dot(bend, bend) / squares) / 2
    useless = ~np.isfinite(squares)
    change[useless], roughness[useless] = 0, np.inf
    return Difference(size.copy(), step, change, roughness)


class AxisDifferences:
    """Central differences along the parameters, for an optimiser: the steps adapt as it goes."""

    def __init__(self, residuals: Residuals, u: Array) -> None:
        self._residuals = residuals
        self._size = 1e-5 * np.where(u != 0, np.abs(u), 1.0)
        self._enough = np.full(len(u), 1e-4)

    def __call__(self, u: Array, F: Array) -> Array:
        """The Jacobian (M, n)."""
        largest = np.maximum(np.abs(u), 1.0)
        size = np.clip(self._size, 4 * np.spacing(np.abs(u)), largest)
        found = calibrate(self._residuals, u, F, np.eye(len(u)), size, largest, self._enough)
        if (unseen := np.isnan(found.roughness) & (size < 1e-20)).any():  # next to zero, not small
            size = np.where(unseen, 1e-10, found.size)
            found = calibrate(self._residuals, u, F, np.eye(len(u)), size, largest, self._enough)
        usable = found.roughness < 0.1
        self._size = np.where(usable, found.size, self._size)
        # A noisy model never gets smoother, so do not search again at every iteration.
        self._enough = np.where(usable, np.maximum(1e-4, 3 * found.roughness), 1e-4)
        step = found.step.diagonal()
        return (found.change / np.where(step != 0, step, 1.0)[:, None]).T


def forward_differences(
    residuals: Residuals,
    u: Array,
    F: Array,
    weights: Array,
    misfit: Array,
    steps: Array,
    sizes: Array,
) -> tuple[Array, Array, Array]:
    """Jacobians (k, M, n) at many points in one batch, at half the cost and fewer digits.

    Each step (k, n) should move the weighted residuals by a thousandth of the misfit's length,
    and the parameter by no more than a thousandth of its size. Also returns such steps for the next
    time, and which steps were turned round because they left the domain.
    """
    (k, n), steps, turned = u.shape, steps.copy(), np.zeros(u.shape, bool)
    slopes, aims = np.zeros((k, n, F.shape[1])), np.abs(steps)
    length = np.maximum(np.linalg.norm(misfit, axis=1), 1)
    i, j = np.divmod(np.arange(k * n), n)
    for _ in range(_ATTEMPTS):
        points, every = u[i], np.arange(len(i))
        points[every, j] += steps[i, j]
        slope = (residuals(points) - F[i]) / (points[every, j] - u[i, j])[:, None]
        effect = np.linalg.norm(slope * weights[i], axis=1)
        inside = np.isfinite(effect)
        slopes[i[inside], j[inside]] = slope[inside]
        aim = _FORWARD * np.fmin(length[i] / effect, sizes[i, j])
        aims[i, j] = np.where(
            inside, np.maximum(aim, 100 * np.spacing(np.abs(u[i, j]))), aims[i, j]
        )
        again = np.where(inside, np.abs(steps[i, j]) > 30 * aims[i, j], ~turned[i, j])
        turned[i, j] |= ~inside
        steps[i, j] = np.copysign(aims[i, j], np.where(inside, 1, -1) * steps[i, j])
        i, j = i[again], j[again]
        if not len(i):
            break
    return slopes.transpose(0, 2, 1), aims, turned
