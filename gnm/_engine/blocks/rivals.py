"""Further modes of the shared parameters: those that the noise makes, and those of a population.

One odd set can be explained by a wide population, or be left unexplained by a narrow one. Given
each set's quadratic, the marginal posterior of a population's sd is in closed form, so its modes
cost no call to find.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._arrays.linalg import log_sum_exp
from ..._settings import SETTINGS
from ..._types import Array
from .optimiser import SetOptimiser, within_priors

_GRID, DISBELIEF, _MOST_DOUBTED = 240, 1e3, 3


def population_modes(point: SetOptimiser) -> Iterator[tuple[Array, float]]:
    """Points u at the other modes of each population, with the log of their relative mass."""
    target, u = point.target, point.u[None]
    if not target.pooled:
        return
    quadratic, (means, sds) = point.slopes().quadratic, target.population(u)
    for p, (of_mean, of_sd) in enumerate(target.blocks.population.columns.T):
        if of_sd < 0:
            continue
        # What the data say of each member: its Gaussian under the population, with that removed.
        wide, own = sds.copy(), np.arange(target.pooled) == p
        wide[0, p] = 30 * np.hypot(sds[0, p], np.ptp(target.members(u)[0, :, p]))
        loose = within_priors(target, target.with_population(u, means, wide))
        given, width = quadratic.conditional(target, loose), target.population(loose)[1][0, p]
        total = given.curvature.sd[:, p] ** -2.0
        precision = np.maximum(total - width**-2.0, 1e-6 * total)
        values = means[0, p] + (given.mean[0, :, p] - means[0, p]) * total / precision
        least = min(precision.max() ** -0.5, sds[0, p]) / 30
        grid = np.geomspace(least, max(10 * np.ptp(values), 10 * sds[0, p]), _GRID)
        weights = 1 / (1 / precision + grid[:, None] ** 2)
        mean = weights @ values / weights.sum(axis=1) if of_mean >= 0 else means[0, p] + 0 * grid
        log_p = (np.log(weights) - weights * (values - mean[:, None]) ** 2).sum(axis=1) / 2
        log_p += np.log(grid) - (of_mean >= 0) * np.log(weights.sum(axis=1)) / 2
        columns = np.array([of_mean, of_sd])
        points = target.with_population(
            np.tile(u, (_GRID, 1)),
            np.where(own, mean[:, None], means),
            np.where(own, grid[:, None], sds),
        )
        prior = target.column_prior(points)[:, columns] - target.population_slopes(points)[:, :, p]
        log_p = np.nan_to_num(
            log_p + prior[:, columns >= 0].sum(axis=1), nan=-np.inf, neginf=-np.inf
        )
        pieces = _between_valleys(log_p)
        masses = [float(log_sum_exp(log_p[rows, None])[0]) for rows in pieces]
        here = np.argmax([rows[-1] >= np.searchsorted(grid, sds[0, p]) for rows in pieces])
        for i, rows in enumerate(pieces):
            if i != here:
                yield points[rows[log_p[rows].argmax()]], masses[i] - masses[here]


def _between_valleys(log_p: Array) -> list[Array]:
    """The indices, cut at the bottom of each valley."""
    lower = np.minimum(np.maximum.accumulate(log_p), np.maximum.accumulate(log_p[::-1])[::-1])
    deep = np.flatnonzero(lower - log_p > SETTINGS.shallow_valley)
    valleys = np.split(deep, np.flatnonzero(np.diff(deep) > 1) + 1) if len(deep) else []
    return np.split(np.arange(len(log_p)), [rows[log_p[rows].argmin()] for rows in valleys])


def believing_one_group(point: SetOptimiser) -> Iterator[Array]:
    """Points u that fit one group, with the noise of the others held far too large.

    The groups are those that the fit believes least.
    """
    target, likelihood = point.target, point.target.likelihood
    link, first, group = likelihood.link, target.n - likelihood.parameters, likelihood.group
    sizes = link.free & ~np.isin(link.names, list(likelihood.noise.shapes))
    moved = (target.blocks.shared < first).any() or target.pooled
    if not (group.any() and sizes.any() and likelihood.noise.positive and moved):
        return
    weights, misfit = (a[0, : target.m] for a in likelihood.weigh(point.F[None], point.F))
    # Residuals that a better fit would remove vary smoothly, or share a sign.
    doubt = np.bincount(group[1:], misfit[1:] * misfit[:-1] * (group[1:] == group[:-1]), len(sizes))
    doubt += np.bincount(group, misfit) ** 2 / np.bincount(group)
    for believed in np.argsort(-doubt)[:_MOST_DOUBTED]:
        x, others = target.to_x(point.u[None]), np.arange(len(sizes)) != believed
        columns = first + link.columns[sizes & others[:, None]]
        scale = np.median(1 / weights[(group == believed) & (weights > 0)])
        typical = np.median(1 / weights[weights > 0])
        x[:, columns] *= DISBELIEF * max(scale / typical, 1)
        u = target.prior.to_w(np.clip(x, target.prior.low, target.prior.high))[0]
        u = np.where(np.isin(np.arange(target.n), columns), u, point.u[: target.n])
        other = point.moved_to(np.append(u, point.u[target.n :]))
        other.held = np.isin(np.arange(len(point.u)), columns)
        if other.log_densities().sum() > -np.inf:
            other.together(SETTINGS.set_iterations // 2)
            x = target.to_x(other.u[None])
            x[:, first:] = likelihood.start(target.model.evaluate(x, False).f)
            w = target.prior.to_w(np.clip(x, target.prior.low, target.prior.high))[0, first:]
            other.u[first : target.n] = np.clip(np.nan_to_num(w), -3, 3)
            yield other.u
