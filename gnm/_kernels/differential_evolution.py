"""The differential-evolution move, from a frozen set of points (ter Braak and Vrugt 2008).

A step is a random multiple of the difference between two of the points, in all parameters or in a
few. The proposal is symmetric. It needs neither a Jacobian nor a good approximation, so it keeps
moving at kinks, in funnels, and where a few of many parameters are poorly known.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._approximation.approximation import Approximation
from .._density.target import State, Target
from .._types import Array
from .kernel import Kernel, Point, Walk, metropolis

_ACCEPTANCE = 0.25
_SPREAD = 0.8  # of the log of the multiple
_WHOLE = 0.1  # the share of steps that take the whole difference, and so cross between modes
_PARTIAL = 0.3  # the share of steps in a few parameters


@dataclass(frozen=True)
class DifferentialEvolution(Kernel):
    points: Array  # (N, n)
    size: float = 1.0
    name = "differential evolution"

    def cost(self, target: Target) -> tuple[float, float]:
        return 4 + 3 * target.n, 1.0

    def adapt(self, target: Target, q: Approximation, walk: Walk | None = None) -> Kernel:
        change = 1.0 if walk is None else math.exp(2 * (walk.acceptance - _ACCEPTANCE))
        return DifferentialEvolution(q.points, min(self.size * change, 2.0))

    def resume(self, target: Target, state: State) -> Point:
        return Point(state)

    def step(self, rng: np.random.Generator, target: Target, point: Point) -> tuple[Point, Array]:
        k, n = point.state.u.shape
        first, second = self.points[rng.integers(len(self.points), size=(2, k))]
        (partial, whole), order = rng.random((2, k, 1)), rng.random((k, n))
        moving = (partial > _PARTIAL) | (order <= np.maximum(order.min(axis=1)[:, None], 1 / n))
        multiple = self.size * rng.lognormal(0, _SPREAD, (k, 1)) / np.sqrt(moving.sum(1)[:, None])
        step = np.where(whole < _WHOLE, 1.0, multiple) * moving * (first - second)
        trial = self.init(target, point.state.u + step)
        return metropolis(rng, point, trial, trial.state.log_p - point.state.log_p)
