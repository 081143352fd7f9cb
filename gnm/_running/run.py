"""One automatic run: survey, rounds of warm-up, then sampling until the verdict is good.

It advances in units. Between two units its whole state is a few immutable records and the
stored draws, which is what a checkpoint saves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import diagnostics
from .._arrays.batch import contiguous
from .._messages import listing
from .._moves.curved import Curved
from .._moves.mixture import Mixture
from .._target.model import OutOfCalls
from .._target.target import Target
from .._warmup import rounds
from .._warmup.knowledge import Warmup
from .._warmup.plan import Plan, chosen, final_chains, freeze
from .._warmup.pool import from_chains, merge
from .._warmup.survey import Survey, recheck_jacobian, recheck_optimum, runaways, survey
from . import verdict
from .job import Job
from .record import Mode, Record, Verdict
from .sampling import Sampling, move_uses, revisit_inside, stretch
from .trace import Trace
from .verdict import Judgement

_SHORTEST = 64  # steps; the diagnostics of shorter chains mean little
_MOST_RESTARTS = 3


class Stage(NamedTuple):
    """Each part is None until the run has got that far."""

    survey: Survey | None = None
    warm: Warmup | None = None
    plan: Plan | None = None
    sampling: Sampling | None = None
    restarts: int = 0  # returns to warm-up, each of which empties the trace
    settled: bool = False  # the run has finished once, so its draws are only ever added to


class Run:
    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self.job, self.rng, self.stage = job, rng, Stage()
        self.trace = Trace(job.chains, job.target.n + len(job.target.noise.sizes))
        self._judged: tuple[Trace, int, Judgement] | None = None
        self._ended = self._exhausted = False

    @property
    def target(self) -> Target:
        found = self.stage.survey
        return self.job.target if found is None else found.shape(self.job.target)

    @property
    def phase(self) -> str:
        if self.stage.survey is None:
            return "optimising"
        return "warming up" if self.stage.sampling is None else "sampling"

    @property
    def ess(self) -> float:
        """The smallest bulk ESS so far, estimated from the last check."""
        now = self.stage.sampling
        return 0.0 if now is None else now.rate * len(now.state.u) * self.trace.length

    def units(self) -> Iterator[None]:
        """Advance to the end, yielding after each unit."""
        model = self.job.target.model
        try:
            while not self._ended:
                model.limit = self.job.max_calls
                if self.stage.survey is None:
                    self._survey()
                elif self.stage.sampling is None:
                    self._warm_up()
                elif self.trace.length < self.stage.sampling.goal:
                    self._sample()
                else:
                    self._check()
                yield
        except OutOfCalls:
            self._ended = self._exhausted = True
        finally:
            model.limit = math.inf

    def _update(self, **parts: Any) -> None:
        # BLAS rounds by memory layout, so a run must compute with the layout that a file gives.
        self.stage = self.stage._replace(**{key: contiguous(part) for key, part in parts.items()})

    def _survey(self) -> None:
        job, starts = self.job, self.job.starts
        if isinstance(starts, int):
            starts = job.prior.draw(self.rng, starts) if starts else np.zeros((0, job.target.n))
        else:
            starts = job.prior.to_w(starts)
        found, proposal = survey(job.target, job.prior, job.prior.to_w(job.x0[None])[0], starts)
        target = found.shape(job.target)
        warm = rounds.begin(target, found, proposal, job.rule, job.warm_chains, job.ess)
        self._update(survey=found, warm=warm)

    def _warm_up(self) -> None:
        job, (found, warm, *_), model = self.job, self.stage, self.job.target.model
        assert found is not None and warm is not None
        # Leave calls to sample with, so that a small budget still gives draws.
        left = job.max_calls - model.calls
        model.limit = model.calls + 0.6 * left
        try:
            warm = warm._replace(size=min(warm.size, 0.15 * left))
            warm = rounds.next_round(self.rng, self.target, warm, job.ess)
            assert warm.pool is not None
            found = runaways(found, job.prior, warm.state.u)
            if found.flat.any() or model.calls > 0.3 * job.max_calls:
                warm = warm._replace(done=True)
            curved = any(isinstance(option.move, Curved) for option in chosen(warm))
            if warm.done or (curved and warm.rounds == 1):
                found, trusted = recheck_jacobian(self.rng, job.target, found, warm.state.u, curved)
                if not trusted:
                    warm = rounds.without_curved(warm)
            if warm.done and warm.pool is not None and not found.flat.any():
                found = recheck_optimum(job.target, found, warm.pool.state)
        except OutOfCalls:
            warm = rounds.without_curved(warm)._replace(done=True)
        self._update(survey=found, warm=warm)
        if warm.done:
            self._freeze(found, warm)

    def _freeze(self, found: Survey, warm: Warmup) -> None:
        job, k = self.job, self.trace.draws.shape[0]
        plan = freeze(warm, job.ess / k)
        goal = (
            _SHORTEST
            if found.flat.any()
            else max(_SHORTEST, 0.6 * job.ess / k / max(plan.progress, 0.1))
        )
        counts = np.zeros(len(plan.moves), int)
        state = final_chains(self.rng, warm, k)
        self.trace = Trace(k, job.target.n + len(job.target.noise.sizes) + (len(found.peaks) > 1))
        self._update(
            plan=plan, sampling=Sampling(state, _even(goal), plan.progress, 0, counts, counts)
        )

    def _sample(self) -> None:
        plan, now, length = self.stage.plan, self.stage.sampling, self.trace.length
        assert plan is not None and now is not None
        left = self.job.max_calls - self.job.target.model.calls
        now, rows = stretch(self.rng, self.target, plan, now, length, left)
        self.trace.reserve(min(now.goal - length, max(left // len(rows), rows.shape[1])))
        self.trace.extend(rows)
        self._update(sampling=now)

    def _check(self) -> None:
        job, (found, warm, plan, now, restarts, settled) = self.job, self.stage
        assert found and warm and plan and now
        if (wider := runaways(found, job.prior, now.state.u)) is not found:
            self._update(survey=wider)
        k, length, n = len(now.state.u), self.trace.length, job.target.n
        if not now.checks and not wider.flat.any():
            # A first look, to aim at the right length: plain ESS costs a tenth of the verdict.
            ess = min(diagnostics.ess(self.trace.draws[:, :, j]) for j in range(n))
            growth = min(1.03 * job.ess / ess, 3)
        else:
            judged = self._judge()
            if judged.shortfall <= 1 or wider.flat.any():
                self._ended = True
                self._update(settled=True)
                return
            ess, growth = float(judged.verdict.ess.min()), 1.02 * judged.shortfall
            lagging = growth > 3 and ess < 0.25 * plan.progress * k * length
            spare = job.target.model.calls < 0.3 * job.max_calls and warm.pool is not None
            if (lagging or growth > 8) and spare and restarts < _MOST_RESTARTS and not settled:
                self._restart()
                return
            growth = float(np.clip(growth, 1.04 + 0.02 * min(now.checks, 10), 2))
        goal, rate = _even(length * growth), ess / (k * length)
        self._update(sampling=now._replace(goal=goal, rate=rate, checks=now.checks + 1))

    def _restart(self) -> None:
        """The chains have found what warm-up missed: fit the moves to the draws, and drop them."""
        warm, now = self.stage.warm, self.stage.sampling
        assert warm is not None and warm.pool is not None and now is not None
        seen = revisit_inside(self.target, self.trace.draws[:, :, : self.target.n])
        pool = merge([warm.pool, from_chains(seen, 0.2)])
        size = max(warm.size, 0.3 * now.taken.sum())
        warm = warm._replace(
            state=now.state, pool=pool, size=size, tail_state=None, rounds=1, done=False
        )
        mixture = warm.options[0]._replace(move=Mixture(rounds.refitted(self.rng, warm)))
        warm = warm.with_mixture(mixture)
        self.trace = Trace(*self.trace.draws.shape[::2])
        self._update(warm=warm, plan=None, sampling=None, restarts=self.stage.restarts + 1)

    def _judge(self) -> Judgement:
        found, warm, *_ = self.stage
        assert found is not None and warm is not None
        if self._judged is None or self._judged[:2] != (self.trace, self.trace.length):
            judged = verdict.judge(self.job, found, warm.proposal, self.trace.draws)
            self._judged = self.trace, self.trace.length, judged
        return self._judged[2]

    def outline(self) -> Record:
        """The record of an unfinished run, without draws and at no cost."""
        job, (found, _, plan, now, *_) = self.job, self.stage
        names, model = job.description.names, job.target.model
        unknown = np.full(len(names), np.nan)
        notes = [] if found is None else verdict.warnings_of(job, found)
        if model.not_finite:
            notes.append(
                f"The model gave NaN or overflow at {model.not_finite:,} of {model.calls:,} "
                "points, which count as outside its domain."
            )
        best = job.x0 if found is None else found.best
        return Record(
            job.description,
            self.trace.draws[:, :0, : len(names)],
            None,
            best,
            Verdict(unknown, unknown, unknown, [f"The run had not finished: it was {self.phase}."]),
            notes,
            model.calls,
            [] if plan is None or now is None else move_uses(plan, now),
            [Mode(best, 1.0, 0.0)],
            job.starts if isinstance(job.starts, int) else len(job.starts),
        )

    def record(self) -> Record:
        """The result as it stands."""
        record = self.outline().with_rows(self.trace.draws)
        reasons = [] if self._ended else record.verdict.reasons
        if self.stage.sampling is None:
            own = [f"There are no draws of {listing(record.description.names)} yet."]
        else:
            with np.errstate(all="ignore"):
                judged = self._judge()
                record = record._replace(verdict=judged.verdict, modes=judged.modes)
                if not (own := record.verdict.reasons):
                    names, ess = record.description.names, record.verdict.ess
                    record.notes.extend(verdict.heavy_tails(names, record.draws, ess))
        if self._exhausted and own:
            reasons = [verdict.out_of_calls(self.job)]
        return record._replace(verdict=record.verdict._replace(reasons=[*own, *reasons]))


def _even(length: float) -> int:
    """Chains of even length split with no draw left over, which saves the diagnostics a sort."""
    return 2 * math.ceil(length / 2)
