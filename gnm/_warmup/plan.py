"""The end of warm-up: a frozen cycle of two moves."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import take
from .._moves.hamiltonian import Hamiltonian
from .._moves.mixture import Mixture
from .._target.target import State
from .knowledge import Option, Warmup

_LEAST_SHARE = 0.06  # of the cost, for the second move
_LONGEST_PATH = 64  # steps of one Hamiltonian path


class Plan(NamedTuple):
    """Each move takes its number of steps in turn."""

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


def freeze(warm: Warmup, length: float) -> Plan:
    """Share the cost between the chosen moves steeply by their merits.

    `length` is the ESS wanted from each chain.
    """
    first, second = chosen(warm)
    odds = (second.merit / max(first.merit, 1e-300)) ** 4
    least = _LEAST_SHARE
    if isinstance(first.move, Mixture):
        # Only the local move takes chains to, and frees them from, what the proposal misses.
        least = max(least, min(4 * warm.missed, 0.6))
    elif warm.proposal.modes.any():
        least = 0.3
    elif isinstance(second.move, Mixture):
        # Its steps are cheap but stored, and each one that is rejected repeats a draw.
        least = _LEAST_SHARE / 6
    share = max(odds / (1 + odds), least)
    # A local move starts with a call that a longer stretch of it would spread out.
    restart = 0 if isinstance(second.move, Mixture) else second.cost / second.calls
    own_cost = 1.0 if isinstance(first.move, Mixture) else first.cost
    ratio = (second.cost + restart) * (1 - share) / share / own_cost
    progress = max(np.nan_to_num(first.progress), 0.01)
    many = int(np.clip(ratio, 16, max(16, 0.6 * length / progress)))
    few = max(1, round(many / ratio))
    moves = [
        move._replace(max_steps=_LONGEST_PATH) if isinstance(move, Hamiltonian) else move
        for move in (first.move, second.move)
    ]
    expected = (many * progress + few * second.merit * second.cost) / (many + few)
    return Plan(moves, [many, few], [first.calls, second.calls], float(expected))


def final_chains(rng: np.random.Generator, warm: Warmup, k: int) -> State:
    """k starting points: the warm-up's own chains, and then picks from the pool."""
    have = len(warm.state.u)
    if k <= have or warm.pool is None:
        return take(warm.state, np.arange(k) % have)
    more = take(warm.pool.state, warm.pool.pick(rng, k - have))
    return State(*map(np.concatenate, zip(warm.state, more, strict=True)))
