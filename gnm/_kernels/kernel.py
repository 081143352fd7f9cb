"""The interface between a move and the engine.

A kernel is a frozen record of its settings. It draws from `rng` alone, reads no clock and changes
no argument, so seeds, checkpoints and workers need nothing more from it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._approximation.approximation import Approximation
from .._arrays.batch import concatenate, put, take
from .._density.target import State, Target
from .._types import Array


class Trials(NamedTuple):
    """Independent draws of the approximation q."""

    u: Array
    log_p: Array
    log_q: Array
    repeats: Array  # how many each stands for, after thinning
    drawn: int  # those beyond a bound included, which are not kept


class Walk(NamedTuple):
    """Several steps of k chains."""

    start: State
    points: Any  # the kernel's own, (steps * k, ...), step after step
    accepted: int
    trials: Trials | None = None

    @property
    def visited(self) -> State:
        return self.points.state

    @property
    def end(self) -> State:
        count = len(self.visited.u)
        return take(self.visited, np.arange(count - len(self.start.u), count))

    @property
    def acceptance(self) -> float:
        return self.accepted / len(self.visited.u)


class Point(NamedTuple):
    """The point of a move that needs nothing but the density."""

    state: State


class Kernel(ABC):
    name: ClassVar[str]  # in the summary
    needs_true_jacobian: ClassVar[bool] = False  # a wrong one would bias it
    follows_q: ClassVar[bool] = False  # it proposes from the approximation

    def init(self, target: Target, u: Array) -> Any:
        """The move's point at u (k, n): a named tuple of arrays with a `state`."""
        return Point(target.density(u))

    @abstractmethod
    def step(self, rng: np.random.Generator, target: Target, point: Any) -> tuple[Any, Array]:
        """The new points, and a flag for each that moved."""

    def adapt(self, target: Target, q: Approximation, walk: Walk | None = None) -> Kernel:
        """The kernel for the latest approximation, tuned by its latest walk if there is one."""
        return self

    def cost(self, target: Target) -> tuple[float, float]:
        """The fewest calls for an effective draw, and the cost of each against a plain call."""
        return 1, 1.0

    def resume(self, target: Target, state: State) -> Any:
        """`init`, for a move that can use the density which is known already."""
        return self.init(target, state.u)

    def keep(self, point: Any) -> Any:
        """What a walk holds of each point."""
        return Point(point.state)

    def walk(self, rng: np.random.Generator, target: Target, state: State, steps: int) -> Walk:
        point, points, accepted = self.resume(target, state), [], 0
        for _ in range(steps):
            point, moved = self.step(rng, target, point)
            points.append(self.keep(point))
            accepted += int(np.count_nonzero(moved))
        return Walk(state, concatenate(points), accepted)


def metropolis(
    rng: np.random.Generator, point: Any, trial: Any, log_ratio: Array
) -> tuple[Any, Array]:
    """Accept each trial with probability exp(log_ratio)."""
    accepted = -log_ratio < rng.standard_exponential(len(log_ratio))
    result, rows = take(point, np.arange(len(accepted))), np.flatnonzero(accepted)
    put(result, rows, take(trial, rows))
    return result, accepted


def jacobian_cost(target: Target, jacobians: int, extra: float) -> tuple[float, float]:
    """`Kernel.cost` for so many Jacobians, each `extra` times a plain call if the user gives it."""
    if target.steps is None:
        return jacobians, extra
    return jacobians * (target.n + 1), 1.0
