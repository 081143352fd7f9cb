"""The evidence of a mixed model: as for many sets, with the crossing effects among the shared."""

from __future__ import annotations

import math

import numpy as np

from ..._arrays.batch import take
from ..._types import Array
from ..blocks.evidence import NestedImportance

_DOF = 20.0  # of each crossing effect's proposal


class MixedImportance(NestedImportance):
    def _shared(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        from scipy.stats import t

        target, q, quadratic = self.target, self.kernel.q, self.kernel.quadratic
        blocks, z = target.blocks, np.zeros((count, 0)) if q is None else q.draw(rng, count)
        log_q = np.zeros(count) if q is None else q.log_density(z)
        possible = target.of_scales.within_bounds(z[:, : len(target.scales)])
        z = np.where(possible[:, None], z, quadratic.centre[target.h])
        crossing = rng.standard_t(_DOF, (count, len(blocks.crossing)))
        h, u, given = quadratic.point(target, z, crossing, np.zeros((count, *blocks.slots.shape)))
        log_w = target.log_shared(h) + target.log_effects(u, given.inverse_roots(target))[1].sum(
            axis=1
        )
        log_w -= log_q + t.logpdf(crossing, _DOF).sum(axis=1) + np.log(quadratic.slopes).sum()
        log_w -= given.log_det - given.block_log_det.sum(axis=1)
        log_w -= (blocks.slots.size + len(blocks.crossing)) / 2 * math.log(2 * math.pi)
        u[:, target.h], possible = h, possible & np.isfinite(log_w)
        return np.where(possible[:, None], u, quadratic.centre), np.where(possible, log_w, -np.inf)

    def _weights(self, rng: np.random.Generator, u: Array, count: int) -> Array:
        target, quadratic, mixture = self.target, self.kernel.quadratic, self.kernel.mixture
        values, rows = target.values(u), np.tile(np.arange(len(u)), count)
        given, z = take(quadratic.given(target, values), rows), mixture.draw(rng, len(rows))
        values = quadratic.with_blocks(target, given, values[rows], z)
        log_w = target.log_effects(values, given.inverse_roots(target))[0] - given.block_log_det
        return (log_w - mixture.log_density(z) + target.terms_at(values)).reshape(count, len(u), -1)
