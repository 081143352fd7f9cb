"""Levenberg-Marquardt for a mixed model, in turn with steps of its scales.

The joint optimum has no population sd and too little noise. So the sds, the correlations and the
noise climb Laplace's approximation of their marginal, which costs no call.
"""

from __future__ import annotations

import copy

import numpy as np

from ..._density.mixed_curvature import MixedGaussian, MixedQuadratic
from ..._density.mixed_target import MixedTarget
from ..._search.optimiser import ROUGH
from ..._settings import SETTINGS
from ..._types import Array
from .slopes import Slopes, assemble, linearise, shifts_of

_TRIES, _CLIMBS = 6, 4
_MULTIPLES = np.array([-9.0, -3, -1, 0, 1, 3, 9])  # of a scale's step, at which it is tried


class MixedOptimiser:
    """One point, which its methods improve."""

    def __init__(self, target: MixedTarget, u: Array, sizes: Array) -> None:
        """`sizes` are the least of the arguments."""
        self.target, self.shifts, self._sizes = target, shifts_of(target), sizes
        self.steps, self.held = 1e-4 * sizes, np.zeros(target.size, bool)
        self.scale_sds = np.full(len(target.scales), 0.05)
        self.scale_sds[target.squared] = u[target.scales[target.squared]] / 10
        self._place(u)

    def _place(self, u: Array) -> None:
        target, self.u = self.target, u.copy()
        self.u[target.h] = np.clip(u[target.h], target.shared.low, target.shared.high)
        self.values = target.values(self.u[None])[0]
        self.f = target.model.evaluate(target.for_model(self.values[None]), False).f[0]

    def moved_to(self, u: Array) -> MixedOptimiser:
        other = copy.copy(self)
        other._place(u)
        return other

    @property
    def argument_sizes(self) -> Array:
        arguments = self.target.link(self.target.for_model(self.values[None]))[0]
        return np.maximum(self._sizes, np.abs(arguments).max(axis=0))

    @property
    def sizes(self) -> Array:
        """Of each entry of u: for an effect, what would change its argument by that one's size."""
        target = self.target
        inverse = abs(target.matrix).multiply(
            1 / np.resize(self.argument_sizes, (target.matrix.shape[0], 1))
        )
        reach = inverse.tocsc().max(axis=0).toarray()[0]
        sizes = np.where(reach > 0, 1 / reach, 1.0)
        sizes[list(target.transform.quantiles)] = 1
        return np.maximum(sizes, np.abs(self.u))

    def log_densities(self) -> Array:
        """(S,) of each block, with an equal part of the priors that belong to none."""
        target, values = self.target, self.values[None]
        own, crossing = target.log_effects(values, target.inverse_roots(values))
        rest = target.log_shared(self.u[None, target.h]) + crossing.sum()
        log_p = target.terms_of(self.f[None], target.for_model(values)) + own + rest / own.size
        return np.where(target.outside(values) | np.isnan(log_p), -np.inf, log_p)[0]

    def slopes(self) -> Slopes:
        found = linearise(
            self.target, self.values, self.f, self.shifts, self.steps, self.argument_sizes
        )
        self.steps = found.steps
        return found

    def quadratic(self, found: Slopes | None = None) -> MixedQuadratic:
        return assemble(self.target, self.u, self.f, found or self.slopes(), self.sizes)

    def _restrained(self, found: Slopes) -> MixedQuadratic:
        """With the curvature that stops an argument short of a bound (Coleman and Li 1996)."""
        assert self.target.link.bounds is not None
        low, high = self.target.link.bounds
        room = np.where(found.gradient > 0, high - found.arguments, found.arguments - low)
        varies = np.ptp(found.arguments, axis=0) > 0
        added = varies * np.abs(found.gradient) / np.maximum(room, np.abs(found.steps) / 100)
        return self.quadratic(
            found._replace(curvature=found.curvature + added[:, :, None] * np.eye(len(varies)))
        )

    def adopt(self, other: MixedOptimiser, blocks: Array) -> None:
        """Take the flagged blocks from a point with the same border."""
        columns = np.isin(np.arange(len(self.u)), self.target.blocks.slots[blocks])
        self.u, self.values = (
            np.where(columns, other.u, self.u),
            np.where(columns, other.values, self.values),
        )
        self.f = np.where(np.resize(blocks[self.target.blocks.sets], len(self.f)), other.f, self.f)

    def diagonal(self, quadratic: MixedQuadratic) -> Array:
        values, blocks = np.zeros(len(self.u)), self.target.blocks
        values[blocks.slots] = quadratic.own.diagonal(axis1=1, axis2=2)
        values[blocks.border] = quadratic.corner.diagonal()
        return values * quadratic.weight(self.values[None]) + quadratic.prior[1]

    def gaussian(self, quadratic: MixedQuadratic, added: Array | float = 0.0) -> MixedGaussian:
        return quadratic.gaussian(self.target, self.values[None], added)

    def each(self, iterations: int) -> Array:
        """Improve each block by itself. Returns flags for those that are at an optimum."""
        slots = self.target.blocks.slots
        damping, gain = np.full(len(slots), SETTINGS.first_damping), np.zeros(len(slots))
        for _ in range(iterations):
            quadratic, log_p = self._restrained(self.slopes()), self.log_densities()
            gain = np.square(self.gaussian(quadratic).white[0]).sum(axis=1) / 2
            if not (going := (gain > ROUGH.gain) & (damping < 1e6) & (log_p > -np.inf)).any():
                break
            added, trial = np.zeros(len(self.u)), self.u.copy()
            restraint = 2 * SETTINGS.restraint**2 * gain[:, None] / self.sizes[slots] ** 2
            added[slots] = damping[:, None] * (self.diagonal(quadratic)[slots] + restraint)
            given = self.gaussian(quadratic, added)
            trial[slots[going]] += np.einsum("sij,sj->si", given.axes[0], given.white[0])[going]
            other = self.moved_to(np.where(np.isfinite(trial), trial, self.u))
            self.adopt(other, better := going & (other.log_densities() > log_p))
            damping *= np.where(better, 0.1, 30)
        return gain < 10 * ROUGH.gain

    def together(self, iterations: int, scales: bool = True) -> MixedOptimiser:
        """Improve all the effects and coefficients, and on request the scales."""
        target, damping, calm, j = (
            self.target,
            SETTINGS.first_damping,
            0,
            self.target.blocks.coefficients,
        )
        for iteration in range(iterations * (self.log_densities().sum() > -np.inf)):
            quadratic, climbed = self._restrained(found := self.slopes()), 0.0
            if scales and iteration:
                climbed = self._climb(self.quadratic(found))
            log_p, diagonal, frozen = (
                self.log_densities().sum(),
                self.diagonal(quadratic),
                self.held.copy(),
            )
            rising = (quadratic.gradient + quadratic.prior[0])[j] > 0
            frozen[j] |= np.where(
                rising,
                self.u[j] >= target.of_coefficients.high,
                self.u[j] <= target.of_coefficients.low,
            )
            gain, risen = self.gaussian(quadratic, 1e12 * diagonal * frozen).gain[0], 0.0
            restraint = (
                2
                * SETTINGS.restraint**2
                * gain
                / len(target.blocks.slots)
                / (self.sizes * quadratic.slopes) ** 2
            )
            for _ in range(_TRIES):
                other = self.moved_to(
                    self._step(
                        quadratic, 1e12 * diagonal * frozen + damping * (diagonal + restraint)
                    )
                )
                if (
                    -np.inf < other.log_densities().sum() < log_p - ROUGH.gain
                ):  # a few blocks may have overshot
                    other.each(1)
                if (risen := other.log_densities().sum() - log_p) > 0:
                    self.u, self.values, self.f = other.u, other.values, other.f
                    damping = max(damping / 10, 1e-20)
                if risen > -ROUGH.gain / 10:
                    break
                damping = max(damping * 10, 1e-6)
            enough = ROUGH.gain * (1 + len(self.u) / 30)
            stalled = gain < 10 * enough or damping < 1e-15 or risen <= 0
            calm = (calm + 1) * (
                not max(risen, climbed) > enough and stalled and iteration >= scales
            )
            if calm > 1:
                break
        return self

    def _step(self, quadratic: MixedQuadratic, added: Array) -> Array:
        """Newton's point, where the effects follow a coefficient that a bound or its map holds."""
        target, blocks = self.target, self.target.blocks
        given, u = self.gaussian(quadratic, added), self.u[None].copy()
        h = quadratic.from_shared_z(target, given, np.zeros((1, len(target.h))))
        j, own = blocks.coefficients, target.of_coefficients
        u[:, j] = np.clip(h[:, len(target.scales) :], own.low, own.high)
        values = quadratic.with_crossing(
            target, given, target.values(u), np.zeros((1, len(blocks.crossing)))
        )
        values = quadratic.with_blocks(target, given, values, np.zeros((1, *blocks.slots.shape)))
        values[:, target.h] = u[:, target.h]
        return np.where(np.isfinite(values[0]), values[0], self.u)

    def _climb(self, quadratic: MixedQuadratic) -> float:
        """Try each scale by itself, and then take the best steps together. Returns the gain."""
        j, gain = self.target.scales, 0.0
        rows, middle = np.arange(len(j)), len(_MULTIPLES) // 2
        for _ in range(_CLIMBS * bool(len(j))):
            steps = self.scale_sds[:, None] * _MULTIPLES / 2
            points = self.u[j] + steps[:, :, None] * np.eye(len(j))[:, None]
            log_p = quadratic.log_marginal(self.target, points.reshape(-1, len(j))).reshape(
                steps.shape
            )
            best, here = log_p.argmax(axis=1), log_p[0, middle]
            bend = 2 * here - log_p[:, middle - 1] - log_p[:, middle + 1]
            factor = np.clip(np.nan_to_num(0.5 / np.sqrt(bend), nan=3), 0.1, 3)
            most = np.full(len(j), 1.0)
            most[self.target.squared] = self.u[j[self.target.squared]]
            flat = self.target.prior.flat[j] & ~np.isin(rows, self.target.squared)
            self.scale_sds = np.minimum(
                self.scale_sds * factor, np.where(flat, np.abs(self.u[j]) + 1, most)
            )
            step = np.where(log_p[rows, best] > here + 1e-3, steps[rows, best], 0)
            trials = np.vstack(
                [
                    self.u[j] + np.outer([1, 0.5], step),
                    points[rows, best][log_p.max(axis=1).argmax()],
                ]
            )
            found = quadratic.log_marginal(self.target, trials)
            if found.max() > here + 1e-3:
                self.u, gain = self.u.copy(), gain + found.max() - here
                self.u[j] = trials[found.argmax()]
                self.values = self.target.values(self.u[None])[0]
            elif (np.abs(np.log(factor)) < 1).all():
                break
        return gain

    def log_mass(self) -> float:
        if not self.log_densities().sum() > -np.inf:
            return -np.inf
        return float(
            self.quadratic().log_marginal(self.target, self.u[None, self.target.scales])[0]
        )

    def sds(self, quadratic: MixedQuadratic) -> Array:
        """Of the entries of u: the border's given the scales, and a block's given both."""
        given, sds, target = self.gaussian(quadratic), np.zeros(len(self.u)), self.target
        sds[target.blocks.slots] = np.linalg.norm(given.axes[0], axis=2)
        sds[target.blocks.border] = np.linalg.norm(given.border_axes[0], axis=1)
        sds[target.scales] = self.scale_sds
        return sds / quadratic.slopes

    def fitted(self, quadratic: MixedQuadratic) -> int:
        """The effective number of the effects and coefficients."""
        given, target = self.gaussian(quadratic), self.target
        absorbed = np.einsum("sji,sjl,sli->", given.axes[0], quadratic.own, given.axes[0])
        return round(float(absorbed * given.weight[0])) + len(target.blocks.coefficients)
