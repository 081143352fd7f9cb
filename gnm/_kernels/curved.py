"""The curved move: a Gauss-Newton step taken in residual space, which follows bent ridges.

With Q_x the thin QR factor of G(x), and c_x = Q_x'F(x):

1. Draw v = (1 - t) c_x + sqrt(2t - t^2) xi, with xi standard normal.
2. Solve Q_x'F(z) = v by Newton's method from x. Failure rejects.
3. Accept by Metropolis-Hastings with q(x, z) = Normal(v; (1 - t) c_x, 2t - t^2) |det Q_x'G(z)|.
4. If that passes, run the same solver from z towards Q_z'F(x), and reject unless it arrives at x.
   Where the model folds it may find another root; then x could not be proposed from z.

The determinant needs the true Jacobian. Q_x carries the weights at x. Where the likelihood is not
least squares, F is measured from the values at which the misfit at x would vanish.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._approximation.approximation import Approximation
from .._arrays import linalg
from .._arrays.batch import put, take
from .._density.curvature import Curvature
from .._density.target import Linear, State, Target
from .._types import Array
from .kernel import Kernel, Walk, jacobian_cost

_ITERATIONS = 12
_ACCEPTANCE = 0.35


class Frame(NamedTuple):
    """k points, each with the projection Q' under which F looks like its own parameters."""

    linear: Linear
    Qt: Array  # (k, n, M)
    curvature: Curvature
    origin: Array  # (k, n) Q'F where the misfit vanishes

    @property
    def state(self) -> State:
        return self.linear.state


def frame(linear: Linear) -> Frame:
    misfit, weighted = linear.weighted()
    curvature, origin = Curvature.of(weighted, linear.state.u), np.zeros_like(linear.state.u)
    G = linear.G if linear.weights is None else linear.G * linear.weights[:, :, None] ** 2
    Qt = (G @ curvature.axes).transpose(0, 2, 1)
    if linear.misfit is not None:
        origin = linalg.apply(Qt, linear.F)
        origin -= curvature.project(linalg.apply_transposed(weighted, misfit))
    return Frame(linear, Qt, curvature, origin)


@dataclass(frozen=True)
class Curved(Kernel):
    t: float = 1.0
    tolerance: float = 1e-4  # on the residuals, so in posterior standard deviations
    name = "curved"
    needs_true_jacobian = True

    def cost(self, target: Target) -> tuple[float, float]:
        return jacobian_cost(target, 5, 1.5 + target.n / 8)

    def adapt(self, target: Target, q: Approximation, walk: Walk | None = None) -> Kernel:
        change = 1.0 if walk is None else math.exp(2 * (walk.acceptance - _ACCEPTANCE))
        return replace(self, t=min(self.t * change, 1.0))

    def init(self, target: Target, u: Array) -> Frame:
        return frame(target.linearise(u))

    def step(self, rng: np.random.Generator, target: Target, point: Frame) -> tuple[Frame, Array]:
        """The new points, and which of them moved."""
        k, n = point.state.u.shape
        noise, threshold = rng.standard_normal((k, n)), rng.standard_exponential(k)
        v = (1 - self.t) * linalg.apply(point.Qt, point.linear.F) + self.t * point.origin
        v += np.sqrt(self.t * (2 - self.t)) * noise
        result, accepted = take(point, np.arange(k)), np.zeros(k, bool)

        rows, found = self._solve(target, point, v)
        if len(rows):
            x, z = take(point, rows), frame(found)
            log_ratio = z.state.log_p + self._log_proposal(z, x)
            log_ratio -= x.state.log_p + self._log_proposal(x, z)
            passed = np.flatnonzero(np.isfinite(log_ratio) & (-log_ratio < threshold[rows]))
            if len(passed):
                passed = passed[self._returns(target, take(z, passed), take(x, passed))]
                put(result, rows[passed], take(z, passed))
                accepted[rows[passed]] = True
        return result, accepted

    def _log_proposal(self, x: Frame, z: Frame) -> Array:
        offset = linalg.apply(x.Qt, z.linear.F - (1 - self.t) * x.linear.F) - self.t * x.origin
        log_det = np.linalg.slogdet(x.Qt @ z.linear.G)[1]
        return log_det - 0.5 * linalg.dot(offset, offset) / (self.t * (2 - self.t))

    def _returns(self, target: Target, z: Frame, x: Frame) -> Array:
        """Which solves from z arrive at x."""
        home = np.zeros(len(x.Qt), bool)
        rows, found = self._solve(target, z, linalg.apply(z.Qt, x.linear.F), (x, home))
        home[rows] = _distance(x, rows, found.state.u) < min(0.1, 100 * self.tolerance)
        return home

    def _solve(
        self, target: Target, start: Frame, v: Array, goal: tuple[Frame, Array] | None = None
    ) -> tuple[Array, Linear]:
        """The rows that converge, and their roots.

        `goal` is a known root for each row, with flags. An iterate that lands on it sets the flag
        and stops, which saves the call that would confirm it.
        """
        rows, Qt = np.arange(len(v)), start.Qt
        roots, solved = take(start.linear, rows), np.zeros(len(v), bool)
        miss = linalg.apply(Qt, start.linear.F) - v
        u, last = start.state.u - start.curvature.draw(miss), np.full(len(v), np.inf)
        for iteration in range(_ITERATIONS):
            if goal is not None:
                landed = _distance(goal[0], rows, u) < self.tolerance
                if landed.any():
                    goal[1][rows[landed]] = True
                    rows, u, Qt, last = rows[~landed], u[~landed], Qt[~landed], last[~landed]
            if not len(rows):
                break
            here = target.linearise(u)
            miss = linalg.apply(Qt, here.F) - v[rows]
            error = np.where(here.state.log_p > -np.inf, linalg.dot(miss, miss), np.inf)
            done = np.flatnonzero(error < self.tolerance**2)
            if len(done):
                solved[rows[done]] = True
                put(roots, rows[done], take(here, done))
            # The first steps may overshoot across the ridge; later ones must gain.
            going = (error >= self.tolerance**2) & (error < (last if iteration > 2 else np.inf))
            u = (u - linalg.solve(Qt @ here.G, miss))[going]
            rows, Qt, last = rows[going], Qt[going], error[going]
        rows = np.flatnonzero(solved)
        return rows, take(roots, rows)


def _distance(x: Frame, rows: Array, u: Array) -> Array:
    """From some rows of x to u, in standard deviations at x."""
    white = take(x.curvature, rows).whiten(u - x.state.u[rows])
    return np.sqrt(linalg.dot(white, white))
