"""Weighted points that stand for the posterior while the moves are fitted to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.batch import take
from .._target.target import State
from .._types import Array

POOL_SIZE = 8000  # points that are kept from round to round


class Pool(NamedTuple):
    state: State
    weights: Array  # each batch sums to the number of independent draws that it is worth
    worth: Array  # of each point as a draw: 1 if independent, less along a chain

    @property
    def size(self) -> float:
        """The effective number of independent draws."""
        if not self.weights.any():
            return 0.0
        scaled = self.weights / self.weights.max()
        return float(scaled.sum() ** 2 / (scaled**2 / self.worth).sum())

    @property
    def sd(self) -> Array:
        weights = self.weights / self.weights.sum()
        return np.sqrt(weights @ (self.state.u - weights @ self.state.u) ** 2)

    def pick(self, rng: np.random.Generator, count: int) -> Array:
        """Indices of `count` points by systematic resampling."""
        edges = np.cumsum(self.weights)
        return np.searchsorted(edges, (np.arange(count) + rng.random()) * (edges[-1] / count))

    def distinct(self) -> Pool:
        """Each point once, with few of its repeats, so that no fit collapses on a stuck chain."""
        order = np.argsort(self.state.log_p, kind="stable")
        u = self.state.u[order]
        first = np.flatnonzero(np.append(True, (u[1:] != u[:-1]).any(axis=1)))
        weights, worth = (np.add.reduceat(a[order], first) for a in (self.weights, self.worth))
        weights = np.minimum(weights, 3 * np.maximum.reduceat(self.weights[order], first))
        return Pool(take(self.state, order[first]), weights, np.minimum(worth, 1))

    def thinned(self, rng: np.random.Generator, most: int) -> Pool:
        """At most `most` points: all of the heavy ones, and a fair sample of the light ones."""
        if len(self.weights) <= most:
            return self
        level = self.weights.sum() / most
        chance = np.minimum(self.weights / level, 1.0)
        rows = np.flatnonzero(rng.random(len(chance)) < chance)
        return take(self._replace(weights=self.weights / np.maximum(chance, 1e-300)), rows)


def from_chains(state: State, worth: float) -> Pool:
    each = np.full(len(state.u), float(np.clip(worth, 1e-4, 1)))
    return Pool(state, each, each)


def merge(pools: list[Pool]) -> Pool:
    states, weights, worth = zip(*pools, strict=True)
    state = State(*map(np.concatenate, zip(*states, strict=True)))
    return Pool(state, np.concatenate(weights), np.concatenate(worth))


def aged(pool: Pool | None) -> list[Pool]:
    """Earlier rounds were further from equilibrium."""
    return [] if pool is None else [pool._replace(weights=pool.weights * 0.5)]
