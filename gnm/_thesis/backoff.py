"""Back-off rules: by what factor s(o, z) to dilate the proposal from o after z is rejected.

They take a batch of points or a single one.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

# The dynamic factor is clipped to [FLOOR, CEILING]; docs/algorithm.md gives the reason.
FLOOR, CEILING = 0.05, 0.2
FALLBACK = 0.5  # where the cubic has no minimum, or the trial was outside the domain


class BackOff(NamedTuple):
    max_steps: int
    step_size: float | None  # None for the dynamic rule

    def factor(self, origin: Any, trial: Any) -> Any:
        if self.step_size is not None:
            return self.step_size
        return cubic_minimum(origin.log_p - trial.log_p, origin.slope(trial), -trial.slope(origin))


def cubic_minimum(rise: Any, first_slope: Any, last_slope: Any) -> Any:
    """The clipped minimiser of the cubic phi with phi(1) - phi(0), phi'(0) and phi'(1) given.

    For phi(s) = phi(0) + a s + b s^2 + c s^3 it is -a / (b + sqrt(b^2 - 3ac)), a form that also
    holds where c vanishes. No minimum, or an infinite rise, leaves it not finite.
    """
    a = first_slope
    b = 3 * rise - 2 * a - last_slope
    c = a + last_slope - 2 * rise
    square = b * b - 3 * a * c
    if isinstance(rise, float):  # the same for a single point, at a tenth of the cost
        root = math.sqrt(square) if square >= 0 else math.nan
        top, bottom = (-a, b + root) if b > 0 else (root - b, 3 * c)
        found = bottom != 0 and math.isfinite(top / bottom) and math.isfinite(rise)
        return min(max(top / bottom, FLOOR), CEILING) if found else FALLBACK
    root = np.sqrt(square)
    s = np.where(b > 0, -a / (b + root), (root - b) / (3 * c))
    return np.where(np.isfinite(s) & np.isfinite(rise), np.clip(s, FLOOR, CEILING), FALLBACK)
