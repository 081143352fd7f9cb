"""Scan the profile of each weakly constrained parameter outward, to see how far the mass goes.

A rate that tends to infinity, or two parameters that matter only as a product, leave a plateau.
Under a flat prior it makes the posterior improper; between wide bounds it may hold most of the
mass. Chains can miss it, or a thin tail, while they look converged. So each scan steps one
parameter out, optimises the others, and stops when the density has fallen for good.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.batch import concatenate
from .._density.curvature import Curvature
from .._density.flat_top import SIGNS
from .._density.target import BATCH_SIZE, Target
from .._settings import SETTINGS
from .._types import Array
from .optimiser import ROUGH, Optima, Scales, descend

_PRECISION = ROUGH._replace(gain=0.1, iterations=8)
_FIRST_STRIDE = 2.0  # sds
_FEWEST_STRIDES = 5  # across the prior


class Profiles(NamedTuple):
    tails: Optima  # a Gaussian for each stretch of a profile that holds mass
    rises: Array  # (k, n) places where a profile has gone uphill, or goes on
    improper: Array  # (n,) the parameters that go to infinity
    joined: bool  # whether mass reaches all the way to an excluded copy
    # (2, n): how far each parameter goes down and up along the profiles that fall for good, until
    # they do. It is negative on a side where its own profile was not seen to fall, and -inf if
    # that went far.
    extent: Array


def typical(fall: Array, n: int) -> Array:
    """Whether draws commonly lie this far below the mode, whatever its Laplace mass says."""
    return fall < n / 2 + 1


def scan(target: Target, mode: Optima, scales: Scales) -> Profiles:
    """The profiles through one optimum."""
    scans, left = _Scans(target, mode, scales), SETTINGS.most_strides
    while left and scans.advance():
        left = min(left - 1, SETTINGS.last_strides if scans.improper.any() else left)
    return scans.result()


class _Scans:
    """One row for each parameter j and each direction."""

    def __init__(self, target: Target, mode: Optima, scales: Scales) -> None:
        self.target, self.mode, self.scales = target, mode, scales
        centre, sd, axes = mode.u[0], mode.curvature.sd[0], mode.curvature.axes[0]
        weak = (scales.width > SETTINGS.weak_prior * sd) | (target.n <= SETTINGS.most_to_bend)
        self.j = j = np.repeat(np.flatnonzero(weak), 2)
        self.sign, self.held = np.resize([-1.0, 1.0], len(j)), np.eye(target.n, dtype=bool)[j]
        self.tangent = axes[j] @ axes.T * (self.sign / sd[j] ** 2)[:, None]
        reach = np.where(np.isinf(scales.width), SETTINGS.endless, scales.width / sd)
        self.depth = np.log(np.clip(reach, 1, SETTINGS.endless**2) / SETTINGS.slight_share)[j]
        self.going = ~_falls_as_gaussian(target, mode, self.tangent * sd[j, None], self.depth)
        self.closed = ~self.going
        loosest = np.argsort(-(sd / scales.at(centre))[j] * self.going, kind="stable")
        self.going[loosest[2 * max(4, SETTINGS.most_scanned**3 // target.n**2) :]] = False

        low, high = target.transform.hard_bounds
        self.bound = np.where(self.sign > 0, high[j], low[j])
        # Along a bent ridge the sd may be far longer than any straight step can go.
        conditional = 1 / np.linalg.norm(mode.curvature.R[0], axis=0)
        self.sd = np.minimum(sd, np.maximum(scales.at(centre), 10 * conditional))[j]
        self.base, self.stride = np.tile(centre, (len(j), 1)), _FIRST_STRIDE * self.sd
        self.aim, self.plateau = self.base.copy(), np.zeros(len(j), bool)
        self.fall, self.steepness, self.deepest, self.rise = np.zeros((4, len(j)))
        self.tails, self.rises = [mode.rows([])], dict[int, Array]()
        self.extents = np.zeros((len(j), 2, target.n))
        self.improper, self.joined = np.zeros(target.n, bool), False

    def advance(self) -> bool:
        """Take a stride in each scan that goes on; false if none does."""
        here, top = self.base[self.held], self.mode.log_p[0]
        distance, room = np.abs(here - self.mode.u[0, self.j]), np.abs(self.bound - here)
        if not len(rows := np.flatnonzero(self.going & (room > 0.1 * distance))):
            return False
        longest = np.minimum(self.scales.width[self.j] / _FEWEST_STRIDES, 0.9 * room)
        self.stride = stride = np.minimum(self.stride, longest)
        aims = self.base[rows] + stride[rows, None] * self.tangent[rows]
        self.aim[rows] = aims = np.clip(aims, *self.target.transform.hard_bounds)
        ends = descend(self.target, aims, self.scales, _PRECISION, top, self.held[rows])
        fall, last = top - ends.log_p, self.fall[rows]
        abrupt = (fall > SETTINGS.abrupt_fall * np.maximum(last, 2)) & (stride > 0.1 * distance)[
            rows
        ]
        arrived = ((ends.gain < np.maximum(0.5, 0.1 * fall)) | (fall < last + 2)) & ~abrupt

        # A stride that has left the domain or the ridge is shortened, until it is of no use.
        lost = rows[~arrived]
        stride[lost] /= 4
        self.going[lost] = (stride > 0.02 * np.maximum(self.sd / 10, distance))[lost]
        if len(rows := rows[arrived]):
            self._arrive(rows, ends.rows(np.flatnonzero(arrived)), (distance + stride)[rows])
        return True

    def _arrive(self, rows: Array, ends: Optima, distance: Array) -> None:
        """Note what points on the profiles show, and aim at the next."""
        held, stride, fall = self.held[rows], self.stride[rows], self.mode.log_p[0] - ends.log_p
        piece = Curvature.of(ends.curvature.R, ends.u, held * 2 / stride[:, None])
        ends = ends._replace(curvature=piece)
        weighty = ends.log_mass - self.mode.log_mass > np.log(SETTINGS.slight_share)
        excluded = self.target.excluded
        copy = np.zeros(len(rows), bool) if excluded is None else excluded(ends.u)
        self.tails.append(
            ends.rows(np.flatnonzero((weighty | typical(fall, len(ends.u.T))) & ~copy))
        )
        self.deepest[rows] = deepest = np.maximum(self.deepest[rows], fall)
        self.joined |= bool((copy & (deepest < SETTINGS.thin_bridge)).any())
        for i, u, rise in zip(
            rows, ends.u, (deepest - fall) * (weighty | (fall < -1)), strict=True
        ):
            if rise > max(1, self.rise[i]):
                self.rises[i], self.rise[i] = u, rise

        # A point below the level counts as far as a parabola would have reached it.
        share = np.sqrt(SETTINGS.closed_fall / np.maximum(fall, SETTINGS.closed_fall))
        share *= ~self.closed[rows] & weighty
        away = SIGNS * (share[:, None] * (ends.u - self.mode.u))[:, None]
        self.extents[rows] = np.maximum(self.extents[rows], away)
        self.closed[rows] |= (fall > SETTINGS.closed_fall) | copy

        sds, shallow = distance / self.sd[rows], fall < self.depth[rows]
        unbounded = (np.isinf(self.scales.width[self.j]) & np.isinf(self.bound))[rows]
        plateau = unbounded & weighty & shallow & (sds > SETTINGS.plateau)
        steepness = fall - self.fall[rows]
        steepening = steepness > np.maximum(1.3 * self.steepness[rows], 0.05)
        endless = sds > SETTINGS.endless ** (1 + (steepening | ~unbounded))
        self.improper[self.j[rows[endless & plateau]]] = True
        self.plateau[rows] |= plateau
        self.going[rows] = shallow & ~endless & ~copy

        axes = piece.axes
        towards = np.einsum("kij,kj->ki", axes, axes[held])
        self.tangent[rows] = towards * (self.sign[rows] / towards[held])[:, None]
        self.base[rows], self.fall[rows], self.steepness[rows] = ends.u, fall, steepness
        self.stride[rows] = np.minimum(1.5 * distance, 3 * stride)

    def result(self) -> Profiles:
        target, (low, high) = self.target, self.target.transform.hard_bounds
        # If overflow ended the scan, treat the plateau as infinite.
        for i in np.flatnonzero(self.plateau & ~self.improper[self.j]):
            far, near = target.to_x(np.vstack([self.aim[i], self.mode.u]))
            self.improper[self.j[i]] |= target.model.overflows(far) and not target.model.overflows(
                near
            )
        # Mass that reaches one bound may go on at the other, as that of an angle does.
        opposite = np.where(self.held, np.where(self.sign[:, None] > 0, low, high), self.base)
        opposite, depth = opposite[self.going], self.depth[self.going]
        opposite = opposite[target.density(opposite).log_p > self.mode.log_p - 2 * depth]
        rises = np.vstack([*self.rises.values(), opposite])
        extent = self.extents[self.closed].max(axis=0, initial=0)
        centre, sd = self.mode.u[0, self.j], self.sd
        far = np.abs(self.base[self.held] - centre) > np.maximum(
            SETTINGS.top_sizes * np.abs(centre), 6 * sd
        )
        rows = ~self.closed & (np.isinf(self.bound) | ~self.going)
        extent[(self.sign > 0)[rows].astype(int), self.j[rows]] = np.where(far, -np.inf, -1)[rows]
        return Profiles(concatenate(self.tails), rises, self.improper, self.joined, extent)


def _falls_as_gaussian(target: Target, mode: Optima, steps: Array, depth: Array) -> Array:
    """Where the model stays linear along `steps`, of one sd each, down to the depth."""
    if not len(steps):
        return np.zeros(0, bool)
    reach, here = np.sqrt(2.4 * depth), target.residuals(mode.u)
    if len(target.likelihood.sizes):
        reach = np.sqrt(target.m * np.expm1(reach**2 / target.m))
    weights, lengths, levels = target.weigh(here).weights, [], []
    pieces = 1 + len(steps) * target.m // BATCH_SIZE
    for part in np.array_split(reach[:, None] * steps, pieces):
        F = target.residuals(mode.u + part)
        rise, half = (F - here) * weights, (target.residuals(mode.u + part / 2) - here) * weights
        levels.append(target.log_density_of(F))
        lengths.append(np.linalg.norm([rise, 2 * (rise - 2 * half)], axis=2))
    # Where the Gaussian's width was only a guess, the residuals do not rise as it says.
    rise, bend = np.concatenate(lengths, axis=1)
    fallen = target.likelihood.least_squares or mode.log_p - np.concatenate(levels) > depth / 2
    return (bend < 0.08 * reach) & (np.abs(rise / reach - 1) < 0.1) & fallen


def with_true_widths(target: Target, mode: Optima) -> Optima:
    """Correct the axes that are far too short or long, as where G is infinite or vanishes.

    A short one grows until the density falls along it, and stays as it was if that never happens.
    A steep fall may only mean a bent ridge, so an axis counts as too long only if it is also much
    longer than the parameters themselves.
    """
    axes, factors = mode.curvature.axes[0].T, np.ones(target.n)
    rows, reach = np.arange(target.n), 10 * np.maximum(np.abs(mode.u), 1)
    long = (np.abs(axes) > 100 * reach).any(axis=1)
    for attempt in range(80):
        factor = np.where(long[rows], 3.0**-attempt, 3.0**attempt)
        steps = factor[:, None] * axes[rows]
        log_p = target.density(mode.u + np.concatenate([steps, -steps])).log_p
        fall = mode.log_p - log_p.reshape(2, -1).max(axis=0)
        right = np.where(long[rows], fall < (3 if attempt else 1e6), np.abs(fall) > 0.1)
        factors[rows[right]] = factor[right]
        rows = rows[~right & (long[rows] | (np.abs(steps) < reach).all(axis=1))]
        if not len(rows):
            break
    return mode._replace(curvature=Curvature(mode.curvature.R / factors[:, None]))
