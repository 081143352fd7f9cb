"""Today's objects, built from the pickles of releases 0.1 and 0.2.

An `old` object only holds its state (`pickling.Inert`). Its attributes, and the names in the
strings here, are those of its release, and follow no renaming.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays.diagnostics import FEWEST_DRAWS
from .._arrays.trace import assemble
from .._data.observations import Observations
from .._data.signature import Arguments
from .._density.curvature import Curvature
from .._density.gaussian_prior import GaussianPrior
from .._density.priors import Prior
from .._density.quantiles import Quantile, Square, Wrapped
from .._density.set_target import Blocks, SetTarget
from .._density.target import State, Target
from .._density.transform import Transform
from .._engine.blocks.evidence import NestedImportance
from .._engine.dense.evidence import Bridge
from .._engine.emulated.emulator import Domain, Emulator
from .._engine.emulated.kriging import Coordinates, Kriging, Shape
from .._engine.evidence import Evidence
from .._engine.record import Record
from .._files import engine_state
from .._files.thesis_file import ChainFile
from .._model.compiled import Compiled, CompiledFunction
from .._model.curve_functions import CurveFunction, VectorisedFunction
from .._model.functions import Output, ResidualFunction, ThesisFunction
from .._model.link import Link
from .._model.model import Model
from .._noise.kinds import KINDS
from .._noise.likelihood import IntegratedScales, Likelihood
from .._noise.priors import HalfCauchy, LogUniform
from .._noise.scoring import Scored
from .._problem.curve import Curve, EmulatedCurve, SetCurve
from .._problem.problem import Term
from .._thesis.backoff import BackOff
from .._thesis.chains import Chains, thesis_target
from .._thesis.gaussian import Gaussian
from .pickling import DROPPED, Inert, unpack

_CALLS_OF_FIRST_RELEASE = 64_000  # for an evidence


def posterior_state(record: Record, *packed: Any) -> tuple[Record, Term | None, Any, bool]:
    """The record, the term, the evidence, and whether any part of the model is lost."""
    parts = [_opened(part) for part in (*packed, None)[:3]]  # 0.1 stored no likelihood
    curve, fitted, likelihood = (None if part is DROPPED else part for part in parts)
    term, evidence = fitted or (None, None)
    if likelihood is None and curve is not None and record.description.noise_names is None:
        likelihood = _least_squares(_groups(curve.data, record.description.groups))
    if curve is not None and likelihood is not None:
        term = Term(curve, likelihood)
    return record, term, evidence, any(part is DROPPED for part in parts)


def sampler_state(state: dict[str, Any]) -> tuple[ThesisFunction, Chains, ChainFile]:
    """Where a released class still exists, the state holds one of those with the old attributes."""
    own, old, old_file = state["_function"], state["_chains"], state["_file"]
    function, counted = ThesisFunction(own.model, own.args, own.vectorized), old.target.model
    model = Model(function)
    model.m, model.calls, model.not_finite = counted.m, counted.calls, counted.not_finite
    target = thesis_target(model, GaussianPrior(*old.target.prior))
    trace = assemble([old.trace._data[:, : old.trace.length]])
    chains = Chains(target, old.rng, old.x, trace, BackOff(*old.rule), old.counts)
    if old.output is not None:
        chains.output = Output(*old.output)
    if old.point is not None:
        where, R, c, log_det = old.point
        curvature = Curvature(R) if isinstance(R, np.ndarray) else Curvature(*R)
        chains.point = Gaussian(State(*where), curvature, c, log_det)
    file = ChainFile()
    file._stamp, file._end = old_file._stamp, old_file._end
    file._held = type(file._held)(*old_file._held)
    return function, chains, file


def _opened(packed: Any) -> Any:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "left out")  # the fit has said so
            return _rebuild(unpack(packed, released=True))
    except Exception:  # an object of another library may open, and then not work
        return DROPPED


def _rebuild(old: Any) -> Any:
    if type(old) is list:
        return [_rebuild(part) for part in old]
    if type(old) is dict:
        return {key: _rebuild(part) for key, part in old.items()}
    if not isinstance(old, Inert):
        return old
    state, name = vars(old), type(old).__name__
    if "rebuilt" not in state:  # what was shared stays so
        state["rebuilt"] = _BUILDERS[name](old)
    return state["rebuilt"]


def _call(kind: Callable[..., Any], attributes: str = "") -> Callable[[Any], Any]:
    """A builder that hands these attributes, or else a tuple's fields, to a constructor."""
    return lambda old: kind(
        *_rebuild([getattr(old, name) for name in attributes.split()] or [*old])
    )


def _record(name: str, attributes: str = "") -> Callable[[Any], Any]:
    """The same for a type that checkpoints hold under this name."""
    keys = engine_state.RECORDS[name][1].split()

    def build(*parts: Any) -> Any:
        return engine_state.rebuild({"record": name, **dict(zip(keys, parts, strict=False))})

    return _call(build, attributes)


def _observations(old: Any) -> Observations:
    y, sigma = old.y.reshape(old._given_shape), old.sd if old.has_sigma else None
    data = Observations(old.whole_x, y, sigma)
    data.labels = None if old.labels is None else old.labels.astype(str)  # as they were spelt
    data._inverse_root = old._inverse_root
    data.units = getattr(old, "units", data.units)
    data.axis_labels = getattr(old, "axis_labels", data.axis_labels)
    return data


def _curve(old: Any) -> Curve:
    one, data = getattr(old, "members", [old])[0], _observations(old.data)
    compiled = type(one).__name__ == "CompiledCurve"
    how = CompiledFunction if compiled else VectorisedFunction if one.vectorized else CurveFunction
    f, jac = _rebuild([one.f, None if compiled else one.jac])
    function = how(f, jac, Arguments(*one.parameters), data.shape, data.parts)
    curve = Curve(function, data, getattr(old, "raw", False), getattr(old, "shifts", ()))
    if one is not old:
        names, table = next(iter(old.parameters)), old.table
        fixed = np.append(np.ones(len(names)), old.constants)[table]
        link = Link(curve.names, np.where(table < len(names), table, -1), fixed)
        curve = SetCurve(curve, old.about, old.sets, link, names, old.pooled_bounds)
    if getattr(one.x, "ndim", 1) > 1:  # a column of x stays one, if the model needed that
        curve.x = data.x
    return curve


def _groups(data: Observations, labels: list[str] | None) -> Any:
    """The number of each residual's integrated scale."""
    if labels is None or data.residual_labels is None:
        return labels and np.zeros(data.residuals, int)
    return np.array([labels.index(label) for label in data.residual_labels.astype(str)])


def _least_squares(groups: Any) -> Likelihood:
    return Likelihood() if groups is None else IntegratedScales(groups)


def _scored(old: Any) -> Likelihood:
    own, groups = old.noise, int(old.group.max()) + 1
    # Only proportional noise asks whether sigma was given. Without it, it has a `noise`.
    noise = KINDS[own.kind](own.function, "noise" not in own.places)
    for name, value in (vars(old) | vars(own.distribution)).items():
        if name in ("before", "gaps", "whole_y", "kept", "trials"):
            setattr(noise, name, value)
    columns = np.array([*own.places.values()], int).reshape(-1, groups).T
    link = Link([*own.places], columns, np.reshape([*own.held.values()], (-1, groups)).T)
    return (noise.likelihood or Scored)(noise, link, old.y, old.sigma, old.group, old.limits)


def _prior(old: Any) -> Prior:
    (mean, root), joint = old.gaussian, None
    roots = getattr(old, "roots", np.abs(root).sum(axis=0))
    if not GaussianPrior(mean, root).diagonal:
        roots, joint = np.zeros(len(mean)), root
    return Prior(old.names, old.low, old.high, mean, roots, _transform(old), joint)


def _transform(holder: Any) -> Transform:
    return _rebuild(getattr(holder, "transform", None) or holder.coordinates)


def _evidence(old: Any) -> tuple[Term, Evidence]:
    """With the term of its target, which is the only one that a fit of residuals has."""
    own, estimator = old.target, None
    model = Model(_rebuild(own.model.function), getattr(own.model, "n", None))
    model.m, model.start = own.model.m, getattr(own.model, "start", None)
    old_likelihood = getattr(own, "likelihood", None) or own.noise
    likelihood, prior = _rebuild(old_likelihood), _prior(getattr(old, "prior", own.prior))
    if hasattr(own, "blocks"):
        sets = SetTarget(model, prior, _transform(own), likelihood, _rebuild(own.blocks))
        prior = prior.part(np.delete(np.arange(sets.n), sets.blocks.slots[:, : sets.pooled]))
        estimator = old.kernel and NestedImportance(sets, _rebuild(old.kernel))
    elif old.draws.shape[1] >= 4 * FEWEST_DRAWS:
        method = getattr(own, "excluded", None)
        excluded = method and _rebuild(method.__self__).in_copy
        gaussian = GaussianPrior(*own.prior)
        target = Target(model, gaussian, _transform(own), likelihood, excluded=excluded)
        estimator = Bridge(target, _rebuild(getattr(old, "q", None)), old.draws)
    constant = old.log_constant + getattr(old_likelihood, "constant", likelihood.log_constant())
    calls = getattr(old, "max_calls", _CALLS_OF_FIRST_RELEASE)
    evidence = Evidence(estimator, prior, constant, old.converged, old.seed, calls)
    return Term(model.function, likelihood), evidence


# By the name of the released class.
_BUILDERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["Evidence", "SetEvidence"], _evidence),
    **dict.fromkeys(["Curve", "CompiledCurve", "SetCurve"], _curve),
    **dict.fromkeys(["Scored", "Serial", "UserLikelihood"], _scored),
    **dict.fromkeys(["Noise", "InferredNoise"], _call(_least_squares, "groups")),
    **dict.fromkeys(["Likelihood", "KnownNoise"], _call(Likelihood)),
    "_ByKeyword": lambda old: old.function,  # `CurveFunction` wraps it again
    "_Residuals": lambda old: ResidualFunction(old.fun, old.jac, old.args, old.vectorized),
    "ThesisFunction": lambda old: ThesisFunction(old.model, old.args, old.vectorized, True),
    "Compiled": _call(Compiled, "one"),
    "Coordinates": _call(Transform, "low high softness quantiles"),
    "Transform": _call(Transform, "low high scale quantiles periods"),
    "Quantile": _call(Quantile, "distribution low high"),
    "Wrapped": _call(Wrapped, "distribution period low"),
    "Square": _call(Square),
    "HalfCauchy": _call(HalfCauchy, "scale"),
    "LogUniform": _call(LogUniform, "low high"),
    "Blocks": _call(Blocks),
    "Population": _call(lambda columns, held: Link([""] * columns.shape[1], columns, held)),
    "EmulatedCurve": _call(EmulatedCurve, "true emulator"),
    "Emulator": _call(Emulator, "kriging centre basis domain limits linked"),
    "Domain": _call(Domain, "frame points coefficients"),
    "Kriging": _call(Kriging),
    "Frame": _call(Coordinates),
    "Shape": _call(Shape),
    "Approximation": _record("approximation"),
    "Component": _record("component"),
    "TriangularMap": _record("triangular_map"),
    "StudentMixture": _record("student_mixture"),
    "Modes": _record("modes"),
    "Optima": _record("optima"),
    "Curvature": _record("curvature"),
    "Sweep": _record("sweep", "stand_in mixture short sizes q shared_short shared_size repeats"),
    "StandIn": _record("stand_in"),
    "SetMixture": _record("set_mixture"),
}
