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
from .pool import Pool, completed, from_chains, merge
from .proposals import affine_patch, refit, standard, with_heavy_tail
from .survey import Survey

_MOST_ROUNDS = 10
_GROWTH = 1.7
_POOL = 12_000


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
    pool: Pool | None
    rounds: int
    size: float  # calls for the next round
    spread: Array  # (n,) of the pool
    done: bool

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
    return Warmup(state, options, None, 0, size, np.zeros(n), False)


def next_round(rng: np.random.Generator, target: Target, warm: Warmup, ess: int) -> Warmup:
    k, options = len(warm.state.u), list(warm.options)
    lead = max(option.merit for option in options)
    start_calls = target.model.calls

    share = 1.0 if not warm.rounds or options[0].merit > 0.3 * lead else 0.4
    steps = math.ceil(share * min(warm.size, 30_000) / k)
    mixture = options[0].move
    state, weighted, offers, progress_alone = trials.try_mixture(rng, target, mixture, warm.state, steps)
    options[0] = options[0]._replace(progress=progress_alone)
    # Earlier rounds were further from equilibrium.
    older = [] if warm.pool is None else [warm.pool._replace(weights=warm.pool.weights * 0.5)]
    pools = [from_chains(state, 0.2)]

    for i in sorted(range(1, len(options)), key=lambda i: -options[i].merit):
        budget = _budget(target, options, i, warm)
        if budget is None:
            continue
        move = options[i].move
        trial = trials.try_local(
            rng, target, move, state, 1 if isinstance(move, Curved) else 2, budget
        )
        count = len(trial.states.u)
        state, visited = (
            take(trial.states, np.arange(count - k, count)),
            take(trial.states, np.arange(k, count)),
        )
        progress = trials.progress(trial, k, merge([*older, weighted, *pools, from_chains(visited, 0.1)]))
        pools.append(from_chains(visited, max(progress, 0.5 * k / count)))
        cost = trial.calls * trials.call_cost(type(move), target)
        options[i] = Option(trial.move, progress, trial.calls, cost)

    # The local moves have been to places that the proposal may miss.
    walked = merge(pools)
    log_w = walked.state.log_p - mixture.proposal.log_density(walked.state.u)
    missed = np.average(offers.excess(log_w), weights=walked.weights)
    progress = min(progress_alone, 1.2 * offers.progress(log_w, walked.weights))
    options[0] = options[0]._replace(progress=progress)
    pool = merge([*older, completed(weighted, walked, offers.excess(log_w))]).thinned(rng, _POOL)
    _replace_stranded(rng, state, warm.state)
    weights = pool.weights / pool.weights.sum()
    spread = weights @ np.abs(pool.state.u - weights @ pool.state.u)
    reference = (
        warm.spread if warm.rounds else 0.8 * np.linalg.norm(warm.proposal.patches[0].axes, axis=1)
    )
    settled = pool.size > 40 + 4 * target.n and (spread < 1.4 * reference).all()

    best = max(options, key=lambda option: option.merit)
    settled = settled and (best is not options[0] or missed < 0.05)
    sampling = ess * best.calls / max(best.progress, 1e-9)
    spent = target.model.calls - start_calls
    worthwhile = spent * (_GROWTH + 1.5) < 0.25 * sampling * (1 - best.merit)
    done = (settled and not worthwhile) or warm.rounds + 1 >= _MOST_ROUNDS

    if options[0].progress < 0.85:
        options[0] = options[0]._replace(move=Mixture(refitted(rng, options, pool)))
    return Warmup(state, options, pool, warm.rounds + 1, warm.size * _GROWTH, spread, bool(done))


def refitted(rng: np.random.Generator, options: list[Option], pool: Pool) -> Proposal:
    """The mixture's proposal, fitted to the pool. The Hamiltonian metric is a candidate too."""
    n = pool.state.u.shape[1]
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
    calls = 1 if target.probes is None else (target.n + 1) / 2
    return warm.size * (
        calls if option.merit >= options[0].merit else 0.3 * option.merit / lead + 0.1
    )


def _replace_stranded(rng: np.random.Generator, state: State, before: State) -> None:
    """Restart, from another, each chain that has sat far below the rest for a whole round."""
    low = state.log_p < np.median(state.log_p) - 10 - state.u.shape[1]
    stranded = low & (state.log_p == before.log_p)
    if stranded.any():
        donors = rng.choice(np.flatnonzero(~stranded), stranded.sum())
        put(state, np.flatnonzero(stranded), take(state, donors))


class Plan(NamedTuple):
    """A frozen cycle of moves, each with its number of steps."""

    moves: list[Any]
    steps: list[int]
    calls: list[float]  # per chain and step
    progress: float  # the expected ESS per step


def chosen(warm: Warmup) -> tuple[Option, Option]:
    """The two best moves. With several modes, the mixture move is one of them."""
    first, second, *_ = sorted(warm.options, key=lambda option: -option.merit)
    if warm.proposal.modes.any() and not isinstance(first.move, Mixture):
        return first, warm.options[0]
    return first, second


def without_curved(warm: Warmup) -> Warmup:
    """Drop the move that needs a true Jacobian. If it was to be used, warm-up goes on."""
    options = [option for option in warm.options if not isinstance(option.move, Curved)]
    return warm._replace(options=options, done=warm.done and warm.rounds >= _MOST_ROUNDS)


def freeze(warm: Warmup, length: float) -> Plan:
    """Share the cost between the chosen moves by the squares of their merits.

    `length` is the ESS wanted from each chain.
    """
    first, second = chosen(warm)
    share = second.merit**2 / max(first.merit**2 + second.merit**2, 1e-300)
    share = max(
        share, 0.3 if isinstance(second.move, Mixture) and warm.proposal.modes.any() else 0.06
    )
    # A local move starts with a call that a longer stretch of it would spread out.
    restart = 0 if isinstance(second.move, Mixture) else second.cost / second.calls
    ratio = (second.cost + restart) * (1 - share) / share / first.cost
    progress = max(first.merit * first.cost, 0.01)
    many = int(np.clip(ratio, 16, max(16, length / progress / 2)))
    few = max(1, round(many / ratio))
    moves = [
        m._replace(max_steps=64) if isinstance(m, Hamiltonian) else m
        for m in (second.move, first.move)
    ]
    expected = (many * progress + few * second.merit * second.cost) / (many + few)
    return Plan(moves, [few, many], [second.calls, first.calls], expected)


def final_chains(rng: np.random.Generator, warm: Warmup, k: int) -> State:
    """k starting points: the warm-up's own chains, and then picks from the pool."""
    have = len(warm.state.u)
    if k <= have or warm.pool is None:
        return take(warm.state, np.arange(k) % have)
    more = take(warm.pool.state, warm.pool.pick(rng, k - have))
    return State(*map(np.concatenate, zip(warm.state, more, strict=True)))
