"""Mixtures of multivariate Student-t distributions. Points are columns, (n, N)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import diagonal, log_sum_exp
from .._settings import SETTINGS
from .._types import Array

_PIECE = 2**16  # numbers in the largest temporary array


class StudentMixture(NamedTuple):
    weights: Array  # (K,)
    means: Array  # (K, n)
    roots: Array  # (K, n, n): y = mean + root e
    inverses: Array  # (K, n, n)
    dof: Array  # (K,)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws (n, count), grouped by term."""
        y, start = rng.standard_normal((self.means.shape[1], count)), 0
        for k, size in enumerate(rng.multinomial(count, self.weights).tolist()):
            if size:
                part = y[:, start : start + size]
                part *= np.sqrt(self.dof[k] / rng.chisquare(self.dof[k], size))
                part[:] = self.roots[k] @ part + self.means[k, :, None]
                start += size
        return y

    def log_terms(self, y: Array) -> Array:
        """The log of each term's weight times its density, (K, N)."""
        K, n = self.means.shape
        squares, size = np.empty((K, y.shape[1])), max(64, _PIECE // (K * n))
        rows, offsets = self.inverses.reshape(K * n, n), self.inverses @ self.means[:, :, None]
        for start in range(0, y.shape[1], size):
            white = (rows @ y[:, start : start + size]).reshape(K, n, -1) - offsets
            squares[:, start : start + size] = np.einsum("kin,kin->kn", white, white)
        gammas = [math.lgamma((v + n) / 2) - math.lgamma(v / 2) for v in self.dof.tolist()]
        constant = np.log(self.weights) + gammas - n / 2 * np.log(np.pi * self.dof)
        constant += np.log(np.abs(diagonal(self.inverses))).sum(axis=1)
        dof = self.dof[:, None]
        return constant[:, None] - (dof + n) / 2 * np.log1p(squares / dof)

    def log_density(self, y: Array) -> Array:
        return log_sum_exp(self.log_terms(y))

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
    return StudentMixture(weights / weights.sum(), means, roots, np.linalg.inv(roots), dof)


def standard(n: int, dof: float, scale: float = 1.0) -> StudentMixture:
    root = scale * np.eye(n)[None]
    return student_mixture(np.ones(1), np.zeros((1, n)), root, np.array([float(dof)]))


def pick(rng: np.random.Generator, log_terms: Array) -> Array:
    """A row for each column, in proportion to exp(log_terms)."""
    return (log_terms + rng.gumbel(size=log_terms.shape)).argmax(axis=0)
