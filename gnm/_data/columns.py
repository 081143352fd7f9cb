"""What else users say of each observation: limits, trials, times and errors on x."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._messages import warn
from .._types import Array
from . import predictors
from .cells import as_numbers, cells, column_name, number_in, read_numbers, text_of
from .observations import Observations, spread_over

_SIDES = {"upper": -1, "<": -1, "lower": 1, ">": 1, "=": 0, "none": 0, "nan": 0, "<na>": 0}
_TRUTHS = {"true": True, "yes": True, "y": True, "t": True, "nan": False}
_TRUTHS |= {"false": False, "no": False, "n": False, "f": False}
_DATES = (datetime.date, datetime.timedelta)
_LIMITS = (
    'censored must be {"upper": mask, "lower": mask}, or give each observation "upper", "lower" '
    'or "", or else -1 (the true value is below it), 1 (above it) or 0'
)


def _for_each(name: str, array: Array | None, shape: tuple[int, ...]) -> Array:
    if array is None or array.dtype.kind == "c":
        raise TypeError(f"{name} must be an array of real numbers")
    flat = spread_over(name, array, shape)
    if flat is None:
        raise ValueError(
            f"{name} must have an entry for each observation, shape {shape}, got {array.shape}"
        )
    return flat


def _read_cells(
    name: str, value: Any, shape: tuple[int, ...], kept: Array, meaning: Callable[[Any], Any]
) -> Array:
    """The `meaning` of each kept cell. That is None for a cell that has none."""
    items = _for_each(name, cells(value), shape)[kept]
    found = list(map(meaning, items))
    if None in found:
        i = found.index(None)
        shown = items[i].item() if isinstance(items[i], np.generic) else items[i]
        raise ValueError(
            f"{_LIMITS}, but entry {kept[i]} of {column_name(name, value)} is {shown!r}"
        )
    return np.array(found, int)


def _truth(item: Any) -> bool | None:
    """A blank cell says no."""
    if item is None:
        return False
    number = number_in(item)
    return bool(number) if number in (0, 1) else _TRUTHS.get(text_of(item).strip().lower())


def _side(item: Any) -> int | None:
    if item is None:
        return 0
    if isinstance(item, bool | np.bool_) or text_of(item).strip().lower() in ("true", "false"):
        raise ValueError(f"a mask alone does not say which kind of limit is meant: {_LIMITS}")
    number = number_in(item)
    return int(number) if number in (-1, 0, 1) else _SIDES.get(text_of(item).strip().lower())


def read_limits(censored: Any, shape: tuple[int, ...], kept: Array) -> Array | None:
    """-1 for each kept upper limit, 1 for a lower one, 0 for a measurement; None for no limit."""
    if isinstance(censored, Mapping):
        if censored.keys() - {"upper", "lower"}:
            raise ValueError(f"{_LIMITS}; a mask holds True or False for each observation")
        upper, lower = (
            _read_cells(f"censored[{key!r}]", censored.get(key, False), shape, kept, _truth)
            for key in ("upper", "lower")
        )
        for i in kept[upper & lower > 0][:1]:
            raise ValueError(f"censored marks observation {i} as both limits")
        limits = lower - upper
    else:
        limits = _read_cells("censored", censored, shape, kept, _side)
        if limits.any() and limits.min() >= 0 and as_numbers(censored, text=True) is not None:
            warn(
                f"{column_name('censored', censored)} holds 0 and 1, and each 1 is read as a lower "
                'limit: the true value is above it. For "not detected", pass {"upper": column}. To '
                'keep this reading with no warning, pass {"lower": column}'
            )
    return limits if limits.any() else None


def refuse_first(data: Observations, flags: Array, expected: str) -> None:
    """Raise for the first kept observation that is flagged."""
    if flags.any():
        i = data.kept[np.argmax(flags)]
        raise ValueError(f"{expected}, but {data.name(i)} is {data.y[i]:.15g}")


def are_counts(y: Array) -> Array:
    return (y >= 0) & (y == np.round(y))


def read_trials(trials: Any, shape: tuple[int, ...], used: Array) -> Array:
    numbers = _for_each("trials", read_numbers("trials", trials), shape)
    if len(bad := used[~(are_counts(numbers[used]) & np.isfinite(numbers[used]))]):
        raise ValueError(f"trials must be whole numbers, but entry {bad[0]} is {numbers[bad[0]]}")
    if len(bad := used[numbers[used] == 0]):
        raise ValueError(f"entry {bad[0]} of trials is 0: to leave it out, make its ydata NaN")
    return numbers[used]


def are_dates(times: Any) -> bool:
    array = np.asarray(getattr(times, "datetime64", times))
    return array.dtype.kind in "mM" or (
        array.dtype.kind == "O" and any(isinstance(item, _DATES) for item in array.flat)
    )


def _as_datetime(item: Any) -> Any:
    """As a time since 1970, so that dates and durations are alike."""
    if item is None or isinstance(item, datetime.timedelta):
        return np.timedelta64("NaT" if item is None else item, "us")
    if getattr(item, "tzinfo", None):
        item = item.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return np.datetime64(item, "us") - np.datetime64(0, "us")


def read_times(times: Any, shape: tuple[int, ...], kept: Array) -> Array:
    """Dates become seconds."""
    array = np.asarray(getattr(times, "datetime64", times))  # astropy's Time has that
    if array.dtype.kind == "O" and are_dates(array):
        array = np.array([_as_datetime(item) for item in cells(array).flat]).reshape(array.shape)
    if array.dtype.kind in "mM":
        times = (array - array[~np.isnat(array)].min()) / np.timedelta64(1, "s")
    numbers = _for_each("times", read_numbers("times", times), shape)
    if len(bad := kept[~np.isfinite(numbers[kept])]):
        raise ValueError(f"times must be finite, but entry {bad[0]} is {numbers[bad[0]]}")
    return numbers[kept]


class Predictors(NamedTuple):
    """xdata as a row for each predictor, over the observations for which the model is called."""

    x: Array
    errors: Array  # each with the sign of a shift that keeps within the range
    uncertain: list[int]  # the rows that have any
    shape: tuple[int, ...]  # of xdata
    last: bool  # whether the predictors are its columns

    def by_rows(self, array: Array) -> Array:
        return array.T if self.last else array.reshape(self.x.shape)

    def shift(self, j: int, steps: Array) -> Array:
        """Of predictor j alone, in the shape of xdata."""
        rows = np.zeros(self.x.shape)
        rows[j] = steps
        return rows.T if self.last else rows.reshape(self.shape)


def read_sigma_x(sigma_x: Any, data: Observations) -> Predictors | None:
    """None if all the errors are zero."""
    x, whole, m = predictors.as_array(data.x), predictors.as_array(data.whole_x), len(data.called)
    if not (isinstance(x, np.ndarray) and x.dtype.kind == "f" and x.size and not x.size % m):
        raise ValueError("sigma_x needs xdata that is a table, or real numbers (m,) or (k, m)")
    given = read_numbers("sigma_x", predictors.by_columns(data.whole_x, sigma_x))
    if given.dtype.kind == "c":
        raise TypeError(f"sigma_x must be an array of real numbers, got {sigma_x!r:.80}")
    last = x is not data.x or (x.ndim == 2 and len(x) == m != x.shape[1])  # as the columns
    if given.ndim == 2 and given.shape != whole.shape and given.T.shape == whole.shape:
        given = given.T
    if x.size > m and given.shape == (x.size // m,) and not last:
        given = given.reshape(-1, *[1] * (x.ndim - 1))
    try:
        sd = np.broadcast_to(
            given.reshape(whole.shape) if given.size == whole.size else given, whole.shape
        )
    except ValueError:
        raise ValueError(
            f"sigma_x must be a number or have the shape of xdata, {whole.shape}, got {given.shape}"
        ) from None

    def by_predictor(array: Array, size: int) -> Array:
        return array.T if last else array.reshape(-1, size)

    sd, rows = by_predictor(sd, len(data.y))[:, data.called], by_predictor(x, m)
    used = np.isin(data.called, data.kept)
    if (bad := ~((sd >= 0) & (sd < np.inf)) & used).any():
        j, i = np.argwhere(bad)[0]
        raise ValueError(
            f"sigma_x must be finite and not negative, but that of {data.name(data.called[i])} is "
            f"{sd[j, i]}"
        )
    errors = np.where(used, sd, 0) * np.where(rows < np.nanmax(rows, axis=1)[:, None], 1, -1)
    uncertain = np.flatnonzero(errors.any(axis=1)).tolist()
    return Predictors(rows, errors, uncertain, x.shape, last) if uncertain else None
