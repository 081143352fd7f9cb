"""Fit the approximation to draws alone, where their density is not known."""

from __future__ import annotations

import contextlib

import numpy as np

from .._settings import SETTINGS
from .._types import Array
from .approximation import Approximation, Component
from .maps import TriangularMap
from .regression import fit_ridge
from .student import standard, student_mixture

_DOF = 25.0
_SKEW_PER_SKEWNESS, _MOST_SKEW = 0.55, 0.9  # the map's parameter for each unit of skewness


def around(centre: Array, axes: Array) -> Approximation:
    base = standard(len(centre), _DOF).with_heavy_tail(SETTINGS.tail_share)
    return Approximation(
        [Component.affine(centre, np.linalg.inv(axes), base)], np.ones(1), centre[None]
    )


def _shrunk(found: Array, known: Array, worth: float) -> Array:
    """A covariance of few draws, drawn towards the known one by the share that its error explains.

    The sds move freely. Were every correlation to do so, their errors would add up to a poor fit.
    """
    n, trust = len(found), worth / (worth + 2 + len(found))
    found = trust * found + (1 - trust) * known
    sds = [np.sqrt(own.diagonal()) for own in (found, known)]
    found, known = (own / sd / sd[:, None] for own, sd in zip((found, known), sds, strict=True))
    root = np.linalg.cholesky(known + 1e-13 * np.eye(n))
    change = np.linalg.solve(root, np.linalg.solve(root, found).T) - np.eye(n)
    real = np.clip(1 - trust**2 * n * (n - 1) / worth / (np.square(change).sum() + 1e-300), 0.2, 1)
    return (known + real * (found - known)) * sds[0] * sds[0][:, None]


def fit_draws(u: Array, worth: float, before: Approximation) -> Approximation:
    """From draws (N, n) that are `worth` so many independent ones. A few lean on the last fit."""
    (N, n), old = u.shape, before.components[0]
    known = old.axes @ old.base.roots[0]
    centre, covariance = u.mean(axis=0), _shrunk(np.atleast_2d(np.cov(u.T)), known @ known.T, worth)
    sd = np.sqrt(covariance.diagonal())
    z = np.ascontiguousarray(((u - centre) / sd).T)
    axes = sd[:, None] * np.linalg.cholesky(covariance / sd / sd[:, None] + 1e-13 * np.eye(n))
    components = around(centre, axes).components
    if worth < 10 * n + 20:
        return Approximation(components, np.ones(1), centre[None])

    skewness = (z**3).mean(axis=1) / z.std(axis=1) ** 3
    skewness *= np.clip(1 - 6 / worth / skewness**2, 0, 1)
    skew = np.clip(_SKEW_PER_SKEWNESS * skewness, -_MOST_SKEW, _MOST_SKEW)
    coefficients = np.zeros((n, 2, 1))
    coefficients[:, 0, 0], coefficients[:, 1, 0] = -2.2 * np.tanh(skew), -np.log(np.cosh(skew))
    bend = TriangularMap(
        np.zeros(1, int), np.ones(n + 1, int), coefficients, skew, np.zeros((n, 2)), False
    )
    with contextlib.suppress(np.linalg.LinAlgError):
        y = bend.inward(z)[0]
        root = np.linalg.cholesky(np.atleast_2d(np.cov(y)))
        base = student_mixture(np.ones(1), y.mean(axis=1)[None], root[None], np.array([_DOF]))
        components.append(Component.affine(centre, np.diag(1 / sd), base)._replace(maps=[bend]))
        if 1 < n <= SETTINGS.most_to_bend:
            order, ridge, used = fit_ridge(z, np.full(N, 1 / N), worth)
            if used > n * (n + 3) / 2:
                bent = Component.affine(centre, np.diag(1 / sd)[order], components[0].base)
                components.append(bent._replace(maps=[ridge]))
    terms = np.array([component.log_density(u.T) for component in components])
    densities, weights = np.exp(terms - terms.max(axis=0)), np.ones(len(terms)) / len(terms)
    for _ in range(20):
        weights = weights * (densities / (weights @ densities)).mean(axis=1)
    weights[0] += 0.15  # it has the heavy tail
    return Approximation(components, (weights + 1e-3) / (weights + 1e-3).sum(), centre[None])
