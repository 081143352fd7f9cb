"""A run of many sets: the search, rounds of warm-up, then sweeps until the verdict is good.

Like `Run` it advances in units, between which its state is a few records and the stored draws.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import diagnostics
from .._arrays.batch import contiguous
from .._arrays.trace import Trace
from .._density.set_target import SetTarget
from .._kernels.sweep import Chains, Sweep
from .._messages import listing, point_text
from .._model.model import OutOfCalls
from .._search.set_search import SetFindings, search_sets
from .._settings import SETTINGS
from .._types import Array
from . import advice, misfit, set_warmup, verdict
from .job import Job
from .record import Mode, MoveUse, Record, Verdict
from .set_warmup import Tally

_FIRST_SWEEPS, _FEWEST_ROUNDS, _SHORTEST = 10, 3, 64
_TURN_SIZE = 2**21  # numbers in the points of one unit
_MOST_KEPT = 2**24  # numbers in the points of one round of warm-up
_STORED_ESS = 0.15  # slow sweeps are stored so far apart that each is worth about this
_RUNAWAY = 1e4  # sizes


class SetWarmup(NamedTuple):
    kernel: Sweep
    chains: Chains
    rounds: int
    first_call: int
    remaining: float = math.inf  # the calls that sampling would have taken before the last round


class SetSampling(NamedTuple):
    chains: Chains
    tally: Tally
    thinning: int
    goal: int
    ess: float  # per chain and stored sweep
    first_call: int


class SetStage(NamedTuple):
    found: SetFindings | None = None
    warm: SetWarmup | None = None
    sampling: SetSampling | None = None
    kept: int = 0  # stored sweeps of a finished result


class SetRun:
    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self.job, self.rng, self.stage = job, rng, SetStage()
        self.trace = Trace(job.chains, job.target.n)
        self.finished: Record | None = None
        self.ended = self.exhausted = False
        self._judged: tuple[Trace, int, Verdict, float] | None = None
        self._shaped: tuple[SetFindings, SetTarget] | None = None

    @property
    def target(self) -> SetTarget:
        plain: Any = self.job.target
        if (found := self.stage.found) is None:
            return plain
        if self._shaped is None or self._shaped[0] is not found:
            self._shaped = found, found.shape(plain)
        return self._shaped[1]

    @property
    def phase(self) -> str:
        if self.stage.found is None:
            return "optimising"
        return "warming up" if self.stage.sampling is None else "sampling"

    @property
    def ess(self) -> float:
        now = self.stage.sampling
        return 0.0 if now is None else now.ess * self.job.chains * self.trace.length

    def units(self) -> Iterator[None]:
        model = self.job.target.model
        model.limit = self.job.max_calls
        try:
            while not self.ended:
                found, _, now, _ = self.stage
                if found is None:
                    self._search()
                elif found.improper.any() or self._hopeless:
                    self.ended = True
                elif now is None:
                    self._warm_up()
                elif self.trace.length < now.goal:
                    self._sample()
                else:
                    self._check()
                yield
        except OutOfCalls:
            self.ended = self.exhausted = True
        finally:
            model.limit = math.inf

    @property
    def _hopeless(self) -> bool:
        job, found = self.job, self.stage.found
        spent = job.target.model.calls > SETTINGS.hopeless_calls * max(1, job.ess // 2000)
        return bool(found and spent and not job.limited and advice.poor_start(job, found))

    def _update(self, **parts: Any) -> None:
        self.stage = self.stage._replace(**{key: contiguous(part) for key, part in parts.items()})

    def _search(self) -> None:
        job = self.job
        found = contiguous(search_sets(self.rng, self.target, job.region, job.starts is None))
        first_call, warm = job.target.model.calls, None
        if not found.improper.any():
            begun = set_warmup.begin(self.rng, found.shape(self.target), found, job.chains)
            warm = SetWarmup(*begun, 0, first_call)
        self._update(found=found, warm=warm)

    def _warm_up(self) -> None:
        job, target, (found, warm, *_), k = self.job, self.target, self.stage, self.job.chains
        assert found and warm
        model, tally = target.model, Tally.empty(k, len(target.blocks.slots))
        count = math.ceil(_FIRST_SWEEPS * SETTINGS.growth**warm.rounds * max(1, 16 / k))
        count = max(
            2, min(count, int((model.limit - model.calls) / (4 * k * warm.kernel.repeats.sum())))
        )
        thinning, before = 1 + count * k * target.size // _MOST_KEPT, model.calls
        count = max(count // thinning, 2)
        chains, tally, points = set_warmup.sweeps(
            self.rng, target, warm.kernel, warm.chains, tally, count, thinning
        )
        if self._runs_away(chains.u):
            return
        each = (model.calls - before) / (k * count)
        ess = float(set_warmup.ess_per_draw(points[:, :, : target.n]).min())
        remaining, spent = job.ess * each / ess, model.calls - warm.first_call
        # A sweep takes two calls at least, and few give an independent draw.
        progress = np.clip(1 - remaining / warm.remaining, SETTINGS.least_progress, 1)
        again = (remaining - 4 * job.ess) * progress > SETTINGS.patience * spent
        kernel = set_warmup.adapt(target, found, warm.kernel, tally, points[:, count // 4 :])
        warm = SetWarmup(kernel, chains, warm.rounds + 1, warm.first_call, remaining)
        self._update(warm=warm)
        if model.calls > model.limit / 2 or not (again or warm.rounds < _FEWEST_ROUNDS):
            thinning = max(1, int(_STORED_ESS * thinning / ess))
            goal = max(_SHORTEST, min(job.ess / k * 2, 8 * count))
            tally = Tally.empty(k, len(target.blocks.slots))
            self._update(
                sampling=SetSampling(chains, tally, thinning, _even(goal), ess, model.calls)
            )

    def _runs_away(self, u: Array) -> bool:
        found, n = self.stage.found, self.target.n
        assert found is not None
        far = (np.abs(u - found.u).max(axis=0) > _RUNAWAY * found.sizes)[
            :n
        ] & self.job.prior.improper()
        if far.any():
            self._update(found=found._replace(improper=far))
        return bool(far.any())

    def _sample(self) -> None:
        target, (_, warm, now, _), k = self.target, self.stage, self.job.chains
        assert warm and now
        model, calls = target.model, k * now.thinning * (warm.kernel.repeats.sum() + 1)
        most = min(
            25 / now.thinning, _TURN_SIZE / (k * target.size), (model.limit - model.calls) / calls
        )
        count = max(1, min(now.goal - self.trace.length, int(most)))
        chains, tally, points = set_warmup.sweeps(
            self.rng, target, warm.kernel, now.chains, now.tally, count, now.thinning
        )
        self.trace.reserve(now.goal - self.trace.length)
        self.trace.extend(target.to_x(points.reshape(-1, target.size)).reshape(k, count, -1))
        self._update(sampling=now._replace(chains=chains, tally=tally))

    def _check(self) -> None:
        job, (_, warm, now, kept), length = self.job, self.stage, self.trace.length
        assert warm and now
        (judged, shortfall), model = self.judge(), job.target.model
        if shortfall <= 1 or self._runs_away(now.chains.u):
            self.ended = True
            self._update(kept=length)
            return
        used, before = model.calls - now.first_call, now.first_call - warm.first_call
        remaining = used * (min(shortfall, 100) - 1)
        # Where sampling is far slower than warm-up foresaw, the chains have met something new.
        if not kept and remaining > 6 * (before + used) and model.calls < model.limit / 4:
            self.trace = self.trace.first(0)
            again = warm._replace(chains=now.chains, rounds=warm.rounds + 1, remaining=math.inf)
            self._update(warm=again, sampling=None)
            return
        ess = float(np.nan_to_num(judged.ess.min())) / (job.chains * length)
        goal = _even(length * np.clip(1.05 * shortfall, 1.12, 2.5))
        self._update(sampling=now._replace(goal=goal, ess=ess))

    def judge(self) -> tuple[Verdict, float]:
        """The verdict on the stored draws, and the factor by which they must grow."""
        job, (_, warm, now, _), draws = self.job, self.stage, self.trace.draws
        assert warm and now
        if self._judged is None or self._judged[:2] != (self.trace, self.trace.length):
            names, figures = np.array(job.prior.names), diagnostics.diagnose(draws)
            tests = [(math.inf, f"There are too few draws to judge {listing(names)}.")]
            if self.trace.length >= diagnostics.FEWEST_DRAWS:
                tests = [*verdict.mixing(names, job.ess, *figures), self._longest_stay(now.tally)]
            reasons = [reason for factor, reason in tests if not factor <= 1]
            shortfall = max(math.inf if math.isnan(factor) else factor for factor, _ in tests)
            self._judged = self.trace, self.trace.length, Verdict(*figures, reasons), shortfall
        return self._judged[2:]

    def _longest_stay(self, tally: Tally) -> verdict.Test:
        shares = tally.longest / np.maximum(tally.counts[0] + tally.counts[2], 1)
        target, i = self.target, int(shares.argmax())
        columns = target.h if i == len(target.blocks.slots) else target.blocks.slots[i]
        names = listing(self.job.prior.names[j] for j in columns if j < target.n)
        return float(shares[i] * math.sqrt(self.job.ess) / SETTINGS.heaviest), (
            f"A chain rejected {tally.longest[i]:,.0f} trials of {names} in a row, so part of "
            "their posterior is poorly explored."
        )

    def warnings(self) -> list[str]:
        return [] if self.stage.found is None else misfit.warnings(self.job, self.stage.found)

    def outline(self) -> Record:
        """The record of an unfinished run, without draws and at no cost."""
        job, (found, _, now, _), model = self.job, self.stage, self.job.target.model
        n, unknown = len(job.description.names), np.full(job.target.n, np.nan)
        best, notes = job.x0 if model.best is None else model.best[1], self.warnings()
        if found is not None:
            best, notes = found.best, notes + misfit.notes(job, found)
        moves = []
        if now is not None:
            trials, accepted = now.tally.counts[::2].sum(axis=0), now.tally.counts[1::2].sum(axis=0)
            total = trials[0] + trials[-1]
            for name, own in (("each set", slice(-1)), ("shared parameters", slice(-1, None))):
                if steps := trials[own].mean():
                    moves.append(
                        MoveUse(name, float(steps / total), float(accepted[own].mean() / steps))
                    )
        return Record(
            *(job.description, self.trace.draws[:, :0, :n], None, best[:n]),
            Verdict(unknown, unknown, unknown, [f"The run had not finished: it was {self.phase}."]),
            notes + advice.failed_calls(job),
            model.calls,
            moves,
            [Mode(best[:n], 1.0, 0.0)],
            0,
            searched="sets" if job.starts is None else "start",
            figure="" if found is None else misfit.figure(job, found),
        )

    def record(self) -> Record:
        job, found, result = self.job, self.stage.found, self.outline().with_rows(self.trace.draws)
        judged, ending = (
            result.verdict._replace(reasons=["There are no draws yet."]),
            result.verdict.reasons,
        )
        if self.stage.sampling is not None:
            with np.errstate(all="ignore"):
                judged = self.judge()[0]
                if not judged.reasons:
                    result.notes.extend(
                        advice.heavy_tails(job.description.names, result.draws, judged.ess)
                    )
        reasons = list(judged.reasons)
        if found is not None and (found.improper.any() or (self._hopeless and reasons)):
            reasons, ending = [advice.stopped(job, found)], []
        elif self.ended:
            limit = f"The run reached max_calls = {job.max_calls:,}. Raise max_calls or lower ess."
            ending = [limit] if self.exhausted and reasons else []
        if found is not None and found.rival is not None:
            change = np.abs(found.rival - found.best) / (
                np.abs(found.rival) + np.abs(found.best) + 1e-300
            )
            moved = np.flatnonzero(change > change.max() / 3)
            place = point_text([job.prior.names[j] for j in moved], found.rival[moved])
            reasons.append(
                f"There is another mode of about as much mass, at {place}, which is not sampled. "
                "Bound the parameters to one mode at a time, and compare log_evidence()."
            )
        return result._replace(verdict=judged._replace(reasons=[*reasons, *ending]))


def _even(length: float) -> int:
    return 2 * math.ceil(length / 2)
