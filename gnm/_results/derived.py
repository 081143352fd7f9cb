"""Draws of a function of the parameters.

The function sees one draw at a time. Given whole arrays of draws, one such as
`lambda a, b: np.max([a, b])` would run and give a wrong answer.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._engine.record import Record
from .._messages import add_note, listing, warn
from .._types import Array
from . import statistics
from .members import families

_NAMES_OF_ARRAYS = {"p", "x", "v", "theta", "par", "pars", "params", "parameters", "draw", "point"}


def derive(record: Record, function: Callable[..., Any]) -> Array:
    _checks.function("function", function)
    call, points = _caller(function, record), statistics.pooled(record.draws)
    scales = points[:, :0] if record.noise is None else statistics.pooled(record.noise)
    scales = np.column_stack(
        [scales, *(values.ravel() for values in (record.computed or {}).values())]
    )
    results = []
    for point, noise in zip(points, scales, strict=True):
        try:
            results.append(np.array(call(point, noise)))
        except Exception as error:
            add_note(error, f"The function raised this at the draw {point.tolist()}.")
            raise
    if results and results[0].dtype.kind not in "fiubc":
        raise TypeError(f"the function must return numbers, got {results[0].tolist()!r:.80}")
    if results and len(record.description.names) > 1 and results[0].shape == points[0].shape:
        _query_misspelling(function, record)
    return np.array(results)


def _query_misspelling(function: Callable[..., Any], record: Record) -> None:
    """A formula with a misspelt parameter runs on the whole array, and gives a value for each."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return
    about = record.description
    known = [*about.names, *about.of_noise, *about.fixed]
    if len(arguments) == 1 and arguments[0].kind is arguments[0].POSITIONAL_OR_KEYWORD:
        name = arguments[0].name
        if name not in known and name not in _NAMES_OF_ARRAYS and inspect.isfunction(function):
            warn(
                f"{name!r} is none of {listing(map(repr, known))}, so the function got all the "
                "free parameters as an array. If that is meant, call its argument p"
            )


def _identifier(name: str) -> str:
    """As an argument spells it: top_sd_plot for top.sd[plot]."""
    return re.sub(r"\W+", "_", name.rstrip("])"))


def _caller(function: Callable[..., Any], record: Record) -> Callable[[Array, Array], Any]:
    """The function as one of the free parameters (n,) and those of the noise."""
    about = record.description
    parameters, sampled = (
        [*about.names, *about.fixed],
        [*about.names, *about.of_noise, *(record.computed or ())],
    )
    known = [*sampled, *about.fixed]
    own = {_identifier(base): family.names for base, family in families(record).items()}
    members = {name for names in own.values() for name in names}
    aliases = {_identifier(name): name for name in known if name not in members}
    known = list(dict.fromkeys([*aliases, *own, *known]))

    def whole(point: Array, noise: Array) -> Any:
        return function(point.copy())

    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return whole
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    wanted = [a for a in named if a.name in known]
    unknown = [a.name for a in named if a.name not in known and a.default is a.empty]
    if len(unknown) == 1 and not wanted:
        return whole
    if unknown:
        raise ValueError(
            f"the function asks for {listing(map(repr, unknown))}, but the parameters are "
            f"{listing(map(repr, known))}. Use those names, or one argument for the whole array"
        )
    if not wanted and any(a.kind is a.VAR_POSITIONAL for a in arguments):
        return lambda point, noise: function(*point)
    positional = [a.name for a in wanted if a.kind is a.POSITIONAL_ONLY]
    takes_all = any(a.kind is a.VAR_KEYWORD for a in arguments)
    asked = dict.fromkeys([a.name for a in wanted] + (parameters if takes_all else []))
    keywords = [name for name in asked if name not in positional]

    def by_name(point: Array, noise: Array) -> Any:
        values = dict(zip(sampled, [*point, *noise], strict=True)) | about.fixed
        values |= {alias: values[name] for alias, name in aliases.items() if alias not in values}
        values |= {base: np.array([values[name] for name in names]) for base, names in own.items()}
        return function(*map(values.get, positional), **{name: values[name] for name in keywords})

    return by_name
