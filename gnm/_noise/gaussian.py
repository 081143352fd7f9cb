"""Normal noise, of variance (noise sigma)^2 + jitter^2 + (fraction mu)^2 + (slope sigma_x)^2."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from .._arrays.linalg import root_mean_square
from .._data.columns import refuse_first
from .._data.observations import Observations
from .._types import Array
from .noise import Noise, Sizes, Values
from .priors import HalfCauchy

_LOG_ROOT_TURN = math.log(2 * math.pi) / 2


class Normal(Noise):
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


class Known(Normal):
    name, text = "known", "Gaussian, of known size"
    takes = ("censored", "sigma_x", "complex", "covariance", "residuals")
    integrable = even = True


class Inferred(Known):
    name, text = "infer", "Gaussian, of inferred size (in units of sigma, if that was given)"
    parameters = ("noise",)


class Jitter(Normal):
    name, text = "jitter", "Gaussian, with a jitter added to sigma in quadrature"
    takes = ("censored", "sigma_x", "complex", "residuals")
    parameters = may_be_zero = ("jitter",)
    even = True

    def check(self, uses: Collection[str]) -> None:
        if not self.has_sigma:
            raise ValueError(
                "jitter adds to sigma, which was not given. To infer all the noise, use "
                'noise="infer"'
            )
        super().check(uses)

    def unit(self, name: str, of_y: Any) -> Any:
        return of_y

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        return HalfCauchy(sizes.sigma)

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        return root_mean_square(y - mu)

    def variance_terms(self, mu: Array, values: Values) -> list[Any]:
        return [values["jitter"] ** 2]


class Proportional(Normal):
    name, text = "proportional", "Gaussian, with a part that is a fraction of the curve"
    may_be_zero = ("fraction",)
    follows_curve = True

    def __init__(self, given: Any = None, has_sigma: bool = True) -> None:
        super().__init__(given, has_sigma)
        self.parameters = ("fraction",) if has_sigma else ("fraction", "noise")

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        return HalfCauchy(1.0 if name == "fraction" else sizes.spread)

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        if name == "fraction":
            return min(relative_error(y, mu), 1) / 2
        return super().guess(name, y, mu, sigma)

    def variance_terms(self, mu: Array, values: Values) -> list[Any]:
        return [(values["fraction"] * mu) ** 2]


class LogNormal(Normal):
    name, text = "lognormal", "lognormal; noise is the sd of log y"
    without_sigma = (
        ', which is in units of y: it infers the sd of log y. To set that, use fixed={"noise": sd}'
    )
    parameters = ("noise",)
    domain = (0.0, math.inf)
    relative = True

    def attach(self, data: Observations | None, series: Array) -> None:
        assert data is not None
        refuse_first(data, data.y[data.kept] <= 0, "lognormal noise needs positive data")

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        return root_mean_square(np.log(y / mu))

    def log_density(self, y: Array, *channels: Array) -> Array:
        return super().log_density(np.log(y), np.log(channels[0]), channels[1]) - np.log(y)

    def tails(self, y: Array, *channels: Array) -> tuple[Array, Array]:
        return super().tails(np.log(y), np.log(channels[0]), channels[1])

    def information(self, y: Array, *channels: Array) -> list[Any]:
        return [(np.exp(-channels[1]) / channels[0]) ** 2, 2.0]

    def draw(self, rng: np.random.Generator, p: Array, *channels: Array) -> Array:
        return np.exp(super().draw(rng, p, np.log(channels[0]), channels[1]))


def relative_error(y: Array, mu: Array) -> float:
    return root_mean_square(y - mu) / max(root_mean_square(mu), root_mean_square(y), 1e-300)
