"""Stored draws, in one array that grows at a cost linear in its length."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Array

_FRAME_SIZE = 2**20  # numbers in one frame of a file


class Trace:
    def __init__(self, chains: int, columns: int) -> None:
        self._data = np.empty((chains, 0, columns))
        self.length = 0

    @property
    def draws(self) -> Array:
        """A view (chains, length, columns)."""
        return self._data[:, : self.length]

    def reserve(self, steps: int) -> None:
        chains, capacity, columns = self._data.shape
        if self.length + steps > capacity:
            data = np.empty((chains, max(self.length + steps, capacity * 5 // 4), columns))
            data[:, : self.length] = self.draws
            self._data = data

    def add(self, x: Array) -> None:
        """Store one step (chains, columns), in room that was reserved."""
        self._data[:, self.length] = x
        self.length += 1

    def extend(self, draws: Array) -> None:
        steps = draws.shape[1]
        self.reserve(steps)
        self._data[:, self.length : self.length + steps] = draws
        self.length += steps

    def first(self, steps: int) -> Trace:
        """A copy of the first steps."""
        return assemble([self.draws[:, :steps]])

    def drop(self, steps: int) -> None:
        """Forget the first steps."""
        self._data = self.draws[:, steps:].copy()
        self.length -= steps


def pieces(draws: Array) -> Iterator[Array]:
    """Draws (chains, length, columns) in pieces of a bounded size, and at least one."""
    chains, length, columns = draws.shape
    step = max(1, _FRAME_SIZE // (chains * columns))
    for start in range(0, max(length, 1), step):
        yield draws[:, start : start + step]


def assemble(parts: list[Array]) -> Trace:
    """A trace of consecutive pieces. Empties the list, so that nothing is held twice."""
    chains, _, columns = parts[0].shape
    if any(part.shape[::2] != (chains, columns) for part in parts):
        raise ValueError("the pieces of the draws differ in shape")
    trace = Trace(chains, columns)
    trace.reserve(sum(part.shape[1] for part in parts))
    parts.reverse()
    while parts:
        trace.extend(parts.pop())
    return trace
