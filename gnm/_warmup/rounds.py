"""The second part of warm-up: rounds that try the moves, refit them, and end in a frozen plan.

Each round is larger than the last. They stop when the chains have spread and another round would
cost more than a fifth of the sampling that it could shorten, so warm-up scales with `ess`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import put, take
from .._moves.backoff import BackOff
from .._moves.curved import Curved
from .._moves.gauss_newton import GaussNewton
from .._moves.hamiltonian import Hamiltonian
from .._moves.mixture import Mixture
from .._moves.proposal import Proposal
from .._target.target import State, Target
from .._types import Array
from . import trials
from .offers import Offers
from .pool import Pool, from_chains, merge
from .proposals import MOST_TO_BEND, affine_patch, refit, standard, with_heavy_tail
from .survey import Survey

_MOST_ROUNDS = 10
_GROWTH = 1.7
_POOL, _MOST_TRIALS = 8000, 30_000
_TAIL_SHARE = 0.4  # the weight of the tails in a fit, against that of the posterior itself
_MISSED = 0.02


class Option(NamedTuple):
    """A move with what was last measured of it, per chain and step."""

    move: Any
    progress: float  # ESS; NaN until it has been tried
    calls: float
    cost: float

    @property
    def merit(self) -> float:
        return 0.0 if math.isnan(self.progress) else self.progress / self.cost


class Warmup(NamedTuple):
    state: State
    options: list[Option]  # the mixture move first
    size: float  # calls for the next round
    spread: Array  # (n,) the mean absolute deviation so far
    pool: Pool | None = None
    tails: Pool | None = None  # the same for p to a power below one
    tail_state: State | None = None  # the chains that explore it
    missed: float = 0.0  # the share of places at which the last proposal would have stuck
    rounds: int = 0
    done: bool = False

    @property
    def proposal(self) -> Proposal:
        return self.options[0].move.proposal


def begin(
    target: Target, found: Survey, proposal: Proposal, rule: BackOff, k: int, ess: int
) -> Warmup:
    """Put the chains on the modes in turn, with moves that are shaped by the heaviest."""
    first, n = found.peaks[0], target.n
    heavy = [peak.u for peak in found.peaks if peak.log_mass > first.log_mass - 7]
    state = take(target.density(np.array(heavy[:k])), np.arange(k) % min(len(heavy), k))
    axes = proposal.patches[0].axes
    hamiltonian = Hamiltonian(first.u, axes, first.R, min(1.2, 2.2 / n**0.25), 12)
    moves = hamiltonian, GaussNewton(rule), Curved(1.0, found.tolerance)
    options = [Option(Mixture(proposal), math.nan, 1.0, 1.0)]
    for move in moves:
        cost = trials.least_cost(type(move), target)
        options.append(Option(move, math.nan, cost / trials.call_cost(type(move), target), cost))
    size = max(200, 40 * min(n, 10), min(0.07 * ess, 2000)) * len(heavy) ** 0.7
    return Warmup(state, options, size, 0.8 * first.sd)


def next_round(rng: np.random.Generator, target: Target, warm: Warmup, ess: int) -> Warmup:
    options, first_call = list(warm.options), target.model.calls
    mixture, lead = options[0], max(option.merit for option in options)
    share = 1.0 if not warm.rounds or mixture.merit > 0.1 * lead else 0.4
    offers, state, log_w = _offers(rng, target, warm, share * min(warm.size, _MOST_TRIALS))
    options[0] = _mixture_option(mixture.move, offers.promise)

    walked = from_chains(state, 0.2)
    known = merge([*_aged(warm.pool), offers.pool(walked, log_w)])
    for i in sorted(range(1, len(options)), key=lambda i: -options[i].merit):
        if (budget := _budget(target, options, i, warm)) is not None:
            trial = trials.try_local(rng, target, options[i].move, state, budget)
            progress = trials.progress(
                trial, merge([known, walked, from_chains(trial.visited, 0.1)])
            )
            cost = trial.calls * trials.call_cost(type(trial.move), target)
            options[i], state = Option(trial.move, progress, trial.calls, cost), trial.end
            walked = merge([walked, from_chains(trial.visited, max(progress, 0.5 / trial.steps))])
    _replace_stranded(rng, state, warm.state)

    log_w = offers.log_weights(walked.state)
    options[0] = _mixture_option(mixture.move, offers.progress(walked, log_w))
    pool = merge([*_aged(warm.pool), offers.pool(walked, log_w)]).thinned(rng, _POOL)
    warm = warm._replace(state=state, options=options, pool=pool, missed=offers.missed(log_w))
    hopeless = target.n > MOST_TO_BEND and options[0].merit < 0.5 * max(o.merit for o in options)
    if not hopeless:
        warm = _explore_tails(rng, target, warm, offers, walked)
    warm = _close_round(warm, ess, target.model.calls - first_call)
    if offers.promise < 0.85 or warm.missed > 0:
        fitted = with_mixture(warm, options[0]._replace(move=Mixture(refitted(rng, warm))))
        if warm.done and not hopeless:
            fitted = _retry_mixture(rng, target, fitted, walked)
            if not warm.missed and fitted.options[0].progress < 0.7 * options[0].progress:
                return warm
        return fitted
    return warm


def with_mixture(warm: Warmup, option: Option) -> Warmup:
    return warm._replace(options=[option, *warm.options[1:]])


def _offers(
    rng: np.random.Generator, target: Target, warm: Warmup, calls: float
) -> tuple[Offers, State, Array]:
    """Try the mixture move. Also returns where the chains end, and their log weights."""
    k = len(warm.state.u)
    jumps = warm.options[0].move.steps(rng, target, warm.state, math.ceil(calls / k))
    tried, ends = np.arange(k, len(jumps.log_weights)), jumps.visited[-1]
    offers = Offers(warm.proposal, take(jumps.points, tried), jumps.log_weights[k:])
    return offers, take(jumps.points, ends), jumps.log_weights[ends]


def _retry_mixture(rng: np.random.Generator, target: Target, warm: Warmup, walked: Pool) -> Warmup:
    """The last fit may have made the mixture the best move, or a worse one: only a trial tells."""
    offers, *_ = _offers(rng, target, warm, 100 + 0.1 * min(warm.size, _MOST_TRIALS))
    log_w = offers.log_weights(walked.state)
    option = _mixture_option(warm.options[0].move, offers.progress(walked, log_w))
    # These chains have shaped the proposal, so they flatter it: what it missed before still counts.
    return with_mixture(warm._replace(missed=max(offers.missed(log_w), warm.missed / 2)), option)


def _mixture_option(move: Mixture, progress: float) -> Option:
    # A poor proposal has rare long stays that a short trial does not see, so it counts for less.
    return Option(move, progress, 1.0, max(1.0, 0.25 / max(progress, 1e-3)))


def _aged(pool: Pool | None) -> list[Pool]:
    """Earlier rounds were further from equilibrium."""
    return [] if pool is None else [pool._replace(weights=pool.weights * 0.5)]


def _explore_tails(
    rng: np.random.Generator, target: Target, warm: Warmup, offers: Offers, walked: Pool
) -> Warmup:
    """Sample p to a power below one, so that the proposal is fitted and tested in the tails.

    Tails that hold a thousandth of the mass still move an error bar, and chains at the true
    density would need thousands of draws to show that the proposal misses them.
    """
    assert warm.pool is not None
    power = max(0.3, 1 - 1.6 / math.sqrt(target.n))
    # The floor keeps out plateaus that only the power has made heavy.
    floor = np.quantile(warm.pool.state.log_p[warm.pool.pick(rng, 400)], 0.01) - 5
    scouts, missed = warm.tail_state, warm.missed
    chains = walked._replace(weights=0.2 * walked.weights)
    if scouts is not None or warm.options[0].progress < 0.5:
        local = max(warm.options[1:], key=lambda option: option.merit)
        budget = 0.7 * warm.size * _call_factor(target)
        trial = trials.try_tails(rng, target, local.move, scouts or warm.state, budget, power)
        scouts, lost = trial.end, np.flatnonzero(~(trial.end.log_p > floor))
        put(scouts, lost, take(warm.state, lost))
        seen = take(trial.visited, np.flatnonzero(trial.visited.log_p > floor))
        if len(seen.u):
            chains = from_chains(seen, max(local.progress / 2, 0.5 / trial.steps))
    log_w = offers.log_weights(chains.state)
    if scouts is not None:
        missed = max(missed, offers.missed(log_w))
    tails = merge([*_aged(warm.tails), offers.pool(chains, log_w, power, floor)])
    return warm._replace(tails=tails.thinned(rng, _POOL), tail_state=scouts, missed=missed)


def _close_round(warm: Warmup, ess: int, spent: int) -> Warmup:
    """Decide whether another round is needed, or would pay."""
    assert warm.pool is not None
    u, weights = warm.pool.state.u, warm.pool.weights / warm.pool.weights.sum()
    spread = weights @ np.abs(u - weights @ u)
    settled = warm.pool.size > 40 + 4 * u.shape[1] and (spread < 1.4 * warm.spread).all()

    def sampling(option: Option) -> float:
        return ess * option.calls / max(option.progress, 1e-9)

    best = max(warm.options, key=lambda option: option.merit)
    local = max(warm.options[1:], key=lambda option: option.merit)
    # Rounds grow geometrically, so this is about what all of them would come to with one more.
    total = spent * (_GROWTH + 1.5)
    # A better mixture could bring the cost down to a call per ESS; tuning alone gains less.
    pays = total < (0.1 if warm.tails is None else 0.4) * (sampling(best) - 1.2 * ess)
    blind = best is not local and warm.missed > _MISSED and total < 0.7 * sampling(local)
    done = (settled and not pays and not blind) or warm.rounds + 1 >= _MOST_ROUNDS
    return warm._replace(
        rounds=warm.rounds + 1, size=warm.size * _GROWTH, spread=spread, done=bool(done)
    )


def refitted(rng: np.random.Generator, warm: Warmup) -> Proposal:
    """The mixture's proposal, fitted to the pool and its tails."""
    pool, tails, options, n = warm.pool, warm.tails, warm.options, warm.state.u.shape[1]
    assert pool is not None
    if tails is not None and n <= MOST_TO_BEND:
        scale = min(_TAIL_SHARE * pool.weights.sum() / tails.weights.sum(), 3)
        pool = merge([pool, tails._replace(weights=scale * tails.weights)])
    # The Hamiltonian metric is a Gaussian that has had the gradients to learn from.
    others = [
        affine_patch(move.centre, move.inverse, with_heavy_tail(standard(n, 30 + 10 * n), 0.05))
        for move, progress, *_ in options
        if isinstance(move, Hamiltonian) and progress > 0.2
    ]
    return refit(rng, options[0].move.proposal, pool, others)


def _budget(target: Target, options: list[Option], i: int, warm: Warmup) -> float | None:
    """Calls for the trial of a local move; None if it cannot be the best of them."""
    option, lead = options[i], max(option.merit for option in options)
    rival = max(other.merit for j, other in enumerate(options) if j not in (0, i))
    if 1 / trials.least_cost(type(option.move), target) < 1.5 * rival:
        return None
    if math.isnan(option.progress):
        return None if options[0].merit > 0.3 and rival > 0.5 / target.n * option.calls else 0.0
    if option.merit < rival:
        # A loser gets another try while nothing does well, since the chains have moved on.
        return 0.0 if lead < 0.1 and (option.merit > 0.1 * lead or warm.rounds % 3 == 0) else None
    share = 0.5 if option.merit >= options[0].merit else 0.3 * option.merit / lead + 0.1
    return warm.size * share * _call_factor(target)


def _call_factor(target: Target) -> float:
    """With differences, local moves need more calls to get anywhere."""
    return 1 if target.probes is None else (target.n + 1) / 2


def _replace_stranded(rng: np.random.Generator, state: State, before: State) -> None:
    """Restart, from another, each chain that has sat far below the rest for a whole round."""
    low = state.log_p < np.median(state.log_p) - 10 - state.u.shape[1]
    stranded = low & (state.log_p == before.log_p)
    if stranded.any():
        donors = rng.choice(np.flatnonzero(~stranded), stranded.sum())
        put(state, np.flatnonzero(stranded), take(state, donors))


def without_curved(warm: Warmup) -> Warmup:
    """Drop the move that needs a true Jacobian. If it was to be used, warm-up goes on."""
    options = [option for option in warm.options if not isinstance(option.move, Curved)]
    return warm._replace(options=options, done=warm.done and warm.rounds >= _MOST_ROUNDS)
