"""One automatic run: the search, rounds of warm-up, then sampling until the verdict is good.

It advances in units. Between two units its whole state is a few immutable records and the
stored draws, which is what a checkpoint saves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import contiguous
from .._arrays.trace import Trace
from .._density.target import Target
from .._kernels.independence import Independence
from .._kernels.kernel import Trials, Walk
from .._model.model import OutOfCalls
from .._search.findings import Findings, check_jacobian, with_runaways
from .._search.search import search
from .._settings import SETTINGS
from . import advice, sampling, verdict, warmup
from .exploration import Move
from .job import Job
from .record import Record
from .sampling import Cycle, Sampling
from .warmup import Warmup

_SHORTEST = 64  # steps; the diagnostics of shorter chains mean little
_FARTHEST = 1000.0  # the shortfall of a run that has no ESS at all


class Stage(NamedTuple):
    """Each record is None until the run has got that far."""

    found: Findings | None = None
    warm: Warmup | None = None
    cycle: Cycle | None = None
    sampling: Sampling | None = None
    kept: int = 0  # steps of a finished result, which a return to warm-up does not drop
    cut_off: float = math.nan  # the share of the posterior that exceptions cut off, once measured


class Run:
    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self.job, self.rng, self.stage = job, rng, Stage()
        self.trace = Trace(job.chains, job.target.n + len(job.target.likelihood.sizes))
        self.finished: Record | None = None  # a stored result that already meets the job
        self._judged: tuple[Trace, int, verdict.Judgement] | None = None
        self.ended = self.exhausted = False

    @property
    def target(self) -> Target:
        found = self.stage.found
        return self.job.target if found is None else found.shape(self.job.target)

    @property
    def phase(self) -> str:
        if self.stage.found is None:
            return "optimising"
        return "warming up" if self.stage.sampling is None else "sampling"

    @property
    def ess(self) -> float:
        """The smallest bulk ESS so far, estimated from the last check."""
        now = self.stage.sampling
        return 0.0 if now is None else now.ess * len(now.state.u) * self.trace.length

    def units(self) -> Iterator[None]:
        """Advance to the end, yielding after each unit."""
        model = self.job.target.model
        try:
            while not self.ended and self.finished is None:
                model.limit = self.budget
                if self.stage.found is None:
                    self._search()
                elif self.stage.sampling is None:
                    self._warm_up()
                elif self.trace.length < self.stage.sampling.goal:
                    self._sample()
                else:
                    self._check()
                yield
        except OutOfCalls:
            self.ended = self.exhausted = True
        finally:
            model.limit = math.inf

    @property
    def budget(self) -> int:
        job, found = self.job, self.stage.found
        if found and not job.limited and advice.hopeless(job, found):
            return SETTINGS.hopeless_calls * max(1, job.ess // 2000)
        return job.max_calls

    def _update(self, **parts: Any) -> None:
        # BLAS rounds by memory layout, so a run must compute with the layout that a file gives.
        self.stage = self.stage._replace(**{key: contiguous(part) for key, part in parts.items()})

    def _search(self) -> None:
        job, n = self.job, self.job.target.n
        if isinstance(job.starts, np.ndarray):
            starts = job.prior.to_w(job.prior.transform.wrapped(job.starts, job.x0))
        else:
            starts = job.prior.draw(self.rng, job.starts) if job.starts else np.zeros((0, n))
        stored = self.trace.draws[:, -1:, :n].reshape(-1, n)  # by a release with another engine
        starts, wide = np.vstack([starts, job.prior.to_w(stored)]), job.starts is None
        found = search(self.rng, job.target, job.region, starts, wide, job.all_copies)
        target = found.shape(job.target)
        if len(stored) and target.excluded and target.excluded(target.from_x(stored)).any():
            found = search(self.rng, job.target, job.region, starts, wide, True)
        self._update(found=found, warm=warmup.begin(self.rng, job, found))

    def _warm_up(self) -> None:
        job, (found, warm, *_), target = self.job, self.stage, self.target
        assert found is not None and warm is not None
        walk, mixture_ess = warmup.draw(self.rng, target, warm, job.ess)
        assert walk.trials is not None
        mixture, several = Move(Independence(warm.q), mixture_ess), bool(found.modes.parents.any())
        cycle = sampling.choose_cycle(target, mixture, warm.moves, several)
        remaining, spent = job.ess * cycle.calls / cycle.ess, target.model.calls - warm.first_call
        if found.improper.any():  # a few quick draws are all that is wanted
            self._start_sampling(cycle._replace(thinning=np.ones(2, int), calls=1.0), walk)
            return
        # A mixture move that is far behind a local one will not overtake it.
        hope = min(1, SETTINGS.leap * mixture_ess * cycle.calls / cycle.ess)
        again = warmup.pays(job, spent / max(hope, 1e-9), remaining, warm.remaining)
        if not (
            again and self._adapt(warm._replace(remaining=remaining), walk.trials, mixture_ess)
        ):
            moves = warmup.exact_moves(target, warm)
            self._start_sampling(sampling.choose_cycle(target, mixture, moves, several), walk)

    def _adapt(self, warm: Warmup, trials: Trials, mixture_ess: float) -> bool:
        """Go on with warm-up, unless that would leave too few calls to sample with."""
        found, model = self.stage.found, self.job.target.model
        assert found is not None
        model.limit = (model.calls + self.budget) / 2
        try:
            self._back_to(*warmup.adapt(self.rng, self.job, found, warm, trials, mixture_ess))
        except OutOfCalls:
            return False
        finally:
            model.limit = self.budget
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
        goal = self.stage.kept + max(_SHORTEST, 0 if found.improper.any() else goal)
        now = Sampling(walk.end, walk.trials, _even(goal), cycle.ess, first_call, taken, accepted)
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
        job, (found, warm, cycle, now, kept, _) = self.job, self.stage
        assert found and warm and cycle and now
        judged, model, length = self.judge(), job.target.model, self.trace.length
        if (new := with_runaways(found, now.state.u)) is not found:
            self._update(found=new)
        if new.improper.any() or judged.shortfall <= 1:
            if new.improper.any() or length == kept or self._last_checks():
                self.ended = True
                self._update(kept=length)
            return

        ess = float(np.nan_to_num(judged.verdict.ess.min())) / (job.chains * length)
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
        self._update(sampling=now._replace(goal=_even(length * growth), ess=ess))

    @property
    def needs_last_checks(self) -> bool:
        found, _, cycle, *_ = self.stage
        trusting = cycle is not None and cycle.needs_true_jacobian
        return trusting or bool(
            self.job.target.model.raised or (found and len(found.modes.copies.u))
        )

    def _last_checks(self) -> bool:
        """Whether draws that pass the verdict may stand. These checks cost model calls."""
        job, (found, warm, cycle, _, kept, _) = self.job, self.stage
        assert found and warm and cycle
        new, n = found, job.target.n
        if cycle.needs_true_jacobian:
            draws = self.trace.draws[:, kept :: 1 + self.trace.length // 1000, :n]
            new = check_jacobian(job.target, found, self.target.from_x(draws.reshape(-1, n)))
        if new is not found or warmup.spills_into_copy(job, found, warm):
            self._back_to(new, warm._replace(remaining=math.inf))
            return False
        if job.target.model.raised:
            self._update(cut_off=sampling.cut_off(self.rng, self.target, warm))
        return True

    def judge(self) -> verdict.Judgement:
        found, warm, cycle, now, *_ = self.stage
        assert found and warm and cycle and now
        if self._judged is None or self._judged[:2] != (self.trace, self.trace.length):
            judged = verdict.judge(self.job, found, warm, cycle, now, self.trace.draws)
            self._judged = self.trace, self.trace.length, judged
        return self._judged[2]


def _even(length: float) -> int:
    """Chains of even length split with no draw left over, which saves the diagnostics a sort."""
    return 2 * math.ceil(length / 2)
