"""The coordinates u in which the chains move, and the map u -> w -> x to the user's parameters.

The bound transform, u -> w. Chains that press against several bounds lose most proposals to them.
A transform of scale s moves a bound to infinity, and leaves the inside as it was:

    w = u + s softplus((low - u) / s) - s softplus((u - high) / s)

Away from the bounds w = u, so a straight ridge stays straight and no digit is lost. Up to a
constant, -log(dw/du) is the sum of the two softplus terms. Each is positive, so it is r^2 / 2
for a further residual r, and the density keeps its least-squares form. A bound that is not
transformed is hard: trials beyond it are rejected.

The maps w -> x are the default prior's `top`, and the `quantiles` of any other. A periodic
parameter has bounds one period apart, which are moved to put the mode in the middle.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array
from .flat_top import FlatTop
from .quantiles import Quantile, Wrapped


@dataclass(frozen=True)
class Transform:
    low: Array  # (n,) bounds on w
    high: Array
    scale: Array  # (n,) of the bound transform; 0 for hard bounds
    quantiles: dict[int, Quantile] = field(default_factory=dict)
    periods: dict[int, float] = field(default_factory=dict)
    top: FlatTop | None = None

    @classmethod
    def plain(cls, n: int) -> Transform:
        return cls(np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def mapped(self) -> bool:
        """Whether x can differ from w."""
        return bool(self.quantiles) or self.top is not None

    def with_top(self, top: FlatTop | None) -> Transform:
        if top is None:
            return self
        low, high = np.maximum(self.low, top.bounds[0]), np.minimum(self.high, top.bounds[1])
        return replace(self, low=low, high=high, top=top)

    @cached_property
    def soft(self) -> Array:
        return np.flatnonzero(self.scale)

    @cached_property
    def hard_bounds(self) -> tuple[Array, Array]:
        """The bounds on u."""
        soft = self.scale > 0
        return np.where(soft, -np.inf, self.low), np.where(soft, np.inf, self.high)

    @cached_property
    def _maps(self) -> list[tuple[Any, Quantile]]:
        """Each map, with the column or the columns that share it."""
        columns: dict[Quantile, list[int]] = {}
        for j, quantile in self.quantiles.items():
            columns.setdefault(quantile, []).append(j)
        return [(j if len(j) > 1 else j[0], quantile) for quantile, j in columns.items()]

    def of(self, columns: Array) -> Transform:
        """For some of the parameters."""
        places = list(enumerate(columns.tolist()))
        quantiles = {i: self.quantiles[j] for i, j in places if j in self.quantiles}
        periods = {i: self.periods[j] for i, j in places if j in self.periods}
        arrays = self.low[columns], self.high[columns], self.scale[columns]
        return Transform(*arrays, quantiles, periods, self.top and self.top.of(columns))

    def within_bounds(self, u: Array) -> Array:
        low, high = self.hard_bounds
        return ((u > low) & (u < high)).all(axis=1)

    def centred(self, x: Array) -> Transform:
        """With the range of each periodic parameter centred on x (n,)."""
        low, high, quantiles = self.low.copy(), self.high.copy(), dict(self.quantiles)
        for j, period in self.periods.items():
            if j in quantiles:
                wrapped = Wrapped(quantiles[j].distribution.distribution, period, x[j] - period / 2)
                quantiles[j] = Quantile(wrapped, -np.inf, np.inf)
            else:
                low[j], high[j] = x[j] - period / 2, x[j] + period / 2
        return replace(self, low=low, high=high, quantiles=quantiles)

    def wrapped(self, x: Array, centre: Array) -> Array:
        """Points (k, n), with each periodic parameter within half a period of `centre`."""
        x = x.copy()
        for j, period in self.periods.items():
            x[:, j] -= period * np.round((x[:, j] - centre[j]) / period)
        return x

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        """For each transformed bound: its parameter, its place, and how fast u passes it."""
        j = np.concatenate([self.soft, self.soft])
        bound = np.concatenate([self.low[self.soft], self.high[self.soft]])
        rate = np.repeat([-1.0, 1.0], len(self.soft)) / self.scale[j]
        finite = np.isfinite(bound)
        return j[finite], bound[finite], rate[finite]

    def _depths(self, u: Array) -> tuple[Array, Array]:
        j, scale = self.soft, self.scale[self.soft]
        return (self.low[j] - u[:, j]) / scale, (u[:, j] - self.high[j]) / scale

    def to_w(self, u: Array) -> Array:
        j = self.soft
        if not len(j):
            return u
        under, over = self._depths(u)
        shift = np.log1p(np.exp(-np.abs(under))) - np.log1p(np.exp(-np.abs(over)))
        low, high, w = self.low[j], self.high[j], u.copy()
        w[:, j] = np.clip(np.clip(u[:, j], low, high) + self.scale[j] * shift, low, high)
        return w

    def from_w(self, w: Array) -> Array:
        """The inverse of `to_w`; infinite on a transformed bound."""
        under, over = self._depths(w)
        u = w.copy()
        u[:, self.soft] += self.scale[self.soft] * np.log(np.expm1(under) / np.expm1(over))
        return u

    def to_x(self, w: Array) -> Array:
        w = w if self.top is None else self.top.value(w)
        x = w.copy() if self.quantiles else w
        for j, quantile in self._maps:
            x[:, j] = quantile.value(w[:, j])
        return x

    def from_x(self, x: Array) -> Array:
        w = x.copy()
        for j, quantile in self._maps:
            w[:, j] = quantile.score(x[:, j])
        return w if self.top is None else self.top.score(w)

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
        slope[:, self.soft] = -np.expm1(under + over) * np.exp(
            -np.logaddexp(0, under) - np.logaddexp(0, over)
        )
        return slope

    def x_slope(self, w: Array, x: Array) -> Array:
        """dx/dw, (k, n)."""
        slope = np.ones_like(w)
        if self.top is not None:
            slope, w = slope * self.top.slope(w), self.top.value(w)
        for j, quantile in self._maps:
            slope[:, j] *= quantile.slope(w[:, j], x[:, j])
        return slope

    def bound_residuals(self, u: Array) -> Array:
        j, bound, rate = self._sides
        return np.sqrt(2 * np.logaddexp(0, (u[:, j] - bound) * rate))

    def bound_jacobian(self, u: Array) -> Array:
        j, _, rate = self._sides
        r = self.bound_residuals(u)
        G = np.zeros((*r.shape, u.shape[1]))
        G[:, np.arange(len(j)), j] = -rate * np.expm1(-0.5 * r * r) / np.maximum(r, 1e-300)
        return G

    def bound_log_constant(self) -> float:
        """What the bounds' residuals leave out of log(dw/du)."""
        j = self.soft
        return float(np.log(-np.expm1((self.low[j] - self.high[j]) / self.scale[j])).sum())
