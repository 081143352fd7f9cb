"""The quantities of astropy and pint, known by their methods, so that neither is imported."""

from __future__ import annotations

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


def label(value: Any, unit: Any, default: str) -> str:
    """For an axis: the name of a column, and its unit."""
    name = getattr(value, "name", None) or getattr(getattr(value, "info", None), "name", None)
    name = name if isinstance(name, str) else default
    if unit is None or isinstance(unit, dict | list | tuple):
        return name
    text = f"{unit:~P}" if hasattr(unit, "_REGISTRY") else str(unit)
    return f"{name} ({text})" if text else name
