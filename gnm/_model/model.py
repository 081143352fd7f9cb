"""The one place where the user's model is called, and where the calls are counted."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from .. import _checks
from .._types import Array
from .functions import Function, Output, by_halves, join

# Numbers that one call of the model returns. A vectorised formula runs fastest while its
# temporary arrays stay in the processor's cache.
CALL_SIZE = 2**14
_SMALLEST_CALL = 2**7
_JACOBIAN_SIZE = 2**17


class OutOfCalls(Exception):
    """The next batch would take the model past its limit."""


class UndefinedStart(ValueError):
    """The model has no finite value at the start."""


class Runner(Protocol):
    """Another way to evaluate a batch: on workers, or through a checkpoint's journal."""

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        """The outputs for consecutive pieces of x, in order."""


class InProcess:
    """Evaluates in this process."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        size = len(x)
        if self.function.vectorized and m and not getattr(self.function, "whole_batches", False):
            size = max(1, min(_SMALLEST_CALL, 2 * CALL_SIZE // m), CALL_SIZE // m)
            if jacobian:
                size = max(1, min(size, _JACOBIAN_SIZE // (m * x.shape[1])))
        for start in range(0, len(x), size):
            yield by_halves(self.function, x[start : start + size], jacobian, m)


class Model:
    """A function with its counters. `m` is known after the first call inside the domain.

    The function gets the first `n` entries of each point. Any others belong to the noise.
    """

    def __init__(self, function: Function, n: int | None = None) -> None:
        self.function, self.n = function, n
        self.runner: Runner = InProcess(function)
        self.m: int | None = None
        self.calls = 0
        self.not_finite = 0
        self.raised, self.first_error = 0, ""
        self.start: Array | None = None  # a point (n,) at which the model has worked
        self.best: tuple[float, Array] | None = None  # the optimiser's highest log p, and its x
        self.limit = math.inf

    def note_best(self, log_p: float, x: Array) -> None:
        if log_p > (-math.inf if self.best is None else self.best[0]):
            self.best = float(log_p), x

    def evaluate(self, x: Array, jacobian: bool) -> Output:
        """The model at x (k, n), k >= 1."""
        output = join(self.pieces(x, jacobian))
        if self.m is None and output.inside.any():
            _checks.problem_size(1 if output.J is None else x.shape[1], output.f.shape[1])
            self.m = output.f.shape[1]
        return output

    @property
    def reverse_mode(self) -> bool:
        """Whether it gives J'f without J, in this process."""
        return getattr(self.function, "reverse_mode", False)

    def gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """f, and J' (weights f)."""
        self._afford(len(x))
        self.calls += len(x)
        return self.function.gradient(x, weights)  # type: ignore[attr-defined]

    def overflows(self, x: Array) -> bool:
        """Whether NumPy overflows inside the model at one point, whatever the model returns."""
        events: list[str] = []
        self._afford(1)
        self.calls += 1
        with np.errstate(over="call", call=lambda kind, _: events.append(kind)):
            by_halves(self.function, x[None, : self.n], False, self.m)
        return bool(events)

    def uncounted(self) -> Model:
        """The same function with counters of its own."""
        model = Model(self.function, self.n)
        model.m, model.start = self.m, self.start
        return model

    def check_start(self, name: str, x: Array, output: Output) -> None:
        """Raise unless the model is defined and finite at every starting point."""
        for i, point in enumerate(x):
            where = f"{name} = {point.tolist()}"
            if not output.inside[i]:
                raise ValueError(f"the start {where} is outside the model's domain")
            f = output.f[i]
            if not np.isfinite(f).all():
                j = int(np.argmin(np.isfinite(f)))
                raise ValueError(f"residual {j} of the model is {f[j]} at the start {where}")
            if output.J is not None and not np.isfinite(output.J[i]).all():
                entry = np.argwhere(~np.isfinite(output.J[i]))[0].tolist()
                raise ValueError(
                    f"entry {entry} of the Jacobian is not finite at the start {where}"
                )

    def pieces(self, x: Array, jacobian: bool) -> Iterable[Output]:
        """The same in consecutive pieces, for a caller that need not hold them all."""
        self._afford(len(x))
        raised = self.raised
        for output in self.runner.run(x[:, : self.n], jacobian, self.m):
            self.calls += len(output.inside)
            self.raised += len(output.errors)
            self.first_error = self.first_error or next(iter(output.errors), "")
            yield output
        if self.raised > raised and self.start is not None and not output.inside[-1]:
            # It may have broken down for good. If so it now raises at the start too.
            self._afford(1)
            self.calls += 1
            join(self.runner.run(self.start[None, : self.n], False, None))

    def _afford(self, points: int) -> None:
        if self.calls + points > self.limit:
            raise OutOfCalls
