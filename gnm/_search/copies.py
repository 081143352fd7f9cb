"""Which optima are one mode, and which are copies of one fit.

Copies make the same predictions, and the valley between them holds no mass: a flipped sign, an
alias, swapped terms. Both tests need only the model's values, not its formula.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.batch import concatenate
from .._density.target import Target
from .._settings import SETTINGS
from .._types import Array
from .linear import solve_linear
from .optimiser import FINE, ROUGH, Optima, Scales, descend

_MATCHING = ROUGH._replace(gain=1e-3, iterations=15)
_COMMON_PERIODS = (np.pi, 2 * np.pi, 180.0, 360.0)
# No simple fraction of the way, since that between two copies is often a third.
_PLACES = (0.38, 0.53)


class Modes(NamedTuple):
    optima: Optima  # heaviest first
    parents: Array  # the mode of each optimum: itself, or a heavier one with no valley between
    copies: Optima  # that are not sampled

    @classmethod
    def none(cls, like: Optima) -> Modes:
        return cls(like.rows([]), np.zeros(0, int), like.rows([]))

    def labels(self, u: Array) -> Array:
        """The mode to which each point (N, n) belongs."""
        if not self.parents.any():
            return np.zeros(len(u), int)
        spread = np.log1p(self.optima.distances(u) ** 2 / 10) * (10 + u.shape[1]) / 2
        return self.parents[(self.optima.log_p[:, None] - spread).argmax(axis=0)]

    def joined(self, starts: Array, ends: Array) -> Modes:
        """With no border between two modes that a walk of short steps has crossed."""
        parents = self.parents.copy()
        for pair in zip(self.labels(starts), self.labels(ends), strict=True):
            heavier, lighter = sorted(parents[list(pair)])
            parents[parents == lighter] = heavier
        return self._replace(parents=parents)

    def shares(self) -> Array:
        """Each mode's share of the Laplace mass; zero for an optimum that is part of another."""
        mass = np.exp(self.optima.log_mass - self.optima.log_mass.max())
        return np.bincount(self.parents, mass, len(mass)) / mass.sum()

    def in_copy(self, u: Array) -> Array:
        """Which points are nearer to a copy than to any optimum that is kept.

        Far from both, where nearness says little, they must be twice as near.
        """
        to_copy = self.copies.distances(u).min(axis=0)
        margin = np.clip(to_copy / (4 + np.sqrt(u.shape[1])), 1, 2)
        return margin * to_copy < self.optima.distances(u).min(axis=0)


def distinct(optima: Optima) -> Optima:
    """Each optimum once, without those of negligible mass; heaviest first."""
    mass = np.nan_to_num(optima.log_mass, nan=-np.inf, neginf=-np.inf)
    rows = np.flatnonzero(mass >= mass.max() + np.log(SETTINGS.negligible_share))
    rows = rows[np.argsort(-optima.log_p[rows], kind="stable")]
    optima = optima.rows(rows)
    distances, kept = optima.distances(optima.u), list[int]()
    for i in range(len(rows)):
        if not ((distances[kept, i] < 1) & (distances[i, kept] < 3)).any():
            kept.append(i)
    return optima.rows(sorted(kept, key=lambda i: -mass[rows[i]])[: SETTINGS.most_optima])


def classify(target: Target, optima: Optima, scales: Scales, start: Array | None) -> Modes:
    """Sort distinct optima. With a `start`, only the copy of each fit nearest to it is kept."""
    kept, copies = optima, optima.rows([])
    if start is not None and len(optima.u) > 1:
        kept, copies = _without_copies(target, optima, scales, start)
    parents, tested = np.arange(len(kept.u)), np.arange(1, min(len(kept.u), SETTINGS.most_valleys))
    distances = kept.distances(kept.u)
    nearest = [int(np.argmin(distances[:i, i] * distances[i, :i])) for i in tested]
    depths = valleys(target, kept.rows(tested), kept.rows(nearest), scales)
    for i, heavier, depth in zip(tested, nearest, depths, strict=True):
        if depth < SETTINGS.shallow_valley:
            parents[i] = parents[heavier]
    return Modes(kept, parents, copies)


def _prediction_gaps(target: Target, optima: Optima) -> Array:
    """(k, k): how far apart their predictions are, in noise sds over all the data."""
    F = target.residuals(optima.u)
    f, weights = F[:, : target.m], target.weigh(F).weights[:, : target.m]
    return np.array(
        [np.linalg.norm((f - own) * w, axis=1) for own, w in zip(f, weights, strict=True)]
    )


def _favoured(optima: Optima, scales: Scales, start: Array, gaps: Array) -> int:
    """The copy of the first optimum that the prior favours, or among equals the nearest.

    `gaps` are the distances from its predictions.
    """
    copies = gaps < SETTINGS.copy_distance
    copies &= optima.log_p > optima.log_p[copies].max() - 3 * SETTINGS.same_fit
    distances = np.linalg.norm((optima.u - start) / scales.size, axis=1)
    return int(np.argmin(np.where(copies, distances, np.inf)))


def _without_copies(
    target: Target, optima: Optima, scales: Scales, start: Array
) -> tuple[Optima, Optima]:
    """Fit each optimum's predictions, starting from the kept optimum that predicts most alike.

    If that succeeds elsewhere, across an empty valley, the optimum is a copy of the point reached.
    So a lighter mode is kept with its terms in the order of the heaviest, and part of a copy that a
    bound has cut off is a copy too.
    """
    gaps = _prediction_gaps(target, optima)
    first = _favoured(optima, scales, start, gaps[0])
    others = np.delete(np.arange(len(gaps)), first)[: SETTINGS.most_copies]
    sources = np.full(len(others), first)
    dropped, originals = np.zeros(len(gaps), bool), [optima.rows([])]
    for _ in range(2):  # from the heaviest, and then between the others
        if not len(others):
            break
        ends = descend(target, optima.u[sources], scales, _MATCHING, like=optima.u[others])
        # Between two Gaussians that are any closer, the valley would not be empty.
        sd = np.maximum(optima.curvature.sd[others], optima.curvature.sd[sources])
        apart = np.abs(ends.u - optima.u[others]) > 2 * np.sqrt(SETTINGS.thin_bridge) * sd
        # At the two ends of an angle's range, the same point begins two different stretches.
        seam = np.abs(ends.u - optima.u[others]) > 0.98 * np.ptp(
            target.transform.hard_bounds, axis=0
        )
        same = ends.log_p > -(SETTINGS.copy_distance**2) / 2
        matched = np.flatnonzero(same & apart.any(axis=1) & ~seam.any(axis=1))
        own = optima.rows(others[matched])
        twins = own._replace(u=ends.u[matched])
        far = valleys(target, own, twins, scales) > SETTINGS.thin_bridge
        dropped[others[matched[far]]] = True
        originals.append(twins.rows(np.flatnonzero(far & (gaps[others, sources] > 1)[matched])))
        left = others[~dropped[others]]
        pairs = [
            (i, j) for i in left for j in left[left < i] if gaps[i, j] < SETTINGS.copy_distance
        ]
        others, sources = np.reshape(np.array([*dict(pairs[::-1]).items()], int), (-1, 2)).T
    overlap = (gaps < SETTINGS.copy_distance)[np.ix_(~dropped, ~dropped)].sum() > (~dropped).sum()
    if overlap and np.isfinite(scales.width).all():
        # Some copies are joined, so those that seem apart may be reached by way of them.
        return optima, optima.rows([])
    kept, copies = optima.rows(np.flatnonzero(~dropped)), optima.rows(np.flatnonzero(dropped))
    if len(new := concatenate(originals).u):
        kept = distinct(concatenate([kept, descend(target, new, scales, FINE)]))
    return kept, copies


def valleys(target: Target, a: Optima, b: Optima, scales: Scales) -> Array:
    """How far log p falls below the lower of each pair, on the best way between them."""
    if not len(a.u):
        return np.zeros(0)
    apart = np.abs(a.u - b.u) / np.minimum(a.curvature.sd, b.curvature.sd)
    held = np.tile(np.eye(target.n, dtype=bool)[apart.argmax(axis=1)], (len(_PLACES), 1))
    points = np.concatenate([a.u + place * (b.u - a.u) for place in _PLACES])
    precision = ROUGH._replace(gain=0.1, iterations=10)
    passes = descend(target, points, scales, precision, b.log_p.max(), held).log_p
    return np.minimum(a.log_p, b.log_p) - passes.reshape(len(_PLACES), -1).min(axis=0)


def find_periods(target: Target, x: Array, scales: Scales) -> Array:
    """The period (n,) of each parameter that seems to have one; otherwise zero.

    It tries the usual periods of an angle, and the width of the bounds. The target has no
    transform of its bounds, and x is an optimum.
    """
    (low, high), periods = target.transform.hard_bounds, np.zeros(target.n)
    skipped = [
        *target.transform.periods,
        *target.transform.quantiles,
        *np.flatnonzero(scales.linear | target.of_noise),
    ]
    tries = [
        (j, period)
        for j in range(target.n)
        for period in (*_COMMON_PERIODS, high[j] - low[j])
        if j not in skipped and period <= min(high[j] - low[j], 20 * max(abs(x[j]), 1))
    ]
    if not tries:
        return periods
    j, period = np.array(tries).T
    j, every = j.astype(int), np.arange(len(tries))
    first = np.clip(x[j], low[j], high[j] - period)

    def values(rows: Array, share: float) -> Array:
        points = np.tile(x, (len(rows), 1))
        points[np.arange(len(rows)), j[rows]] = np.minimum(first + share * period, high[j])[rows]
        return target.residuals(points)[:, : target.m]

    here = values(every, 0)
    gap = np.linalg.norm(values(every, 1) - here, axis=1)
    for i in np.flatnonzero(gap < 1e-4 * np.linalg.norm(here, axis=1))[::-1]:
        # The ends of a range also agree by symmetry, or where the parameter has no effect.
        after, before = values(every[[i]], 0.002) - here[i], here[i] - values(every[[i]], 0.998)
        if max(5 * np.linalg.norm(after - before), 100 * gap[i]) < np.linalg.norm(after):
            periods[j[i]] = period[i]
    return periods


def nearer_copies(
    target: Target, best: Optima, start: Array, scales: Scales, periods: Array
) -> Array:
    """Points that fit as well as `best`, made by flipping signs and shifting by (half) periods."""
    u, (low, high) = best.u[0], target.transform.hard_bounds
    flips = np.eye(len(u), dtype=bool)[(u * start < 0) & ~scales.linear & ~target.of_noise][
        : SETTINGS.most_valleys
    ]
    points = np.where(np.vstack([flips, flips.any(axis=0), flips[:1] & False]), -u, u)
    shifts = [
        np.nan_to_num(step * np.round((points - start) / step)) for step in (periods, periods / 2)
    ]
    points = np.unique(np.concatenate([points - shift for shift in shifts]), axis=0)
    points = points[(points != u).any(axis=1) & ((points >= low) & (points <= high)).all(axis=1)]
    if not len(points):
        return points
    points, log_p = solve_linear(target, points, scales)
    return points[log_p > best.log_p[0] - 1]
