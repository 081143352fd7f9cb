"""What all the fits share. It is read from the `Problem` of one, so the rules are `fit`'s."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data.signature import argument_names
from .._density.priors import Prior
from .._messages import add_note, listing, silenced
from .._model.functions import OutsideDomain
from .._noise.function import NoiseFunction
from .._noise.noise import Noise
from .._problem.curve import Curve
from .._problem.from_curve import curve_problem
from .._problem.problem import Problem
from .._problem.region import Region
from .._search.ordering import swaps
from .._solve import read_prior
from .._types import Array
from .grid import Chunk

_PROBES = 5
_MOST_SWAPPED = 9  # parameters, among which swaps are tried


@dataclass(frozen=True)
class Call:
    """The user's arguments, with None in `options` for each value that varies over the grid."""

    f: Callable[..., Any]
    xdata: Any
    options: dict[str, Any]  # p0, fixed, bounds, prior, periodic and noise
    derive: Mapping[str, Callable[..., Any]]
    ess: int
    max_calls: int | None
    entropy: int
    vectorized: bool = False

    def of(self, chunk: Chunk, i: int) -> dict[str, Any]:
        """The arguments of `gnm.fit` for one fit."""
        own, options = {key: array[i] for key, array in chunk.arrays.items()}, dict(self.options)
        for (option, name), value in own.items():
            if option in ("p0", "fixed"):
                options[option] = options[option] | {name: value}
            elif option in ("low", "high"):
                low, high = options["bounds"][name]
                pair = (value, high) if option == "low" else (low, value)
                options["bounds"] = options["bounds"] | {name: pair}
            if option == "p0" and np.isnan(value):
                del options[option][name]
        if ("upper", "") in own:
            options["censored"] = {side: own[side, ""] > 0 for side in ("upper", "lower")}
        data = {"f": self.f, "xdata": self.xdata, "ydata": own["y", ""]}
        return data | options | {"sigma": own.get(("sigma", "")), "vectorized": self.vectorized}


@dataclass(frozen=True)
class Plan:
    call: Call
    problem: Problem  # in which a fixed value that varies over the grid is a free parameter
    held: list[str]  # the names of those

    @cached_property
    def columns(self) -> Array:
        """Those of the problem's parameters that are sampled."""
        return np.flatnonzero([name not in self.held for name in self.problem.prior.names])

    @cached_property
    def prior(self) -> Prior:
        return self.problem.prior.part(self.columns)

    @cached_property
    def region(self) -> Region:
        start = self.prior.to_w(self.problem.start[None, self.columns])[0]
        return Region(self.prior, start, self.problem.guessed[self.columns], self.problem.overview)

    @property
    def curve(self) -> Curve:
        assert self.problem.term.curve is not None
        return self.problem.term.curve

    @property
    def noise(self) -> Noise:
        return self.problem.noise.likelihood.noise

    @property
    def integrated(self) -> bool:
        """Whether the noise is a scale that is integrated out."""
        return bool(len(self.problem.noise.likelihood.sizes))

    @cached_property
    def names(self) -> list[str]:
        return [name for name in self.problem.own.names if name not in self.held]

    @cached_property
    def noise_names(self) -> list[str]:
        return [name for name in self.problem.noise.parameters.names if name not in self.held]

    @property
    def outputs(self) -> list[str]:
        return [*self.names, *self.noise_names, *self.call.derive]

    @cached_property
    def constants(self) -> dict[str, Any]:
        """The fixed values, and the defaults of the arguments of f that are not fitted."""
        own = inspect.signature(self.call.f).parameters.values() if self.call.derive else ()
        defaults = {one.name: one.default for one in own if one.default is not one.empty}
        return defaults | self.problem.parameters.fixed

    @cached_property
    def linear(self) -> Array:
        """Which of the sampled parameters the curve is linear in."""
        a, b = self.probes()[1:3]
        moves = np.diag(b - a)[self.columns]
        near, middle, far = (self.curves(a + t * moves) for t in (0, 0.5, 1))
        return np.abs(near + far - 2 * middle).max(axis=1) < 1e-9 * np.abs(far - near).max(axis=1)

    @cached_property
    def symmetries(self) -> Array:
        """Matrices (k, n, n) on the sampled x that swap terms or flip signs, and keep the curve."""
        n, eye = len(self.names), np.eye(len(self.columns))
        pairs = list(itertools.combinations(range(n), 2)) if n <= _MOST_SWAPPED else []
        found = [eye * (1 - 2 * eye[i]) * (1 - 2 * eye[j]) for i, j in pairs]
        found += [eye * (1 - 2 * eye[i]) for i in range(n)]
        found += [eye[order] for count in (1, 2, 3) for order in swaps(len(eye), pairs, count)]
        point, maps = self.probes()[1], np.array(found)
        images = np.tile(point, (len(maps), 1))
        images[:, self.columns] = maps @ point[self.columns]
        prior = self.problem.prior
        inside = ((images >= prior.low) & (images <= prior.high)).all(axis=1)
        curves = self.curves(np.vstack([point, images[inside]]))
        return maps[inside][np.abs(curves - curves[0]).max(axis=1)[1:] < 1e-11 * np.ptp(curves[0])]

    def curves(self, points: Array) -> Array:
        """The model (k, m) at points (k, n) of the problem. It is NaN where the model fails."""
        curve, points = self.curve, points[:, : len(self.problem.own.names)]
        try:
            return curve.data.of_kept(
                curve.values(points, curve.x, curve.data.called_shape, [])[1], 1
            )
        except (OutsideDomain, OverflowError):  # at some point of a batch
            if len(points) == 1:
                return np.full((1, len(curve.data.kept)), np.nan)
        return np.vstack([self.curves(half) for half in np.array_split(points, 2)])

    def derived(self, values: dict[str, Any]) -> list[Array]:
        """From the arrays of the sampled and the held parameters."""
        values, found = self.constants | values, []
        shape = values[self.names[0]].shape
        for function in self.call.derive.values():
            own = {name: values[name] for name in _asked(function) if name in values}
            try:
                found.append(np.broadcast_to(function(**own), shape))
            except (TypeError, ValueError):  # it takes only numbers
                found.append(np.broadcast_to(np.vectorize(function, [float])(**own), shape))
        return found

    def probes(self) -> Array:
        """Points of the problem, the same in every run."""
        points = np.tile(self.problem.start, (_PROBES, 1))
        w = self.region.draw(np.random.default_rng(0), _PROBES - 1, 0)
        points[1:, self.columns] = self.prior.transform.to_x(w)
        return points


def _asked(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


def make_plan(call: Call, chunk: Chunk, i: int, vectorized: bool | None) -> Plan:
    """From fit i of the chunk, which must have data. With `vectorized` None, a test decides."""
    held = [name for option, name in chunk.arrays if option == "fixed"]
    call = replace(call, vectorized=bool(vectorized))
    plan = Plan(call, _problem(call, chunk, i, held), held)
    if vectorized is None:
        call, points = replace(call, vectorized=True), plan.probes()
        try:
            with silenced():
                batched = Plan(call, _problem(call, chunk, i, held), held)
            one, all_ = plan.curves(points), batched.curves(points)
            if np.allclose(all_, one, 1e-9, 1e-12 * np.nanmax(np.abs(one)), equal_nan=True):
                plan = batched
        except Exception:  # it takes no batch
            pass
    return _checked(plan)


def _problem(call: Call, chunk: Chunk, i: int, held: list[str]) -> Problem:
    """It has no gap of that fit's own, and no bound that is that fit's alone."""
    own = call.of(chunk, i)
    usable = np.isfinite(own["ydata"]) & np.isfinite(1.0 if own["sigma"] is None else own["sigma"])
    y = np.where(usable, own["ydata"], own["ydata"][usable].min())
    sigma = (
        None if own["sigma"] is None else np.where(usable, own["sigma"], own["sigma"][usable][0])
    )
    options = {key: own[key] for key in ("p0", "fixed", "bounds", "periodic")}
    options["prior"], default_prior = read_prior(own["prior"])
    if held:
        if not isinstance(options["p0"], Mapping | None):
            raise ValueError("where a fixed value varies over the grid, give p0 by name")
        options["p0"] = dict(options["p0"] or {}) | {name: own["fixed"][name] for name in held}
        options["fixed"] = {k: v for k, v in own["fixed"].items() if k not in held}
        if own["p0"] is None:  # or the arguments with defaults would no longer be fitted
            options["bounds"] = _mentioning(call.f, options["bounds"], own["fixed"])
    for option, name in chunk.arrays:
        if option in ("low", "high") and name in {
            *(_named(own["prior"])),
            *(own["periodic"] or ()),
        }:
            raise ValueError(f"the bounds of {name} vary over the grid, so it can have no prior")
    # With a limit, the scale of the noise is carried, as it must be if that is held.
    carried = "censored" in own or ("noise" in held and own["noise"] in (None, "infer"))
    censored = {"upper": np.arange(len(y)) == y.argmin()} if carried else None
    return curve_problem(
        *(call.f, call.xdata, y, sigma, options),
        vectorized=call.vectorized,
        noise=own["noise"],
        censored=censored,
        default_prior=default_prior,
    )


def _named(prior: Any) -> list[str]:
    return list(prior) if isinstance(prior, Mapping) else []


def _mentioning(f: Callable[..., Any], bounds: Any, fixed: Mapping[str, Any]) -> Any:
    if not isinstance(bounds, Mapping | None):
        return bounds
    return {name: (None, None) for name in argument_names(f) if name not in fixed} | {
        **(bounds or {})
    }


def _checked(plan: Plan) -> Plan:
    """Refuse what would fail, or mislead, in every chunk."""
    noise, points, known = plan.noise, plan.probes(), plan.problem.parameters
    if not noise.independent:
        raise ValueError(f"fit_each needs independent observations, which {noise} does not have")
    if isinstance(noise, NoiseFunction):
        noise.check_batches(plan.curves(points), points[0, len(plan.problem.own.names) :])
    names = [*known.names, *plan.constants, *plan.noise_names]
    values = dict(zip(known.names, points.T[:, None], strict=True))
    values = {name: np.ones((1, len(points))) for name in plan.noise_names} | values
    for name, function in plan.call.derive.items():
        if name in names:
            raise ValueError(f"derive names {name!r}, which is a parameter already")
        if not set(_asked(function)) & set(names):
            raise ValueError(f"derive[{name!r}] must take some of {listing(names)}, by name")
    try:
        together = plan.derived(values)
        alone = plan.derived({name: value[:, -1:] for name, value in values.items()})
    except Exception as error:
        add_note(error, f"A function in derive raised this. The parameters are {listing(names)}.")
        raise
    for name, every, one in zip(plan.call.derive, together, alone, strict=True):
        if not np.allclose(every[:, -1:], one, atol=0, equal_nan=True):
            raise ValueError(f"derive[{name!r}] gets arrays of draws, and must work on each alone")
    return plan
