"""A prior whose quantiles come from a table of its density.

That serves where SciPy finds each quantile by a search, and where its distribution function does
not run from 0 to 1, as that of a circular distribution does not. The table is even in t, where
s = centre + scale sinh(t) and s is x, or the logarithm of its distance from each finite end.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array

_NODES, _REACH = 12_001, 30.0  # of t


class Tabulated:
    """The density `logpdf`, normalised between `low` and `high`. `quartiles` need only be rough."""

    def __init__(
        self, logpdf: Callable[[Any], Any], low: float, high: float, quartiles: Array
    ) -> None:
        from scipy.interpolate import PchipInterpolator
        from scipy.special import ndtri_exp

        self._logpdf, self._low, self._high = logpdf, low, high
        with np.errstate(all="ignore"):
            known = self._to_s(np.asarray(quartiles, float))
            known = known[np.isfinite(known)]
            self._centre, self._scale = (
                (float(known.mean()), float(np.ptp(known)) or 1.0) if len(known) else (0.0, 1.0)
            )
            for _ in range(3):  # each table places the next
                t, scores = self._table(ndtri_exp)
                if len(t) < 2:
                    raise ValueError("it has no mass between its bounds")
                self._score, self._place = (
                    PchipInterpolator(t, scores),
                    PchipInterpolator(scores, t),
                )
                first, last = self._centre + self._scale * np.sinh(
                    np.interp([-0.67, 0.67], scores, t)
                )
                if (
                    0.3 < (last - first) / self._scale < 3
                    and abs(first - self._centre) < 3 * self._scale
                ):
                    break
                self._centre, self._scale = (first + last) / 2, last - first

    def _to_s(self, x: Any) -> Any:
        if self._low == -math.inf and self._high == math.inf:
            return x
        above = np.log(x - self._low) if self._low > -math.inf else 0
        return above - (np.log(self._high - x) if self._high < math.inf else 0)

    def _to_x(self, s: Any) -> tuple[Any, Any]:
        """x, and log dx/ds."""
        low, high = self._low, self._high
        if low == -math.inf:
            return (s, 0 * s) if high == math.inf else (high - np.exp(-s), -s)
        if high == math.inf:
            return low + np.exp(s), s
        near = (high - low) / (1 + np.exp(np.abs(s)))
        return np.where(s < 0, low + near, high - near), math.log(high - low) - np.logaddexp(
            0, s
        ) - np.logaddexp(0, -s)

    def _table(self, ndtri_exp: Any) -> tuple[Array, Array]:
        t, step = np.linspace(-_REACH, _REACH, _NODES, retstep=True)
        x, log_slope = self._to_x(self._centre + self._scale * np.sinh(t))
        inside, levels = (x > self._low) & (x < self._high), np.full(len(t), -np.inf)
        levels[inside] = (
            self._logpdf(x[inside]) + (log_slope + np.log(self._scale * np.cosh(t)))[inside]
        )
        levels = np.where(np.isfinite(levels), levels, -np.inf)
        # Each cell's mass is exact for a density that is exponential across it, as a tail is.
        top, gap = (
            np.maximum(levels[1:], levels[:-1]),
            np.clip(np.abs(np.diff(levels)), 1e-12, 50),
        )
        cells = np.nan_to_num(
            top + np.log(-np.expm1(-gap) / gap * step), nan=-np.inf, neginf=-np.inf
        )
        below, above = np.logaddexp.accumulate(cells), np.logaddexp.accumulate(cells[::-1])[::-1]
        self._log_mass = below[-1]
        left, right = below[:-1] - below[-1], above[1:] - below[-1]
        scores = np.where(left < right, ndtri_exp(left), -ndtri_exp(right))
        rows = np.flatnonzero(np.abs(scores) < 38)
        rows = rows[
            np.append(True, scores[rows][1:] > np.maximum.accumulate(scores[rows])[:-1] + 1e-12)[
                : len(rows)
            ]
        ]
        return t[1:-1][rows], scores[rows]

    def _z(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            t = np.arcsinh(
                (self._to_s(np.clip(x, self._low, self._high)) - self._centre) / self._scale
            )
        first, last = self._score.x[[0, -1]]
        return np.where(
            t < first, -np.inf, np.where(t > last, np.inf, self._score(np.clip(t, first, last)))
        )

    def _at(self, z: Any) -> Any:
        t = self._place(np.clip(z, *self._place.x[[0, -1]]))
        return self._to_x(self._centre + self._scale * np.sinh(t))[0]

    def support(self) -> tuple[float, float]:
        return self._low, self._high

    def logpdf(self, x: Any) -> Any:
        return self._logpdf(x) - self._log_mass

    def cdf(self, x: Any) -> Any:
        from scipy.special import ndtr

        return ndtr(self._z(x))

    def sf(self, x: Any) -> Any:
        from scipy.special import ndtr

        return ndtr(-self._z(x))

    def ppf(self, p: Any) -> Any:
        from scipy.special import ndtri

        return self._at(ndtri(p))

    def isf(self, p: Any) -> Any:
        from scipy.special import ndtri

        return self._at(-ndtri(p))


def as_frozen(law: Any, low: float, high: float) -> Any:
    """A distribution with quick, sound quantiles, which is `law` between the bounds."""
    if not type(law).__module__.startswith("scipy"):
        return law
    from scipy import stats

    if hasattr(law, "icdf"):  # scipy.stats.Normal and its relatives
        median = law.median()
        if np.ndim(median) or not np.isfinite(median) or "Discrete" in str(type(law).__mro__):
            return law  # which is then refused
        if isinstance(law, stats.Normal):
            return stats.norm(law.mean(), law.standard_deviation())
        first, last = map(float, law.support())
        if isinstance(law, stats.Uniform):
            return stats.uniform(first, last - first)
        return Tabulated(
            law.logpdf, max(first, low), min(last, high), law.icdf(np.array([0.25, 0.75]))
        )
    family = getattr(law, "dist", None)
    if (
        not isinstance(family, stats.rv_continuous)
        or type(family)._ppf is not stats.rv_continuous._ppf
    ):
        return law
    first, last = law.support()
    if np.ndim(first) or np.isnan(first):
        return law
    quartiles = law.ppf([0.25, 0.75])
    if family.name == "vonmises":  # its density repeats, so it is cut to the bounds or to one turn
        middle, turn = quartiles.mean(), 2 * np.pi * family._parse_args(*law.args, **law.kwds)[2]
        first = low if high - low < math.inf else max(low, min(middle - turn / 2, high - turn))
        last = high if high - low < math.inf else first + turn
    return Tabulated(law.logpdf, max(first, low), min(last, high), quartiles)
