"""The table of parameters, with a row for each scalar, and the options that fill it by name."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._data.labels import respelt
from .._data.signature import by_name, one_number
from .._data.units import ParameterUnits, quantities
from .._density.gaussian_prior import GaussianPrior, gaussian_prior
from .._density.marginal import Marginal
from .._density.priors import Prior
from .._messages import listing
from .._types import Array

OPTIONS = ("p0", "fixed", "bounds", "prior", "periodic")


class Parameter(NamedTuple):
    name: str
    start: float
    guessed: bool  # whether the user gave the start
    prior: Marginal | None  # None for one that is fixed at `start`
    block: int = -1  # the data set that it belongs to, if any
    chosen: str = ""  # its prior in words, if that is proper and not the user's


@dataclass(frozen=True)
class Parameters:
    """Those of the model come first, then those of the populations, then those of the noise."""

    rows: Sequence[Parameter]
    joint: Array | None = None  # as for `Prior`

    def __add__(self, other: Parameters) -> Parameters:
        return Parameters([*self.rows, *other.rows], self.joint)

    @cached_property
    def free(self) -> list[Parameter]:
        return [row for row in self.rows if row.prior is not None]

    @cached_property
    def names(self) -> list[str]:
        """Of the free ones, as are the arrays below."""
        return [row.name for row in self.free]

    @property
    def fixed(self) -> dict[str, float]:
        return {row.name: row.start for row in self.rows if row.prior is None}

    def column(self, field: str) -> Array:
        return np.array([getattr(row, field) for row in self.free])

    @cached_property
    def prior(self) -> Prior:
        return Prior.of(self.names, [row.prior for row in self.rows if row.prior], self.joint)


class Entries:
    """The `OPTIONS` by name. `height[7]` inherits those that it lacks from `height`."""

    def __init__(self, units: ParameterUnits | None = None) -> None:
        self.units = units or ParameterUnits()
        self.given: dict[str, dict[str, Any]] = {option: {} for option in OPTIONS}
        self._marginals: dict[Any, tuple[Any, Marginal]] = {}

    def take(self, options: Mapping[str, Any], wanted: Callable[[str], bool]) -> dict[str, Any]:
        """Keep the entries under the wanted names, and return the options without them."""
        rest = dict(options)
        for option, value in options.items():
            entries = by_name(value) if option in ("p0", "fixed") else value
            if isinstance(entries, Mapping):
                own = {k: v for k, v in entries.items() if isinstance(k, str) and wanted(k)}
                self.given[option] |= own
                if own:
                    rest[option] = {k: v for k, v in entries.items() if k not in own} or None
        return rest

    def respell(self, labels: list[str], wanted: Callable[[str], bool]) -> None:
        """Let each wanted name hold its label as that is spelt among `labels`."""
        known = set(labels)
        for option, given in self.given.items():
            self.given[option] = {
                respelt(k, known) if wanted(k) else k: v for k, v in given.items()
            }

    def get(self, option: str, *names: str) -> Any:
        """The entry under the first of these names that has one."""
        given = self.given[option]
        return next((given[name] for name in names if given.get(name) is not None), None)

    def number(self, option: str, *names: str) -> float | None:
        value = self.get(option, *names)
        return None if value is None else one_number(option, names[0], self.units(names[0], value))

    def bounds(self, *names: str) -> tuple[float, float]:
        pair, name = self.get("bounds", *names), names[0]
        if pair is None:
            return -math.inf, math.inf
        if not (quantities(pair) or np.ndim(pair) == 1) or len(pair) != 2:
            raise ValueError(f"the bounds of {name} must be (low, high), got {pair!r:.80}")
        sides = [
            end if side is None else self.units(name, side)
            for side, end in zip(pair, (-math.inf, math.inf), strict=True)
        ]
        low, high = _checks.vector(f"bounds[{name!r}]", sides, 2, finite=False).tolist()
        if low >= high and self.number("fixed", *names) not in (low, high):
            raise ValueError(
                f"the lower bound of {name}, {low}, is not below its upper bound, {high}"
            )
        return low, high

    def marginal(self, *names: str) -> Marginal:
        period = self.get("periodic", *names)
        if period is not None:
            period = _checks.positive(f"the period of {names[0]}", self.units(names[0], period))
        return self.shared(names[0], *self.bounds(*names), self.get("prior", *names), period)

    def shared(self, name: str, low: float, high: float, law: Any, *more: Any) -> Marginal:
        """As `Marginal.of`. Equal ones are one object, so that their maps work as one batch."""
        key = low, high, law if getattr(law, "__hash__", None) else id(law), *more
        if key not in self._marginals:
            self._marginals[key] = law, Marginal.of(name, low, high, law, *more)
        return self._marginals[key][1]

    def row(self, name: str, prior: Marginal, hint: float, guessed: bool) -> Parameter:
        """It starts at its entry of p0, or else at the hint, which the user may have `guessed`."""
        start = self.number("p0", name)
        if start is not None:
            return Parameter(name, start, True, prior)
        return Parameter(name, prior.start(hint), guessed, prior)

    def refuse_unknown(self, unknown: Callable[[str], bool], explanation: str) -> None:
        for option, entries in self.given.items():
            for name in filter(unknown, entries):
                raise ValueError(f"{option} names {name!r}, {explanation}")


def read_parameters(
    entries: Entries,
    names: list[str],
    options: Mapping[str, Any],
    suggested: Mapping[str, float] | None = None,
) -> Parameters:
    """The rows of a function's arguments. `options` has p0 and fixed by name, the rest as given."""
    fixed, suggested = options.get("fixed") or {}, suggested or {}
    free, prior = [name for name in names if name not in fixed], options.get("prior")
    periodic, gaussian = options.get("periodic"), _gaussian(prior, len(free))
    if not isinstance(periodic, Mapping | None):
        raise TypeError(f"periodic must be a dict of periods by name, got {periodic!r:.80}")
    own = {**options, "bounds": bounds_by_name(options.get("bounds"), names, free)}
    known = set(names)
    for option, value in entries.take(own, known.__contains__).items():
        for name in value if isinstance(value, Mapping) else ():
            raise ValueError(
                f"{option} names {name!r}, which is not a free parameter: they are {listing(free)}"
            )
    rows, joint = [], None if gaussian is None or not len(gaussian.root) else gaussian.root
    diagonal = gaussian is None or gaussian.diagonal
    places = iter(range(len(free)))
    for name in names:
        if name in fixed:
            low, high = entries.bounds(name)
            if not low <= fixed[name] <= high:
                raise ValueError(
                    f"{name} is fixed at {fixed[name]}, outside its bounds [{low}, {high}]"
                )
            rows.append(Parameter(name, float(fixed[name]), True, None))
            continue
        marginal, hint, j = entries.marginal(name), suggested.get(name, math.nan), next(places)
        if gaussian is not None:
            root = float(np.abs(gaussian.root[:, j]).sum())
            if root and marginal.period:
                raise ValueError(
                    "give the prior of a periodic parameter by name, not as (mean, precision)"
                )
            marginal = marginal._replace(mean=gaussian.mean[j], root=root * diagonal)
            hint = marginal._replace(root=root).start(hint)
        rows.append(entries.row(name, marginal, hint, name in suggested))
    return Parameters(rows, joint)


def default_names(n: int) -> list[str]:
    return [f"x{j}" for j in range(n)]


def _gaussian(prior: Any, n: int) -> GaussianPrior | None:
    if isinstance(prior, Mapping | None):
        return None
    if isinstance(prior, GaussianPrior):
        return prior
    if isinstance(prior, tuple | list) and len(prior) == 2:
        return gaussian_prior(prior[0], prior[1], n)
    raise TypeError(
        "prior must be (mean, precision matrix) or {name: frozen scipy.stats distribution}, "
        f"got {prior!r:.80}"
    )


def bounds_by_name(bounds: Any, names: list[str], free: Collection[str]) -> Any:
    """A side has one value for all, a value for each parameter, or one for each free one."""
    if isinstance(bounds, Mapping | None):
        return bounds
    pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    two = hasattr(pair, "__len__") and len(pair) == 2
    if not (two and len(free) < len(names)):
        _checks.not_pairs(pair)
    if not two:
        raise ValueError(
            f"bounds must be (lower, upper) or {{name: (low, high)}}, got {bounds!r:.80}"
        )
    found: dict[str, list[Any]] = {name: [None, None] for name in names}
    for i, (word, side) in enumerate(zip(("lower", "upper"), pair, strict=True)):
        if side is None:
            continue
        values = quantities(side) or np.ravel(np.array(side, object)).tolist()
        covered = names if len(values) == len(names) else free
        if len(values) not in (1, len(covered)) or not quantities(side):
            size = 1 if len(values) == 1 else len(covered)
            values = _checks.vector(f"the {word} bounds", side, size, finite=False).tolist()
        for name, value in zip(covered, values * (len(covered) // len(values)), strict=True):
            found[name][i] = value
    return found
