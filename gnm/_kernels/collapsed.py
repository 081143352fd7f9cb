"""The collapsed move, for data sets whose posterior no small mixture follows.

Each set draws the ranks of some of its nonlinear parameters anew, or steps in them on a random
scale. A rank is a piecewise linear distribution function, fitted to the draws and the whole range.
The set's linear parameters are then drawn from their Gauss-Newton Gaussian, given the new values.
That in effect integrates them out, so a signal that may vanish leaves no funnel. The move is
accepted by Metropolis-Hastings, so it is exact whether or not the model is linear in them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._density.block_curvature import Conditional, factorise
from .._density.set_target import SetState, SetTarget
from .._types import Array

_REDRAWN, _DECADES = 0.6, 1.5  # the share of fresh draws, and the range of the steps' sizes
_PIECES = 24


@dataclass(frozen=True)
class Collapsed:
    linear: Array  # (L,) flags for the slots
    knots: Array  # (pieces + 1, S, L) the values at evenly spaced ranks
    steps: Array  # (S, L) for differences

    @classmethod
    def of(cls, target: SetTarget, u: Array, sds: Array, steps: Array) -> Collapsed:
        """About the best fit u. A slot is linear if that holds in every set, out to a few sds."""
        slots, bounds = target.blocks.slots, np.array([target.transform.low, target.transform.high])
        low, high = target.padded(bounds[0], -np.inf), target.padded(bounds[1], np.inf)
        reach = np.minimum(4 * sds, np.maximum(high - u, u - low) / 8)
        reach *= np.where(high - u > u - low, 1, -1)
        points = np.tile(u, (2, slots.shape[1], 1))
        for i, columns in enumerate(slots.T):
            points[:, i, columns] += np.outer([1, 2], reach[columns])
        F = target.rows(np.vstack([u[None], *points]))[:, : target.m]
        one, two = np.split(F[1:] - F[0], 2)
        bend, size = (target.by_set(part.T**2) for part in (two - 2 * one, one))
        linear = (bend <= 1e-4 * size).mean(axis=0) > 0.75
        ranges = np.where(np.isfinite([low, high]), [low, high], u + np.outer([-8, 8], sds))
        knots = np.linspace(ranges[0, slots], ranges[1, slots], _PIECES + 1)
        return cls(linear, knots, np.abs(steps[slots]))

    def fitted(self, v: Array) -> Collapsed:
        """To draws (N, S, L). A quarter of the ranks stay spread over the range."""
        low, high = (
            np.minimum(self.knots[0], v.min(axis=0)),
            np.maximum(self.knots[-1], v.max(axis=0)),
        )
        points = np.concatenate([v, np.linspace(low, high, 2 + len(v) // 3)])
        knots = np.quantile(points, np.linspace(0, 1, _PIECES + 1), axis=0)
        return replace(self, knots=0.999 * knots + 0.001 * np.linspace(low, high, _PIECES + 1))

    def _piece(self, index: Array) -> tuple[Array, Array]:
        """The start and the length of the piece of each entry."""
        index = np.clip(index, 0, _PIECES - 1).astype(int)
        start, end = (np.take_along_axis(self.knots, index + i, axis=0) for i in (0, 1))
        return start, end - start

    @property
    def calls(self) -> int:
        return 1 + 2 * (1 + int(self.linear.sum())) * bool(self.linear.any())

    def move(
        self, rng: np.random.Generator, target: SetTarget, now: SetState
    ) -> tuple[SetState, Array]:
        """The new points, and flags (k, S) for the sets that moved."""
        slots, old = target.blocks.slots, now.u[:, target.blocks.slots]
        order = rng.random(old.shape) + self.linear
        redrawn = np.less(rng.random(now.terms.shape), _REDRAWN)
        moving = (order <= np.maximum(order.min(axis=2, keepdims=True), 0.5)) & ~self.linear
        index = np.clip((old >= self.knots[:, None]).sum(axis=0) - 1, 0, _PIECES - 1)
        start, length = self._piece(index)
        rank, size = index + (old - start) / length, 10 ** (-_DECADES * rng.random(old.shape)) / 3
        stepped = rank + _PIECES * size * rng.standard_normal(old.shape)
        new_rank = np.where(redrawn[:, :, None], _PIECES * rng.random(old.shape), stepped)
        beyond = (np.minimum(rank, new_rank) < 0) | (np.maximum(rank, new_rank) >= _PIECES)
        start, new_length = self._piece(new_rank)
        new = np.where(moving, start + new_rank % 1 * new_length, old)
        trial, possible = self._placed(target, now.u, new, ~(moving & beyond).any(axis=2))
        log_ratio = np.where(moving, np.log(new_length / length), 0).sum(axis=2)
        if self.linear.any():
            there, z = (
                self._gaussian(target, trial),
                rng.standard_normal(old[..., self.linear].shape),
            )
            new = trial[:, slots]
            new[..., self.linear] = there.to_v(z)
            trial, possible = self._placed(target, now.u, new, possible)
            back = now.u.copy()
            back[:, slots[:, self.linear]] = trial[:, slots[:, self.linear]]
            here = self._gaussian(target, back)
            returned = here.to_z(old[..., self.linear])
            log_ratio += here.log_det - there.log_det + (z * z - returned**2).sum(axis=2) / 2
        terms = target.terms(trial)
        log_ratio += terms - now.terms + target.log_priors(trial)[1] - target.log_priors(now.u)[1]
        accepted = possible & (-log_ratio < rng.standard_exponential(possible.shape))
        trial[:, slots] = np.where(accepted[:, :, None], trial[:, slots], old)
        return SetState(trial, np.where(accepted, terms, now.terms)), accepted

    @staticmethod
    def _placed(target: SetTarget, u: Array, v: Array, possible: Array) -> tuple[Array, Array]:
        """u with the values v, in the sets for which those are possible and within the bounds."""
        slots, trial = target.blocks.slots, u.copy()
        trial[:, slots] = v
        possible = possible & target.inside(trial)[:, slots].all(axis=2)
        trial[:, slots] = np.where(possible[:, :, None], v, u[:, slots])
        return trial, possible

    def _gaussian(self, target: SetTarget, u: Array) -> Conditional:
        """Of the linear slots of each set, from the residuals' tangent at the points u."""
        columns, k = target.blocks.slots[:, self.linear], len(u)
        steps, (S, L) = self.steps[:, self.linear], columns.shape
        steps = np.where(u[:, columns] + steps < target.bounds[1][columns], steps, -steps)
        points = np.tile(u, (1 + L, 1, 1))
        for i in range(L):
            points[1 + i][:, columns[:, i]] += steps[:, :, i]
        F = target.rows(points.reshape(-1, target.size)).reshape(1 + L, k, -1)
        weights, misfit = target.likelihood.weigh(F[0], F[0, :, :1])
        G = np.nan_to_num((F[1:] - F[0]) * weights, posinf=0, neginf=0)

        def sums(values: Array) -> Array:
            return target.by_set(values.reshape(-1, F.shape[2]).T).reshape(S, *values.shape[:-1])

        precision = (
            sums(G[:, None] * G).transpose(3, 0, 1, 2) / steps[..., None] / steps[:, :, None]
        )
        gradient = -sums(G * misfit).transpose(2, 0, 1) / steps
        # The range counts as a wide Gaussian, beside any prior or population.
        low, high = self.knots[[0, -1]][:, :, self.linear]
        roots, mean = target.padded(target.prior.roots, 1.0), target.padded(target.prior.mean)
        terms = [(4 / (high - low) ** 2, (low + high) / 2), (roots[columns] ** 2, mean[columns])]
        if target.pooled:
            wide = np.zeros((2, k, 1, len(self.linear)))
            wide[..., 0, : target.pooled] = target.population(u)
            centre, sd = wide[..., self.linear]
            terms.append((np.where(sd > 0, sd, np.inf) ** -2, centre))
        for weight, centre in terms:
            precision[:, :, range(L), range(L)] += weight
            gradient += weight * (centre - u[:, columns])
        curvature = factorise(precision)
        step = curvature.solve(gradient.reshape(-1, L)).reshape(gradient.shape)
        return Conditional(u[:, columns] + step, curvature)
