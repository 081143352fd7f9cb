"""The density from which the mixture move proposes: Student-t mixtures, bent by polynomial maps.

A `Patch` draws y from `Students`, passes it outward through its `Layer`s, and scales it to u
or to its `Logs`.
Each layer is triangular, so it is invertible whatever its coefficients are, and its Jacobian
determinant is a product. Inside this module points are columns, (n, N), which suits small n.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import diagonal, log_sum_exp
from .._types import Array

_PIECE = 2**16  # numbers in the largest temporary array


class Students(NamedTuple):
    weights: Array  # (K,)
    means: Array  # (K, n)
    roots: Array  # (K, n, n) triangular: y = mean + root e
    inverses: Array  # (K, n, n)
    dof: Array  # (K,)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws (n, count), grouped by component."""
        y, start = rng.standard_normal((self.means.shape[1], count)), 0
        for k, size in enumerate(rng.multinomial(count, self.weights).tolist()):
            part = y[:, start : start + size]
            part *= np.sqrt(self.dof[k] / rng.chisquare(self.dof[k], size))
            part[:] = self.roots[k] @ part + self.means[k, :, None]
            start += size
        return y

    def log_density(self, y: Array) -> Array:
        K, n = self.means.shape
        white = (self.inverses.reshape(K * n, n) @ y).reshape(K, n, -1)
        white -= self.inverses @ self.means[:, :, None]
        squares, dof = np.einsum("kin,kin->kn", white, white), self.dof[:, None]
        gammas = [math.lgamma((v + n) / 2) - math.lgamma(v / 2) for v in self.dof.tolist()]
        constant = np.log(self.weights) + gammas - n / 2 * np.log(np.pi * self.dof)
        constant += np.log(np.abs(diagonal(self.inverses))).sum(axis=1)
        return log_sum_exp(constant[:, None] - (dof + n) / 2 * np.log1p(squares / dof))


def students(weights: Array, means: Array, roots: Array, dof: Array) -> Students:
    return Students(weights / weights.sum(), means, roots, np.linalg.inv(roots), dof)


class Layer(NamedTuple):
    """outer_j = shift_j + exp(log_scale_j) skew_j(inner_j), with skew(y) = 2 sinh(asinh(y/2) + g).

    The shift and log scale of coordinate j are polynomials in the earlier coordinates, taken on
    the inner or on the outer side and clipped, so that a far tail cannot overflow them. Term 0 is
    1; the terms from `starts[j]` to `starts[j + 1]` are each an earlier term times coordinate j.
    """

    parents: Array  # (terms,)
    starts: Array  # (n + 1,)
    coefficients: Array  # (n, 2, terms) of the shift and of the log scale
    skew: Array  # (n,) g
    clip: Array  # (n, 2)
    inner_side: bool

    def outward(self, inner: Array) -> Array:
        outer, terms = np.empty_like(inner), self._first_term(inner)
        skewed = self.skewed(inner, 1)[0]
        for j in range(len(inner)):
            shift, log_scale = self._polynomials(j, terms)
            outer[j] = shift + np.exp(log_scale) * skewed[j]
            self._add_terms(j, terms, inner[j] if self.inner_side else outer[j])
        return outer

    def inward(self, outer: Array) -> tuple[Array, Array]:
        """The inner points, and log |d inner / d outer|. A layer on the inner side has no skew."""
        if not self.inner_side:
            return self.skewed_inward(*self.standardise(outer, self.terms(outer)))
        inner, terms = np.empty_like(outer), self._first_term(outer)
        log_det = np.zeros(outer.shape[1])
        for j in range(len(outer)):
            shift, log_scale = self._polynomials(j, terms)
            inner[j] = (outer[j] - shift) * np.exp(-log_scale)
            log_det -= log_scale
            self._add_terms(j, terms, inner[j])
        return inner, log_det

    def terms(self, driver: Array) -> Array:
        terms = self._first_term(driver)
        for j in range(len(driver)):
            self._add_terms(j, terms, driver[j])
        return terms

    def standardise(self, outer: Array, terms: Array) -> tuple[Array, Array]:
        """The outer points without shift and scale, and the log scales (n, N)."""
        log_scale = self.coefficients[:, 1] @ terms
        return (outer - self.coefficients[:, 0] @ terms) * np.exp(-log_scale), log_scale

    def skewed_inward(self, standard: Array, log_scale: Array) -> tuple[Array, Array]:
        inner, slope = self.skewed(standard, -1)
        return inner, np.log(slope.prod(axis=0)) - log_scale.sum(axis=0)

    def skewed(self, y: Array, sign: int) -> tuple[Array, Array]:
        """skew(y) for sign 1, or its inverse for -1, with the derivative."""
        if self.inner_side:
            return y, y
        cosh, sinh = np.cosh(self.skew)[:, None], sign * np.sinh(self.skew)[:, None]
        root = np.sqrt(4 + y * y)
        return cosh * y + sinh * root, cosh + sinh * y / root

    def _first_term(self, points: Array) -> Array:
        terms = np.empty((len(self.parents), points.shape[1]))
        terms[0] = 1
        return terms

    def _polynomials(self, j: int, terms: Array) -> Array:
        return self.coefficients[j, :, : self.starts[j]] @ terms[: self.starts[j]]

    def _add_terms(self, j: int, terms: Array, value: Array) -> None:
        value = np.minimum(np.maximum(value, self.clip[j, 0]), self.clip[j, 1])
        for term in range(self.starts[j], self.starts[j + 1]):
            np.multiply(terms[self.parents[term]], value, out=terms[term])


class Logs(NamedTuple):
    """Logarithms of some coordinates, in which products and ratios are straight.

    Beyond the range that warm-up has seen they go on linearly, so no trial is wildly far out.
    """

    rows: Array  # (p,)
    sign: Array  # (p, 1)
    low: Array  # (p, 1) of sign * u
    high: Array

    def outward(self, inner: Array) -> Array:
        u, z = inner.copy(), inner[self.rows]
        kept = np.minimum(np.maximum(z, np.log(self.low)), np.log(self.high))
        u[self.rows] = self.sign * np.exp(kept) * (1 + z - kept)
        return u

    def inward(self, u: Array) -> tuple[Array, Array]:
        """The inner points, and log |d inner / d u| for each of the rows."""
        inner, v = u.copy(), self.sign * u[self.rows]
        kept = np.minimum(np.maximum(v, self.low), self.high)
        logs = np.log(kept)
        inner[self.rows] = logs + v / kept - 1
        return inner, -logs


class Patch(NamedTuple):
    """A density on u that covers one mode."""

    centre: Array  # (n,)
    axes: Array  # (n, n): u, or its logs, = centre + axes z
    inverse: Array
    log_det: float  # of the inverse
    layers: list[Layer]  # outermost first
    base: Students
    logs: Logs | None = None

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        z = self.base.draw(rng, count)
        for layer in reversed(self.layers):
            z = layer.outward(z)
        u = self.axes @ z + self.centre[:, None]
        return u if self.logs is None else self.logs.outward(u)

    def inward(self, u: Array) -> tuple[Array, Array]:
        log_det = np.full(u.shape[1], self.log_det)
        if self.logs is not None:
            u, slopes = self.logs.inward(u)
            log_det += slopes.sum(axis=0)
        z = self.inverse @ (u - self.centre[:, None])
        for layer in self.layers:
            z, more = layer.inward(z)
            log_det += more
        return z, log_det

    def log_density(self, u: Array) -> Array:
        y, log_det = self.inward(u)
        log_q = self.base.log_density(y) + log_det
        return np.where(np.isnan(log_q), -np.inf, log_q)


class Proposal(NamedTuple):
    patches: list[Patch]
    weights: Array
    modes: Array  # the mode that each patch belongs to

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws (count, n)."""
        sizes = rng.multinomial(count, self.weights).tolist()
        parts = [patch.draw(rng, size) for patch, size in zip(self.patches, sizes, strict=True)]
        # They come grouped by component, and are independent only in a random order.
        return np.concatenate(parts, axis=1).T.take(rng.permutation(count), axis=0)

    def log_density(self, u: Array) -> Array:
        """(N,) at points (N, n)."""
        return log_sum_exp(self._log_terms(u))

    def mode_of(self, u: Array) -> Array:
        """The mode whose patch gives each point (N, n) the most density."""
        if not self.modes.any():
            return np.zeros(len(u), int)
        return self.modes[self._log_terms(u).argmax(axis=0)]

    def _log_terms(self, u: Array) -> Array:
        terms = np.empty((len(self.patches), len(u)))
        for row, patch in zip(terms, self.patches, strict=True):
            size = max(256, _PIECE // patch.base.means.size)
            for start in range(0, len(u), size):
                row[start : start + size] = patch.log_density(u[start : start + size].T)
        return terms + np.log(self.weights)[:, None]
