"""The quantities of astropy and pint, known by their methods, so that neither is imported."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
import re
import sys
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
    if unit is None and difference and is_scaled_number(own):
        raise TypeError(
            f"{name} is in '{own}', but the data have no unit. If it is a share of each value, "
            "multiply it by the data; otherwise give it as bare numbers"
        )
    unit = own if unit is None else unit
    numbers = (
        value.magnitude if hasattr(value, "m_as") else np.asarray(getattr(value, "unmasked", value))
    )
    try:
        numbers = _converted(numbers, own, unit, difference)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is in '{own}', which does not convert to '{unit}'") from error
    return np.where(value.mask, np.nan, numbers) if hasattr(value, "mask") else numbers


def _converted(numbers: Any, own: Any, unit: Any, difference: bool) -> Any:
    if hasattr(own, "_REGISTRY") != hasattr(unit, "_REGISTRY") and not isinstance(unit, str):
        raise TypeError("one unit is pint's, and the other astropy's")
    if difference:
        own, unit = of_differences(own), of_differences(unit)
        with contextlib.suppress(TypeError, ValueError):
            if own**2 == unit:  # the root of a count
                return numbers
    if own == unit:
        return numbers
    if hasattr(own, "_REGISTRY"):
        return with_unit(numbers, own).m_as(unit)
    if own == getattr(unit, "function_unit", None):  # mag for ABmag
        return numbers
    factor = abs(own.to(unit)) if difference else None
    return own.to(unit, numbers, _astropy().temperature()) if factor is None else factor * numbers


def _astropy() -> Any:
    return sys.modules["astropy.units"]


def of_differences(unit: Any) -> Any:
    """The unit of a difference of two values: kelvin for Celsius, mag for ABmag."""
    if hasattr(unit, "_REGISTRY"):
        return (with_unit(1.0, unit) - with_unit(0.0, unit)).units
    if not hasattr(unit, "to"):
        return unit
    scales = {"deg_C": _astropy().K, "deg_F": _astropy().K / 1.8}
    return scales.get(str(unit), getattr(unit, "function_unit", unit))


def is_scaled_number(unit: Any) -> bool:
    """Such as a percent."""
    try:
        return abs(float(_converted(1.0, unit, "", False)) - 1) > 1e-9
    except (TypeError, ValueError):
        return False


def is_degrees(unit: Any) -> bool:
    """Whether it is an angle other than the radian."""
    if hasattr(unit, "_REGISTRY"):
        return "radian" in str(with_unit(1.0, unit).to_root_units().units) and str(unit) != "radian"
    return hasattr(unit, "to") and unit.is_equivalent("rad") and unit != "rad"


def as_sd(sigma: Any) -> Any:
    """An uncertainty of astropy.nddata as a standard deviation; anything else as it is."""
    power = {"std": 1.0, "var": 0.5, "ivar": -0.5}.get(getattr(sigma, "uncertainty_type", ""))
    if power is None:
        return sigma
    sd = np.asarray(sigma.array, float) ** power
    return sd if sigma.unit is None else sd * sigma.unit**power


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
        self.known, self.y, self.inferred = dict(known or {}), of_differences(y), set[str]()
        self.differences = set[str]()  # the parameters whose unit has no offset
        own = [*_parts(x), y] if isinstance(x, dict | list | tuple) else [x, y]
        self._of_data = [unit for unit in own if unit is not None][:4]

    def __call__(self, name: str, value: Any) -> Any:
        if unit_of(value) is None:
            return value
        base = re.split(r"[.\[]", name)[0] if name not in self.known else name
        if self.known.get(base) is None:
            self.known[base] = self._infer(base, unit_of(value))
        return magnitude(
            name, value, self.known[base], name.endswith(".sd") or name in self.differences
        )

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
    names = (getattr(own, "name", None) for own in (value, getattr(value, "info", None)))
    name = next((name for name in names if isinstance(name, str) and name), default)
    if unit is None or isinstance(unit, dict | list | tuple):
        return name
    text = f"{unit:~P}" if hasattr(unit, "_REGISTRY") else str(unit)
    return f"{name} ({text})" if text else name
