"""The Gauss-Newton move for one chain and a model of one point, which most scripts run.

Array operations on a batch of one cost several times the model itself. This is `gauss_newton`
and `gaussian` again with Python floats and direct LAPACK calls. It shares their acceptance and
back-off, draws the same random numbers, and a test holds the two equal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import CHOLESKY_PIVOT
from .._target.functions import Output, ThesisFunction
from .._target.target import State, Target
from .._types import Array
from .acceptance import Path, after_rejection, flows, reverse_path
from .backoff import BackOff
from .gaussian import Gaussian, approximate


class Point(NamedTuple):
    """A `Gaussian` without the axis of chains."""

    x: Array
    log_p: float
    R: Array
    c: Array
    log_det: float

    @classmethod
    def from_batch(cls, batch: Gaussian) -> Point:
        R, c = np.asfortranarray(batch.R[0]), batch.c[0].copy()
        return cls(batch.state.u[0], float(batch.log_p[0]), R, c, float(batch.log_det[0]))

    def to_batch(self) -> Gaussian:
        """With unknown sums of squares, which the thesis loop never reads."""
        state = State(self.x[None], np.array([self.log_p]), np.full((1, 1), np.nan))
        return Gaussian(state, self.R[None], self.c[None], np.array([self.log_det]))

    def log_proposal(self, t: float, other: Point) -> float:
        if self.log_p == -math.inf:
            return -math.inf
        variance = t * (2 - t)
        white = self.R.dot(other.x - self.x)
        white += self.c if t == 1 else t * self.c
        spread = len(white) * math.log(variance) + float(white.dot(white)) / variance
        return self.log_det - 0.5 * spread

    def slope(self, other: Point) -> float:
        return self.c.dot(self.R.dot(other.x - self.x))


class SingleChain:
    def __init__(self, target: Target, function: ThesisFunction, rule: BackOff) -> None:
        from scipy.linalg import lapack

        self.target, self.function, self.rule = target, function, rule
        self._cholesky, self._solve = lapack.dpotrf, lapack.dtrtrs
        # The Cholesky factor of [G F]'[G F] holds R, with c in its last column.
        m, n = target.m, target.n
        self._stack = np.empty((m + len(target.prior.root), n + 1))
        self._stack[m:, :n] = target.prior.root
        self._J, self._f, self._r = self._stack[:m, :n], self._stack[:m, n], self._stack[m:, n]

    def step(self, rng: np.random.Generator, point: Point) -> tuple[Point, int]:
        origin, rejected = Path(point, point.log_p, 1.0), list[Path]()
        for stage in range(self.rule.max_steps + 1):
            t, noise = origin.t, rng.standard_normal(len(point.x))
            white = math.sqrt(t * (2 - t)) * noise - t * point.c if stage else noise - point.c
            new = self._start(point.x + self._solve(point.R, white)[0])
            trial = reverse_path(Path(new, new.log_p, 1.0), rejected, self.rule)
            forward, back = flow = flows(origin, trial)
            if forward - back < rng.standard_exponential():
                return new, stage + 1
            if stage < self.rule.max_steps:
                rejected.append(trial)
                origin = after_rejection(origin, trial, flow, self.rule)
        return point, 0

    def _start(self, x: Array) -> Point:
        target, n = self.target, len(x)
        result = None
        if math.isfinite(sum(x.tolist())):
            result = self.function.one(x, True, len(self._f))
            target.model.calls += 1
        if result is None:
            return Point(x, -math.inf, np.eye(n), np.zeros(n), 0.0)
        self._f[...], self._J[...] = result
        self._r[...] = target.prior.root.dot(x - target.prior.mean)
        product = self._stack.T.dot(self._stack)
        squares = product.diagonal().tolist()
        product[n, n] = 2 * squares[n] + 1  # the last pivot is not used, and must not fail
        factor, failed = self._cholesky(product)

        log_det = 0.0
        for pivot, square in zip(factor.diagonal().tolist(), squares[:n], strict=False):
            if failed or not pivot * pivot > CHOLESKY_PIVOT**2 * square:
                break
            log_det += math.log(pivot)
        else:
            if math.isfinite(squares[n]):
                R = np.asfortranarray(factor[:n, :n])
                return Point(x, -0.5 * squares[n], R, factor[:n, n], log_det)
        # Ill-conditioned, singular or not finite: the batched code knows what to do.
        output = Output(np.ones(1, bool), self._f[None].copy(), self._J[None].copy())
        return Point.from_batch(approximate(target.linearise(x[None], output)))
