"""Whether draws are wrong: a test against reference quantiles, with a known false alarm rate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from benchmarks.models.model import Array

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
FALSE_ALARMS = 0.001
# The truth is a posterior draw, so its log p tops those of k others once in k + 1 times, and
# almost never by this much.
MISSED_MODE = 3.0


@dataclass(frozen=True, eq=False)
class Reference:
    """Quantiles (n, 5) at LEVELS, standard deviations (n,), and the quantiles' errors (n,).

    An error is one over the root of the number of independent draws that would be as precise.
    """

    quantiles: Array
    sd: Array
    error: Array


def share_gaps(first: Array, second: Array) -> Array:
    """Differences of shares, on the scale where a share of k draws has variance 1 / k."""
    return 2 * (np.arcsin(np.sqrt(first)) - np.arcsin(np.sqrt(second)))


def z_scores(draws: Array, ess: Array, tail_ess: Array, reference: Reference) -> Array:
    """The errors (n, 5) in the shares of draws (k, n) below the quantiles, in standard errors."""
    shares = (draws[..., None] < reference.quantiles).mean(axis=0)
    sizes = np.where(LEVELS == 0.5, ess[:, None], np.minimum(ess, tail_ess)[:, None])
    return share_gaps(shares, LEVELS) / np.sqrt(1 / sizes + reference.error[:, None] ** 2)


def z_limit(parameters: int) -> float:
    """The size that right draws exceed, in any comparison, in at most FALSE_ALARMS of runs."""
    return float(-ndtri(FALSE_ALARMS / (2 * parameters * len(LEVELS))))
