"""Student-t noise, which outliers hardly move."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import noise as settings
from .._types import Array
from .noise import Noise, Sizes, Values
from .priors import LogUniform


class Student(Noise):
    """The channels are mu, log(scale (1 + 1 / dof)) and log dof (Cox and Reid 1987)."""

    name, text = "student", "Student-t; noise is its scale (in units of sigma, if that was given)"
    setting = settings.Student
    takes = ("censored", "sigma_x", "complex", "residuals")
    parameters, shapes, channel_count = ("noise", "dof"), ("dof",), 3
    robust = even = True

    def __init__(self, given: Any = None, has_sigma: bool = True) -> None:
        super().__init__(given, has_sigma)
        if getattr(given, "dof", None) is not None:
            self.held["dof"] = given.dof
            self.text = self.text.replace(";", f" with {given.dof:g} degrees of freedom;")

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        if name == "dof":
            return LogUniform.within(1.0, 100.0, low, high)
        return super().default_prior(name, sizes, low, high)

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        if name == "dof":
            return 4.0
        return float(np.median(np.abs((y - mu) / sigma))) * 1.5 or super().guess(name, y, mu, sigma)

    def channels(self, mu: Array, sigma: Any, values: Values, across: Any = None) -> list[Array]:
        log_scale, dof = super().channels(mu, sigma, values, across)[1], values["dof"]
        return [mu, log_scale + np.log1p(1 / dof), np.log(dof)]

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
