"""Weighted points that stand for the posterior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.batch import take
from .._types import Array


class WeightedSample(NamedTuple):
    u: Array  # (N, n)
    log_p: Array
    weights: Array
    worth: Array  # of each point as a draw: 1 if it is independent, less along a chain

    @property
    def size(self) -> float:
        """The effective number of independent draws."""
        if not self.weights.any():
            return 0.0
        scaled = self.weights / self.weights.max()
        return float(scaled.sum() ** 2 / (scaled**2 / self.worth).sum())

    def normalised(self) -> WeightedSample:
        return self._replace(weights=self.weights / self.weights.sum())

    def resample(self, rng: np.random.Generator, count: int) -> Array:
        """`count` points of equal weight, by systematic resampling, in a random order."""
        edges = np.cumsum(self.weights)
        rows = np.searchsorted(edges, (np.arange(count) + rng.random()) * (edges[-1] / count))
        return self.u[rng.permutation(np.minimum(rows, len(edges) - 1))]

    def thinned(self, rng: np.random.Generator, most: int) -> WeightedSample:
        rows, factors = thin(rng, self.weights, most)
        return take(self, rows)._replace(weights=self.weights[rows] * factors)

    def tempered(self, power: float, floor: float) -> WeightedSample:
        """With more weight in the tails, so that a fit covers them.

        A point's weight is divided by a power of the share of the mass that lies below it in
        log p. For a Gaussian in two dimensions this gives p ** (1 - power). Unlike a power of p,
        it gives a deep, vast plateau little weight. Shares below `floor` gain nothing more.
        """
        order = np.argsort(self.log_p)
        below = np.empty(len(order))
        below[order] = np.cumsum(self.weights[order]) / self.weights.sum()
        return self._replace(weights=self.weights / np.maximum(below, floor) ** power).normalised()


def thin(rng: np.random.Generator, weights: Array, most: int) -> tuple[Array, Array]:
    """About `most` rows or fewer, and the factors that keep their weights unbiased.

    They are all of the heavy rows, and a fair sample of the light ones.
    """
    if len(weights) <= most:
        rows = np.flatnonzero(weights > 0)
        return rows, np.ones(len(rows))
    # The level ignores the heaviest rows, or one outlier would displace all the rest.
    light = np.partition(weights, -most // 4)[: -most // 4]
    chance = np.minimum(weights / max(light.sum() / (most - most // 4), 1e-300), 1.0)
    rows = np.flatnonzero(rng.random(len(chance)) < chance)
    return rows, 1 / chance[rows]
