"""Try one move briefly: tune it, and measure its progress and its cost.

Cost is counted in model calls and problem size, never by the clock, so that a seed repeats.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import take
from .._moves.curved import Curved
from .._moves.gauss_newton import GaussNewton
from .._moves.hamiltonian import LONGEST_PATH, Hamiltonian
from .._moves.mixture import Mixture
from .._target.target import State, Target
from .._types import Array
from .pool import Pool, from_trials

Local = GaussNewton | Curved | Hamiltonian
Move = Local | Mixture
_ACCEPTANCE = 0.75


class Trial(NamedTuple):
    move: Any  # as it was tuned
    states: State  # ((steps + 1) * k, ...) from the start on, step after step
    calls: float  # per chain and step


def call_cost(move: type, target: Target) -> float:
    """What a call costs a move, against one that needs no Jacobian."""
    if move is Mixture or target.probes is not None:  # differences are counted as calls
        return 1.0
    return 1.5 if move is Hamiltonian else 1.5 + target.n / (8 if move is Curved else 16)


def least_cost(move: type, target: Target) -> float:
    """The least that a step can cost."""
    calls = (1 if target.probes is None else target.n + 1) * (5 if move is Curved else 1)
    return calls * call_cost(move, target)


def try_mixture(
    rng: np.random.Generator, target: Target, move: Mixture, state: State, steps: int
) -> tuple[State, Pool, float]:
    """The chains' new state, the weighted trials, and the expected ESS per step.

    A chain leaves x with probability a(x) = E min(1, w(z) / w(x)), and E (2 - a) / a is then the
    autocorrelation time. The mean is taken over the trials and over the chains, which the local
    moves have taken to places that the proposal may have missed.
    """
    k = len(state.u)
    jumps = move.steps(rng, target, state, steps)
    log_w = jumps.log_weights[k:]
    pool = from_trials(take(jumps.points, np.arange(k, k + len(log_w))), log_w)
    if not len(pool.weights):
        return state, pool, 0.0
    w = np.sort(np.exp(log_w - log_w.max()))
    below = np.concatenate([[0], np.cumsum(w)])

    def time(held: Array) -> Array:
        lighter = np.searchsorted(w, held)
        leaving = (below[lighter] / np.maximum(held, 1e-300) + len(w) - lighter) / len(w)
        return 2 / np.maximum(leaving, 1 / len(w)) - 1

    at_chains = time(np.exp(np.minimum(jumps.log_weights[:k] - log_w.max(), 50)))
    progress = 1 / max(
        w @ time(w) / w.sum(), np.minimum(at_chains, 10 * np.median(at_chains)).mean()
    )
    return take(jumps.points, jumps.visited[-1]), pool, float(progress)


def try_local(
    rng: np.random.Generator, target: Target, move: Local, state: State, steps: int, budget: float
) -> Trial:
    """At least `steps` steps, and more while they have used less than `budget` calls."""
    first, k = target.model.calls, len(state.u)
    point: Any = move.start(target, state.u)
    before, states, gradients = target.model.calls, [point.state], []
    while len(states) <= steps or (target.model.calls - first < budget and len(states) < 1000):
        point, outcome = move.step(rng, target, point)
        states.append(point.state)
        rate = float(np.mean(outcome > 0))
        if isinstance(move, Hamiltonian):
            gradients.append(point.gradient)
            factor = np.exp((rate - _ACCEPTANCE) * 1.5 / np.sqrt(len(states) - 1))
            move = move._replace(
                step_size=float(np.clip(move.step_size * factor, 1e-6, LONGEST_PATH))
            )
        elif isinstance(move, Curved):
            move = move._replace(t=float(np.clip(move.t * np.exp(2 * (rate - 0.35)), 1e-3, 1)))
    joined = State(*map(np.concatenate, zip(*states, strict=True)))
    if isinstance(move, Hamiltonian):
        move = _refit_metric(move, joined.u[k:], np.concatenate(gradients))
    return Trial(move, joined, max(target.model.calls - before, 1) / (k * (len(states) - 1)))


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


def progress(trial: Trial, k: int, pool: Pool) -> float:
    """ESS per step in the slowest directions, from the mean squared jump against the spread."""
    weights = pool.weights / pool.weights.sum()
    spread = np.column_stack([pool.state.u, pool.state.log_p])
    centre = weights @ spread
    limit = 2.5 * (weights @ np.abs(spread - centre))  # like ranks, this discounts far tails
    spread = np.clip(spread - centre, -limit, limit)
    path = np.clip(np.column_stack([trial.states.u, trial.states.log_p]) - centre, -limit, limit)
    variance = weights @ spread**2 - (weights @ spread) ** 2
    jumps = np.nan_to_num(np.mean((path[k:] - path[:-k]) ** 2, axis=0) / (2 * variance), posinf=0)
    slowest = np.sort(jumps[:-1])[: 1 + len(jumps) // 4].mean()
    jump = min(slowest, 2 * jumps[-1] + 0.5 * slowest, 1.0)
    return float(jump / (2 - jump))
