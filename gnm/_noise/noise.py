"""What every kind of noise says of itself.

A kind gives the distribution of one observation y in terms of its channels: its location, and the
logarithms of its scale and shape where it has them. Channels are chosen to be orthogonal, so that
the Fisher information is one number for each. All arguments broadcast. A location that the
distribution cannot have gives NaN.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._arrays.linalg import root_mean_square
from .._data.observations import Observations
from .._types import Array
from .priors import HalfCauchy, LogUniform

Values = dict[str, Any]  # of each parameter, as numbers that broadcast against the predictions

KINDS: dict[str, type[Noise]] = {}  # every subclass, by its name

_DECADES = 15  # to each side of the data's size, over which the 1 / scale prior holds
_REFUSALS = {
    "covariance": "{} describes each observation by itself, so sigma cannot be a covariance matrix",
    "complex": "{} needs real ydata: fit the real and imaginary parts as two outputs",
    "censored": "censored needs the probability of passing each limit, which {} does not give",
    "sigma_x": "sigma_x widens the noise of each observation by itself, which {} does not allow",
    "residuals": (
        "{} needs the data and the predictions apart, and residuals hold only their difference: "
        'use gnm.fit, or "known", "infer", "jitter", "student", Correlated or '
        "GaussianProcess"
    ),
}


class Sizes(NamedTuple):
    """What the default priors take from the data. Residuals have all of size one."""

    largest: float = 1.0  # of y, in units of sigma if that was given
    spread: float = 1.0  # likewise
    sigma: float = 1.0  # typical
    errors_on_x: bool = False


class Noise:
    """A subclass with a `name` is a kind that `noise=` accepts."""

    name: ClassVar[str]
    text: str  # for the summary
    named: ClassVar[bool] = True  # whether `noise=name` asks for it
    setting: ClassVar[type | None] = None  # the class in `gnm.noise` that asks for it
    # Which of "censored", "sigma_x", "complex", "covariance" and "residuals" it goes with.
    takes: ClassVar[Collection[str]] = ("censored", "sigma_x")
    without_sigma: ClassVar[str] = ""  # the reason, if it takes no sigma
    likelihood: ClassVar[type | None] = None  # its own subclass of `Scored`, if it needs one

    parameters: tuple[str, ...] = ()  # each group has its own
    shapes: Collection[str] = ()  # the parameters that do not set the noise's size
    timescales: Collection[str] = ()  # those whose default range is what the data can resolve
    may_be_zero: ClassVar[Collection[str]] = ()  # the parameters that can be fixed at zero
    positive: ClassVar[bool] = True  # whether its parameters are
    signed: Collection[str] = ()  # but for these
    channel_count = 2
    scaled: ClassVar[bool] = True  # whether the second channel is a log scale
    follows_curve: ClassVar[bool] = False  # whether a channel besides the first depends on mu
    domain: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # of the location
    discrete: ClassVar[bool] = False
    relative: ClassVar[bool] = False  # whether the scale is a share of the curve
    independent: ClassVar[bool] = True  # whether the observations are
    integrable: ClassVar[bool] = False  # whether it is least squares, with any scale integrated out
    has_quantiles: ClassVar[bool] = True  # whether it defines `tails` and `draw`
    robust: ClassVar[bool] = False  # whether outliers hardly move the fit
    even: ClassVar[bool] = False  # whether it is added to the curve, whatever the curve's height
    overdispersed: ClassVar[str] = ""  # the advice, if the data can spread more than it allows
    groups: Array  # of each observation, once it is attached
    trials: Any = None  # of each observation, if the curve is the probability of a success

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __init__(self, given: Any = None, has_sigma: bool = True) -> None:
        """`given` is the option `noise`."""
        self.given, self.has_sigma = given, has_sigma
        self.held: dict[str, float] = {}  # the parameters that `given` sets

    @classmethod
    def is_meant_by(cls, given: Any) -> bool:
        by_name = cls.named and isinstance(given, str) and given == cls.name
        return by_name or type(given) is cls.setting

    def __str__(self) -> str:
        return f"{self.name} noise"

    def check(self, uses: Collection[str]) -> None:
        """Refuse what it does not go with."""
        if self.has_sigma and self.without_sigma and "residuals" not in uses:
            raise ValueError(f"{self} takes no sigma{self.without_sigma}")
        for use in (use for use in _REFUSALS if use in uses):
            if use not in self.takes:
                raise ValueError(_REFUSALS[use].format(self))
            for option in ("censored", "sigma_x") if use in ("covariance", "complex") else ():
                if option in uses:
                    raise ValueError(_REFUSALS[use].format(option))

    def attach(self, data: Observations | None, series: Array) -> None:
        """Check the data, and keep what it needs of them. Residuals have no `data`.

        `series` numbers the group and the data set of each residual together.
        """

    def unit(self, name: str, of_y: Any) -> Any:
        """That of a parameter: "" for a pure number, or None if it is not known."""
        return of_y if name == "noise" and not (self.has_sigma or self.relative) else ""

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        """For a parameter with these bounds; None for a flat one."""
        if sizes.errors_on_x:  # those can explain all the scatter, and 1 / scale would be improper
            return HalfCauchy(sizes.spread)
        least, most = (sizes.largest * 10.0**power for power in (-_DECADES, _DECADES))
        return LogUniform.within(least, most, low, high)

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        """A rough value of a parameter, from the observations of one group."""
        return root_mean_square((y - mu) / sigma)

    def variance_terms(self, mu: Array, values: Values) -> list[Any]:
        """The variances that it adds to that of `noise` times sigma."""
        return []

    def channels(self, mu: Array, sigma: Any, values: Values, across: Any = None) -> list[Array]:
        """`across` is the variance that errors on x add to y."""
        sd, terms = values.get("noise", 1.0) * sigma, self.variance_terms(mu, values)
        if across is not None:
            terms.append(across / mu**2 if self.relative else across)
        for variance in terms:
            sd = np.sqrt(sd * sd + variance)
        return [mu, np.log(sd)]

    def log_density(self, y: Array, *channels: Array) -> Array:
        raise NotImplementedError

    def tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        """log P(Y <= y) and log P(Y >= y)."""
        raise NotImplementedError

    def information(self, y: Array, *channels: Array) -> list[Any]:
        """The Fisher information of each channel, or an estimate of it from y."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        """Observations. A continuous distribution takes its quantiles p, and no random numbers."""
        raise NotImplementedError

    def nearest(self, y: Array) -> Array:
        """A location inside the domain that fits y about best."""
        return y

    def of_set(self, rows: Array) -> Noise:
        """For the kept observations of one data set."""
        return self.of(rows)

    def of(self, rows: Array) -> Noise:
        """For some of the observations."""
        return self
