"""Fit a mixture of Student-t distributions to weighted points, by expectation-maximisation."""

from __future__ import annotations

import numpy as np

from .._arrays.linalg import diagonal
from .._moves.proposal import Students, students
from .._types import Array

# The fit has light tails, so that each component follows its points. The proposal has heavy ones,
# which reach along a ridge beyond them.
_DOF, _FINAL_DOF = 8.0, 3.0
_ITERATIONS = 20


def cluster(rng: np.random.Generator, z: Array, weights: Array, size: float, K: int) -> Students:
    """Up to K components for z (n, N). `weights` sum to one and are worth `size` draws."""
    n, N = z.shape
    # With the products of (1, z) at hand, both steps are one matrix product each. Single
    # precision halves the time, and a proposal need not be precise to be exact.
    affine = np.concatenate([np.ones((1, N)), np.clip(z, -1e4, 1e4)]).astype(np.float32)
    rows, columns = np.triu_indices(n + 1)
    products, twice = affine[rows] * affine[columns], np.where(rows == columns, 1.0, 2.0)
    independent = min(1, size * (weights @ weights))
    shares = pulled = _seed(rng, z, weights, K).astype(np.float32)
    weights = np.maximum(weights, 1e-12).astype(np.float32)
    weighted = (products * weights).T

    for _ in range(_ITERATIONS):
        mass = (shares @ weights).astype(float)
        # How many independent points each component rests on.
        count = independent * mass**2 / np.maximum(shares**2 @ weights**2, 1e-30)
        alive = count > min(n + 1, count.max() / 2)
        mass, count, sums = mass[alive], count[alive], np.empty((alive.sum(), n + 1, n + 1))
        sums[:, rows, columns] = sums[:, columns, rows] = (pulled @ weighted)[alive]
        means = sums[:, 0, 1:] / sums[:, :1, 0]
        scatter = (sums[:, 1:, 1:] - means[:, :, None] * sums[:, :1, 1:]) / mass[:, None, None]
        # A component of few points would come out too thin, so round it off a little.
        floor = 0.2 * scatter.trace(axis1=1, axis2=2) / n / count
        floor += 1e-5 * (1 + (means * means).sum(axis=1))
        roots = np.linalg.cholesky(scatter + floor[:, None, None] * np.eye(n))
        inverses = np.linalg.inv(roots)

        # Each component's 1 + distance^2 / dof is a quadratic form in (1, z).
        whiten = np.concatenate([-inverses @ means[:, :, None], inverses], axis=2)
        form = (whiten.transpose(0, 2, 1) @ whiten)[:, rows, columns] * (twice / _DOF)
        form[:, 0] += 1
        spread = np.maximum(form.astype(np.float32) @ products, 1)
        shares = np.log(spread)
        shares *= -(_DOF + n) / 2
        shares += (np.log(mass) + np.log(diagonal(inverses)).sum(axis=1))[:, None].astype(
            np.float32
        )
        shares -= shares.max(axis=0)
        np.exp(np.maximum(shares, -15, out=shares), out=shares)  # far from slow subnormal numbers
        shares /= shares.sum(axis=0)
        pulled = shares / spread
        pulled *= 1 + n / _DOF
    widen = np.sqrt(1 + (n + 2) / count)
    return students(mass, means, roots * widen[:, None, None], np.full(len(mass), _FINAL_DOF))


def _seed(rng: np.random.Generator, z: Array, weights: Array, K: int) -> Array:
    """Assign each point to the nearest of K centres that are drawn far apart: (K, N)."""
    distances, nearest = np.empty((K, z.shape[1])), np.ones(z.shape[1])
    for k in range(K):
        edges = np.cumsum(weights * nearest)
        offset = z - z[:, [np.searchsorted(edges, rng.random() * edges[-1])]]
        distances[k] = np.sqrt((offset * offset).sum(axis=0))
        nearest = np.minimum(nearest, distances[k]) if k else distances[k]
    return (distances.argmin(axis=0) == np.arange(K)[:, None]).astype(float)
