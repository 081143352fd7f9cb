"""The problem that every engine is given."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.foreign import Foreign
from .._data.observations import Observations, observation_name
from .._data.overview import Overview, joined, overview
from .._density.priors import Prior
from .._model.functions import Function
from .._model.model import Model, UndefinedStart
from .._noise.errors_on_x import MeasuredX
from .._noise.likelihood import Likelihood
from .._noise.scoring import Scored
from .._types import Array
from .curve import Curve, SetCurve
from .joint import Joint, Part
from .noise import NoiseTerm
from .parameters import Parameters
from .structure import Structure


class Term(NamedTuple):
    """The data's part of the log posterior: a function, and the likelihood of its output."""

    function: Function
    likelihood: Likelihood

    @property
    def curve(self) -> Curve | None:
        """The function, if it has data and is no plain vector of residuals."""
        return self.function if isinstance(self.function, Curve) else None

    @property
    def data(self) -> Observations | None:
        return None if self.curve is None else self.curve.data


@dataclass(frozen=True)
class Problem:
    model: Model  # the function, and the count of its calls
    own: Parameters  # those of the model and of the populations
    noise: NoiseTerm
    x0: Array  # the start of the free ones of `own`
    output: Array  # of the function there
    structure: Structure | None = None  # of the data sets, if the run is to work by blocks
    foreign: Foreign | None = None  # another library's model, whose constraints give further draws
    is_fit: bool = True  # false for the thesis sampler, which is given a density
    default_prior: bool = False  # whether parameters with no proper prior get that one
    constant: bool = False  # whether the curve is flat along x, whatever its parameters

    @property
    def term(self) -> Term:
        return Term(self.model.function, self.noise.likelihood)

    @property
    def parts(self) -> dict[str, Part]:
        """Of a joint fit; none for any other."""
        return self.model.function.parts if isinstance(self.model.function, Joint) else {}

    @cached_property
    def parameters(self) -> Parameters:
        """Those that the chains carry. An integrated scale of the noise is not among them."""
        return self.own if self.noise.likelihood.least_squares else self.own + self.noise.parameters

    @cached_property
    def prior(self) -> Prior:
        return self.parameters.prior.centred(self.start)

    @cached_property
    def start(self) -> Array:
        """`x0`, and the noise's parameters. It raises if the data are impossible there."""
        likelihood, own, f = self.noise.likelihood, self.noise.parameters, self.output[None]
        if likelihood.least_squares:
            return self.x0
        theta = _inside(own, likelihood.start(f)) if own.free else np.zeros(0)
        impossible = np.flatnonzero(~np.isfinite(likelihood.pointwise(f, theta[None])[0]))
        for i in impossible:
            assert isinstance(likelihood, Scored)
            values = "".join(f", {k} = {v:.6g}" for k, v in zip(own.names, theta, strict=True))
            raise UndefinedStart(
                f"at the start the model predicts {f[0, i]:.6g} for "
                f"{observation_name(self.term.data, i)}, whose value of {likelihood.y[i]:.6g} is "
                f"then impossible under the noise ({self.noise_text}{values}): give a p0 at which "
                "it is possible"
            )
        return np.append(self.x0, theta)

    @cached_property
    def guessed(self) -> Array:
        """Which entries of `start` the search may trust. The noise's suit the start's residuals."""
        return np.append(self.own.column("guessed"), np.ones(len(self.start) - len(self.x0), bool))

    @property
    def residuals(self) -> int:
        return self.noise.likelihood.shape(len(self.output))[0]

    @cached_property
    def overview(self) -> Overview | None:
        if self.parts:
            return joined([part.problem.overview for part in self.parts.values()])
        if (curve := self.term.curve) is None:
            return None
        found = overview(curve.data, curve.sets if isinstance(curve, SetCurve) else None)
        return found._replace(level=found.level or self.constant)

    @property
    def noise_text(self) -> str:
        """What the summary says of the noise."""
        if self.parts:
            return ". ".join(f"In {k}, {part.problem.noise_text}" for k, part in self.parts.items())
        likelihood, curve = self.noise.likelihood, self.term.curve
        kind = "the measured x" if isinstance(likelihood, MeasuredX) else "x"
        text = likelihood.noise.text + f", with errors on {kind}" * bool(curve and curve.shifts)
        for side, word in () if likelihood.limits is None else ((-1, "upper"), (1, "lower")):
            if count := int(np.count_nonzero(likelihood.limits == side)):
                text += f"; {count:,} {word} limit{'s' * (count > 1)}"
        return text

    @property
    def log_constant(self) -> float:
        """What the likelihood leaves out of the evidence. That of residuals is exp(-|f|^2 / 2)."""
        if self.parts:
            return sum(part.problem.log_constant for part in self.parts.values())
        likelihood, curve = self.noise.likelihood, self.term.curve
        constant = likelihood.log_constant()
        if not likelihood.least_squares:
            constant += self.noise.log_constant
        if curve is not None and curve.raw:
            return constant
        if not likelihood.least_squares:
            constant += self.residuals / 2 * math.log(2 * math.pi)
        return constant + (0.0 if curve is None else curve.data.log_constant)

    def by_blocks(self, structure: Structure) -> Problem:
        """For residuals. The block engine integrates no scale out."""
        own, m = self.noise.likelihood, self.residuals
        if own.least_squares:
            own = Scored(own.noise, own.link, np.zeros(m), 1.0, np.resize(own.group, m))
        noise = self.noise._replace(likelihood=own)
        return replace(self, own=Parameters(self.own.rows), noise=noise, structure=structure)

    def computed(self, draws: Array) -> dict[str, Array] | None:
        """The draws of the parameters that another library's constraints give."""
        curve, foreign = self.term.curve, self.foreign
        if foreign is None or not (foreign.computed and draws.size):
            return None
        if not isinstance(curve, SetCurve):
            return foreign.draws(self.own.names, self.own.fixed, draws)
        link, flat, found = curve.link, draws.reshape(-1, draws.shape[2]), dict[str, Array]()
        each = [
            foreign.draws(
                link.names, self.own.fixed, link.row(i)(flat).reshape(*draws.shape[:2], -1)
            )
            for i in range(len(link.columns))
        ]
        for name in foreign.computed:
            values = [own[name] for own in each]
            shared = all(np.array_equal(values[0], own) for own in values)
            found |= dict(
                zip([name] if shared else curve.about.members(name), values, strict=False)
            )
        return found


def first_output(model: Model, x0: Array) -> Array:
    """The function's output at the start, where it must be defined."""
    output = model.evaluate(x0[None], False)
    model.check_start("x0", x0[None], output)
    model.start = model.function.start = x0  # type: ignore[attr-defined]
    return output.f[0]


def _inside(own: Parameters, theta: Array) -> Array:
    """The user's start of each, or else `theta`, moved to where the prior has mass."""
    prior, scored = own.prior, list(own.prior.transform.quantiles)
    w = prior.to_w(np.clip(theta, prior.low, prior.high)[None])[0]
    w[scored] = np.clip(np.nan_to_num(w[scored]), -3, 3)
    pairs = zip(own.free, prior.transform.to_x(w[None])[0], strict=True)
    x = np.array(
        [row.start if row.guessed or not row.prior else row.prior.start(x) for row, x in pairs]
    )
    prior.check_start(x)
    return x
