"""The sweep of a mixed model. Each step takes one call, in the coordinates z of its Gaussian.

1. Each block proposes new z, as a data set does, and accepts by itself.
2. Each cluster moves the z of its crossing effects by Crank-Nicolson, and its blocks follow.
3. The scales and the z of the coefficients move together, and every effect follows. More often
   than not they first take several steps under Laplace's approximation, which cost no call. The
   true density then accepts or rejects where those end (Liu 2001, surrogate transitions).
   A bent model takes none, since that approximation then misses the tails.

Each is a Metropolis-Hastings step, so the sweep is exact however poor the quadratic is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._approximation.approximation import Approximation
from .._approximation.set_mixture import SetMixture
from .._arrays.batch import put, take
from .._density.mixed_curvature import MixedGaussian, MixedQuadratic
from .._density.mixed_target import MixedTarget
from .._density.set_target import SetState
from .._settings import SETTINGS
from .._types import Array
from .sweep import SPREAD, Moved, propose_sets, propose_shared

_SHORT = 0.25  # the share of short steps under the approximation


class MixedChains(NamedTuple):
    """What the steps keep of k points, so that none is computed twice."""

    h: Array  # the entries `h` of u
    values: Array
    terms: Array
    given: MixedGaussian

    @classmethod
    def of(cls, target: MixedTarget, quadratic: MixedQuadratic, state: SetState) -> MixedChains:
        values = target.values(state.u)
        return cls(state.u[:, target.h], values, state.terms, quadratic.given(target, values))

    def state(self, target: MixedTarget) -> SetState:
        u = self.values.copy()
        u[:, target.h] = self.h
        return SetState(u, self.terms)


@dataclass(frozen=True)
class MixedSweep:
    quadratic: MixedQuadratic
    mixture: SetMixture  # of the blocks' z
    short: Array  # the share of short steps of each block, and then of each cluster
    sizes: Array  # of those steps
    q: Approximation | None  # of the scales and the coefficients' z; None if all are fixed
    shared_short: float
    shared_size: float
    repeats: Array  # of steps 1 and 2, and of step 3

    @property
    def calls(self) -> int:
        clusters = len(self.short) > self.mixture.means.shape[1]
        bent = len(self.quadratic.probes) and 1 + len(self.quadratic.probes)
        return int(self.repeats @ [1 + clusters, 1 + bent])

    def move_blocks(
        self, rng: np.random.Generator, target: MixedTarget, now: MixedChains
    ) -> tuple[MixedChains, Moved]:
        slots, inverses, S = (
            target.blocks.slots,
            now.given.inverse_roots(target),
            now.terms.shape[1],
        )
        z = self.quadratic.block_z(target, now.given, now.values)
        new, log_ratio, short = propose_sets(rng, self.mixture, z, self.short[:S], self.sizes[:S])
        trial = self.quadratic.with_blocks(target, now.given, now.values, new)
        log_ratio += (
            target.log_effects(trial, inverses)[0] - target.log_effects(now.values, inverses)[0]
        )
        terms = target.terms_at(trial)
        accepted = now.terms - terms - log_ratio < rng.standard_exponential(terms.shape)
        trial[:, slots] = np.where(accepted[:, :, None], trial[:, slots], now.values[:, slots])
        moved = now._replace(values=trial, terms=np.where(accepted, terms, now.terms))
        return moved, Moved(accepted, short)

    def move_clusters(
        self, rng: np.random.Generator, target: MixedTarget, now: MixedChains
    ) -> tuple[MixedChains, Moved]:
        (k, S), quadratic, blocks = now.terms.shape, self.quadratic, target.blocks
        shape, inverses = (k, len(self.short) - S), now.given.inverse_roots(target)
        short = rng.random(shape) < self.short[S:]
        size = np.where(
            short, np.minimum(self.sizes[S:] * rng.lognormal(0, SPREAD, shape) / 2, 1), 1
        )
        z, size = quadratic.crossing_z(target, now.given, now.values), size[:, blocks.clusters[S:]]
        new = np.sqrt(1 - size**2) * z + size * rng.standard_normal(z.shape)
        trial = quadratic.with_crossing(target, now.given, now.values, new)
        trial = quadratic.with_blocks(
            target, now.given, trial, quadratic.block_z(target, now.given, now.values)
        )
        terms, log_p = target.terms_at(trial), []
        for values, own, white in ((now.values, now.terms, z), (trial, terms, new)):
            of_blocks, crossing = target.log_effects(values, inverses)
            log_p.append(np.hstack([own + of_blocks, crossing + white**2 / 2]))
        falls = (target.by_cluster @ (log_p[0] - log_p[1]).T).T
        accepted = falls < rng.standard_exponential(shape)
        kept, crossing = np.split(~accepted[:, blocks.clusters], [S], axis=1)
        trial[:, blocks.slots] = np.where(
            kept[:, :, None], now.values[:, blocks.slots], trial[:, blocks.slots]
        )
        trial[:, blocks.crossing] = np.where(
            crossing, now.values[:, blocks.crossing], trial[:, blocks.crossing]
        )
        return now._replace(values=trial, terms=np.where(kept, now.terms, terms)), Moved(
            accepted, short
        )

    def move_shared(
        self, rng: np.random.Generator, target: MixedTarget, now: MixedChains
    ) -> tuple[MixedChains, Moved]:
        assert self.q is not None
        quadratic, count = self.quadratic, len(target.scales)
        z = quadratic.shared_z(target, now.given, now.h)

        def allowed(z: Array) -> Array:
            return target.of_scales.within_bounds(z[:, :count])

        if count and not len(quadratic.probes) and rng.random() < SETTINGS.surrogate_share:
            new, log_ratio = self._surrogate_steps(rng, target, z, allowed)
            short = np.zeros(len(z), bool)
        else:
            steps = self.shared_short, self.shared_size
            new, log_ratio, short = propose_shared(rng, self.q, z, *steps, allowed)
        h, values, given = quadratic.point(
            target,
            np.where((possible := allowed(new) & (new != z).any(axis=1))[:, None], new, z),
            quadratic.crossing_z(target, now.given, now.values),
            quadratic.block_z(target, now.given, now.values),
        )
        log_ratio += log_prior(target, h, values, given) - log_prior(
            target, now.h, now.values, now.given
        )
        rows = np.flatnonzero(
            possible & np.isfinite(log_ratio) & ~target.outside(values).any(axis=1)
        )
        terms = np.full(now.terms.shape, -np.inf)
        terms[rows] = target.terms_at(values[rows])
        accepted = (now.terms - terms).sum(axis=1) - log_ratio < rng.standard_exponential(len(z))
        moved, kept = MixedChains(h, values, terms, given), np.flatnonzero(~accepted)
        put(moved, kept, take(now, kept))
        return moved, Moved(accepted, short)

    def _surrogate_steps(
        self,
        rng: np.random.Generator,
        target: MixedTarget,
        z: Array,
        allowed: Callable[[Array], Array],
    ) -> tuple[Array, Array]:
        """Where they end, and the log of Hastings's ratio."""
        assert self.q is not None

        def log_density(z: Array) -> Array:
            scales, coefficients = np.split(z, [len(target.scales)], axis=1)
            return (
                self.quadratic.log_marginal(target, scales)
                - np.square(coefficients).sum(axis=1) / 2
            )

        first = now = log_density(z)
        for _ in range(SETTINGS.surrogate_steps):
            new, log_ratio, _ = propose_shared(rng, self.q, z, _SHORT, self.shared_size, allowed)
            found = log_density(new)
            accepted = now - found - log_ratio < rng.standard_exponential(len(z))
            z, now = np.where(accepted[:, None], new, z), np.where(accepted, found, now)
        return z, first - now


def log_prior(target: MixedTarget, h: Array, values: Array, given: MixedGaussian) -> Array:
    """As a density of z, less a constant."""
    own, crossing = target.log_effects(values, given.inverse_roots(target))
    return target.log_shared(h) + own.sum(axis=1) + crossing.sum(axis=1) - given.log_det
