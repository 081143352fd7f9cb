"""The coordinates u in which the chains move, and the map u -> w -> x to the user's parameters.

Walls, u -> w. Chains that press against several bounds lose most proposals to them. A wall of
softness s at a bound moves it to infinity, and leaves the inside as it was:

    w = u + s softplus((low - u) / s) - s softplus((u - high) / s)

Away from the bounds w = u, so a straight ridge stays straight and no digit is lost. Up to a
constant, -log(dw/du) is the sum of the two softplus terms. Each is positive, so it is r^2 / 2
for a further residual r, and the density keeps its least-squares form. A bound without a wall
is kept by rejection.

Quantiles, w -> x. With x = ppf(Phi(w)), any continuous prior on x is a standard normal on w.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array


class Quantile:
    """The map between a normal score and a frozen SciPy distribution, cut to [low, high]."""

    def __init__(self, distribution: Any, low: float, high: float) -> None:
        self.distribution = distribution
        support = distribution.support()
        self.low, self.high = max(low, float(support[0])), min(high, float(support[1]))
        self.below, self.above = distribution.cdf(self.low), distribution.sf(self.high)
        if self.below < 0.5:
            self.mass = float(distribution.cdf(self.high) - self.below)
        else:
            self.mass = float(distribution.sf(self.low) - self.above)

    def value(self, w: Array) -> Array:
        from scipy.special import ndtr

        # A far tail is measured from its own end, where probabilities keep their digits.
        left, right = self.below + self.mass * ndtr(w), self.above + self.mass * ndtr(-w)
        x, lower = np.empty_like(w), right > 1e-3
        if lower.any():
            x[lower] = self.distribution.ppf(left[lower])
        if not lower.all():
            x[~lower] = self.distribution.isf(right[~lower])
        return np.clip(x, self.low, self.high)

    def score(self, x: Array) -> Array:
        from scipy.special import ndtri

        cdf, sf = self.distribution.cdf(x), self.distribution.sf(x)
        left = np.where(cdf <= sf, cdf - self.below, self.above + self.mass - sf) / self.mass
        right = np.where(cdf <= sf, self.below + self.mass - cdf, sf - self.above) / self.mass
        return np.where(left <= right, ndtri(np.maximum(left, 0)), -ndtri(np.maximum(right, 0)))

    def reaches_past(self, w: float) -> bool:
        """Whether the map works a little beyond w. Far out, probabilities underflow or round."""
        if abs(w) < 6:
            return True
        further = np.array([w + np.copysign(0.5, w)])
        x, end = self.value(further), self.high if w > 0 else self.low
        # Next to the end of the support it is x that rounds, which does no harm.
        at_end = np.isfinite(end) and abs(x[0] - end) <= 1e-6 * abs(
            self.value(np.zeros(1))[0] - end
        )
        return bool(at_end or abs(self.score(x) - further)[0] < 0.05)

    def slope(self, w: Array, x: Array) -> Array:
        return self.mass * np.exp(-0.5 * w * w - self.distribution.logpdf(x)) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Coordinates:
    low: Array  # (n,) bounds on w
    high: Array
    softness: Array  # (n,) of the walls; 0 for none
    quantiles: dict[int, Quantile] = field(default_factory=dict)

    @classmethod
    def plain(cls, n: int) -> Coordinates:
        return cls(np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @cached_property
    def walled(self) -> Array:
        return np.flatnonzero(self.softness)

    @cached_property
    def _walls(self) -> tuple[Array, Array, Array]:
        """For each wall: its parameter, its bound, and the rate at which u goes beyond it."""
        j = np.concatenate([self.walled, self.walled])
        bound = np.concatenate([self.low[self.walled], self.high[self.walled]])
        rate = np.repeat([-1.0, 1.0], len(self.walled)) / self.softness[j]
        finite = np.isfinite(bound)
        return j[finite], bound[finite], rate[finite]

    def _depths(self, u: Array) -> tuple[Array, Array]:
        j = self.walled
        return (self.low[j] - u[:, j]) / self.softness[j], (u[:, j] - self.high[j]) / self.softness[
            j
        ]

    def to_w(self, u: Array) -> Array:
        j = self.walled
        if not len(j):
            return u
        under, over = self._depths(u)
        shift = np.log1p(np.exp(-np.abs(under))) - np.log1p(np.exp(-np.abs(over)))
        low, high, w = self.low[j], self.high[j], u.copy()
        w[:, j] = np.clip(np.clip(u[:, j], low, high) + self.softness[j] * shift, low, high)
        return w

    def from_w(self, w: Array) -> Array:
        """The inverse of `to_w`; infinite on a walled bound."""
        under, over = self._depths(w)
        u = w.copy()
        u[:, self.walled] += self.softness[self.walled] * np.log(np.expm1(under) / np.expm1(over))
        return u

    def to_x(self, w: Array) -> Array:
        x = w.copy() if self.quantiles else w
        for j, quantile in self.quantiles.items():
            x[:, j] = quantile.value(w[:, j])
        return x

    def from_x(self, x: Array) -> Array:
        w = x.copy()
        for j, quantile in self.quantiles.items():
            w[:, j] = quantile.score(x[:, j])
        return w

    def allows(self, w: Array, x: Array) -> Array:
        """Where the model may be called."""
        allowed = np.isfinite(x)
        if self.bounded:
            allowed &= (w >= self.low) & (w <= self.high)
        return allowed[:, 0] if np.count_nonzero(allowed) == x.size else allowed.all(axis=1)

    def w_slope(self, u: Array) -> Array:
        """dw/du, (k, n)."""
        under, over = self._depths(u)
        slope = np.ones_like(u)
        slope[:, self.walled] = -np.expm1(under + over) * np.exp(
            -np.logaddexp(0, under) - np.logaddexp(0, over)
        )
        return slope

    def x_slope(self, w: Array, x: Array) -> Array:
        """dx/dw, (k, n)."""
        slope = np.ones_like(w)
        for j, quantile in self.quantiles.items():
            slope[:, j] = quantile.slope(w[:, j], x[:, j])
        return slope

    def wall_residuals(self, u: Array) -> Array:
        j, bound, rate = self._walls
        return np.sqrt(2 * np.logaddexp(0, (u[:, j] - bound) * rate))

    def wall_jacobian(self, u: Array) -> Array:
        j, _, rate = self._walls
        r = self.wall_residuals(u)
        G = np.zeros((*r.shape, u.shape[1]))
        G[:, np.arange(len(j)), j] = -rate * np.expm1(-0.5 * r * r) / np.maximum(r, 1e-300)
        return G

    def wall_log_constant(self) -> float:
        """What the wall residuals leave out of log(dw/du)."""
        j = self.walled
        return float(np.log(-np.expm1((self.low[j] - self.high[j]) / self.softness[j])).sum())
