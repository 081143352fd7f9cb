"""From the arguments of `fit` that describe a curve and its data to a `Problem`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._data import predictors, units
from .._data.columns import read_limits, read_sigma_x
from .._data.foreign import Foreign
from .._data.forms import Forms
from .._data.formulas import Formulas, read_effects
from .._data.observations import Observations
from .._data.overview import Overview, overview
from .._data.predictors import clean
from .._data.sets import read_by, read_names
from .._data.signature import argument_names, by_name, read_arguments, takes_any_name
from .._messages import add_note
from .._model.compiled import CompiledFunction
from .._model.curve_functions import CurveFunction, VectorisedFunction
from .._model.model import Model, UndefinedStart
from .._noise.kinds import read_noise
from .._settings import SETTINGS
from .._types import Array
from .curve import Curve, SetCurve
from .effects import addresses, with_correlations, with_formulas
from .errors_on_x import with_errors_on_x
from .noise import NoiseNames, noise_term
from .parameters import Entries, Parameters, read_parameters
from .problem import Problem, first_output
from .region import LEVELS, Region
from .sets import expand, read_roles
from .structure import of_factors, of_labels

_PROBES = 16
_SEVERAL_SETS = (
    "If ydata lists several data sets, join them with np.concatenate, and give the set of each "
    "observation as by."
)


def curve_problem(
    f: Any,
    xdata: Any,
    ydata: Any,
    sigma: Any,
    options: Mapping[str, Any],
    *,
    vectorized: bool,
    noise: Any,
    censored: Any,
    default_prior: bool,
    jac: Any = None,
    groups: Any = None,
    sigma_x: Any = None,
    x_errors: str = "measured",
    by: Any = None,
    local: Any = (),
    pooled: Any = (),
    effects: Any = None,
    table: Any = None,
    correlated: bool = False,
    starts: Any = None,
    foreign: Foreign | None = None,
    as_released: bool = False,
    carried: bool = False,
) -> Problem:
    """`options` holds those that name parameters. The rest are as `fit` describes them.

    `as_released` keeps the default priors of release 0.2, for a checkpoint that it began. With
    `carried`, no scale of the noise is integrated out.
    """
    _checks.problem_size(1, math.prod(getattr(ydata, "shape", ())))
    x_unit, y_unit = units.unit_of(xdata), units.unit_of(ydata)
    kind = read_noise(
        ("infer" if sigma is None else "known") if noise is None else noise, sigma is not None
    )
    taken = set(argument_names(f))
    if kind.integrable and takes_any_name(f):  # then p0 and fixed name the model's own
        taken |= {*(by_name(options["p0"]) or ()), *(by_name(options["fixed"]) or ())}
    noise_names = NoiseNames(kind, taken)
    known = [] if takes_any_name(f) else argument_names(f)
    roles, modelled = read_roles(by, local, pooled, known), read_effects(effects, table)
    read_names("effects", modelled, known)
    if modelled and (roles.local or roles.pooled):
        raise ValueError(
            "effects does not take local or pooled: write them as formulas. With a column 'set' of "
            "labels, pooled is '(1 | set)' and local is '0 + C(set)'"
        )
    if correlated and not (modelled or roles.pooled):
        raise ValueError("correlated=True needs effects, or pooled parameters")
    in_formula = addresses(modelled or roles.pooled * correlated)

    entries = Entries(units.ParameterUnits(foreign.units if foreign else {}, x_unit, y_unit))
    own = entries.take(
        options, lambda k: bool(noise_names.base(k)) or roles.addresses(k) or in_formula(k)
    )
    named = [own[o] for o in ("bounds", "prior", "periodic") if isinstance(own[o], Mapping)]
    mentioned = [
        *(name for given in named for name in given),
        *roles.local,
        *roles.pooled,
        *modelled,
    ]
    arguments, p0, suggested = read_arguments(f, own["p0"], own["fixed"], mentioned, entries.units)
    _checks.problem_size(len(arguments.free))
    own |= {"p0": p0, "fixed": arguments.fixed}
    one = parameters = read_parameters(entries, arguments.names, own, suggested)

    compiled = isinstance(jac, str)
    units_first = foreign is not None and foreign.needs_units
    forms = Forms(None if compiled else xdata, None if compiled else x_unit, y_unit, units_first)
    how = CompiledFunction if compiled else VectorisedFunction if vectorized else CurveFunction
    functions = forms.wrap(f), None if compiled else forms.wrap(jac), arguments
    data = _observations(xdata, ydata, sigma, groups, how(*functions), one.column("start"))
    if not compiled and x_unit is not None and isinstance(data.x, np.ndarray):
        point = one.column("start") * (
            1 + 0.0137 * (one.prior.high == np.inf) * (one.prior.low <= 0)
        )
        forms.check_units(partial(how(f, None, arguments).output, point), data.x, x_unit)
    if units.unit_of(sigma_x) is not None:
        sigma_x = units.magnitude("sigma_x", sigma_x, x_unit, True)
    uncertain = None if sigma_x is None else read_sigma_x(sigma_x, data)
    limits = None if censored is None else read_limits(censored, data.shape, data.kept)
    uses = {"censored": limits is not None, "sigma_x": uncertain, "complex": data.parts == 2}
    kind.check([use for use, used in (uses | {"covariance": data.has_covariance}).items() if used])

    structure, sets, series, mixed, whole = None, None, None, None, None
    if modelled:
        formulas = Formulas(effects, table, data)
        apart = None if by is None else np.array([*(found := read_by(by, data))[0], ""])[found[1]]
        whole, mixed, numbers, series = with_formulas(
            formulas, data, apart, one, entries, correlated, default_prior
        )
        series = np.tile(series[data.kept], data.parts)
    elif by is not None:
        labels, numbers = read_by(by, data)
        whole = expand(roles, labels, one, entries, default_prior)
        if correlated:
            whole, mixed = with_correlations(whole, entries)
    labels, fitted = [] if whole is None else whole.about.labels, len(one.names)
    if whole is not None:
        parameters, sets = whole.parameters, np.tile(numbers[data.kept], data.parts)
        joined = data.joins(numbers[data.kept])
        if mixed is not None and mixed.factors:
            structure = of_factors(mixed.factors, parameters, sets, joined, starts)
            if not kind.independent and series is not None and (series != sets).any():
                raise ValueError(
                    f"with random effects, {kind} needs the same parameters throughout a series, "
                    "but a covariate or a factor changes within one. Give each series as by"
                )
        elif mixed is None:
            structure = of_labels(whole, sets, joined, starts)
        fitted = len(whole.names) - (0 if structure is None else structure.pooled.size)
    if structure is None:
        _checks.problem_size(len(parameters.names), data.residuals)
    term = noise_term(
        *(noise_names, entries, data.residuals, fitted, data.residual_labels, data),
        sets=sets if series is None else series,
        limits=limits,
        errors_on_x=uncertain is not None,
        by_group=not as_released,
        by_blocks=carried or structure is not None,
    )
    raw = not (term.likelihood.least_squares or data.has_covariance)
    curve = Curve(how(*functions, data.shape, data.parts), data, raw)
    if whole is not None:
        bounds = [entries.marginal(name)[:2] for name in whole.about.pooled]
        curve = SetCurve(curve, whole.about, numbers, whole.link, whole.names, bounds)
        curve.effects = mixed

    def problem_at(x0: Array, output: Array) -> Problem:
        return Problem(model, parameters, term, x0, output, structure, foreign, True, default_prior)

    model, x0 = Model(curve, len(curve.names)), parameters.column("start")
    parameters.prior.check_start(x0)
    if uncertain is not None:
        curve.settle(x0)
        points = [x0, *_probes(parameters, x0, overview(data))[:8]]
        curve.shifts, term = with_errors_on_x(
            curve, term, uncertain, x_errors, points, sets, labels, parameters.names
        )
    try:
        (problem := problem_at(x0, first_output(model, x0))).start  # noqa: B018
    except Exception as error:
        if (text := predictors.text_in(xdata)) is not None:
            raise text from error
        if isinstance(ydata, list | tuple) and len(data.shape) > 1:
            add_note(error, _SEVERAL_SETS)
        if not isinstance(error, UndefinedStart):
            raise
        model.m, model.start = data.residuals * (1 + len(curve.shifts)), None
        prior, guessed = parameters.prior, parameters.column("guessed")
        region = Region(prior, prior.to_w(x0[None])[0], guessed, overview(data))
        if (other := _defined_start(model, region, problem_at)) is None:
            raise
        problem = problem_at(other, first_output(model, other))
    if forms.passes_units and entries.units.inferred:
        raise TypeError(
            f"f works with the units of xdata, so the unit in which it takes "
            f"{min(entries.units.inferred)} is not known: give that as a bare number"
        )
    return replace(problem, constant=True) if _is_constant(problem, curve, sets) else problem


def _probes(parameters: Parameters, x0: Array, data: Overview | None) -> Array:
    """Points on the scales of the data, at which to learn the form of the model."""
    prior = parameters.prior
    region = Region(prior, prior.to_w(x0[None])[0], np.zeros(len(x0), bool), data)
    return prior.transform.to_x(region.draw(np.random.default_rng(0), _PROBES, 1))


def _is_constant(problem: Problem, curve: Curve, sets: Array | None) -> bool:
    """Whether the curve is flat within each set at the start, and wherever else it is tried."""
    data = curve.data
    sets = np.zeros(len(data.kept), int) if sets is None else sets[: len(data.kept)]
    first = np.unique(sets, return_index=True)[1][sets]

    def flat(f: Array) -> bool:
        if data.has_covariance and len(data.kept) > 2000:  # it would take an inverse
            return False
        mu = data.predictions(f[:, : data.residuals], not curve.raw)
        rounding = 1e-12 * (np.abs(mu) + np.abs(data.y[data.kept]).max())
        return not (np.abs(mu - mu[:, first]) > rounding).any()

    if not flat(problem.output[None]):
        return False
    for x in _probes(problem.own, problem.x0, problem.overview):
        inside, f, *_ = problem.model.evaluate(x[None], False)
        if inside[0] and not flat(f):
            return False
    return True


def _observations(
    xdata: Any, ydata: Any, sigma: Any, groups: Any, function: CurveFunction, start: Array
) -> Observations:
    x_unit, y_unit = units.unit_of(xdata), units.unit_of(ydata)
    x, y = units.magnitude("xdata", xdata, x_unit), units.magnitude("ydata", ydata, y_unit)
    if isinstance(y, int | float | np.number) or getattr(y, "ndim", None) == 0:
        with warnings.catch_warnings():  # one number stands for all, as for residuals
            warnings.simplefilter("ignore")
            y = np.broadcast_to(y, function.output_shape(start, clean(x)))
    if units.unit_of(sigma := units.as_sd(sigma)) is not None:
        matrix = y_unit is not None and np.size(y) > 1 and np.shape(sigma) == (np.size(y),) * 2
        unit = units.of_differences(y_unit) ** 2 if matrix else y_unit
        sigma = units.magnitude("sigma", sigma, unit, not matrix)
    x = predictors.without_unread_gaps(x, partial(function.output, start))
    data = Observations(x, y, sigma, groups)
    data.units = x_unit, y_unit
    data.axis_labels = units.label(xdata, x_unit, "x"), units.label(ydata, y_unit, "y")
    return data


def _defined_start(model: Model, region: Region, problem_at: Any) -> Array | None:
    """A start at which the data are possible. It changes no entry that the user gave."""

    def error(x: Array, f: Array) -> float:
        try:
            problem = problem_at(x, f)
            likelihood, start = problem.noise.likelihood, problem.start
        except (ValueError, ArithmeticError):
            return np.inf
        if likelihood.least_squares:
            return float(np.abs(f).max())
        return float(likelihood.squares_of_output(f[None], start[None])[0, 0])

    rng = np.random.default_rng(0)  # the start identifies a checkpoint, so it follows no seed
    for level in range(len(LEVELS) * (not region.guessed.all())):
        w = np.where(region.guessed, region.start, region.draw(rng, SETTINGS.screened, level + 1))
        x = region.prior.transform.to_x(w)
        inside, f, *_ = model.evaluate(x, False)
        errors = np.array(list(map(error, x, f)))
        errors = np.where(inside & np.isfinite(errors), errors, np.inf)
        if errors.min() < np.inf:
            return x[errors.argmin()]
    return None
