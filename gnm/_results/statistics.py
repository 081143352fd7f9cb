"""Statistics over the last axis of draws (chains, draws, n): NaN where there are too few."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array


def pooled(draws: Array) -> Array:
    return draws.reshape(draws.shape[0] * draws.shape[1], draws.shape[2])


def thinned(total: int, most: int) -> Array:
    """Indices of at most `most` of `total` items, evenly spread."""
    size = min(total, most)
    return np.arange(size) * total // max(size, 1)


def need_draws(draws: Array, method: str) -> None:
    if not draws.size:
        raise ValueError(f"{method} needs draws, but the run stopped before it made any")


def tails(level: Any) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    if _checks.positive("level", level) >= 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level!r}")
    return (1 - level) / 2, (1 + level) / 2


def mean(draws: Array) -> Array:
    x = pooled(draws)
    if not len(x):
        return np.full(x.shape[1], np.nan)
    # Summing differences keeps the digits of a narrow peak far from zero.
    return x[0] + (x - x[0]).mean(axis=0)


def std(draws: Array) -> Array:
    x = pooled(draws)
    if len(x) < 2:
        return np.full(x.shape[1], np.nan)
    x = x - mean(draws)
    unit = np.maximum(abs(x).max(axis=0), np.finfo(float).tiny)  # squares might overflow
    x /= unit
    return unit * np.sqrt(np.einsum("ij,ij->j", x, x) / (len(x) - 1))


def cov(draws: Array) -> Array:
    x = pooled(draws) - mean(draws)
    return x.T @ x / (len(x) - 1) if len(x) > 1 else np.full((x.shape[1],) * 2, np.nan)


def quantiles(draws: Array, probabilities: Sequence[float]) -> Array:
    """(len(probabilities), n)."""
    x = pooled(draws)
    if not len(x):
        return np.full((len(probabilities), x.shape[1]), np.nan)
    return np.quantile(x, probabilities, axis=0)
