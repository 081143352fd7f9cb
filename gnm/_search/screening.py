"""The search for optima: screen batches of points, and descend from the best of each.

The batches come from ever wider levels of the region while the fit stays poor. Half of each later
batch keeps the best fit and redraws a few of its parameters, which finds one missing peak or tone
at a time.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.batch import concatenate
from .._density.target import Target
from .._problem.region import LEVELS, Region
from .._settings import SETTINGS
from .._types import Array
from .goodness import assess
from .linear import find_linear, solve_linear
from .optimiser import Optima, Scales, descend


def screen(
    rng: np.random.Generator, target: Target, region: Region, found: Optima, scales: Scales
) -> tuple[Optima, Scales]:
    """`found` and the ends of further descents, and the scales with what is known to be linear."""
    model, n, improper = target.model, target.n, region.prior.improper()
    first_call, levels, judged = model.calls, found.log_p, -np.inf
    # A third of the user's budget at most, since sampling has yet to come.
    limit, plausible, constant = (model.limit - first_call) / 3, False, False
    for batch in range(
        math.ceil(SETTINGS.most_batches * min(1, SETTINGS.many_parameters / n) ** 2)
    ):
        top = int(found.log_p.argmax())
        best, best_log_p = found.u[top], found.log_p[top]
        if best_log_p > judged + 1:
            goodness = assess(target, best, region.data)
            constant, plausible = goodness.constant, goodness.plausible
            judged = best_log_p
            if not (batch and plausible):
                scales = scales._replace(linear=find_linear(target, best, scales))
        calls = n * (SETTINGS.search_calls if plausible else SETTINGS.poor_search_calls)
        convex = not (target.likelihood.free_scale and len(target.prior.root))
        if scales.linear.all() and convex and target.likelihood.least_squares:
            break  # there is one optimum
        if model.calls - first_call > min(calls, limit, SETTINGS.hopeless_calls * max(0.6, n / 15)):
            break
        if batch and not constant and _settled(found, levels, plausible, region, batch):
            break

        count = SETTINGS.screened * min(batch + 1, SETTINGS.largest_batch)
        points = region.draw(rng, count, batch + (not plausible and not region.guessed.all()))
        points = np.where((scales.linear & improper) | target.of_noise, best, points)
        solved = scales.linear | target.of_noise
        fresh = count // 2 if batch and (~solved).sum() > 2 else count
        points[fresh:] = _redrawn(rng, best, points[fresh:], solved)
        points, log_p = solve_linear(target, points, scales)
        each = SETTINGS.descents if fresh == count else SETTINGS.descents // 2
        rows = np.append(
            np.argsort(-log_p[:fresh])[:each], fresh + np.argsort(-log_p[fresh:])[:each]
        )
        ends = descend(target, points[rows], scales, best=best_log_p)
        # A descent from the best fit that returns to it is no further evidence.
        counted = (rows < fresh) | (np.abs(ends.log_p - best_log_p) > SETTINGS.same_fit)
        found, levels = concatenate([found, ends]), np.append(levels, ends.log_p[counted])
    return found, scales


def _redrawn(rng: np.random.Generator, best: Array, points: Array, linear: Array) -> Array:
    """The best point with one to three parameters from each of `points`.

    They are often neighbours, as the position and the width of one peak are.
    """
    order = np.flatnonzero(~linear)
    places = rng.integers(max(len(order), 1), size=(len(points), 3))
    places = np.where(rng.random((len(points), 1)) < 0.5, places[:, :1] + np.arange(3), places)
    places = np.where(np.arange(3) <= rng.integers(3, size=(len(points), 1)), places, places[:, :1])
    changed = np.zeros(points.shape, bool)
    if len(points):
        np.put_along_axis(changed, order[places % len(order)], True, axis=1)
    return np.where(changed, points, best)


def _settled(found: Optima, levels: Array, plausible: bool, region: Region, batches: int) -> bool:
    """Whether descents, which ended at these levels, keep finding the same modes."""
    hits = (np.abs(found.log_p[:, None] - levels) < SETTINGS.same_fit).sum(axis=1)
    agreeing = hits[found.log_p.argmax()]
    if not plausible:
        return bool(agreeing >= SETTINGS.poor_agreement)
    if region.prior.improper().any():
        # There is no whole to search, and far points can be slow, so a guess that works is trusted.
        trusted = region.guessed.all() and found.log_p[0] > found.log_p.max() - SETTINGS.same_fit
        return bool(trusted or (agreeing >= SETTINGS.agreement and batches >= len(LEVELS)))
    mass = np.exp(found.log_mass - found.log_mass.max()) / np.maximum(hits, 1)
    unseen = mass[hits <= 1].sum() / mass.sum()
    return bool(agreeing >= SETTINGS.agreement and unseen < SETTINGS.unseen_share)
