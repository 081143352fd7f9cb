"""Local moves in warm-up: they go where the approximation does not, and show what they cost.

They run on p to a power below one, since a tail with a thousandth of the mass still moves an error
bar. Cost is counted in model calls, never by the clock, so that a seed repeats.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._approximation.approximation import Approximation
from ..._approximation.sample import WeightedSample
from ..._arrays.batch import concatenate
from ..._density.target import State, Target
from ..._kernels.crank_nicolson import CrankNicolson
from ..._kernels.curved import Curved
from ..._kernels.hamiltonian import Hamiltonian
from ..._kernels.kernel import Kernel, Walk
from ..._kernels.random_walk import RandomWalk
from ..._search.findings import Findings
from ..._settings import SETTINGS
from ..._types import Array
from .importance import Evaluations

_TRIAL_SHARE = 0.15  # of a round's calls, for each move that is not the best so far
_LEAST_POWER = 0.4  # below it, a tail that falls as a power of the parameter has no end


class Move(NamedTuple):
    """A kernel with what was last measured of it, for one step of one chain."""

    kernel: Kernel
    ess: float = math.nan  # until it has been tried
    calls: float = 1.0

    def cost(self, target: Target) -> float:
        return self.calls * self.kernel.cost(target)[1]

    def ess_per_cost(self, target: Target) -> float:
        return 0.0 if math.isnan(self.ess) else self.ess / self.cost(target)


def local_moves(found: Findings, q: Approximation) -> list[Move]:
    """The first of them runs beside the mixture move where none has been tried."""
    mode, n = found.modes.optima.rows([0]), len(found.best)
    R, axes = mode.curvature.R[0], mode.curvature.axes[0]
    kernels = [
        CrankNicolson(q),
        RandomWalk(q.components[-1]),
        Hamiltonian(mode.u[0], axes, R, min(1.2, 2.2 / n**0.25)),
        Curved(1.0, float(np.clip(3 * found.geometry.model_error, 1e-4, 0.02))),
    ]
    return [Move(kernel) for kernel in kernels if kernel.name not in SETTINGS.without]


def explore(
    rng: np.random.Generator,
    target: Target,
    q: Approximation,
    moves: list[Move],
    seen: Evaluations,
    starts: Array,
    mixture_ess: float,
    calls: float,
) -> tuple[list[Move], Evaluations]:
    """Try the moves, and run the best. Returns them as tuned, and `seen` with their points.

    A move that follows q mixes quickly, but only where q is. So the best of those that do not
    follow it always runs too, until it has had a fair chance to find a hole in q.
    """
    power = max(1 - SETTINGS.exploring / math.sqrt(target.n), _LEAST_POWER)
    tempered, moves, sample = replace(target, power=power), list(moves), seen.sample()
    state, walks, worth, chains = tempered.density(starts), list[Walk](), 0.0, len(starts)

    def run(i: int, budget: float) -> None:
        nonlocal state, worth
        kernel, steps, first = moves[i].kernel, 1, target.model.calls
        while steps:  # in windows of doubling length, each of which tunes the next
            before = target.model.calls
            walks.append(walk := kernel.walk(rng, tempered, state, steps))
            kernel, state = kernel.adapt(tempered, q, walk), walk.end
            each = max(target.model.calls - before, chains) / steps
            left = max(0, int((budget - (target.model.calls - first)) / each))
            steps = left if left < 4 * steps else 2 * steps
        moves[i] = Move(kernel, _ess_per_step(walks, sample, power), each / chains)
        worth += moves[i].ess / moves[i].calls * (target.model.calls - first)

    def ess_per_cost(i: int) -> float:
        return moves[i].ess_per_cost(target)

    least = [math.prod(move.kernel.cost(target)) for move in moves]
    free = [i for i in np.argsort(least).tolist() if not moves[i].kernel.follows_q]
    leader = max(free, key=ess_per_cost)
    for i in free:
        could_win = i == free[0] or 1 / least[i] > max(mixture_ess / 3, *map(ess_per_cost, free))
        affordable = moves[i].calls * chains < _TRIAL_SHARE * calls and i != leader
        if could_win and (math.isnan(moves[i].ess) or affordable):
            run(i, _TRIAL_SHARE * calls)
    best = moves[leader := max(free, key=ess_per_cost)]
    enough = SETTINGS.explored_ess * best.calls / max(best.ess, 1e-9)
    run(
        leader,
        max(min(enough, SETTINGS.exploring_calls * calls), calls / 2, 2 * chains * best.calls),
    )
    for i in sorted(set(range(len(moves))) - set(free)):
        run(i, calls / 2)

    visited = concatenate([walk.visited for walk in walks])
    visited = visited._replace(log_p=visited.log_p / power)
    weights = np.exp((1 - power) * (visited.log_p - visited.log_p.max()))
    return moves, seen.with_visits(visited, weights, max(worth, chains / 2))


def _ess_per_step(walks: list[Walk], sample: WeightedSample, power: float) -> float:
    """In the last walk's slowest directions, from the mean squared jump against the spread."""

    def columns(state: State) -> Array:
        return np.column_stack([state.u, state.log_p / power])

    walk, visited = walks[-1], columns(concatenate([walk.visited for walk in walks]))
    spread = np.vstack([np.column_stack([sample.u, sample.log_p]), visited])
    weights = np.append(sample.weights, np.full(len(visited), 1 / len(visited))) / 2
    centre = weights @ spread
    limit = 2.5 * (weights @ np.abs(spread - centre))  # like ranks, this discounts far tails
    spread = np.clip(spread - centre, -limit, limit)
    path = np.clip(columns(concatenate([walk.start, walk.visited])) - centre, -limit, limit)
    variance, k = weights @ spread**2 - (weights @ spread) ** 2, len(walk.start.u)
    jumps = np.nan_to_num(np.mean((path[k:] - path[:-k]) ** 2, axis=0) / (2 * variance), posinf=0)
    slowest = np.sort(jumps[:-1])[: 1 + len(jumps) // 4].mean()
    jump = min(slowest, 2 * jumps[-1] + 0.5 * slowest, 1.0)
    return float(jump / (2 - jump))
