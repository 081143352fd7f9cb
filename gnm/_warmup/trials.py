"""Try one move briefly: tune it, and measure its progress and its cost.

Cost is counted in model calls and problem size, never by the clock, so that a seed repeats.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import take
from .._moves.curved import Curved
from .._moves.gauss_newton import GaussNewton
from .._moves.hamiltonian import LONGEST_PATH, Hamiltonian
from .._moves.mixture import Mixture
from .._target.target import State, Target
from .._types import Array
from .pool import Pool

Local = GaussNewton | Curved | Hamiltonian
_ACCEPTANCE = 0.84


class Trial(NamedTuple):
    move: Any  # as it was tuned
    start: State
    visited: State  # (steps * k, ...), step after step
    calls: float  # per chain and step

    @property
    def steps(self) -> int:
        return len(self.visited.u) // len(self.start.u)

    @property
    def end(self) -> State:
        count = len(self.visited.u)
        return take(self.visited, np.arange(count - len(self.start.u), count))


def call_cost(move: type, target: Target) -> float:
    """What a call costs a move, against one that needs no Jacobian."""
    if move is Mixture or target.probes is not None:  # differences are counted as calls
        return 1.0
    return 1.5 if move is Hamiltonian else 1.5 + target.n / (8 if move is Curved else 16)


def least_cost(move: type, target: Target) -> float:
    """The least that a step can cost."""
    calls = (1 if target.probes is None else target.n + 1) * (5 if move is Curved else 1)
    return calls * call_cost(move, target)


def call_factor(target: Target) -> float:
    """With differences, local moves need more calls to get anywhere."""
    return 1 if target.probes is None else (target.n + 1) / 2


def try_local(
    rng: np.random.Generator, target: Target, move: Local, state: State, budget: float
) -> Trial:
    """A step or two, and more while they have used less than `budget` calls."""
    first, k = target.model.calls, len(state.u)
    point: Any = move.start(target, state.u)
    before, states, gradients = target.model.calls, list[State](), []
    least = 1 if isinstance(move, Curved) else 2
    while len(states) < least or (target.model.calls - first < budget and len(states) < 1000):
        point, outcome = move.step(rng, target, point)
        states.append(point.state)
        rate = np.count_nonzero(outcome) / k
        if isinstance(move, Hamiltonian):
            gradients.append(point.gradient)
            size = move.step_size * math.exp((rate - _ACCEPTANCE) * 1.5 / math.sqrt(len(states)))
            move = move._replace(step_size=min(max(size, 1e-6), LONGEST_PATH))
        elif isinstance(move, Curved):
            move = move._replace(t=min(max(move.t * math.exp(2 * (rate - 0.35)), 1e-3), 1.0))
    visited = State(*map(np.concatenate, zip(*states, strict=True)))
    if isinstance(move, Hamiltonian) and target.power == 1:
        move = _refit_metric(move, visited.u, np.concatenate(gradients))
    return Trial(move, state, visited, max(target.model.calls - before, 1) / len(visited.u))


def try_tails(
    rng: np.random.Generator, target: Target, move: Local, state: State, budget: float, power: float
) -> Trial:
    """The same on p to a power. The states come back with log p itself."""
    if isinstance(move, Hamiltonian):
        widen = 1 / math.sqrt(power)
        move = move._replace(axes=move.axes * widen, inverse=move.inverse / widen)
    trial = try_local(rng, replace(target, power=power), move, state, budget)
    return trial._replace(visited=trial.visited._replace(log_p=trial.visited.log_p / power))


def _refit_metric(move: Hamiltonian, u: Array, gradient: Array) -> Hamiltonian:
    """The Gaussian that matches both the points and the gradients at them.

    Its covariance S solves S Cov(gradient) S = Cov(u). For a Gaussian target that is exact from
    n + 1 points, however they are spread, where Cov(u) alone would need thousands.
    """
    z, g = (u - move.centre) @ move.inverse.T, gradient @ move.axes
    (count, n), z_mean, g_mean = z.shape, z.mean(axis=0), g.mean(axis=0)
    z, g, old = z - z_mean, g - g_mean, (5 + n / 2) * np.eye(n)
    if not np.isfinite(np.square(z).sum() + np.square(g).sum()):
        return move
    try:
        L = np.linalg.cholesky(z.T @ z + old)
        values, vectors = np.linalg.eigh(L.T @ (g.T @ g + old) @ L)
        root = L @ vectors / np.maximum(values, 1e-12 * values.max()) ** 0.25
        inverse = np.linalg.solve(root, move.inverse)
    except np.linalg.LinAlgError:
        return move
    centre = move.centre + move.axes @ (z_mean + root @ (root.T @ g_mean)) * count / (count + 5)
    return move._replace(centre=centre, axes=move.axes @ root, inverse=inverse)


def progress(trial: Trial, pool: Pool) -> float:
    """ESS per step in the slowest directions, from the mean squared jump against the spread."""
    weights = pool.weights / pool.weights.sum()
    spread = np.column_stack([pool.state.u, pool.state.log_p])
    centre = weights @ spread
    limit = 2.5 * (weights @ np.abs(spread - centre))  # like ranks, this discounts far tails
    spread = np.clip(spread - centre, -limit, limit)
    path = np.concatenate([np.column_stack(states[:2]) for states in (trial.start, trial.visited)])
    path, k = np.clip(path - centre, -limit, limit), len(trial.start.u)
    variance = weights @ spread**2 - (weights @ spread) ** 2
    jumps = np.nan_to_num(np.mean((path[k:] - path[:-k]) ** 2, axis=0) / (2 * variance), posinf=0)
    slowest = np.sort(jumps[:-1])[: 1 + len(jumps) // 4].mean()
    jump = min(slowest, 2 * jumps[-1] + 0.5 * slowest, 1.0)
    return float(jump / (2 - jump))
