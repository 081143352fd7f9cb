"""Every call of the true model. None is made twice."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..._model.functions import Output
from ..._model.model import Model
from ..._types import Array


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

    def use_stored(self) -> None:
        """Take the stored calls as entries, though this run has not asked for them."""
        self._asked, self._stored = self._asked | self._stored, {}

    def keep(self, x: Array, output: Output) -> None:
        """Save calls of the true model as soon as they are done, in whatever order."""
        if x[0].tobytes() not in self._stored:
            finite = np.isfinite(output.f).all(axis=1)
            self.model.not_finite += int((output.inside & ~finite).sum())
            self.restore(x, f := np.where((output.inside & finite)[:, None], output.f, np.nan))
            self.save(x, f)

    def has(self, x: Array) -> Array:
        return np.array([point.tobytes() in self._asked for point in x], bool)

    @property
    def entries(self) -> tuple[Array, Array]:
        """The points (N, n) so far, and the outputs there; NaN where the model failed."""
        x, f = zip(*self._asked.values(), strict=True)
        return np.array(x), np.array(f)

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        points = {point.tobytes(): point for point in x}
        new = np.array(
            [p for k, p in points.items() if k not in self._asked and k not in self._stored]
        )
        done = 0
        for output in self.model.pieces(new, False) if len(new) else ():
            self.keep(new[done : done + len(output.f)], output)
            done += len(output.f)
        for key in points:
            if key in self._stored:
                self._asked[key] = self._stored.pop(key)
        if len(new):  # a run that differs from the stored one can still use the stored calls
            self.use_stored()
        f = np.array([self._asked[point.tobytes()][1] for point in x])
        yield Output(~np.isnan(f[:, 0]), f, None)
