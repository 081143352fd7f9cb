"""Marginal histograms of Markov chains, with standard errors."""

from collections.abc import Iterator

import numpy as np

from .._types import Array
from .autocorrelation import integrated_time

_BATCHES = 2**14  # longer runs are summed in batches first, which changes no variance
_CELLS = 2**22  # counts held at one time, unless the draws themselves are more


def error_bars(x: Array, n_bins: int, low: float, high: float) -> tuple[Array, Array, Array]:
    """Bin centres, density and its standard error, each (n_bins,), for x (chains, draws).

    The density is that of all draws, so it integrates to the share of them inside the range.
    Each bin has its own autocorrelation time: a chain sticks far longer in some than in others.
    """
    draws, width = x.shape[1], (high - low) / n_bins
    length = max(1, min(x.size // _BATCHES, draws // 64))
    sizes = np.bincount(np.arange(draws) // length)
    share, variance = np.zeros(n_bins), np.zeros(n_bins)
    for j, counts in enumerate(_counts(x, n_bins, low, high, length)):
        share[j] = counts.sum() / x.size
        if 0 < share[j] < 1:
            variance[j] = _variance_of_sum(counts - share[j] * sizes) / x.size**2
    return low + width * (np.arange(n_bins) + 0.5), share / width, np.sqrt(variance) / width


def _counts(x: Array, n_bins: int, low: float, high: float, length: int) -> Iterator[Array]:
    """For each bin in turn, its draws in each batch of `length` steps: (chains, batches)."""
    chains, draws = x.shape
    batches = -(-draws // length)
    inside = (x >= low) & (x <= high)
    bins = np.minimum(((x[inside] - low) / (high - low) * n_bins).astype(int), n_bins - 1)
    batch = (batches * np.arange(chains)[:, None] + np.arange(draws) // length)[inside]
    size = chains * batches
    group = max(1, max(_CELLS, x.size) // size)
    for first in range(0, n_bins, group):
        number = min(group, n_bins - first)
        chosen = (bins >= first) & (bins < first + number)
        cells = np.bincount((bins[chosen] - first) * size + batch[chosen], minlength=number * size)
        yield from cells.reshape(number, chains, batches)


def _variance_of_sum(excess: Array) -> float:
    # A bin's autocorrelation falls quickly and then has a long, low tail, which Sokal's usual
    # window of 5 would cut off.
    time, _ = integrated_time(excess, window=10)
    return float((excess * excess).sum() * max(time, 1.0))
