"""Which residuals each parameter touches, and whether that pattern is one of many data sets."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._data.cells import as_numbers
from .._types import Array
from .model import Model

_PROBES = 9  # columns that show a dense Jacobian
_BATCH = 2**21  # numbers
_FEWEST_SETS, _MOST_SHARED, _MOST_OWN = 4, 60, 16


class Arrow(NamedTuple):
    sets: Array  # (m,) the set of each residual
    owners: Array  # (n,) the set of each parameter; -1 for a shared one


def as_pattern(name: str, matrix: Any, m: int, n: int) -> Any:
    """A SciPy matrix of flags (m, n). A complex residual has two rows."""
    from scipy import sparse

    if not sparse.issparse(matrix):
        array = as_numbers(matrix)
        if array is None or array.ndim < 2:
            raise ValueError(f"{name} must be an array or a sparse matrix, got {matrix!r:.80}")
        matrix = (
            array.reshape(array.shape[-2:]) if array.size == math.prod(array.shape[-2:]) else array
        )
    pattern = sparse.csc_matrix(matrix) != 0
    if pattern.shape == (m / 2, n):
        return sparse.vstack([pattern, pattern], "csc")
    if pattern.shape != (m, n):
        raise ValueError(
            f"{name} must have shape {(m, n)}, with a row for each residual and a column for each "
            f"parameter, got {pattern.shape}"
        )
    return pattern


def nearby(x: Array, low: Array, high: Array, share: float) -> Array:
    """A point off x, since an entry may vanish at a start of zeros and ones."""
    size = np.minimum(np.where(x != 0, np.abs(x), 1), high - low)
    step = share * size * np.random.default_rng(0).uniform(0.5, 1, len(x))
    return np.where(x + step < high, x + step, x - step)


def find_pattern(model: Model, x: Array, low: Array, high: Array) -> Any:
    """By one difference for each parameter; None as soon as it proves dense."""
    from scipy import sparse

    for share in (0.03, 1e-4, 0):
        base = nearby(x, low, high, share)
        inside, (f,), *_ = model.evaluate(base[None], False)
        if inside[0] and np.isfinite(f).all():
            break
    n, ahead, touched = len(x), nearby(base, low, high, 1e-3), dict[int, Array]()
    order, size = np.random.default_rng(0).permutation(n), max(1, _BATCH // (n + len(f)))
    for columns in np.split(order, range(_PROBES, n, size)):
        points = np.tile(base, (len(columns), 1))
        points[np.arange(len(columns)), columns] = ahead[columns]
        inside, values, *_ = model.evaluate(points, False)
        for j, changed in zip(columns, (values != f) | ~inside[:, None], strict=True):
            touched[j] = np.flatnonzero(changed)
        if np.median([len(rows) for rows in touched.values()]) > len(f) / (_FEWEST_SETS - 1):
            return None
    rows = [touched[j] for j in range(n)]
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_matrix((np.ones(starts[-1], bool), np.concatenate(rows), starts), (len(f), n))


def find_arrow(pattern: Any) -> Arrow | None:
    """Take the fullest columns as shared, as many as leave the smallest blocks and border."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    m, n = pattern.shape
    if pattern.nnz > m * (_MOST_SHARED + _MOST_OWN):
        return None
    counts = np.diff(pattern.indptr)
    order, best, least = np.argsort(-counts, kind="stable"), None, n / 3
    for shared in range(min(_MOST_SHARED, n // 3)):
        if shared >= least:
            break
        own = order[shared:][counts[order[shared:]] > 0]
        links = pattern[:, own]
        graph = sparse.bmat([[None, links], [links.T, None]]) if len(own) else None
        if graph is None:
            break
        labels = connected_components(graph, directed=False)[1]
        found, index, sizes = np.unique(labels[m:], return_inverse=True, return_counts=True)
        idle = order[shared + len(own) :]  # they touch no residual
        width = sizes.max() + -(-len(idle) // len(found))
        if len(found) >= _FEWEST_SETS and width <= _MOST_OWN and shared + width < least:
            owners = np.full(n, -1)
            owners[own], owners[idle] = index, np.arange(len(idle)) % len(found)
            # A residual of the shared parameters alone joins the set of the one before it.
            known = np.isin(labels[:m], found)
            nearest = np.maximum.accumulate(np.where(known, np.arange(m), known.argmax()))
            best, least = Arrow(np.searchsorted(found, labels[nearest]), owners), shared + width
    return best
