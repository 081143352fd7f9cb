"""What a model of the calibration benchmark is, and the maps that fold copies of a fit."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Value = Any  # A parameter: a number, or a column (k, 1).
Fold = Callable[[Array], Array]

TURN = 2 * np.pi
PHASE = (-np.pi, np.pi)


def unchanged(draws: Array) -> Array:
    """The fold of a model whose box holds no copies."""
    return draws


@dataclass(frozen=True, eq=False)
class Model:
    """A function, its design and noise, and the box that is its uniform prior.

    `canonical` maps points (..., n) that are exact copies of one fit onto one of them.
    """

    f: Callable[..., Array]
    x: Array
    noise: float
    low: Array
    high: Array
    infer_noise: bool
    canonical: Fold

    @property
    def name(self) -> str:
        return self.f.__name__

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.low)


def model(
    x: Array,
    noise: float,
    *bounds: tuple[float, float],
    infer_noise: bool = False,
    canonical: Fold = unchanged,
) -> Callable[[Callable[..., Array]], Model]:
    """Make a Model of a function, given a pair of bounds for each parameter in order."""

    def build(f: Callable[..., Array]) -> Model:
        if len(inspect.signature(f).parameters) != len(bounds) + 1:
            raise ValueError(f"{f.__name__} needs one pair of bounds for each parameter")
        low, high = np.array(bounds, float).T
        return Model(f, np.asarray(x, float), noise, low, high, infer_noise, canonical)

    return build


def sort_terms(count: int, width: int) -> Fold:
    """Sort the leading `count` terms, of `width` parameters each, by their second parameter."""

    def fold(draws: Array) -> Array:
        batch, end = draws.shape[:-1], count * width
        terms = draws[..., :end].reshape(*batch, count, width)
        terms = np.take_along_axis(terms, np.argsort(terms[..., 1:2], axis=-2), axis=-2)
        return np.concatenate([terms.reshape(*batch, end), draws[..., end:]], axis=-1)

    return fold


def positive_amplitude(amplitude: int, phase: int) -> Fold:
    """Trade a negative amplitude for half a turn of a phase that lies in [-pi, pi]."""

    def fold(draws: Array) -> Array:
        result = draws.copy()
        negative = draws[..., amplitude] < 0
        result[..., amplitude] = np.abs(draws[..., amplitude])
        result[..., phase] -= negative * np.copysign(np.pi, draws[..., phase])
        return result

    return fold


def gaussian(x: Array, height: Value, centre: Value, width: Value) -> Array:
    # The floor keeps far tails from underflowing, which is slow.
    return height * np.exp(np.maximum(-0.5 * ((x - centre) / width) ** 2, -60))


def lorentzian(x: Array, height: Value, centre: Value, width: Value) -> Array:
    return height * width**2 / (width**2 + (x - centre) ** 2)


def pixels(side: int) -> Array:
    """The coordinates (2, side * side) of a flattened square image."""
    return np.indices((side, side)).reshape(2, -1)
