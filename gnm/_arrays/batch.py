"""Records whose fields are arrays with one row per chain."""

import dataclasses
from collections.abc import Sequence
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


def concatenate(records: Sequence[Record]) -> Record:
    """The rows of several records of one type."""
    fields = zip(*records, strict=True)
    join = [concatenate if isinstance(field, tuple) else np.concatenate for field in records[0]]
    return type(records[0])(*(how(parts) for how, parts in zip(join, fields, strict=True)))


def contiguous(tree: Any) -> Any:
    """Nested records and lists with every array in C order, as a file would give them back."""
    if isinstance(tree, np.ndarray):
        return np.ascontiguousarray(tree)
    if isinstance(tree, list):
        return [contiguous(part) for part in tree]
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return type(tree)(*map(contiguous, vars(tree).values()))
    return type(tree)(*map(contiguous, tree)) if isinstance(tree, tuple) else tree


def rows_of_each(numbers: Array) -> list[Array]:
    """The rows that hold 0, those that hold 1, and so on. Negative numbers are left out."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.searchsorted(numbers[order], np.arange(numbers.max() + 2)))[1:-1]


def summing(owners: Array, count: int) -> Any:
    """The sparse matrix (count, len(owners)) that adds up the entries of each owner."""
    from scipy.sparse import csr_matrix

    return csr_matrix(
        (np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners))
    )
