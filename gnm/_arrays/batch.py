"""Records whose fields are arrays with one row per chain."""

from typing import Any, TypeVar

import numpy as np

from .._types import Array

Record = TypeVar("Record", bound=tuple[Any, ...])


def take(record: Record, rows: Array) -> Record:
    """A copy of some rows, given by index, of a named tuple, nested ones included."""
    return type(record)(*[_take(field, rows) for field in record])


def _take(field: Any, rows: Array) -> Any:
    if isinstance(field, tuple):
        return take(field, rows)
    return None if field is None else field.take(rows, axis=0)


def put(record: Record, rows: Array, source: Record) -> None:
    """Write `source` over some rows of `record`."""
    for field, new in zip(record, source, strict=True):
        if isinstance(field, tuple):
            put(field, rows, new)
        elif field is not None:
            field[rows] = new


def contiguous(tree: Any) -> Any:
    """Nested records and lists with every array in C order, as a file would give them back."""
    if isinstance(tree, np.ndarray):
        return np.ascontiguousarray(tree)
    if isinstance(tree, list):
        return [contiguous(part) for part in tree]
    return type(tree)(*map(contiguous, tree)) if isinstance(tree, tuple) else tree
