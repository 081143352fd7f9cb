"""Parameters in which the model is linear. Solving for them leaves fewer to search."""

from __future__ import annotations

import numpy as np

from .._arrays.linalg import apply, apply_transposed, dot
from .._density.curvature import Curvature
from .._density.target import BATCH_SIZE, Target
from .._types import Array
from .optimiser import Scales, exact_jacobian

_TOLERANCE = 1e-4  # relative; single precision passes


def _steps(target: Target, u: Array, scales: Scales) -> Array:
    """Long steps that stay within the bounds."""
    step = 0.4 * scales.at(u)
    return np.where(u + step <= target.transform.hard_bounds[1], step, -step)


def find_linear(target: Target, u: Array, scales: Scales) -> Array:
    """Flags for a set of parameters in which the residuals are jointly linear at u (n,)."""
    steps, here = np.diag(_steps(target, u, scales)), target.residuals(u[None])[0, : target.m]

    def change(step: Array) -> Array:
        return target.residuals(u + step)[:, : target.m] - here

    def agrees(found: Array, expected: Array, size: Array | float) -> Array:
        return np.linalg.norm(found - expected, axis=-1) < _TOLERANCE * size

    whole = change(steps)
    effect = np.linalg.norm(whole, axis=1)
    linear = agrees(2 * change(steps / 2), whole, effect)
    if linear.sum() > 1:
        total = change(steps[linear].sum(axis=0)[None])[0]
        if not agrees(total, whole[linear].sum(axis=0), effect[linear].min()):
            first, *others = np.flatnonzero(linear)
            linear = np.arange(len(u)) == first
            for j in others:  # a product of two is linear in each, but not in both
                total = change(steps[linear].sum(axis=0)[None] + steps[j])[0]
                expected = whole[linear].sum(axis=0) + whole[j]
                linear[j] = agrees(total, expected, min(effect[j], effect[linear].min()))
    return linear


def solve_linear(target: Target, u: Array, scales: Scales) -> tuple[Array, Array]:
    """The points (k, n) with the best linear parameters for the others, and their log p."""
    size = max(1, BATCH_SIZE // (target.m * target.n))
    parts = [_solve(target, u[i : i + size].copy(), scales) for i in range(0, len(u), size)]
    return np.concatenate([u for u, _ in parts]), np.concatenate([log_p for _, log_p in parts])


def _solve(target: Target, u: Array, scales: Scales) -> tuple[Array, Array]:
    F, j = target.residuals(u), np.flatnonzero(scales.linear)
    log_p, weights, misfit = target.weigh(F, least_squares=True)
    if not len(j) or not len(rows := np.flatnonzero(np.isfinite(dot(misfit, misfit) + F[:, 0]))):
        return u, log_p
    start, F, weights, misfit = u[rows], F[rows], weights[rows], misfit[rows]
    if target.steps is None:
        G = exact_jacobian(target, start)[:, :, j]
    else:
        steps = _steps(target, start, scales)[:, j, None]
        points = start[:, None, :] + steps * np.eye(target.n)[j]
        ahead = target.residuals(points.reshape(-1, target.n)).reshape(len(rows), len(j), -1)
        G = np.nan_to_num((ahead - F[:, None, :]) / steps, posinf=0, neginf=0).transpose(0, 2, 1)

    (low, high), weighted = target.transform.hard_bounds, G * weights[:, :, None]
    x, free = start[:, j], np.ones((len(rows), len(j)), bool)
    for _ in range(2):  # again, with those that a bound has stopped held there
        inner = weighted * free[:, None, :]
        norms = np.linalg.norm(inner, axis=1)
        gradient = -apply_transposed(inner, misfit + apply(weighted, x - start[:, j]))
        x = x + Curvature.of(inner, x, np.where(norms > 0, 1e-5 * norms, 1.0)).solve(gradient)
        x, free = np.clip(x, low[j], high[j]), free & (x > low[j]) & (x < high[j])
        if free.all():
            break
    F = F + apply(G, x - start[:, j])
    if G[:, target.m : target.rows].any():  # the size of the noise follows the curve, not linearly
        start[:, j] = x
        F = target.residuals(start)
    solved = target.log_density_of(F)
    better = solved > log_p[rows]
    u[np.ix_(rows[better], j)], log_p[rows[better]] = x[better], solved[better]
    return u, log_p
