"""The user's own `log_likelihood(y, mu, a, b, ...)`.

The channels are mu and the function's own parameters. Nothing is known of their information, so
it is estimated from the first two derivatives.
"""

from __future__ import annotations

import contextlib
import inspect
from typing import Any

import numpy as np

from .._data.observations import Observations
from .._messages import add_note
from .._types import Array
from .noise import Noise, Sizes
from .scoring import STEP, Scored, as_misfit, sums_by


class FunctionLikelihood(Scored):
    noise: NoiseFunction

    def channels(self, f: Array, x: Array) -> list[Array]:
        return [f, *self.values(x, self.group).values()]

    def pointwise(self, f: Array, x: Array) -> Array:
        """It lets the function's exceptions through."""
        return self.log_terms(self.channels(f, x), tolerant=False)

    def _whole(self, values: Array) -> Any:
        if len(values) == 1 < len(self.y):
            return values[0]
        whole = np.full(self.noise.whole_y.size, values[0])
        whole[self.noise.kept] = values
        return whole.reshape(self.noise.whole_y.shape)

    def log_terms(self, channels: list[Array], tolerant: bool = True) -> Array:
        terms = np.full(channels[0].shape, np.nan)
        for i in np.flatnonzero(np.isfinite(channels[0]).all(axis=1)):
            mu, *values = (self._whole(channel[i]) for channel in channels)
            try:
                terms[i] = self.noise.call(self.noise.whole_y, mu, values)[self.noise.kept]
            except (ValueError, ArithmeticError):
                if not tolerant:
                    raise
        return terms

    def _derivatives(self, channels: list[Array], i: int, here: Array) -> tuple[Array, Array]:
        own = np.where(channels[i] != 0, np.abs(channels[i]), 1.0)
        if i:
            return self.derivatives(channels, i, STEP * own, here)
        errors = np.abs(self.y - channels[0])
        step = STEP * (errors + np.median(errors, axis=1, keepdims=True))
        score, observed = self.derivatives(channels, 0, step, here)
        if not (known := np.isfinite(score)).all():  # near the edge of the domain
            near = self.derivatives(channels, 0, STEP * np.minimum(own, np.abs(1 - own)), here)
            score, observed = np.where(known, [score, observed], near)
        return score, observed

    def weigh(self, F: Array, squares: Array) -> tuple[Array, Array]:
        channels = self.split(F)
        here = self.log_terms(channels)
        score, observed = self._derivatives(channels, 0, here)
        # No misfit exceeds the deviance residual. A kink would make the second derivative vast.
        deviance = 2 * np.fmax(self.log_terms([self.y + 0 * here, *channels[1:]]) - here, 0)
        typical = np.nanmean(score**2, axis=1, keepdims=True)
        kink = observed > 1e3 * typical
        information = np.fmax(np.where(kink, typical, observed), score**2 / (deviance + 1))
        # Near a fit, the mean information is the mean squared score, which also counts the kinks.
        information *= np.clip(typical / np.nanmean(information, axis=1, keepdims=True), 1, 2.5)
        weights, scores, sizes = [information], [score], np.bincount(self.group)
        for i in range(1, len(channels)):
            score, observed = self._derivatives(channels, i, here)
            total, curvature = sums_by(self.group, score), sums_by(self.group, observed)
            spread = sums_by(self.group, score**2) - total**2 / sizes
            least = np.maximum(np.minimum(spread / 2, np.abs(curvature)), total**2 / sizes)
            weights.append((np.maximum(curvature, least) / sizes)[:, self.group])
            scores.append((total / sizes)[:, self.group])
        return as_misfit(np.hstack(weights), np.hstack(scores))

    def least_squares_near(self, F: Array, squares: Array) -> tuple[Array, Array]:
        weights, misfit = np.zeros((2, *F.shape))
        errors = F[:, : len(self.y)] - self.y
        weights[:, : len(self.y)] = unit = 1 / (np.abs(errors).mean(axis=1, keepdims=True) + 1e-300)
        misfit[:, : len(self.y)] = errors * unit
        return weights, misfit


class NoiseFunction(Noise):
    name, text = "function", "the given log likelihood"
    named, likelihood, takes = False, FunctionLikelihood, ()
    without_sigma = ": use the array inside the function"
    positive = scaled = has_quantiles = False

    def __init__(self, given: Any = None, has_sigma: bool = True) -> None:
        super().__init__(given, has_sigma)
        names, self.suggested = _own_parameters(given)
        self.parameters, self.channel_count = tuple(names), 1 + len(names)

    @classmethod
    def is_meant_by(cls, given: Any) -> bool:
        return callable(given) and not hasattr(given, "logpdf") and not hasattr(given, "logpmf")

    def __str__(self) -> str:
        return "a noise function"

    def attach(self, data: Observations | None, series: Array) -> None:
        """The function gets arrays in the shape of ydata, since it may use others of that shape."""
        assert data is not None
        self.whole_y, self.kept = data.y.reshape(data.shape), data.kept

    def unit(self, name: str, of_y: Any) -> Any:
        return None

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        return None

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        return self.suggested.get(name, 1.0)

    def log_density(self, y: Array, *channels: Array) -> Array:
        """For whole batches, which `check_batches` must have allowed."""
        return np.asarray(self.given(y.copy(), *channels), float)

    def check_batches(self, mu: Array, values: Array) -> None:
        """Refuse a function that gives other terms for the curves mu (k, m) together."""
        y, columns = self.whole_y, np.multiply.outer(values, np.ones((1, len(mu), 1)))
        with contextlib.suppress(Exception):
            alone = [self.call(y, own, list(values)) for own in mu]
            together = self.log_density(y[None, None], mu[None], *columns)[0]
            if np.allclose(together, alone, equal_nan=True):
                return
        raise ValueError(
            "fit_each gives a noise function many curves at once, with its parameters as arrays, "
            "so it must work on each number by itself"
        )

    def call(self, y: Array, mu: Array, values: list[Any]) -> Array:
        """The function at one point, with its result checked."""
        try:
            terms = np.asarray(self.given(y.copy(), mu.copy(), *values), float)
        except Exception as error:
            add_note(error, "The noise function raised this. It is called as noise(y, mu, ...).")
            raise
        if terms.size != y.size:
            raise TypeError(
                f"the noise function must return a log likelihood for each observation, shape "
                f"{y.shape}, got {terms.shape}: leave out the sum"
            )
        return terms.ravel()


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
