"""The Gauss-Newton move for one chain and a model of one point, which most scripts run.

Array operations on a batch of one cost several times the model itself. This is `gauss_newton`
and `gaussian` again with Python floats and direct BLAS calls. It shares their acceptance and
back-off, draws the same random numbers, and a test holds the two equal.

Each call into NumPy counts here, so vectors carry one more entry: a point is (x, 1), and

    U = | R  c |        U (z - x, t) = (R (z - x) + t c, t)
        | 0  1 |

gives the whitened offset of K_t in one product. U is the Cholesky factor of [G F]'[G F] but for
its corner. The BLAS options go by position, which is quicker, and ask for work in place.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dsyrk, dtrmv, dtrsv
from scipy.linalg.lapack import dpotrf

from .._density.curvature import CHOLESKY_PIVOT, Curvature
from .._density.target import State, Target
from .._model.functions import Output, ThesisFunction
from .._types import Array
from .acceptance import Path, after_rejection, reverse_path
from .backoff import BackOff
from .gaussian import Gaussian, approximate

_path = partial(tuple.__new__, Path)  # at half the cost of Path(...)


class Position:
    """A `Gaussian` without the axis of chains."""

    __slots__ = "U", "log_det", "log_p", "x1"

    def __init__(self, x1: Array, log_p: float, U: Array, log_det: float) -> None:
        self.x1, self.log_p, self.U, self.log_det = x1, log_p, U, log_det

    @classmethod
    def from_batch(cls, batch: Gaussian) -> Position:
        U = np.eye(batch.c.shape[1] + 1, order="F")
        U[:-1, :-1], U[:-1, -1] = batch.curvature.R[0], batch.c[0]
        return cls(np.append(batch.state.u, 1), float(batch.log_p[0]), U, float(batch.log_det[0]))

    def to_batch(self) -> Gaussian:
        """With unknown sums of squares, which the thesis loop never reads."""
        state = State(self.x1[None, :-1], np.array([self.log_p]), np.full((1, 1), np.nan))
        R, c = self.U[None, :-1, :-1].copy(), self.U[None, :-1, -1].copy()
        return Gaussian(state, Curvature(R), c, np.array([self.log_det]))

    def log_proposal(self, t: float, other: Position) -> float:
        offset = other.x1 - self.x1
        offset[-1] = t
        white, variance = dtrmv(self.U, offset, 0, 1, 0, 0, 0, 1), t * (2 - t)
        squares = (ddot(white, white) - t * t) / variance
        return self.log_det - 0.5 * ((len(white) - 1) * math.log(variance) + squares)

    def slope(self, other: Position) -> float:
        return ddot(dtrmv(self.U, other.x1 - self.x1), self.U[:, -1])


class SingleChain:
    point = staticmethod(Position.from_batch)

    def __init__(self, target: Target, function: ThesisFunction, rule: BackOff) -> None:
        self.target, self._model, self.rule = target, function.one, rule
        (mean, root), m, n = target.prior, target.m, target.n
        self._rows = np.empty((m + len(root), n + 1), order="F")  # [G F]
        self._prior = np.column_stack([root, -root @ mean])
        self._product = np.zeros((n + 1, n + 1), order="F")
        self._diagonal = self._product.reshape(-1, order="F")[:: n + 2]
        self._rows[m:, :n], self._n, self._m = root, n, m
        self._J, self._f, self._r = self._rows[:m, :n], self._rows[:m, n], self._rows[m:, n]
        self._white = np.empty(n + 1)
        self._noise = self._white[:n]

    def step(self, rng: np.random.Generator, point: Position) -> tuple[Position, int]:
        rule, white, noise, n = self.rule, self._white, self._noise, self._n
        rejected: list[Path] = []
        log_weight, t = point.log_p, 1.0
        for stage in range(rule.max_steps + 1):
            sd = math.sqrt(t * (2 - t))
            rng.standard_normal(out=noise)
            white[n] = t / sd
            z = daxpy(dtrsv(point.U, white), point.x1.copy(), n, sd)  # x + sd * solution
            new = self._start(z)

            trial = _path((new, new.log_p, 1.0))
            _, back, back_t = trial = reverse_path(trial, rejected, rule) if stage else trial
            if back > -math.inf:
                back += new.log_proposal(back_t, point)
            forward = log_weight + point.log_det - n * math.log(sd) - ddot(noise, noise) / 2
            if forward - back < rng.standard_exponential():
                return new, stage + 1
            if stage < rule.max_steps:
                rejected.append(trial)
                origin = _path((point, log_weight, t))
                _, log_weight, t = after_rejection(origin, trial, (forward, back), rule)
        return point, 0

    def _start(self, x1: Array) -> Position:
        n, result = self._n, None
        if ddot(x1, x1) < math.inf or np.isfinite(x1).all():
            result = self._model(x1[:n], True, self._m)
            self.target.model.calls += 1
        if result is None:
            return Position(x1, -math.inf, np.eye(n + 1, order="F"), 0.0)
        self._f[...], self._J[...] = result
        self._prior.dot(x1, self._r)
        product, diagonal = self._product, self._diagonal
        dsyrk(1.0, self._rows, 0.0, product, 1, 0, 1)  # its upper half, in place
        squares = diagonal.tolist()
        misfit = squares.pop()
        diagonal[n] = 2 * misfit + 1  # the last pivot is not used, and must not fail
        failed = dpotrf(product, 0, 0, 1)[1]  # likewise
        diagonal[n] = 1.0

        if not failed and misfit < math.inf:
            pivots, U = diagonal.tolist(), product.copy("F")
            det = math.prod(pivots)
            # The product of the relative pivots is below each of them, and is quicker to get.
            if 1e-290 < CHOLESKY_PIVOT**2 * math.prod(squares) < det * det < math.inf:
                return Position(x1, -0.5 * misfit, U, math.log(det))
            if all(p * p > CHOLESKY_PIVOT**2 * s for p, s in zip(pivots, squares, strict=False)):
                return Position(x1, -0.5 * misfit, U, sum(map(math.log, pivots)))
        # Ill-conditioned, singular or not finite: the batched code knows what to do.
        output = Output(np.ones(1, bool), self._f[None].copy(), self._J[None].copy())
        return Position.from_batch(approximate(self.target.linearise(x1[None, :n], output)))
