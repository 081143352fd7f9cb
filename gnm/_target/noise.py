"""The scale of the residuals: known to be one, or unknown and integrated out.

With a 1/s prior on the scale s of a group of m residuals whose sum of squares is S,

    integral of s^-m exp(-S / 2s^2) ds / s  =  Gamma(m/2) (S/2)^(-m/2) / 2,

and s^2 given the parameters is S over a chi-square variate with m degrees of freedom. So the
chains never carry s: the moves see the integral, and s is drawn exactly for each stored draw.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.linalg import dot
from .._types import Array


class Noise:
    """`groups` is None for known noise, or the number of the group of each residual."""

    def __init__(self, groups: Array | None = None) -> None:
        self.groups = groups
        self.sizes = np.zeros(0) if groups is None else np.bincount(groups).astype(float)
        if len(self.sizes) > 1:
            self._order = np.argsort(np.asarray(groups), kind="stable")
            self._starts = (np.cumsum(self.sizes) - self.sizes).astype(int)

    @property
    def inferred(self) -> bool:
        return self.groups is not None

    def squares(self, f: Array) -> Array:
        """Sums of squares (k, groups) of residuals (k, m); one column for known noise."""
        if len(self.sizes) <= 1:
            return dot(f, f)[:, None]
        return np.add.reduceat((f * f).take(self._order, axis=1), self._starts, axis=1)

    def log_likelihood(self, squares: Array) -> Array:
        if self.groups is None:
            return -0.5 * squares[:, 0]
        return -0.5 * np.log(squares) @ self.sizes

    def log_constant(self) -> float:
        """What `log_likelihood` leaves out of the integral above."""
        return sum(math.lgamma(m / 2) + (m / 2 - 1) * math.log(2) for m in self.sizes)

    def weights(self, squares: Array) -> Array | None:
        """Weights w (k, m) for which -J' w^2 f is the gradient of `log_likelihood`."""
        if self.groups is None:
            return None
        return np.sqrt(self.sizes / squares).take(self.groups, axis=1)

    def draw(self, rng: np.random.Generator, squares: Array) -> Array:
        """Scales (..., groups) given the sums of squares; no columns for known noise."""
        if self.groups is None:
            return squares[..., :0]
        return np.sqrt(squares / rng.chisquare(self.sizes, squares.shape))
