"""The cells of a column as people fill them in: numbers, text that is a number, and blanks."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from .._types import Array


def is_missing(item: Any) -> bool:
    """None, NaN, NaT, blank text, a masked entry or the NA of pandas."""
    if isinstance(item, float | np.floating):
        return math.isnan(item)
    if isinstance(item, str | bytes):
        return not item.strip()
    if isinstance(item, np.datetime64 | np.timedelta64):
        return bool(np.isnat(item))
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def cells(value: Any) -> Array:
    """An array of objects, with None for each that is missing. No entry changes its type."""
    mask = getattr(value, "mask", False) if not hasattr(value, "iat") else False
    value = getattr(value, "unmasked", value)
    if hasattr(value, "iat") and not isinstance(getattr(value, "dtype", None), np.dtype):
        value = value.astype(object)  # categories and nullable integers would turn into floats
    array = np.asarray(value) if hasattr(value, "dtype") else np.array(value, object)
    items = np.empty(array.size, object)
    for i, item in enumerate(array.flat):
        items[i] = None if is_missing(item) else item
    items[np.broadcast_to(mask, array.shape).ravel()] = None
    return items.reshape(array.shape)


def text_of(item: Any) -> str:
    return item.decode("utf-8", "replace") if isinstance(item, bytes) else str(item)


def number_in(item: Any) -> Any:
    """NaN for a missing cell, and None for one that is no number."""
    if item is None:
        return math.nan
    if isinstance(item, str | bytes):
        text = text_of(item).replace("\N{MINUS SIGN}", "-")
        try:
            return None if "_" in text else float(text)
        except ValueError:
            return None
    return item if isinstance(item, numbers.Number | np.bool_) else None


def as_numbers(value: Any, text: bool = False) -> Array | None:
    """A float or complex copy with NaN for missing entries, or None if it is not numbers.

    With `text`, a cell may spell its number.
    """
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(part) for part in value):
        value = [as_numbers(part, text) for part in value]  # NumPy would drop their masks
    try:
        array = np.asarray(getattr(value, "unmasked", value))
    except (TypeError, ValueError):
        return None
    if array.dtype.kind == "O" or (text and array.dtype.kind in "UST"):
        items = cells(value).ravel()
        found = list(map(number_in, items))
        if None in found or (not text and any(isinstance(item, str | bytes) for item in items)):
            return None
        kind = complex if any(isinstance(item, complex) for item in found) else float
        return np.array(found, kind).reshape(array.shape)
    if array.dtype.kind not in "fiubc":
        return None
    array = np.array(array, complex if array.dtype.kind == "c" else float, order="C")
    if np.ma.isMaskedArray(value) or hasattr(value, "unmasked"):
        array[np.broadcast_to(value.mask, array.shape)] = np.nan
    return array


def column_name(argument: str, value: Any) -> str:
    """As in "ydata (the column 'flux')"."""
    name = getattr(value, "name", None) or getattr(getattr(value, "info", None), "name", None)
    return f"{argument} (the column {name!r})" if isinstance(name, str) else argument


def entry_name(index: int, shape: tuple[int, ...]) -> str:
    return ", ".join(map(str, np.unravel_index(index, shape or (1,))))


def text_error(argument: str, value: Any) -> TypeError | None:
    """For a column of numbers with a cell of other text; None for any other value."""
    try:
        items = cells(value)
    except (TypeError, ValueError):
        return None
    texts = [i for i, item in enumerate(items.flat) if isinstance(item, str | bytes)]
    bad = [i for i in texts if number_in(items.flat[i]) is None]
    digits = sum(any(c.isdigit() for c in text_of(item)) for item in items.flat)
    if not texts or not items.ndim or digits < items.size / 3:
        return None
    i = (bad or texts)[0]
    cell, remedy = text_of(items.flat[i]), "To leave an observation out, make it blank or NaN"
    if cell.strip()[:1] in "<>":
        remedy = "Give the limit itself as the value, and mark it in censored"
    elif "," in cell:
        remedy = 'Read the table with its decimal sign, as in read_csv(..., decimal=",")'
    elif not bad:
        remedy = "Convert the column to float"
    return TypeError(
        f"{column_name(argument, value)} must hold numbers, but entry "
        f"{entry_name(i, items.shape)} is the text {cell!r:.40}. {remedy}"
    )


def read_numbers(argument: str, value: Any) -> Array:
    """As `as_numbers`, but it raises, and names the cell at fault."""
    array = None if value is None else as_numbers(value, text=not isinstance(value, str | bytes))
    if array is not None:
        return array
    if isinstance(value, list | tuple) and len({np.shape(part) for part in value}) > 1:
        raise TypeError(
            f"{argument} holds arrays of different lengths. To fit several data sets, join them "
            "with np.concatenate, and give the set of each observation as by"
        )
    raise text_error(argument, value) or TypeError(
        f"{argument} must be an array of numbers, got {value!r:.80}"
    )
