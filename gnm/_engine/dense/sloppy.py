"""Warm-up for a posterior that no one approximation can learn: it is covered with local Gaussians.

Each round adds Gaussians where q is too low, at heavy trials and at *scouts*. Those are chains that
were annealed from the prior. They never jump, so they stay on a sheet however light it seems, until
Gaussians cover it and trials can give it its weight. No trials are kept from round to round, since
weighing them against so many Gaussians would take too long.
"""

from __future__ import annotations

import math

import numpy as np

from ..._approximation.fitting import fit
from ..._approximation.sample import WeightedSample
from ..._arrays.batch import concatenate, take
from ..._kernels.kernel import Trials
from ..._search.findings import Findings, check_jacobian
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import Job
from . import annealing, warmup
from .importance import Evaluations
from .laplace import laplace_component, local_gaussians
from .warmup import Warmup


def is_poor(job: Job, found: Findings, warm: Warmup, mixture_ess: float) -> bool:
    """Whether no move is any good so far, and scouts could be sent out.

    Such a run must not sample yet, since it would not show what the approximation misses.
    """
    free = (move for move in warm.moves if not move.kernel.follows_q)
    step, call = SETTINGS.good_local_ess
    poor = not any(move.ess > max(step, call * move.calls) for move in free)
    poor &= mixture_ess < SETTINGS.sloppy_ess
    return poor and annealing.count(job) > 0 and not found.improper.any()


def applies(job: Job, found: Findings, warm: Warmup, mixture_ess: float) -> bool:
    """Whether the next round is of this kind."""
    tried = len(warm.seen.counts) >= SETTINGS.sloppy_rounds
    return warm.scouts is not None or (tried and is_poor(job, found, warm, mixture_ess))


def pays(job: Job, warm: Warmup, remaining: float) -> bool:
    """Whether to go on, where sampling would take `remaining` calls."""
    calls, most = job.target.model.calls, SETTINGS.sloppy_patience * max(remaining, warm.remaining)
    room = calls < SETTINGS.sloppy_calls * job.max_calls and len(warm.local.u) < SETTINGS.most_local
    return room and calls - warm.first_call < most


def adapt(
    rng: np.random.Generator, job: Job, found: Findings, warm: Warmup, trials: Trials
) -> tuple[Findings, Warmup]:
    sample, u = warm.seen.with_trials(rng, warm.q, trials).sample(), warm.scouts
    if u is None:
        found, u = annealing.first_scouts(rng, job, found, sample)
        warm = warm._replace(first_call=job.target.model.calls, remaining=math.inf)
    target, count = found.shape(job.target), len(u)
    scouts, others = target.density(u), sample.resample(rng, count)

    def least_covered(u: Array, log_p: Array, most: int) -> Array:
        lack = log_p - warm.q.log_density(u) + rng.gumbel(size=len(u))
        return u[np.argsort(-lack)[:most]]

    own = u if warm.scouts is None else least_covered(u, scouts.log_p, count // 2)
    wanted = max(count // 2, int(SETTINGS.local_growth * len(warm.local.u)))
    points = np.vstack([own, least_covered(sample.u, sample.log_p, wanted)])
    spread = np.vstack([u, others])
    new = local_gaussians(target, points, spread.mean(axis=0), spread.std(axis=0))
    local = concatenate([new, warm.local])
    gaussians = laplace_component(target, found, local)

    kept = ~annealing.lags(scouts, float(sample.weights @ sample.log_p))
    ones = np.ones(count)
    visited = WeightedSample(u, scouts.log_p, SETTINGS.scout_weight / count * ones, ones)
    sample = concatenate([sample, take(visited, np.flatnonzero(kept))]).normalised()
    q = fit(rng, sample, warmup.groups(found, sample), gaussians, target.transform)
    # A fitted component may suit the bulk better, but it leaves the rest to the Gaussians.
    q = q._replace(weights=(q.weights + np.eye(len(q.weights))[-1]) / 2)

    # The scouts move on before they judge q, which would flatter the places of its own Gaussians.
    before = target.density(np.where(kept[:, None], u, others))
    scouts = annealing.walk(rng, target, before, gaussians)
    found = found._replace(modes=found.modes.joined(before.u, scouts.u))
    seen = Evaluations.empty(target.n).with_visits(scouts, ones, count / 4)
    free = (move for move in warm.moves if not move.kernel.follows_q)
    return check_jacobian(job.target, found, scouts.u), warm._replace(
        q=q,
        moves=[move._replace(kernel=move.kernel.adapt(target, q)) for move in free],
        local=local,
        seen=seen,
        sample=(known := seen.sample().normalised()),
        log_w=known.log_p - q.log_density(known.u),
        chains=target.density(sample.resample(rng, job.chains)),
        size=SETTINGS.sloppy_trials * len(local.u),
        scouts=scouts.u,
    )
