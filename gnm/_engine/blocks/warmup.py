"""Warm-up for many sets: sweep, fit the quadratics and the proposals to the draws, and repeat."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._approximation.moments import around, fit_draws
from ..._approximation.set_mixture import fit_sets
from ..._density.block_curvature import Quadratic
from ..._density.set_target import SetState, SetTarget
from ..._kernels.collapsed import Collapsed
from ..._kernels.sweep import Rivals, Sweep, move_populations
from ..._settings import SETTINGS
from ..._types import Array
from ..set_findings import SetFindings
from ..tuning import Tally, ess_per_draw, tuned
from .slopes import average, linearise


class WrongPattern(Exception):
    """A parameter of one set has changed the residuals of another."""


def sweeps(
    rng: np.random.Generator,
    target: SetTarget,
    kernel: Sweep,
    now: SetState,
    tally: Tally,
    count: int,
    thinning: int = 1,
) -> tuple[SetState, Tally, Array]:
    """The chains after `count` stored sweeps, the new tally, and the points (k, count, size)."""
    tally, points = Tally(*(part.copy() for part in tally)), []
    for i in range(count * thinning):
        for _ in range(kernel.repeats[0]):
            now, moved = kernel.move_sets(rng, target, now)
            tally.add(moved)
            if not target.blocks.trusted and not i % SETTINGS.pattern_checks:
                check_pattern(target, now)
        if kernel.collapsed is not None:
            now, accepted = kernel.collapsed.move(rng, target, now)
            tally.stays[:, :-1] *= ~accepted
        for _ in range(kernel.repeats[1]):
            now, moved = kernel.move_shared(rng, target, now)
            tally.add(moved)
        if target.pooled:
            now = move_populations(rng, target, now)
        if i % thinning == thinning - 1:
            points.append(now.u)
    return now, tally, np.stack(points, axis=1)


def check_pattern(target: SetTarget, now: SetState) -> None:
    """The chains' points are pieced together from two calls, so a third must give their terms."""
    if not np.allclose(target.terms(now.u), now.terms, rtol=1e-10, atol=1e-4):
        raise WrongPattern


def begin(
    rng: np.random.Generator, target: SetTarget, found: SetFindings, k: int
) -> tuple[Sweep, SetState]:
    """The first sweep, from the search's Gaussians, and chains that are drawn from those."""
    (S, L), u, quadratic = target.blocks.slots.shape, found.u, found.quadratic
    mixture = fit_sets(np.zeros((1, S, L)), np.zeros(S), _other_modes(target, found, quadratic, u))
    q, rivals = None, None
    if len(target.h):
        q = around(u[target.h], axes := _shared_axes(target, quadratic))
    if q is not None and found.rivals:
        parts = [
            q,
            *(around(own.centre[target.h], _shared_axes(target, own)) for own in found.rivals),
        ]
        masses = np.exp(np.append(0, np.asarray(found.log_masses)))
        rivals = Rivals(found.rivals, parts, parts, masses / masses.sum())
        q = rivals.mixed(rivals.expected)
    kernel = Sweep(
        quadratic, mixture, np.full(S, 0.2), np.ones(S), q, 0.5, 0.5, np.array([1, q is not None])
    )

    kernel = replace(kernel, rivals=rivals)
    # Each chain starts as far out as the domain lets it.
    points, terms = np.tile(u, (k, 1)), np.tile(target.terms(u[None]), (k, 1))
    rows, least = np.arange(k), terms[0].sum() - 3 * len(u) - 20
    for spread in (1.0, 0.5, 0.1):
        trial = np.tile(u, (len(rows), 1))
        if q is not None:
            trial[:, target.h] += spread * rng.standard_normal((len(rows), len(axes))) @ axes.T
        z = spread * np.clip(rng.standard_normal((len(rows), S, L)), -2.5, 2.5)
        trial[:, target.blocks.slots] = quadratic.conditional(target, trial).to_v(z)
        new, (shared, own) = target.terms(trial), target.log_priors(trial)
        good = (new.sum(axis=1) > least) & np.isfinite(shared + own.sum(axis=1))
        points[rows[good]], terms[rows[good]], rows = trial[good], new[good], rows[~good]
        if not len(rows):
            break
    return kernel, SetState(points, terms)


def _shared_axes(target: SetTarget, quadratic: Quadratic) -> Array:
    """Of Laplace's Gaussian in h."""
    u, A = quadratic.centre, len(target.blocks.shared)
    sds = quadratic.conditional(target, u[None]).curvature.sd
    axes = np.diag(_population_sds(target, u, sds)[target.h])
    if A:
        axes[:A, :A] = quadratic.solve(target, u, 0 * u)[1].axes[0]
    return axes


def _other_modes(target: SetTarget, found: SetFindings, quadratic: Quadratic, u: Array) -> Array:
    """(K, S, L) in z."""
    others = found.others.reshape(-1, *target.blocks.slots.shape)
    return quadratic.conditional(target, np.tile(u, (len(others), 1))).to_z(others)


def _population_sds(target: SetTarget, u: Array, member_sds: Array) -> Array:
    """Rough posterior sds (size,) of the populations' parameters, in u."""
    sds, columns, P = np.ones(len(u)), target.blocks.population.columns, target.pooled
    sd = target.population(u[None])[1][0]
    known = np.maximum((1 - (member_sds[:, :P] / sd) ** 2).clip(0).sum(axis=0), 0.5)  # in sets
    own = np.array([sd / np.sqrt(known), sd / np.sqrt(2 * known)])
    own /= np.exp(target.population_slopes(u[None])[0])
    j = columns[columns >= 0]
    sds[j] = np.minimum(own[columns >= 0], 1 / target.prior.roots[j])
    return sds


def adapt(
    target: SetTarget, found: SetFindings, kernel: Sweep, tally: Tally, points: Array
) -> Sweep:
    """The sweep for points (k, length, size) that `kernel` has made."""
    slots, (k, length, size) = target.blocks.slots, points.shape
    rivals, last = kernel.rivals, points[:, -1]
    labels = np.zeros(k, int) if rivals is None else rivals.labels(last[:, target.h])
    quadratic, *more = (
        _averaged(target, found, old, last[labels == i][: SETTINGS.linearised_chains])
        for i, old in enumerate([kernel.quadratic, *(rivals.quadratics if rivals else ())])
    )
    kernel = replace(
        kernel, quadratic=quadratic, rivals=rivals and rivals._replace(quadratics=more)
    )
    points = points[:, -1 :: -max(1, k * length // SETTINGS.fitted_sweeps)]
    z = np.array([kernel.conditional(target, chain).to_z(chain[:, slots]) for chain in points])
    count, own = k * points.shape[1], ess_per_draw(z).min(axis=1)
    others = _other_modes(target, found, quadratic, quadratic.centre)
    mixture = fit_sets(z.reshape(count, *slots.shape), np.maximum(own * count, k / 2), others)

    q, slowest = kernel.q, None
    if q is not None:
        shared = ess_per_draw(points[:, :, target.h])
        h = points.reshape(-1, size)[:, target.h]
        worth = max(np.median(shared) * count, k / 2)
        if kernel.rivals is None:
            q = fit_draws(h, worth, q)
        else:
            rivals, shares = _fit_parts(kernel.rivals, h, worth)
            kernel, q = replace(kernel, rivals=rivals), rivals.mixed(shares)
        slowest = (own.min(), shared.min()) if length > 30 else None
    if (
        kernel.collapsed is None
        and found.sds is not None
        and _needs_collapsing(target, found, own, length)
    ):
        kernel = replace(kernel, collapsed=Collapsed.of(target, found.u, found.sds, found.steps))
    if kernel.collapsed is not None:
        kernel = replace(
            kernel, collapsed=kernel.collapsed.fitted(points.reshape(-1, size)[:, slots])
        )
    return tuned(replace(kernel, mixture=mixture, q=q), tally, slowest)


def _fit_parts(rivals: Rivals, h: Array, worth: float) -> tuple[Rivals, Array]:
    """Each mode's part of q, fitted to its own draws, and the share of those."""
    labels, parts = rivals.labels(h), list(rivals.parts)
    for i, part in enumerate(parts):
        own = h[labels == i]
        if (size := min(len(np.unique(own[:, 0])) / 2, worth)) > 2:
            parts[i] = fit_draws(own, size, part)
    return rivals._replace(parts=parts), np.bincount(labels, minlength=len(parts)) / len(h)


def _needs_collapsing(target: SetTarget, found: SetFindings, ess: Array, length: int) -> bool:
    """Whether a set has an open parameter, or has proved slow."""
    is_open = found.top is not None and target.padded(found.top.open)[target.blocks.slots].any()
    return bool(is_open or (length > 25 and ess.min() < SETTINGS.slow_set))


def _averaged(target: SetTarget, found: SetFindings, old: Quadratic, points: Array) -> Quadratic:
    """The mean of the old quadratic, and of new ones at the points that are in its mode."""
    if not len(points):
        return old
    slots, rows = target.blocks.slots, target.rows(points)
    parts = [
        linearise(target, u, F, found.steps, found.sizes).quadratic
        for u, F in zip(points, rows, strict=True)
    ]
    z = old.conditional(target, points).to_z(points[:, slots])
    near = np.square(z).mean(axis=2) < SETTINGS.set_mode_radius**2
    near |= np.isnan(found.others).reshape(-1, *slots.shape).all(axis=(0, 2))
    weights = np.vstack([np.full(len(slots), len(points) / 2), near])
    new = average(target, [old, *parts], weights)
    centre = new.centre.copy()
    centre[target.h[len(target.blocks.shared) :]] = points.mean(axis=0)[
        target.h[len(target.blocks.shared) :]
    ]
    return new._replace(centre=centre)
