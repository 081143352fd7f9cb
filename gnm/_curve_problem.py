"""From the arguments of `fit` that describe a curve and its data to a `Problem`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._data import units
from ._data.forms import Forms
from ._data.marks import read_sigma_x
from ._data.observations import Observations
from ._data.predictors import clean
from ._data.sets import read_by
from ._data.signature import Parameters, argument_names, by_name, read_parameters, takes_any_name
from ._density.priors import Prior, build_prior
from ._density.scoring import SLOPE_STEP
from ._likelihoods import of_curve
from ._model.compiled_curve import CompiledCurve
from ._model.curve import Curve
from ._model.set_curve import SetCurve
from ._noise_plan import NoisePlan
from ._problem import Problem
from ._set_plan import SetPlan
from ._structure import of_labels
from ._types import Array


class Given(NamedTuple):
    """As `fit` describes them."""

    f: Any
    xdata: Any
    ydata: Any
    p0: Any
    sigma: Any
    jac: Any
    fixed: Any
    bounds: Any
    prior: Any
    periodic: Any
    noise: Any
    groups: Any
    censored: Any
    sigma_x: Any
    by: Any
    local: Any
    pooled: Any
    vectorized: bool
    starts: Any


class _OneSet(NamedTuple):
    """The parameters of f."""

    parameters: Parameters
    prior: Prior
    laws: Any  # the option `prior`, without the entries for the noise or for single sets
    x0: Array
    guessed: Array


def curve_problem(given: Given) -> tuple[Problem, Any]:
    """The problem, and `starts` for its free parameters."""
    f, default = given.f, "infer" if given.sigma is None else "known"
    noise = NoisePlan(
        default if given.noise is None else given.noise, given.sigma is not None, argument_names(f)
    )
    if noise.kind == "infer" and takes_any_name(f):  # then p0 and fixed name the model's own
        noise.taken |= {*(by_name(given.p0) or ()), *(by_name(given.fixed) or ())}
    sets = SetPlan(
        given.by, given.local, given.pooled, [] if takes_any_name(f) else argument_names(f)
    )
    parameters, prior, laws, x0, guessed = _one_set(given, noise, sets)
    fixed = {name: float(value) for name, value in parameters.fixed.items()}

    x_unit, y_unit = units.unit_of(given.xdata), units.unit_of(given.ydata)
    compiled = isinstance(given.jac, str)
    forms = Forms(
        None if compiled else given.xdata,
        None if compiled else x_unit,
        y_unit,
        getattr(f, "needs_units", False),
    )
    f, jac = forms.wrap(f), None if compiled else forms.wrap(given.jac)
    data = _observations(
        given,
        x_unit,
        y_unit,
        lambda x: Curve(f, None, Observations(x, 0.0), parameters, given.vectorized).output_shape(
            x0, clean(x)
        ),
    )
    data.units = x_unit, y_unit
    data.axis_labels = units.label(given.xdata, x_unit, "x"), units.label(given.ydata, y_unit, "y")
    sigma_x = (
        None
        if given.sigma_x is None
        else units.magnitude(
            "sigma_x", given.sigma_x, x_unit if units.unit_of(given.sigma_x) else None, True
        )
    )
    shifts = [] if sigma_x is None else read_sigma_x(sigma_x, data)

    structure, of_set, fitted, starts = None, None, len(x0), given.starts
    if given.by is None:
        curve = (CompiledCurve if compiled else Curve)(f, jac, data, parameters, given.vectorized)
        starts = _free_entries(starts, parameters)
    else:
        labels, numbers = read_by(given.by, data)
        whole = sets.expand(labels, parameters, prior, laws, x0, guessed)
        every = Parameters(whole.prior.names[: whole.of_model], {}, [])
        own = parameters, whole.about, numbers, whole.table, whole.constants
        curve = SetCurve(f, jac, data, every, given.vectorized, *own, compiled)
        places = [parameters.free.index(name) for name in whole.about.pooled]
        curve.pooled_bounds = [(prior.low[j], prior.high[j]) for j in places]
        x0, guessed, fixed = whole.x0, whole.guessed, fixed | whole.fixed
        of_set, fitted = np.tile(numbers[data.kept], data.parts), whole.of_model - whole.pooled.size
        structure = of_labels(whole, of_set, data, starts)
        prior = whole.prior if structure else whole.prior.dense(np.arange(len(x0)))
    if structure is None:
        _checks.problem_size(len(x0), data.residuals)
    blocks = structure is not None
    stated = of_curve(noise, data, fitted, given.censored, bool(shifts), blocks, of_set)
    curve.raw, curve.shifts = stated.raw, [SLOPE_STEP * shift for shift in shifts]
    return Problem(
        curve, x0, prior, lambda *_: stated, fixed, curve, guessed, structure, blocks
    ), starts


def _one_set(given: Given, noise: NoisePlan, sets: SetPlan) -> _OneSet:
    p0, fixed, bounds, laws = (
        sets.take(option, noise.take(option, getattr(given, option)))
        for option in ("p0", "fixed", "bounds", "prior")
    )
    p0, periodic = (
        None if by_name(given.p0) and not by_name(p0) else p0,
        sets.take("periodic", given.periodic),
    )
    mentioned = [
        name for own in (bounds, laws, periodic) if isinstance(own, Mapping) for name in own
    ]
    parameters, start, suggested = read_parameters(given.f, p0, fixed, [*mentioned, *sets.own])
    _checks.problem_size(len(parameters.free))
    _checks.not_pairs(bounds := _free_bounds(bounds, parameters))
    prior = build_prior(
        parameters.free,
        bounds,
        _without_fixed(laws, parameters),
        _without_fixed(periodic, parameters),
    )
    guessed = np.array([name in start or name in suggested for name in parameters.free])
    return _OneSet(parameters, prior, laws, _start(prior, start, suggested), guessed)


def _observations(given: Given, x_unit: Any, y_unit: Any, output_shape: Any) -> Observations:
    x, y = (
        units.magnitude("xdata", given.xdata, x_unit),
        units.magnitude("ydata", given.ydata, y_unit),
    )
    if isinstance(y, int | float | np.number) or getattr(y, "ndim", None) == 0:
        with (
            warnings.catch_warnings(),
            np.errstate(all="ignore"),
        ):  # as for a model that returns residuals
            warnings.simplefilter("ignore")
            y = np.broadcast_to(y, output_shape(x))
    sigma = given.sigma
    if units.unit_of(sigma) is not None:
        matrix = y_unit is not None and np.size(y) > 1 and np.shape(sigma) == (np.size(y),) * 2
        sigma = units.magnitude("sigma", sigma, y_unit**2 if matrix else y_unit, not matrix)
    return Observations(x, y, sigma, given.groups)


def _without_fixed(option: Any, parameters: Parameters) -> Any:
    """A dict may keep its entry for a parameter that is fixed for the moment."""
    if not isinstance(option, Mapping):
        return option
    return {name: value for name, value in option.items() if name not in parameters.fixed}


def _free_entries(values: Any, parameters: Parameters) -> Any:
    """An array whose last axis covers all parameters, cut down to the free ones."""
    if not parameters.fixed or np.shape(values)[-1:] != (len(parameters.names),):
        return values
    return np.asarray(values)[..., [name not in parameters.fixed for name in parameters.names]]


def _free_bounds(bounds: Any, parameters: Parameters) -> Any:
    """The bounds of the free parameters. A fixed one must respect any that are given for it."""
    names, fixed = parameters.names, parameters.fixed
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    if isinstance(bounds, Mapping):
        held = {name: pair for name, pair in bounds.items() if name in fixed}
        free = _without_fixed(bounds, parameters)
    elif fixed and hasattr(bounds, "__len__") and len(bounds) == 2:
        sides = [
            side if np.shape(side) == (len(names),) else [None] * len(names) for side in bounds
        ]
        held = {name: pair for name, *pair in zip(names, *sides, strict=True) if name in fixed}
        free = [_free_entries(side, parameters) for side in bounds]
    else:
        return bounds
    for name, pair in held.items():
        if list(np.ravel(pair)) == [fixed[name]] * 2:  # equal bounds agree with fixing it
            continue
        box = build_prior([name], {name: pair}, None)
        if not box.low[0] <= fixed[name] <= box.high[0]:
            raise ValueError(
                f"{name} is fixed at {fixed[name]}, outside its bounds "
                f"[{box.low[0]}, {box.high[0]}]"
            )
    return free


def _start(prior: Prior, given: dict[str, float], suggested: dict[str, float]) -> Array:
    x0 = np.array(prior.default_start(), float)
    for j, name in enumerate(prior.names):
        if name in given:
            x0[j] = given[name]
        elif prior.low[j] < suggested.get(name, np.nan) < prior.high[j]:
            x0[j] = suggested[name]
    return x0
