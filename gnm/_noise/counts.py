"""Poisson, negative binomial and binomial counts."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from .. import noise as settings
from .._data.columns import are_counts, read_trials, refuse_first
from .._data.observations import Observations
from .._types import Array
from .gaussian import relative_error
from .noise import Noise, Sizes, Values
from .priors import HalfCauchy


class Counts(Noise):
    takes = ("censored",)
    without_sigma = ": the spread of a count follows from its mean"
    channel_count, scaled, discrete = 1, False, True
    domain = (0.0, math.inf)

    def attach(self, data: Observations | None, series: Array) -> None:
        assert data is not None
        expected = f"{self} needs raw counts, whole numbers that are not negative"
        refuse_first(data, ~are_counts(data.y[data.kept]), expected)

    def channels(self, mu: Array, sigma: Any, values: Values, across: Any = None) -> list[Array]:
        return [mu, *map(np.log, values.values())]

    def _tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        """P(Y <= y) and P(Y >= y). The second need not hold at zero."""
        raise NotImplementedError

    def tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        below, above = self._tails(y, *channels)
        own = self.log_density(y, *channels)  # nearly all of a tail that underflows
        return np.maximum(np.log(below), own), np.maximum(np.log(np.where(y > 0, above, 1)), own)

    def nearest(self, y: Array) -> Array:
        return np.maximum(y, 0.5)

    def _drawn(self, method: Any, mu: Array, *more: Array) -> Array:
        """`method(mu, *more)`, with NaN where mu is outside the domain."""
        inside = (mu >= 0) & (mu <= min(self.domain[1], 1e15))
        return np.where(inside, method(np.where(inside, mu, 0), *more), np.nan)


def _least_mean(y: Array) -> float:
    """Among m zeros a mean has the sd 1 / m, so the information grows no further below that."""
    return 1 / y.shape[-1]


class Poisson(Counts):
    name, text = "poisson", "Poisson"
    overdispersed = "Try noise=gnm.noise.NegativeBinomial()."

    def log_density(self, y: Array, *channels: Array) -> Array:
        from scipy.special import gammaln

        (mu,), unit = channels, np.maximum(y, 1)
        # Relative to mu = y, so that large counts keep their digits.
        own = y * np.log(np.where(y > 0, mu, 1) / unit) - (mu - y)
        return np.where(mu >= 0, own + (y * np.log(unit) - y - gammaln(y + 1)), np.nan)

    def _tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc

        return gammaincc(y + 1, channels[0]), gammainc(y, channels[0])

    def information(self, y: Array, *channels: Array) -> list[Any]:
        return [1 / (channels[0] + _least_mean(y))]

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        return self._drawn(rng.poisson, channels[0])


class NegativeBinomial(Counts):
    name, text = "negative binomial", "negative binomial, of variance mu + dispersion mu^2"
    named, setting = False, settings.NegativeBinomial
    parameters, channel_count = ("dispersion",), 2

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        return HalfCauchy(1.0)

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        return min(max(relative_error(y, mu), 0.1) ** 2, 1)

    def log_density(self, y: Array, *channels: Array) -> Array:
        from scipy.special import betaln, xlogy

        mu, size = channels[0], np.exp(-channels[1])
        own = xlogy(y, mu / (mu + size)) - size * np.log1p(mu / size)
        return np.where(mu >= 0, own - betaln(y + 1, size) - np.log(y + size), np.nan)

    def _tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        from scipy.special import betainc

        mu, size = channels[0], np.exp(-channels[1])
        return betainc(size, y + 1, size / (mu + size)), betainc(y, size, mu / (mu + size))

    def information(self, y: Array, *channels: Array) -> list[Any]:
        mu, excess = channels[0], channels[0] * np.exp(channels[1])
        return [1 / (mu * (1 + excess) + _least_mean(y)), (excess / (1 + excess)) ** 2 / 2]

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        mu, size = np.broadcast_arrays(channels[0], np.exp(-channels[1]))
        return self._drawn(rng.poisson, mu * rng.gamma(size, 1 / size))


class Binomial(Counts):
    """Its location is the probability of a success."""

    name = text = "binomial"
    named, setting = False, settings.Binomial
    domain = (0.0, 1.0)
    overdispersed = 'Try a beta-binomial as a noise function, or fit the shares with noise="infer".'

    def attach(self, data: Observations | None, series: Array) -> None:
        assert data is not None
        super().attach(data, series)
        self.trials = read_trials(self.given.trials, data.shape, data.kept)
        more = data.y[data.kept] > self.trials
        refuse_first(data, more, "successes cannot outnumber their trials")

    def log_density(self, y: Array, *channels: Array) -> Array:
        from scipy.special import betaln, xlog1py, xlogy

        (p,), failures = channels, self.trials - y
        ways = -betaln(y + 1, failures + 1) - np.log1p(self.trials)
        return np.where((p >= 0) & (p <= 1), xlogy(y, p) + xlog1py(failures, -p) + ways, np.nan)

    def _tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        from scipy.special import betainc

        (p,), failures = channels, self.trials - y
        return np.where(failures > 0, betainc(failures, y + 1, 1 - p), 1), betainc(
            y, failures + 1, p
        )

    def information(self, y: Array, *channels: Array) -> list[Any]:
        return [self.trials / (channels[0] * (1 - channels[0]) + _least_mean(y) / self.trials)]

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        trials = np.nan_to_num(self.trials).astype(int)
        return self._drawn(lambda mu: rng.binomial(trials, mu), channels[0])

    def nearest(self, y: Array) -> Array:
        return np.clip(y, 0.25, self.trials - 0.25) / self.trials

    def of(self, rows: Array) -> Noise:
        part = copy.copy(self)
        part.trials = self.trials[rows]
        return part
