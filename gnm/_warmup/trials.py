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
_LONGEST_STAY = 30  # against the typical one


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


class Offers:
    """The importance weights w = p / q of the mixture move's trials."""

    def __init__(self, log_w: Array) -> None:
        self._top = max(log_w.max(), -1e300)
        self._w = np.sort(np.exp(log_w - self._top))
        self._below = np.concatenate([[0], np.cumsum(self._w)])
        # Above this there are too few trials to speak for the posterior (Ionides 2008).
        level = min(self._below[-1] / np.sqrt(len(log_w)), self._w[-min(len(log_w), 3)])
        self.ceiling = float(self._top + np.log(max(level, 1e-8)))

    def excess(self, log_w: Array) -> Array:
        return -np.expm1(np.minimum(self.ceiling - log_w, 0))

    def progress(self, log_w: Array, weights: Array) -> float:
        """The expected ESS per step, from the weights of points that stand for the posterior.

        A chain leaves x with probability a = E min(1, w(z) / w(x)), and the autocorrelation time
        is about E (2 - a) / a. The other move limits how long a chain can stick.
        """
        if not weights.any():
            return 0.0
        held, count = np.exp(np.minimum(log_w - self._top, 50)), len(self._w)
        lighter = np.searchsorted(self._w, held)
        leaving = (self._below[lighter] / np.maximum(held, 1e-300) + count - lighter) / count
        typical = weights @ leaving / weights.sum()
        time = 2 / np.maximum(leaving, max(typical / _LONGEST_STAY, 1e-6)) - 1
        return float(weights.sum() / (weights @ time))


def try_mixture(
    rng: np.random.Generator, target: Target, move: Mixture, state: State, steps: int
) -> tuple[State, Pool, Offers, float]:
    """The chains' new state, the weighted trials, and the ESS per step that those promise."""
    k = len(state.u)
    jumps = move.steps(rng, target, state, steps)
    log_w = jumps.log_weights[k:]
    offers = Offers(log_w)
    pool = from_trials(take(jumps.points, np.arange(k, k + len(log_w))), log_w, offers.ceiling)
    promise = offers.progress(log_w, np.exp(log_w - max(log_w.max(), -1e300)))
    return take(jumps.points, jumps.visited[-1]), pool, offers, promise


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
