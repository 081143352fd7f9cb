"""The default prior of many sets. One descent profiles a parameter of every set."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._density.flat_top import FlatTop
from ..._problem.region import Region
from ..._search.default_prior import choose, covering, widening
from ..._settings import SETTINGS
from ..._types import Array
from .optimiser import SetOptimiser

_ITERATIONS = 8


@dataclass(frozen=True)
class _SetProfiler:
    point: SetOptimiser

    def _at(self, u: Array) -> Array:
        return np.append(u, self.point.u[len(u) :])

    def conditional_sd(self) -> Array:
        target = self.point.target
        return self.point.slopes().quadratic.diagonal(target)[: target.n] ** -0.5

    def falls(self, u: Array, columns: Array, values: Array) -> tuple[Array, Array]:
        (_, slots, shared, *_), best = self.point.target.blocks, self.point.log_densities()
        falls, aims = np.zeros(len(self.point.u)), self._at(u)
        aims[columns] = values
        for group in [*slots.T, *shared[:, None]]:
            if len(held := group[np.isin(group, columns)]):
                flags = np.isin(np.arange(len(aims)), held)
                other = self.point.moved_to(np.where(flags, aims, self._at(u)))
                other.held = flags
                if held[0] not in shared:
                    other.each(_ITERATIONS)
                    falls[group] = best - other.log_densities()
                    continue
                if other.log_densities().sum() > -np.inf:
                    other.together(_ITERATIONS)
                other.reml = self.point.reml
                falls[held] = (best - other.log_densities()).sum()
        return falls[columns], np.ones(len(columns), bool)

    def pulled(self, u: Array, roots: Array) -> Array:
        target, prior = self.point.target, self.point.target.prior
        prior = replace(prior, roots=prior.roots + roots, mean=np.where(roots > 0, 0, prior.mean))
        other = SetOptimiser(replace(target, prior=prior), self._at(u), self.point.sizes)
        other.each(SETTINGS.set_iterations)
        if roots[target.blocks.shared].any():
            other.together(SETTINGS.set_iterations)
        end = self.point.moved_to(other.u)
        falls = self.point.log_densities() - end.log_densities()
        if roots[target.blocks.shared].any():
            return end.u[: len(u)] if falls.sum() < SETTINGS.closed_fall else u
        end.adopt(self.point.moved_to(self._at(u)), ~(falls < SETTINGS.closed_fall))
        return end.u[: len(u)]


def set_prior(
    point: SetOptimiser, region: Region, wanted: Array, others: Array, fitted: int
) -> tuple[FlatTop, Array]:
    """As `choose`. `others` (K, size) are the further modes of the sets, or NaN."""
    target, n, sds = point.target, point.target.n, point.sds()
    factor = widening(target.likelihood, target.m, fitted)
    u, sd = point.u[:n], factor * sds[:n]
    tested = sds[:n] > SETTINGS.loose_share * np.abs(u)
    if target.pooled:
        columns = target.blocks.population.columns
        sd[columns[columns >= 0]], tested[columns[columns >= 0]] = (
            _spreads(point, others)[columns >= 0],
            0,
        )
    top, pulled = choose(_SetProfiler(point), region, wanted, u, sd, np.tile(-1.0 * tested, (2, 1)))
    others = np.where(top.open, np.nan, others[:, :n])
    return covering(top, others, sd), np.append(pulled, point.u[n:])


def _spreads(point: SetOptimiser, others: Array) -> Array:
    """(2, P) in w, for each population's mean and sd: how its members spread or are uncertain."""
    target = point.target
    members, slots = target.members(point.u[None])[0], target.blocks.slots[:, : target.pooled]
    own = point.slopes().quadratic.own.diagonal(axis1=1, axis2=2)[:, : target.pooled]
    errors = np.minimum(np.median(own, axis=0) ** -0.5, np.median(point.sizes[slots], axis=0))
    spread = np.hypot(target.population(point.u[None])[1][0], errors)
    spread = np.fmax.reduce([spread, members.std(axis=0), *target.population(others)[1]])
    return np.array([spread, 0.3 * np.sqrt(spread)])  # the chains carry the root of an sd
