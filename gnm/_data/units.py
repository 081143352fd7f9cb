"""The quantities of astropy and pint, known by their methods, so that neither is imported."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
import re
from typing import Any

import numpy as np

from . import predictors


def unit_of(value: Any) -> Any:
    """Its unit; None for bare numbers. Of a container of quantities, the units in the same form."""
    if hasattr(value, "m_as"):
        return value.units
    if hasattr(type(value), "unit") and hasattr(value.unit, "to"):  # a Quantity or a table's column
        return value.unit
    if type(value) in (list, tuple) and len(value) and np.ndim(value[0]) == 0:
        return unit_of(value[0])  # single numbers all take the unit of the first
    if (parts := predictors.mapped(unit_of, value)) is None:
        return None
    return parts if any(u is not None for u in _parts(parts)) else None


def _parts(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _zipped(change: Any, value: Any, units: Any) -> Any:
    if isinstance(units, dict):
        return {key: change(part, units.get(key)) for key, part in value.items()}
    parts = [change(part, unit) for part, unit in zip(value, units, strict=True)]
    return units._make(parts) if hasattr(units, "_make") else type(units)(parts)


def magnitude(name: str, value: Any, unit: Any, difference: bool = False) -> Any:
    """Bare numbers in `unit`. Numbers without a unit are taken to be in it, and so are all if it
    is None. A `difference`, such as an error bar in Celsius, ignores the unit's offset."""
    if isinstance(unit, dict | list | tuple):
        return _zipped(lambda part, own: magnitude(name, part, own, difference), value, unit)
    if (own := unit_of(value)) is None:
        return value
    if type(value) in (list, tuple):
        return [magnitude(name, part, unit, difference) for part in value]
    unit = own if unit is None else unit
    try:
        if hasattr(value, "m_as"):
            zero = type(value)(0, own).m_as(unit) if difference and unit != own else 0
            return value.m_as(unit) - zero
        numbers = value.unmasked if hasattr(value, "unmasked") else value
        numbers = own.to(unit, np.asarray(numbers)) if unit != own else np.asarray(numbers)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is in '{own}', which does not convert to '{unit}'") from error
    return np.where(value.mask, np.nan, numbers) if hasattr(value, "mask") else numbers


def with_unit(value: Any, unit: Any) -> Any:
    if isinstance(unit, dict | list | tuple):
        return _zipped(with_unit, value, unit)
    if unit is None:
        return value
    return unit._REGISTRY.Quantity(value, unit) if hasattr(unit, "_REGISTRY") else value * unit


def quantities(value: Any) -> list[Any]:
    """The entries of a sequence or of one number, if any of them has a unit."""
    if type(value) in (list, tuple):
        return list(value) if any(unit_of(item) is not None for item in value) else []
    if isinstance(value, dict) or unit_of(value) is None:
        return []
    return list(value.ravel()) if np.ndim(value) else [value]


class ParameterUnits:
    """Gives a value of a parameter as a bare number, in the unit in which the model takes it.

    Where that unit is not `known`, it is the product of powers of the data's units that has the
    right dimensions, since the model gets the data as bare numbers in those. If there is no such
    product, it is the first unit that the parameter is given in.
    """

    def __init__(self, known: dict[str, Any] | None = None, x: Any = None, y: Any = None) -> None:
        self.known, self.y, self.inferred = dict(known or {}), y, set[str]()
        own = [*_parts(x), y] if isinstance(x, dict | list | tuple) else [x, y]
        self._of_data = [unit for unit in own if unit is not None][:4]

    def __call__(self, name: str, value: Any) -> Any:
        if unit_of(value) is None:
            return value
        base = re.split(r"[.\[]", name)[0] if name not in self.known else name
        if self.known.get(base) is None:
            self.known[base] = self._infer(base, unit_of(value))
        return magnitude(name, value, self.known[base], name.endswith(".sd"))

    def _infer(self, name: str, given: Any) -> Any:
        one, found = with_unit(1.0, given), dict[float, Any]()
        choices = itertools.product(range(-3, 4), repeat=len(self._of_data))
        for size, group in itertools.groupby(sorted(choices, key=_degree), _degree):
            for powers in group if size else ():
                with contextlib.suppress(TypeError, ValueError):
                    factors = [u**p for u, p in zip(self._of_data, powers, strict=True) if p]
                    unit = functools.reduce(operator.mul, factors)
                    found[float(magnitude(name, one, unit))] = unit
            if found:
                break
        if not found or 1.0 in found:
            return given
        if len(found) > 1:
            raise TypeError(
                f"{name} is given in '{given}', and the data's units do not show which unit f "
                "takes it in: give it as a bare number"
            )
        self.inferred.add(name)
        return found.popitem()[1]


def _degree(powers: tuple[int, ...]) -> int:
    return sum(map(abs, powers))


def label(value: Any, unit: Any, default: str) -> str:
    """For an axis: the name of a column, and its unit."""
    name = getattr(value, "name", None) or getattr(getattr(value, "info", None), "name", None)
    name = name if isinstance(name, str) else default
    if unit is None or isinstance(unit, dict | list | tuple):
        return name
    text = f"{unit:~P}" if hasattr(unit, "_REGISTRY") else str(unit)
    return f"{name} ({text})" if text else name
