"""Adaptive tempered sequential Monte Carlo on a box. It shares no code with gnm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from benchmarks.models.model import Array, Fold, unchanged

KEPT_SHARE = 0.5  # The effective share of the particles that a rise in the power keeps.
FORGOTTEN = 0.35  # Moves stop once no coordinate is this correlated with where it began.
SNAPSHOTS = 6
# One round of moves. All but "prior" step along the difference of two other particles.
ROUND = ("plain", "plain", "short", "plain", "single", "plain", "jump", "short", "plain", "prior")


@dataclass
class Population:
    """Particles that follow a power of a density, on the part of a box that `fold` keeps."""

    log_p: Callable[[Array], Array]
    low: Array
    high: Array
    fold: Fold
    rng: np.random.Generator
    points: Array
    values: Array
    power: float = 0.0

    def temper(self) -> None:
        """Raise the power as far as the weights allow, and resample systematically."""
        count = len(self.points)
        gaps = self.values - self.values.max()
        wanted = KEPT_SHARE * np.isfinite(gaps).sum()

        def surplus(log_rise: float) -> float:
            weights = np.exp(np.exp(log_rise) * gaps)
            return weights.sum() ** 2 / (weights @ weights) - wanted

        rise = 1 - self.power
        if surplus(np.log(rise)) < 0:
            rise = np.exp(brentq(surplus, -100, np.log(rise), xtol=1e-3))
            self.power += rise
        else:
            self.power = 1.0
        total = np.cumsum(np.exp(rise * gaps))
        chosen = np.searchsorted(total, (np.arange(count) + self.rng.random()) / count * total[-1])
        self.points, self.values = self.points[chosen], self.values[chosen]

    def mix(self, rounds: int) -> None:
        """Move the particles until they forget where they were, for at most so many rounds."""
        before = _standardised(self.points)
        for _ in range(rounds):
            for kind in ROUND:
                self._move(self._propose(kind))
            if (before * _standardised(self.points)).mean(axis=0).max() < FORGOTTEN:
                return

    def _propose(self, kind: str) -> Array:
        rng, (count, n) = self.rng, self.points.shape
        if kind == "prior":
            # This proposal treats all copies alike, so it stays symmetric when folded.
            trials, j = self.points.copy(), rng.integers(n, size=count)
            trials[np.arange(count), j] = rng.uniform(self.low[j], self.high[j])
            return self.fold(trials)
        first, second = self.points.take(rng.integers(count, size=(2, count)), axis=0)
        if kind == "jump":
            return self.points + first - second
        if kind == "single":
            scale = np.eye(n)[rng.integers(n, size=count)] * 10 ** rng.uniform(-2, 0, (count, 1))
        else:
            decades = (-0.4, 0.05) if kind == "plain" else (-1.5, -0.4)
            scale = 2.38 / np.sqrt(2 * n) * 10 ** rng.uniform(*decades, (count, 1))
        return self.points + scale * (first - second)

    def _move(self, trials: Array) -> None:
        allowed = (trials > self.low) & (trials < self.high) & (self.fold(trials) == trials)
        inside = np.flatnonzero(allowed.all(axis=1))
        values = self.log_p(trials.take(inside, axis=0))
        accepted = self.power * (self.values[inside] - values) < self.rng.exponential(
            size=len(inside)
        )
        moved = inside[accepted]
        self.points[moved], self.values[moved] = trials[moved], values[accepted]


def _standardised(points: Array) -> Array:
    return (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)


def sample(
    log_p: Callable[[Array], Array],
    low: Array,
    high: Array,
    rng: np.random.Generator,
    *,
    particles: int = 2000,
    rounds: int = 3,
    fold: Fold = unchanged,
) -> Array:
    """Draws (snapshots, particles, n) from exp(log_p), which takes points (k, n), on a box.

    Tempering evaluates the density in single precision, for speed. The moves that give the draws
    use double precision.
    """

    def quick_log_p(points: Array) -> Array:
        return log_p(points.astype(np.float32))

    points = fold(rng.uniform(low, high, (particles, len(low))))
    population = Population(quick_log_p, low, high, fold, rng, points, quick_log_p(points))
    while population.power < 1:
        population.temper()
        population.mix(rounds)
    population.log_p, population.values = log_p, log_p(population.points)
    snapshots = []
    for _ in range(SNAPSHOTS):
        population.mix(max(rounds // 2, 1))
        snapshots.append(population.points.copy())
    return np.array(snapshots)
