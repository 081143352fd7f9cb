"""The models of lmfit and astropy as plain functions. Neither library is imported here."""

from __future__ import annotations

import copy
import inspect
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._types import Array
from .units import magnitude


def is_lmfit_parameters(value: Any) -> bool:
    return isinstance(value, Mapping) and hasattr(value, "update_constraints")


def _is_lmfit_model(f: Any) -> bool:
    return hasattr(f, "make_params") and hasattr(f, "independent_vars")


def _is_astropy_model(f: Any) -> bool:
    return not isinstance(f, type) and all(
        hasattr(f, name) for name in ("param_names", "tied", "n_inputs")
    )


class Foreign:
    """`f(x, *values)` of the parameters that no constraint computes.

    The user's object is never changed: each thread works on a copy of its own.
    """

    needs_units = False

    def __init__(self, source: Any, entries: dict[str, tuple[Any, Any, Any, bool]]) -> None:
        """`entries` has each parameter's value, its bounds and whether it is free."""
        self._source, self._copies, self.names = (
            copy.deepcopy(source),
            dict[int, Any](),
            list(entries),
        )
        self.p0 = {
            k: float(v) for k, (v, _, _, free) in entries.items() if free and math.isfinite(v)
        }
        self.fixed = {k: float(v) for k, (v, _, _, free) in entries.items() if not free}
        self.bounds = {k: (low, high) for k, (_, low, high, free) in entries.items() if free}
        for name, value in self.p0.items():  # both libraries clip a value to its bounds
            low, high = self.bounds[name]
            self.p0[name] = min(
                max(value, value if low is None else low), math.inf if high is None else high
            )
        self.computed: list[str] = []
        self.units: dict[str, Any] = {}  # of the parameters, where the library knows them

    @property
    def __signature__(self) -> inspect.Signature:
        first = "x" + "_" * max(map(len, self.names), default=0)
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in [first, *self.names]])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_copies": {}}

    def _own(self) -> Any:
        if (thread := threading.get_ident()) not in self._copies:
            self._copies[thread] = copy.deepcopy(self._source)
        return self._copies[thread]

    def compute(self, values: Any) -> list[float]:
        """The constrained parameters."""
        raise NotImplementedError

    def options(self, p0: Any, fixed: Any, bounds: Any) -> tuple[Any, Any, Any]:
        """The object's own, with the caller's on top."""
        if not isinstance(bounds, Mapping | None) or not isinstance(fixed, Mapping | None):
            raise TypeError(
                "with a model of lmfit or astropy, give bounds and fixed as dicts by name"
            )
        if isinstance(p0, Mapping | None):  # a dict of all values may hold the computed ones
            p0 = self.p0 | {k: v for k, v in (p0 or {}).items() if k not in self.computed}
        return p0, self.fixed | dict(fixed or {}), self.bounds | dict(bounds or {})

    def draws(self, names: list[str], fixed: Mapping[str, float], draws: Array) -> dict[str, Array]:
        """Of the constrained parameters, from those (chains, draws, n) of the free ones."""
        points, index = np.unique(draws.reshape(-1, len(names)), axis=0, return_inverse=True)
        rows = (dict(fixed) | dict(zip(names, point, strict=True)) for point in points.tolist())
        found = np.array([self.compute([row[name] for name in self.names]) for row in rows], float)
        values = found[index.ravel()].T.reshape(-1, *draws.shape[:2])
        return dict(zip(self.computed, values, strict=True))


class Lmfit(Foreign):
    """A `Model`, a plain function or an objective, with `Parameters`."""

    def __init__(self, f: Any, parameters: Any) -> None:
        entries = {k: (p.value, p.min, p.max, p.vary) for k, p in parameters.items() if not p.expr}
        super().__init__(parameters, entries)
        self._f, self.computed = f, [name for name in parameters if name not in entries]
        for name in entries:  # gnm enforces the bounds; lmfit would clip to them
            self._source[name].set(
                min=-np.inf, max=np.inf, value=self.p0.get(name, self.fixed.get(name, 1.0))
            )
        self._wanted = list(parameters)
        if _is_lmfit_model(f):
            parts = getattr(f, "components", [f])
            self._wanted = [part.prefix + name for part in parts for name in part._func_allargs]
            self._wanted += [name for part in parts for name in getattr(part, "def_vals", ())]
        elif callable(f):
            arguments = list(inspect.signature(f).parameters.values())[1:]
            if not any(a.kind is a.VAR_KEYWORD for a in arguments):
                self._wanted = [a.name for a in arguments if a.name in parameters]

    def parameters(self, values: Any, constrained: bool = True) -> Any:
        own = self._own()
        for name, value in zip(self.names, values, strict=True):
            own[name].value = float(value)
        if constrained and self.computed:
            own.update_constraints()
        return own

    def compute(self, values: Any) -> list[float]:
        own = self.parameters(values)
        return [own[name].value for name in self.computed]

    def __call__(self, x: Any, *values: Any) -> Any:
        own = self.parameters(values, any(name in self._wanted for name in self.computed))
        if not _is_lmfit_model(self._f):
            return self._f(x, **{name: own[name].value for name in self._wanted})
        return self._f.eval(own, **_independent(self._f, x))


class Objective:
    """lmfit's `fun(params, *args)` as a function of the free values."""

    def __init__(self, fun: Callable[..., Any], parameters: Any) -> None:
        self._fun, self.model = fun, Lmfit(None, parameters)

    def __call__(self, x: Array, *args: Any) -> Any:
        values = self.model.fixed | dict(zip(self.model.bounds, x, strict=True))
        return self._fun(self.model.parameters([values[name] for name in self.model.names]), *args)


def _independent(model: Any, x: Any) -> dict[str, Any]:
    if isinstance(x, Mapping):
        return dict(x)
    optional = {  # such as the `form` of a step
        name
        for part in getattr(model, "components", [model])
        for name, argument in inspect.signature(part.func).parameters.items()
        if argument.default is not argument.empty
    }
    names = [
        name for name in model.independent_vars if name not in optional
    ] or model.independent_vars[:1]
    return dict(zip(names, x if len(names) > 1 else [x], strict=False))


class Astropy(Foreign):
    def __init__(self, model: Any) -> None:
        if len(model.parameters) != len(model.param_names):
            raise ValueError(
                "an astropy model must have one value for each parameter, and be no set of models"
            )
        entries: dict[str, Any] = {
            name: (value, *model.bounds[name], not model.fixed[name])
            for name, value in zip(model.param_names, model.parameters, strict=True)
            if not model.tied[name]
        }
        super().__init__(model, entries)
        self.computed = [name for name in model.param_names if name not in entries]
        self.units = {name: getattr(model, name).unit for name in model.param_names}
        self.needs_units = bool(model.uses_quantity or model.input_units)

    def _model(self, values: Any) -> Any:
        own = self._own()
        for name, value in zip(self.names, values, strict=True):
            getattr(own, name).value = float(value)
        for name in self.computed:
            tied, parameter = own.tied[name](own), getattr(own, name)
            if getattr(tied, "quantity", None) is not None:  # another parameter, with a unit
                tied = tied.quantity
            tied = magnitude(f"the value that {name} is tied to", tied, parameter.unit)
            parameter.value = float(getattr(tied, "value", tied))
        return own

    def compute(self, values: Any) -> list[float]:
        own = self._model(values)
        return [getattr(own, name).value for name in self.computed]

    def __call__(self, x: Any, *values: Any) -> Any:
        own = self._model(values)
        return own(*x) if own.n_inputs > 1 else own(x)


def adapt(f: Any, p0: Any, x: Any, y: Any) -> tuple[Foreign | None, Any]:
    """The model as a plain function if it is another library's, and what is left of p0."""
    if _is_astropy_model(f):
        return Astropy(f), p0
    if is_lmfit_parameters(p0):
        return Lmfit(f, p0), None
    if not _is_lmfit_model(f):
        return None, p0
    try:
        parameters = f.guess(np.asarray(y), **_independent(f, x)) if p0 is None else f.make_params()
    except NotImplementedError:
        parameters = f.make_params()
    return Lmfit(f, parameters), p0
