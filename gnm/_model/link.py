"""From a point of free parameters to the arguments of a function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Link:
    """A row of arguments for each data set, for each group of the noise, or for each population."""

    names: list[str]  # of the arguments
    columns: Array  # (rows, arguments) the place of each in a point; -1 where it is fixed
    fixed: Array  # the values there
    design: Any = None  # a sparse matrix (rows * arguments, n), whose product with a point is added
    bounds: Array | None = None  # (2, rows, arguments), where those of a point do not imply them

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
        if self.design is not None:
            values += (self.design @ points[:, : self.design.shape[1]].T).T.reshape(values.shape)
        return values

    def inside(self, values: Array) -> Array:
        """Flags (k, rows) for arguments (k, rows, arguments)."""
        low, high = (-np.inf, np.inf) if self.bounds is None else self.bounds
        return ((values >= low) & (values <= high)).all(axis=2)

    def clipped(self, values: Array) -> Array:
        return values if self.bounds is None else np.clip(values, *self.bounds)

    def matrix(self, n: int) -> Any:
        """The derivatives (rows * arguments, n) of the arguments, as a sparse matrix."""
        from scipy.sparse import csr_matrix

        places, shape = (np.flatnonzero(self.free), self.columns[self.free]), (self.free.size, n)
        picks = csr_matrix((np.ones(len(places[0])), places), shape)
        if self.design is None:
            return picks
        return picks + csr_matrix(
            (self.design.data, self.design.indices, self.design.indptr), shape
        )

    def row(self, i: int) -> Link:
        size = len(self.names)
        design = None if self.design is None else self.design[i * size : (i + 1) * size]
        bounds = None if self.bounds is None else self.bounds[:, [i]]
        return Link(self.names, self.columns[[i]], self.fixed[[i]], design, bounds)
