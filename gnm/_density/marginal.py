"""The prior of one parameter: its bounds, its distribution and its period, checked."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .quantiles import Quantile, Square, Wrapped
from .tabulated import as_frozen


class Marginal(NamedTuple):
    """The chains see w, which is x itself or maps to it by `quantile`. w is flat or normal."""

    low: float = -math.inf  # on x, with the support of the distribution
    high: float = math.inf
    mean: float = 0.0  # of w
    root: float = 0.0  # 1 / the sd of w; zero where it is flat
    quantile: Quantile | None = None
    period: float | None = None

    @classmethod
    def of(
        cls,
        name: str,
        low: float,
        high: float,
        law: Any = None,
        period: float | None = None,
        mapped: bool = False,
    ) -> Marginal:
        """With `mapped`, even a normal or uniform law becomes a map, so that no bound is met."""
        if period is not None and high - low < 0.999 * period:
            raise ValueError(
                f"{name} is periodic, but its bounds [{low}, {high}] hold less than its "
                f"period, {period}: leave out one or the other"
            )
        if law is None:
            return cls(low, high, period=period)
        empty = ValueError(f"the prior on {name} has no mass between its bounds")
        try:
            law = as_frozen(law, *((low, high) if period is None else (-np.inf, np.inf)))
        except ValueError:
            raise empty from None
        kind = _kind(name, law)
        if period is not None:
            wrapped = Wrapped(law, period, law.ppf(0.5) - period / 2)
            return cls(low, high, 0.0, 1.0, Quantile(wrapped, -np.inf, np.inf), period)
        quantile = Quantile(law, low, high)
        if not (quantile.low < quantile.high and quantile.mass > 0):
            raise empty
        if mapped or kind not in ("norm", "uniform"):
            return cls(quantile.low, quantile.high, 0.0, 1.0, quantile)
        normal = (law.mean(), 1 / law.std()) if kind == "norm" else ()
        return cls(quantile.low, quantile.high, *normal)

    @property
    def bounds(self) -> tuple[float, float]:
        """On w."""
        if isinstance(self.quantile, Square):
            return math.sqrt(self.low), math.sqrt(self.high)
        return (self.low, self.high) if self.quantile is None else (-math.inf, math.inf)

    def start(self, hint: float = math.nan) -> float:
        """The hint if it is inside. Otherwise the middle, or else 1, as in `curve_fit`."""
        if self.low < hint < self.high:
            return hint
        (low, high), w = self.bounds, self.mean if self.root else 1.0
        if math.isfinite(high - low) and not (self.root and low < w < high):
            w = (low + high) / 2
        elif not low < w < high:
            w = low + 1 if math.isfinite(low) else high - 1
        return w if self.quantile is None else float(self.quantile.value(np.array([w]))[0])


def _kind(name: str, distribution: Any) -> str:
    """Which of SciPy's own families a distribution belongs to, if any, after checking it."""
    methods = ("ppf", "isf", "cdf", "sf", "logpdf", "support")
    unfrozen = hasattr(distribution, "freeze") and bool(getattr(distribution, "numargs", False))
    if unfrozen or not all(hasattr(distribution, method) for method in methods):
        raise TypeError(
            f"the prior on {name} must be a frozen, continuous scipy.stats distribution of one "
            f"variable, such as norm(0, 1), got {distribution!r:.80}"
        )
    median = distribution.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"the prior on {name} must have valid scalar arguments; its median is {median}"
        )
    family = type(getattr(distribution, "dist", None))
    return family.__name__.removesuffix("_gen") if family.__module__.startswith("scipy") else ""
