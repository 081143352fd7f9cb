"""The model's outputs since the last whole unit of a run.

With a slow model one unit can take hours. A resumed run repeats it with the same random numbers,
asks for the same batches, and finds their pieces here.
"""

from __future__ import annotations

import copy
import hashlib
import time
from collections.abc import Callable, Iterable
from typing import Any

from .._model.functions import Output
from .._model.model import Runner
from .._types import Array

# An output is stored only if making it took some fifty times as long as storing it will.
_PIECE_SECONDS = 2e-3
_BYTES_PER_SECOND = 4e6
_MOST_CREDIT = 10.0  # seconds


class Journal:
    """A `Runner` around another. An entry is [batch, first row, inside, f, J]."""

    def __init__(self, inner: Runner, entries: list[Any], after_piece: Callable[[], None]) -> None:
        self._inner, self._after_piece = inner, after_piece
        self._known: dict[str, dict[int, Output]] = {}
        for batch, start, inside, f, J in entries:
            if not len(inside) == len(f) > 0:
                raise ValueError("an output of the model is empty or ragged")
            self._known.setdefault(batch, {})[int(start)] = Output(inside, f, J)
        self.unsaved: list[Any] = []
        # Workers finish side by side, so one piece's wait says little: keep a running account.
        self._credit = 0.0

    def clear(self) -> None:
        self._known, self.unsaved = {}, []

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        batch = _key(x, jacobian) if self._known else ""
        known, start = self._known.get(batch, {}), 0
        while start < len(x):
            if start in known:
                output = _copy(known[start])
                start += len(output.f)
                yield output
                continue
            end = min((row for row in known if row > start), default=len(x))
            clock = time.perf_counter()
            for output in self._inner.run(x[start:end], jacobian, m):
                # An exception may be a passing fault, so such a call is made again.
                if self._earns_its_place(output, time.perf_counter() - clock) and not output.errors:
                    batch = batch or _key(x, jacobian)
                    self.unsaved.append([batch, start, *_copy(output)[:3]])
                start += len(output.f)
                self._after_piece()
                yield output
                clock = time.perf_counter()

    def _earns_its_place(self, output: Output, seconds: float) -> bool:
        size = output.f.nbytes + (0 if output.J is None else output.J.nbytes)
        credit = self._credit + seconds - _PIECE_SECONDS - size / _BYTES_PER_SECOND
        self._credit = min(max(credit, 0.0), max(seconds, _MOST_CREDIT))
        return credit > 0


def _copy(output: Output) -> Output:
    """The caller writes into what it gets."""
    return Output(output.inside.copy(), output.f.copy(), copy.copy(output.J))


def _key(x: Array, jacobian: bool) -> str:
    return hashlib.blake2b(x.tobytes() + bytes([jacobian]), digest_size=12).hexdigest()
