"""The loop of the thesis sampler, and everything that it must remember."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._arrays.batch import take
from .._arrays.trace import Trace
from .._density.curvature import factor
from .._density.gaussian_prior import GaussianPrior
from .._density.target import Target
from .._density.transform import Transform
from .._model.functions import Output, ThesisFunction
from .._model.model import InProcess, Model
from .._types import Array
from .backoff import BackOff
from .gauss_newton import GaussNewton
from .gaussian import Gaussian, approximate

if TYPE_CHECKING:
    from .single_chain import SingleChain


def thesis_target(model: Model, prior: GaussianPrior) -> Target:
    return Target(model, prior, Transform.plain(len(prior.mean)), needs_jacobian=True)


@dataclass
class Chains:
    target: Target
    rng: np.random.Generator
    x: Array  # (chains, n) where they stand
    trace: Trace
    rule: BackOff = field(default_factory=lambda: BackOff(1, 0.1))
    counts: list[int] = field(default_factory=list)  # rejections, then acceptances by stage
    # What is known at x: the Gaussians, or before the first step the model's output.
    point: Gaussian | None = None
    output: Output | None = None

    def set_prior(self, prior: GaussianPrior) -> None:
        self.target, self.point = replace(self.target, prior=prior), None

    def prepare(self) -> None:
        """Build the Gaussians at x. A bad start raises."""
        if self.point is not None:
            return
        linear = self.target.linearise(self.x, self.output)
        if not np.isfinite(linear.state.log_p).all():
            raise ValueError("the posterior density is zero where the chains stand")
        if not any(self.counts) and factor(linear.G, self.x)[1].any():
            raise ValueError(
                "the Gauss-Newton matrix J'J + H is singular at x_0, so there is no proposal: "
                "some direction changes no residual and has no prior. Call prior(m, H), or start "
                "where the Jacobian has full column rank"
            )
        # The copy has the memory layout of a loaded point, so that the two round alike.
        self.point, self.output = take(approximate(linear), np.arange(len(self.x))), None

    def sample(self, steps: int, divs: int, visual: bool, save: Callable[[], None] | None) -> None:
        """Take steps in divisions, calling `save` after each."""
        function = self.target.model.function
        self.counts += [0] * (self.rule.max_steps + 2 - len(self.counts))
        single = None
        plain = isinstance(function, ThesisFunction) and not function.vectorized
        if plain and len(self.x) == 1 and type(self.target.model.runner) is InProcess:
            from .single_chain import SingleChain  # it imports SciPy

            single = SingleChain(self.target, cast(ThesisFunction, function), self.rule)

        divs = max(1, min(divs, steps)) if save else 1
        with contextlib.ExitStack() as stack:
            tick = None
            if visual:
                from tqdm.auto import tqdm

                tick = stack.enter_context(tqdm(total=steps, desc="sampling", unit="step")).update
            for div in range(divs):
                self._advance((div + 1) * steps // divs - div * steps // divs, single, tick)
                if save:
                    save()

    def _advance(
        self, steps: int, single: SingleChain | None, tick: Callable[[], object] | None
    ) -> None:
        """Take steps. An exception leaves the chains as they were after the last whole one."""
        assert self.point is not None
        rng, trace, counts = self.rng, self.trace, self.counts
        move = GaussNewton(self.rule)
        point: Any = single.point(self.point) if single else self.point
        # Ctrl-C can come between any two lines, so one assignment makes a step count.
        whole = point, counts, trace.length, rng.bit_generator.state
        try:
            for _ in range(steps):
                if single:
                    point, stage = single.step(rng, point)
                    trace.add(point.x1[:-1])
                    counts = counts.copy()
                    counts[stage] += 1
                else:
                    point, outcome = move.step(rng, self.target, point)
                    trace.add(point.state.u)
                    counts = (np.bincount(outcome, minlength=len(counts)) + counts).tolist()
                whole = point, counts, trace.length, rng.bit_generator.state
                if tick:
                    tick()
        finally:
            point, self.counts, trace.length, rng.bit_generator.state = whole
            self.point = point.to_batch() if single else point
            self.x = self.point.state.u
