"""The modes that the noise makes.

With a scale for each group, or with heavy tails, there is a mode for each choice of which data to
believe. So the search fits subsets of the data by least squares, lets the noise suit each fit, and
descends from the best of those. A Gaussian process has modes in its own period too.
"""

from __future__ import annotations

import numpy as np

from .._arrays.batch import concatenate
from .._density.target import Target
from .._noise.likelihood import Likelihood
from .._problem.region import Region
from .._settings import SETTINGS
from .._types import Array
from .optimiser import ROUGH, Optima, Precision, Scales, descend

_OTHERS = 1e-4  # the weight of the rest, which holds what a subset leaves free


def subsets(likelihood: Likelihood, order: Array, scores: Array, fitted: int) -> Array:
    """Flags (k, m) for the data to believe. `order` runs along x, and `scores` are residuals."""
    m, flags = len(order), list[Array]()
    if likelihood.free_scale and likelihood.group.any():
        largest = np.argsort(-np.bincount(likelihood.group), kind="stable")[: SETTINGS.most_groups]
        flags += [likelihood.group == group for group in largest]
    if likelihood.noise.robust or not likelihood.noise.has_quantiles:
        place, rng = np.argsort(order) / m, np.random.default_rng(0)
        flags += [place < 0.3, place < 0.65, np.abs(place - 0.5) < 0.3, place > 0.35, place > 0.7]
        flags += [scores < np.median(scores), scores > np.median(scores)]
        flags += [rng.permutation(m) <= fitted for _ in range(SETTINGS.random_subsets)]
    return np.reshape(flags, (-1, m))


def noise_modes(
    target: Target, region: Region, best: Optima, scales: Scales, precision: Precision = ROUGH
) -> Optima:
    """The ends of descents from fits to subsets; none if the noise gives no reason for any."""
    found = _from_subsets(target, region, best, scales, precision)
    if target.likelihood.noise.independent:
        return found
    x = target.to_x(best.u)
    if not len(starts := target.likelihood.starts(target.model.evaluate(x, False).f)):
        return found
    u = _with_noise(target, region, np.tile(best.u, (len(starts), 1)), starts)
    return concatenate([found, descend(target, u, scales, precision, best.log_p[0])])


def _with_noise(target: Target, region: Region, u: Array, noise: Array) -> Array:
    """The points with these values of the noise's parameters, or the nearest that have mass."""
    n, x = target.n - target.likelihood.parameters, target.to_x(u)
    x[:, n:] = noise
    w = region.prior.to_w(np.clip(x, region.prior.low, region.prior.high))[:, n:]
    scored = np.isin(np.arange(n, target.n), list(target.transform.quantiles))
    return np.hstack(
        [u[:, :n], np.where(np.isfinite(w), np.where(scored, np.clip(w, -3, 3), w), u[:, n:])]
    )


def _from_subsets(
    target: Target, region: Region, best: Optima, scales: Scales, precision: Precision
) -> Optima:
    likelihood, m, n = target.likelihood, target.m, target.n - target.likelihood.parameters
    order = np.arange(m) if region.data is None else region.data.order
    if not len(subsets(likelihood, order, order, n)):
        return best.rows([])
    F = target.residuals(best.u)
    _, weights, misfit = target.weigh(F, least_squares=True)
    flags = subsets(likelihood, order, misfit[0, :m], n)
    aims = np.tile(F - misfit / np.where(weights > 0, weights, np.inf), (len(flags), 1))
    weights = np.tile(weights, (len(flags), 1))
    weights[:, :m] *= np.where(flags, 1, _OTHERS)
    starts, held = np.tile(best.u, (len(flags), 1)), np.tile(target.of_noise, (len(flags), 1))
    short = precision._replace(iterations=10)
    u = descend(target, starts, scales, short, held=held, like=(aims, weights)).u
    u = u[best.distances(u)[0] > SETTINGS.apart / 2]
    if not len(u):
        return best.rows([])
    if likelihood.parameters:
        outputs = target.model.evaluate(target.to_x(u), False).f
        u = _with_noise(target, region, u, np.array([likelihood.start(f[None]) for f in outputs]))
    # Those that lie furthest out are most likely in another mode, and the highest in a heavy one.
    log_p, half = target.density(u).log_p, SETTINGS.descents // 2 + 1
    rows = np.union1d(
        np.argsort(-log_p)[:half],
        np.argsort(-best.distances(u)[0] * (log_p > best.log_p - 3 * m))[:half],
    )
    return descend(target, u[rows], scales, precision, best.log_p[0])
