"""A quadratic for every set, from differences that move one parameter of each set in one call."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._density.block_curvature import Quadratic
from ..._density.set_target import SetTarget
from ..._types import Array

_STEP, _ATTEMPTS = 1e-3, 4  # of the misfit's length, and of a parameter's size
_TOLERANCE = 0.01  # of a Jacobian, relative
_WIDEST = 1e4  # sizes: the sd of a parameter that nothing constrains


class Slopes(NamedTuple):
    quadratic: Quadratic
    G: Array  # (rows, L + A) weighted: the derivatives by each set's own, then by the shared
    steps: Array  # (size,) for the next differences


def linearise(
    target: SetTarget,
    u: Array,
    F: Array,
    steps: Array,
    sizes: Array,
    wanted: Array | None = None,
    reml: Array | None = None,
    rows: Callable[[Array], Array] | None = None,
) -> Slopes:
    """At one point u, whose rows are F. Only the `wanted` (L + A,) derivatives are taken.

    `reml` (rows,) is added to the score of each row. `rows` stands for `target.rows`.
    """
    (sets, slots, shared, *_), L = target.blocks, target.blocks.slots.shape[1]
    weights, misfit = (part[0] for part in target.likelihood.weigh(F[None], F[None, :1]))
    if reml is not None:
        misfit = misfit - reml / np.where(weights > 0, weights, np.inf)
    of_row, steps = np.resize(sets, len(F)), steps.copy()
    lengths = np.sqrt(np.maximum(target.by_set(misfit[:, None] ** 2)[:, 0], 1))
    groups = [*slots.T, *shared[:, None]]
    G, todo = np.zeros((len(F), len(groups))), np.arange(len(groups))
    todo = todo if wanted is None else todo[wanted]
    rows = rows or _by_jacobian(target, u, F, steps, weights) or target.rows
    for _ in range(_ATTEMPTS):
        steps = np.where(target.inside(u + steps), steps, -steps)
        points, again = np.tile(u, (len(todo), 1)), []
        for point, i in zip(points, todo, strict=True):
            point[groups[i]] += steps[groups[i]]
        for point, ahead, i in zip(points, rows(points), todo, strict=True):
            j, step = groups[i], (point - u)[groups[i]]
            slope = (ahead - F) * weights / (step[of_row] if i < L else step)
            squares = target.by_set(slope[:, None] ** 2)[:, 0]
            G[:, i] = np.where(np.isfinite(squares)[of_row], slope, G[:, i])
            effect = np.sqrt(squares) / lengths
            effect = effect if i < L else np.linalg.norm(effect, keepdims=True)
            aim = np.maximum(_STEP * np.fmin(1 / effect, sizes[j]), 100 * np.spacing(np.abs(u[j])))
            lost = ~np.isfinite(effect)
            if (lost | (np.abs(steps[j]) > 30 * aim)).any():
                again.append(i)
            steps[j] = np.where(lost, -steps[j] / 3, np.copysign(aim, steps[j]))
        if not len(todo := np.array(again, int)):
            break

    own = np.stack([target.by_set(G[:, [i]] * G) for i in range(L)], axis=1)
    gradient, (of_prior, curvature) = np.zeros(len(u)), _prior_slopes(target, u, sizes)
    gradient[slots], gradient[shared] = (
        -target.by_set(G[:, :L] * misfit[:, None]),
        -misfit @ G[:, L:],
    )
    blocks = own[:, :, :L] + curvature[slots][:, :, None] * np.eye(L)
    corner = G[:, L:].T @ G[:, L:] + np.diag(curvature[shared])
    scaling, noise, scales = (
        np.zeros(len(shared)),
        target.likelihood.noise,
        slice(target.m, 2 * target.m),
    )
    if noise.scaled:
        slopes = np.nan_to_num(G[scales, L:] / weights[scales, None], posinf=0, neginf=0)
        scaling = slopes.mean(axis=0) * (shared >= (target.model.n or 0))
    quadratic = Quadratic(u, blocks, own[:, :, L:], corner, gradient + of_prior, curvature, scaling)
    return Slopes(quadratic, G, steps)


def _by_jacobian(
    target: SetTarget, u: Array, F: Array, steps: Array, weights: Array
) -> Callable[[Array], Array] | None:
    """The user's tangent, if it foresees in every set what one step in all parameters does."""
    if not target.uses_jacobian:
        return None
    tangent, steps = target.tangent(u), steps * (1 + np.cos(np.arange(len(u))) / 2) / 30
    point = (u + np.where(target.inside(u + steps), steps, -steps))[None]
    true = target.rows(point)
    miss, change = (target.by_set(((true - own) * weights).T ** 2) for own in (tangent(point), F))
    return tangent if (miss <= _TOLERANCE**2 * change).all() else None


def wrong_columns(target: SetTarget, u: Array, F: Array, steps: Array, sizes: Array) -> Array:
    """Flags (n,) for the columns of the user's Jacobian that differences contradict."""
    wrong, (_, slots, shared, *_) = np.zeros(target.size, bool), target.blocks
    if target.uses_jacobian:
        ahead, behind, own = (
            linearise(target, u, F, sign * steps, sizes, rows=rows).G
            for sign, rows in ((1, target.rows), (-1, target.rows), (1, target.tangent(u)))
        )
        miss, doubt, size = (target.by_set(G**2) for G in (own - ahead, ahead - behind, ahead))
        flags = miss > 9 * doubt + _TOLERANCE**2 * size
        wrong[slots], wrong[shared] = flags[:, : slots.shape[1]], flags[:, slots.shape[1] :].any(0)
    return wrong[: target.n]


def _prior_slopes(target: SetTarget, u: Array, sizes: Array) -> tuple[Array, Array]:
    """Of each parameter's own prior. Bounds count as a Gaussian of their width."""
    transform, roots = target.transform, target.padded(target.prior.roots, 1.0)
    gradient = -(roots**2) * (u - target.padded(target.prior.mean))
    width = target.padded(np.minimum(transform.high - transform.low, np.inf), np.inf)
    curvature = roots**2 + 12 / width**2 + (_WIDEST * sizes) ** -2.0
    if len(j := transform.soft):
        step = 1e-2 * target.padded(transform.scale)
        behind, here, ahead = target.column_prior(u + np.outer([-1, 0, 1], step))[:, j]
        gradient[j] = (ahead - behind) / (2 * step[j])
        curvature[j] += np.maximum(2 * here - ahead - behind, 0) / step[j] ** 2
    return gradient, curvature


def average(target: SetTarget, parts: list[Quadratic], weights: Array) -> Quadratic:
    """One quadratic with the mean curvature and gradient of several, by weights (parts, S)."""
    slots, shares = target.blocks.slots, weights / weights.sum(axis=0)
    centres, gradients = (
        np.array([getattr(p, name) for p in parts]) for name in ("centre", "gradient")
    )
    centre, gradient = centres.mean(axis=0), gradients.mean(axis=0)
    centre[slots] = np.einsum("ks,ksl->sl", shares, centres[:, slots])
    own = np.einsum("ks,ksij->sij", shares, [part.own for part in parts])
    border = np.einsum("ks,ksij->sij", shares, [part.border for part in parts])
    shift = (shares.T @ (centres - centre)[:, target.blocks.shared])[:, :, None]
    gradient[slots] = (
        np.einsum("ks,ksl->sl", shares, gradients[:, slots]) + (border @ shift)[:, :, 0]
    )
    corner, prior, scaling = (
        np.mean([getattr(p, name) for p in parts], axis=0)
        for name in ("corner", "prior", "scaling")
    )
    return Quadratic(centre, own, border, corner, gradient, prior, scaling)
