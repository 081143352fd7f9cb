"""The mixture move: independence Metropolis-Hastings from a fitted `Proposal`.

With w = p / q, a chain at x takes a draw z of q with probability min(1, w(z) / w(x)). The draws
do not depend on where the chains are, so those of many steps go to the model in one batch. It
needs no Jacobian, and it jumps between modes. A high acceptance does not show that q covers p,
so it never runs without a local move beside it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.batch import take
from .._target.target import State, Target
from .._types import Array
from .proposal import Proposal


class Jumps(NamedTuple):
    """Several steps of k chains, by index into their starting points and then the trials."""

    points: State  # (k + steps * k, ...)
    log_weights: Array  # log w of each point
    visited: Array  # (steps, k)

    @property
    def accepted(self) -> Array:
        k = self.visited.shape[1]
        return self.visited.ravel() == np.arange(k, len(self.log_weights))

    @property
    def states(self) -> State:
        """(steps * k, ...), step after step."""
        return take(self.points, self.visited.ravel())


class Mixture(NamedTuple):
    proposal: Proposal

    def steps(self, rng: np.random.Generator, target: Target, state: State, steps: int) -> Jumps:
        k = len(state.u)
        trials = target.density(self.proposal.draw(rng, steps * k))
        points = State(*map(np.concatenate, zip(state, trials, strict=True)))
        log_q = self.proposal.log_density(points.u)
        # Where q underflows, a chain neither arrives nor leaves.
        log_w = np.where(log_q > -np.inf, points.log_p - log_q, -np.inf)
        held = np.where(log_q[:k] > -np.inf, log_w[:k], np.inf)

        offers = log_w[k:].reshape(steps, k)
        bids = offers + rng.standard_exponential((steps, k))
        accepted = np.empty((steps, k), bool)
        for offer, bid, taken in zip(offers, bids, accepted, strict=True):
            np.greater(bid, held, out=taken)
            np.copyto(held, offer, where=taken)
        index = np.where(accepted, np.arange(k, len(log_w)).reshape(steps, k), np.arange(k))
        return Jumps(points, log_w, np.maximum.accumulate(index, axis=0))
