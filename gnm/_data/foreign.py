"""The models of lmfit and astropy as plain functions. Neither library is imported here."""

from __future__ import annotations

import contextlib
import copy
import inspect
import math
import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from .._messages import listing, warn
from .._types import Array
from . import predictors
from .foreign_guess import guessed_parameters
from .foreign_variables import Variables, column_names, of_lmfit
from .signature import by_name
from .units import magnitude, unit_of

_INTERPRETER = threading.RLock()  # an `ExpressionModel` has one, which its copies share
_SPARE_PASSES = 100  # over ties that depend on each other in a circle


def is_lmfit_parameters(value: Any) -> bool:
    return isinstance(value, Mapping) and hasattr(value, "update_constraints")


def is_model(f: Any) -> bool:
    return _is_lmfit_model(f) or _is_astropy_model(f)


def _is_lmfit_model(f: Any) -> bool:
    return hasattr(f, "make_params") and hasattr(f, "independent_vars")


def _is_astropy_model(f: Any) -> bool:
    return not isinstance(f, type) and all(
        hasattr(f, name) for name in ("param_names", "tied", "n_inputs")
    )


class Foreign:
    """`f(x, *values)` of the parameters that no constraint computes.

    The user's object is never changed: each thread works on a copy of its own. Old pickles hold
    these classes, so each new attribute needs a default in its class.
    """

    needs_units = False

    def __init__(self, source: Any, entries: dict[str, tuple[Any, Any, Any, bool]]) -> None:
        """`entries` has each parameter's value, its bounds and whether it is free."""
        self._source, self._copies, self.names = (
            copy.deepcopy(source),
            dict[Any, Any](),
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

    def _own(self, original: str = "_source") -> Any:
        if (key := (threading.get_ident(), original)) not in self._copies:
            self._copies[key] = copy.deepcopy(getattr(self, original))
        return self._copies[key]

    def compute(self, values: Any) -> list[float]:
        """The constrained parameters."""
        raise NotImplementedError

    def options(self, p0: Any, fixed: Any, bounds: Any, prior: Any = None) -> tuple[Any, Any, Any]:
        """The object's own, with the caller's on top. Its start gives way to bounds and priors."""
        if not isinstance(bounds, Mapping | None) or not isinstance(fixed, Mapping | None):
            raise TypeError(
                "with a model of lmfit or astropy, give bounds and fixed as dicts by name"
            )
        own = {k: v for k, v in self.p0.items() if _within(v, (bounds or {}).get(k))}
        for name, law in prior.items() if isinstance(prior, Mapping) else ():
            if name in own and hasattr(law, "support") and not _within(own[name], law.support()):
                del own[name]
        fixed, bounds = self.fixed | dict(fixed or {}), self.bounds | dict(bounds or {})
        if p0 is None or by_name(p0) is not None:  # all values may include the computed ones
            p0 = own | {k: v for k, v in (by_name(p0) or {}).items() if k not in self.computed}
        return self._allowed_start(p0, fixed, bounds), fixed, bounds

    def _allowed_start(self, p0: Any, fixed: dict[str, Any], bounds: dict[str, Any]) -> Any:
        return p0

    def draws(self, names: list[str], fixed: Mapping[str, float], draws: Array) -> dict[str, Array]:
        """Of the constrained parameters, from those (chains, draws, n) of the free ones."""
        points, index = np.unique(draws.reshape(-1, len(names)), axis=0, return_inverse=True)
        rows = (dict(fixed) | dict(zip(names, point, strict=True)) for point in points.tolist())
        found = np.array([self.compute([row[name] for name in self.names]) for row in rows], float)
        values = found[index.ravel()].T.reshape(-1, *draws.shape[:2])
        return dict(zip(self.computed, values, strict=True))


def _within(value: float, bounds: Any) -> bool:
    try:
        low, high = bounds
        return bool((low is None or low <= value) and (high is None or value <= high))
    except (TypeError, ValueError):  # they are checked later
        return True


class Lmfit(Foreign):
    """A `Model`, a plain function or an objective, with `Parameters`."""

    _limits: Mapping[str, tuple[float, float]] = {}  # the bounds of expressions
    _variables: Variables | None = None

    def __init__(self, f: Any, parameters: Any) -> None:
        entries = {k: (p.value, p.min, p.max, p.vary) for k, p in parameters.items() if not p.expr}
        super().__init__(parameters, entries)
        self._f, self.computed = f, [name for name in parameters if name not in entries]
        for name, value in self.fixed.items():
            self.fixed[name] = min(max(value, parameters[name].min), parameters[name].max)
        limits = {name: (parameters[name].min, parameters[name].max) for name in self.computed}
        self._limits = {name: pair for name, pair in limits.items() if np.isfinite(pair).any()}
        for name in parameters:  # gnm enforces the bounds; lmfit would clip to them
            self._source[name].set(min=-np.inf, max=np.inf)
        for name in entries:
            self._source[name].set(value=self.p0.get(name, self.fixed.get(name, 1.0)))
        self._wanted = list(parameters)
        if _is_lmfit_model(f):
            self._variables = of_lmfit(f)
            if not any(part._func_haskeywords for part in f.components):
                self._wanted = [
                    prefix + name
                    for part in f.components
                    for name in part._func_allargs
                    for prefix in (part.prefix, "")
                ]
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

    def allows(self, own: Any) -> bool:
        """Whether each expression is within its bounds."""
        return all(low <= own[name].value <= high for name, (low, high) in self._limits.items())

    def __call__(self, x: Any, *values: Any) -> Any:
        needed = bool(self._limits) or any(name in self._wanted for name in self.computed)
        if not self.allows(own := self.parameters(values, needed)):
            return np.nan
        if not _is_lmfit_model(self._f):
            return self._f(x, **{name: own[name].value for name in self._wanted})
        if self._variables is None:  # an old pickle keeps the order that it was fitted with
            self._variables = of_lmfit(self._f)._replace(ordered=True)
        shared = any(hasattr(part, "asteval") for part in self._f.components)
        with _INTERPRETER if shared else contextlib.nullcontext():
            return self._f.eval(own, **self._variables.split(x))

    def meet(self, x: Any) -> None:
        """Settle how a `Model` reads xdata, and check that it gets all that it takes."""
        if (variables := self._variables) is None:
            return
        x = predictors.clean(magnitude("xdata", x, unit_of(x)))
        if len(variables.names) == 1 and column_names(x) and not isinstance(x, Mapping):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                if np.size(self._f.eval(self._own(), **{variables.names[0]: x})) == len(x):
                    self._variables = variables = variables._replace(whole_table=True)
        given = variables.split(x)
        for name in given:
            if name in self.names and name not in self.fixed:
                raise ValueError(
                    f"xdata must hold only independent variables, got {name!r}, which would "
                    "replace the model's parameter of that name"
                )
        absent = [name for name in variables.names if name not in given] + [
            part.prefix + name
            for part in self._f.components
            for name in part._param_root_names or ()
            if not {name, part.prefix + name} & {*self._source, *given}
        ]
        if absent:
            warn(f"Neither xdata nor p0 holds the model's {listing(absent)}, so defaults apply.")

    def _allowed_start(self, p0: Any, fixed: dict[str, Any], bounds: dict[str, Any]) -> Any:
        """lmfit takes a start at which an expression is out of bounds, so move such a start."""
        if not self._limits:
            return p0
        free = [name for name in self.names if name not in fixed]
        try:
            named = p0
            if not isinstance(p0, Mapping):
                named = dict(zip(free if len(p0) == len(free) else self.names, p0, strict=True))
            ends = np.array([bounds[name] for name in free], float).reshape(-1, 2)
            low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
            start = np.clip([float(named.get(name, 1.0)) for name in free], low, high)
        except (TypeError, ValueError):  # they are checked later
            return p0

        def at(point: Array) -> Any:
            row = fixed | dict(zip(free, point, strict=True))
            return self.parameters([row[name] for name in self.names])

        def limited(point: Array) -> Array:
            own = at(point)
            return np.array([own[name].value for name in self._limits])

        lowest, highest = np.transpose(list(self._limits.values()))
        excess = np.abs(limited(start) - np.clip(limited(start), lowest, highest))
        if not 0 < (size := excess.max()) < np.inf:
            return p0
        from scipy.optimize import least_squares

        size = max(size, 1e-6 * np.abs(start).max(initial=0))
        for share in (0.1, 1e-4):  # aim inside the bounds, since the solver stops short of its aim
            margin = share * np.minimum(highest - lowest, size)

            def short(point: Array, margin: Array = margin) -> Array:
                values = limited(point)
                return (values - np.clip(values, lowest + margin, highest - margin)) / size

            with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                point = least_squares(short, start, bounds=(low, high), method="dogbox").x
                if self.allows(at(point)):
                    moved = zip(free, point.tolist(), point != start, strict=True)
                    return dict(named) | {name: value for name, value, changed in moved if changed}
        name = list(self._limits)[excess.argmax()]
        raise ValueError(
            f"p0 must keep {name} = {self._source[name].expr} within its bounds "
            f"{self._limits[name]}, got {at(start)[name].value:g}, and no start nearby does"
        )


class Objective:
    """lmfit's `fun(params, *args)` as a function of the free values."""

    def __init__(self, fun: Callable[..., Any], parameters: Any) -> None:
        self._fun, self.model = fun, Lmfit(None, parameters)

    def __call__(self, x: Array, *args: Any) -> Any:
        values = self.model.fixed | dict(zip(self.model.bounds, x, strict=True))
        own = self.model.parameters([values[name] for name in self.model.names])
        return self._fun(own, *args) if self.model.allows(own) else np.nan


class Astropy(Foreign):
    """A model of `astropy.modeling`.

    Astropy's fitters show a tie the model as bare numbers in the units of the data. So does this,
    unless the tie works only with units.
    """

    _bare: Any = None  # the model as those fitters hold it
    _bare_units: Mapping[str, Any] = {}
    _bare_ties: Collection[str] = ()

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
        if model.eqcons or model.ineqcons:
            warn(
                "The model's eqcons and ineqcons are not applied. Use ties and bounds in their "
                "place."
            )

    def meet(self, x: Any, y: Any) -> None:
        """Settle which ties get bare numbers, and in which units."""
        if not self.computed or all(unit is None for unit in self.units.values()):
            return
        try:
            self._bare, self._bare_units = _without_units(self._source, unit_of(x), unit_of(y))
        except Exception:  # astropy's fitters do not take this model
            return
        ties = []
        for name in self.computed:
            bare = other = math.nan
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                if unit_of(tied := self._bare.tied[name](self._bare)) is None:
                    bare = _converted(_number(tied), self._bare_units[name], self.units[name])
                    ties.append(name)
                    other = self._tied(name, self._own())
            if abs(other - bare) > 1e-9 * abs(bare):
                warn(
                    f"The tie of {name} depends on the units. As in astropy's fitters, it works "
                    f"in those of the data, and its result is in '{self._bare_units[name]}'."
                )
        self._bare_ties = ties

    def _tied(self, name: str, own: Any) -> float:
        if name in self._bare_ties:
            bare = self._own("_bare")
            return _converted(
                _number(bare.tied[name](bare)), self._bare_units[name], self.units[name]
            )
        tied = own.tied[name](own)
        if getattr(tied, "quantity", None) is not None:  # another parameter, with a unit
            tied = tied.quantity
        return _number(magnitude(f"the value that {name} is tied to", tied, self.units[name]))

    def _set(self, own: Any, name: str, value: float) -> None:
        getattr(own, name).value = value
        if self._bare_ties:
            bare = _converted(value, self.units[name], self._bare_units[name])
            getattr(self._own("_bare"), name).value = bare

    def _model(self, values: Any) -> Any:
        own = self._own()
        for name, value in zip(self.names, values, strict=True):
            self._set(own, name, float(value))
        last = {name: float(getattr(self._source, name).value) for name in self.computed}
        for name, value in last.items():  # so that no call depends on the one before
            self._set(own, name, value)
        for _ in range(len(last) + _SPARE_PASSES):  # a tie may read one that comes after it
            moved = []
            for name, before in last.items():
                last[name] = value = self._tied(name, own)
                if not (value == before or (math.isnan(value) and math.isnan(before))):
                    self._set(own, name, value)
                    moved += [] if math.isclose(value, before, rel_tol=1e-14) else [name]
            if not moved:
                return own
        raise ValueError(
            f"the ties of the model must settle on one value, but those of {listing(moved)} "
            "depend on themselves"
        )

    def compute(self, values: Any) -> list[float]:
        own = self._model(values)
        return [getattr(own, name).value for name in self.computed]

    def __call__(self, x: Any, *values: Any) -> Any:
        own = self._model(values)
        if own.n_inputs == 1:
            return own(x)
        given = Variables(own.inputs, own.inputs).split(x)
        return own(*(given[name] for name in own.inputs))


def _number(value: Any) -> float:
    return float(np.asarray(getattr(value, "value", value)).item())


def _converted(value: float, unit: Any, to: Any) -> float:
    return value if unit is None or to is None or unit is to else float(unit.to(to, value))


def _without_units(model: Any, x_unit: Any, y_unit: Any) -> tuple[Any, dict[str, Any]]:
    """An astropy model as its fitters hold it, and the unit that each number is then in."""
    if not isinstance(x_unit, dict):
        each = x_unit if isinstance(x_unit, tuple | list) else [x_unit] * model.n_inputs
        x_unit = dict(zip(model.inputs, each, strict=True))
    units = x_unit | (model.input_units or {})
    data: dict[str, Any] = {name: 1.0 * (units.get(name) or 1.0) for name in model.inputs}
    output = model(*data.values()) if y_unit is None else 1.0 * y_unit
    data = {"z": None} | data | {model.outputs[0]: output}
    bare = model.without_units_for_data(**data)
    if isinstance(bare, tuple):  # a product or a quotient
        bare, data["_left_kwargs"], data["_right_kwargs"] = bare
    again = copy.deepcopy(bare).with_units_from_data(**data)
    return copy.deepcopy(bare), {name: getattr(again, name).unit for name in model.param_names}


def adapt(f: Any, p0: Any, x: Any, y: Any) -> tuple[Foreign | None, Any]:
    """The model as a plain function if it is another library's, and what is left of p0."""
    if _is_astropy_model(f):
        (astropy := Astropy(f)).meet(x, y)
        return astropy, p0
    if is_lmfit_parameters(p0):
        parameters, p0 = p0, None
    elif _is_lmfit_model(f):
        parameters = guessed_parameters(f, x, y) if p0 is None else f.make_params()
    else:
        return None, p0
    (lmfit := Lmfit(f, parameters)).meet(x)
    return lmfit, p0
