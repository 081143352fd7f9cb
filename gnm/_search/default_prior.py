"""Choose the default prior from the best fit under a flat one.

A parameter that the data bound gets a top of at least ten sds to each side, so the result is that
of a flat prior. Where an sd is a large share of its parameter, the profile is tested. If that stays
high, the parameter is open, and its optimum may have run along a plateau to anywhere. A penalty on
log |x| pulls such a one back. Bisection then finds the limit that the data give on its other side,
and the top goes on for a few times the distance over which the profile falls there. A wider one
would move that limit, since most of its mass would lie far out.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from .._arrays.batch import concatenate
from .._density.flat_top import SIGNS, FlatTop
from .._density.gaussian_prior import GaussianPrior
from .._density.target import Target
from .._noise.likelihood import Likelihood
from .._problem.region import Region
from .._settings import SETTINGS
from .._types import Array
from .linear import solve_linear
from .optimiser import FINE, ROUGH, Optima, Scales, descend

_PROBES = (3.0, 9.0, 27.0)  # sds
_BEHIND = (1e-5, 1e-4, 1e-3, 1e-2, 0.1)  # shares of the distance that the optimum has run
_PULLS, _BISECTIONS = 24, 22
_PROFILE = ROUGH._replace(gain=0.1, iterations=12)


class Profiler(Protocol):
    """What the choice needs of an engine's optimiser. Points are in w."""

    def conditional_sd(self) -> Array:
        """Of each parameter at the optimum, with the others held."""

    def falls(self, u: Array, columns: Array, values: Array) -> tuple[Array, Array]:
        """The fall of the profile with each column held at its value, and whether that is sure."""

    def pulled(self, u: Array, roots: Array) -> Array:
        """The optimum near u under further residuals `roots` times u; u if that fits poorly."""


def widening(likelihood: Likelihood, m: int, fitted: int) -> float:
    """The factor on an sd that makes up for the heavy tails of a noise inferred from few data."""
    from scipy.special import stdtrit

    if not likelihood.free_scale:
        return 1.0
    dof = max(m - fitted, 1)
    return max(1.0, -stdtrit(dof, 5e-4) * np.sqrt(m / dof) / SETTINGS.top_sds)


def choose(
    profiler: Profiler, region: Region, wanted: Array, u: Array, sd: Array, extent: Array
) -> tuple[FlatTop, Array]:
    """The prior of the `wanted` parameters about their optimum u, and a good fit on its top.

    `extent` (2, n) is how far each is known to go before its profile has fallen, beyond what its sd
    says. Where that is negative the profile is probed, and where it is -inf that side is open.
    """
    bounds, size = np.array(region.prior.transform.hard_bounds), np.abs(u)
    reach = np.clip(SETTINGS.top_sizes * size, SETTINGS.top_sds * sd, SETTINGS.widest_top * sd)
    reach = np.maximum(reach, SETTINGS.top_extents * extent)
    unsure = np.isinf(bounds) & wanted & (extent < 0)
    for sds in _PROBES:
        for side, sign in enumerate(SIGNS[:, 0]):
            if len(j := np.flatnonzero(unsure[side] & np.isfinite(extent[side]))):
                fall, sure = profiler.falls(u, j, (u + sign * sds * sd)[j])
                closed = j[sure & (fall > SETTINGS.closed_fall)]
                unsure[side, closed] = False
                reach[side, closed] = np.maximum(reach[side], SETTINGS.top_extents * sds * sd)[
                    closed
                ]

    is_open, centre, hard = unsure.any(axis=0), u, np.zeros(unsure.shape, bool)
    if is_open.any():
        conditional = profiler.conditional_sd()
        size = _usual_size(region, np.maximum(size, 3 * conditional))
        u = _back_from_infinity(profiler, region, u, unsure, size)
        centre, open_reach, hard = _about_the_limits(profiler, region, u, unsure, size, conditional)
        reach = np.where(is_open, open_reach, reach)

    edges, own = np.where(hard, 0.0, centre + SIGNS * reach), wanted & np.isinf(bounds)
    scales = np.where(own & ~hard, SETTINGS.tail_length * reach, 0.0)
    return FlatTop(np.where(own, edges, SIGNS * np.inf), scales, centre, is_open), u


def _back_from_infinity(
    profiler: Profiler, region: Region, u: Array, unsure: Array, size: Array
) -> Array:
    """A good fit in which no open parameter is far beyond its usual size, unless it must be."""
    is_open, bounds = unsure.any(axis=0), region.prior.transform.hard_bounds
    # A descent can pass through infinity, and come back with the other sign.
    if len(j := np.flatnonzero(is_open & (u * region.start < 0) & (np.abs(u) > size))):
        back = np.where(np.isin(np.arange(len(u)), j), np.clip(-30 * u, *bounds), u)
        j = j[profiler.falls(back, j, back[j])[0] < SETTINGS.closed_fall / 2]
        u, unsure[:, j] = np.where(np.isin(np.arange(len(u)), j), back, u), True
    for _ in range(_PULLS):
        if not (far := is_open & (np.abs(u) > 2 * size)).any():
            break
        last = u
        u = profiler.pulled(u, np.where(far, np.sqrt(SETTINGS.knee_slope) / np.abs(u), 0))
        if (np.abs(u) > 0.8 * np.abs(last))[far].all():
            break
    return u


def _about_the_limits(
    profiler: Profiler, region: Region, u: Array, unsure: Array, size: Array, conditional: Array
) -> tuple[Array, Array, Array]:
    """For the open parameters: the centre (n,) of the top, its reach, and which sides end at 0."""
    n, j = len(u), np.flatnonzero(is_open := unsure.any(axis=0))
    bounds = region.prior.transform.hard_bounds
    wide, level, at_zero = SETTINGS.top_sizes * np.maximum(size, np.abs(u)), *np.zeros((2, n))
    level[j] = np.maximum(profiler.falls(u, j, u[j])[0], 0)

    def fall(rows: Array, values: Array) -> Array:
        return np.maximum(profiler.falls(u, rows, values[rows])[0] - level[rows], 0)

    # A point past the limit: near zero, just behind the guess, or far out on the closed side.
    past, fall_past = np.clip(1e-3 * u, *bounds), at_zero.copy()
    at_zero[j] = fall_past[j] = fall(j, past)
    closed = np.where(unsure[0], 1.0, -1.0) * (is_open & ~unsure.all(axis=0))
    tries = [(region.guessed, region.start + t * (region.start - u)) for t in _BEHIND]
    for usable, values in tries + [(closed != 0, u + closed * t * wide) for t in (1, 4, 16)]:
        if len(rows := np.flatnonzero(is_open & usable & (fall_past < SETTINGS.closed_fall))):
            past[rows] = np.clip(values, *bounds)[rows]
            fall_past[rows] = fall(rows, past)
    limited = fall_past > SETTINGS.closed_fall
    x, z = np.array([u, past]), np.sqrt(2 * np.array([0 * level, fall_past]))  # z is in sds
    for _ in range(_BISECTIONS):
        if not len(rows := np.flatnonzero(limited & ((z[0] < 0.7) | (z[1] > 4)))):
            break
        middle = x.mean(axis=0)
        found = np.sqrt(2 * fall(rows, middle))
        x[(found > 2) * 1, rows], z[(found > 2) * 1, rows] = middle[rows], found
    limited &= z[1] <= 4  # a jump is more likely the optimiser's failure than the data's limit
    limit, per_sd = x.mean(axis=0), np.abs(x[1] - x[0]) / (z[1] - z[0])
    reach = np.tile(SETTINGS.plateau_sds * per_sd, (2, 1))

    # With no limit there is nothing to report, and a short stretch of a ridge is easy to sample.
    short = np.minimum(wide, SETTINGS.widest_top / 2 * conditional)
    short = np.where(np.abs(u) > 10 * conditional, np.minimum(short, 0.7 * np.abs(u)), short)
    # A plateau may go on from the other sign, by way of infinity. That is another model.
    hard = limited & (at_zero > SETTINGS.empty_valley) & (SIGNS * u < 0)
    return np.where(limited, limit, u), np.where(limited, reach, short), hard


def _usual_size(region: Region, size: Array) -> Array:
    """Of an optimum that may have run away: near that of the guess, or else within the data's."""
    guess, largest = np.abs(region.start) * region.guessed, np.inf
    if (data := region.data) is not None:
        largest = max([data.y_size, *np.abs(data.ranges[:, :2]).ravel(), *1 / data.ranges[:, 2]])
    size = np.clip(size, guess, np.where(guess > 0, 3 * guess, largest))
    return np.where(size > 0, size, 1.0)


def covering(top: FlatTop, u: Array, sd: Array) -> FlatTop:
    """With the top widened to hold further modes (k, n) and their Gaussians."""
    margin = np.fmin(SETTINGS.top_sds * sd, SETTINGS.top_sizes * np.abs(u))
    low = np.fmin.reduce([top.edges[0], *(u - margin)])
    edges = np.array([low, np.fmax.reduce([top.edges[1], *(u + margin)])])
    grown = np.nan_to_num(np.abs(edges - top.edges))
    return top._replace(
        edges=edges, scales=np.maximum(top.scales, SETTINGS.tail_length * grown / 2)
    )


def one_turn(top: FlatTop, u: Array, periods: Array) -> FlatTop:
    """With a parameter that looks periodic held to one period about u."""
    own = (periods > 0) & np.isfinite(top.edges).all(axis=0)
    edges = np.where(own, u + SIGNS * periods / 2, top.edges)
    return top._replace(edges=edges, scales=top.scales * ~own)


@dataclass(frozen=True)
class DenseProfiler:
    target: Target
    best: Optima
    scales: Scales
    _last: dict[int, Array] = field(default_factory=dict)  # a high point on each column's profile

    def conditional_sd(self) -> Array:
        return 1 / np.linalg.norm(self.best.curvature.R[0], axis=0)

    def falls(self, u: Array, columns: Array, values: Array) -> tuple[Array, Array]:
        held, top = np.eye(len(u), dtype=bool)[columns], self.best.log_p[0]
        points = np.where(held, values[:, None], u)
        # The tangent of the profile, or its last high point, may be a better start.
        along = u + self._tangents(columns) * (values - u[columns])[:, None]
        last = np.where(held, points, [self._last.get(j, u) for j in columns])
        starts = np.clip([points, along, last], *self.target.transform.hard_bounds)
        log_p = self.target.density(starts.reshape(-1, len(u))).log_p.reshape(3, -1)
        points = starts[log_p.argmax(axis=0), np.arange(len(columns))]
        enough = top - SETTINGS.closed_fall
        ends = descend(self.target, points, self.scales, _PROFILE, enough, held)
        fall = top - ends.log_p
        self._last.update(
            (j, end) for j, end, f in zip(columns, ends.u, fall, strict=True) if f < 8
        )
        return fall, np.isinf(fall) | (ends.gain < np.maximum(0.5, fall / 2))

    def pulled(self, u: Array, roots: Array) -> Array:
        mean, root = self.target.prior
        rows = np.diag(roots)[roots > 0]
        prior = GaussianPrior(np.where(roots > 0, 0, mean), np.vstack([root, rows]))
        model, best = self.target.model, self.target.model.best
        try:
            end = descend(replace(self.target, prior=prior), u[None], self.scales).u
        finally:
            model.best = best
        fall = self.best.log_p - self.target.density(end).log_p
        return end[0] if fall[0] < SETTINGS.closed_fall else u

    def _tangents(self, columns: Array) -> Array:
        axes = self.best.curvature.axes[0]
        return axes[columns] @ axes.T / (self.best.curvature.sd[0, columns, None] ** 2)


def dense_prior(
    target: Target, region: Region, wanted: Array, best: Optima, scales: Scales, extent: Array
) -> tuple[FlatTop, Array]:
    """As `choose`."""
    factor = widening(target.likelihood, target.m, target.n - target.likelihood.parameters)
    profiler, sd = DenseProfiler(target, best, scales), factor * best.curvature.sd[0]
    return choose(profiler, region, wanted, best.u[0], sd, extent)


def one_sign(top: FlatTop, target: Target, best: Optima, scales: Scales) -> FlatTop:
    """With a bound at zero on each nonlinear parameter whose other sign only makes a copy."""
    u, edges, own_scales = best.u[0], top.edges.copy(), top.scales.copy()
    either = (edges[0] < 0) & (edges[1] > 0) & np.isfinite(edges).all(axis=0)
    order = np.argsort(best.curvature.sd[0] / np.abs(u))
    for j in order[(either & ~scales.linear & (u != 0))[order]][: SETTINGS.most_valleys]:
        signs = 1 - 2 * np.eye(len(u))
        signs[:, j] = -1  # alone, or with one more
        points = signs[np.flatnonzero(either & ~scales.linear)] * u
        points, log_p = solve_linear(target, points, scales)
        moved = np.abs(points[:, j] - u[j]) > best.curvature.sd[0, j] / 10
        if (moved & (np.abs(log_p - best.log_p[0]) < 10 * FINE.gain)).any():
            side, either[j] = int(u[j] < 0), False
            edges[side, j] = own_scales[side, j] = 0
    return top._replace(edges=edges, scales=own_scales)


def credible(found: Optima, own: Optima | None, wanted: Array, linear: Array) -> Optima:
    """Without the far, loose optima, whose mass under a flat prior is arbitrary.

    They are measured against the guess's `own` optimum, unless another fits decisively better.
    """
    if own is None or own.log_p[0] < found.log_p.max() - SETTINGS.decisive:
        own = found.highest()
    sd, known = found.curvature.sd, own.curvature.sd
    loose = (sd > 30 * known) | (sd > np.maximum(np.abs(found.u) / 3, 3 * known * linear))
    # A mode may be far lower than the best if it is wide, but not for its width alone.
    low = found.log_p < own.log_p - SETTINGS.empty_valley - len(known.T)
    return concatenate([own, found.rows(np.flatnonzero(~(loose & wanted).any(axis=1) & ~low))])
