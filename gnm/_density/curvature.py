"""The Gauss-Newton matrix G'G at each of k points, held as its upper triangular root R.

Cholesky's method is fast, but squares the condition number, so QR takes over where G is nearly
singular. Search and moves factorise G here and nowhere else.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._arrays import linalg
from .._arrays.linalg import diagonal
from .._types import Array

# A Cholesky pivot is the sine of the angle between a column of G and the columns before it.
# Below this, G'G has lost half its digits.
CHOLESKY_PIVOT = 1e-4
_SINGULAR_PIVOT = 1e-14
# Along a direction that G does not see, propose ten conditional standard deviations.
_DAMPING = 0.1
_identity = lru_cache(8)(np.eye)


class Curvature(NamedTuple):
    R: Array  # (k, n, n)

    @classmethod
    def of(cls, G: Array, x: Array, damping: Array | None = None) -> Curvature:
        """G'G + diag(damping)^2, for G (k, m, n) at the points x (k, n)."""
        if damping is not None:
            G = np.concatenate([G, damping[:, :, None] * _identity(G.shape[2])], axis=1)
        return cls(factor(G, x)[0])

    @property
    def log_det(self) -> Array:
        """Of R, so half that of the matrix."""
        return np.log(diagonal(self.R)).sum(axis=1)

    @property
    def axes(self) -> Array:
        """R^-1, whose columns are steps of one standard deviation."""
        return linalg.inverse(self.R)

    @property
    def sd(self) -> Array:
        """The marginal standard deviations (k, n) of the Gaussian with this precision."""
        return np.linalg.norm(self.axes, axis=2)

    def whiten(self, step: Array) -> Array:
        """Steps (k, n) in standard deviations."""
        return linalg.apply(self.R, step)

    def draw(self, white: Array) -> Array:
        """The inverse of `whiten`: standard normal noise becomes a draw of the Gaussian."""
        return linalg.solve_upper(self.R, white)

    def project(self, gradient: Array) -> Array:
        """R'^-1 g: the Newton step for a gradient g, in standard deviations."""
        return linalg.solve_upper_transposed(self.R, gradient)

    def solve(self, gradient: Array) -> Array:
        if gradient.shape[1] * gradient.size >= 1000:
            return self.draw(self.project(gradient))
        axes = self.axes
        return (axes @ (gradient[:, None] @ axes).transpose(0, 2, 1))[:, :, 0]


def factor(G: Array, x: Array) -> tuple[Array, Array]:
    """Upper triangular R with R'R = G'G for finite G (k, m, n), and which G were singular.

    A singular G'G gains a multiple of its own diagonal, with 1 / x^2 standing in for a zero
    column. That depends on the point alone, as a proposal must, and on no unit.
    """
    P = G.transpose(0, 2, 1) @ G
    singular = np.zeros(len(G), bool)
    try:
        R = np.linalg.cholesky(P).transpose(0, 2, 1)
        sound = diagonal(R) ** 2 > CHOLESKY_PIVOT**2 * diagonal(P)
        if sound.all():
            return R, singular
        rows = np.flatnonzero(~sound.all(axis=1))
    except np.linalg.LinAlgError:
        R, rows = np.empty_like(P), np.arange(len(G))
    # Most are regular, and need none of the care that follows.
    pivots = diagonal(direct := np.linalg.qr(G[rows], mode="r"))
    lengths = diagonal(P)[rows]
    if direct.shape == R[rows].shape and (pivots**2 > _SINGULAR_PIVOT**2 * lengths + 1e-250).all():
        R[rows] = direct * np.sign(pivots)[:, :, None]
    else:
        R[rows], singular[rows] = _factor_by_qr(G[rows], x[rows])
    return R, singular


def _factor_by_qr(G: Array, x: Array) -> tuple[Array, Array]:
    k, m, n = G.shape
    scale = np.abs(G).max(axis=1)
    unit = G / np.where(scale > 0, scale, 1.0)[:, None, :]
    norm = np.sqrt((unit * unit).sum(axis=1))
    unit /= np.maximum(norm, 1.0)[:, None, :]
    scale = np.where(scale > 0, scale * norm, 1 / (_DAMPING * np.where(x != 0, np.abs(x), 1.0)))

    R = np.zeros((k, n, n))
    R[:, : min(m, n)] = np.linalg.qr(unit, mode="r")
    singular = np.abs(diagonal(R)).min(axis=1) < _SINGULAR_PIVOT
    if singular.any():
        damping = np.broadcast_to(_DAMPING * np.eye(n), R[singular].shape)
        R[singular] = np.linalg.qr(np.concatenate([R[singular], damping], axis=1), mode="r")
    return R * np.sign(diagonal(R))[:, :, None] * scale[:, None, :], singular
