"""Checks of the Jacobian, whose errors would bias the curved move, and the difference probes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import factor, solve
from .._target.steps import Difference, calibrate
from .._target.target import Target
from .._types import Array

_TOLERANCE = 3e-3  # relative, along each of the posterior's own axes
_PROBE = 1e-4  # standard deviations


class Check(NamedTuple):
    wrong: Array  # (n,) the columns that differences contradict
    probes: Array  # (n, n) good steps for forward differences
    noise: float  # of the residuals, in standard deviations


def check(target: Target, u: Array, F: Array, G: Array, weights: Array, R: Array) -> Check:
    """Compare weighted G with differences along the axes of the Gaussian R'R at u."""
    axes = np.linalg.inv(R).T
    found, error, wrong = _compare(target, u, F, G, weights, axes)
    columns = np.zeros(len(u), bool)
    if wrong.any():
        blame = np.linalg.norm(solve(found.step[None], error[None])[0], axis=1)
        blame = np.nan_to_num(blame / np.maximum(np.linalg.norm(G, axis=0), blame))
        columns = blame >= min(_TOLERANCE, 0.3 * blame.max())
    usable = np.isfinite(found.roughness)
    size = np.where(usable, found.size, _PROBE)
    noise = found.roughness * np.linalg.norm(found.change, axis=1)
    return Check(columns, size[:, None] * axes, float(noise[usable].max(initial=0)))


def _compare(
    target: Target, u: Array, F: Array, G: Array, weights: Array, directions: Array
) -> tuple[Difference, Array, Array]:
    size = np.full(len(directions), _PROBE)
    found = calibrate(lambda v: target.residuals(v) * weights, u, F, directions, size, 1.0, 3e-4)
    predicted = found.step @ G.T
    error = found.change - predicted
    scale = np.maximum(np.linalg.norm(found.change, axis=1), np.linalg.norm(predicted, axis=1))
    roughness = np.nan_to_num(found.roughness, nan=0.0, posinf=np.inf)
    wrong = np.linalg.norm(error, axis=1) > (_TOLERANCE + 6 * roughness) * scale
    if wrong.any():  # at an inflection a step looks smooth, though it is far too long
        ahead, behind = np.split(
            target.residuals(u + np.concatenate([found.step, -found.step]) / 2), 2
        )
        doubt = np.linalg.norm((ahead - behind) * weights - found.change, axis=1)
        wrong &= ~(np.linalg.norm(error, axis=1) < 3 * doubt)
    # A direction that changes next to nothing shows only rounding.
    return found, error, wrong & (scale > 1e-3 * found.size)


def wrong_at(rng: np.random.Generator, target: Target, u: Array) -> Array:
    """The wrong columns at any of some points, each tried first along one random direction."""
    linear = target.linearise(u)
    F, G = linear.weighted()
    R = factor(G, u)[0]
    weights = np.ones_like(F) if linear.weights is None else linear.weights
    directions = solve(R, rng.standard_normal(u.shape) / np.sqrt(target.n))
    # Nearly always one batch of central differences clears them all.
    step = (u + _PROBE * directions) - u
    ahead, behind = np.split(target.residuals(np.concatenate([u + step, u - step])), 2)
    error = (ahead - behind) * weights / 2 - (G @ step[:, :, None])[:, :, 0]
    for i in np.flatnonzero(np.linalg.norm(error, axis=1) > 0.5 * _TOLERANCE * _PROBE):
        wrong = check(target, u[i], F[i], G[i], weights[i], R[i]).wrong
        if wrong.any():
            return wrong
    return np.zeros(target.n, bool)


def differences_suffice(target: Target, u: Array) -> bool:
    """Whether forward and backward differences give the curved move the same determinant."""
    assert target.probes is not None
    forward, backward = (
        factor(replace(target, probes=sign * target.probes).linearise(u).weighted()[1], u)[0]
        for sign in (1, -1)
    )
    ratios = forward.diagonal(axis1=1, axis2=2) / backward.diagonal(axis1=1, axis2=2)
    return bool(np.abs(np.log(ratios).sum(axis=1)).mean() < 0.02)
