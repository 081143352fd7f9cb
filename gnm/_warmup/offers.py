"""What the mixture move's trials say: of the posterior, and of how well the proposal covers it."""

from __future__ import annotations

import numpy as np

from .._arrays.batch import take
from .._moves.proposal import Proposal
from .._target.target import State
from .._types import Array
from .pool import Pool, merge

_LONGEST_STAY = 30  # against the typical one; the other move ends a longer one
_STUCK = 10  # a stay that many times the typical one marks a place that the proposal misses


class Offers:
    """Draws of a proposal q, with their importance weights w = p / q."""

    def __init__(self, proposal: Proposal, trials: State, log_w: Array) -> None:
        self._proposal, self._trials, self._log_w = proposal, trials, log_w
        self._top = max(log_w.max(), -1e300)
        self._w = np.sort(np.exp(log_w - self._top))
        self._below = np.concatenate([[0], np.cumsum(self._w)])
        # As far as the trials can tell: they know nothing of places that q never visits.
        self.promise = _progress(self._leaving(log_w), np.exp(log_w - self._top))

    def log_weights(self, state: State) -> Array:
        return state.log_p - self._proposal.log_density(state.u)

    def progress(self, chains: Pool, log_w: Array) -> float:
        """The expected ESS per step, given points that local moves have visited."""
        return min(self.promise, 1.2 * _progress(self._leaving(log_w), chains.weights))

    def missed(self, log_w: Array) -> float:
        """The share of some points at which a chain would stick."""
        leaving = self._leaving(log_w)
        return float(np.mean(leaving < np.quantile(leaving, 0.75) / _STUCK))

    def pool(self, chains: Pool, log_w: Array, power: float = 1.0, floor: float = -np.inf) -> Pool:
        """Trials and chains that together stand for p to a power, where log p is above a floor.

        The trials' weights are cut at a ceiling above which they are too few to trust (Ionides
        2008), and the chains stand in for what is cut. Otherwise the many trials would outvote
        the few chains that have been where the proposal does not reach.
        """
        rows = np.flatnonzero(self._trials.log_p > floor)
        if not len(rows):
            return chains
        own = self._log_w[rows] + (power - 1) * self._trials.log_p[rows]
        w = np.exp(own - own.max())
        ceiling = min(w.sum() / np.sqrt(len(self._log_w)), np.sort(w)[-min(len(w), 3)])
        ceiling = max(ceiling, 1e-8)
        rows, w = rows[w > 1e-9 * ceiling], np.minimum(w[w > 1e-9 * ceiling], ceiling)
        trials = Pool(take(self._trials, rows), w * w.sum() / (w @ w), np.ones(len(w)))

        over = log_w + (power - 1) * chains.state.log_p - own.max() - np.log(ceiling)
        excess, total = -np.expm1(-np.maximum(over, 0)), chains.weights.sum()
        scale = trials.weights.sum() / max(total - chains.weights @ excess, 0.1 * total, 1e-9)
        return merge([trials, chains._replace(weights=chains.weights * (1 + scale * excess))])

    def _leaving(self, log_w: Array) -> Array:
        """The chance a = E min(1, w(z) / w(x)) that a chain leaves each x in one step."""
        held, count = np.exp(np.clip(log_w - self._top, -600, 50)), len(self._w)
        lighter = np.searchsorted(self._w, held)
        return (self._below[lighter] / held + count - lighter) / count


def _progress(leaving: Array, weights: Array) -> float:
    """The autocorrelation time of an independence sampler is about E (2 - a) / a."""
    if not weights.any():
        return 0.0
    typical = weights @ leaving / weights.sum()
    time = 2 / np.maximum(leaving, max(typical / _LONGEST_STAY, 1e-6)) - 1
    return float(weights.sum() / (weights @ time))
