"""Steps for differences, and checks of the Jacobian, whose errors would bias the curved move."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays.linalg import apply, diagonal, solve
from .._density.curvature import Curvature
from .._density.target import Target
from .._model.differences import Difference, calibrate
from .._types import Array

_TOLERANCE = 3e-3  # relative, along each of the posterior's own axes
_STEP = 1e-4  # standard deviations


def _along(target: Target, u: Array, axes: Array) -> tuple[Difference, Array]:
    """Central differences at u (n,) along the rows of `axes`, and the weights there."""
    F, size = target.residuals(u[None]), np.full(len(axes), _STEP)
    weights = target.weigh(F).weights[0]
    found = calibrate(
        lambda v: target.residuals(v) * weights, u, F[0] * weights, axes, size, 1.0, 3e-4
    )
    return found, weights


def difference_steps(target: Target, u: Array, curvature: Curvature) -> tuple[Array, float]:
    """Steps (n, n) along the axes of one Gaussian, and the model's own error in noise sds."""
    axes, (low, high) = curvature.axes[0].T, target.transform.hard_bounds
    # In a corner of the bounds, a step of any length leaves them on both sides.
    margin = 0.01 * np.minimum(curvature.sd[0], high - low)
    found = _along(target, np.clip(u, low + margin, high - margin), axes)[0]
    usable = np.isfinite(found.roughness)
    noise = found.roughness * np.linalg.norm(found.change, axis=1)
    return np.where(usable, found.size, _STEP).clip(_STEP**2)[:, None] * axes, float(
        noise[usable].max(initial=0)
    )


def wrong_columns(target: Target, u: Array, widths: Array) -> Array:
    """The columns (n,) of the user's Jacobian that differences contradict at any of some points.

    No axis along which it is tested is longer than `widths` (n,).
    """
    target, rng = replace(target, excluded=None), np.random.default_rng(0)
    for point in u[:, None, :]:
        linear = target.linearise(point)
        if not linear.state.log_p[0] > -np.inf:
            continue
        G, weights = linear.weighted()[1], 1.0 if linear.weights is None else linear.weights
        curvature = Curvature.of(G, point, 1 / widths[None])
        # Nearly always one central difference, in a random direction, clears the point.
        step = curvature.draw(rng.standard_normal(point.shape) / np.sqrt(target.n))
        step = (point + _STEP * step) - point
        ahead, behind = target.residuals(point + np.concatenate([step, -step])) * weights
        if not np.linalg.norm((ahead - behind) / 2 - apply(G, step)) < _TOLERANCE * _STEP / 2:
            wrong = _blame(target, point[0], G[0], curvature.axes[0].T)
            if wrong.any():
                return wrong
    return np.zeros(target.n, bool)


def _blame(target: Target, u: Array, G: Array, axes: Array) -> Array:
    found, weights = _along(target, u, axes)
    predicted = found.step @ G.T
    error = found.change - predicted
    length = np.linalg.norm(error, axis=1)
    scale = np.maximum(np.linalg.norm(found.change, axis=1), np.linalg.norm(predicted, axis=1))
    roughness = np.nan_to_num(found.roughness, nan=0.0, posinf=np.inf)
    # A direction that changes next to nothing shows only rounding.
    wrong = (length > (_TOLERANCE + 6 * roughness) * scale) & (scale > 1e-3 * found.size)
    if wrong.any():  # at an inflection a step looks smooth, though it is far too long
        halves = np.concatenate([found.step, -found.step]) / 2
        ahead, behind = np.split(target.residuals(u + halves), 2)
        wrong &= ~(length < 3 * np.linalg.norm((ahead - behind) * weights - found.change, axis=1))
    if not wrong.any():
        return np.zeros(len(u), bool)
    blame = np.linalg.norm(solve(found.step[None], error[None])[0], axis=1)
    blame = np.nan_to_num(blame / np.maximum(np.linalg.norm(G, axis=0), blame))
    return blame >= min(_TOLERANCE, 0.3 * blame.max())


def differences_suffice(target: Target, u: Array) -> bool:
    """Whether forward and backward differences give the curved move the same determinant."""
    if target.steps is None:
        return True
    forward, backward = (
        Curvature.of(replace(target, steps=sign * target.steps).linearise(u).weighted()[1], u).R
        for sign in (1, -1)
    )
    ratios = diagonal(forward) / diagonal(backward)
    return bool(np.abs(np.log(ratios).sum(axis=1)).mean() < 0.02)
