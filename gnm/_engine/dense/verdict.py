"""Whether a run has converged, and how far it is from that.

Chains that share one approximation agree on whatever it misses, so ESS and R-hat are not enough.
The verdict also looks at the weights of the trials, at the longest stay, and at each mode.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._approximation.sample import WeightedSample
from ..._arrays import diagnostics
from ..._density.target import Target
from ..._search.findings import Findings
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import Job
from ..mode_weights import weigh_modes
from ..outcomes import Code, Judgement, Test, point, remark
from ..record import Mode
from . import importance
from .sampling import Cycle, Sampling
from .warmup import Warmup


def with_own_tests(
    judged: Judgement,
    job: Job,
    found: Findings,
    warm: Warmup,
    cycle: Cycle,
    now: Sampling,
    draws: Array,
) -> Judgement:
    """For the draws (chains, length, n)."""
    limit = SETTINGS.heaviest / math.sqrt(job.ess)
    tests = [*judged.tests, longest_stay(job.prior.names, draws, limit)]
    if cycle.weighted:
        tests.append(_outlying_weights(job, found, warm, now, limit))
    if not found.modes.parents.any():
        return Judgement(judged.figures, tests)
    modes, labels, crossing = _weigh_modes(job, found, warm, draws)
    return Judgement(judged.figures, [*tests, crossing], modes, labels)


def longest_stay(names: list[str], draws: Array, limit: float) -> Test:
    """A chain that stays long stands where the moves seldom go, so there may be more of it."""
    moved = np.ones(draws.shape[:2], bool)
    moved[:, 1:] = (draws[:, 1:] != draws[:, :-1]).any(axis=2)
    starts = np.flatnonzero(moved)
    stays = np.diff(starts, append=moved.size)
    chain, step = divmod(starts[stays.argmax()], draws.shape[1])
    failure = remark(Code.LONG_STAY, count=stays.max(), point=point(names, draws[chain, step]))
    return Test(stays.max() / moved.size / limit, failure)


def _outlying_weights(job: Job, found: Findings, warm: Warmup, now: Sampling, limit: float) -> Test:
    """A trial of outlying weight stands for a region that the approximation seldom reaches."""
    own, known = importance.shares(now.trials), importance.shares(now.trials, warm.log_w)
    # Of the points that warm-up knows, so much mass may lie beyond the limit.
    order = np.argsort(-known)
    edge = order[np.searchsorted(np.cumsum(warm.sample.weights[order]), 2 * limit)]
    share, u = known[edge], warm.sample.u[edge]
    if len(own) and own.max() > share:
        share, u = own.max(), now.trials.u[own.argmax()]
    x = found.shape(job.target).to_x(u[None])[0]
    return Test(share / limit, remark(Code.HEAVY_TRIAL, point=point(job.prior.names, x)))


def _weigh_modes(
    job: Job, found: Findings, warm: Warmup, draws: Array
) -> tuple[list[Mode], Array | None, Test]:
    count, target = len(found.locations), found.shape(job.target)
    labels = found.modes.labels(target.from_x(draws.reshape(-1, target.n))).reshape(draws.shape[:2])
    # A mode that warm-up finds heavy must be reached. So must one whose Laplace mass is, with a
    # margin for how rough that is.
    expected = np.bincount(found.modes.labels(warm.sample.u), warm.sample.weights, count)
    expected = np.maximum(expected, found.modes.shares() / SETTINGS.laplace_error)
    return weigh_modes(job.prior.names, job.ess, labels, found.locations, expected)


def agree(target: Target, rows: Array, sample: WeightedSample) -> bool:
    """Whether stored draws could be of the posterior for which a new sample stands."""
    draws, order = rows[:, :, : target.n], np.argsort(sample.u, axis=0)
    x = target.to_x(sample.u)
    for j, level in itertools.product(range(target.n), (0.1, 0.5, 0.9)):
        edge = order[np.searchsorted(np.cumsum(sample.weights[order[:, j]]), level), j]
        below = draws[:, :, j] < x[edge, j]
        size = diagnostics.ess(below) if below.shape[1] >= diagnostics.FEWEST_DRAWS else len(below)
        error = math.sqrt(level * (1 - level) * (1 / size + 1 / min(sample.size, 200)))
        if abs(below.mean() - level) > min(5 * error, 0.8):
            return False
    return True
