"""A random walk in the metric of the nearest Gauss-Newton Gaussian.

A chain at x draws a term k of a mixture with a probability r_k(x) that is a power of its density
there. It takes a symmetric step with that term's covariance, and accepts z with probability

    min(1, p(z) r_k(z) / (p(x) r_k(x))).

Only the shapes of the terms matter, so it moves where the approximation is far too low. Half of the
steps change one parameter, and the others as the term says they must. In a sloppy model that is
often a long, straight way along a thin sheet.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._approximation.approximation import Approximation, Component
from .._approximation.student import pick
from .._arrays.linalg import apply, apply_transposed, dot, log_sum_exp
from .._density.target import State, Target
from .._types import Array
from .kernel import Kernel, Walk, metropolis

_ACCEPTANCE = 0.28
_SPREAD = 0.7  # of the log of the size, since no one size suits both the bulk and the tails
_SINGLE = 0.5
_BLUR = 0.3  # at a power of one, a step could hardly leave the reach of its own term


class PointWithShares(NamedTuple):
    state: State
    log_shares: Array  # (k, terms) r


@dataclass(frozen=True)
class RandomWalk(Kernel):
    metric: Component  # without maps
    size: float = 2.0  # sds
    name = "random walk"

    def cost(self, target: Target) -> tuple[float, float]:
        return 4 + 3 * target.n, 1.0

    def adapt(self, target: Target, q: Approximation, walk: Walk | None = None) -> Kernel:
        change = 1.0 if walk is None else math.exp(2 * (walk.acceptance - _ACCEPTANCE))
        return RandomWalk(q.components[-1], min(self.size * change, 4.0))

    def init(self, target: Target, u: Array) -> PointWithShares:
        return self.resume(target, target.density(u))

    def resume(self, target: Target, state: State) -> PointWithShares:
        terms = _BLUR * self.metric.base.log_terms(self.metric.inward(state.u.T)[0])
        return PointWithShares(state, (terms - log_sum_exp(terms)).T)

    def step(
        self, rng: np.random.Generator, target: Target, point: PointWithShares
    ) -> tuple[PointWithShares, Array]:
        (k, n), axes = point.state.u.shape, self.metric.axes
        rows, terms = np.arange(k), pick(rng, point.log_shares.T)
        roots, white = self.metric.base.roots[terms], rng.standard_normal((k, n))
        single = apply_transposed(roots, axes[rng.integers(n, size=k)])
        single *= white[:, :1] / np.sqrt(dot(single, single))[:, None]
        white = np.where(rng.random((k, 1)) < _SINGLE, single, white / math.sqrt(n))
        step = apply(roots, white * self.size * rng.lognormal(0, _SPREAD, (k, 1))) @ axes.T
        trial = self.init(target, point.state.u + step)
        log_ratio = trial.state.log_p + trial.log_shares[rows, terms]
        log_ratio -= point.state.log_p + point.log_shares[rows, terms]
        return metropolis(rng, point, trial, log_ratio)
