"""Fit a mixture of Student-t distributions to weighted points, by expectation-maximisation."""

from __future__ import annotations

import numpy as np

from .._moves.proposal import Students, students
from .._types import Array

_DOF = 8.0
_ITERATIONS = 20


def cluster(rng: np.random.Generator, z: Array, weights: Array, size: float, K: int) -> Students:
    """Up to K components for z (n, N). `weights` sum to one and are worth `size` draws."""
    n, N = z.shape
    # With the products of (1, z) at hand, both steps are one matrix product each.
    affine = np.concatenate([np.ones((1, N)), z])
    rows, columns = np.triu_indices(n + 1)
    products = affine[rows] * affine[columns]
    twice = np.where(rows == columns, 1.0, 2.0)

    shares = pulled = _seed(rng, z, weights, K)
    for _ in range(_ITERATIONS):
        mass = shares @ weights
        # How many independent points each component rests on.
        count = (
            mass**2
            / np.maximum(shares**2 @ weights**2, 1e-300)
            * min(1, size * (weights @ weights))
        )
        alive = count > min(n + 1, count.max() / 2)
        mass, count, sums = mass[alive], count[alive], np.empty((alive.sum(), n + 1, n + 1))
        sums[:, rows, columns] = sums[:, columns, rows] = (pulled[alive] * weights) @ products.T
        means = sums[:, 0, 1:] / sums[:, :1, 0]
        scatter = (sums[:, 1:, 1:] - means[:, :, None] * sums[:, :1, 1:]) / mass[:, None, None]
        # A component of few points would come out too thin, so round it off a little.
        floor = 0.2 * scatter.trace(axis1=1, axis2=2) / n / count + 1e-12
        roots = np.linalg.cholesky(scatter + floor[:, None, None] * np.eye(n))
        fitted = students(mass, means, roots, np.full(len(mass), _DOF))

        whiten = np.concatenate([-fitted.inverses @ means[:, :, None], fitted.inverses], axis=2)
        form = (whiten.transpose(0, 2, 1) @ whiten)[:, rows, columns] * twice
        squares = np.maximum(form @ products, 0)
        shares = fitted.log_terms(squares)
        shares = np.exp(shares - shares.max(axis=0))
        shares /= shares.sum(axis=0)
        pulled = shares * ((_DOF + n) / (_DOF + squares))
    widen = np.sqrt(1 + (n + 2) / count)
    return students(mass, means, roots * widen[:, None, None], fitted.dof)


def _seed(rng: np.random.Generator, z: Array, weights: Array, K: int) -> Array:
    """Assign each point to the nearest of K centres that are drawn far apart: (K, N)."""
    distances, nearest = np.empty((K, z.shape[1])), np.ones(z.shape[1])
    for k in range(K):
        edges = np.cumsum(weights * nearest)
        offset = z - z[:, [np.searchsorted(edges, rng.random() * edges[-1])]]
        distances[k] = np.sqrt((offset * offset).sum(axis=0))
        nearest = np.minimum(nearest, distances[k]) if k else distances[k]
    return (distances.argmin(axis=0) == np.arange(K)[:, None]).astype(float)
