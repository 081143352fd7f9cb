"""The second part of warm-up: rounds that try the moves, refit them, and end in a frozen plan.

Each round is larger than the last. They stop when the chains have spread and another round would
cost too much beside the sampling that it could shorten, so warm-up scales with `ess`.
"""

from __future__ import annotations

import math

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
from . import tails, trials
from .knowledge import Option, Warmup
from .offers import Offers
from .pool import POOL_SIZE, Pool, aged, from_chains, merge
from .proposals import MOST_TO_BEND, affine_patch, refit, standard, with_heavy_tail
from .survey import Survey

_MOST_ROUNDS = 10
_GROWTH = 1.7
_MOST_TRIALS = 30_000
_MISSED = 0.02
_FEEBLE = 0.05  # ESS per step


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
    known = merge([*aged(warm.pool), offers.pool(walked, log_w)])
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
    pool = merge([*aged(warm.pool), offers.pool(walked, log_w)]).thinned(rng, POOL_SIZE)
    warm = warm._replace(state=state, options=options, pool=pool, missed=offers.missed(log_w))
    hopeless = target.n > MOST_TO_BEND and options[0].merit < 0.5 * max(o.merit for o in options)
    if not hopeless:
        warm = tails.explore(rng, target, warm, offers, walked, ess)
    warm = _close_round(warm, ess, target.model.calls - first_call)
    if offers.promise < 0.85 or warm.missed > 0 or _untested(warm):
        fitted = warm.with_mixture(options[0]._replace(move=Mixture(refitted(rng, warm))))
        if warm.done and not hopeless:
            fitted = _retry_mixture(rng, target, fitted, walked)
            if not warm.missed and fitted.options[0].progress < 0.7 * options[0].progress:
                return warm
        return fitted
    return warm


def _offers(
    rng: np.random.Generator, target: Target, warm: Warmup, calls: float
) -> tuple[Offers, State, Array]:
    """Try the mixture move. Also returns where the chains end, and their log weights."""
    k = len(warm.state.u)
    steps = max(1, math.ceil(calls / k))
    jumps = warm.options[0].move.steps(rng, target, warm.state, steps)
    tried, ends = np.arange(k, len(jumps.log_weights)), jumps.visited[-1]
    offers = Offers(warm.proposal, take(jumps.points, tried), jumps.log_weights[k:])
    return offers, take(jumps.points, ends), jumps.log_weights[ends]


def _retry_mixture(rng: np.random.Generator, target: Target, warm: Warmup, walked: Pool) -> Warmup:
    """The last fit may have made the mixture the best move, or a worse one: only a trial tells."""
    offers, *_ = _offers(rng, target, warm, 100 + 0.1 * min(warm.size, _MOST_TRIALS))
    log_w = offers.log_weights(walked.state)
    option = _mixture_option(warm.options[0].move, offers.progress(walked, log_w))
    # These chains have shaped the proposal, so they flatter it: what it missed before still counts.
    return warm._replace(missed=max(offers.missed(log_w), warm.missed / 2)).with_mixture(option)


def _mixture_option(move: Mixture, progress: float) -> Option:
    # A poor proposal has rare long stays that a short trial does not see, so it counts for less.
    return Option(move, progress, 1.0, max(1.0, 0.25 / max(progress, 1e-3)))


def _untested(warm: Warmup) -> bool:
    """If no local move can test the proposal, it is refitted until it stops growing."""
    return not any(option.progress > _FEEBLE for option in warm.options[1:])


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
    reach = None if warm.tails is None else warm.tails.sd
    if reach is not None and best is not local and _untested(warm):
        settled = settled and warm.reach is not None and (reach < 1.15 * warm.reach).all()
    # Rounds grow geometrically, so this is about what all of them would come to with one more.
    total = spent * (_GROWTH + 1.5)
    # A better mixture could bring the cost down to a call per ESS; tuning alone gains less.
    pays = total < (0.1 if warm.tails is None else 0.4) * (sampling(best) - 1.2 * ess)
    blind = best is not local and warm.missed > _MISSED and total < 0.7 * sampling(local)
    done = (settled and not pays and not blind) or warm.rounds + 1 >= _MOST_ROUNDS
    return warm._replace(
        rounds=warm.rounds + 1,
        size=warm.size * _GROWTH,
        spread=spread,
        reach=reach,
        done=bool(done),
    )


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
    return warm.size * share * trials.call_factor(target)


def _replace_stranded(rng: np.random.Generator, state: State, before: State) -> None:
    """Restart, from another, each chain that has sat far below the rest for a whole round."""
    low = state.log_p < np.median(state.log_p) - 10 - state.u.shape[1]
    stranded = low & (state.log_p == before.log_p)
    if stranded.any():
        donors = rng.choice(np.flatnonzero(~stranded), stranded.sum())
        put(state, np.flatnonzero(stranded), take(state, donors))


def refitted(rng: np.random.Generator, warm: Warmup) -> Proposal:
    """The mixture's proposal, fitted to the pool and its tails."""
    pool, options, n = warm.pool, warm.options, warm.state.u.shape[1]
    assert pool is not None
    if warm.tails is not None and n <= MOST_TO_BEND:
        pool = tails.with_tails(pool, warm.tails)
    # The Hamiltonian metric is a Gaussian that has had the gradients to learn from.
    others = [
        affine_patch(move.centre, move.inverse, with_heavy_tail(standard(n, 30 + 10 * n), 0.05))
        for move, progress, *_ in options
        if isinstance(move, Hamiltonian) and progress > 0.2
    ]
    return refit(rng, options[0].move.proposal, pool, others)


def without_curved(warm: Warmup) -> Warmup:
    """Drop the move that needs a true Jacobian. If it was to be used, warm-up goes on."""
    options = [option for option in warm.options if not isinstance(option.move, Curved)]
    return warm._replace(options=options, done=warm.done and warm.rounds >= _MOST_ROUNDS)
