"""Gaussian noise whose correlation decays as exp(-lag / timescale), at a cost linear in m.

Such noise is a Markov process. In units of its sd, each error e, given the one before it in time,
is normal with mean phi e_before and variance 1 - phi^2, where phi = exp(-gap / timescale). The
likelihood is the product of those densities. Each group is a series of its own.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import noise as settings
from .._data.columns import are_dates, read_times
from .._data.observations import Observations, observation_name
from .._data.units import unit_of
from .._types import Array
from .gaussian import Normal
from .noise import Sizes
from .priors import LogUniform
from .scoring import Scored


class CorrelatedLikelihood(Scored):
    noise: SeriallyCorrelated

    def _parts(self, f: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        """The sd, the errors in sds, phi and 1 - phi^2."""
        values = self.values(x, self.group)
        sd, decay = values["noise"] * self.sigma, self.noise.gaps / values["timescale"]
        return sd, (self.y - f) / sd, np.exp(-decay), -np.expm1(-2 * decay)

    def channels(self, f: Array, x: Array) -> list[Array]:
        sd, errors, phi, rest = self._parts(f, x)
        return [f + sd * phi * errors[:, self.noise.before], np.log(sd) + np.log(rest) / 2]

    def pointwise(self, f: Array, x: Array) -> Array:
        """From the tridiagonal precision matrix (Buerkner, Gabry and Vehtari 2021)."""
        sd, errors, phi, rest = self._parts(f, x)
        score, precision = (errors - phi * errors[:, self.noise.before]) / rest, 1 / rest
        later = np.flatnonzero(np.isfinite(self.noise.gaps))
        score[:, self.noise.before[later]] -= (phi * score)[:, later]
        precision[:, self.noise.before[later]] += (phi * phi / rest)[:, later]
        return (np.log(precision / (2 * np.pi)) - score * score / precision) / 2 - np.log(sd)


class SeriallyCorrelated(Normal):
    name, text = "correlated", "Gaussian, with a correlation of exp(-lag / timescale)"
    named, setting, likelihood = False, settings.Correlated, CorrelatedLikelihood
    takes = ("residuals",)
    parameters, shapes = ("noise", "timescale"), ("timescale",)
    follows_curve, independent = True, False

    def attach(self, data: Observations | None, series: Array) -> None:
        """Find the previous observation of each in its series, and the time since then."""
        m = len(series)
        shape, kept = ((m,), np.arange(m)) if data is None else (data.shape, data.kept)
        times = read_times(self.given.times, shape, kept)
        order = np.lexsort((times, series))
        joined = np.diff(series[order]) == 0
        if not joined.any():
            raise ValueError("correlated noise needs two observations in a series, at least")
        later, gaps = order[1:][joined], np.diff(times[order])[joined]
        self.before, self.gaps = np.arange(m), np.full(m, np.inf)
        self.before[later], self.gaps[later] = order[:-1][joined], gaps
        self.typical_gap, self.span = float(np.median(gaps)), float(np.ptp(times))
        if not gaps.all():
            i = int(np.argmin(self.gaps))
            raise ValueError(
                f"{observation_name(data, self.before[i])} and {observation_name(data, i)} have "
                "the same time, so correlated noise would make them equal: average them, or put "
                "them in different groups"
            )

    def unit(self, name: str, of_y: Any) -> Any:
        if name != "timescale":
            return super().unit(name, of_y)
        return "s" if are_dates(self.given.times) else unit_of(self.given.times)

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        if name == "timescale":
            return LogUniform.within(self.typical_gap / 10, self.span, low, high)
        return super().default_prior(name, sizes, low, high)

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        return self.typical_gap if name == "timescale" else super().guess(name, y, mu, sigma)
