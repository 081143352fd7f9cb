"""What the engines that sweep share: rounds of warm-up, then sweeps until the verdict is good."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import contiguous
from .._density.set_target import SetState
from .._settings import SETTINGS
from .._types import Array
from .engine import BestFit, SamplingEngine, even
from .outcomes import Code, Judgement, Status, Test, point, remark
from .record import MoveUse
from .set_findings import SetFindings
from .tuning import Tally, ess_per_draw

_TURN_SIZE = 2**21  # numbers in the points of one unit
_MOST_KEPT = 2**24  # numbers in the points of one round of warm-up


class SetWarmup(NamedTuple):
    kernel: Any  # a `Sweep` or a `MixedSweep`
    chains: SetState
    rounds: int
    first_call: int
    remaining: float = math.inf  # the calls that sampling would have taken before the last round


class SetSampling(NamedTuple):
    chains: SetState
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


class SweepEngine(SamplingEngine):
    stage: SetStage = SetStage()
    parts: str  # what the first step of a sweep moves, for the summary

    @abstractmethod
    def _find(self, rng: np.random.Generator, wide: bool) -> SetFindings: ...

    @abstractmethod
    def _begin(self, target: Any, found: SetFindings) -> tuple[Any, SetState]:
        """The first sweep and its chains."""

    @abstractmethod
    def _sweeps(
        self, kernel: Any, now: SetState, tally: Tally, count: int, thinning: int
    ) -> tuple[SetState, Tally, Array]:
        """The chains after `count` stored sweeps, the tally, and the points (k, count, size)."""

    @abstractmethod
    def _adapt(self, kernel: Any, tally: Tally, points: Array) -> Any:
        """The sweep for points that `kernel` has made."""

    def best_fit(self) -> BestFit | None:
        if (found := self.stage.found) is None:
            return None
        n = self.target.n
        return BestFit(
            *(found.best, found.goodness, found.symptoms, found.improper),
            np.zeros(n) if found.sds is None else (found.sds / np.abs(found.u))[:n],
            np.reshape([] if found.copy is None else found.copy, (-1, n)),
            *(
                np.zeros(n) if found.periods is None else found.periods,
                np.zeros(n, bool) if found.wrong is None else found.wrong,
                found.rounding,
                found.top,
            ),
        )

    def moves(self) -> list[MoveUse]:
        if (now := self.stage.sampling) is None:
            return []
        trials, accepted = now.tally.counts[::2].sum(axis=0), now.tally.counts[1::2].sum(axis=0)
        return [
            MoveUse(
                name, float(steps / (trials[0] + trials[-1])), float(accepted[own].mean() / steps)
            )
            for name, own in ((self.parts, slice(-1)), ("shared parameters", slice(-1, None)))
            if (steps := trials[own].mean())
        ]

    def advance(self) -> None:
        if self.stage.found is not None and self.stage.found.improper.any():
            self.status = Status.FINISHED
        else:
            super().advance()

    def _search(self) -> None:
        job = self.job
        found = contiguous(self._find(job.search_rng(self.rng), job.starts is None))
        first_call, warm = job.target.model.calls, None
        if not found.improper.any():
            warm = SetWarmup(*self._begin(found.shape(self.target), found), 0, first_call)
        self._update(found=found, warm=warm)

    def _warm_up(self) -> None:
        job, target, (found, warm, *_), k = self.job, self.target, self.stage, self.job.chains
        assert found and warm
        model, tally = target.model, Tally.empty(k, len(warm.kernel.short))
        count = math.ceil(SETTINGS.first_sweeps * SETTINGS.growth**warm.rounds * max(1, 16 / k))
        count = max(2, min(count, int((model.limit - model.calls) / (4 * k * warm.kernel.calls))))
        thinning, before = 1 + count * k * target.size // _MOST_KEPT, model.calls
        count = max(count // thinning, 2)
        chains, tally, points = self._sweeps(warm.kernel, warm.chains, tally, count, thinning)
        if self._runs_away(chains.u):
            return
        each = (model.calls - before) / (k * count)
        ess = float(ess_per_draw(points[:, :, : target.n]).min())
        remaining, spent = job.ess * each / ess, model.calls - warm.first_call
        # A sweep takes two calls at least, and few give an independent draw.
        progress = np.clip(1 - remaining / warm.remaining, SETTINGS.least_progress, 1)
        again = (remaining - 4 * job.ess) * progress > SETTINGS.patience * spent
        kernel = self._adapt(last := warm.kernel, tally, points[:, count // 4 :])
        warm = SetWarmup(kernel, chains, warm.rounds + 1, warm.first_call, remaining)
        self._update(warm=warm)
        again |= bool(getattr(kernel, "collapsed", None) and not last.collapsed)
        if model.calls > model.limit / 2 or not (again or warm.rounds < SETTINGS.fewest_rounds):
            thinning = max(1, int(SETTINGS.stored_sweep * thinning / ess))
            goal = max(SETTINGS.shortest_chain, min(job.ess / k * 2, 8 * count))
            tally = Tally.empty(k, len(warm.kernel.short))
            self._update(
                sampling=SetSampling(chains, tally, thinning, even(goal), ess, model.calls)
            )

    def _runs_away(self, u: Array) -> bool:
        found, n = self.stage.found, self.target.n
        assert found is not None
        far = (np.abs(u - found.u).max(axis=0) > SETTINGS.endless * found.sizes)[
            :n
        ] & self.job.prior.improper()
        far &= found.top is None
        if far.any():
            self._update(found=found._replace(improper=far))
        return bool(far.any())

    def _sample(self) -> None:
        target, (_, warm, now, _), k = self.target, self.stage, self.job.chains
        assert warm and now
        model, calls = target.model, k * now.thinning * (warm.kernel.calls + 1)
        most = min(
            25 / now.thinning, _TURN_SIZE / (k * target.size), (model.limit - model.calls) / calls
        )
        count = max(1, min(now.goal - self.trace.length, int(most)))
        chains, tally, points = self._sweeps(
            warm.kernel, now.chains, now.tally, count, now.thinning
        )
        self.trace.reserve(now.goal - self.trace.length)
        self.trace.extend(target.to_x(points.reshape(-1, target.size)).reshape(k, count, -1))
        self._update(sampling=now._replace(chains=chains, tally=tally))

    def _check(self) -> None:
        job, (_, warm, now, kept), length = self.job, self.stage, self.trace.length
        assert warm and now
        judged, model = self.judge(), job.target.model
        assert judged is not None
        shortfall = judged.shortfall
        if shortfall <= 1 or self._runs_away(now.chains.u):
            self._finish()
            return
        used, before = model.calls - now.first_call, now.first_call - warm.first_call
        remaining = used * (min(shortfall, 100) - 1)
        # Where sampling is far slower than warm-up foresaw, the chains have met something new.
        if not kept and remaining > 6 * (before + used) and model.calls < model.limit / 4:
            self.trace = self.trace.first(0)
            again = warm._replace(chains=now.chains, rounds=warm.rounds + 1, remaining=math.inf)
            self._update(warm=again, sampling=None)
            return
        ess = float(np.nan_to_num(judged.figures[0].min())) / (job.chains * length)
        goal = even(length * np.clip(1.05 * shortfall, 1.12, 2.5))
        self._update(sampling=now._replace(goal=goal, ess=ess))

    def _own_tests(self, judged: Judgement) -> Judgement:
        (found, warm, now, _), target, names = self.stage, self.target, self.job.prior.names
        assert found and warm and now
        shares = now.tally.longest / np.maximum(now.tally.counts[0] + now.tally.counts[2], 1)
        i = int(shares.argmax())
        columns = target.h if i == len(shares) - 1 else target.blocks.part(i)
        stuck = [names[j] for j in columns if j < target.n]
        failure = remark(Code.LONG_STAY_OF_SET, count=now.tally.longest[i], names=stuck)
        stay = Test(shares[i] * math.sqrt(self.job.ess) / SETTINGS.heaviest, failure)
        judged = Judgement(judged.figures, [*judged.tests, stay], mixed=self._mixed(found))
        if found.rival is None:
            return judged
        change = np.abs(found.rival - found.best) / (
            np.abs(found.rival) + np.abs(found.best) + 1e-300
        )
        moved = np.flatnonzero(change > change.max() / 3)
        rival = remark(
            Code.UNSAMPLED_MODE, point=point([names[j] for j in moved], found.rival[moved])
        )
        return judged._replace(faults=[rival])

    def _among_modes(self, u: Array, others: Array) -> tuple[Array, Array]:
        """The sets of the points u, and all their modes, in coordinates that tell those apart."""
        found, slots = self.stage.found, self.target.blocks.slots
        assert found is not None
        return u[:, slots], np.concatenate([found.u[slots][None], others])

    def _mixed(self, found: SetFindings) -> list[str]:
        """For each set with draws in a further mode, the parameter in which that differs most."""
        target, slots = self.target, self.target.blocks.slots
        others = found.others.reshape(-1, *slots.shape)
        if not len(sets := np.flatnonzero(np.isfinite(others).any(axis=(0, 2)))):
            return []
        x = self.trace.draws[:, :: 1 + self.trace.length // 60]
        v, modes = (
            own[:, sets]
            for own in self._among_modes(target.from_x(x.reshape(-1, target.n)), others)
        )
        unit = v.std(axis=0) + 1e-300
        gaps = np.nan_to_num(
            [np.square((v - mode) / unit).sum(axis=2) for mode in modes], nan=np.inf
        )
        share = (gaps.argmin(axis=0) > 0).mean(axis=0)
        apart = np.nanmax(np.abs(modes - modes[0]) / unit, axis=0)
        columns = slots[sets, apart.argmax(axis=1)]
        mixed = (np.minimum(share, 1 - share) >= SETTINGS.mixed_share) & (columns < target.n)
        # Optima at two kinks of one mode lie within the scatter of their draws.
        mixed &= apart.max(axis=1) > 3 * np.sqrt(gaps.min(axis=0).mean(axis=0) / slots.shape[1])
        return [self.names[j] for j in columns[mixed]]
