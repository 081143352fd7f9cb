"""Bands for the curve and for new observations.

The curve's band holds quantiles of the model over the draws. For the other band, each draw adds
noise of its own scale. The noise's normal deviates are evenly spaced quantiles in a fixed,
shuffled order, shared by all points: the band is then smooth, repeatable, and more exact than
random deviates would make it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._data.observations import read_groups, read_sigma
from .._engine.record import Record
from .._messages import listing
from .._types import Array
from . import statistics

if TYPE_CHECKING:
    from .._model.curve import Curve

_HELD = 2**24  # values of the model in memory at one time; more of them take several passes
_BATCH = 2**18  # values that are computed or sorted together
_MOST_DRAWS, _FEWEST_DRAWS = 2000, 200


@dataclass(frozen=True)
class Prediction:
    """The curve at `x`, with two bands of probability `level`. See `Posterior.predict`."""

    x: Any = field(repr=False)
    level: float
    median: Array
    curve_band: Array  # (2, ...) where the true curve lies
    _observation_band: Array | str = field(repr=False)  # or the reason why there is none

    @property
    def observation_band(self) -> Array:
        """Where a new observation will fall, (2, ...)."""
        if isinstance(self._observation_band, str):
            raise ValueError(self._observation_band)
        return self._observation_band


@dataclass(frozen=True)
class NoiseModel:
    """The noise of point j under draw i has the sd `sd[j] * scales[i, group[j]]`."""

    sd: Array
    group: Array
    scales: Array

    def typical(self) -> Array:
        return self.sd * np.median(self.scales, axis=0)[self.group]


def predict(
    record: Record, curve: Curve, x: Any, level: float, sigma: Any, groups: Any, draws: Any
) -> Prediction:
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
    noise = noise_model(record, curve, shape, at_data, sigma, groups)

    edges = np.full((5, math.prod(shape)), np.nan, data.y.dtype)
    if data.parts == 2:
        edges.imag = np.nan
    deviates, width = _deviates(len(chosen)), max(1, _HELD // len(chosen))
    with np.errstate(all="ignore"):
        for start in range(0, len(called), width):
            part = slice(start, start + width)
            values = _values(curve, points[chosen], inputs, called_shape, part)
            step = max(1, _BATCH // len(chosen))
            for first in range(0, len(values), step):
                block, where = values[first : first + step], called[part][first : first + step]
                edges[:3, where] = _quantiles(block, [0.5, *tails])
                if not isinstance(noise, str):
                    scales = noise.scales[np.ix_(chosen, noise.group[where])].T
                    scatter = noise.sd[where, None] * scales * deviates
                    block = block + scatter * (1 + 1j if data.parts == 2 else 1)
                    edges[3:, where] = _quantiles(block, tails)
            del values, block  # before the next pass makes its own
    edges = edges.reshape(5, *shape)
    band = noise if isinstance(noise, str) else edges[3:]
    return Prediction(_shown_x(curve, x, inputs, shape), level, edges[0], edges[1:3], band)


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


def noise_model(
    record: Record,
    curve: Curve,
    shape: tuple[int, ...],
    at_data: bool,
    sigma: Any = None,
    groups: Any = None,
) -> NoiseModel | str:
    """The noise at points of this shape, or the reason why it is not known."""
    data, size, names = curve.data, math.prod(shape), record.description.groups or []
    scales = np.ones((math.prod(record.draws.shape[:2]), 1))
    if record.noise is not None:
        scales = statistics.pooled(record.noise)
    known = data.sd[data.kept]
    lacking = []
    if sigma is not None:
        sd = read_sigma(sigma, shape or (1,), np.ones(size, bool))[0]
        if not data.has_sigma:  # the inferred scale is then in units of y, and no factor
            return NoiseModel(sd, np.zeros(size, int), np.ones((len(scales), 1)))
    elif at_data:
        sd = data.sd
    else:
        sd = np.full(size, known[0])
        if (known != known[0]).any():
            lacking.append("sigma")
    group = np.zeros(size, int)
    if len(names) > 1 and groups is None and not at_data:
        lacking.append("groups")
    elif len(names) > 1:
        labels = data.labels if groups is None else read_groups(groups, shape or (1,))
        assert labels is not None
        number = {name: i for i, name in enumerate(names)}
        group = np.array([number.get(label, -1) for label in labels.astype(str)])
        if groups is not None and (group < 0).any():
            raise ValueError(
                f"groups holds {labels.tolist()[np.argmin(group)]!r}, but the fit's groups are "
                f"{listing(map(repr, names))}"
            )
        sd = np.where(group < 0, np.nan, sd)  # a group that was left out altogether
    if lacking:
        return (
            "the noise differed between the observations, so it is not known at a new x: pass "
            f"{listing(f'{name}=' for name in lacking)} to predict() for an observation_band"
        )
    return NoiseModel(sd, group, scales)


def _deviates(k: int) -> Array:
    from scipy.special import ndtri

    return np.random.default_rng(0).permutation(ndtri((np.arange(k) + 0.5) / k))


def _values(curve: Curve, points: Array, x: Any, shape: tuple[int, ...], part: slice) -> Array:
    """(values in the part, k). The model gets all of x, since it need not work point by point."""
    size = math.prod(shape)
    values = np.empty((len(range(size)[part]), len(points)), curve.data.y.dtype)
    step = max(1, _BATCH // size)
    for start in range(0, len(points), step):
        batch = slice(start, start + step)
        values[:, batch] = curve.values(points[batch], x, shape)[1][:, part].T
    return values


def _quantiles(values: Array, probabilities: Sequence[float]) -> Array:
    if values.dtype.kind == "c":
        return _quantiles(values.real, probabilities) + 1j * _quantiles(values.imag, probabilities)
    # Hazen's rule returns the normal quantile itself from the deviates above.
    return np.quantile(values, probabilities, axis=1, method="hazen")
