"""The Crank-Nicolson move: a short step that is reversible for the approximation q.

It is accepted with probability min(1, w(z) / w(x)), where w = p / q, as a draw of q would be. But
w changes little over a short step, so it moves where q is only locally right, and it follows the
bends of q for one call and no Jacobian (Cotter, Roberts, Stuart and White 2013).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._approximation.approximation import Approximation
from .._arrays.linalg import log_sum_exp
from .._density.target import State, Target
from .._types import Array
from .kernel import Kernel, Walk, metropolis

_ACCEPTANCE = 0.35
_SPREAD = 0.7  # of the log of the size, since no one size suits both the bulk and the tails


class PointWithTerms(NamedTuple):
    state: State
    log_terms: Array  # (k, components) of q
    log_w: Array


@dataclass(frozen=True)
class CrankNicolson(Kernel):
    q: Approximation
    size: float = 0.5
    name = "Crank-Nicolson"
    follows_q = True

    def cost(self, target: Target) -> tuple[float, float]:
        return 3, 1.0

    def adapt(self, target: Target, q: Approximation, walk: Walk | None = None) -> Kernel:
        change = 1.0 if walk is None else math.exp(2 * (walk.acceptance - _ACCEPTANCE))
        return CrankNicolson(q, min(self.size * change, 1.0))

    def init(self, target: Target, u: Array) -> PointWithTerms:
        return self.resume(target, target.density(u))

    def resume(self, target: Target, state: State) -> PointWithTerms:
        terms = self.q.log_terms(state.u)
        return PointWithTerms(state, terms.T, state.log_p - log_sum_exp(terms))

    def step(
        self, rng: np.random.Generator, target: Target, point: PointWithTerms
    ) -> tuple[PointWithTerms, Array]:
        size = np.minimum(self.size * rng.lognormal(0, _SPREAD, len(point.log_w)), 1)
        trial = self.init(target, self.q.perturb(rng, point.state.u, point.log_terms.T, size))
        log_ratio = trial.log_w - point.log_w
        return metropolis(rng, point, trial, np.where(np.isfinite(log_ratio), log_ratio, -np.inf))
