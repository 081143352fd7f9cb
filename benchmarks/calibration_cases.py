"""The cases of the calibration benchmark: a truth drawn from a model's prior, and its data."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.models import MODELS
from benchmarks.models.model import Array, Model

DATASETS = 10
SETTINGS = ("guess", "bounds", "fair", "rough", "none")
BOUNDED = SETTINGS[:2]
CHUNK_VALUES = 24_000  # Predictions made at once: few enough to stay in the cache.


def real_parts(values: Array) -> Array:
    """Real values as they are; complex ones as real parts followed by imaginary parts."""
    return np.concatenate([values.real, values.imag], -1) if np.iscomplexobj(values) else values


@dataclass(frozen=True, eq=False)
class Case:
    """One data set of one model."""

    model: Model
    dataset: int
    truth: Array
    y: Array

    @property
    def key(self) -> str:
        return f"{self.model.name}/{self.dataset}"

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.model.low, self.model.high

    @property
    def sigma(self) -> float | None:
        """What a user passes as sigma."""
        return None if self.model.infer_noise else self.model.noise

    def residuals(self, point: Array) -> Array:
        """The residuals at one point, in standard deviations of the noise."""
        return real_parts(self.model.f(self.model.x, *point) - self.y) / self.model.noise

    def log_p(self, points: Array) -> Array:
        """The log posterior at points (k, n) in the box, computed in the points' precision.

        Inferred noise is integrated out under a 1/scale prior.
        """
        x, y = self.model.x.astype(points.dtype), real_parts(self.y).astype(points.dtype)
        squares, chunk = np.empty(len(points)), CHUNK_VALUES // len(y)
        with np.errstate(all="ignore"):
            for i in range(0, len(points), chunk):
                errors = real_parts(self.model.f(x, *points[i : i + chunk].T[..., None])) - y
                squares[i : i + chunk] = np.einsum("ij,ij->i", errors, errors)
        squares[np.isnan(squares)] = np.inf
        if self.model.infer_noise:
            return -len(y) / 2 * np.log(squares)
        return -squares / (2 * self.model.noise**2)

    def truth_excess(self, draws: Array) -> float:
        """How far the truth's log p lies above that of the best of the draws (k, n)."""
        return float(self.log_p(self.truth[None])[0] - self.log_p(draws).max())

    def p0(self, setting: str) -> Array | None:
        """The start that a setting gives."""
        setting = "guess" if setting == "fair" else setting
        rng = generator(self.model.name, self.dataset, setting)
        shift = rng.uniform(-1, 1, self.model.size)
        if setting == "rough":
            return self.truth * 2**shift
        if setting != "guess":
            return None
        reach = np.minimum(0.1 * np.abs(self.truth), 3 * self._local_sd())
        low, high = self.bounds
        start = self.truth + shift * reach
        return np.clip(start, (low + self.truth) / 2, (high + self.truth) / 2)

    def arguments(self, setting: str) -> dict[str, Any]:
        """What a setting passes to `gnm.fit` beyond the function and the data."""
        known = {"sigma": self.sigma, "bounds": self.bounds} if setting in BOUNDED else {}
        return {"p0": self.p0(setting), **known}

    def _local_sd(self) -> Array:
        """Posterior standard deviations of the model linearised at the truth."""
        width = self.model.high - self.model.low
        steps = np.diag(1e-6 * width)
        slopes = np.array([self.residuals(self.truth + step) for step in steps])
        slopes = (slopes - self.residuals(self.truth)) / 1e-6
        precision = slopes @ slopes.T + 12 * np.eye(len(width))  # The box has variance 1/12.
        return width * np.sqrt(np.diag(np.linalg.inv(precision)))


def generator(name: str, dataset: int, purpose: str) -> np.random.Generator:
    """The random numbers of one case for one purpose."""
    return np.random.default_rng([zlib.crc32(name.encode()), dataset, zlib.crc32(purpose.encode())])


def make_case(name: str, dataset: int) -> Case:
    """Draw a truth from the model's prior, and add noise to its prediction."""
    model, rng = MODELS[name], generator(name, dataset, "data")
    truth = rng.uniform(model.low, model.high)
    y = model.f(model.x, *truth)
    noise = rng.normal(0, model.noise, (2, len(y)))
    return Case(
        model, dataset, truth, y + (noise[0] + 1j * noise[1] if np.iscomplexobj(y) else noise[0])
    )
