"""Sampling under a frozen plan, one stretch of one move at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import take
from .._moves.mixture import Mixture
from .._target.target import State, Target
from .._types import Array
from .._warmup.plan import Plan
from .record import MoveUse

_STRETCH = 2**18  # numbers in the draws of one stretch
_FITTED = 4000  # draws
_NAMES = {"Mixture": "mixture", "GaussNewton": "Gauss-Newton", "Curved": "curved"}


class Sampling(NamedTuple):
    state: State
    goal: int  # the length at which to check for convergence next
    rate: float  # ESS per chain and step, as last known
    checks: int
    taken: Array  # steps of single chains, for each move of the plan
    accepted: Array


def stretch(
    rng: np.random.Generator, target: Target, plan: Plan, now: Sampling, length: int, calls: float
) -> tuple[Sampling, Array]:
    """Go on from step `length` for about `calls` calls at most.

    Returns the new rows (chains, steps, columns): the parameters, the noise scales, and with
    several modes the mode's number. A stretch starts from positions alone, so a checkpoint need
    hold nothing else.
    """
    k, n = now.state.u.shape
    ends, position = np.cumsum(plan.steps), length % sum(plan.steps)
    which = int(np.searchsorted(ends, position, side="right"))
    affordable = (
        calls / (k * plan.calls[which]) * (1 if isinstance(plan.moves[which], Mixture) else 0.5)
    )
    steps = max(
        1, int(min(ends[which] - position, now.goal - length, _STRETCH // (k * n), affordable))
    )
    states, accepted = _advance(rng, target, plan.moves[which], now.state, steps)

    columns = [target.to_x(states.u), target.noise.draw(rng, states.squares)]
    for move in plan.moves:
        if isinstance(move, Mixture) and move.proposal.modes.any():
            columns.append(move.proposal.mode_of(states.u)[:, None])
    used = np.arange(len(plan.moves)) == which
    now = now._replace(
        state=take(states, np.arange((steps - 1) * k, steps * k)),
        taken=now.taken + used * steps * k,
        accepted=now.accepted + used * accepted,
    )
    return now, np.concatenate(columns, axis=1).reshape(steps, k, -1).transpose(1, 0, 2)


def _advance(
    rng: np.random.Generator, target: Target, move: Any, state: State, steps: int
) -> tuple[State, int]:
    """The states (steps * k, ...), step after step, and how many of them were accepted moves."""
    if isinstance(move, Mixture):
        jumps = move.steps(rng, target, state, steps)
        return jumps.states, int(jumps.accepted.sum())
    point, states, accepted = move.start(target, state.u), [], 0
    for _ in range(steps):
        point, outcome = move.step(rng, target, point)
        states.append(point.state)
        accepted += int(np.count_nonzero(outcome))
    return State(*map(np.concatenate, zip(*states, strict=True))), accepted


def move_uses(plan: Plan, now: Sampling) -> list[MoveUse]:
    uses = [
        MoveUse(
            _NAMES.get(name := type(move).__name__, name), taken / now.taken.sum(), moved / taken
        )
        for move, taken, moved in zip(plan.moves, now.taken, now.accepted, strict=True)
        if taken
    ]
    return sorted(uses, key=lambda use: -use.share)


def revisit_inside(target: Target, draws: Array) -> State:
    """Points to fit a proposal to, without those that rounding has put on an edge."""
    seen = revisit(target, draws, _FITTED)
    return take(seen, np.flatnonzero(np.isfinite(seen.log_p)))


def revisit(target: Target, draws: Array, most: int) -> State:
    """The state at up to `most` evenly spaced draws (chains, length, n), chain after chain."""
    chains, length, n = draws.shape
    x = draws[:, :: -(-length // max(1, most // chains))].reshape(-1, n)
    return target.density(target.coordinates.from_w(target.coordinates.from_x(x)))
