"""The curves of a joint fit as one `Function`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._messages import add_note
from .._model.functions import Output
from .._types import Array


class Part(NamedTuple):
    problem: Any  # the `Problem` of this part alone
    columns: Array  # of its model's parameters in a row of draws
    noise: Array  # and of its noise's


class Joint:
    """Its output is that of one part after another."""

    def __init__(self, parts: dict[str, Part], names: list[str]) -> None:
        self.parts, self.names = parts, names
        curves = [part.problem.term.curve for part in parts.values()]
        self.vectorized = any(curve.vectorized for curve in curves)
        self.whole_batches = any(curve.whole_batches for curve in curves)
        self.has_jacobian = all(curve.has_jacobian for curve in curves)

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        outputs = []
        for name, (problem, columns, _) in self.parts.items():
            try:
                own = problem.term.curve(x[:, columns], jacobian, m and len(problem.output))
            except Exception as error:
                add_note(error, f"This is in the part {name!r}.")
                raise
            if own.J is not None:
                wide = np.zeros((*own.f.shape, x.shape[1]))
                wide[:, :, columns] = own.J
                own = own._replace(J=wide)
            outputs.append(own)
        inside, f, slopes, errors = zip(*outputs, strict=True)
        J = None if slopes[0] is None else np.concatenate(slopes, axis=1)
        return Output(np.all(inside, axis=0), np.hstack(f), J, max(errors, key=len))
