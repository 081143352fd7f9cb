"""Short pieces of a slow model's batches, between which a run can save and show progress."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable

from .._types import Array
from .functions import Function, Output, by_halves

_PIECE_SECONDS = 0.25


class Paced:
    """A `Runner` for a model of one point, whose outputs do not depend on the size of a piece."""

    def __init__(self, function: Function, longest: float = math.inf) -> None:
        self._function, self._longest = function, longest
        self._sizes = {False: 1, True: 1}  # without and with the Jacobian

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        start = 0
        while start < len(x):
            size, clock = self._sizes[jacobian], time.perf_counter()
            piece = x[start : start + size]
            output = by_halves(self._function, piece, jacobian, m)
            affordable = len(piece) * _PIECE_SECONDS / max(time.perf_counter() - clock, 1e-9)
            # Grow slowly: a few quick points outside the domain say little about the rest.
            self._sizes[jacobian] = int(
                max(1, min(affordable, self._longest, max(size, 4 * len(piece))))
            )
            start += len(piece)
            yield output
