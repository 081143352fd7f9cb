"""Fit a bent model's proposal to Laplace's approximation of the shared parameters' marginal.

Its coefficients and sds make funnels and long tails, which a few hundred draws cannot show. With a
density at hand, importance sampling finds those, as in the dense engine's warm-up.
"""

from __future__ import annotations

import numpy as np

from ..._approximation.approximation import Approximation
from ..._approximation.fitting import fit
from ..._density.mixed_curvature import MixedQuadratic
from ..._density.mixed_target import MixedTarget
from ..._density.target import State
from ..._density.transform import Transform
from ..._kernels.kernel import Trials
from ..._kernels.mixed_sweep import log_prior
from ..._settings import SETTINGS
from ..._types import Array
from ..dense.importance import Evaluations

_ROUNDS = 2


def fit_marginal(
    rng: np.random.Generator,
    target: MixedTarget,
    quadratic: MixedQuadratic,
    q: Approximation,
    z: Array,
    worth: float,
) -> Approximation:
    """`q` was fitted to the draws z, and keeps a share in case the approximation is poor."""
    if z.shape[1] > SETTINGS.most_to_bend:
        return q
    log_p, new = _log_density(target, quadratic, z), q
    seen = Evaluations.empty(z.shape[1]).with_visits(State(z, log_p, z), np.ones(len(z)), worth)
    count = SETTINGS.marginal_trials
    for _ in range(_ROUNDS):
        u = new.draw(rng, count)
        trials = Trials(
            u, _log_density(target, quadratic, u), new.log_density(u), np.ones(count), count
        )
        seen = seen.with_trials(rng, new, trials)
        sample = seen.sample().tempered(SETTINGS.tempering, SETTINGS.slight_share)
        new = fit(
            rng, sample, np.zeros(len(sample.u), int), q.components[0], Transform.plain(z.shape[1])
        )
    weights = np.append(SETTINGS.drawn_share * q.weights, (1 - SETTINGS.drawn_share) * new.weights)
    return Approximation([*q.components, *new.components], weights, q.points)


def _log_density(target: MixedTarget, quadratic: MixedQuadratic, z: Array) -> Array:
    """With the effects at their mean."""
    scales = z[:, : len(target.scales)]
    log_p, rows = np.full(len(z), -np.inf), np.flatnonzero(target.of_scales.within_bounds(scales))
    for own in np.array_split(rows, 1 + len(rows) // 64):
        crossing, blocks = (
            np.zeros((len(own), *a.shape)) for a in (target.blocks.crossing, target.blocks.slots)
        )
        h, values, given = quadratic.point(target, z[own], crossing, blocks)
        log_p[own] = log_prior(target, h, values, given) + target.terms_at(values).sum(axis=1)
    return np.where(np.isfinite(log_p), log_p, -np.inf)
