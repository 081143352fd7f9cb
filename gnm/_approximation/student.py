"""Mixtures of multivariate Student-t distributions. Points are columns, (n, N)."""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import diagonal, inverse, log_sum_exp
from .._settings import SETTINGS
from .._types import Array

_PIECE = 2**16  # numbers in the largest temporary array
_WIDEST_SPREAD = 1e5  # sds; its square must leave a few digits of a double
_pairs = cache(np.triu_indices)


class _Terms(NamedTuple):
    weights: Array  # (K,)
    means: Array  # (K, n)
    roots: Array  # (K, n, n): y = mean + root e
    inverses: Array  # (K, n, n)
    dof: Array  # (K,)


class StudentMixture(_Terms):
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws (n, count), grouped by term."""
        n, sizes = self.means.shape[1], rng.multinomial(count, self.weights)
        terms, ends = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes)
        y = rng.standard_normal((n, count))
        y *= np.sqrt(self.dof[terms] / rng.chisquare(self.dof[terms]))
        alone = sizes * n * n > _PIECE // 16  # worth a product of its own
        for k in np.flatnonzero(alone):
            own = slice(ends[k] - sizes[k], ends[k])
            y[:, own] = self.roots[k] @ y[:, own]
        if len(rest := np.flatnonzero(~alone[terms])):
            y[:, rest] = np.einsum("kij,jk->ik", self.roots[terms[rest]], y[:, rest])
        return y + self.means[terms].T

    @cached_property
    def _log_heights(self) -> Array:
        n = self.means.shape[1]
        gammas = [math.lgamma((v + n) / 2) - math.lgamma(v / 2) for v in self.dof.tolist()]
        heights = np.log(self.weights) + gammas - n / 2 * np.log(np.pi * self.dof)
        return heights + np.log(np.abs(diagonal(self.inverses))).sum(axis=1)

    @cached_property
    def _forms(self) -> tuple[Array, bool]:
        """Rows that give each term's white (y, 1), or for many terms its square from products.

        One matrix product then does nearly all the work, but it loses twice the digits.
        """
        K, n = self.means.shape
        rows = np.dstack([self.inverses, -self.inverses @ self.means[:, :, None]])
        rows /= np.sqrt(self.dof)[:, None, None]
        reach = np.abs(self.means).max(axis=0)
        if len(rows) < 4 * n + 16 or not (np.abs(self.inverses) @ reach).max() < _WIDEST_SPREAD:
            return rows.reshape(K * n, n + 1), False
        squares = rows.transpose(0, 2, 1) @ rows * (2 - np.eye(n + 1))
        return np.ascontiguousarray(squares[(slice(None), *_pairs(n + 1))]), True

    def log_terms(self, y: Array) -> Array:
        """The log of each term's weight times its density, (K, N)."""
        (K, n), (rows, squared) = self.means.shape, self._forms
        terms, size = np.empty((K, y.shape[1])), max(64, _PIECE // len(rows))
        y = np.concatenate([y, np.ones((1, y.shape[1]))])
        for start in range(0, y.shape[1], size):
            own = y[:, start : start + size]
            if squared:
                first, second = _pairs(n + 1)
                terms[:, start : start + size] = np.abs(rows @ (own[first] * own[second]))
            else:
                white = (rows @ own).reshape(K, n, -1)
                terms[:, start : start + size] = np.einsum("kin,kin->kn", white, white)
        terms += 1
        np.log(terms, out=terms)
        terms *= -(self.dof[:, None] + n) / 2
        terms += self._log_heights[:, None]
        return terms

    def log_density(self, y: Array) -> Array:
        size = max(64, 2 * _PIECE // len(self.weights))
        pieces = (y[:, start : start + size] for start in range(0, max(y.shape[1], 1), size))
        return np.concatenate([log_sum_exp(self.log_terms(piece)) for piece in pieces])

    def perturb(self, rng: np.random.Generator, y: Array, size: Array) -> Array:
        """A step that is reversible for this density; at size 1 it forgets the direction of y.

        Given y, it draws a term, and the variance that makes that term a Gaussian. Then it takes
        a Crank-Nicolson step within the Gaussian.
        """
        k = pick(rng, self.log_terms(y))
        white = np.einsum("kij,jk->ik", self.inverses[k], y - self.means[k].T)
        variance = (self.dof[k] + (white * white).sum(axis=0)) / rng.chisquare(self.dof[k] + len(y))
        noise = size * np.sqrt(variance) * rng.standard_normal(y.shape)
        white = np.sqrt(1 - size * size) * white + noise
        return self.means[k].T + np.einsum("kij,jk->ik", self.roots[k], white)

    def with_heavy_tail(self, share: float) -> StudentMixture:
        """With a further, wide term, which bounds p / q where the fit has seen no point."""
        heavy = standard(self.means.shape[1], SETTINGS.tail_dof, SETTINGS.tail_scale)
        parts = (
            self._replace(weights=self.weights * (1 - share)),
            heavy._replace(weights=np.array([share])),
        )
        return StudentMixture(*map(np.concatenate, zip(*parts, strict=True)))


def student_mixture(weights: Array, means: Array, roots: Array, dof: Array) -> StudentMixture:
    """`roots` must be triangular."""
    return StudentMixture(weights / weights.sum(), means, roots, inverse(roots), dof)


def standard(n: int, dof: float, scale: float = 1.0) -> StudentMixture:
    root = scale * np.eye(n)[None]
    return student_mixture(np.ones(1), np.zeros((1, n)), root, np.array([float(dof)]))


def pick(rng: np.random.Generator, log_terms: Array) -> Array:
    """A row for each column, in proportion to exp(log_terms)."""
    ends = np.exp(np.fmax(log_terms - log_terms.max(axis=0), -700)).cumsum(axis=0)
    return (ends < rng.random(ends.shape[1]) * ends[-1]).sum(axis=0)
