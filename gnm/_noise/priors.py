"""The default priors of noise parameters, with SciPy's methods but not its overhead."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class HalfCauchy:
    """For a size that may be zero: flat well below `scale`, and falling as 1 / x^2 above it."""

    scale: float

    def __str__(self) -> str:
        return f"half-Cauchy of scale {self.scale:.3g}"

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def cdf(self, x: Any) -> Any:
        return np.arctan2(x, self.scale) * 2 / np.pi

    def sf(self, x: Any) -> Any:
        return np.arctan2(self.scale, x) * 2 / np.pi

    def ppf(self, p: Any) -> Any:
        return self.scale * np.tan(np.pi / 2 * p)

    def isf(self, p: Any) -> Any:
        return self.scale / np.tan(np.pi / 2 * p)

    def logpdf(self, x: Any) -> Any:
        return math.log(2 / np.pi / self.scale) - np.log1p((x / self.scale) ** 2)


@dataclass(frozen=True)
class LogUniform:
    low: float
    high: float

    def __str__(self) -> str:
        return f"log-uniform from {self.low:.3g} to {self.high:.3g}"

    @classmethod
    def within(cls, least: float, most: float, low: float, high: float) -> LogUniform:
        """From `least` to `most`, unless the user's bounds, `low` and `high`, give its range."""
        least = low if low > 0 else min(least, high / 10)
        return cls(least, high if high < math.inf else max(most, 10 * least))

    @property
    def width(self) -> float:
        return math.log(self.high) - math.log(self.low)

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def cdf(self, x: Any) -> Any:
        return np.clip(np.log(x / self.low) / self.width, 0, 1)

    def sf(self, x: Any) -> Any:
        return np.clip(np.log(self.high / x) / self.width, 0, 1)

    def ppf(self, p: Any) -> Any:
        return self.low * np.exp(self.width * p)

    def isf(self, p: Any) -> Any:
        return self.high * np.exp(-self.width * p)

    def logpdf(self, x: Any) -> Any:
        return -np.log(x * self.width)
