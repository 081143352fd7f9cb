"""The block engine, for many data sets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import _checks
from ..._density.set_target import SetState, SetTarget
from ..._kernels.sweep import Sweep
from ..._model.model import Model
from ..._noise.scoring import Scored
from ..._problem.options import Options
from ..._problem.problem import Problem
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import Job
from ..mode_weights import weigh_modes
from ..outcomes import Judgement
from ..set_findings import SetFindings
from ..sweeping import SweepEngine
from ..tuning import Tally
from . import warmup
from .evidence import NestedImportance
from .search import search_sets


class BlockEngine(SweepEngine):
    parts = "each set"

    @classmethod
    def init(cls, problem: Problem, options: Options, rng: np.random.Generator) -> BlockEngine:
        """The default budget is the same however many sets there are, as is the cost of a sweep."""
        prior, likelihood = problem.prior, problem.term.likelihood
        assert problem.structure is not None and isinstance(likelihood, Scored)
        blocks = problem.structure.blocks(likelihood)
        width = blocks.slots.shape[1] + len(blocks.shared)
        _checks.sets_size(len(prior.names), problem.residuals, width)
        target = SetTarget(problem.model, prior, prior.transform, likelihood, blocks)
        budget = 150 * max(options.ess, 2000)
        return cls(Job.of(problem, options, target, budget, (1 + width) * width), rng)

    @property
    def uses_jacobian(self) -> bool:
        return self.job.target.uses_jacobian

    @property
    def searched(self) -> str:
        if self.job.starts is not None:
            return "start"
        return (
            "sets" if self.stage.found is None or self.stage.found.shared_searched else "each set"
        )

    def bulk(self, count: int) -> tuple[Model, Array]:
        (_, warm, now, _), target = self.stage, self.target
        assert warm and now
        u = warm.kernel.bulk(self.rng, target, np.resize(now.chains.u, (count, target.size)))
        return target.model, target.to_x(u)

    def evidence(self) -> NestedImportance | None:
        uncounted = replace(self.target, model=self.target.model.uncounted())
        return self.stage.warm and NestedImportance(uncounted, self.stage.warm.kernel)

    def _find(self, rng: np.random.Generator, wide: bool) -> SetFindings:
        return search_sets(rng, self.target, self.job.region, wide, self.job.defaulted)

    def _begin(self, target: SetTarget, found: SetFindings) -> tuple[Sweep, SetState]:
        return warmup.begin(self.rng, target, found, self.job.chains)

    def _sweeps(
        self, kernel: Sweep, now: SetState, tally: Tally, count: int, thinning: int
    ) -> tuple[SetState, Tally, Array]:
        return warmup.sweeps(self.rng, self.target, kernel, now, tally, count, thinning)

    def _adapt(self, kernel: Sweep, tally: Tally, points: Array) -> Sweep:
        assert self.stage.found is not None
        return warmup.adapt(self.target, self.stage.found, kernel, tally, points)

    def _own_tests(self, judged: Judgement) -> Judgement:
        (found, warm, *_), target, names = self.stage, self.target, self.job.prior.names
        assert found and warm
        judged = super()._own_tests(judged)
        if (rivals := warm.kernel.rivals) is not None:
            draws, transform = self.trace.draws, target.shared
            h = transform.from_w(transform.from_x(draws[:, :, target.h].reshape(-1, len(target.h))))
            labels = rivals.labels(h).reshape(draws.shape[:2])
            locations = np.vstack(
                [found.best, target.to_x(np.array([q.centre for q in found.rivals]))]
            )
            expected = rivals.expected / SETTINGS.laplace_error
            modes, listed, crossing = weigh_modes(names, self.job.ess, labels, locations, expected)
            judged = judged._replace(tests=[*judged.tests, crossing], modes=modes, labels=listed)
        return judged
