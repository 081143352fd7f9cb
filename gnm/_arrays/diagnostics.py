"""Rank-normalised split R-hat, and bulk and tail effective sample sizes.

They follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), and agree with ArviZ.
"""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from .autocorrelation import autocovariance

FEWEST_DRAWS = 8
_DIRECT_LAGS = 24  # well-mixed chains need only a few lags, which cost less than an FFT


def diagnose(draws: Array) -> tuple[Array, Array, Array]:
    """Bulk ESS, tail ESS and R-hat, each (n,), of draws (chains, draws, n)."""
    chains, length, n = draws.shape
    result = np.full((3, n), np.nan)
    if length < FEWEST_DRAWS:
        return result[0], result[1], result[2]
    half = chains * (length // 2)
    scores = _Scores(2 * half)
    # In this order the folded draws are two ascending runs, which a stable sort only merges.
    from_middle = np.concatenate([np.arange(half)[::-1], np.arange(half, 2 * half)])
    for j in range(n):
        x = split(draws[:, :, j])
        order = _order(x.ravel())
        ordered = x.take(order)
        z = scores.of(ordered, order).reshape(x.shape)
        bulk, rhat = _ess_and_rhat(z)

        whole = ordered if length % 2 == 0 else np.sort(draws[:, :, j], axis=None)
        tail = min(ess(x <= _quantile(whole, q)) for q in (0.05, 0.95))

        folded = np.abs(ordered - _quantile(ordered, 0.5))
        again = from_middle.take(folded.take(from_middle).argsort(kind="stable"))
        z = scores.of(folded.take(again), order.take(again)).reshape(x.shape)
        result[:, j] = bulk, tail, max(rhat, _moments(z)[2])
    return result[0], result[1], result[2]


def split(x: Array) -> Array:
    """Each chain's two halves as chains of their own."""
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, x.shape[1] - half :]])


def ess(x: Array) -> float:
    """The effective sample size of the mean of x (chains, draws)."""
    return _ess_and_rhat(x)[0]


def _order(x: Array) -> Array:
    """`argsort` at a fifth of its cost: a radix sort of 16-bit buckets leaves little to do."""
    low, span = x.min(), np.ptp(x)
    if not 1e-300 < span < np.inf:
        return x.argsort()
    rough = ((x - low) * (65535 / span)).astype(np.uint16).argsort(kind="stable")
    return rough.take(x.take(rough).argsort(kind="stable"))


def _quantile(ordered: Array, q: float) -> float:
    position = q * (len(ordered) - 1)
    low = int(position)
    return ordered[low] + (position - low) * (ordered[low + 1] - ordered[low])


class _Scores:
    """Normal scores of ranks. Rejections repeat a value, and ties share their mean rank."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._table = self._compute(np.arange(2 * size + 1)) if size <= 2**18 else None

    def _compute(self, start_plus_stop: Array) -> Array:
        from scipy.special import ndtri

        return ndtri((0.5 * start_plus_stop + 1 / 8) / (self._size + 1 / 4))

    def of(self, ordered: Array, order: Array) -> Array:
        new = np.ones(self._size + 1, bool)
        np.not_equal(ordered[1:], ordered[:-1], out=new[1:-1])
        edges = np.flatnonzero(new)
        sums = edges[:-1] + edges[1:]
        values = self._compute(sums) if self._table is None else self._table.take(sums)
        z = np.empty(self._size)
        z[order] = values.take(new[:-1].cumsum() - 1)
        return z


def _moments(x: Array) -> tuple[float, float, float]:
    """Centre each chain in place. Returns the variance within chains, in all, and R-hat."""
    chains, length = x.shape
    means = x @ np.full(length, 1 / length)
    x -= means[:, None]
    flat = x.ravel()
    within = float(flat @ flat) / (chains * (length - 1))
    means -= means.sum() / chains
    total = within * (length - 1) / length + float(means @ means) / max(chains - 1, 1)
    return within, total, math.sqrt(total / within) if within > 1e-20 * total else math.inf


def _ess_and_rhat(x: Array) -> tuple[float, float]:
    """Geyer's initial monotone sequence: pairs of autocorrelations, while they are positive."""
    chains, length = x.shape
    x = np.array(x, float)
    first = x[0, 0]
    within, total, rhat = _moments(x)
    if not total > 1e-25 * float(first * first):  # nothing has moved, or an indicator is constant
        return 1.0 if chains == 1 else float(chains), math.inf
    # Zeros between the chains keep the lagged products of one chain from meeting the next.
    padded = np.zeros((chains, length + _DIRECT_LAGS))
    padded[:, :length] = x
    flat, covariance = padded.ravel(), None

    def correlation(lag: int) -> float:
        nonlocal covariance
        if lag <= _DIRECT_LAGS:
            return 1 - (within - float(flat[lag:] @ flat[:-lag]) / x.size) / total
        if covariance is None:
            covariance = autocovariance(x)
        return 1 - (within - float(covariance[lag])) / total

    time, smallest, lag = -1.0, math.inf, 1
    even, pair = 1.0, 1 + correlation(1)
    while lag < length - 3 and pair > 0:
        smallest = min(smallest, pair)
        time += 2 * smallest
        even = correlation(lag + 1)
        pair, lag = even + correlation(lag + 2), lag + 2
    time += even if pair >= 0 else max(even, 0)
    return x.size / max(time, 1 / math.log10(x.size)), rhat
