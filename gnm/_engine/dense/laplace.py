"""Gauss-Newton Gaussians: at the optima, along their profiles, and at points of the sample.

A Jacobian gives the thin directions of a ridge exactly, where a fit would need many points.
"""

from __future__ import annotations

import numpy as np

from ..._approximation.approximation import Component
from ..._approximation.student import student_mixture
from ..._arrays.batch import concatenate
from ..._arrays.linalg import apply_transposed
from ..._density.curvature import Curvature
from ..._density.target import Target
from ..._search.findings import Findings
from ..._search.optimiser import Optima
from ..._search.profiles import typical
from ..._settings import SETTINGS
from ..._types import Array

_MOST_MODES, _MOST_TAILS = 48, 48
_GAUSSIAN_DOF = 200.0
_NEAR_PRIOR = 300.0  # sds; trials across a wider prior could upset the model, and would all miss
_WIDE_SHARE = 0.15
_LOCAL_UNIT = 50  # so many local Gaussians weigh as much as all of the search's


def gaussians(found: Findings) -> tuple[Optima, Optima]:
    """The optima, and the stretches of their profiles that hold mass."""
    optima, tails = found.modes.optima, found.tails
    order = np.argsort(-tails.log_mass)
    heavy = tails.log_mass[order] > optima.log_mass[0] + np.log(SETTINGS.negligible_share)
    heavy |= typical(optima.log_p[0] - tails.log_p[order], len(found.best))
    used = order[heavy & ~found.improper.any()][:_MOST_TAILS]
    return optima.rows(np.arange(len(optima.u))[:_MOST_MODES]), tails.rows(used)


def laplace_component(target: Target, found: Findings, local: Optima) -> Component:
    """Each optimum's Gaussian and a wide copy of it, the tails, the prior, and `local` ones."""
    (optima, tails), n, m = gaussians(found), target.n, target.m
    centre, R, sd = optima.u[0], optima.curvature.R[0], optima.curvature.sd[0]
    dof, scale = max(_GAUSSIAN_DOF, 20 * n), 1.0
    if len(target.likelihood.sizes):  # a linear model's posterior is then a Student-t
        dof = float(np.clip(target.likelihood.sizes.min() * (m - n) / m, 1, dof))
        scale = np.sqrt(m / (m - n))
    every, k = concatenate([optima, optima, tails]), len(optima.u)
    masses = np.exp(every.log_mass - optima.log_mass[0])
    tail_mass = masses[2 * k :].sum() / n  # the scans of each parameter cover the same mass
    outer = min(tail_mass / (tail_mass + masses[:k].sum()), 0.5)
    weights = [
        _flattened(masses[:k]) * (1 - _WIDE_SHARE - outer),
        _flattened(masses[:k]) * _WIDE_SHARE,
        _flattened(masses[2 * k :]) * outer,
    ]
    scales = np.repeat([scale, scale * SETTINGS.tail_scale, scale], [k, k, len(tails.u)])
    means, roots = every.u, R @ every.curvature.axes * scales[:, None, None]

    # Where a signal is weak enough to vanish, the other parameters go free across the prior.
    low, high, width = target.transform.low, target.transform.high, found.scales.width
    near = width < _NEAR_PRIOR * sd
    middle = np.where(target.prior.flat(), (low + high) / 2, target.prior.mean)
    means = np.vstack([means, np.where(near, middle, centre)])
    roots = np.concatenate([roots, (R * np.where(near, width / 3, sd))[None]])
    weights.append(np.array([_WIDE_SHARE / 8]))

    dofs = np.where(np.arange(len(means)) < k, dof, SETTINGS.tail_dof)
    means, roots = np.vstack([means, local.u]), np.concatenate([roots, R @ local.curvature.axes])
    weights.append(np.ones(len(local.u)) / np.clip(len(local.u), 1, _LOCAL_UNIT))
    dofs = np.append(dofs, np.full(len(local.u), SETTINGS.local_dof))
    base = student_mixture(np.concatenate(weights), (means - centre) @ R.T, roots, dofs)
    return Component.affine(centre, R, base)


def local_gaussians(target: Target, u: Array, centre: Array, sd: Array) -> Optima:
    """The Gaussian at each point u, no longer than the posterior's `sd` or than it is straight."""
    linear, (k, n) = target.linearise(u), u.shape
    (F, G), sd = linear.weighted(), _above_rounding(sd, centre)
    _, inverse_lengths, directions = np.linalg.svd(Curvature.of(G, u, 1 / sd + 0 * u).R * sd)
    steps = directions * sd / inverse_lengths[:, :, None]
    steps *= np.where(directions @ ((centre - u) / sd)[:, :, None] < 0, -1, 1)  # away from bounds
    ahead = target.residuals((u[:, None, :] + steps).reshape(-1, n)).reshape(k, n, -1)
    miss = ahead - linear.F[:, None, :] - steps @ linear.G.transpose(0, 2, 1)
    miss *= 1 if linear.weights is None else linear.weights[:, None, :]
    shrink = np.sqrt(np.fmax(np.linalg.norm(miss, axis=2) / SETTINGS.straight, 1))
    root = np.minimum(shrink, 1e3)[:, :, None] * inverse_lengths[:, :, None] * directions / sd
    curvature = Curvature.of(root, u)
    mean = u - SETTINGS.local_shift * curvature.solve(apply_transposed(G, F))
    low, high = target.transform.hard_bounds
    return Optima(np.clip(mean, low, high), linear.state.log_p, curvature, np.zeros(k))


def as_component(local: Optima, sd: Array) -> Component:
    """An even mixture of local Gaussians, for parameters whose spread is `sd`."""
    centre, ones = local.u.mean(axis=0), np.ones(len(local.u))
    sd = _above_rounding(sd, centre)
    means, roots = (local.u - centre) / sd, local.curvature.axes / sd[:, None]
    base = student_mixture(ones, means, roots, SETTINGS.local_dof * ones)
    return Component.affine(centre, np.diag(1 / sd), base)


def _above_rounding(sd: Array, centre: Array) -> Array:
    """The points of a poor sample may all be the same."""
    return np.maximum(sd, np.spacing(np.abs(centre) + 1e-100))


def _flattened(masses: Array) -> Array:
    """Shares that favour the light, since a Laplace mass is rough and each must be tried."""
    return np.sqrt(masses) / np.sqrt(masses).sum()
