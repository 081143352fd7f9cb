"""From a point of free parameters to the arguments of a function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Link:
    """A row of arguments for each data set, for each group of the noise, or for each population."""

    names: list[str]  # of the arguments
    columns: Array  # (rows, arguments) the place of each in a point; -1 where it is fixed
    fixed: Array  # the values there

    @classmethod
    def of(
        cls,
        names: list[str],
        table: Sequence[Sequence[str]],
        free: Sequence[str],
        fixed: Mapping[str, float],
    ) -> Link:
        """`table` names the parameter behind each argument, row after row."""
        places, shape = {name: j for j, name in enumerate(free)}, (len(table), len(names))
        columns = np.array([[places.get(name, -1) for name in row] for row in table], int)
        values = np.array([[fixed.get(name, 1.0) for name in row] for row in table], float)
        return cls(names, columns.reshape(shape), values.reshape(shape))

    @classmethod
    def none(cls, rows: int = 1) -> Link:
        return cls.of([], [[]] * rows, [], {})

    @cached_property
    def free(self) -> Array:
        return self.columns >= 0

    @cached_property
    def count(self) -> int:
        """The number of a point's leading entries that it reads from."""
        return int(self.columns.max(initial=-1)) + 1

    def __call__(self, points: Array) -> Array:
        """The arguments (k, rows, arguments) at points (k, n)."""
        values = np.tile(self.fixed, (len(points), 1, 1))
        values[:, self.free] = points[:, self.columns[self.free]]
        return values

    def row(self, i: int) -> Link:
        return Link(self.names, self.columns[[i]], self.fixed[[i]])
