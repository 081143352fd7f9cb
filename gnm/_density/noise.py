"""A kind of noise: its parameters, and how they set the distribution of an observation.

Every kind with a scale shares one formula, in which a parameter that the kind lacks has no effect:

    variance = (noise sigma)^2 + jitter^2 + (fraction mu)^2 + (slope sigma_x)^2
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .distributions import Distribution, LogNormal, Normal

Values = dict[str, Any]  # of each parameter, as numbers that broadcast against the predictions


@dataclass(frozen=True)
class Noise:
    kind: str  # a key of `KINDS`
    distribution: Distribution
    # For each parameter and each group, its place among the free ones; -1 where it is held.
    places: dict[str, Array]
    held: dict[str, Array]
    function: Callable[..., Any] | None = None  # the user's log likelihood

    def values(self, theta: Array, group: Array) -> Values:
        """The parameters at observations of these groups, for the free ones theta (k, p)."""
        values = {}
        for name, places in self.places.items():
            table = np.tile(self.held[name], (len(theta), 1))
            table[:, places >= 0] = theta[:, places[places >= 0]]
            values[name] = table if len(places) == 1 else table[:, group]
        return values

    def channels(self, mu: Array, sigma: Any, values: Values, across: Any = None) -> list[Array]:
        """`across` is the variance that errors on x add to y."""
        if not self.distribution.scaled:
            return [mu, np.log(values["dispersion"])] if values else [mu]
        sd, relative = values.get("noise", 1.0) * sigma, isinstance(self.distribution, LogNormal)
        if "jitter" in values:
            sd = np.sqrt(sd * sd + values["jitter"] ** 2)
        if "fraction" in values:
            sd = np.sqrt(sd * sd + (values["fraction"] * mu) ** 2)
        if across is not None:
            sd = np.sqrt(sd * sd + (across / mu**2 if relative else across))
        if "dof" not in values:
            return [mu, np.log(sd)]
        return [mu, np.log(sd) + np.log1p(1 / values["dof"]), np.log(values["dof"])]


# What the summary says of each kind.
KINDS = {
    "known": "Gaussian, of known size",
    "infer": "Gaussian, of inferred size (in units of sigma, if that was given)",
    "jitter": "Gaussian, with a jitter added to sigma in quadrature",
    "proportional": "Gaussian, with a part that is a fraction of the curve",
    "lognormal": "lognormal; noise is the sd of log y",
    "student": "Student-t; noise is its scale (in units of sigma, if that was given)",
    "poisson": "Poisson",
    "negative binomial": "negative binomial, of variance mu + dispersion mu^2",
    "binomial": "binomial",
    "correlated": "Gaussian, with a correlation of exp(-lag / timescale)",
    "function": "the given log likelihood",
}


def gaussian_noise(scales: int) -> Noise:
    """Known noise, or that of so many inferred scales."""
    if not scales:
        return Noise("known", Normal(), {}, {})
    return Noise("infer", Normal(), {"noise": np.arange(scales)}, {"noise": np.zeros(scales)})
