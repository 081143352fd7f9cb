"""Levenberg-Marquardt descents from many points at once, so that each call is a batch.

A step d minimises |F + G d|^2 + damping |D d|^2 over the parameters that are free to move. D is
the length of each column of G, which makes the step independent of units. It also holds each
parameter to about its own size, so that one with little effect does not run off to a plateau or to
a far copy. A step that disappoints is corrected for the curvature that it met, which lets it
follow a bent valley (Transtrum and Sethna 2012). The weights and misfit are renewed at each point.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays.batch import concatenate, take
from .._arrays.linalg import apply, apply_transposed, dot
from .._density.curvature import Curvature
from .._density.target import BATCH_SIZE, Target
from .._model.differences import AxisDifferences, forward_differences
from .._noise.likelihood import Likelihood
from .._problem.region import Region
from .._settings import SETTINGS
from .._types import Array

_CORRECTIONS = 3
_LONGEST_STEP = 10.0  # sizes
_CRAWL, _CRAWL_STEPS = 0.005, 20  # or when it gains this share of what it could in so many steps
_UNRESOLVED = 1e8  # differences cannot tell a greater ratio of marginal to conditional sd


class Precision(NamedTuple):
    gain: float  # the predicted gain in log p below which a descent stops
    iterations: int
    stalls: int  # steps in a row that may gain less
    central: bool = False  # whether differences are central, with steps fitted to any noise


ROUGH = Precision(0.02, 40, 5)
FINE = Precision(1e-4, 100, 6)
FULL = Precision(1e-8, 400, 8, central=True)


class Scales(NamedTuple):
    size: Array  # (n,) of each parameter: the width of its prior, or else of its start
    width: Array  # of its prior; infinite where that is improper
    linear: Array  # whether the residuals are linear in it

    @classmethod
    def of(cls, region: Region) -> Scales:
        return cls(region.sizes(), region.prior.widths(), np.zeros(len(region.start), bool))

    def at(self, u: Array) -> Array:
        return np.minimum(np.maximum(self.size, np.abs(u)), self.width)


class Optima(NamedTuple):
    """k points, each with the Gaussian of Laplace's approximation."""

    u: Array
    log_p: Array
    curvature: Curvature
    gain: Array  # the predicted gain of a further step

    @property
    def log_mass(self) -> Array:
        return self.log_p - self.curvature.log_det

    def rows(self, rows: Array | list[int]) -> Optima:
        return take(self, np.asarray(rows, int))

    def highest(self) -> Optima:
        return self.rows([int(self.log_p.argmax())])

    def distances(self, u: Array) -> Array:
        """(k, N): from each optimum to points (N, n), in its own standard deviations."""
        squares = np.empty((len(self.u), len(u)))
        for row, centre, R in zip(squares, self.u, self.curvature.R, strict=True):
            white = (u - centre) @ R.T
            row[:] = dot(white, white)
        return np.sqrt(squares)


def descend(
    target: Target,
    u: Array,
    scales: Scales,
    precision: Precision = ROUGH,
    best: float = -np.inf,
    held: Array | None = None,
    like: Array | tuple[Array, Array] | None = None,
) -> Optima:
    """The optimum downhill from each row of u; log p is -inf for a start outside the domain.

    `best` is the highest log p known, and `held` (k, n) flags parameters that must not move.
    With `like` (k, n), each row fits the predictions at that point in place of the data. It may
    also be the values (k, M) of F to fit, with their weights.
    """
    held = np.zeros(u.shape, bool) if held is None else held
    size, parts = max(1, BATCH_SIZE // (target.m * target.n)), []
    for rows in np.array_split(np.arange(len(u)), -(-len(u) // size)):
        aims = None if like is None else _aims(target, like, rows)
        descents = _Descents(target, u[rows], scales, precision, held[rows], aims)
        try:
            descents.run(best)
        finally:  # the calls may run out at any step
            top = descents.log_p.argmax()
            if like is None:
                target.model.note_best(descents.log_p[top], target.to_x(descents.u[[top]])[0])
        parts.append(descents.optima())
    return concatenate(parts)


def _aims(target: Target, like: Array | tuple[Array, Array], rows: Array) -> tuple[Array, Array]:
    if isinstance(like, tuple):
        return like[0][rows], like[1][rows]
    weights = target.weigh(F := target.residuals(like[rows])).weights
    weights[:, target.rows :] = 0  # the prior has no part in predictions
    return F, weights


def exact_jacobian(target: Target, u: Array) -> Array:
    """G (k, M, n) from the user's Jacobian, with no weights."""
    if target.excluded is not None or len(target.likelihood.sizes):
        plain = Likelihood() if target.likelihood.least_squares else target.likelihood
        target = replace(target, likelihood=plain, excluded=None)
    return target.linearise(u).G


class _Descents:
    def __init__(
        self,
        target: Target,
        u: Array,
        scales: Scales,
        precision: Precision,
        held: Array,
        aims: tuple[Array, Array] | None,
    ) -> None:
        self.target, self.scales, self.precision, self.held = target, scales, precision, held
        self.u, self.F, self.aims = u.copy(), target.residuals(u), None if aims is None else aims[0]
        self.log_p, self.weights, self.misfit = target.weigh(self.F)
        if aims is not None:
            self.weights = aims[1]
            self._weigh(np.arange(len(u)))
        self.G = np.zeros((*self.F.shape, target.n))  # weighted
        self.gradient = np.zeros(u.shape)  # the gradient of log p
        self.blocked = np.zeros(u.shape)  # the sign of a direction in which the domain ends
        self.gain, self.damping = np.full(len(u), np.inf), np.full(len(u), SETTINGS.first_damping)
        self.stalls = np.zeros(len(u), int)
        self.steps = 1e-4 * scales.at(u)
        self.central = [AxisDifferences(target.residuals, row) for row in u if precision.central]
        self.low, self.high = target.transform.hard_bounds
        self.box = np.sqrt(12) / (self.high - self.low)  # the precision of a uniform prior

    def run(self, best: float) -> None:
        moved = rows = np.flatnonzero(self.log_p > -np.inf)
        earlier = np.full(len(self.u), -np.inf)
        for iteration in range(self.precision.iterations + 1):
            if len(moved):
                self._linearise(moved)
            if not len(rows):
                return
            u, frozen = self.u[rows], self.held[rows] | self._pressed(rows)
            G, gradient = self.G[rows] * ~frozen[:, None, :], self.gradient[rows] * ~frozen
            norms = np.linalg.norm(G, axis=1)
            least = self.box + np.where(norms > 0, 1e-13 * norms, 1 / self.scales.at(u))
            white = Curvature.of(G, u, least).project(gradient)
            self.gain[rows] = dot(white, white) / 2

            gap = np.maximum(best - self.log_p[rows], 0)
            enough = np.maximum(self.precision.gain, SETTINGS.hopeless_descent * (gap - 10))
            going = (self.gain[rows] > enough) & (self.stalls[rows] < self.precision.stalls)
            if not iteration % _CRAWL_STEPS:
                going &= (self.log_p - earlier)[rows] > _CRAWL * np.minimum(self.gain[rows], 10)
                earlier = self.log_p.copy()
            if iteration == self.precision.iterations or not going.any():
                return
            rows = rows[going]
            moved = self._step(rows, G[going], gradient[going], norms[going], enough[going])

    def _misfit(self, rows: Array, F: Array) -> Array:
        """At other values F, under the weights of these rows."""
        return self.misfit[rows] + (F - self.F[rows]) * self.weights[rows]

    def _fall(self, rows: Array, F: Array, new: Array) -> Array:
        """Twice the gain in log p at F, whose misfit is `new`; for least squares, a lower bound."""
        if self.aims is None and not self.target.likelihood.least_squares:
            return 2 * (self.target.log_density_of(F) - self.log_p[rows])
        return np.fmax(dot(self.misfit[rows] - new, self.misfit[rows] + new), -np.inf)

    def _weigh(self, rows: Array) -> None:
        if self.aims is None:
            weighed = self.target.weigh(self.F[rows])
            self.log_p[rows], self.weights[rows], self.misfit[rows] = weighed
        else:
            self.misfit[rows] = f = (self.F[rows] - self.aims[rows]) * self.weights[rows]
            self.log_p[rows] = -dot(f, f) / 2

    def _pressed(self, rows: Array) -> Array:
        u, gradient = self.u[rows], self.gradient[rows]
        return np.where(gradient > 0, u >= self.high, u <= self.low) | (
            self.blocked[rows] * gradient > 0
        )

    def _linearise(self, rows: Array) -> None:
        u, F, weights, misfit = self.u[rows], self.F[rows], self.weights[rows], self.misfit[rows]
        if self.target.steps is None:
            G = exact_jacobian(self.target, u)
        elif self.central:
            G = np.array([self.central[i](self.u[i], self.F[i]) for i in rows])
        else:
            sign = np.where(self.gradient[rows] < 0, -1.0, 1.0)
            G, self.steps[rows], turned = forward_differences(
                self.target.residuals,
                u,
                F,
                weights,
                misfit,
                sign * self.steps[rows],
                self.scales.at(u),
            )
            ahead = u + sign * self.steps[rows]
            self.blocked[rows] = sign * (turned & (ahead > self.low) & (ahead < self.high))
        self.G[rows] = G = G * weights[:, :, None]
        self.gradient[rows] = -apply_transposed(G, misfit)

    def _step(self, rows: Array, G: Array, gradient: Array, norms: Array, enough: Array) -> Array:
        """Try a step from each row, and return the rows that moved."""
        u, f, free = self.u[rows], self.misfit[rows], self.scales.linear
        size, damping = self.scales.at(u), self.damping[rows]
        restraint = SETTINGS.restraint * np.sqrt(2 * self.gain[rows])[:, None] / size
        D = np.sqrt(damping)[:, None] * np.hypot(norms, restraint * ~(free & (norms > 0)))
        reach = np.where(free, np.inf, _LONGEST_STEP * size)
        low, high = np.maximum(self.low, u - reach), np.minimum(self.high, u + reach)
        step = (curvature := Curvature.of(G, u, D)).solve(gradient)
        trial, expected = (u + step).clip(low, high), f + apply(G, step)
        predicted = dot(f - expected, f + expected)

        def attempt(points: Array, which: Array) -> tuple[Array, Array, Array]:
            F = self.target.residuals(points)
            new = self._misfit(rows[which], F)
            return F, new, self._fall(rows[which], F, new)

        F, new, fall = attempt(trial, np.arange(len(rows)))
        poor = np.flatnonzero(fall > -np.inf)
        for _ in range(_CORRECTIONS):
            if not len(poor := poor[fall[poor] < predicted[poor] / 2]):
                break
            inner, own = G[poor], Curvature(curvature.R[poor])
            if not (within := ((trial > low) & (trial < high))[poor]).all():
                own = Curvature.of(inner := inner * within[:, None], u[poor], D[poor])
            miss = apply_transposed(inner, (expected - new)[poor])
            points = (trial[poor] + own.solve(miss)).clip(low[poor], high[poor])
            corrected = points, *attempt(points, poor)
            # Go on only where a correction has closed most of the gap.
            better = corrected[-1] > fall[poor]
            closing = corrected[-1] - fall[poor] > 0.7 * (predicted - fall)[poor]
            for whole, part in zip((trial, F, new, fall), corrected, strict=True):
                whole[poor[better]] = part[better]
            poor = poor[closing]

        good, sound = fall > 0, fall > 0.75 * np.abs(predicted)
        self.stalls[rows] = stalls = (self.stalls[rows] + ~sound) * (fall < 2 * enough)
        factor = np.where(
            sound, 0.1, np.where(fall > predicted / 4, 0.5, 2.0 * 2 ** (stalls * ~good))
        )
        self.damping[rows] = np.maximum(damping * factor, 1e-26)
        moved = rows[good]
        self.u[moved], self.F[moved] = trial[good], F[good]
        if len(moved):
            self._weigh(moved)
        return moved

    def optima(self) -> Optima:
        """Each Gaussian is no wider than the bounds, and finite in every direction."""
        u, norms = self.u, np.linalg.norm(self.G, axis=1)
        # Pressed against a bound, the density falls off over 1 / gradient.
        known = self.box + np.abs(self.gradient) * (self._pressed(np.arange(len(u))) & ~self.held)
        unit = np.where(norms + known > 0, norms + known, 1 / self.scales.at(u))
        loose = ~(Curvature.of(self.G, u, known + 1e-13 * unit).sd * unit < _UNRESOLVED)
        # Such a parameter gets its own size as a width. The profile scan finds how far it goes.
        known += loose / np.maximum(self.scales.at(u), 1 / unit)
        return Optima(u, self.log_p, Curvature.of(self.G, u, known), self.gain)
