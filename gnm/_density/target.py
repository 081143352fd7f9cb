"""The posterior as the moves see it, in the coordinates u.

The rows of the likelihood, the prior and the bound transform are stacked into F, with Jacobian G.
With known noise, log p = -|F|^2 / 2. In general each row has a weight w and a misfit r that depend
on the point, and G' w r is minus the gradient.

Points outside the domain, and points at which the residuals are not finite, have
log p = -inf, and zeros in F and G so that nothing downstream meets a NaN. Every method expects
NumPy's floating-point warnings to be off.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import apply_transposed, dot, solve
from .._model.functions import Output, outside
from .._model.model import Model
from .._noise.likelihood import SQUARES_FLOOR, Likelihood
from .._types import Array
from .gaussian_prior import GaussianPrior
from .transform import Transform

BATCH_SIZE = 2**22  # residuals or Jacobian entries that are held at one time


class State(NamedTuple):
    u: Array  # (k, n)
    log_p: Array  # (k,)
    squares: Array  # (k, groups) the model's sums of squares


class Linear(NamedTuple):
    state: State
    F: Array  # (k, M)
    G: Array  # (k, M, n)
    weights: Array | None  # (k, M); None where all are one
    misfit: Array | None = None  # None where it is the weighted F

    def weighted(self) -> tuple[Array, Array]:
        """The misfit, and the weighted G."""
        if self.weights is None:
            return self.F, self.G
        misfit = self.F * self.weights if self.misfit is None else self.misfit
        return misfit, self.G * self.weights[:, :, None]


class Weighted(NamedTuple):
    log_p: Array  # (k,)
    weights: Array  # (k, M)
    misfit: Array


@dataclass(frozen=True)
class Target:
    model: Model
    prior: GaussianPrior
    transform: Transform
    likelihood: Likelihood = field(default_factory=Likelihood)
    # Rows (n, n) along which to take forward differences; None to use the model's Jacobian.
    steps: Array | None = None
    # The thesis puts a point whose Jacobian is not finite outside the domain. A run has a move
    # that never sees the Jacobian, so there it counts as zero and the domain is the same for all.
    needs_jacobian: bool = False
    power: float = 1.0  # warm-up explores the tails of p under a power below one
    # Which points (k, n) belong to a copy of the fit that is not sampled. They have no density.
    excluded: Callable[[Array], Array] | None = None

    @property
    def n(self) -> int:
        return len(self.prior.mean)

    @property
    def m(self) -> int:
        """The number of observations. Their predictions are the first rows of F."""
        assert self.model.m is not None
        return self.likelihood.shape(self.model.m)[0]

    @property
    def rows(self) -> int:
        """The number of the likelihood's rows in F."""
        assert self.model.m is not None
        return self.likelihood.shape(self.model.m)[1]

    @property
    def of_noise(self) -> Array:
        """Which parameters are the noise's own."""
        return np.arange(self.n) >= self.n - self.likelihood.parameters

    def to_x(self, u: Array) -> Array:
        return self.transform.to_x(self.transform.to_w(u))

    def from_x(self, x: Array) -> Array:
        return self.transform.from_w(self.transform.from_x(x))

    def density(self, u: Array) -> State:
        """log p at any number of points, with no Jacobian and in bounded memory."""
        w = self.transform.to_w(u)
        x = self.transform.to_x(w)
        rows = np.flatnonzero(self.transform.allows(w, x))
        inside = np.zeros(len(u), bool)
        squares = np.ones((len(u), max(1, len(self.likelihood.sizes))))
        size, done = max(1, BATCH_SIZE // self.m), 0
        for start in range(0, len(rows), size):
            for output in self.model.pieces(x[rows[start : start + size]], False):
                piece = rows[done : done + len(output.f)]
                inside[piece] = output.inside
                squares[piece] = self.likelihood.squares_of_output(output.f, x[piece])
                done += len(piece)
        return self._state(u, inside, squares, self._prior_residuals(u, w))

    def residuals(self, u: Array) -> Array:
        """F (k, M), unweighted, with NaN in the rows outside the domain."""
        w = self.transform.to_w(u)
        return np.concatenate([self._model_residuals(u), self._prior_residuals(u, w)], axis=1)

    def log_density_of(self, F: Array) -> Array:
        """log p (k,), from the result of `residuals`."""
        return self._log_density(F)[0]

    def weigh(self, F: Array, least_squares: bool = False) -> Weighted:
        """The same with weights and misfit; on request, those of a near least-squares problem."""
        rows, (log_p, squares) = self.rows, self._log_density(F)
        weights, misfit, likelihood = np.ones_like(F), F.copy(), self.likelihood
        own, misfit[:, :rows] = (
            likelihood.least_squares_near if least_squares else likelihood.weigh
        )(F[:, :rows], squares)
        if own is not None:
            weights[:, :rows] = own
        return Weighted(log_p, weights, misfit)

    def _log_density(self, F: Array) -> tuple[Array, Array]:
        squares, r = self.likelihood.squares(F[:, : self.rows]), F[:, self.rows :]
        if self.likelihood.least_squares:
            squares = np.maximum(squares, SQUARES_FLOOR)
        log_p = self.likelihood.log_density(squares) - 0.5 * dot(r, r)
        return np.where(np.isfinite(log_p), log_p, -np.inf), squares

    def gradient(self, u: Array) -> tuple[State, Array]:
        """log p and its gradient (k, n). Each piece of J is used while it is in the cache."""
        transform, w = self.transform, self.transform.to_w(u)
        x, parts = transform.to_x(w), []
        direct = self.steps is None and self.likelihood.least_squares
        with_respect_to_x = direct and transform.allows(w, x).all()
        outputs = self.model.pieces(x, True) if with_respect_to_x else [self._evaluate(u, w)]
        if with_respect_to_x and self.model.reverse_mode:
            outputs, parts = [], [self._by_reverse_mode(x)]
        for inside, f, J, _ in outputs:
            assert J is not None
            weights, f = self.likelihood.weigh(f, squares := self.likelihood.squares(f))
            f = f if weights is None else f * weights
            parts.append((inside, squares, apply_transposed(J, f)))
        inside, squares, gradient = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        r, rank = self._prior_residuals(u, w), len(self.prior.root)
        state, prior = self._state(u, inside, squares, r), r[:, :rank] @ self.prior.root
        if with_respect_to_x and transform.mapped:
            gradient *= transform.x_slope(w, x)
        if len(transform.soft):
            slope = transform.w_slope(u)
            gradient *= slope if with_respect_to_x else 1
            prior = prior * slope + apply_transposed(transform.bound_jacobian(u), r[:, rank:])
        gradient += prior
        if not math.isfinite(gradient.sum() + state.log_p.sum()):
            gradient[~np.isfinite(gradient.sum(axis=1) + state.log_p)] = 0
        gradient *= -self.power
        return state, gradient

    def _by_reverse_mode(self, x: Array) -> tuple[Array, Array, Array]:
        """Which points are inside, the sums of squares, and minus the likelihood's gradient."""
        likelihood, several = self.likelihood, len(self.likelihood.sizes) > 1
        f, gradient = self.model.gradient(x, np.ones((len(x), self.m if several else 1)))
        weights = likelihood.weigh(f, squares := likelihood.squares(f))[0]
        if weights is not None:
            gradient = (
                self.model.gradient(x, weights**2)[1] if several else gradient * weights[:, :1] ** 2
            )
        return np.ones(len(x), bool), squares, gradient

    def linearise(self, u: Array, output: Output | None = None) -> Linear:
        """log p with F and G. `output` is the model at u, where that is at hand."""
        w = self.transform.to_w(u)
        state, f, J, r = self._clean(u, w, output or self._evaluate(u, w))
        (k, m), rank = f.shape, len(self.prior.root)
        weights, own = self.likelihood.weigh(f, state.squares)
        misfit = None
        if not self.likelihood.least_squares:
            misfit = np.sqrt(self.power) * np.concatenate([own, r], axis=1)
            misfit[state.log_p == -np.inf] = 0
        if weights is not None:
            weights = np.concatenate([weights, np.ones_like(r)], axis=1)
        if self.power != 1:
            weights = np.sqrt(self.power) * (
                np.ones((k, m + r.shape[1])) if weights is None else weights
            )
        if not r.shape[1]:
            return Linear(state, f, J, weights, misfit)
        G = np.empty((k, m + r.shape[1], self.n))
        G[:, :m], G[:, m : m + rank] = J, self.prior.root
        if len(self.transform.soft):
            G[:, m : m + rank] *= self.transform.w_slope(u)[:, None, :]
            G[:, m + rank :] = self.transform.bound_jacobian(u)
            G[state.log_p == -np.inf] = 0
        return Linear(state, np.concatenate([f, r], axis=1), G, weights, misfit)

    def _prior_residuals(self, u: Array, w: Array) -> Array:
        r = self.prior.residuals(w)
        if len(self.transform.soft):
            return np.concatenate([r, self.transform.bound_residuals(u)], axis=1)
        return r

    def _state(self, u: Array, inside: Array, squares: Array, r: Array) -> State:
        log_p = self.likelihood.log_density(squares)
        if r.shape[1]:
            log_p -= 0.5 * dot(r, r)
        if self.power != 1:
            log_p *= self.power
        finite = np.isfinite(log_p)
        if self.excluded is not None:
            inside = inside & ~self.excluded(u)
        if np.count_nonzero(inside & finite) < len(u):
            bad = ~(inside & finite)
            self.model.not_finite += int((inside & ~finite).sum())
            log_p[bad], squares[bad] = -np.inf, 1.0
        return State(u, log_p, squares)

    def _clean(self, u: Array, w: Array, output: Output) -> tuple[State, Array, Array, Array]:
        """The state, f, J and the other residuals, all free of NaN."""
        inside, f, J, _ = output
        assert J is not None
        squares, r = self.likelihood.squares(f), self._prior_residuals(u, w)
        if not math.isfinite((entries := J.ravel("K")).dot(entries)):
            broken = ~np.isfinite(np.square(J).sum(axis=(1, 2)))
            J[broken] = 0
            if self.needs_jacobian:
                squares[broken] = np.nan
        state = self._state(u, inside, squares, r)
        if np.count_nonzero(lost := state.log_p == -np.inf):
            f[lost], J[lost], r[lost] = 0, 0, 0
        return state, f, J, r

    def _call(self, w: Array, x: Array, jacobian: bool) -> Output:
        """The likelihood's rows at the points that the bounds allow."""

        def expanded(x: Array) -> Output:
            inside, f, J, errors = self.model.evaluate(x, jacobian)
            return Output(inside, *self.likelihood.expand(f, J, x), errors)

        allowed = self.transform.allows(w, x)
        if np.count_nonzero(allowed) == len(x):
            return expanded(x)
        output = outside(len(x), self.rows, self.n, jacobian)
        if allowed.any():
            inside, f, J, _ = expanded(x[allowed])
            output.inside[allowed], output.f[allowed] = inside, f
            if output.J is not None:
                output.J[allowed] = J
        return output

    def _model_residuals(self, u: Array) -> Array:
        w = self.transform.to_w(u)
        inside, f, *_ = self._call(w, self.transform.to_x(w), False)
        f[~inside] = np.nan
        return f

    def _evaluate(self, u: Array, w: Array) -> Output:
        """The model with its Jacobian with respect to u."""
        x = self.transform.to_x(w)
        inside, f, J, _ = self._call(w, x, self.steps is None)
        if J is None:
            J = np.zeros((*f.shape, self.n))
            rows = np.flatnonzero(inside & np.isfinite(dot(f, f)))
            if len(rows):
                J[rows] = self._differences(u[rows], f[rows])
            return Output(inside, f, J)
        if self.transform.mapped:
            J *= self.transform.x_slope(w, x)[:, None, :]
        if len(self.transform.soft):
            J *= self.transform.w_slope(u)[:, None, :]
        return Output(inside, f, J)

    def _differences(self, u: Array, f: Array) -> Array:
        """Forward differences along the steps, or backward where those leave the domain."""
        k, n = u.shape
        ahead = u[:, None, :] + self.steps
        change = self._model_residuals(ahead.reshape(-1, n)).reshape(k, n, -1) - f[:, None, :]
        i, j = np.nonzero(~np.isfinite(dot(change, change)))
        if len(i):
            ahead[i, j] = 2 * u[i] - ahead[i, j]
            change[i, j] = self._model_residuals(ahead[i, j]) - f[i]
        # Dividing by the steps as they were rounded keeps a narrow peak far from zero exact.
        return solve(ahead - u[:, None, :], change).transpose(0, 2, 1)
