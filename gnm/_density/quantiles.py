"""Priors as maps: with x = ppf(Phi(w)), any continuous prior on x is a standard normal on w."""

from __future__ import annotations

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
        if not 6 < abs(w) < 37:  # further out, the normal's own tail underflows
            return bool(abs(w) <= 6)
        further = np.array([w + np.copysign(0.5, w)])
        x, end = self.value(further), self.high if w > 0 else self.low
        # Next to the end of the support it is x that rounds, which does no harm.
        at_end = np.isfinite(end) and abs(x[0] - end) <= 1e-6 * abs(
            self.value(np.zeros(1))[0] - end
        )
        return bool(at_end or abs(self.score(x) - further)[0] < 0.05)

    def slope(self, w: Array, x: Array) -> Array:
        return self.mass * np.exp(-0.5 * w * w - self.distribution.logpdf(x)) / np.sqrt(2 * np.pi)


class Square(Quantile):
    """x = w^2, for an sd under a flat prior. Its root is nearly normal, even next to zero."""

    def __init__(self) -> None:
        self.distribution = None

    def value(self, w: Array) -> Array:
        return w * w

    def score(self, x: Array) -> Array:
        return np.sqrt(x)

    def reaches_past(self, w: float) -> bool:
        return True

    def slope(self, w: Array, x: Array) -> Array:
        return 2 * w


class Wrapped:
    """A distribution over one period, continued around the circle and cut open at `low`."""

    def __init__(self, distribution: Any, period: float, low: float) -> None:
        self.distribution, self.period, self.low = distribution, period, low
        first, last = distribution.support()
        self._origin = first if last - first <= period else distribution.ppf(0.5) - period / 2
        self._below = distribution.cdf(self._origin)
        self._mass = distribution.cdf(self._origin + period) - self._below
        self._offset = self._turns(low)

    def _turns(self, x: Any) -> Any:
        """The mass between the origin and x, in which each whole period counts as one."""
        whole, rest = np.divmod(x - self._origin, self.period)
        return whole + (self.distribution.cdf(self._origin + rest) - self._below) / self._mass

    def support(self) -> tuple[float, float]:
        return self.low, self.low + self.period

    def cdf(self, x: Any) -> Any:
        return self._turns(x) - self._offset

    def sf(self, x: Any) -> Any:
        return 1 - self.cdf(x)

    def ppf(self, p: Any) -> Any:
        whole, rest = np.divmod(p + self._offset, 1)
        return whole * self.period + self.distribution.ppf(self._below + rest * self._mass)

    def isf(self, p: Any) -> Any:
        return self.ppf(1 - p)

    def logpdf(self, x: Any) -> Any:
        rest = (x - self._origin) % self.period
        return self.distribution.logpdf(self._origin + rest) - np.log(self._mass)
