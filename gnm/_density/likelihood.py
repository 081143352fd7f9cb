"""The density of the data, given the model's whitened residuals f.

Gaussian noise has a scale that is known to be one, or unknown and integrated out. With a 1/s prior
on the scale s of a group of m residuals whose sum of squares is S,

    integral of s^-m exp(-S / 2s^2) ds / s  =  Gamma(m/2) (S/2)^(-m/2) / 2,

and s^2 given the parameters is S over a chi-square variate with m degrees of freedom. So the
chains never carry s: the moves see the integral, and s is drawn exactly for each stored draw.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from .._arrays.linalg import dot
from .._types import Array


class Likelihood(Protocol):
    """Its density depends on the residuals through a few sums of squares."""

    groups: Array | None  # the number of each residual's noise scale; None where there is none
    sizes: Array  # the number of residuals for each noise scale

    def squares(self, f: Array) -> Array:
        """Sums of squares (k, at least 1) of residuals (k, m)."""

    def log_density(self, squares: Array) -> Array:
        """(k,), less `log_constant`."""

    def log_constant(self) -> float: ...

    def weights(self, squares: Array) -> Array | None:
        """Weights w (k, m) for which the score is -w^2 f; None where all are one."""

    def draw_scales(self, rng: np.random.Generator, squares: Array) -> Array:
        """The noise scales (k, len(sizes)), given the parameters."""


class KnownNoise:
    groups: Array | None = None
    sizes: Array = np.zeros(0)

    def squares(self, f: Array) -> Array:
        return dot(f, f)[:, None]

    def log_density(self, squares: Array) -> Array:
        return -0.5 * squares[:, 0]

    def log_constant(self) -> float:
        return 0.0

    def weights(self, squares: Array) -> Array | None:
        return None

    def draw_scales(self, rng: np.random.Generator, squares: Array) -> Array:
        return squares[:, :0]


class InferredNoise:
    def __init__(self, groups: Array) -> None:
        self.groups: Array | None = groups
        self.sizes = np.bincount(groups).astype(float)
        self._order = np.argsort(groups, kind="stable")
        self._starts = (np.cumsum(self.sizes) - self.sizes).astype(int)

    def squares(self, f: Array) -> Array:
        if len(self.sizes) == 1:
            return dot(f, f)[:, None]
        return np.add.reduceat((f * f).take(self._order, axis=1), self._starts, axis=1)

    def log_density(self, squares: Array) -> Array:
        return -0.5 * np.log(squares) @ self.sizes

    def log_constant(self) -> float:
        return sum(math.lgamma(m / 2) + (m / 2 - 1) * math.log(2) for m in self.sizes)

    def weights(self, squares: Array) -> Array | None:
        return np.sqrt(self.sizes / squares)[:, self.groups]

    def draw_scales(self, rng: np.random.Generator, squares: Array) -> Array:
        return np.sqrt(squares / rng.chisquare(self.sizes, squares.shape))
