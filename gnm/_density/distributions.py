"""The distribution of one observation y, given its channels.

The channels are its location, and the logarithms of its scale and shape where it has them. They
are chosen to be orthogonal, so that the Fisher information is one number for each. All arguments
broadcast. A location that the distribution cannot have gives NaN.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._types import Array

_LOG_ROOT_TURN = math.log(2 * math.pi) / 2


class Distribution(ABC):
    discrete: ClassVar[bool] = False
    scaled: ClassVar[bool] = False  # whether the second channel is a log scale
    domain: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # of the location

    @abstractmethod
    def log_density(self, y: Array, *channels: Array) -> Array: ...

    @abstractmethod
    def tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        """log P(Y <= y) and log P(Y >= y)."""

    @abstractmethod
    def information(self, y: Array, *channels: Array) -> list[Any]:
        """The Fisher information of each channel, or an estimate of it from y."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        """Observations. A continuous distribution takes its quantiles p, and no random numbers."""

    def nearest(self, y: Array) -> Array:
        """A location inside the domain that fits y about best."""
        return y

    def of(self, rows: Array) -> Distribution:
        """For some of the observations."""
        return self


class Normal(Distribution):
    scaled = True

    def log_density(self, y: Array, *channels: Array) -> Array:
        mu, log_sd = channels
        z = (y - mu) * np.exp(-log_sd)
        return -0.5 * z * z - (log_sd + _LOG_ROOT_TURN)

    def tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        from scipy.special import log_ndtr

        z = (y - channels[0]) * np.exp(-channels[1])
        return log_ndtr(z), log_ndtr(-z)

    def information(self, y: Array, *channels: Array) -> list[Any]:
        return [np.exp(-2 * channels[1]), 2.0]

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        from scipy.special import ndtri

        return channels[0] + np.exp(channels[1]) * ndtri(p)


class LogNormal(Normal):
    domain = (0.0, math.inf)

    def log_density(self, y: Array, *channels: Array) -> Array:
        return super().log_density(np.log(y), np.log(channels[0]), channels[1]) - np.log(y)

    def tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        return super().tails(np.log(y), np.log(channels[0]), channels[1])

    def information(self, y: Array, *channels: Array) -> list[Any]:
        return [(np.exp(-channels[1]) / channels[0]) ** 2, 2.0]

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        return np.exp(super().draw(rng, p, np.log(channels[0]), channels[1]))


class StudentT(Distribution):
    """The channels are mu, log(scale (1 + 1 / dof)) and log dof (Cox and Reid 1987)."""

    scaled = True

    @staticmethod
    def _plain(channels: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        dof = np.exp(channels[2])
        return channels[0], np.exp(channels[1] - np.log1p(1 / dof)), dof

    def log_density(self, y: Array, *channels: Array) -> Array:
        from scipy.special import betaln

        mu, scale, dof = self._plain(channels)
        constant = betaln(dof / 2, 0.5) + np.log(dof) / 2 + np.log(scale)
        return -(dof + 1) / 2 * np.log1p(((y - mu) / scale) ** 2 / dof) - constant

    def tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        from scipy.special import stdtr

        mu, scale, dof = self._plain(channels)
        return np.log(stdtr(dof, (y - mu) / scale)), np.log(stdtr(dof, (mu - y) / scale))

    def information(self, y: Array, *channels: Array) -> list[Any]:
        """That of the location is right on average, and gives an outlier little weight."""
        mu, scale, dof = self._plain(channels)
        location = (dof + 1) ** 2 / (dof + 3) / (dof * scale**2 + (y - mu) ** 2)
        return [location, 2 * dof / (dof + 3), 1.5 / (dof + 1) ** 2]

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        from scipy.special import stdtrit

        mu, scale, dof = self._plain(channels)
        return mu + scale * stdtrit(dof, p)


class Counts(Distribution):
    discrete = True
    domain = (0.0, math.inf)

    @abstractmethod
    def _tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        """P(Y <= y) and P(Y >= y). The second need not hold at zero."""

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


class GammaPoisson(Counts):
    """The negative binomial, of variance mu + dispersion mu^2. Its shape is the dispersion."""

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


@dataclass(frozen=True)
class Successes(Counts):
    """The binomial. Its location is the probability of a success."""

    trials: Array
    domain = (0.0, 1.0)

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

    def of(self, rows: Array) -> Distribution:
        return Successes(self.trials[rows])
