"""Every call of the true model. None is made twice."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from .._model.functions import Output
from .._model.model import Model
from .._types import Array


class Ledger:
    """A `Runner` that answers from its entries, and asks the true model for the rest.

    A run that is made again from the same seed asks for the same points, so the entries of a file
    are all that it needs to resume.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.save: Callable[[Array, Array], None] = lambda x, f: None
        self._asked: dict[bytes, tuple[Array, Array]] = {}
        self._stored: dict[bytes, tuple[Array, Array]] = {}

    def restore(self, x: Array, f: Array) -> None:
        for point, values in zip(x, f, strict=True):
            self._stored[point.tobytes()] = point, values

    def add(self, x: Array, f: Array) -> None:
        for point, values in zip(x, f, strict=True):
            self._asked[point.tobytes()] = point.copy(), values.copy()

    def has(self, x: Array) -> Array:
        return np.array([point.tobytes() in self._asked for point in x], bool)

    @property
    def entries(self) -> tuple[Array, Array]:
        """The points (N, n) so far, and the outputs there; NaN where the model failed."""
        x, f = zip(*self._asked.values(), strict=True)
        return np.array(x), np.array(f)

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        keys = [point.tobytes() for point in x]
        for key in keys:
            if key in self._stored:
                self._asked.setdefault(key, self._stored.pop(key))
        new = np.array(
            list({k: p for k, p in zip(keys, x, strict=True) if k not in self._asked}.values())
        )
        if len(new):
            # A run that differs from the stored one can still use the stored calls.
            self._asked, self._stored, done = self._asked | self._stored, {}, 0
            for inside, f, *_ in self.model.pieces(new, False):
                f = np.where((inside & np.isfinite(f).all(axis=1))[:, None], f, np.nan)
                self.add(new[done : done + len(f)], f)
                self.save(new[done : done + len(f)], f)
                done += len(f)
        f = np.array([self._asked[key][1] for key in keys])
        yield Output(~np.isnan(f[:, 0]), f, None)
