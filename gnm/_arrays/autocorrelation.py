"""Autocovariance and the integrated autocorrelation time."""

import numpy as np

from .._types import Array

_FFT_SIZE = 2**20  # numbers transformed at one time


def autocovariance(x: Array) -> Array:
    """The autocovariance (draws,) of centred chains (chains, draws), averaged over the chains."""
    chains, draws = x.shape
    size = 1 << (2 * draws - 1).bit_length()
    size = next(s for s in (size // 8 * 5, size // 4 * 3, size) if s >= 2 * draws - 1)
    power, step = np.zeros(size // 2 + 1), max(1, _FFT_SIZE // size)
    for start in range(0, chains, step):
        spectrum = np.fft.rfft(x[start : start + step], size)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    return np.fft.irfft(power, size)[:draws] / x.size


def integrated_time(x: Array, window: float = 5) -> tuple[float, bool]:
    """The autocorrelation time of chains (chains, draws), and whether they are long enough.

    tau(M) = 1 + 2 (rho_1 + .. + rho_M), at the first lag M >= window * tau(M) (Sokal's rule).
    Chains are centred on their common mean, so chains that disagree have a long time.
    """
    chains, draws = x.shape
    if x.min() == x.max():
        return float(draws), False
    covariance = autocovariance(x - x.mean())
    tau = 2 * np.cumsum(covariance) / covariance[0] - 1
    # A window of less than `window` lags would cut an alternating series short.
    closed = np.arange(draws) >= window * np.maximum(tau, 1)
    time = float(tau[closed.argmax()] if closed.any() else tau.max())
    time = max(time, 1 / x.size)
    return time, bool(closed.any() and draws >= 2 * window * time and chains * draws >= 50 * time)
