"""Find an optimum from one start, with SciPy's `least_squares`."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import factor, solve_upper_transposed
from .._target.noise import Noise
from .._target.steps import AxisDifferences
from .._target.target import Target
from .._types import Array

_SETTLED = 1e-3  # the remaining Gauss-Newton step, in standard deviations


class Optimum(NamedTuple):
    u: Array
    log_p: float
    F: Array  # (M,) weighted
    G: Array  # (M, n) weighted
    weights: Array  # (M,)


class _Problem:
    """The unweighted residuals of a target at single points, each evaluated once."""

    def __init__(self, target: Target, u: Array, differences: bool, thorough: bool) -> None:
        self.target, self.thorough = target, thorough
        self.outside = 0  # points that were outside the domain
        self._plain = replace(target, noise=Noise(), probes=None)
        self._differences = AxisDifferences(self._plain.residuals, u) if differences else None
        # F, and G once it is known: at the last point tried, and at the last one accepted.
        self._tried: dict[bytes, list[Array]] = {}
        self._accepted: dict[bytes, list[Array]] = {}

    def residuals(self, u: Array) -> Array:
        return self._at(u)[0]

    def jacobian(self, u: Array) -> Array:
        known = self._at(u)
        if self._differences is not None and len(known) == 1:
            known.append(self._differences(u, known[0]))
        self._accepted = {u.tobytes(): known}
        return known[1]

    def _at(self, u: Array) -> list[Array]:
        key = u.tobytes()
        if known := self._accepted.get(key) or self._tried.get(key):
            return known
        if self._differences is not None:
            known = [self._plain.residuals(u[None])[0]]
        else:
            state, F, G, _ = self._plain.linearise(u[None])
            known = [F[0] if state.log_p[0] > -np.inf else F[0] + np.nan, G[0]]
        self.outside += not np.isfinite(known[0]).all()
        self._tried = {key: known}
        return known


def optimise(
    target: Target, u: Array, differences: bool, thorough: bool = True, guess: bool = False
) -> Optimum | None:
    """The optimum downhill from u, or None if u is outside the domain.

    With inferred noise it reweights the residuals between passes. A `thorough` search that ends
    on a plateau tries again with other shapes of trust region: by the sizes of the parameters,
    and then by sizes of at least one, for a start that is too small to tell them. A `guess`
    may be far from any fit.
    """
    problem = _Problem(target, u, differences, thorough)
    if not np.isfinite(np.square(problem.residuals(u)).sum()):
        return None
    best, settled = _descend(problem, u, None, guess)
    for scale in (np.where(u != 0, np.abs(u), 1.0), np.maximum(np.abs(u), 1.0)):
        if thorough and not settled:
            other, regular = _descend(_Problem(target, u, differences, thorough), u, scale, guess)
            if other.log_p > best.log_p - 1e-3:
                best, settled = other, regular or other.log_p < best.log_p + 1e-3
    return best


def _descend(problem: _Problem, u: Array, scale: Array | None, guess: bool) -> tuple[Optimum, bool]:
    """The end point, and whether it is a regular optimum."""
    target, here = problem.target, _weigh(problem, u)
    weights, bounds = here.weights.copy(), hard_bounds(target)
    if guess and target.noise.inferred:
        # Taken at its word, a bad start says "all is noise", and the prior would hold it there.
        weights[: target.m] *= 100
    for attempt in range(30 if problem.thorough else 6):
        before, outside = here.log_p, problem.outside
        here = _weigh(problem, _least_squares(problem, here.u, weights, scale, bounds))
        weights, bounds = here.weights, hard_bounds(target)
        step, singular = _remaining_step(here, bounds)
        if step > _SETTLED and problem.outside > outside:
            bounds = _edges(target, here)
            step, singular = _remaining_step(here, bounds)
        if step < (_SETTLED if problem.thorough else 0.05):
            return here, not singular
        if attempt and not here.log_p > before + (1e-6 if attempt < 4 else 1e-2):
            break
    return here, step < 0.1 and not singular


def _edges(target: Target, here: Optimum) -> tuple[Array, Array]:
    """The bounds, with more where the domain ends just here: SciPy slides only along bounds."""
    steps = np.diag(1e-3 / np.maximum(np.linalg.norm(here.G, axis=0), 1e-300))
    outside = target.density(np.concatenate([here.u - steps, here.u + steps])).log_p == -np.inf
    (under, over), (low, high) = outside.reshape(2, -1), hard_bounds(target)
    return np.where(under & ~over, here.u, low), np.where(over & ~under, here.u, high)


def _weigh(problem: _Problem, u: Array) -> Optimum:
    target, F, m = problem.target, problem.residuals(u), problem.target.m
    squares = np.maximum(target.noise.squares(F[None, :m]), 1e-290)
    weights, noise_weights = np.ones(len(F)), target.noise.weights(squares)
    if noise_weights is not None:
        weights[:m] = noise_weights[0]
    log_p = float(target.noise.log_likelihood(squares)[0] - 0.5 * F[m:] @ F[m:])
    return Optimum(u, log_p, F * weights, problem.jacobian(u) * weights[:, None], weights)


def _remaining_step(here: Optimum, bounds: tuple[Array, Array]) -> tuple[float, bool]:
    """The length of the Gauss-Newton step that the bounds allow, and whether G is degenerate."""
    low, high = bounds
    pull = -here.F @ here.G
    room = np.where(pull > 0, high - here.u, here.u - low)
    free = ~(room * np.abs(pull) < _SETTLED**2)
    if not free.any():
        return 0.0, False
    G = here.G[:, free]
    R, singular = factor(G[None], here.u[None, free])
    step = float(np.linalg.norm(solve_upper_transposed(R, pull[None, free])))
    norms = np.linalg.norm(G, axis=0)
    weak = (R[0].diagonal() < 1e-7 * norms) | (norms * np.abs(here.u[free]) < 1e-3)
    return step, bool(singular[0] or weak.any())


def hard_bounds(target: Target) -> tuple[Array, Array]:
    """The bounds on u that no wall has removed."""
    coordinates = target.coordinates
    walled = coordinates.softness > 0
    return np.where(walled, -np.inf, coordinates.low), np.where(walled, np.inf, coordinates.high)


def _least_squares(
    problem: _Problem, u: Array, weights: Array, scale: Array | None, bounds: tuple[Array, Array]
) -> Array:
    from scipy.optimize import least_squares

    # SciPy's first trust region and its tolerances depend on the units and on where zero is. So
    # it sees the displacement from u, in units that move the residuals by their own length.
    length = np.linalg.norm(problem.residuals(u) * weights)
    effect = np.linalg.norm(problem.jacobian(u) * weights[:, None], axis=0)
    if not length > 0 or not effect.any():
        return u
    unit = np.where(effect > 0, length / effect, np.where(u != 0, np.abs(u), 1.0))
    unit = 0.1 * (unit if scale is None else scale)
    (low, high), thorough = bounds, problem.thorough
    unit, rows = np.minimum(unit, high - low), weights / (0.1 * length)

    def point(d: Array) -> Array:
        return np.clip(u + unit * d, low, high)

    start, lower, upper = np.zeros(len(u)), (low - u) / unit, (high - u) / unit
    if (lower > -1e-8).any() or (upper < 1e-8).any():
        # From a bound SciPy steps inside by 1e-10, and takes that as its first trust region.
        u, start = u - unit, start + 1
        lower, upper = lower + 1, upper + 1
    try:
        result = least_squares(
            lambda d: problem.residuals(point(d)) * rows,
            start,
            lambda d: problem.jacobian(point(d)) * rows[:, None] * unit,
            bounds=(lower, upper),
            x_scale="jac" if scale is None else 1.0,
            ftol=1e-6 / max(len(rows), 100) * (1 if thorough else 100),
            xtol=1e-13,
            gtol=1e-15,
            max_nfev=(100 if thorough else 15) * (len(u) + 2),
        )
    except (ValueError, np.linalg.LinAlgError) as error:
        if hasattr(error, "__notes__"):  # the user's own
            raise
        return point(start)
    return point(result.x)
