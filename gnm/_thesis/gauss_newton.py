"""The Gauss-Newton move with back-off: the algorithm of the thesis.

A chain proposes from its Gaussian (`gaussian`). On a rejection it dilates the proposal
(`backoff`) and tries again, with an acceptance that accounts for the earlier trials
(`acceptance`). A trial outside the domain is a rejection like any other: drawing again until
one falls inside would bias the chain away from the edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.batch import put, take
from .._density.target import Target
from .._types import Array
from .acceptance import Path, after_rejection, flows, reverse_path
from .backoff import BackOff
from .gaussian import Gaussian, approximate


class GaussNewton(NamedTuple):
    rule: BackOff

    def init(self, target: Target, u: Array) -> Gaussian:
        return approximate(target.linearise(u))

    def step(
        self, rng: np.random.Generator, target: Target, point: Gaussian
    ) -> tuple[Gaussian, Array]:
        """The new points, and for each 0 if it stayed, or 1 + the back-off that was accepted."""
        k, n = point.c.shape
        rows = np.arange(k)
        result, outcome = take(point, rows), np.zeros(k, int)
        origin, rejected = Path(point, point.log_p, np.ones(k)), list[Path]()
        for stage in range(self.rule.max_steps + 1):
            k = len(rows)
            new = self.init(target, origin.point.draw(origin.t, rng.standard_normal((k, n))))
            trial = reverse_path(Path(new, new.log_p, np.ones(k)), rejected, self.rule)
            forward, back = flows(origin, trial)
            accepted = forward - back < rng.standard_exponential(k)

            moved, rest = np.flatnonzero(accepted), np.flatnonzero(~accepted)
            put(result, rows[moved], take(new, moved))
            outcome[rows[moved]] = stage + 1
            if not len(rest) or stage == self.rule.max_steps:
                break
            rows = rows[rest]
            rejected = [take(path, rest) for path in (*rejected, trial)]
            flow = forward[rest], back[rest]
            origin = after_rejection(take(origin, rest), rejected[-1], flow, self.rule)
        return result, outcome
