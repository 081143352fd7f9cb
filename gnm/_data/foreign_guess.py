"""The `Parameters` of an lmfit model that comes without any: its guess, under its hints."""

from __future__ import annotations

import contextlib
import math
import operator
import warnings
from typing import Any

import numpy as np

from . import predictors
from .foreign_variables import of_lmfit
from .units import magnitude, unit_of


def guessed_parameters(model: Any, x: Any, y: Any) -> Any:
    plain = model.make_params()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            x = predictors.clean(magnitude("xdata", x, unit_of(x)))
            variables = of_lmfit(model).split(x)
            y = predictors.as_numbers(magnitude("ydata", y, unit_of(y)))
            forms = _forms(variables, y)
        except (TypeError, ValueError):  # the fit says what is wrong with the data
            return plain
        found = _guess(model, forms) or _guess_terms(model, *forms[-1])
    if found is None:
        return plain
    for name, own in plain.items():
        if name not in found:
            found.add(name, own.value, own.vary, own.min, own.max)
    for name, own in plain.items():
        hint, parameter = model.param_hints.get(name.removeprefix(model.prefix), {}), found[name]
        if "min" in hint or "max" in hint:
            parameter.set(min=own.min, max=own.max)
        if own.expr:
            if hint.get("expr"):
                parameter.set(expr=own.expr)
            continue
        if ("value" in hint or not own.vary) and math.isfinite(own.value):
            parameter.value = own.value
        if "vary" in hint:
            parameter.vary = own.vary
    return found


def _forms(variables: dict[str, Any], y: Any) -> list[tuple[dict[str, Any], Any]]:
    """The data in their own shape, and as sorted vectors of the complete observations."""
    if y is None:
        raise TypeError
    flat, kept = {}, np.isfinite(y).ravel()
    for name, value in variables.items():
        with contextlib.suppress(ValueError):
            if (array := predictors.as_numbers(value)) is not None and array.ndim:
                array = array if array.size == y.size else np.broadcast_to(array, y.shape)
                flat[name] = array.ravel()
                kept &= np.isfinite(flat[name])
    rows = np.flatnonzero(kept)
    if len(flat) == 1:
        rows = rows[np.argsort(next(iter(flat.values()))[rows], kind="stable")]
    vectors = variables | {name: value[rows] for name, value in flat.items()}, y.ravel()[rows]
    return [vectors] if y.ndim == 1 or not kept.all() else [(variables, y), vectors]


def _guess(model: Any, forms: list[tuple[dict[str, Any], Any]]) -> Any:
    """None if it has no guess, or one that fails on these data."""
    for variables, y in forms:
        for positional, named in (((), variables), (variables.values(), {})):
            with contextlib.suppress(Exception):
                found = model.guess(y, *positional, **named)
                if not any(math.isnan(p.value) for p in found.values() if not p.expr):
                    return found
    return None


def _terms(model: Any) -> list[Any]:
    if getattr(model, "op", None) is operator.add:
        return _terms(model.left) + _terms(model.right)
    return [model]


def _guess_terms(model: Any, variables: dict[str, Any], y: Any) -> Any:
    """Each term of a sum guesses from what the others leave. None unless that fits better."""
    found, left = model.make_params(), y
    with contextlib.suppress(Exception):
        before = np.nan_to_num(np.linalg.norm(y - model.eval(found, **variables)), nan=np.inf)
        for term in sorted(_terms(model), key=lambda term: -len(term.param_names)):
            if (own := _guess(term, [(variables, left)])) is None:
                return None
            for name, parameter in own.items():
                if found[name].vary and not found[name].expr:
                    found[name].value = parameter.value
            found.update_constraints()
            left = left - term.eval(found, **variables)
        if np.linalg.norm(left) < before:
            return found
    return None
