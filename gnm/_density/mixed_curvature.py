"""A quadratic for the log likelihood of a mixed model, and the Gaussian that it makes.

Given the sds, the correlations and the noise, the quadratic and the populations make one Gaussian
over all the effects and coefficients. Its precision is an arrow, so the blocks are eliminated one
by one. In its units a point has z for the coefficients, z for the crossing effects given those,
and z for each block given the border. If the model is linear, all of them are standard normal,
whatever the sds, so a coefficient and the effects that it trades against move together.

Where they trade along a bent ridge, the effects must follow the bend. The model is then linearised
anew in the effects, at their mean given the coefficients. That depends on the scales and the
coefficients alone, so every move stays exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.batch import put, take
from .._arrays.linalg import apply, apply_transposed
from .._types import Array
from .block_curvature import factorise
from .mixed_target import MixedTarget

_ROUNDING = 1e-13  # of the border's diagonal, which the elimination leaves as its error
_HELD = 2**21  # numbers in the whitened borders of one batch


class MixedGaussian(NamedTuple):
    """For each of k points. R'R is a precision, and its inverse `axes` holds steps of one sd."""

    inverses: Array  # (k, sum of P^2) of the roots of the factors' covariances, flattened
    weight: Array  # (k,) the factor on the quadratic, which follows the noise
    R: Array  # (k, S, L, L)
    axes: Array
    white: Array  # (k, S, L) Newton's step of each block in its sds, with the border at the centre
    border_R: Array  # (k, A, A)
    border_axes: Array
    border_white: Array  # (k, A)
    border: Array  # (k, S, L, A) if each point has its own; else empty

    def inverse_roots(self, target: MixedTarget) -> list[Array]:
        sizes = np.array([factor.columns.shape[1] for factor in target.factors])
        parts = np.split(self.inverses, np.cumsum(sizes**2)[:-1], axis=1)
        return [part.reshape(-1, P, P) for part, P in zip(parts, sizes, strict=True)]

    @property
    def block_log_det(self) -> Array:
        """(k, S) log |dz / dv|."""
        return np.log(self.R.diagonal(axis1=2, axis2=3)).sum(axis=2)

    @property
    def log_det(self) -> Array:
        border = np.log(self.border_R.diagonal(axis1=1, axis2=2))
        return self.block_log_det.sum(axis=1) + border.sum(axis=1)

    @property
    def gain(self) -> Array:
        """(k,) of the log density, from the centre to the mean."""
        return (
            np.square(self.white).sum(axis=(1, 2)) + np.square(self.border_white).sum(axis=1)
        ) / 2


class MixedQuadratic(NamedTuple):
    """The log likelihood is about gradient'd - d'Md / 2 where the values are `values` + d."""

    centre: Array  # (size,) in u
    values: Array  # (size,) there
    slopes: Array  # (size,) of the values by u
    own: Array  # (S, L, L) the blocks of M
    border: Array  # (S, L, A)
    corner: Array  # (A, A)
    gradient: Array  # (size,)
    prior: Array  # (2, size) the gradient and the curvature of the coefficients' and the padding's
    scaling: Array  # (size,) the power of each parameter of the noise by which M grows
    output: Array  # of the model at the centre
    probes: Array  # (arguments, size) steps with which to linearise anew; none if it is not bent

    def weight(self, values: Array) -> Array:
        j = np.flatnonzero(self.scaling)
        log_weight = np.log(values[:, j] / self.values[j]) @ self.scaling[j]
        return np.exp(np.clip(np.nan_to_num(log_weight), -30, 30))

    def gaussian(
        self, target: MixedTarget, values: Array, added: Array | float = 0.0
    ) -> MixedGaussian:
        """At the scales of these values, with `added` (size,) on the diagonal."""
        k, (S, L, A) = len(values), self.border.shape[-3:]
        slots, border = target.blocks.slots, target.blocks.border
        weight, inverses, curvature = (
            self.weight(values),
            target.inverse_roots(values),
            self.prior[1] + added,
        )
        linear = weight[:, None] * self.gradient + self.prior[0]
        own = weight[:, None, None, None] * self.own + curvature[slots][:, :, None] * np.eye(L)
        corner = weight[:, None, None] * self.corner + np.diag(curvature[border])
        for factor, inverse in zip(target.factors, inverses, strict=True):
            precision, places = inverse.transpose(0, 2, 1) @ inverse, target.places[factor.columns]
            linear[:, factor.columns] -= self.values[factor.columns] @ precision
            if places[0, 0] < S * L:
                block, slot = np.divmod(places, L)
                own[:, block[:, :, None], slot[:, :, None], slot[:, None]] += precision[:, None]
            else:
                corner[:, places[:, :, None] - S * L, places[:, None] - S * L] += precision[:, None]
        found = factorise(own)
        R, axes = found.R.reshape(own.shape), found.axes.reshape(own.shape)
        white, linear = np.einsum("ksij,ksi->ksj", axes, linear[:, slots]), linear[:, border]
        borders = np.broadcast_to(self.border, (k, S, L, A))
        corner *= 1 + _ROUNDING * np.eye(A)
        for start in range(0, k * bool(A), step := max(1, _HELD // max(S * L * A, 1))):
            rows = slice(start, start + step)
            W = (axes[rows].transpose(0, 1, 3, 2) @ borders[rows]).reshape(-1, S * L, A)
            W *= weight[rows, None, None]
            corner[rows] -= W.transpose(0, 2, 1) @ W
            linear[rows] -= (white[rows].reshape(-1, 1, S * L) @ W)[:, 0]
        border_R = _upper_root(corner)
        border_axes = np.linalg.inv(border_R)
        flat = np.hstack([inverse.reshape(k, -1) for inverse in inverses])
        border_white = (linear[:, None] @ border_axes)[:, 0]
        none = np.zeros((k, 0))
        return MixedGaussian(
            flat, weight, R, axes, white, border_R, border_axes, border_white, none
        )

    def log_marginal(self, target: MixedTarget, scales: Array) -> Array:
        """By Laplace's approximation, at these entries (k, scales) of u. It costs no call."""
        parts, size = [], max(1, _HELD // (self.own.size + self.corner.size + len(self.output)))
        for start in range(0, len(scales), size):
            own = scales[start : start + size]
            h, values = (
                np.tile(row, (len(own), 1)) for row in (self.centre[target.h], self.values)
            )
            h[:, : len(target.scales)] = own
            log_p = target.log_shared(h)
            own = np.where(np.isfinite(log_p)[:, None], own, self.centre[target.scales])
            values[:, target.scales] = target.of_scales.to_x(own)
            given = self.gaussian(target, values)
            blocks, crossing = target.log_effects(values, given.inverse_roots(target))
            blocks += target.terms_of(np.tile(self.output, (len(h), 1)), values[:, : target.n])
            parts.append(
                log_p + blocks.sum(axis=1) + crossing.sum(axis=1) + given.gain - given.log_det
            )
        log_p = np.concatenate(parts)
        return np.where(np.isfinite(log_p), log_p, -np.inf)

    def given(self, target: MixedTarget, values: Array) -> MixedGaussian:
        """That in which the effects of these values have their z."""
        return self._corrected(target, self.gaussian(target, values), values)

    def _corrected(self, target: MixedTarget, given: MixedGaussian, values: Array) -> MixedGaussian:
        if not len(self.probes):
            return given
        (k, size), blocks, E = values.shape, target.blocks, len(target.blocks.crossing)
        values = self.mean(target, given, values)
        x = target.for_model(np.vstack([values, *(values + probe for probe in self.probes)]))
        F = target.likelihood.expand(target.model.evaluate(x, False).f, None, x)[0]
        weights, misfit = (a[:, : target.m] for a in target.likelihood.weigh(F[:k], F[:k, :1]))
        mu = F[:, : target.m].reshape(-1, k, target.m)
        arguments = target.link.clipped(target.link(x))[:, blocks.curves].reshape(*mu.shape, -1)
        G = np.zeros((k, target.m, size))
        for i, (argument, design) in enumerate(target.random_designs.items(), 1):
            slope = (mu[i] - mu[0]) / (arguments[i] - arguments[0])[:, :, argument] * weights
            G += np.where(np.isfinite(slope), slope, 0)[:, :, None] * design
        misfit = misfit - apply(G, values - self.values)
        M, slots, border = G.transpose(0, 2, 1) @ G, blocks.slots[:, :, None], blocks.border
        own = self._replace(
            own=M[:, slots, blocks.slots[:, None]],
            border=M[:, slots, border],
            corner=M[:, border[:, None], border],
            gradient=-apply_transposed(G, misfit),
            scaling=0 * self.scaling,
        )
        new = own.gaussian(target, values)
        for name in ("border_R", "border_axes", "border_white"):  # the coefficients keep theirs
            getattr(new, name)[:, E:] = getattr(given, name)[:, E:]
        new = new._replace(border=own.border)
        # Beyond a bound or the domain there is no slope, and the first Gaussian stands.
        known = target.link.inside(target.link(x)).all(axis=1) & np.isfinite(F).all(axis=1)
        rows = np.flatnonzero(~known.reshape(-1, k).all(axis=0))
        borders = given.weight[rows, None, None, None] * self.border
        put(new, rows, take(given, rows)._replace(border=borders))
        return new

    def mean(self, target: MixedTarget, given: MixedGaussian, values: Array) -> Array:
        """The values, with the effects at their mean."""
        z = np.zeros((len(values), len(target.blocks.crossing)))
        values = self.with_crossing(target, given, values, z)
        return self.with_blocks(target, given, values, np.zeros(given.white.shape))

    def _block_white(self, target: MixedTarget, given: MixedGaussian, values: Array) -> Array:
        """Each block's mean, less the centre and in its sds, given the border of the values."""
        (S, L, A), step = self.border.shape, (values - self.values)[:, target.blocks.border]
        if given.border.ndim == 4:
            pulled = np.einsum("ksla,ka->ksl", given.border, step)
        else:
            pulled = (given.weight[:, None] * step @ self.border.reshape(S * L, A).T).reshape(
                -1, S, L
            )
        return given.white - np.einsum("ksij,ksi->ksj", given.axes, pulled)

    def block_z(self, target: MixedTarget, given: MixedGaussian, values: Array) -> Array:
        step = (values - self.values)[:, target.blocks.slots]
        return np.einsum("ksij,ksj->ksi", given.R, step) - self._block_white(target, given, values)

    def with_blocks(
        self, target: MixedTarget, given: MixedGaussian, values: Array, z: Array
    ) -> Array:
        slots, values = target.blocks.slots, values.copy()
        z = z + self._block_white(target, given, values)
        values[:, slots] = self.values[slots] + np.einsum("ksij,ksj->ksi", given.axes, z)
        return values

    def crossing_z(self, target: MixedTarget, given: MixedGaussian, values: Array) -> Array:
        step, E = (values - self.values)[:, target.blocks.border], len(target.blocks.crossing)
        return apply(given.border_R[:, :E], step) - given.border_white[:, :E]

    def with_crossing(
        self, target: MixedTarget, given: MixedGaussian, values: Array, z: Array
    ) -> Array:
        if E := z.shape[1]:
            change, values = z - self.crossing_z(target, given, values), values.copy()
            values[:, target.blocks.crossing] += apply(given.border_axes[:, :E, :E], change)
        return values

    def shared_z(self, target: MixedTarget, given: MixedGaussian, h: Array) -> Array:
        """The entries `h` of u, with the coefficients in their sds."""
        j, E, z = target.blocks.coefficients, len(target.blocks.crossing), h.copy()
        if len(j):
            step = (h[:, -len(j) :] - self.centre[j]) * self.slopes[j]
            z[:, -len(j) :] = apply(given.border_R[:, E:, E:], step) - given.border_white[:, E:]
        return z

    def from_shared_z(self, target: MixedTarget, given: MixedGaussian, z: Array) -> Array:
        j, E, h = target.blocks.coefficients, len(target.blocks.crossing), z.copy()
        if len(j):
            step = apply(given.border_axes[:, E:, E:], z[:, -len(j) :] + given.border_white[:, E:])
            h[:, -len(j) :] = self.centre[j] + step / self.slopes[j]
        return h

    def point(
        self, target: MixedTarget, shared: Array, crossing: Array, blocks: Array
    ) -> tuple[Array, Array, MixedGaussian]:
        """From all three z: the entries `h` of u, the values, and the Gaussian at their scales."""
        values, count = np.tile(self.values, (len(shared), 1)), len(target.scales)
        values[:, target.scales] = target.of_scales.to_x(shared[:, :count])
        given = self.gaussian(target, values)
        h = self.from_shared_z(target, given, shared)
        values[:, target.blocks.coefficients] = target.of_coefficients.to_x(h[:, count:])
        given = self._corrected(target, given, values)
        values = self.with_crossing(target, given, values, crossing)
        return h, self.with_blocks(target, given, values, blocks), given


def _upper_root(matrices: Array) -> Array:
    """Of matrices (k, A, A) that rounding may have left short of positive definite."""
    try:
        if np.isfinite(root := np.linalg.cholesky(matrices)).all():
            return root.transpose(0, 2, 1)
    except np.linalg.LinAlgError:
        pass
    if len(matrices) > 1:  # the root of one must not depend on the others
        return np.concatenate([_upper_root(matrix[None]) for matrix in matrices])
    if not np.isfinite(matrices).all():
        return np.eye(matrices.shape[1])[None]
    unit = np.sqrt(np.abs(matrices[0].diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(matrices[0] / unit / unit[:, None])
    R = np.linalg.qr((vectors * np.sqrt(np.maximum(np.abs(values), _ROUNDING))).T, mode="r")
    return (R * np.sign(R.diagonal())[:, None] * unit)[None]
