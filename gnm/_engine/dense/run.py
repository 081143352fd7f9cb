"""The dense engine: the search, rounds of warm-up, then sampling until the verdict is good."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import diagnostics
from ..._kernels.independence import Independence
from ..._kernels.kernel import Trials, Walk
from ..._model.model import Model, OutOfCalls
from ..._problem.options import ESS_PER_CHAIN, Options
from ..._problem.problem import Problem
from ..._search.findings import Findings, check_jacobian, with_runaways
from ..._search.search import search
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import BestFit, Job, SamplingEngine, even
from ..outcomes import Judgement
from ..record import MoveUse
from . import rough, sampling, sloppy, verdict, warmup
from .evidence import Bridge
from .exploration import Move
from .sampling import Cycle, Sampling
from .warmup import Warmup

_FARTHEST = 1000.0  # the shortfall of a run that has no ESS at all


class Stage(NamedTuple):
    found: Findings | None = None
    warm: Warmup | None = None
    cycle: Cycle | None = None
    sampling: Sampling | None = None
    kept: int = 0  # steps of a finished result, which a return to warm-up does not drop


class DenseEngine(SamplingEngine):
    stage: Stage = Stage()

    @classmethod
    def init(cls, problem: Problem, options: Options, rng: np.random.Generator) -> DenseEngine:
        """The default budget is enough for 2 ESS per 1,000 Jacobians."""
        jacobian = 1 if problem.model.function.has_jacobian else 1 + len(problem.start) // 4
        return cls(Job.dense(problem, options, 500 * max(options.ess, 2000) * jacobian), rng)

    @property
    def uses_jacobian(self) -> bool:
        return True

    @property
    def searched(self) -> str:
        if self.job.starts is not None:
            return "start"
        return "wide" if self.job.prior.improper().any() else "prior"

    def best_fit(self) -> BestFit | None:
        if (found := self.stage.found) is None:
            return None
        mode, order = found.modes.optima.rows([0]), found.ordering
        images = mode.u[:0] if order is None else mode.u[0, order.images[1:]]
        return BestFit(
            *(found.best, found.goodness, found.symptoms, found.improper),
            mode.curvature.sd[0] / np.abs(mode.u[0]),
            self.target.to_x(np.vstack([found.modes.copies.u, images])),
            *(found.periods, found.geometry.wrong, found.rounding, found.geometry.top),
            () if order is None else order.columns,
        )

    def moves(self) -> list[MoveUse]:
        _, _, cycle, now, _ = self.stage
        return [] if cycle is None or now is None else sampling.move_uses(cycle, now)

    def bulk(self, count: int) -> tuple[Model, Array]:
        warm, target = self.stage.warm, self.target
        assert warm is not None
        u, typical = warm.q.draw(self.rng, count), warm.sample.resample(self.rng, 200)
        u = u[warm.q.log_density(u) > np.quantile(warm.q.log_density(typical), 0.02)]
        return target.model, target.to_x(u[target.transform.within_bounds(u)])

    def evidence(self) -> Bridge | None:
        (_, warm, cycle, *_), target = self.stage, self.target
        if self.trace.length < 4 * diagnostics.FEWEST_DRAWS:
            return None
        q = warm.q if warm and cycle and cycle.weighted else None
        uncounted = replace(target, model=target.model.uncounted())
        return Bridge(uncounted, q, self.trace.draws[:, :, : target.n])

    @property
    def reserve(self) -> int:
        return rough.reserve(self.job) * (self.stage.found is None and not self.trace.length)

    def salvage(self) -> None:
        if self.reserve and self.model.best is not None:
            rows = rough.draws(np.random.default_rng(0), self.job, self.best_point)
            self.trace = self.trace.first(0)  # a checkpoint keeps the run as it was
            self.trace.extend(rows)

    def _search(self) -> None:
        job, n = self.job, self.job.target.n
        starts = job.further_starts(self.rng)
        stored = self.trace.draws[:, -1:, :n].reshape(-1, n)  # by a release with another engine
        starts, wide = np.vstack([starts, job.prior.to_w(stored)]), job.starts is None
        given = job.search_rng(self.rng), job.target, job.region, starts, wide, job.searches
        found = search(*given, job.all_copies, job.defaulted)
        target = found.shape(job.target)
        if len(stored) and target.excluded and target.excluded(target.from_x(stored)).any():
            found = search(*given, True, job.defaulted)
        found = found if len(stored) else warmup.ordered(job, found)
        self._update(found=found, warm=warmup.begin(self.rng, job, found))

    def _warm_up(self) -> None:
        job, (found, warm, *_), target = self.job, self.stage, self.target
        assert found is not None and warm is not None
        walk, mixture_ess = warmup.draw(self.rng, target, warm, job.ess)
        assert walk.trials is not None
        if warm.scouts is not None:  # one heavy trial can make the prediction far too low
            mixture_ess = max(mixture_ess, walk.acceptance / 10)
        mixture, least = Move(Independence(warm.q), mixture_ess), _least_shares(found, warm)
        cycle = sampling.choose_cycle(target, mixture, warm.moves, least)
        remaining, spent = job.ess * cycle.calls / cycle.ess, target.model.calls - warm.first_call
        if found.improper.any():  # a few quick draws are all that is wanted
            self._start_sampling(cycle._replace(thinning=np.ones(2, int), calls=1.0), walk)
            return
        # A mixture move that is far behind a local one will not overtake it.
        hope = min(1, SETTINGS.leap * mixture_ess * cycle.calls / cycle.ess)
        again = warmup.pays(job, spent / max(hope, 1e-9), remaining, warm.remaining)
        if warm.scouts is None:
            again |= sloppy.is_poor(job, found, warm, mixture_ess)
        else:
            remaining *= max(1, ESS_PER_CHAIN * job.chains / job.ess)  # R-hat needs that
            again = sloppy.pays(job, warm, remaining)
        if not (
            again and self._adapt(warm._replace(remaining=remaining), walk.trials, mixture_ess)
        ):
            moves = warmup.exact_moves(target, warm)
            self._start_sampling(sampling.choose_cycle(target, mixture, moves, least), walk)

    def _adapt(self, warm: Warmup, trials: Trials, mixture_ess: float) -> bool:
        """Go on with warm-up, unless that would leave too few calls to sample with."""
        found, model = self.stage.found, self.job.target.model
        assert found is not None
        budget, model.limit = model.limit, (model.calls + model.limit) / 2
        try:
            if sloppy.applies(self.job, found, warm, mixture_ess):
                self._back_to(*sloppy.adapt(self.rng, self.job, found, warm, trials))
            else:
                self._back_to(*warmup.adapt(self.rng, self.job, found, warm, trials, mixture_ess))
        except OutOfCalls:
            return False
        finally:
            model.limit = budget
        return True

    def _back_to(self, found: Findings, warm: Warmup) -> None:
        self._update(found=found, warm=warm, cycle=None, sampling=None)
        if self.trace.length > self.stage.kept:
            self.trace = self.trace.first(self.stage.kept)

    def _start_sampling(self, cycle: Cycle, walk: Walk) -> None:
        """The last round's steps are the first draws, since the approximation was frozen."""
        job, (found, warm, *_), target, k = self.job, self.stage, self.target, self.job.chains
        assert found is not None and warm is not None and walk.trials is not None
        if self.trace.length and not verdict.agree(target, self.trace.draws, warm.sample):
            self.trace = self.trace.first(0)  # a checkpoint keeps them in a file of their own
            self._update(kept=0)
        taken, accepted = np.zeros((2, len(cycle.kernels)), int)
        first_call = target.model.calls
        if cycle.weighted and cycle.thinning[0] == 1 and len(warm.seen.counts):
            self.trace.extend(sampling.as_rows(self.rng, target, walk.visited, k))
            taken[0], accepted[0] = len(walk.visited.u), walk.accepted
            first_call -= len(walk.visited.u)
        # The first check comes early in a long run, since the prediction may be too good.
        goal = min(job.ess / cycle.ess, 6 * warm.size / cycle.calls) / k
        goal = self.stage.kept + max(SETTINGS.shortest_chain, 0 if found.improper.any() else goal)
        now = Sampling(walk.end, walk.trials, even(goal), cycle.ess, first_call, taken, accepted)
        self._update(cycle=cycle, sampling=now)

    def _sample(self) -> None:
        cycle, now, model = self.stage.cycle, self.stage.sampling, self.job.target.model
        assert cycle is not None and now is not None
        wanted = now.goal - self.trace.length
        now, rows = sampling.turn(self.rng, self.target, cycle, now, wanted)
        self.trace.reserve(min(wanted, int(model.limit - model.calls) // len(rows)))
        self.trace.extend(rows)
        self._update(sampling=now)

    def _check(self) -> None:
        job, (found, warm, cycle, now, kept) = self.job, self.stage
        assert found and warm and cycle and now
        judged, model, length = self.judge(), job.target.model, self.trace.length
        assert judged is not None
        if (new := with_runaways(found, now.chains.u)) is not found:
            self._update(found=new)
        if new.improper.any() or judged.shortfall <= 1:
            if new.improper.any() or length == kept or self._last_checks():
                self._finish()
            return

        ess = float(np.nan_to_num(judged.figures[0].min())) / (job.chains * length)
        remaining = job.chains * length * cycle.calls * (min(judged.shortfall, _FARTHEST) - 1)
        if not cycle.weighted:  # a better approximation would not beat what was predicted
            remaining -= job.ess * (cycle.calls / cycle.ess - 1)
        if warmup.pays(job, now.first_call - warm.first_call, remaining, 2 * abs(remaining) + 1):
            seen, size = warm.seen, max(warm.size, (model.calls - now.first_call) / 4)
            if not cycle.weighted:
                state = sampling.revisit(self.target, self.trace.draws[:, kept:, : job.target.n])
                seen = seen.with_visits(state, np.ones(len(state.u)), ess * job.chains * length)
            # The mixture move was not as good as it seemed, so the local moves must explore.
            mixture_ess = min(ess / cycle.calls, SETTINGS.poor_ess) / 2
            warm = warm._replace(seen=seen, size=size, remaining=job.ess * cycle.calls / cycle.ess)
            if self._adapt(warm, now.trials, mixture_ess):
                return
        growth = np.clip(
            1.02 * judged.shortfall, 1.06, 3 if 3 * ess * length * job.chains < job.ess else 1.7
        )
        self._update(sampling=now._replace(goal=even(length * growth), ess=ess))

    @property
    def unchecked(self) -> bool:
        found, _, cycle, *_ = self.stage
        trusting = cycle is not None and cycle.needs_true_jacobian
        return trusting or bool(found and len(found.modes.copies.u)) or super().unchecked

    def _last_checks(self) -> bool:
        """Whether draws that pass the verdict may stand. These checks cost model calls."""
        job, (found, warm, cycle, _, kept) = self.job, self.stage
        assert found and warm and cycle
        new, n = found, job.target.n
        if cycle.needs_true_jacobian:
            draws = self.trace.draws[:, kept :: 1 + self.trace.length // 1000, :n]
            new = check_jacobian(job.target, found, self.target.from_x(draws.reshape(-1, n)))
        if new is not found or warmup.spills_into_copy(job, found, warm):
            self._back_to(new, warm._replace(remaining=math.inf))
            return False
        return True

    def _own_tests(self, judged: Judgement) -> Judgement:
        (found, warm, cycle, now, _), draws = self.stage, self.trace.draws[:, :, : self.target.n]
        assert found and warm and cycle and now
        return verdict.with_own_tests(judged, self.job, found, warm, cycle, now, draws)


def _least_shares(found: Findings, warm: Warmup) -> list[float]:
    """Of the cost of sampling, for the mixture move and for the local one."""
    if warm.scouts is not None:
        return [SETTINGS.sloppy_share] * 2
    several = found.modes.parents.any()
    return [
        SETTINGS.crossing_share if several else SETTINGS.least_mixture_share,
        SETTINGS.least_share,
    ]
