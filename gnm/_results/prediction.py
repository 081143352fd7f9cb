"""Bands for the curve and for new observations.

The curve's band holds quantiles of the model over the draws. For the other band, each draw adds
its own noise.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._engine.record import Record
from .._noise.likelihood import Likelihood
from .._problem.curve import Curve
from .._types import Array
from . import statistics
from .scatter import band_by_quadrature, scatter_at

_HELD = 2**24  # values of the model in memory at one time; more of them take several passes
_BATCH = 2**18  # values that are computed or sorted together
_MOST_DRAWS, _FEWEST_DRAWS = 2000, 200


@dataclass(frozen=True, repr=False)
class Prediction:
    """The curve at `x`, with two bands of probability `level`. See `Posterior.predict`."""

    x: Any
    level: float
    median: Array
    curve_band: Array  # (2, ...) where the true curve lies
    _observation_band: Array | str  # or the reason why there is none

    @property
    def observation_band(self) -> Array:
        """Where a new observation will fall, (2, ...)."""
        if isinstance(self._observation_band, str):
            raise ValueError(self._observation_band)
        return self._observation_band

    def __repr__(self) -> str:
        shown = {"level": self.level, "median": self.median, "curve_band": self.curve_band}
        shown["observation_band"] = self._observation_band
        return f"Prediction({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def predict(
    record: Record,
    curve: Curve,
    likelihood: Likelihood,
    x: Any = None,
    level: float = 0.5,
    draws: Any = None,
    new_member: bool = False,
    **new: Any,
) -> Prediction:
    """`new` describes the new observations: their sigma, groups and trials.

    A `new_member` of a population is one whose curve is possible under the noise.
    """
    tails, data = statistics.tails(level), curve.data
    statistics.need_draws(record.draws, "predict")
    at_data = x is None or _is_data(curve, x)
    shape: tuple[int, ...]
    if at_data:
        inputs, shape, called_shape, called = curve.x, data.shape, data.called_shape, data.called
    else:
        inputs, evident = curve.new_x(x)
        with np.errstate(all="ignore"):
            shape = curve.output_shape(record.mode, inputs) if evident is None else evident
        called_shape = (shape or (1,)) if evident is None else inputs.shape
        called = np.arange(math.prod(shape))
    if draws is None:
        draws = min(max(_HELD // len(called), _FEWEST_DRAWS), _MOST_DRAWS)
    points = statistics.pooled(record.draws)
    chosen = statistics.thinned(len(points), _checks.count("draws", draws, 1))
    if new_member:
        low, high = likelihood.noise.domain
        with np.errstate(all="ignore"):
            own = curve.values(points[chosen], inputs, called_shape, [])[1]
        possible = ((own.real >= low) & (own.real <= high)).all(axis=1)
        chosen = chosen[possible] if possible.any() else chosen
    noise = scatter_at(record, curve, likelihood, shape, at_data, **new)
    drawn = not isinstance(noise, str) and noise.noise.has_quantiles

    edges = np.full((5, math.prod(shape)), np.nan, data.y.dtype)
    if data.parts == 2:
        edges.imag = np.nan
    width = max(1, _HELD // len(chosen))
    with np.errstate(all="ignore"):
        for start in range(0, len(called), width):
            part = slice(start, start + width)
            values = _values(curve, points[chosen], inputs, called_shape, part)
            step = max(1, _BATCH // len(chosen))
            for first in range(0, len(values), step):
                block, where = values[first : first + step], called[part][first : first + step]
                edges[:3, where] = _quantiles(block, [0.5, *tails])
                if drawn and not isinstance(noise, str):
                    block = noise.observations(block.T, chosen, where).T
                    edges[3:, where] = _quantiles(block, tails, noise.noise.discrete)
            del values, block  # before the next pass makes its own
        if not isinstance(noise, str) and not drawn:
            some = chosen[statistics.thinned(len(chosen), _FEWEST_DRAWS)]
            mu = np.full((len(some), edges.shape[1]), np.nan)
            mu[:, called] = curve.values(points[some], inputs, called_shape)[1]
            mu = mu.reshape(-1, *(shape or (1,)))
            found = band_by_quadrature(noise, data.y[data.kept], mu, some, tails)
            noise, edges[3:] = (found, np.nan) if isinstance(found, str) else (noise, found)
    edges = edges.reshape(5, *shape)
    band = noise if isinstance(noise, str) else edges[3:]
    return Prediction(_shown_x(curve, x, inputs, shape), level, edges[0], edges[1:3], band)


def median_curve(curve: Curve, points: Array) -> Array:
    """Over some draws (k, n), at the observations for which the model is called."""
    size, width = len(curve.data.called), max(1, _HELD // len(points))
    parts = (slice(start, start + width) for start in range(0, size, width))
    values = (_values(curve, points, curve.x, curve.data.called_shape, part) for part in parts)
    return np.concatenate([_quantiles(block, [0.5])[0] for block in values])


def _shown_x(curve: Curve, x: Any, inputs: Any, shape: tuple[int, ...]) -> Any:
    if x is not None and inputs is not curve.x:
        return inputs.reshape(shape) if curve.one_predictor else inputs
    whole = curve.data.whole_x
    if not isinstance(whole, np.ndarray):
        return whole
    return whole.flatten() if curve.one_predictor else whole.copy()


def _is_data(curve: Curve, x: Any) -> bool:
    """Whether x is the fit's own, at which sigma and the groups are known."""
    ours, theirs = curve.data.whole_x, curve.new_x(x)[0]
    if isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray):
        ours = ours.ravel() if curve.one_predictor else ours
        return np.ndim(x) > 0 and np.array_equal(ours, theirs, ours.dtype.kind in "fc")
    return ours is theirs


def _values(curve: Curve, points: Array, x: Any, shape: tuple[int, ...], part: slice) -> Array:
    """(values in the part, k). The model gets all of x, unless it proves to work point by point."""
    size = math.prod(shape)
    if (
        len(range(size)[part]) < size
        and (own := _part_of(curve, points[:2], x, shape, part)) is not None
    ):
        x, shape, size, part = own, (len(range(size)[part]),), len(range(size)[part]), slice(None)
    values = np.empty((len(range(size)[part]), len(points)), curve.data.y.dtype)
    step = max(1, _BATCH // size)
    for start in range(0, len(points), step):
        batch = slice(start, start + step)
        values[:, batch] = curve.values(points[batch], x, shape)[1][:, part].T
    return values


def _part_of(curve: Curve, points: Array, x: Any, shape: tuple[int, ...], part: slice) -> Any:
    """That part of x, if the model gives the same values for it alone."""
    if (
        not isinstance(x, np.ndarray)
        or len(shape) > 1
        or x.shape[-1:] != shape
        or type(curve) is not Curve
    ):
        return None
    with contextlib.suppress(Exception):
        own, whole = x[..., part].copy(), curve.values(points, x, shape)[1][:, part]
        if np.allclose(curve.values(points, own, own.shape[-1:])[1], whole, 1e-12, 0, True):
            return own
    return None


def _quantiles(values: Array, probabilities: Sequence[float], counts: bool = False) -> Array:
    if values.dtype.kind == "c":
        return _quantiles(values.real, probabilities) + 1j * _quantiles(values.imag, probabilities)
    values = np.sort(values, axis=1)  # NumPy sorts many short rows faster than it partitions them
    # Hazen's rule returns the normal quantile itself from evenly spaced deviates.
    size = values.shape[1]
    places = np.multiply(probabilities, size)
    places = np.clip(np.ceil(places) - 1 if counts else places - 0.5, 0, size - 1)
    low, high = values[:, np.floor(places).astype(int)], values[:, np.ceil(places).astype(int)]
    return np.where(np.isnan(values[:, -1:]), np.nan, low + places % 1 * (high - low)).T
