"""Whether a run has converged, and how far it is from that.

Chains that share one approximation agree on whatever it misses, so ESS and R-hat are not enough.
The verdict also looks at the weights of the trials, at the longest stay, and at each mode.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._approximation.sample import WeightedSample
from .._arrays import diagnostics
from .._density.target import Target
from .._messages import listing, point_text
from .._search.findings import Findings
from .._settings import SETTINGS
from .._types import Array
from . import importance
from .job import Job
from .record import Mode, Verdict
from .sampling import Cycle, Sampling
from .warmup import Warmup

# The factor by which a run must grow to pass a test, and what to say if that is above one.
Test = tuple[float, str]


class Judgement(NamedTuple):
    verdict: Verdict
    modes: list[Mode]
    labels: Array | None  # (chains, length) the mode of each draw, where there are several
    shortfall: float  # at most 1 once converged


def judge(
    job: Job, found: Findings, warm: Warmup, cycle: Cycle, now: Sampling, rows: Array
) -> Judgement:
    """Judge the stored rows (chains, length, columns)."""
    about, draws = job.description, rows[:, :, : job.target.n]
    names, (ess, tail, rhat) = np.array([*about.names, *about.of_noise]), diagnostics.diagnose(rows)
    modes, labels, tests = [Mode(found.best, 1.0, 0.0)], None, list[Test]()
    if draws.shape[1] < diagnostics.FEWEST_DRAWS:
        tests.append((math.inf, f"There are too few draws to judge {listing(names)}."))
    else:
        limit = SETTINGS.heaviest / math.sqrt(job.ess)
        tests += [
            *mixing(names, job.ess, ess, tail, rhat),
            longest_stay(names[: job.target.n], draws, limit),
        ]
        if cycle.weighted:
            tests.append(_outlying_weights(job, found, warm, now, limit))
        if found.modes.parents.any():
            modes, labels, crossing = _weigh_modes(job, found, warm, draws)
            tests.append(crossing)
    reasons = [reason for factor, reason in tests if not factor <= 1]
    shortfall = max(math.inf if math.isnan(factor) else factor for factor, _ in tests)
    return Judgement(Verdict(ess, tail, rhat, reasons), modes, labels, shortfall)


def mixing(names: Array, wanted: int, ess: Array, tail: Array, rhat: Array) -> list[Test]:
    return [
        (
            float(wanted / ess.min()),
            f"{listing(names[~(ess >= wanted)])}: too few effective draws (bulk ESS "
            f"{np.floor(ess.min()):,.0f} of {wanted:,} wanted).",
        ),
        (
            float(wanted / 2 / tail.min()),
            f"{listing(names[~(tail >= wanted / 2)])}: too few effective draws in the tails (tail "
            f"ESS {np.floor(tail.min()):,.0f} of {wanted / 2:,.0f} wanted).",
        ),
        (
            float((rhat.max() - 1) / (SETTINGS.rhat - 1)),
            f"{listing(names[~(rhat <= SETTINGS.rhat)])}: the chains disagree (R-hat up to "
            f"{rhat.max():.3f}, above {SETTINGS.rhat}).",
        ),
    ]


def longest_stay(names: Array, draws: Array, limit: float) -> Test:
    """A chain that stays long stands where the moves seldom go, so there may be more of it."""
    moved = np.ones(draws.shape[:2], bool)
    moved[:, 1:] = (draws[:, 1:] != draws[:, :-1]).any(axis=2)
    starts = np.flatnonzero(moved)
    stays = np.diff(starts, append=moved.size)
    chain, step = divmod(starts[stays.argmax()], draws.shape[1])
    return stays.max() / moved.size / limit, (
        f"A chain stayed for {stays.max():,} draws at {point_text(names, draws[chain, step])}, so "
        "the posterior around that point is poorly explored."
    )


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
    return float(share / limit), (
        f"The trials seldom reach the region around {point_text(job.prior.names, x)}, so "
        "its share of the posterior is not known."
    )


def _weigh_modes(
    job: Job, found: Findings, warm: Warmup, draws: Array
) -> tuple[list[Mode], Array | None, Test]:
    """The modes with their weights, the number of each draw's mode, and a test of crossings."""
    count, target = len(found.locations), found.shape(job.target)
    labels = found.modes.labels(target.from_x(draws.reshape(-1, target.n))).reshape(draws.shape[:2])
    weights = np.bincount(labels.ravel(), minlength=count) / labels.size
    errors, needs = np.full(count, 1 / job.ess), np.zeros(count)
    # A mode that warm-up finds heavy must be reached. So must one whose Laplace mass is, with a
    # margin for how rough that is.
    expected = np.bincount(found.modes.labels(warm.sample.u), warm.sample.weights, count)
    expected = np.maximum(expected, found.modes.shares() / SETTINGS.laplace_error)
    listed = np.argsort(-weights)[: np.count_nonzero(weights >= SETTINGS.slight_share)]
    for i in np.union1d(listed, np.flatnonzero(expected > SETTINGS.mode_share)):
        inside = labels == i
        if 0 < weights[i] < 1:
            size = diagnostics.ess(diagnostics.split(inside))
            errors[i] = math.sqrt(weights[i] * (1 - weights[i]) / size)
            needs[i] = job.ess / 2 / size * (min(weights[i], 1 - weights[i]) > SETTINGS.mode_share)
        if min(expected[i], 1 - expected[i], 1 - weights[i]) > SETTINGS.mode_share:
            arrivals = (inside[:, 1:] & ~inside[:, :-1]).sum()
            needs[i] = max(needs[i], SETTINGS.crossings / max(arrivals, 1))
    modes = [Mode(found.locations[i], float(weights[i]), float(errors[i])) for i in listed]
    place = point_text(job.prior.names, found.locations[needs.argmax()])
    reason = (
        f"The chains seldom cross to the mode at {place}, so the weights of the modes are not "
        "known: bound the parameters to one mode at a time, and compare log_evidence()."
    )
    numbers = np.full(count, -1, np.int32)
    numbers[listed] = range(len(listed))
    return modes, numbers[labels] if len(listed) > 1 else None, (needs.max(), reason)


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
