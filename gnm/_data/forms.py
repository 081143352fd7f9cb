"""A model that needs xdata as it was given, or that returns a quantity.

A model gets plain float arrays wherever it works with them. If it fails with those at the start,
it gets xdata with its units, as a pandas Series or as integers.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .units import is_degrees, is_scaled_number, magnitude, with_unit


def _plain(x: Any) -> Any:
    return x


def _as_series(given: Any, x: Any) -> Any:
    index = given.index if len(given) == len(x) else None
    return type(given)(x, index=index, name=given.name)


def _as_integers(x: Any) -> Any:
    if (x != np.round(x)).any():
        raise ValueError("the model takes whole numbers as x")
    return x.astype(int)


class Forms:
    """The ways to hand x to a model, of which the first that works is kept."""

    def __init__(self, xdata: Any, x_unit: Any, y_unit: Any, units_first: bool) -> None:
        self.y_unit = y_unit
        self.left: list[Callable[[Any], Any]] = [_plain]
        if x_unit is not None:
            self.left.insert(not units_first, partial(with_unit, unit=x_unit))
        if hasattr(xdata, "iat") and getattr(xdata, "ndim", 2) == 1:
            self.left.append(partial(_as_series, xdata))
        kind = getattr(getattr(xdata, "dtype", None), "kind", "")
        listed = isinstance(xdata, list | tuple) and all(type(item) is int for item in xdata)
        if isinstance(xdata, range) or listed or kind in ("i", "u"):
            self.left.append(_as_integers)

    @property
    def passes_units(self) -> bool:
        return getattr(self.left[0], "func", None) is with_unit

    def check_units(self, model: Callable[[Any], Any], x: Any, unit: Any) -> None:
        """Refuse a `model` of x that would give other values for the bare numbers that it gets."""
        if unit is None or self.passes_units or isinstance(unit, dict | list | tuple):
            return
        try:
            bare = np.asarray(magnitude("", model(x), None), complex)
        except Exception:
            return

        def agrees(other: Any) -> bool | None:
            try:
                found = np.asarray(magnitude("", model(other), None), complex)
                return bool(np.allclose(found, bare, 1e-6, 1e-9 * abs(bare).max(), equal_nan=True))
            except Exception:
                return None

        if is_degrees(unit):
            misread = bool(agrees(x + 4 * np.pi)) and agrees(x + 1.0) is False
            # pint turns an angle into radians wherever it meets a bare number, as in a + b x.
            misread |= not hasattr(unit, "_REGISTRY") and agrees(with_unit(x, unit)) is False
        else:
            misread = is_scaled_number(unit) and agrees(with_unit(x, unit)) is False
        if misread:
            raise TypeError(
                f"xdata is in '{unit}', and f gives other values for those bare numbers than the "
                "unit implies: np.sin takes radians, for one. Convert xdata to the unit in which f "
                "takes it, and pass the bare numbers"
            )

    def wrap(self, function: Any) -> Any:
        needed = function is not None and (len(self.left) > 1 or self.y_unit is not None)
        return partial(self._call, function) if needed else function

    def _call(self, function: Callable[..., Any], x: Any, /, *values: Any, **named: Any) -> Any:
        errors = []
        for form in self.left:
            try:
                result = function(form(x), *values, **named)
                if self.y_unit is not None:
                    result = magnitude("the model's output", result, self.y_unit)
            except Exception as error:
                errors.append(error)
            else:
                self.left = [form]
                return result
        # Report a unit that does not convert before any failure of another form of x.
        raise next((e for e in errors[::-1] if "does not convert" in str(e)), errors[0])
