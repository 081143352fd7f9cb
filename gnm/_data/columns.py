"""What else users say of each observation: limits, trials, times and errors on x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from . import predictors
from .observations import Observations, lined_up

_SIDES = {"upper": -1, "lower": 1, "": 0, "none": 0, "None": 0, "nan": 0, "<NA>": 0}
_LIMITS = (
    'censored must be {"upper": mask, "lower": mask}, or give each observation "upper", "lower" '
    'or "", or else -1 (the true value is below it), 1 (above it) or 0'
)


def _for_each(name: str, array: Array | None, shape: tuple[int, ...]) -> Array:
    if array is None or array.dtype.kind == "c":
        raise TypeError(f"{name} must be an array of real numbers")
    flat = lined_up(array, shape)
    if flat is None:
        raise ValueError(
            f"{name} must have an entry for each observation, shape {shape}, got {array.shape}"
        )
    return flat


def read_limits(censored: Any, shape: tuple[int, ...], kept: Array) -> Array | None:
    """-1 for each kept upper limit, 1 for a lower one, 0 for a measurement; None for no limit."""
    if isinstance(censored, Mapping):
        masks = {key: np.asarray(mask) for key, mask in censored.items()}
        if masks.keys() - {"upper", "lower"} or any(m.dtype != bool for m in masks.values()):
            raise ValueError(f"{_LIMITS}; a mask holds True or False for each observation")
        upper, lower = (
            _for_each("censored", masks.get(key, np.array(False)), shape)
            for key in ("upper", "lower")
        )
        if (upper & lower).any():
            raise ValueError(
                f"censored marks observation {np.argmax(upper & lower)} as both limits"
            )
        sides = lower * 1 - upper * 1
    else:
        given = _for_each("censored", np.asarray(censored), shape)
        if given.dtype == bool:
            raise ValueError(f"a mask alone does not say which kind of limit is meant: {_LIMITS}")
        sides = predictors.as_numbers(given)
        if sides is None:
            sides = np.array([_SIDES.get(str(item), np.nan) for item in given])
        if len(bad := kept[~np.isin(sides[kept], (-1, 0, 1))]):
            raise ValueError(f"{_LIMITS}, but entry {bad[0]} is {given.tolist()[bad[0]]!r}")
    limits = sides[kept].astype(int)
    return limits if limits.any() else None


def refuse_first(data: Observations, flags: Array, expected: str) -> None:
    """Raise for the first kept observation that is flagged."""
    if flags.any():
        i = data.kept[np.argmax(flags)]
        raise ValueError(f"{expected}, but {data.name(i)} is {data.y[i]:.15g}")


def are_counts(y: Array) -> Array:
    return (y >= 0) & (y == np.round(y))


def read_trials(trials: Any, shape: tuple[int, ...], used: Array) -> Array:
    numbers = _for_each("trials", predictors.as_numbers(trials), shape)
    if len(bad := used[~(are_counts(numbers[used]) & np.isfinite(numbers[used]))]):
        raise ValueError(f"trials must be whole numbers, but entry {bad[0]} is {numbers[bad[0]]}")
    if len(bad := used[numbers[used] == 0]):
        raise ValueError(f"entry {bad[0]} of trials is 0: to leave it out, make its ydata NaN")
    return numbers[used]


def read_times(times: Any, shape: tuple[int, ...], kept: Array) -> Array:
    array = np.asarray(times, "M8[ns]") if hasattr(getattr(times, "dtype", None), "tz") else times
    if getattr(np.asarray(array).dtype, "kind", "") in "mM":
        dates = np.asarray(array)
        array = (dates - dates[~np.isnat(dates)].min()) / np.timedelta64(1, "s")
    numbers = _for_each("times", predictors.as_numbers(array), shape)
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
    x, whole, m = data.x, data.whole_x, len(data.called)
    if not (isinstance(x, np.ndarray) and x.dtype.kind == "f" and x.size and not x.size % m):
        raise ValueError("sigma_x needs xdata that is an array of real numbers, (m,) or (k, m)")
    given = predictors.as_numbers(sigma_x)
    if given is None or given.dtype.kind == "c":
        raise TypeError(f"sigma_x must be an array of real numbers, got {sigma_x!r:.80}")
    last = x.ndim == 2 and len(x) == m != x.shape[1]  # the predictors are the columns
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
