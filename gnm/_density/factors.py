"""A grouping factor: the effects of each level are normal, with sds and correlations to infer.

The chains carry the canonical partial correlations, which are free in (-1, 1). Independent beta
priors on those give the LKJ prior with eta = 1, which is uniform over correlation matrices
(Lewandowski, Kurowicka and Joe 2009). Those with the first term are the correlations themselves.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._model.link import Link
from .._types import Array


class Factor(NamedTuple):
    name: str
    levels: Array  # (curves,) the level of each
    columns: Array  # (levels, P) of the effects
    population: Link  # to a row of means and a row of sds
    correlations: Link  # to one row: the entries below the diagonal, or zeros

    def root(self, points: Array, partial: bool = True) -> Array:
        """The lower Cholesky factor (k, P, P) of the covariance."""
        sds = self.population(points)[:, 1, :, None]
        if not self.correlations.fixed.any() and not self.correlations.free.any():
            return sds * np.eye(self.columns.shape[1])
        return sds * self._unit_root(points, partial)

    def _unit_root(self, points: Array, partial: bool) -> Array:
        P = self.columns.shape[1]
        lower = np.zeros((len(points), P, P))
        lower[:, np.tri(P, k=-1, dtype=bool)] = self.correlations(points)[:, 0]
        if not partial:
            return np.linalg.cholesky(lower + lower.transpose(0, 2, 1) + (1 + 1e-12) * np.eye(P))
        left = np.cumprod(np.sqrt(np.maximum(1 - lower**2, 1e-16)), axis=2)
        return (lower + np.eye(P)) * np.concatenate(
            [np.ones_like(left[..., :1]), left[..., :-1]], 2
        )

    def convert(self, points: Array, reported: bool) -> None:
        """In place, from the values that the chains carry to those that are `reported`, or back.

        A reported member of a pooled parameter includes its population's mean.
        """
        points[:, self.columns] += self.population(points)[:, :1] * (1 if reported else -1)
        if (P := self.columns.shape[1]) < 3 or not self.correlations.free.any():
            return
        root, free = self._unit_root(points, reported), self.correlations.free[0]
        if reported:
            values = root @ root.transpose(0, 2, 1)
        else:
            values = root / np.sqrt(np.maximum(1 - np.cumsum(root**2, axis=2) + root**2, 1e-300))
        points[:, self.correlations.columns[0, free]] = values[:, np.tri(P, k=-1, dtype=bool)][
            :, free
        ]

    def draw(self, rng: np.random.Generator, points: Array, count: int, partial: bool) -> Array:
        """The effects (k, count, P) of new levels."""
        white = rng.standard_normal((len(points), count, self.columns.shape[1]))
        return self.population(points)[:, :1] + white @ self.root(points, partial).transpose(
            0, 2, 1
        )


@dataclass(frozen=True)
class SymmetricBeta:
    """On (-1, 1), with SciPy's methods but not its overhead."""

    shape: float

    def support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def cdf(self, x: Any) -> Any:
        from scipy.special import betainc

        return betainc(self.shape, self.shape, np.clip((1 + x) / 2, 0, 1))

    def sf(self, x: Any) -> Any:
        return self.cdf(-x)

    def ppf(self, p: Any) -> Any:
        from scipy.special import betaincinv

        return 2 * betaincinv(self.shape, self.shape, p) - 1

    def isf(self, p: Any) -> Any:
        return -self.ppf(p)

    def logpdf(self, x: Any) -> Any:
        from scipy.special import betaln, xlog1py

        return xlog1py(self.shape - 1, -x * x) - betaln(0.5, self.shape)
