"""Levenberg-Marquardt for many sets: all together by blocks, or each by itself in the same calls.

The joint optimum of a hierarchy has no population sd and too little noise. So the populations
follow by expectation-maximisation on the quadratics, and the noise gets
the correction of restricted maximum likelihood (REML) for the leverage of each observation.
"""

from __future__ import annotations

import numpy as np

from ..._density.block_curvature import Quadratic
from ..._density.set_target import SetTarget
from ..._search.optimiser import ROUGH
from ..._settings import SETTINGS
from ..._types import Array
from .slopes import Slopes, linearise

_TRIES, _UPDATES = 5, 15


class SetOptimiser:
    """One point, which its methods improve."""

    def __init__(self, target: SetTarget, u: Array, sizes: Array, F: Array | None = None) -> None:
        self.target, self.u, self._sizes = target, u.copy(), sizes
        self.F = target.rows(u[None])[0] if F is None else F.copy()
        self.steps, self.reml = 1e-4 * self.sizes, np.zeros(len(self.F))
        self.settled = np.zeros(len(target.blocks.slots), bool)  # by `each`, at an optimum
        self.held = np.zeros(len(u), bool)  # the parameters that must not move
        self._of_row = np.resize(target.blocks.sets, len(self.F))

    @property
    def sizes(self) -> Array:
        widths = self.target.padded(self.target.transform.high - self.target.transform.low, np.inf)
        return np.minimum(np.maximum(self._sizes, np.abs(self.u)), widths)

    def log_densities(self) -> Array:
        """The log density (S,) of each set, with an equal part of the shared prior."""
        target, (shared, own) = self.target, self.target.log_priors(self.u[None])
        log_p = (
            target.terms_of(target.likelihood.split(self.F[None]))[0] + own[0] + shared / own.size
        )
        log_p += target.by_set((self.reml * self.F)[:, None])[:, 0]
        return np.where(np.isfinite(log_p), log_p, -np.inf)

    def slopes(self, wanted: Array | None = None) -> Slopes:
        found = linearise(self.target, self.u, self.F, self.steps, self.sizes, wanted, self.reml)
        self.steps = found.steps
        return found

    def copy(self) -> SetOptimiser:
        return self.moved_to(self.u, self.F)

    def moved_to(self, u: Array, F: Array | None = None) -> SetOptimiser:
        """Another point, with the same steps and the same correction of the noise."""
        other = SetOptimiser(self.target, np.clip(u, *self.target.bounds), self._sizes, F)
        other.reml, other.steps, other.held = self.reml, self.steps, self.held
        return other

    def adopt(self, other: SetOptimiser, sets: Array) -> None:
        """Take the parameters of the flagged sets from a point with the same shared ones."""
        columns, rows = self.target.blocks.slots[sets], sets[self._of_row]
        self.u[columns], self.F[rows] = other.u[columns], other.F[rows]

    def wrap(self, centre: Array) -> None:
        """Put each periodic parameter that has no map within half a period of `centre`."""
        transform = self.target.transform
        for j in transform.periods.keys() - transform.quantiles.keys():
            turn = transform.periods[j]
            self.u[j] -= turn * np.round((self.u[j] - centre[j]) / turn)

    def gaps(self, other: SetOptimiser) -> Array:
        """The squared distance (S,) between the predictions of each set, in noise sds."""
        weights = self.target.likelihood.weigh(self.F[None], self.F)[0]
        return self.target.by_set((((other.F - self.F) * weights) ** 2).T)[:, 0]

    def _frozen(self, quadratic: Quadratic) -> Array:
        """A vast precision for the parameters that are held, or press against a bound."""
        low, high = self.target.bounds
        pressed = np.where(quadratic.gradient > 0, self.u >= high, self.u <= low)
        pressed[self.target.blocks.slots[:, : self.target.pooled]] = False
        return 1e12 * quadratic.diagonal(self.target) * (pressed | self.held)

    def each(
        self,
        iterations: int,
        free: Array | None = None,
        best: Array | None = None,
        enough: float = ROUGH.gain,
    ) -> None:
        """Improve each set by itself. With flags (L,), solve for those slots, undamped.

        It ends when no set can gain, or none can reach its `best` log density.
        """
        target, slots = self.target, self.target.blocks.slots
        (S, L), A = slots.shape, len(target.blocks.shared)
        moving = np.ones(L, bool) if free is None else free
        damping, going = np.full(S, SETTINGS.first_damping * (free is None)), np.ones(S, bool)
        for _ in range(iterations):
            quadratic, log_p = (
                self.slopes(np.append(moving, np.zeros(A, bool))).quadratic,
                self.log_densities(),
            )
            diagonal, held = quadratic.diagonal(target), self._frozen(quadratic)
            held[slots[:, ~moving]] = 1e100

            def newton(added: Array, quadratic: Quadratic = quadratic) -> tuple[Array, Array]:
                own = quadratic.own + added[slots][:, :, None] * np.eye(L)
                found = quadratic._replace(own=own).conditional(target, self.u[None])
                return found.mean[0], np.square(found.to_z(self.u[slots][None])[0]).sum(axis=1) / 2

            gain = newton(held)[1]
            self.settled = gain < 10 * ROUGH.gain
            gap = 0 if best is None else np.maximum(best - log_p - 10, 0)
            going &= (
                (gain > np.maximum(enough, SETTINGS.hopeless_descent * gap))
                & (damping < 1e6)
                & (log_p > -np.inf)
            )
            if not going.any():
                return
            added = held.copy()
            restraint = 2 * SETTINGS.restraint**2 * gain[:, None] / self.sizes[slots] ** 2
            added[slots] += damping[:, None] * (diagonal[slots] + restraint)
            trial = self.u.copy()
            trial[slots[going]] = newton(added)[0][going]
            other = self.moved_to(np.where(np.isfinite(trial), trial, self.u))
            self.adopt(other, better := going & (other.log_densities() > log_p))
            damping *= np.where(better, 0.1, 30)

    def together(self, iterations: int) -> Slopes:
        """Improve all parameters. Returns the slopes where it ends."""
        target, damping, calm = self.target, SETTINGS.first_damping, 0
        for iteration in range(iterations):
            found = self.slopes()
            quadratic, before = found.quadratic, self.u.copy()
            if iteration > 1 and not self.held[target.h[len(target.blocks.shared) :]].any():
                self._update_population(quadratic)
            log_p, held = self.log_densities().sum(), self._frozen(quadratic)
            step, diagonal = quadratic.solve(target, self.u, held)[0], quadratic.diagonal(target)
            gain = max(float(step @ quadratic.gradient), 0) / 2
            restraint = 2 * SETTINGS.restraint**2 * gain / len(target.blocks.slots) / self.sizes**2
            risen = 0.0
            for _ in range(_TRIES):
                step = quadratic.solve(target, self.u, held + damping * (diagonal + restraint))[0]
                other = self.moved_to(self.u + np.nan_to_num(step))
                if other.log_densities().sum() < log_p - ROUGH.gain:  # a few sets may have overshot
                    other.each(1)
                if (risen := other.log_densities().sum() - log_p) > 0:
                    self.u, self.F, damping = other.u, other.F, max(damping / 10, 1e-20)
                if risen > -ROUGH.gain / 10:
                    break
                damping = max(damping * 10, 1e-6)
            if iteration > 1:
                self._correct_for_leverage(found)
            sds = [np.log(target.population(u[None])[1]) for u in (before, self.u)]
            still = not risen > ROUGH.gain * (1 + len(self.u) / 30) and np.allclose(
                sds[0], sds[1], atol=0.05
            )
            calm = (calm + 1) * (still and iteration > 1)
            if calm > 1:
                break
        return self.slopes()

    def sds(self) -> Array:
        return marginal_sds(self.target, self.slopes().quadratic, self.u)

    def leverages(self, found: Slopes) -> Array:
        """The share of each observation (m,) that its set's own parameters absorb."""
        target, L = self.target, self.target.blocks.slots.shape[1]
        axes = found.quadratic.conditional(target, self.u[None]).curvature.axes
        white = np.einsum("il,ilj->ij", found.G[: target.m, :L], axes[target.blocks.sets])
        return np.square(white).sum(axis=1)

    def _correct_for_leverage(self, found: Slopes) -> None:
        likelihood, m = self.target.likelihood, self.target.m
        if likelihood.noise.scaled:
            self.reml[m : 2 * m] = np.minimum(self.leverages(found), 0.95)

    def _update_population(self, quadratic: Quadratic) -> None:
        target, u, P = self.target, self.u[None], self.target.pooled
        held = target.blocks.population.columns[0] < 0
        for _ in range(_UPDATES if P else 0):
            found = quadratic.conditional(target, u)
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


def marginal_sds(target: SetTarget, quadratic: Quadratic, u: Array) -> Array:
    """(size,) in the Gaussian of the quadratic, given the populations."""
    slots, shared, sds = target.blocks.slots, target.blocks.shared, np.zeros(len(u))
    axes = quadratic.conditional(target, u[None]).curvature.axes
    sds[slots] = np.linalg.norm(axes, axis=2)
    if len(shared):
        curvature = quadratic.solve(target, u, 0 * u)[1]
        carried = axes @ (axes.transpose(0, 2, 1) @ quadratic.border) @ curvature.axes[0]
        sds[shared], sds[slots] = (
            curvature.sd[0],
            np.hypot(sds[slots], np.linalg.norm(carried, axis=2)),
        )
    return sds
