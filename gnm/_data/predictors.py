"""`xdata` in its many forms: made ready for the model, and searched for missing entries.

Whatever is an array of numbers becomes a float array, as in SciPy's `curve_fit`. A tuple, list
or dict of unlike parts is cleaned part by part. Anything else reaches the model as it is.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from .cells import as_numbers, cells, read_numbers, text_error, text_of


def column_names(x: Any) -> list[Any] | None:
    """Of a DataFrame, a table of astropy or a structured array; None for anything else."""
    if hasattr(x, "iat") and hasattr(x, "select_dtypes"):
        return list(x.columns)
    names = getattr(getattr(x, "dtype", None), "names", None)
    return list(names) if names and hasattr(x, "__len__") else None


def _is_table(x: Any) -> bool:
    return column_names(x) is not None


def _number_columns(x: Any) -> list[Any]:
    return [name for name in column_names(x) or () if getattr(x[name].dtype, "kind", "") in "fiu"]


def as_array(x: Any) -> Any:
    """Of a table, its columns of numbers side by side; anything else as it is."""
    names = _number_columns(x)
    return np.column_stack([read_numbers("xdata", x[name]) for name in names]) if names else x


def by_columns(x: Any, values: Any) -> Any:
    """Values for the columns of a table x, given by name, as those of `as_array`. Others get 0."""
    given, names = (
        list(values) if type(values) is dict else column_names(values),
        _number_columns(x),
    )
    if not given or not names or not set(given) & set(names):
        return values
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"xdata has no column of numbers {unknown[0]!r}, only {names}")
    columns = [read_numbers(str(name), values[name]) if name in given else 0.0 for name in names]
    return np.column_stack([np.broadcast_to(column, len(x)) for column in columns])


def shifted(x: Any, shift: Array) -> Any:
    """x plus a shift in the shape of `as_array(x)`."""
    if not _is_table(x):
        return x + shift.reshape(x.shape)
    moved = x.copy()
    for name, column in zip(_number_columns(x), shift.T, strict=True):
        if column.any():
            moved[name] = x[name] + (
                column * x[name].unit if hasattr(x[name], "to_value") else column
            )
    return moved


def without_unread_gaps(x: Any, model: Callable[[Any], Array]) -> Any:
    """A table or dict, less each column with missing cells that the model does as well without."""
    names = list(x) if type(x) is dict else column_names(x) or []
    for name in [name for name in names if np.any(_missing(x[name]))]:
        rest = [other for other in names if other != name]
        with contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fewer = {key: x[key] for key in rest} if type(x) is dict else x[rest]
            if np.array_equal(model(fewer), model(x), equal_nan=True):
                x, names = fewer, rest
    return x


def text_in(x: Any) -> TypeError | None:
    """The error for a cell of text among the numbers of any column of xdata."""
    names = list(x) if type(x) is dict else column_names(x)
    if names is not None:
        errors = [text_error(f"xdata[{name!r}]", np.asarray(x[name])) for name in names]
    else:
        errors = [text_error("xdata", x)]
    return next(filter(None, errors), None)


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
        array = as_numbers(x, text=_spells_numbers(x))
        if array is not None:
            return array
    parts = mapped(clean, x)
    return x if parts is None else parts


def _spells_numbers(x: Any) -> bool:
    """Whether text in x is meant as numbers. Whole numbers alone may well be labels."""
    with contextlib.suppress(TypeError, ValueError):
        if np.asarray(x).dtype.kind in "OUST":
            return any(
                item is None or not text_of(item).strip().isdigit() for item in cells(x).flat
            )
    return False


def _missing(column: Any) -> Any:
    """Flags for a column of numbers or dates; False for any other."""
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    if hasattr(column, "isna"):
        return np.asarray(column.isna()) & (kind in "fiucmM")
    if kind and kind in "mM":
        return np.isnan(column)
    numbers = as_numbers(column) if kind else None
    return False if numbers is None else np.isnan(numbers)


def gaps(x: Any, shape: tuple[int, ...]) -> Array:
    """Which observations, flattened, lack a predictor. `shape` is that of ydata."""
    found = np.zeros(math.prod(shape), bool)

    def search(part: Any) -> None:
        if _is_table(part):
            for name in (column_names(part) or ()) if len(part) == len(found) else ():
                search(part[name])
        elif hasattr(part, "dtype"):
            found[:] |= _by_observation(np.asarray(_missing(part)), shape)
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
        return (x.take(rows) if hasattr(x, "isna") else x[rows]) if len(x) == m else x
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
