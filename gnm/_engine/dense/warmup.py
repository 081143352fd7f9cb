"""Warm-up as one loop: draw from the approximation, weight, explore, refit.

It ends when another round would cost more than it could save in sampling. Sampling asks the same
question at each check, so a run that meets something new comes back here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._approximation.approximation import Approximation
from ..._approximation.fitting import fit
from ..._approximation.sample import WeightedSample
from ..._arrays.batch import concatenate
from ..._density.target import BATCH_SIZE, State, Target
from ..._kernels.independence import Independence
from ..._kernels.kernel import Trials, Walk
from ..._search import jacobian
from ..._search.findings import (
    Findings,
    check_jacobian,
    in_order,
    with_copies,
    with_descents,
    with_runaways,
)
from ..._search.optimiser import Optima
from ..._search.profiles import typical
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import Job
from . import importance
from .exploration import Move, explore, local_moves
from .importance import Evaluations
from .laplace import gaussians, laplace_component, local_gaussians

_OWN_COMPONENTS = 4  # modes that are fitted apart; the lighter ones share a component
_GAUSSIAN_DRAWS = 4.0  # what the search's Gaussians are worth as a sample
_MOST_TRIALS = 30_000


class Warmup(NamedTuple):
    q: Approximation
    moves: list[Move]  # the local ones
    local: Optima  # Gaussians at points that earlier approximations covered poorly
    seen: Evaluations
    sample: WeightedSample  # some of those
    log_w: Array  # of the sample, under q
    chains: State
    size: float  # trials in the next round
    first_call: int
    remaining: float = math.inf  # the calls that sampling would have taken; inf asks for a round
    scouts: Array | None = None  # (k, n) where they stand, if the posterior is sloppy


def ordered(job: Job, found: Findings) -> Findings:
    return found if job.all_copies else in_order(job.target, job.region, found)


def begin(rng: np.random.Generator, job: Job, found: Findings) -> Warmup:
    target, none = found.shape(job.target), found.tails.rows([])
    first, n = laplace_component(target, found, none), target.n
    q = Approximation([first], np.ones(1), first.outward(first.base.draw(rng, 200)).T)
    seen, moves = (
        _with_gaussians(target, found, Evaluations.empty(n)),
        local_moves(found, q),
    )
    bends = n + SETTINGS.noise_trials * target.likelihood.parameters
    size = max(SETTINGS.first_round * (1 + min(bends, 10)), min(job.ess / 20, _MOST_TRIALS))
    return Warmup(
        q, moves, none, seen, *_chains(rng, job, target, q, seen), size, target.model.calls
    )


def draw(rng: np.random.Generator, target: Target, warm: Warmup, ess: int) -> tuple[Walk, float]:
    """A round's trials, and the ESS per step that they predict for the mixture move."""
    left, most = target.model.limit - target.model.calls, min(2 * ess, _MOST_TRIALS)
    most = most if warm.scouts is None else _MOST_TRIALS
    steps = math.ceil(min(warm.size, most, max(left / 4, 1)) / len(warm.chains.u))
    walk = Independence(warm.q).walk(rng, target, warm.chains, steps)
    assert walk.trials is not None
    return walk, importance.predicted_ess(walk.trials, warm.log_w, warm.sample.weights)


def pays(job: Job, spent: float, remaining: float, before: float) -> bool:
    """Whether to adapt again, after `spent` calls of warm-up.

    Sampling would take `remaining` calls, and would have taken `before` without the last round.
    The next is expected to close as large a share of the gap to one call for each effective draw.
    """
    if job.target.model.calls > job.target.model.limit / 2:
        return False
    progress = np.clip(1 - remaining / before, SETTINGS.least_progress, 1)
    return before == math.inf or bool((remaining - job.ess) * progress > SETTINGS.patience * spent)


def adapt(
    rng: np.random.Generator,
    job: Job,
    found: Findings,
    warm: Warmup,
    trials: Trials,
    mixture_ess: float,
) -> tuple[Findings, Warmup]:
    """Learn from the trials of the present approximation, and fit the next."""
    if spills_into_copy(job, found, warm):
        found = ordered(job, with_copies(job.target, job.region, found))
        return found, begin(rng, job, found)
    seen, known = warm.seen.with_trials(rng, warm.q, trials), found
    shares = importance.shares(trials)
    outliers = [i for i in np.argsort(-shares)[:2] if shares[i] > SETTINGS.outlier_share]
    found = with_descents(job.target, job.region, found, trials.u[outliers])
    if len(known.modes.copies.u) > len(found.modes.copies.u):  # their trials were not counted
        found = ordered(job, found)
        return found, begin(rng, job, found)
    target, moves = found.shape(job.target), warm.moves
    if target.excluded is not None:
        seen = seen.where(~target.excluded(seen.points.u))
    if found is not known:
        if found.modes.optima.log_mass[0] > known.modes.optima.log_mass[0] + 1:
            seen = seen.where(seen.points.visits == 0)  # the chains were in a lighter mode
            moves = local_moves(found, warm.q)
        seen = _with_gaussians(target, found, seen)

    local, unreached = warm.local, _unreached(found, seen.sample())
    skewed = 0 if len(warm.seen.counts) else min(target.likelihood.parameters, 2)
    poor = mixture_ess < SETTINGS.poor_ess * SETTINGS.skewed_noise**skewed
    if (poor or len(unreached)) and not found.improper.any():
        starts, calls = _starts(rng, job, found, seen, unreached), warm.size
        moves, seen = explore(rng, target, warm.q, moves, seen, starts, mixture_ess, calls)
        local = _with_local(rng, target, warm, seen.sample())
    sample = seen.sample().tempered(SETTINGS.tempering, SETTINGS.slight_share)
    q = fit(
        rng,
        sample,
        groups(found, sample),
        laplace_component(target, found, local),
        target.transform,
    )
    found = with_runaways(check_jacobian(job.target, found, q.points), q.points)
    moves = [move._replace(kernel=move.kernel.adapt(target, q)) for move in moves]
    chains, size = _chains(rng, job, found.shape(job.target), q, seen), warm.size * SETTINGS.growth
    # Where the last approximation left out much, more may lie beyond: explore again, within reason.
    growing = local is not warm.local and _missed(sample, warm.q) > SETTINGS.missed_share
    growing &= target.model.calls - warm.first_call < SETTINGS.growing_calls * warm.remaining
    remaining = math.inf if growing else warm.remaining
    return found, Warmup(q, moves, local, seen, *chains, size, warm.first_call, remaining)


def _missed(sample: WeightedSample, q: Approximation) -> float:
    """The share of the sample at which q is far too low."""
    log_w = sample.log_p - q.log_density(sample.u)
    order = np.argsort(log_w)
    median = log_w[order[np.searchsorted(np.cumsum(sample.weights[order]), 0.5)]]
    return float(sample.weights @ (log_w > median + np.log(SETTINGS.missed_ratio)))


def _with_local(
    rng: np.random.Generator, target: Target, warm: Warmup, sample: WeightedSample
) -> Optima:
    """The local Gaussians, with new ones where the approximation is too low."""
    n, sample = target.n, sample.tempered(SETTINGS.tempering, SETTINGS.slight_share)
    count = min(
        SETTINGS.local_calls * warm.size / (2 * n + 1),
        SETTINGS.round_local,
        BATCH_SIZE / (target.m * n),
    )
    if n > SETTINGS.most_to_bend or count < 1:
        return warm.local
    centre = sample.weights @ sample.u
    sd = np.sqrt(sample.weights @ (sample.u - centre) ** 2)
    log_w = sample.log_p - warm.q.log_density(sample.u)
    lack = np.exp(SETTINGS.renyi * np.fmin(log_w - np.median(log_w), 6))
    u = np.unique(sample._replace(weights=sample.weights * lack).resample(rng, int(count)), axis=0)
    every = concatenate([local_gaussians(target, u, centre, sd), warm.local])
    return every.rows(np.arange(len(every.u))[: SETTINGS.most_local])


def spills_into_copy(job: Job, found: Findings, warm: Warmup) -> bool:
    """Whether the approximation reaches into an excluded copy and finds mass there."""
    if not len(found.modes.copies.u):
        return False
    u = warm.q.draw(np.random.default_rng(0), SETTINGS.fitted_points // 2)
    spilt = u[found.modes.in_copy(u)]
    if len(spilt) < (least := SETTINGS.overlap_share * len(u)):
        return False
    log_w = found.geometry.shape(job.target).density(spilt).log_p - warm.q.log_density(spilt)
    return bool((log_w > warm.sample.weights @ warm.log_w - 2).sum() >= least)


def exact_moves(target: Target, warm: Warmup) -> list[Move]:
    """The local moves that may make draws. Rough differences would bias the curved move."""
    used = [move for move in warm.moves if move.kernel.needs_true_jacobian and move.ess > 0]
    if not used or jacobian.differences_suffice(target, warm.chains.u[:4]):
        return warm.moves
    return [move for move in warm.moves if not move.kernel.needs_true_jacobian]


def _chains(
    rng: np.random.Generator, job: Job, target: Target, q: Approximation, seen: Evaluations
) -> tuple[WeightedSample, Array, State]:
    """Some of the sample, its log weights under q, and chains that start from it."""
    sample = seen.sample().thinned(rng, SETTINGS.fitted_points // 4).normalised()
    log_w = sample.log_p - q.log_density(sample.u)
    return sample, log_w, target.density(sample.resample(rng, job.chains))


def _with_gaussians(target: Target, found: Findings, seen: Evaluations) -> Evaluations:
    """The centres of the search's Gaussians as a rough sample, from which explorers can start."""
    every = concatenate(gaussians(found))
    masses = np.exp(every.log_mass - every.log_mass.max())
    return seen.with_visits(target.density(every.u), masses, _GAUSSIAN_DRAWS)


def _unreached(found: Findings, sample: WeightedSample) -> Array:
    """The search's points that are as high as draws, yet far from the sample; furthest first."""
    every = concatenate(gaussians(found))
    u = every.u[typical(every.log_p.max() - every.log_p, len(found.best))]
    order = np.argsort(sample.u, axis=0)
    below = np.cumsum(sample.weights[order], axis=0)
    ranks = [(below < share).sum(axis=0)[None] for share in (0.025, 0.975)]
    low, high = (np.take_along_axis(np.sort(sample.u, axis=0), rank, 0) for rank in ranks)
    beyond = (np.maximum(low - u, u - high) / (high - low)).max(axis=1)
    return u[np.argsort(-beyond)[: np.count_nonzero(beyond > SETTINGS.unreached)]]


def _starts(
    rng: np.random.Generator, job: Job, found: Findings, seen: Evaluations, unreached: Array
) -> Array:
    """For the explorers. Some start at the search's points, whatever the trials say of them."""
    every, count = concatenate(gaussians(found)), int(SETTINGS.scan_starts * job.explorers)
    masses = np.exp((every.log_mass - every.log_mass.max()) * (1 - SETTINGS.tempering))
    sample = seen.sample(cut=False).tempered(SETTINGS.tempering, SETTINGS.slight_share)
    searched = WeightedSample(every.u, every.log_p, masses, masses).resample(rng, count)
    points = [np.tile(unreached, (3, 1))[:count], searched, sample.resample(rng, job.explorers)]
    return np.vstack(points)[: job.explorers]


def groups(found: Findings, sample: WeightedSample) -> Array:
    labels = found.modes.labels(sample.u)
    masses = np.bincount(labels, sample.weights)
    heavy = [i for i in np.argsort(-masses)[:_OWN_COMPONENTS] if masses[i] > SETTINGS.mode_share]
    return np.where(np.isin(labels, heavy), labels, -1)
