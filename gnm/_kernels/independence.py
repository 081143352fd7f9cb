"""The mixture move: independence Metropolis-Hastings from the approximation q.

With w = p / q, a chain at x takes a draw z of q with probability min(1, w(z) / w(x)). The draws
do not depend on where the chains are, so those of many steps go to the model in one batch. It
needs no Jacobian, and it jumps between modes. Chains that share q agree on whatever it misses, so
the move also returns its trials, whose weights show that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._approximation.approximation import Approximation
from .._arrays.batch import concatenate, take
from .._density.target import State, Target
from .._types import Array
from .kernel import Kernel, Point, Trials, Walk

_REDRAWS, _MOST_DRAWN = 3, 30  # batches, and their size for each trial that is wanted


@dataclass(frozen=True)
class Independence(Kernel):
    q: Approximation
    name = "mixture"
    follows_q = True

    def adapt(self, target: Target, q: Approximation, walk: Walk | None = None) -> Kernel:
        return Independence(q)

    def step(self, rng: np.random.Generator, target: Target, point: Point) -> tuple[Point, Array]:
        new = self.walk(rng, target, point.state, 1).points
        return new, (new.state.u != point.state.u).any(axis=1)

    def walk(self, rng: np.random.Generator, target: Target, state: State, steps: int) -> Walk:
        k = len(state.u)
        u, drawn = self._draw(rng, target, steps * k)
        points = concatenate([state, target.density(u)])
        log_q = self.q.log_density(points.u)
        # Where q underflows, a chain neither arrives nor leaves.
        log_w = np.where(log_q > -np.inf, points.log_p - log_q, -np.inf)
        held = np.where(log_q[:k] > -np.inf, log_w[:k], np.inf)

        offered = log_w[k:].reshape(steps, k)
        raised = offered + rng.standard_exponential((steps, k))
        accepted = np.empty((steps, k), bool)
        for new, threshold, taken in zip(offered, raised, accepted, strict=True):
            np.greater(threshold, held, out=taken)
            np.copyto(held, new, where=taken)
        index = np.where(accepted, np.arange(k, len(log_w)).reshape(steps, k), np.arange(k))
        visited = take(points, np.maximum.accumulate(index, axis=0).ravel())
        log_p = np.where(log_w > -np.inf, points.log_p, -np.inf)
        trials = Trials(u, log_p[k:], log_q[k:], np.ones(len(u)), drawn)
        return Walk(state, Point(visited), int(accepted.sum()), trials)

    def _draw(self, rng: np.random.Generator, target: Target, count: int) -> tuple[Array, int]:
        """Draws, and how many it took. Redrawing those beyond a bound scales q by a constant."""
        u, drawn, allows = self.q.draw(rng, count), count, target.transform.within_bounds
        beyond = np.flatnonzero(~allows(u))
        each = min(1.2 * count / max(count - len(beyond), 1), _MOST_DRAWN)
        for _ in range(_REDRAWS):
            if not len(beyond):
                break
            more = self.q.draw(rng, int(each * (len(beyond) + 4)))
            rows = np.flatnonzero(allows(more))[: len(beyond)]
            drawn += int(rows[-1]) + 1 if len(rows) == len(beyond) else len(more)
            u[beyond[: len(rows)]], beyond = more[rows], beyond[len(rows) :]
        return u, drawn
