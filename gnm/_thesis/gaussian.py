"""The Gauss-Newton proposal.

Linearising F at x gives a Gaussian with precision P = G'G = R'R and mean mu = x - R^-1 c, where
c = R'^-1 G'F. Dilated by t in (0, 1], the proposal is

    K_t(x, .) = Normal(x + t (mu - x), (2t - t^2) P^-1),

which leaves that Gaussian invariant for every t: a linear model always accepts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import linalg
from .._density.curvature import Curvature
from .._density.target import Linear, State
from .._types import Array


class Gaussian(NamedTuple):
    """k points, each with the Gaussian that approximates the target there."""

    state: State
    curvature: Curvature
    c: Array  # (k, n)
    log_det: Array  # (k,) of R

    @property
    def log_p(self) -> Array:
        return self.state.log_p

    def draw(self, t: Array, noise: Array) -> Array:
        """A draw from K_t, given standard normal noise (k, n)."""
        white = np.sqrt(t * (2 - t))[:, None] * noise - t[:, None] * self.c
        return self.state.u + self.curvature.draw(white)

    def log_proposal(self, t: Array, other: Gaussian) -> Array:
        """log K_t(self, other), less a constant."""
        variance = t * (2 - t)
        white = self._towards(other) + t[:, None] * self.c
        spread = self.c.shape[1] * np.log(variance) + linalg.dot(white, white) / variance
        return self.log_det - 0.5 * spread

    def slope(self, other: Gaussian) -> Array:
        """The derivative of -log p along the segment from self to other, at self."""
        return linalg.dot(self.c, self._towards(other))

    def _towards(self, other: Gaussian) -> Array:
        return self.curvature.whiten(other.state.u - self.state.u)


def approximate(linear: Linear) -> Gaussian:
    F, G = linear.weighted()
    outside = linear.state.log_p == -np.inf
    if outside.any():  # any regular matrix will do, and keeps the batch on the fast path
        G = G.copy()
        G[outside] = np.eye(*G.shape[1:])
    curvature = Curvature.of(G, linear.state.u)
    c = curvature.project(linalg.apply_transposed(G, F))
    return Gaussian(linear.state, curvature, c, curvature.log_det)
