"""The parameters of `f(xdata, *params)`: their names, which are fixed, and where they start."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._messages import listing
from .cells import as_numbers
from .units import ParameterUnits, quantities


class Arguments(NamedTuple):
    names: list[str]  # all that the model is given, in order
    fixed: dict[str, Any]
    keywords: list[str]  # the last of the names, which the model takes by keyword

    @property
    def free(self) -> list[str]:
        return [name for name in self.names if name not in self.fixed]


class _Signature(NamedTuple):
    """The arguments after the first."""

    positional: list[str]
    keyword_only: list[str]
    defaults: dict[str, Any]
    star: str | None  # the name of *params
    any_keyword: bool

    @property
    def named(self) -> list[str]:
        return self.positional + self.keyword_only

    def including(self, chosen: Collection[str]) -> list[str]:
        """The chosen arguments and those that the model cannot do without."""
        return [name for name in self.named if name in chosen or name not in self.defaults]


def _read(f: Callable[..., Any]) -> _Signature:
    try:
        arguments = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):  # some compiled functions have no signature
        return _Signature([], [], {}, "p", False)
    if not arguments or arguments[0].kind >= inspect.Parameter.KEYWORD_ONLY:
        raise TypeError("f must take xdata as its first argument, then the parameters: f(x, a, b)")
    star = next((a.name for a in arguments if a.kind is a.VAR_POSITIONAL), None)
    rest = arguments[1:]
    return _Signature(
        [a.name for a in rest if a.kind <= a.POSITIONAL_OR_KEYWORD],
        [a.name for a in rest if a.kind is a.KEYWORD_ONLY],
        {a.name: a.default for a in rest if a.default is not a.empty},
        star,
        any(a.kind is a.VAR_KEYWORD for a in rest),
    )


def argument_names(f: Callable[..., Any]) -> list[str]:
    """The named arguments after the first."""
    return _read(f).named


def required_names(f: Callable[..., Any]) -> list[str]:
    """Those of them that have no default."""
    return _read(f).including(())


def takes_any_name(f: Callable[..., Any]) -> bool:
    """Whether p0 may name parameters that the signature does not."""
    signature = _read(f)
    return signature.any_keyword or signature.star is not None


def by_name(value: Any) -> dict[str, Any] | None:
    """A dict, or a pandas Series with names for its index, as a dict; otherwise None."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "iat") and value.ndim == 1 and all(isinstance(k, str) for k in value.index):
        return dict(value.items())
    return None


def one_number(where: str, name: str, value: Any) -> float:
    if not isinstance(name, str):
        raise TypeError(f"the keys of {where} must be parameter names, got {name!r:.80}")
    array = as_numbers(value)
    if array is None or array.size != 1 or array.dtype.kind == "c" or not np.isfinite(array).all():
        raise ValueError(f"{where}[{name!r}] must be one finite number, got {value!r:.80}")
    return float(array.item())


def _read_fixed(fixed: Any, units: ParameterUnits) -> dict[str, Any]:
    given = {} if fixed is None else by_name(fixed)
    if given is None:
        raise TypeError(f"fixed must be a dict of values by name, got {fixed!r:.80}")
    values = {k: np.float64(one_number("fixed", k, units(k, v))) for k, v in given.items()}
    # A whole number keeps its type, since it may be a count.
    return values | {name: value for name, value in given.items() if isinstance(value, int)}


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _from_sequence(
    signature: _Signature, values: list[float], fixed: Collection[str]
) -> tuple[list[str], dict[str, float]]:
    """Match values to all parameters or the free ones. Trailing defaults may be left alone."""
    settings = [k for k, default in signature.defaults.items() if isinstance(default, str | bool)]
    positional = [name for name in signature.positional if name not in settings]
    readings: dict[tuple[str, ...], tuple[list[str], dict[str, float]]] = {}
    for cut in range(len(positional), -1, -1):
        names = signature.including([*positional[:cut], *fixed])
        if signature.star and cut == len(positional):
            extra = [f"{signature.star}[{j}]" for j in range(len(values) - len(names))]
            names[cut:cut] = extra
        for covered in (names, [name for name in names if name not in fixed]):
            if len(covered) == len(values):
                free = tuple(name for name in names if name not in fixed)
                readings.setdefault(free, (names, dict(zip(covered, values, strict=True))))
    if len(readings) == 1:
        return readings.popitem()[1]
    if readings:
        choices = " or ".join(f"({', '.join(free)})" for free in readings)
        raise ValueError(
            f"p0 could mean that {choices} are to be fitted: give it as a dict by name"
        )
    names = signature.including([*positional, *fixed])
    held = sum(name in fixed for name in names)
    raise ValueError(
        f"p0 has length {len(values)}, but f has {len(names)} parameter{'s' * (len(names) != 1)} "
        f"after xdata ({listing(names) or 'none'})"
        + (f", with {held} fixed" if held else "")
        + (". Write f(x, a, b) or f(x, *p), not f(x, p)" if len(names) == 1 else "")
    )


def _from_names(signature: _Signature, p0: Collection[str], chosen: Collection[str]) -> list[str]:
    names = signature.including(chosen)
    extra = [name for name in p0 if name not in signature.named]
    if signature.star and extra and not signature.any_keyword:
        return [*signature.positional, *extra, *(n for n in names if n in signature.keyword_only)]
    return names + extra if signature.any_keyword else names


def read_arguments(
    f: Callable[..., Any],
    p0: Any,
    fixed: Any,
    mentioned: Collection[str] = (),
    units: ParameterUnits | None = None,
) -> tuple[Arguments, dict[str, float], dict[str, float]]:
    """The parameters, the starts that p0 gives, and those that the defaults of f suggest.

    `mentioned` are the names that have bounds or a prior.
    """
    units = units or ParameterUnits()
    signature, held, named = _read(f), _read_fixed(fixed, units), by_name(p0)
    suggested = {name: float(v) for name, v in signature.defaults.items() if _is_number(v)}
    start: dict[str, float] = {}
    if named is not None:
        _checks.not_lmfit("p0", named)
        start, names = named, _from_names(signature, named, [*named, *held, *mentioned])
    elif p0 is not None:
        values = quantities(p0) or _checks.vector("p0", p0).tolist()
        names, start = _from_sequence(signature, values, held)
    elif signature.star:
        raise ValueError(f"f takes *{signature.star}, so p0 must say how many parameters there are")
    else:
        numeric = [name for name in signature.positional if name in suggested]
        names = signature.including([*numeric, *held, *mentioned])
    start = {name: one_number("p0", name, units(name, value)) for name, value in start.items()}
    if signature.any_keyword:
        names += [name for name in held if name not in names]
    for where, given in (("p0", start), ("fixed", held)):
        unknown = [name for name in given if name not in names]
        if unknown:
            known = listing(map(repr, dict.fromkeys(signature.named + names))) or "none"
            raise ValueError(f"{where} names {unknown[0]!r}, but the parameters of f are {known}")
    arguments = Arguments(names, held, _keywords(signature, names))
    if not arguments.free:
        cause = "all its parameters are fixed" if names else "it has no parameters after xdata"
        raise ValueError(f"there is nothing to fit in f: {cause}")
    return arguments, start, suggested


def _keywords(signature: _Signature, names: list[str]) -> list[str]:
    """The names that follow a skipped argument, or that f takes by keyword only."""
    for i, name in enumerate(names):
        if i < len(signature.positional):
            in_place = name == signature.positional[i]
        elif signature.any_keyword:  # as a decorator has: names are safer than their order
            in_place = name.startswith(f"{signature.star}[")
        else:
            in_place = signature.star is not None and name not in signature.keyword_only
        if not in_place:
            return names[i:]
    return []
