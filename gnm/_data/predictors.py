"""`xdata` in its many forms: made ready for the model, and searched for missing entries.

Whatever is an array of numbers becomes a float array, as in SciPy's `curve_fit`. A tuple, list
or dict of unlike parts is cleaned part by part. Anything else reaches the model as it is.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array


def is_missing(item: Any) -> bool:
    """None, NaN, a masked entry or the NA of pandas."""
    if isinstance(item, float):
        return math.isnan(item)
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def as_numbers(value: Any) -> Array | None:
    """A float or complex copy with NaN for missing entries, or None if it is not numbers."""
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(part) for part in value):
        value = [as_numbers(part) for part in value]  # NumPy would drop their masks
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind == "O":
        items = [np.nan if is_missing(item) else item for item in array.flat]
        if not all(isinstance(item, numbers.Number) for item in items):
            return None
        kind = complex if any(isinstance(item, complex) for item in items) else float
        array = np.array(items, kind).reshape(array.shape)
    if array.dtype.kind not in "fiubc":
        return None
    array = np.array(array, complex if array.dtype.kind == "c" else float, order="C")
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def _is_table(x: Any) -> bool:
    return hasattr(x, "iloc") and hasattr(x, "select_dtypes")


def mapped(change: Callable[[Any], Any], x: Any) -> Any:
    """A container like x with each part changed, or None if x is no container."""
    if type(x) is dict:
        return {key: change(part) for key, part in x.items()}
    if type(x) in (tuple, list):
        return type(x)(map(change, x))
    if isinstance(x, tuple) and hasattr(x, "_make"):
        return x._make(map(change, x))
    return None


def clean(x: Any) -> Any:
    if _is_table(x):
        return x.copy()
    listed = type(x) in (tuple, list, range)
    if listed or (hasattr(x, "__array__") and not hasattr(x, "columns") and np.ndim(x)):
        array = as_numbers(x)
        if array is not None:
            return array
    parts = mapped(clean, x)
    return x if parts is None else parts


def gaps(x: Any, shape: tuple[int, ...]) -> Array:
    """Which observations, flattened, lack a predictor. `shape` is that of ydata."""
    found = np.zeros(math.prod(shape), bool)

    def search(part: Any) -> None:
        if _is_table(part):
            if len(part) == len(found):
                found[:] |= np.asarray(
                    part.select_dtypes(["number", "datetime", "datetimetz", "timedelta"]).isna()
                ).any(axis=1)
        elif isinstance(part, np.ndarray):
            if part.dtype.kind in "fcmM":
                found[:] |= _by_observation(np.isnan(part), shape)
        elif hasattr(part, "isna") and part.dtype.kind in "mM":  # dates in pandas
            found[:] |= _by_observation(np.asarray(part.isna()), shape)
        else:
            mapped(search, part)

    search(x)
    return found


def _by_observation(missing: Array, shape: tuple[int, ...]) -> Array | bool:
    """Flags of x as flags of the observations; False where the two do not line up."""
    m = math.prod(shape)
    if not missing.any():
        return False
    for axis in range(missing.ndim):  # predictors first: (m,), (2, m), (2, rows, columns)
        if math.prod(missing.shape[axis:]) == m:
            return missing.reshape(-1, m).any(axis=0)
    if math.prod(missing.shape[:-1]) == m:  # predictors last
        return missing.reshape(m, -1).any(axis=1)
    for lined_up in (missing, missing[..., None]):  # one axis of a grid
        try:
            return np.broadcast_to(lined_up, shape).ravel()
        except ValueError:
            continue
    return False


def take(x: Any, rows: Array, m: int) -> Any:
    """Some of the m observations, from each part of x that has an axis over them."""
    if _is_table(x):
        return x.iloc[rows] if len(x) == m else x
    if hasattr(x, "isna") and x.shape == (m,):
        return x.take(rows)
    if hasattr(x, "shape") and hasattr(x, "__array__") and x.shape:
        if x.shape[-1] == m:
            return np.asarray(x).take(rows, axis=-1)
        return np.asarray(x)[rows] if x.shape[0] == m else x
    if type(x) is list and len(x) == m:  # labels
        return [x[i] for i in rows]
    parts = mapped(lambda part: take(part, rows, m), x)
    return x if parts is None else parts
