"""Where a search looks.

Parameters with a proper prior are drawn from it. The others are drawn around the start, more widely
at each level, and on the scales of the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.overview import Overview
from .._density.priors import Prior
from .._types import Array

LEVELS = np.log([2.5, 2.5, 5, 10, 100, 1e4])  # how far from the start, as a factor
_DECADES = 4  # that are screened above a bound at zero


@dataclass(frozen=True)
class Region:
    """Its points are in w."""

    prior: Prior
    start: Array  # (n,)
    guessed: Array  # (n,) whether the user gave the start
    data: Overview | None

    def sizes(self) -> Array:
        """Of each parameter: the width of its prior, or else of its start."""
        width = self.prior.widths()
        return np.where(
            np.isfinite(width), width, np.where(self.start != 0, np.abs(self.start), 1.0)
        )

    def draw(self, rng: np.random.Generator, count: int, level: int) -> Array:
        """Points (count, n). At level 0 they keep near the start where the prior is improper."""
        w, (low, high) = self.prior.draw(rng, count), self.prior.transform.hard_bounds
        # A uniform draw between bounds that span decades would nearly always be in the top one.
        wide = (low >= 0) & (high > 20 * low) & np.isfinite(high) & self.prior.flat
        logs = np.where(low > 0, np.log(high / low), _DECADES * np.log(10)) * rng.random(w.shape)
        w = np.where(wide & (rng.random((count, 1)) < 0.4), high * np.exp(-logs), w)
        if np.isnan(w).any():
            around = self._around(rng, count, level)
            around = np.where(around < low, 2 * low - around, around)
            w = np.where(np.isnan(w), np.where(around > high, 2 * high - around, around), w)
        return np.clip(w, low, high)

    def _around(self, rng: np.random.Generator, count: int, level: int) -> Array:
        shape = count, len(self.start)
        levels = rng.integers(min(level, len(LEVELS) - 1) + 1, size=(count, 1))
        offset = LEVELS[levels] * rng.uniform(-1, 1, shape)
        w = np.where(self.start != 0, self.start * np.exp(offset), np.sinh(2 * offset))
        # The further out, and the less the start is a guess, the less it says.
        doubt = np.where(self.guessed, levels / (2 * len(LEVELS)), 0.7 * (level > 0))
        if self.data is not None:
            w = np.where(rng.random(shape) < doubt, _from_data(rng, self.data, shape), w)
        return np.where(rng.random(shape) < doubt / 4, -w, w)


def _from_data(rng: np.random.Generator, data: Overview, shape: tuple[int, int]) -> Array:
    """Values that could be a height, or a position, a length, a rate or a frequency along x."""
    share = rng.random(shape)
    height = data.y_size * 10 ** (2.5 * share - 2)
    if not len(data.ranges):
        return height
    low, high, spacing = data.ranges[rng.integers(len(data.ranges), size=shape)].transpose(2, 0, 1)
    length, position = (
        spacing / 2 * (4 * (high - low) / spacing) ** share,
        low + (high - low) * share,
    )
    kinds = [height, position, position, length, length, 1 / length, np.pi * share / spacing]
    return np.choose(rng.integers(len(kinds), size=shape), kinds)
