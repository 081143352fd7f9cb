"""What a sweep counts of its trials, and how that tunes the next."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._kernels.mixed_sweep import MixedSweep
from .._kernels.sweep import Moved, Sweep
from .._settings import SETTINGS
from .._types import Array

AnySweep = TypeVar("AnySweep", Sweep, MixedSweep)


class Tally(NamedTuple):
    """Of the trials of each set, and in the last column those of the shared parameters."""

    counts: Array  # (4, S + 1): long trials, those accepted, short trials, those accepted
    stays: Array  # (k, S + 1) the trials since each chain's last move
    longest: Array  # (S + 1,)

    @classmethod
    def empty(cls, k: int, sets: int) -> Tally:
        return cls(np.zeros((4, sets + 1)), np.zeros((k, sets + 1)), np.zeros(sets + 1))

    def add(self, moved: Moved) -> None:
        columns = slice(-1, None) if moved.accepted.ndim == 1 else slice(-1)
        accepted, short = (flags.reshape(len(flags), -1) for flags in moved)
        self.counts[:, columns] += np.sum(
            [~short, ~short & accepted, short, short & accepted], axis=1
        )
        self.stays[:, columns] = stays = (self.stays[:, columns] + 1) * ~accepted
        self.longest[columns] = np.maximum(self.longest[columns], stays.max(axis=0))

    @property
    def rates(self) -> Array:
        """The acceptance (2, S + 1) of long and of short trials."""
        return (self.counts[1::2] + SETTINGS.short_acceptance) / (self.counts[::2] + 1)


def ess_per_draw(values: Array) -> Array:
    """A quick estimate from the jumps of chains (k, length, ...) over one and over four steps."""
    variance, rates = values.var(axis=(0, 1)), []
    for lag in (1, min(4, values.shape[1] - 1)):
        correlation = 1 - np.square(values[:, lag:] - values[:, :-lag]).mean(axis=(0, 1)) / (
            2 * variance
        )
        step = np.clip(np.nan_to_num(correlation, nan=1) - 0.1 * (lag > 1), 0, 1) ** (1 / lag)
        rates.append((1 - step) / (1 + step))
    return np.maximum(np.min(rates, axis=0), 1e-3)


def tuned(kernel: AnySweep, tally: Tally, slowest: tuple[float, float] | None) -> AnySweep:
    """With new steps. `slowest` is the least ESS for each sweep of the sets and of the shared."""
    rates, repeats = tally.rates, kernel.repeats
    short = np.clip(0.65 - 1.2 * rates[0], 0.05, 0.6)
    sizes = np.append(kernel.sizes, kernel.shared_size)
    sizes *= np.exp(2 * (rates[1] - SETTINGS.short_acceptance))
    if slowest is not None:  # give more steps to the slower part, unless both are quick
        own, shared = slowest / repeats
        ratio = math.sqrt(shared / own) if min(own, shared) < 0.35 else 1
        repeats = np.clip(np.round([ratio, 1 / ratio]), 1, SETTINGS.most_repeats).astype(int)
    kernel = replace(kernel, short=short[:-1], sizes=np.minimum(sizes[:-1], 2), repeats=repeats)
    return replace(kernel, shared_short=float(short[-1]), shared_size=float(min(sizes[-1], 0.8)))
