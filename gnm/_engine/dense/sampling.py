"""Sampling under a frozen cycle of moves, one turn of it at a time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays.batch import concatenate, take
from ..._density.target import State, Target
from ..._kernels.kernel import Kernel, Trials
from ..._types import Array
from ..record import MoveUse
from . import importance
from .exploration import Move

_TURN, _TURN_SIZE = 100, 2**18  # steps of one turn of the cycle, and numbers in its draws
_STORED_ESS = 0.1  # slow steps are stored so far apart that each is worth about this
_WEAK_STEPS = 8  # the weaker move's most steps for a stored draw, so that it runs often
_FITTED = 4000  # draws


class Cycle(NamedTuple):
    """The mixture move and a local move. Each makes its share of a turn's stored draws."""

    kernels: list[Kernel]
    shares: Array
    thinning: Array  # the steps that each takes for one stored draw
    calls: float  # for a stored draw
    ess: float  # of a stored draw, as predicted
    weighted: bool  # whether the mixture move makes most of the ESS, so that its weights matter

    @property
    def needs_true_jacobian(self) -> bool:
        return any(kernel.needs_true_jacobian for kernel in self.kernels)


class Sampling(NamedTuple):
    chains: State
    trials: Trials  # of the mixture move
    goal: int  # the length at which to check for convergence next
    ess: float  # per chain and stored step, as last known
    first_call: int
    taken: Array  # steps of single chains, for each kernel
    accepted: Array


def choose_cycle(target: Target, mixture: Move, local: list[Move], least: list[float]) -> Cycle:
    """Share the cost between the mixture move and the best local one, steeply by ESS per cost."""
    moves = [mixture, max(local, key=lambda move: move.ess_per_cost(target))]
    rates = np.array([move.ess_per_cost(target) for move in moves]) + 1e-9
    costs = np.array([move.cost(target) for move in moves])
    spent = np.maximum(rates**4 / (rates**4).sum(), least)
    # Stored draws should be worth about the same, or the repeats of the weaker move would dominate.
    ess, main = rates * costs, (spent * rates).argmax()
    every = np.clip(_STORED_ESS / ess[main], 1, _TURN)
    thinning = np.clip(every * ess[main] / ess, 1, max(every, _WEAK_STEPS)).astype(int)
    rows = spent / costs / thinning
    steps = rows / rows.sum() * thinning
    calls, kernels = float(steps @ [move.calls for move in moves]), [move.kernel for move in moves]
    return Cycle(kernels, rows / rows.sum(), thinning, calls, float(steps @ ess), bool(main == 0))


def turn(
    rng: np.random.Generator, target: Target, cycle: Cycle, now: Sampling, wanted: int
) -> tuple[Sampling, Array]:
    """One turn, of `wanted` stored draws for each chain at most, and its rows.

    A turn starts from positions alone, so a checkpoint need hold nothing else.
    """
    (k, n), model = now.chains.u.shape, target.model
    affordable = (model.limit - model.calls) / (2 * k * cycle.calls)
    longest = min(_TURN / math.sqrt(cycle.calls), _TURN_SIZE / (k * n * cycle.thinning.max()))
    length, made = max(1, int(min(wanted, longest, affordable))), now.taken / k / cycle.thinning
    # Rounding carries over from turn to turn, so that a move with a small share has its steps.
    first = int(np.clip(cycle.shares[0] * (made.sum() + length) - made[0] + 0.5, 0, length))
    steps = cycle.thinning * [first, length - first]

    state, trials, stored, accepted = now.chains, [now.trials], [], now.accepted.copy()
    for i in np.flatnonzero(steps):
        walk, every = cycle.kernels[i].walk(rng, target, state, steps[i]), cycle.thinning[i]
        state, accepted[i] = walk.end, accepted[i] + walk.accepted
        stored.append(
            take(walk.visited, np.arange(steps[i] * k).reshape(-1, k)[every - 1 :: every].ravel())
        )
        trials += [] if walk.trials is None else [walk.trials]
    now = now._replace(chains=state, trials=importance.thinned(rng, *trials), accepted=accepted)
    return now._replace(taken=now.taken + steps * k), as_rows(rng, target, concatenate(stored), k)


def as_rows(rng: np.random.Generator, target: Target, states: State, chains: int) -> Array:
    """States, step after step, as (chains, steps, columns): parameters, then noise scales."""
    rows = np.hstack([target.to_x(states.u), target.likelihood.draw_scales(rng, states.squares)])
    return rows.reshape(-1, chains, rows.shape[1]).transpose(1, 0, 2)


def move_uses(cycle: Cycle, now: Sampling) -> list[MoveUse]:
    uses = [
        MoveUse(kernel.name, taken / now.taken.sum(), moved / taken)
        for kernel, taken, moved in zip(cycle.kernels, now.taken, now.accepted, strict=True)
        if taken
    ]
    return sorted(uses, key=lambda use: -use.share)


def revisit(target: Target, draws: Array, most: int = _FITTED) -> State:
    """The state at up to `most` evenly spaced draws (chains, length, n), chain after chain."""
    chains, length, n = draws.shape
    x = draws[:, :: -(-length // max(1, most // chains))].reshape(-1, n)
    return target.density(target.from_x(x))
