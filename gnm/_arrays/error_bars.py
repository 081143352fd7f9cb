"""Marginal histograms of Markov chains, with standard errors."""

import numpy as np

from .._types import Array
from .autocorrelation import integrated_time

_BATCHES = 2**14  # longer runs are summed in batches first, which changes no variance


def error_bars(x: Array, n_bins: int, low: float, high: float) -> tuple[Array, Array, Array]:
    """Bin centres, density and its standard error, each (n_bins,), for x (chains, draws).

    The density is that of all draws, so it integrates to the share of them inside the range.
    Each bin has its own autocorrelation time: a chain sticks far longer in some than in others.
    """
    chains, draws = x.shape
    width = (high - low) / n_bins
    length = max(1, min(x.size // _BATCHES, draws // 64))
    batches = -(-draws // length)
    batch = np.arange(draws) // length
    counts = np.zeros((n_bins, chains, batches))
    for i, chain in enumerate(x):
        inside = (chain >= low) & (chain <= high)
        bins = np.minimum(((chain[inside] - low) / width).astype(int), n_bins - 1)
        cells = np.bincount(bins * batches + batch[inside], minlength=n_bins * batches)
        counts[:, i] = cells.reshape(n_bins, batches)

    share = counts.sum(axis=(1, 2)) / x.size
    variance = np.zeros(n_bins)
    for j in np.flatnonzero((share > 0) & (share < 1)):
        excess = counts[j] - share[j] * np.bincount(batch)
        variance[j] = _variance_of_sum(excess) / x.size**2
    return low + width * (np.arange(n_bins) + 0.5), share / width, np.sqrt(variance) / width


def _variance_of_sum(excess: Array) -> float:
    # A bin's autocorrelation falls quickly and then has a long, low tail, which Sokal's usual
    # window of 5 would cut off.
    time, _ = integrated_time(excess, window=10)
    return float((excess * excess).sum() * max(time, 1.0))
