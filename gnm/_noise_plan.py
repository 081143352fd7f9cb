"""The option `noise`, and the entries of p0, bounds, prior and fixed that belong to the noise."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from . import noise as settings
from ._data.signature import by_name, one_number
from ._density.noise_priors import HalfCauchy, LogUniform
from ._density.priors import Prior, build_prior
from ._messages import listing, unused

_PARAMETERS = {
    "known": [],
    "infer": ["noise"],
    "jitter": ["jitter"],
    "proportional": ["fraction", "noise"],
    "lognormal": ["noise"],
    "student": ["noise", "dof"],
    "poisson": [],
    "negative binomial": ["dispersion"],
    "binomial": [],
    "correlated": ["noise", "timescale"],
}
_NAMED = list(_PARAMETERS)[:7]
_CLASSES = {
    settings.Student: "student",
    settings.NegativeBinomial: "negative binomial",
    settings.Binomial: "binomial",
    settings.Correlated: "correlated",
}
_DECADES = 15  # to each side of the data's size, over which the 1 / scale prior holds
_OPTIONS = ("p0", "bounds", "prior", "fixed")


class Scales(NamedTuple):
    """What the default priors take from the data."""

    unit: float  # of the parameter `noise`
    sigma: float  # typical
    spread: float  # of y
    may_vanish: bool  # whether another term of the variance can take the place of `noise`
    times: tuple[float, float] = (1.0, 1.0)  # the typical gap, and the span


class Layout(NamedTuple):
    """The noise's parameters, once its groups are known. See `Noise` for the first two."""

    places: dict[str, Any]
    held: dict[str, Any]
    prior: Prior | None  # of the free ones
    start: dict[int, float]  # that the user gave
    fixed: dict[str, float]
    constant: float  # that turns a wide log-uniform prior into the 1 / scale of noise="infer"


class NoisePlan:
    """A kind of noise, which takes its own entries out of the options that name parameters."""

    def __init__(self, noise: Any, has_sigma: bool, taken: Collection[str] = ()) -> None:
        self.setting, self.kind, self.taken = noise, _kind(noise), set(taken)
        self.suggested: dict[str, float] = {}
        if self.kind == "function":
            self.parameters, self.suggested = _own_parameters(noise)
        else:
            self.parameters = _PARAMETERS[self.kind]
            if self.kind == "proportional" and has_sigma:
                self.parameters = ["fraction"]
        self.given: dict[str, dict[str, Any]] = {option: {} for option in _OPTIONS}

    def take(self, option: str, value: Any) -> Any:
        """The value of an option, without the entries for the noise."""
        entries = by_name(value) if option in ("p0", "fixed") else value
        if not isinstance(entries, Mapping):
            return value
        own = {k: v for k, v in entries.items() if self._owns(k)}
        self.given[option] = own
        return {k: v for k, v in entries.items() if k not in own} if own else value

    def _owns(self, name: Any) -> bool:
        if not isinstance(name, str) or name in self.taken:
            return False
        bare = [unused(base, self.taken) for base in self.parameters]
        return name in bare or (name.endswith("]") and name.partition("[")[0] in self.parameters)

    @property
    def integrable(self) -> bool:
        """Whether the noise is Gaussian, with no scale or with ones that can be integrated out."""
        constrained = any(self.given[option] for option in _OPTIONS[1:])
        return self.kind in ("known", "infer") and not constrained

    def names(self, base: str, labels: list[str]) -> list[str]:
        """Those of one parameter in each group."""
        own = [base] if len(labels) == 1 else [f"{base}[{label}]" for label in labels]
        return [unused(name, self.taken) for name in own]

    def check_names(self, labels: list[str]) -> None:
        known = [name for base in self.parameters for name in self.names(base, labels)]
        other = [f"{base}[{labels[0]}]" for base in self.parameters]
        other += [unused(base, self.taken) for base in self.parameters]
        for option, entries in self.given.items():
            for name in entries.keys() - {*known, *other}:
                raise ValueError(
                    f"{option} names {name!r}, but the parameters of the noise are {listing(known)}"
                )

    def _entry(self, option: str, base: str, label: str, name: str) -> Any:
        """An entry under the bare name goes to every group that has none of its own."""
        keys = name, f"{base}[{label}]", unused(base, self.taken)
        return next((self.given[option][key] for key in keys if key in self.given[option]), None)

    def layout(self, labels: list[str], scales: Scales) -> Layout:
        places, held, fixed, start, constant = {}, {}, {}, {}, 0.0
        names, bounds, priors, own = list[str](), {}, {}, self.kind == "function"
        for base in self.parameters:
            places[base], held[base] = np.full(len(labels), -1), np.ones(len(labels))
            for i, (label, name) in enumerate(zip(labels, self.names(base, labels), strict=True)):
                p0, pair, prior, value = (self._entry(o, base, label, name) for o in _OPTIONS)
                if value is not None:
                    held[base][i] = fixed[name] = self._number("fixed", base, name, value)
                    continue
                if base == "dof" and getattr(self.setting, "dof", None) is not None:
                    if not (p0 is pair is prior is None):
                        raise ValueError(f"Student(dof=) holds {name}: leave dof out to sample it")
                    held[base][i] = self.setting.dof
                    continue
                places[base][i] = len(names)
                if p0 is not None:
                    start[len(names)] = self._number("p0", base, name, p0)
                names.append(name)
                box = build_prior([name], None if pair is None else {name: pair}, None)
                low, high = box.low[0] if own else max(box.low[0], 0.0), box.high[0]
                if high <= low:
                    raise ValueError(f"{name} is positive, but its upper bound is {high}")
                if prior is None and not own:
                    prior = _default_prior(base, scales, low, high)
                    if base == "noise" and isinstance(prior, LogUniform):
                        constant += 0 if low > 0 and high < np.inf else math.log(prior.width)
                bounds[name] = low, high
                if prior is not None:
                    priors[name] = prior
        joint = build_prior(names, bounds, priors, mapped=not own) if names else None
        return Layout(places, held, joint, start, fixed, constant)

    def _number(self, option: str, base: str, name: str, value: Any) -> float:
        number = one_number(option, name, value)
        vanishes = base in ("jitter", "fraction") and option == "fixed" and number == 0
        if self.kind != "function" and not vanishes:
            _checks.positive(f"{option}[{name!r}]", number)
        return number


def _default_prior(base: str, scales: Scales, low: float, high: float) -> Any:
    """Bounds cut a half-Cauchy prior, and become the ends of a log-uniform one."""
    sizes = {"jitter": scales.sigma, "fraction": 1.0, "dispersion": 1.0}
    if scales.may_vanish:
        sizes["noise"] = scales.spread
    if base in sizes:
        return HalfCauchy(sizes[base])
    least, most = {
        "noise": (scales.unit * 10.0**-_DECADES, scales.unit * 10.0**_DECADES),
        "dof": (1.0, 100.0),
        "timescale": (scales.times[0] / 10, scales.times[1]),
    }[base]
    least = low if low > 0 else min(least, high / 10)
    return LogUniform(least, high if high < np.inf else max(most, 10 * least))


def _kind(noise: Any) -> str:
    if type(noise) in _CLASSES:
        return _CLASSES[type(noise)]
    if isinstance(noise, type) and noise in _CLASSES:
        raise TypeError(f"noise must be an object, not its class: write {noise.__name__}(...)")
    if isinstance(noise, str) and noise in _NAMED:
        return noise
    if callable(noise) and not hasattr(noise, "logpdf") and not hasattr(noise, "logpmf"):
        return "function"
    others = {f"gnm.noise.{kind.__name__}(...)": name for kind, name in _CLASSES.items()}
    spellings = {name: shown for shown, name in others.items()} | {k: repr(k) for k in _NAMED}
    near = difflib.get_close_matches(str(noise).lower(), spellings, 1)
    raise ValueError(
        f"noise must be one of {', '.join(map(repr, _NAMED))}, an object from gnm.noise, or a "
        f"function log_likelihood(y, mu, ...), got {noise!r:.80}"
        + (f"; did you mean {spellings[near[0]]}?" if near else "")
    )


def _own_parameters(function: Any) -> tuple[list[str], dict[str, float]]:
    """The arguments after y and mu, and their defaults. A default that is no number ends them."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], {}
    named = [a for a in arguments if a.kind <= a.POSITIONAL_OR_KEYWORD]
    if len(named) < 2 or any(a.kind is a.KEYWORD_ONLY and a.default is a.empty for a in arguments):
        raise TypeError(
            "a noise function must take y, mu and then its own parameters, all by position: "
            "log_likelihood(y, mu, a, b)"
        )
    names, suggested = [], {}
    for argument in named[2:]:
        if argument.default is not argument.empty:
            if isinstance(argument.default, bool) or not isinstance(argument.default, int | float):
                break
            suggested[argument.name] = float(argument.default)
        names.append(argument.name)
    return names, suggested
