"""The quadratic of a mixed model, from differences that move one argument of all the curves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays.batch import summing
from ..._density.mixed_curvature import MixedQuadratic
from ..._density.mixed_target import MixedTarget
from ..._types import Array

_STEP, _ATTEMPTS = 1e-3, 4  # of the misfit's length, and of an argument's size
_WIDEST = 1e4  # sizes: the sd of a coefficient that nothing constrains


class Slopes(NamedTuple):
    """Of the log likelihood of each curve, by its d arguments."""

    curvature: Array  # (C, d, d)
    gradient: Array  # (C, d)
    arguments: Array  # (C, d)
    scaling: Array  # as in `MixedQuadratic`
    steps: Array  # (d,) for the next differences
    rounding: float  # of the residuals, in noise sds


def shifts_of(target: MixedTarget) -> Array:
    """For each argument, the change (size,) of the values that comes nearest to adding 1 to it."""
    from scipy.sparse.linalg import lsqr

    (C, d), blocks = target.link.columns.shape, target.blocks
    shifts = np.zeros((d, target.size))
    for shift, rows in zip(shifts, (target.matrix[i::d] for i in range(d)), strict=True):
        lengths = np.sqrt(np.asarray(rows.power(2).sum(axis=0))[0])
        intercept = np.flatnonzero(np.asarray((rows == 1).sum(axis=0))[0] == C)
        if len(intercept):
            shift[intercept[0]] = 1
            continue
        for columns in (blocks.coefficients, np.arange(target.size)):
            if len(j := columns[lengths[columns] > 0]):
                shift[j] = (
                    lsqr(rows[:, j].multiply(1 / lengths[j]), np.ones(C), 0, 1e-12, 1e-12)[0]
                    / lengths[j]
                )
            if exact := np.allclose(rows @ shift, 1, atol=1e-6):
                break
        if not exact:  # a centred covariate would not move at all
            shift[j] += np.cos(j + 1.0) / lengths[j]
    return shifts


def linearise(
    target: MixedTarget, values: Array, f: Array, shifts: Array, steps: Array, sizes: Array
) -> Slopes:
    """At the values (size,), whose output is f. `sizes` are those of the arguments."""
    likelihood, link, x = target.likelihood, target.link, target.for_model(values[None])
    F, here = likelihood.expand(f[None], None, x)[0], link.clipped(link(x))[0]
    weights, misfit = (part[0] for part in likelihood.weigh(F, F[:, :1]))
    of_row, (C, d), steps = np.resize(target.blocks.curves, F.size), here.shape, steps.copy()
    by_curve, G, todo = summing(of_row, C), np.zeros((F.size, d)), np.arange(d)
    length = np.sqrt(max(misfit @ misfit / C, 1))
    for _ in range(_ATTEMPTS):
        points, again = target.for_model(values + steps[todo, None] * shifts[todo]), []
        aims, ahead = (
            link(points),
            likelihood.expand(target.model.evaluate(points, False).f, None, points)[0],
        )
        for i, rows, aim, moved in zip(todo, ahead, aims, link.clipped(aims), strict=True):
            change, meant = (moved - here)[:, i], (aim - here)[:, i]
            slope = (rows - F[0]) * weights / change[of_row]
            squares = by_curve @ slope**2
            good = np.isfinite(squares) & (np.abs(change) > np.abs(meant) / 2)
            G[:, i] = np.where(good[of_row], slope, G[:, i])
            effect = np.sqrt(squares[good].sum() / max(good.sum(), 1)) / length
            wanted = max(
                _STEP * np.fmin(1 / effect, sizes[i]), 100 * np.spacing(np.abs(here[:, i]).max())
            )
            lost = (~good & (meant != 0) & (by_curve @ G[:, i] ** 2 == 0)).any()
            if lost or abs(steps[i]) > 30 * wanted:
                again.append(i)
            steps[i] = np.copysign(wanted, -steps[i] if lost else steps[i])
        if not len(todo := np.array(again, int)):
            break
    curvature = np.stack([by_curve @ (G[:, [i]] * G) for i in range(d)], axis=1)
    terms = np.abs(G * here[of_row])[: target.m].sum(axis=1)
    rounding = np.finfo(float).eps * np.sqrt(np.mean(terms**2))
    scaling = _scaling(target, f, x, weights)
    return Slopes(curvature, -(by_curve @ (G * misfit[:, None])), here, scaling, steps, rounding)


def _scaling(target: MixedTarget, f: Array, x: Array, weights: Array) -> Array:
    likelihood, scaling = target.likelihood, np.zeros(target.size)
    for j in range(target.n - likelihood.parameters, target.n):
        if target.prior.low[j] >= 0 and likelihood.noise.has_quantiles:
            F = likelihood.expand(f[None], None, x * np.where(np.arange(target.n) == j, 1.1, 1))[0]
            ratios = (likelihood.weigh(F, F[:, :1])[0][0] / weights)[: target.m]
            scaling[j] = np.nan_to_num(2 * np.log(ratios) / np.log(1.1), posinf=0, neginf=0).mean()
    return scaling


def assemble(
    target: MixedTarget, u: Array, f: Array, found: Slopes, sizes: Array
) -> MixedQuadratic:
    """About the point u, whose output is f. `sizes` are those of its entries."""
    from scipy.sparse import bsr_matrix

    (C, _), (S, L), blocks = found.gradient.shape, target.blocks.slots.shape, target.blocks
    ordered, A = target.matrix[:, np.append(blocks.slots, blocks.border)], len(blocks.border)
    M = (
        ordered.T
        @ (bsr_matrix((found.curvature, np.arange(C), np.arange(C + 1))).tocsr() @ ordered)
    ).tocsr()
    own, entries = np.zeros((S, L, L)), M[: S * L, : S * L].tocoo()
    own[entries.row // L, entries.row % L, entries.col % L] = entries.data
    border = M[:, S * L :].toarray()
    gradient = target.matrix.T @ found.gradient.ravel()
    parts = own, border[: S * L].reshape(S, L, A), border[S * L :], gradient
    return about(target, u, sizes, *parts, found.scaling, f)


def about(target: MixedTarget, u: Array, sizes: Array, *parts: Array) -> MixedQuadratic:
    """With the priors at u. `parts` are the likelihood's, and bounds count as a Gaussian."""
    values, j, transform = (
        target.values(u[None])[0],
        target.blocks.coefficients,
        target.of_coefficients,
    )
    slopes, prior, roots = np.ones(len(u)), np.zeros((2, len(u))), target.prior.roots[j]
    slopes[j] = np.clip(transform.x_slope(u[None, j], values[None, j])[0], 1e-150, 1e150)
    curvature = roots**2 + 12 / (transform.high - transform.low) ** 2 + (_WIDEST * sizes[j]) ** -2.0
    prior[:, j] = (
        -(roots**2) * (u[j] - target.prior.mean[j]) / slopes[j],
        curvature / slopes[j] ** 2,
    )
    prior[0, target.n :], prior[1, target.n :] = -u[target.n :], 1
    *likelihood, scaling, f = parts
    return MixedQuadratic(u, values, slopes, *likelihood, prior, scaling, f, np.zeros((0, len(u))))  # type: ignore


def average(
    target: MixedTarget, parts: list[MixedQuadratic], weights: Array, sizes: Array
) -> MixedQuadratic:
    """One quadratic with the mean curvature and gradient of several, at their mean noise."""
    weights = weights / weights.sum()
    u = weights @ [part.centre for part in parts]
    shares = weights * [part.weight(target.values(u[None]))[0] for part in parts]
    likelihood = (
        np.tensordot(shares, [getattr(part, name) for part in parts], 1)
        for name in ("own", "border", "corner", "gradient")
    )
    scaling = weights @ [part.scaling for part in parts]
    f = target.model.evaluate(target.to_x(u[None]), False).f[0]
    found = about(target, u, sizes, *likelihood, scaling, f)
    # A coefficient's map may be bent, so the mean of its values is not the value at the mean.
    (slots, border), gap = (
        (target.blocks.slots, target.blocks.border),
        weights @ [p.values for p in parts] - found.values,
    )
    found.gradient[slots] += found.border @ gap[border]
    found.gradient[border] += found.corner @ gap[border]
    return found
