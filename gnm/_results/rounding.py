"""Numbers written to the precision that their uncertainty supports."""

from __future__ import annotations

import math
from collections.abc import Iterable


def _exponent(value: float, digits: int) -> int:
    """The power of ten of the leading digit, after rounding to so many digits."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def rounded(values: Iterable[float], error: float) -> list[str]:
    """The values, all ending at the second significant digit of `error`."""
    values = [float(value) for value in values]
    if not 0 < error < math.inf:
        return [f"{value:.12g}" if math.isfinite(value) else "-" for value in values]
    largest = max([error, *(abs(value) for value in values if math.isfinite(value))])
    first = _exponent(largest, 3)
    last = max(_exponent(error, 2) - 1, first - 16)  # a double has no more digits
    power = 0 if first >= -3 and last <= 2 else first

    def write(value: float) -> str:
        if not math.isfinite(value):
            return "-"
        if power:
            return f"{round(value / 10.0**power, power - last) + 0.0:.{power - last}f}e{power}"
        return f"{round(value, -last) + 0.0:.{max(0, -last)}f}"  # adding zero turns -0 into 0

    return [write(value) for value in values]


def with_error(value: float, error: float) -> str:
    """As in "2459000.01234 +- 0.00012"."""
    return " +- ".join(rounded([value, error], error))
