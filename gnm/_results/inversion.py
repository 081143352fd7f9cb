"""The x of new readings, under a flat prior.

The joint posterior of x and the parameters is the fit's, times the likelihood of the readings. That
is tabulated over the draws and a grid of x, which is refined wherever it holds mass.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _checks
from .._data.cells import read_numbers
from .._data.units import magnitude, quantities
from .._engine.open_ends import PRESSED
from .._messages import warn
from .._noise.function import NoiseFunction
from .._settings import SETTINGS
from .._types import Array
from . import statistics
from .members import Member
from .scatter import Scatter, scatter_at

_NODES, _REFINEMENTS = 500, 8
_SCOUTS, _MOST_DRAWS = 64, 4000  # the draws that place the grid, and those that are used
_DEPTH = 12.0  # in log likelihood, below which an interval holds no mass
_FEWEST_EFFECTIVE = 0.05  # the share of the draws that must carry the weight
_PLATEAU = 0.05  # the mass that an end's density would give the range from there to the median


def invert(member_at: Any, readings: Any, within: Any, **new: Any) -> Array:
    """`member_at(x)` gives the curve that is meant, at those x."""
    record, curve, likelihood = member = member_at(np.zeros(1))
    statistics.need_draws(record.draws, "invert")
    if not curve.one_predictor or curve.data.parts == 2 or curve.x.dtype.kind != "f":
        raise ValueError("invert needs a real curve whose xdata was a single vector of numbers")
    y = read_numbers("readings", magnitude("readings", readings, curve.data.units[1]))
    y = y[~np.isnan(y)] if y.ndim == 1 and all(np.ndim(v) == 0 for v in new.values()) else y
    if y.ndim > 1 or not y.size or not np.isfinite(y).all():
        raise ValueError(
            "readings must be one finite number, or the replicates of one sample, got "
            f"{readings!r:.80}"
        )
    y, (low, high) = np.atleast_1d(y), _range(within, member)
    noise = scatter_at(record, curve, likelihood, y.shape, False, **new)
    if isinstance(noise, str):
        raise ValueError(noise.replace("predict() for an observation_band", "invert()"))
    if len(y) > 1 and not noise.noise.independent:
        raise ValueError(f"under {noise.noise} replicates are not independent: give one reading")

    def table(x: Array, draws: Array) -> tuple[Array, Array]:
        """The curve and the log likelihood (draws, nodes)."""
        record, curve, _ = member_at(x)
        mu = curve.values(statistics.pooled(record.draws)[draws], x, x.shape, [])[1]
        return mu, sum(_log_terms(noise, y, mu, draws), np.zeros(mu.shape))

    count = len(statistics.pooled(record.draws))
    draws, x = statistics.thinned(count, _MOST_DRAWS), np.linspace(low, high, _NODES)
    known = np.unique(curve.data.x).clip(
        low, high
    )  # the curve may be narrow, and the data show where
    x = np.union1d(
        x, known[np.isfinite(known)][statistics.thinned(np.isfinite(known).sum(), _NODES)]
    )
    if high > 0:  # data often crowd towards zero
        x = np.union1d(
            x, np.geomspace(low if low > 0 else 1e-6 * high, high, _NODES // 2).clip(low, high)
        )
    with np.errstate(all="ignore"):
        level = y.mean() / (1 if noise.noise.trials is None else np.mean(noise.noise.trials))
        for _ in range(_REFINEMENTS):
            mu, log_p = table(x, statistics.thinned(count, _SCOUTS))
            high_up = np.maximum(log_p[:, 1:], log_p[:, :-1]) > log_p.max() - _DEPTH
            crossed = (mu[:, 1:] - level) * (mu[:, :-1] - level) < 0
            steep = np.abs(np.diff(log_p)) > 1
            coarse = ((crossed | high_up) & (steep | (crossed & ~high_up))).any(axis=0)
            if not coarse.any() or len(x) > 4 * _NODES:
                break
            pieces = np.linspace(0, 1, max(3, min(_NODES // coarse.sum(), 20)))[1:-1, None]
            x = np.union1d(x, x[:-1][coarse] + pieces * np.diff(x)[coarse])
        middles, widths = (x[1:] + x[:-1]) / 2, np.diff(x)
        log_p = np.vstack(
            [table(middles, own)[1] for own in np.array_split(draws, 1 + len(draws) // 256)]
        )
    if not np.isfinite(log_p.max()):
        raise ValueError("the readings are impossible under the fit's noise at every x in within")
    if len(y) > 1 and _disagree(noise, y, statistics.thinned(count, _SCOUTS)):
        warn(
            "The readings differ by more than the fit's noise allows, so the draws of x are too "
            "narrow. For several samples, call invert once for each."
        )
    mass, rng = np.exp(log_p - log_p.max()) * widths, np.random.default_rng(0)
    edges = np.append(0, np.cumsum(mass.sum(axis=0)))
    found = np.interp((rng.permutation(count) + 0.5) / count, edges / edges[-1], x)
    _warn(found, low, high, mass.sum(axis=1), np.diff(edges) / widths, widths)
    return found


def _range(within: Any, member: Member) -> tuple[float, float]:
    data = member.curve.data
    if within is None:
        x = data.of_kept(data.x.ravel(), 0)
        within = x.min(), x.max()
    ends = [
        magnitude("within", end, data.units[0]) for end in quantities(within) or np.ravel(within)
    ]
    low, high = _checks.vector("within", ends, 2).tolist()
    if low >= high:
        raise ValueError(f"within must be (low, high) with low below high, got {low} and {high}")
    return low, high


def _log_terms(noise: Scatter, y: Array, mu: Array, draws: Array) -> Iterator[Array]:
    """The log likelihood of each reading, for curves (draws, nodes)."""
    for i, reading in enumerate(y):
        own, values = (
            noise.noise.of(np.array([i])),
            noise.values(noise.theta[draws], noise.group[[i]]),
        )
        if isinstance(own, NoiseFunction):
            rows = zip(
                mu, *(np.broadcast_to(v, (len(mu), 1))[:, 0] for v in values.values()), strict=True
            )
            terms: Any = [
                own.call(np.full(len(curve), reading), curve, given) for curve, *given in rows
            ]
        else:
            terms = own.log_density(np.array([reading]), *own.channels(mu, noise.sigma[i], values))
        yield np.where(np.isnan(terms), -np.inf, terms)


def _disagree(noise: Scatter, y: Array, draws: Array) -> bool:
    """By the likelihood ratio of one common value against one for each reading."""
    from scipy.special import chdtrc

    values = y / (1 if noise.noise.trials is None else noise.noise.trials)
    mu = np.tile(np.union1d(np.linspace(values.min(), values.max(), 200), values), (len(draws), 1))
    with np.errstate(all="ignore"):
        terms = np.array(list(_log_terms(noise, y, mu, draws)))
    ratios = 2 * (terms.max(axis=2).sum(axis=0) - terms.sum(axis=0).max(axis=1))
    return bool(chdtrc(len(y) - 1, ratios).mean() < SETTINGS.warning_level)


def _warn(
    found: Array, low: float, high: float, weights: Array, density: Array, widths: Array
) -> None:
    a, b, c, d = np.quantile(found, [0.025, 0.16, 0.84, 0.975])
    # A curve that levels off leaves a low plateau, whose mass grows with the range.
    plateaus = density[[0, -1]] * np.abs(np.median(found) - [low, high]) / (density @ widths)
    pressed = np.array([a - low, high - d]) < PRESSED * np.array([b - a, d - c])
    (below, above), messages = pressed | (plateaus > _PLATEAU), []
    if below and above:
        messages.append(
            f"The readings do not determine x: within, from {low:.6g} to {high:.6g}, sets both "
            "ends."
        )
    elif below or above:
        side, limit, end = ("an upper", d, low) if below else ("a lower", a, high)
        messages.append(
            f"The readings lie near or beyond the curve's reach, so they give only {side} limit on "
            "x, "
            f"{limit:.4g} at 97.5%. The other end is set by within, at {end:.6g}: quote no mean."
        )
    if weights.sum() ** 2 < _FEWEST_EFFECTIVE * len(weights) * (weights @ weights):
        messages.append(
            "Few draws of the fit can give these readings, so the draws of x are rough: the "
            "readings are far beyond the curve, or scatter more than its noise."
        )
    valley = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    share = np.cumsum(density * widths) / (density @ widths)
    if ((density < valley / 4) & (share > 0.01) & (share < 0.99)).any():
        messages.append(
            "The curve gives these readings at several x, and the draws mix them: choose one with "
            "within."
        )
    if messages:
        warn(" ".join(messages))
