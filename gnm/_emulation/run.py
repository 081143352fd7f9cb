"""A run that spends few true calls: find the fit, then emulate, sample, call and compare in turn.

Each round samples the emulator's posterior, and calls the true model at some of its draws and where
the emulator is least sure. Those calls test the emulator before it learns from them. The draws
stand once two such batches in a row agree with one emulator.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._density.scoring import SLOPE_STEP, Scored
from .._density.target import Target
from .._engine import advice, report
from .._engine.job import Job
from .._engine.record import Mode, Record, Verdict
from .._engine.run import Run
from .._messages import listing
from .._model.model import Model, OutOfCalls
from .._search.goodness import assess
from .._search.optimiser import ROUGH, Optima, descend
from .._search.screening import screen
from .._settings import SETTINGS
from .._types import Array
from .design import DEEPEST, Pool, log_density, pool_of
from .emulator import Emulator
from .kriging import Shape
from .ledger import Ledger

_ROUGH_ESS, _ROUGH_CALLS, _FINAL_CALLS = 300, 15_000, 100  # the last for each effective draw
_DESCENT = ROUGH._replace(gain=0.3)
_SCREENING = 100  # calls for each parameter
_MOST_POINTS = 2000  # that the emulator is fitted to
_GROWTH = 0.12  # a batch is this share of the calls so far, at least
_RUNAWAY = 1e4  # times the first width of the posterior


class Check(NamedTuple):
    """Of fresh calls."""

    errors: Array  # in log p, each over its slack
    at_draws: Array  # the plain errors at draws of the posterior
    misplaced: int  # draws at which the true model failed

    @property
    def passes(self) -> bool:
        errors, limit = np.abs(self.errors), SETTINGS.emulator_error
        close = len(errors) and math.sqrt(np.mean(errors**2)) < limit and errors.max() < 3.5 * limit
        return bool(close and self.misplaced <= len(self.at_draws) // 8)

    def joined(self, other: Check) -> Check:
        errors, at_draws = (
            np.append(self.errors, other.errors),
            np.append(self.at_draws, other.at_draws),
        )
        return Check(errors, at_draws, self.misplaced + other.misplaced)


class EmulatedRun:
    def __init__(self, job: Job, rng: np.random.Generator, f: Array) -> None:
        """`f` is the model's output at the start."""
        self.job, self.rng, true = job, rng, job.target.model
        self.n = len(job.description.names)
        self.ledger, model = Ledger(true), true.uncounted()
        self.ledger.add(job.x0[None, : self.n], f[None])
        true.start = model.start = None  # a failure must not repeat the first call
        model.runner = self.ledger
        self.target = replace(job.target, model=model, steps=np.eye(job.target.n))
        self.phase, self.ess = "optimising", 0.0
        self.inner: Run | None = None
        self.check: Check | None = None
        self.passed = self.screened = self.ended = False
        self.spreading = np.zeros(self.n, bool)
        self.unwrapped = ~self.target.of_noise  # the parameters that `_wraps` has yet to try

    def run(self) -> None:
        true = self.job.target.model
        true.limit = self.job.max_calls
        try:
            with contextlib.suppress(OutOfCalls):
                self._rounds(self._search())
            self.ended = True
        finally:
            true.limit = math.inf

    def _search(self) -> Optima:
        """Descend from the start, and screen only if that fit is poor."""
        job, target, scales = self.job, self.target, self.job.region.scales()
        found = descend(target, job.region.start[None], scales, _DESCENT)
        if not found.log_p[0] > -np.inf:
            raise ValueError(
                "the sum of squared residuals overflows at the start: start nearer a fit"
            )
        if isinstance(job.starts, np.ndarray) or job.starts:
            starts = (
                job.prior.to_w(job.starts)
                if isinstance(job.starts, np.ndarray)
                else job.prior.draw(self.rng, job.starts)
            )
            descend(target, starts, scales, _DESCENT)
        elif job.starts is None and self._poor(found):
            true, self.screened = job.target.model, True
            true.limit = true.calls + min((job.max_calls - true.calls) / 2, _SCREENING * self.n)
            with contextlib.suppress(OutOfCalls):
                screen(self.rng, target, job.region, found, scales)
            true.limit = job.max_calls
        assert target.model.best is not None
        best = target.model.best[1]
        if target.transform.periods:
            self.target = target = replace(target, transform=target.transform.centred(best))
        if np.array_equal(best, target.to_x(found.u)[0]) and not target.transform.periods:
            return found
        return descend(target, target.from_x(best[None]), scales, _DESCENT)

    def _poor(self, found: Optima) -> bool:
        from scipy.special import chdtrc

        goodness, dof = assess(self.target, found.u[0], self.job.data), self.target.m - self.n
        large = (
            not self.target.likelihood.free_scale
            and chdtrc(max(dof, 1), goodness.chi_square) < SETTINGS.warning_level
        )
        return bool(goodness.constant or goodness.correlation or large)

    def _rounds(self, best: Optima) -> None:
        self.phase, n, pool = "emulating", self.n, self._first_pool(best)
        self.target.model.evaluate(pool.x[-(2 * n + 4 + n * n // 2) :], False)
        shape, first, turn = Shape.first(n), pool.sd[:n], 0
        while not (pool.sd[:n] > _RUNAWAY * first).any():
            emulator, box, starts = self._emulator(pool, shape, turn := turn + 1)
            shape, size = (
                emulator.kriging.shape,
                max(2 * n + 4, int(_GROWTH * len(emulator.kriging.points))),
            )
            self.check = None
            pool, plain = self._sample(
                emulator, box, starts, _ROUGH_ESS, _ROUGH_CALLS * (1 + n // 4)
            )
            self.check = self._compare(emulator, plain, pool, size)
            if self.check.passes and not self.spreading.any() and not self._wraps(pool):
                self.phase = "checking"
                calls = _FINAL_CALLS * max(self.job.ess, 2000) * (1 + n // 4)
                pool, plain = self._sample(emulator, box, starts, self.job.ess, calls)
                self.check = self.check.joined(
                    self._compare(emulator, plain, pool, max(24, 5 * n) - min(size, 2 * n + 4))
                )
                if passed := self.check.passes and not self.spreading.any():
                    self.passed = passed
                    return
                self.phase = "emulating"

    def _wraps(self, pool: Pool) -> bool:
        """Whether a posterior that one bound cuts goes on at the other, as an angle's does.

        It takes one call for each such parameter. If that call is high, the next emulator has it.
        """
        draws, low, high = pool.x[: pool.draws], self.job.prior.low, self.job.prior.high
        gaps = np.array([draws - low, high - draws])  # (2, draws, n)
        near = gaps.min(axis=1) < 0.5 * pool.sd
        cut = (near[0] != near[1]) & np.isfinite(high - low) & self.unwrapped
        if not cut.any():
            return False
        self.unwrapped &= ~cut
        edge = draws[gaps.min(axis=0).argmin(axis=0)]
        mirrored = edge[cut]
        mirrored[np.arange(cut.sum()), cut] = low[cut] + high[cut] - edge.diagonal()[cut]
        log_p = _true_density(self.target, mirrored)
        return bool(log_p.max() > pool.heights[-1] - self.n / 2 - DEEPEST)

    def _first_pool(self, best: Optima) -> Pool:
        """From Laplace's Gaussian, no wider than the parameters themselves."""
        target, n, scales = self.target, self.target.n, self.job.region.scales()
        (low, high), sd = target.transform.hard_bounds, best.curvature.sd[0]
        axes = best.curvature.axes[0]
        axes = axes / np.maximum(
            (np.abs(axes) / (0.25 * scales.at(best.u[0]))[:, None]).max(axis=0), 1
        )
        z = self.rng.standard_normal((600, n))
        u = best.u + (z * np.repeat([1, 1.5], 300)[:, None]) @ axes.T
        u = np.where(u < low, 2 * low - u, np.where(u > high, 2 * high - u, u))
        x = target.to_x(
            np.clip(
                u, low + 1e-3 * np.minimum(sd, high - low), high - 1e-3 * np.minimum(sd, high - low)
            )
        )
        heights = np.sort(best.log_p[0] - (z[:300] ** 2).sum(axis=1) / 2)
        return Pool(x, 300, heights, x[:300].mean(axis=0), x[:300].std(axis=0) + 1e-300)

    def _emulator(
        self, pool: Pool, shape: Shape, turn: int
    ) -> tuple[Emulator, tuple[Array, Array], Array]:
        """The emulator of all calls so far, the box in w within which it is trusted, and starts."""
        target, n, (x, f) = self.target, self.n, self.ledger.entries
        x = np.hstack([x, np.tile(np.median(pool.x[: pool.draws, n:], axis=0), (len(x), 1))])
        log_p = _true_density(target, x)
        # Heights count from the best true call, since the last emulator may have been far off.
        pool = pool._replace(heights=pool.heights + min(log_p.max() - pool.heights[-1] + n / 4, 0))
        order = np.argsort(-log_p, kind="stable")
        x, f, log_p = x[order], f[order], log_p[order]
        high = log_p > log_p[0] - n / 2 - DEEPEST
        reach = np.vstack([pool.x, x[high]])
        w = target.transform.from_x(reach)
        w = w[np.isfinite(w).all(axis=1)]
        low, top = w.min(axis=0) - np.ptp(w, axis=0) / 2, w.max(axis=0) + np.ptp(w, axis=0) / 2
        box = np.where(target.of_noise, -np.inf, low), np.where(target.of_noise, np.inf, top)

        # Far points and poor fits count for little, and the farthest would only do harm.
        beyond = (
            np.maximum(reach.min(axis=0) - x, x - reach.max(axis=0))
            / (np.ptp(reach, axis=0) + 1e-300)
        )[:, :n].max(axis=1)
        rows = np.flatnonzero(beyond < 1)[:_MOST_POINTS]
        slack = np.minimum(pool.slack(x, log_p), 10 + np.sqrt(np.clip(log_p[0] - log_p, 0, 1e8)))
        weights, limits = _units(target, x[:1], f[:1])
        mapped = np.isin(np.arange(target.n), list(target.transform.quantiles))
        lowest = np.maximum(self.job.prior.low, np.where(mapped, -np.inf, box[0]))[:n]
        calls = x[rows, :n], f[rows], slack[rows]
        emulator = Emulator.fit(*calls, reach[:, :n], weights, limits, lowest, shape, turn)
        starts, good = [0], np.flatnonzero(log_p > log_p[0] - n / 2 - 4)
        for _ in range(3):  # the best call, and good ones that are far from it and each other
            gaps = (np.abs(x[good, None] - x[starts]) / pool.sd).max(axis=2).min(axis=1)
            starts.append(int(good[gaps.argmax()]))
        return emulator, box, x[starts]

    def _sample(
        self, emulator: Emulator, box: tuple[Array, Array], starts: Array, ess: int, calls: int
    ) -> tuple[Pool, Target]:
        """Run the usual engine on the emulator, with the box for bounds."""
        job, transform = self.job, self.target.transform
        low, high = np.maximum(transform.low, box[0]), np.minimum(transform.high, box[1])
        prior = replace(job.prior, transform=replace(transform, low=low, high=high, periods={}))
        model = Model(emulator, self.n)
        model.m = self.target.model.m
        plain = replace(job.target, model=model, transform=prior.transform)
        chains = job.chains if ess == job.ess else 8
        inner = job._replace(target=plain, prior=prior, x0=starts[0], starts=starts[1:], ess=ess)
        run = Run(inner._replace(max_calls=calls, limited=True, chains=chains), self.rng)
        for _ in run.units():
            self.ess = run.ess * (ess == job.ess)
        if run.stage.found is None:
            raise OutOfCalls
        self.inner, pool = run, pool_of(self.rng, run, plain)
        w, margin = transform.from_x(pool.x[: pool.draws]), 0.1 * (high - low)
        pressed = ((w < low + margin) & (low > transform.low)) | (
            (w > high - margin) & (high < transform.high)
        )
        self.spreading = pressed.any(axis=0)[: self.n]
        return pool, plain

    def _compare(self, emulator: Emulator, plain: Target, pool: Pool, size: int) -> Check:
        """Call the true model at draws, and where the emulator is least sure."""
        n, fresh = self.n, ~self.ledger.has(pool.x[:, : self.n])
        model = Model(replace(emulator, domain=None), n)
        model.m = plain.model.m
        expected = log_density(replace(plain, model=model), pool.x)
        slack, rows = pool.slack(pool.x, expected), np.flatnonzero(fresh & np.isfinite(expected))
        drawn = rows[rows < pool.draws][: -(-size // 3)]
        rest, edge = np.setdiff1d(rows, drawn), np.zeros(0, int)
        if emulator.domain is not None:  # the edge of the domain is found by bisection
            doubt = np.abs(emulator.domain(pool.x[rest, :n])) + (slack[rest] > 3)
            edge = rest[np.argsort(doubt)[: min(size // 3, np.count_nonzero(doubt < 0.6))]]
            rest = np.setdiff1d(rest[emulator.domain(pool.x[rest, :n]) > 0], edge)
        unsure = rest[
            emulator.kriging.most_uncertain(
                pool.x[rest, :n], slack[rest], size - len(drawn) - len(edge)
            )
        ]
        rows = np.concatenate([drawn, unsure, edge])
        found = _true_density(self.target, pool.x[rows])
        worked, errors = found > -np.inf, found - expected[rows]
        at_draws = errors[: len(drawn)][worked[: len(drawn)]]
        errors -= np.median(at_draws) if len(at_draws) > 4 else 0
        errors = np.where(errors < 0, np.expm1(errors), errors)  # no more than all the mass is lost
        slack = np.minimum(slack[rows], pool.slack(pool.x[rows], found))
        return Check((errors / slack)[worked], at_draws, len(drawn) - len(at_draws))

    def record(self) -> Record:
        job, true, n = self.job, self.job.target.model, self.n
        if self.inner is not None:
            result = report.record(self.inner)
            notes = [
                note for note in result.notes if note not in advice.failed_calls(self.inner.job)
            ]
        else:
            best = (job.x0 if self.target.model.best is None else self.target.model.best[1])[:n]
            unknown, notes = np.full(job.target.n + len(job.target.likelihood.sizes), np.nan), []
            verdict = Verdict(unknown, unknown, unknown, [])
            result = Record(
                job.description,
                np.zeros((job.chains, 0, n)),
                None,
                best,
                verdict,
                [],
                0,
                [],
                [Mode(best, 1.0, 0.0)],
                0,
            )
        reasons = list(result.verdict.reasons) if self.passed else [self._why_not()]
        if self.passed:
            reasons = [reason for reason in reasons if "max_calls" not in reason]
        if self.check is not None and len(self.check.at_draws) > 1:
            notes.insert(0, self._accuracy(self.check))
        failed = int(np.isnan(self.ledger.entries[1][:, 0]).sum())
        if failed:
            first = f" The first error: {true.first_error}." * bool(true.first_error)
            notes.append(
                f"The model failed at {failed:,} of {true.calls:,} points, which count as outside "
                f"its domain.{first}"
            )
        searched = "frugal" if self.screened else "descent"
        starts = len(job.starts) if isinstance(job.starts, np.ndarray) else job.starts or 0
        return result._replace(
            verdict=result.verdict._replace(reasons=reasons),
            notes=notes,
            calls=true.calls,
            searched=searched,
            starts=starts,
        )

    @staticmethod
    def _accuracy(check: Check) -> str:
        typical = float(np.std(check.at_draws, ddof=1))
        worst = float(np.abs(check.errors).max())
        return (
            f"The result is approximate: the draws and bands come from an emulator. At "
            f"{len(check.errors)} fresh calls of the model, its log density was off by "
            f"{typical:.1g} in the bulk, and by {worst:.1g} at worst, with less weight on the "
            "tails. An error of 0.1 can move a mean by 0.1 sd."
        )

    def _why_not(self) -> str:
        if self.spreading.any():
            names = listing(np.array(self.job.description.names)[self.spreading])
            return (
                f"The posterior of {names} reaches past all the calls of the model, and may be "
                "improper. Give bounds or a prior, or raise max_calls."
            )
        if not self.ended:
            return f"The run had not finished: it was {self.phase}."
        return (
            f"The emulator had not passed its check at max_calls = {self.job.max_calls:,}. Raise "
            "max_calls, or leave out emulate."
        )


def _true_density(target: Target, x: Array) -> Array:
    """log p with the model called at exactly these points, which a map to u would round."""
    inside, f, *_ = target.model.evaluate(x, False)
    r = target.prior.residuals(target.transform.from_x(x))
    log_p = target.likelihood.log_density(target.likelihood.squares_of_output(f, x)) - 0.5 * (
        r * r
    ).sum(axis=1)
    return np.where(inside & np.isfinite(log_p), log_p, -np.inf)


def _units(target: Target, x: Array, f: Array) -> tuple[Array, tuple[float, float]]:
    """1 / the noise's sd for each output at one point, and the limits of a prediction."""
    likelihood, F = target.likelihood, target.likelihood.expand(f, None, x)[0]
    weights = target.weigh(F).weights[0, : target.m]
    if not isinstance(likelihood, Scored):
        return weights, (-np.inf, np.inf)
    # No weight is far below the usual, since an outlier or a limit may count at another point.
    weights = np.maximum(
        weights, np.median(weights) / 3 if likelihood.noise.kind != "lognormal" else 0
    )
    more = 1 if f.shape[1] == target.m else SLOPE_STEP**-0.5  # a slope needs more digits
    return more * np.resize(weights, f.shape[1]), likelihood.noise.distribution.domain
