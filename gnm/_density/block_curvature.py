"""The Gauss-Newton matrix of many sets: an arrow, with a block for each set and a shared border.

With the gradient it makes a quadratic for each set's log likelihood and own prior. Given the
shared parameters, the quadratic and the population make a Gaussian in the set's parameters v.
In its units they are z. Where a set's data are strong, z is centred; where they are weak, it is
v in units of the population's sd. So z is nearly independent of the shared parameters in both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array
from .curvature import Curvature
from .set_target import SetTarget

_ROUNDING = 1e-12  # added to a diagonal, relatively, so that Cholesky's method cannot fail


class Conditional(NamedTuple):
    """A Gaussian for each of k points and S sets."""

    mean: Array  # (k, S, L)
    curvature: Curvature  # (k * S, L, L)

    def to_z(self, v: Array) -> Array:
        return self.curvature.whiten((v - self.mean).reshape(-1, v.shape[2])).reshape(v.shape)

    def to_v(self, z: Array) -> Array:
        return self.mean + self.curvature.draw(z.reshape(-1, z.shape[2])).reshape(z.shape)

    @property
    def log_det(self) -> Array:
        """log |dz / dv|, (k, S)."""
        return self.curvature.log_det.reshape(self.mean.shape[:2])


def factorise(matrices: Array) -> Curvature:
    """Of positive semi-definite matrices (..., L, L), whose diagonals are positive."""
    L = matrices.shape[-1]
    flat = matrices.reshape(-1, L, L) * (1 + _ROUNDING * np.eye(L))
    if not np.isfinite(flat.sum()):
        flat = np.where(np.isfinite(flat).all(axis=(1, 2))[:, None, None], flat, np.eye(L))
    return Curvature(np.linalg.cholesky(flat).transpose(0, 2, 1))


class Quadratic(NamedTuple):
    """log p is about gradient'd - d'Md / 2 at u = centre + d, apart from the populations."""

    centre: Array  # (size,)
    own: Array  # (S, L, L) the blocks of M
    border: Array  # (S, L, A)
    corner: Array  # (A, A)
    gradient: Array  # (size,)
    prior: Array  # (size,) the part of the diagonal that is no likelihood's
    scaling: Array  # (A,) the slope of the log of the noise's size, which the blocks follow

    def _given(self, target: SetTarget, u: Array) -> tuple[Array, Array]:
        """The precision (k, S, L, L) of each set, and its gradient (k, S, L) at the centre."""
        (_, slots, shared, *_), P = target.blocks, target.pooled
        gradient = self.gradient[slots] - np.einsum(
            "sla,ka->ksl", self.border, (u - self.centre)[:, shared]
        )
        precision = self.own[None].repeat(len(u), axis=0)
        if self.scaling.any():
            factor = np.exp(np.clip(-2 * (u - self.centre)[:, shared] @ self.scaling, -5, 5))
            prior = self.prior[slots][:, :, None] * np.eye(slots.shape[1])
            precision *= (factors := factor[:, None, None, None])
            precision += (1 - np.minimum(factors, 1)) * prior
            gradient *= factor[:, None, None]
        if P:
            mean, sd = (values[:, None] for values in target.population(u))
            weight = np.clip(sd, 1e-140, 1e140) ** -2
            gradient[:, :, :P] += weight * (mean - self.centre[slots[:, :P]])
            np.einsum("ksii->ksi", precision)[:, :, :P] += weight
        return precision, gradient

    def conditional(self, target: SetTarget, u: Array) -> Conditional:
        """Of each set's parameters, given the shared ones of the points u."""
        precision, gradient = self._given(target, u)
        if target.pooled or self.scaling.any():
            curvature = factorise(precision)
        else:
            curvature = Curvature(np.tile(factorise(self.own).R, (len(u), 1, 1)))
        step = curvature.solve(gradient.reshape(-1, gradient.shape[2])).reshape(gradient.shape)
        return Conditional(self.centre[target.blocks.slots] + step, curvature)

    def solve(self, target: SetTarget, u: Array, added: Array) -> tuple[Array, Curvature]:
        """Newton's step (size,) under the populations of u (size,), with `added` on the diagonal.

        The sets are eliminated one by one. Also returns the curvature of the shared parameters.
        """
        (_, slots, shared, *_), step = target.blocks, np.zeros(len(u))
        at_centre = np.where(np.isin(np.arange(len(u)), shared), self.centre, u)
        precision, gradient = (part[0] for part in self._given(target, at_centre[None]))
        axes = factorise(precision + added[slots][:, :, None] * np.eye(slots.shape[1])).axes
        border, white = (
            axes.transpose(0, 2, 1) @ self.border,
            np.einsum("sji,sj->si", axes, gradient),
        )
        curvature = Curvature(np.zeros((1, 0, 0)))
        if len(shared):
            flat, corner = border.reshape(-1, len(shared)), self.corner + np.diag(added[shared])
            # Rounding can leave the difference short of positive definite.
            unit = np.sqrt(corner.diagonal())
            values, vectors = np.linalg.eigh((corner - flat.T @ flat) / unit / unit[:, None])
            root = (vectors * np.sqrt(np.maximum(values, _ROUNDING))).T * unit
            curvature = Curvature.of(root[None], unit[None])
            step[shared] = curvature.solve((self.gradient[shared] - flat.T @ white.ravel())[None])[
                0
            ]
        step[slots] = np.einsum("sij,sj->si", axes, white - border @ step[shared])
        return step, curvature

    def diagonal(self, target: SetTarget) -> Array:
        values = np.zeros(len(self.centre))
        values[target.blocks.slots] = self.own.diagonal(axis1=1, axis2=2)
        values[target.blocks.shared] = self.corner.diagonal()
        return values
