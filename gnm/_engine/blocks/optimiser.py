"""Levenberg-Marquardt for many sets: all together by blocks, or each by itself in the same calls.

The joint optimum of a hierarchy has no population sd and too little noise. So the populations
follow by expectation-maximisation on the stand-ins, and the noise is charged for the leverage of
each observation, as in restricted maximum likelihood.
"""

from __future__ import annotations

import numpy as np

from ..._density.block_curvature import StandIn
from ..._density.set_target import SetTarget
from ..._types import Array
from .slopes import Slopes, linearise

_FIRST_DAMPING, _RESTRAINT = 1e-3, 16.0  # as for one set
_ENOUGH = 0.02  # the predicted gain in log p below which a descent stops
_TRIES, _UPDATES = 5, 15


class SetOptimiser:
    """One point, which its methods improve."""

    def __init__(self, target: SetTarget, u: Array, sizes: Array, F: Array | None = None) -> None:
        self.target, self.u, self._sizes = target, u.copy(), sizes
        self.F = target.rows(u[None])[0] if F is None else F.copy()
        self.steps, self.bonus = 1e-4 * self.sizes, np.zeros(len(self.F))
        self.settled = np.zeros(len(target.blocks.slots), bool)  # by `each`, at an optimum
        self._of_row = np.resize(target.blocks.sets, len(self.F))

    @property
    def sizes(self) -> Array:
        widths = self.target.padded(self.target.transform.high - self.target.transform.low, np.inf)
        return np.minimum(np.maximum(self._sizes, np.abs(self.u)), widths)

    def heights(self, u: Array | None = None, F: Array | None = None) -> Array:
        """The log density (S,) of each set, with an equal part of the shared prior."""
        target, (u, F) = self.target, (self.u, self.F) if u is None or F is None else (u, F)
        shared, own = target.log_priors(u[None])
        heights = target.terms_of(target.likelihood.split(F[None]))[0] + own[0] + shared / own.size
        heights += target.by_set((self.bonus * F)[:, None])[:, 0]
        return np.where(np.isfinite(heights), heights, -np.inf)

    def slopes(self, wanted: Array | None = None) -> Slopes:
        found = linearise(self.target, self.u, self.F, self.steps, self.sizes, wanted, self.bonus)
        self.steps = found.steps
        return found

    def adopt(self, u: Array, F: Array, sets: Array) -> None:
        """Take the parameters of the flagged sets from a point with the same shared ones."""
        columns, rows = self.target.blocks.slots[sets], sets[self._of_row]
        self.u[columns], self.F[rows] = u[columns], F[rows]

    def _frozen(self, stand_in: StandIn) -> Array:
        """A vast precision for the parameters that press against a bound."""
        low, high = self.target.bounds
        pressed = np.where(stand_in.pull > 0, self.u >= high, self.u <= low)
        pressed[self.target.blocks.slots[:, : self.target.pooled]] = False
        return 1e12 * stand_in.diagonal(self.target) * pressed

    def each(self, iterations: int, free: Array | None = None, best: Array | None = None) -> None:
        """Improve each set by itself. With flags (L,), solve for those slots, undamped.

        It ends when no set can gain, or none can reach its `best` height.
        """
        target, slots = self.target, self.target.blocks.slots
        (S, L), A = slots.shape, len(target.blocks.shared)
        moving = np.ones(L, bool) if free is None else free
        damping, going = np.full(S, _FIRST_DAMPING * (free is None)), np.ones(S, bool)
        for _ in range(iterations):
            stand_in, heights = (
                self.slopes(np.append(moving, np.zeros(A, bool))).stand_in,
                self.heights(),
            )
            diagonal, held = stand_in.diagonal(target), self._frozen(stand_in)
            held[slots[:, ~moving]] = 1e100

            def newton(added: Array, stand_in: StandIn = stand_in) -> tuple[Array, Array]:
                own = stand_in.own + added[slots][:, :, None] * np.eye(L)
                found = stand_in._replace(own=own).conditional(target, self.u[None])
                return found.mean[0], np.square(found.to_z(self.u[slots][None])[0]).sum(axis=1) / 2

            gain = newton(held)[1]
            self.settled = gain < 10 * _ENOUGH
            gap = 0 if best is None else np.maximum(best - heights - 10, 0)
            going &= (
                (gain > np.maximum(_ENOUGH, 0.02 * gap)) & (damping < 1e6) & (heights > -np.inf)
            )
            if not going.any():
                return
            added = held.copy()
            restraint = 2 * _RESTRAINT**2 * gain[:, None] / self.sizes[slots] ** 2
            added[slots] += damping[:, None] * (diagonal[slots] + restraint)
            trial = self.u.copy()
            trial[slots[going]] = newton(added)[0][going]
            trial = np.clip(np.where(np.isfinite(trial), trial, self.u), *target.bounds)
            F = target.rows(trial[None])[0]
            better = going & (self.heights(trial, F) > heights)
            self.adopt(trial, F, better)
            damping *= np.where(better, 0.1, 30)

    def together(self, iterations: int) -> Slopes:
        """Improve all parameters. Returns the slopes where it ends."""
        target, damping, calm = self.target, _FIRST_DAMPING, 0
        for iteration in range(iterations):
            found = self.slopes()
            stand_in, before = found.stand_in, self.u.copy()
            if iteration > 1:
                self._update_population(stand_in)
            height, held = self.heights().sum(), self._frozen(stand_in)
            step, diagonal = stand_in.solve(target, self.u, held)[0], stand_in.diagonal(target)
            gain = max(float(step @ stand_in.pull), 0) / 2
            restraint = 2 * _RESTRAINT**2 * gain / len(target.blocks.slots) / self.sizes**2
            risen = 0.0
            for _ in range(_TRIES):
                step = stand_in.solve(target, self.u, held + damping * (diagonal + restraint))[0]
                trial = np.clip(self.u + np.nan_to_num(step), *target.bounds)
                other = SetOptimiser(target, trial, self._sizes)
                other.bonus, other.steps = self.bonus, self.steps
                if other.heights().sum() < height - _ENOUGH:  # a few sets may have overshot
                    other.each(1)
                if (risen := other.heights().sum() - height) > 0:
                    self.u, self.F, damping = other.u, other.F, max(damping / 10, 1e-20)
                if risen > -_ENOUGH / 10:
                    break
                damping = max(damping * 10, 1e-6)
            if iteration > 1:
                self._charge(found)
            sds = [np.log(target.population(u[None])[1]) for u in (before, self.u)]
            still = not risen > _ENOUGH * (1 + len(self.u) / 30) and np.allclose(
                sds[0], sds[1], atol=0.05
            )
            calm = (calm + 1) * (still and iteration > 1)
            if calm > 1:
                break
        return self.slopes()

    def leverages(self, found: Slopes) -> Array:
        """The share of each observation (m,) that its set's own parameters absorb."""
        target, L = self.target, self.target.blocks.slots.shape[1]
        axes = found.stand_in.conditional(target, self.u[None]).curvature.axes
        white = np.einsum("il,ilj->ij", found.G[: target.m, :L], axes[target.blocks.sets])
        return np.square(white).sum(axis=1)

    def _charge(self, found: Slopes) -> None:
        likelihood, m = self.target.likelihood, self.target.m
        if likelihood.noise.scaled:
            self.bonus[m : 2 * m] = np.minimum(self.leverages(found), 0.95)

    def _update_population(self, stand_in: StandIn) -> None:
        target, u, P = self.target, self.u[None], self.target.pooled
        held = target.blocks.population.columns[0] < 0
        for _ in range(_UPDATES if P else 0):
            found = stand_in.conditional(target, u)
            v, variance = found.mean[0, :, :P], found.curvature.sd[:, :P] ** 2
            mean = np.where(held, target.population(u)[0][0], v.mean(axis=0))
            sd = np.sqrt(((v - mean) ** 2 + variance).sum(axis=0) / max(len(v) - 1, 1))
            u = within_priors(target, target.with_population(u, mean[None], sd[None]))
        self.u = u[0]


def within_priors(target: SetTarget, u: Array) -> Array:
    """With the populations' parameters inside their bounds, and not far out in their priors."""
    j = target.h[len(target.blocks.shared) :]
    roots, centre = target.prior.roots[j], target.prior.mean[j]
    u[:, j] = np.clip(np.nan_to_num(u[:, j]), centre - 3 / roots, centre + 3 / roots)
    u[:, j] = np.clip(u[:, j], *(bound[j] for bound in target.bounds))
    return u


def marginal_sds(target: SetTarget, stand_in: StandIn, u: Array) -> Array:
    """(size,) in the Gaussian of the stand-in, given the populations."""
    slots, shared, sds = target.blocks.slots, target.blocks.shared, np.zeros(len(u))
    axes = stand_in.conditional(target, u[None]).curvature.axes
    sds[slots] = np.linalg.norm(axes, axis=2)
    if len(shared):
        curvature = stand_in.solve(target, u, 0 * u)[1]
        carried = axes @ (axes.transpose(0, 2, 1) @ stand_in.border) @ curvature.axes[0]
        sds[shared], sds[slots] = (
            curvature.sd[0],
            np.hypot(sds[slots], np.linalg.norm(carried, axis=2)),
        )
    return sds
