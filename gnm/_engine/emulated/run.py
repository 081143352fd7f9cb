"""A run that spends few true calls: find the fit, then emulate, sample, call and compare in turn.

Each round samples the emulator's posterior, and calls the true model at some of its draws and where
the emulator is least sure. Those calls test the emulator before it learns from them. The draws
stand once two such batches in a row agree with one emulator.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays.diagnostics import diagnose
from ..._density.target import Target
from ..._model.model import Model, OutOfCalls
from ..._noise.scoring import SLOPE_STEP
from ..._problem.curve import EmulatedCurve
from ..._problem.options import Options
from ..._problem.problem import Problem, Term
from ..._search.best_fit import check_priors
from ..._search.default_prior import dense_prior
from ..._search.goodness import assess
from ..._search.optimiser import ROUGH, Optima, Scales, descend
from ..._search.screening import screen
from ..._search.subsets import noise_modes
from ..._settings import SETTINGS
from ..._types import Array
from ..checks import check_repeats
from ..dense.evidence import Bridge
from ..dense.run import DenseEngine
from ..engine import OPTIMISING, BestFit, Engine, Job
from ..outcomes import Code, Judgement, Remark, Status, remark
from ..record import MoveUse
from .design import Pool, log_density, pool_of, stored_pool
from .emulator import Emulator
from .kriging import Shape
from .ledger import Ledger

_DESCENT = ROUGH._replace(gain=0.3)


class Check(NamedTuple):
    """Of fresh calls."""

    errors: Array  # in log p, each over its tolerance
    at_draws: Array  # the plain errors at draws of the posterior
    misplaced: int  # draws at which the true model failed
    doubtful: float  # the share of the draws that lie between a call that worked and a failure

    @property
    def passes(self) -> bool:
        errors, limit = np.abs(self.errors), SETTINGS.emulator_error
        close = len(errors) and math.sqrt(np.mean(errors**2)) < limit and errors.max() < 3.5 * limit
        placed = self.misplaced <= len(self.at_draws) // 8
        return bool(close and placed and self.doubtful < SETTINGS.doubtful_draws)

    def joined(self, other: Check) -> Check:
        errors, at_draws = (
            np.append(self.errors, other.errors),
            np.append(self.at_draws, other.at_draws),
        )
        return Check(errors, at_draws, self.misplaced + other.misplaced, other.doubtful)


class EmulatedEngine(Engine):
    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        super().__init__(job, rng)
        true, self.n = job.problem.model, len(job.problem.x0)
        self.ledger, model = Ledger(true), true.uncounted()
        self.ledger.restore(job.problem.x0[None], job.problem.output[None])
        true.start = model.start = None  # a failure must not repeat the first call
        model.runner = self.ledger
        self.target = replace(job.target, model=model, steps=np.eye(job.target.n))
        self._phase, self._ess = OPTIMISING, 0.0
        self.inner: DenseEngine | None = None  # the latest run on an emulator
        self.check: Check | None = None
        self.passed = self.screened = False
        self.spreading = np.zeros(self.n, bool)
        self.unwrapped = ~self.target.of_noise  # the parameters that `_wraps` has yet to try
        self.plateaus: list[tuple[int, float, float]] | None = None  # column, from and to, in w
        self._units = self._run()

    @classmethod
    def init(cls, problem: Problem, options: Options, rng: np.random.Generator) -> EmulatedEngine:
        return cls(Job.dense(problem, options, 250 * max(len(problem.start), 4)), rng)

    @property
    def phase(self) -> str:
        return self._phase

    @property
    def ess(self) -> float:
        return self._ess

    @property
    def searched(self) -> str:
        return "frugal" if self.screened else "descent"

    @property
    def model(self) -> Model:
        return self.target.model

    @property
    def sampled_model(self) -> Model:
        return self.model if self.inner is None else self.inner.target.model

    @property
    def term(self) -> Term:
        term = super().term
        if self.inner is None:
            return term
        emulator = self.inner.target.model.function
        return Term(
            EmulatedCurve(term.curve, emulator) if term.curve else emulator, term.likelihood
        )

    def advance(self) -> None:
        self.status = next(self._units, Status.FINISHED)

    def best_fit(self) -> BestFit | None:
        fit = self.inner.best_fit() if self.inner else None
        return fit and fit._replace(top=self.target.transform.top)

    def moves(self) -> list[MoveUse]:
        return self.inner.moves() if self.inner else []

    def bulk(self, count: int) -> tuple[Model, Array]:
        assert self.inner is not None
        return self.inner.bulk(count)

    def evidence(self) -> Bridge | None:
        return self.inner.evidence() if self.inner else None

    def judge(self) -> Judgement | None:
        if self.inner is None:
            return None
        judged = self.inner.judge() or Judgement(diagnose(self.trace.draws), [])
        if self.passed and judged.tests:
            return judged
        names = np.array(self.description.names)[self.spreading]
        code = Code.EMULATOR_SPREADS if len(names) else Code.EMULATOR_FAILED
        return judged._replace(tests=[], faults=[remark(code, names=names)])

    def notes(self) -> list[Remark]:
        if self.check is None or len(self.check.at_draws) < 2:
            return []
        errors, typical = self.check.errors, np.std(self.check.at_draws, ddof=1)
        return [remark(Code.EMULATED, count=len(errors), typical=typical, worst=abs(errors).max())]

    def _run(self) -> Iterator[Status]:
        if self.finished is None:
            best, self._phase = self._with_prior(self._search()), "emulating"
            check_priors(self.job.prior, best.u[0])
            yield Status.RUNNING
            yield from self._rounds(best)
            return
        # The stored draws stand. Their bands and evidence need an emulator of the stored calls.
        self.ledger.use_stored()
        x = self.finished.rows.reshape(-1, len(self.names))[:, : self.target.n]
        self._centre(np.median(x, axis=0))
        called = self.ledger.entries[0]
        noise = np.tile(np.median(x[:, self.n :], axis=0), (len(called), 1))
        top = _true_density(self.target, np.hstack([called, noise])).max()
        pool, shape = stored_pool(self.rng, x, top), Shape.first(self.n)
        for turn, ess in enumerate((None, self.job.ess), 1):
            emulator, box, starts = self._emulator(pool, shape, turn)
            pool, shape = self._sample(emulator, box, starts, ess)[0], emulator.kriging.shape

    def _centre(self, x: Array) -> None:
        self.target = replace(self.target, transform=self.target.transform.centred(x))

    def _search(self) -> Optima:
        """Descend from the start, and screen only if that fit is poor."""
        job, target, scales = self.job, self.target, Scales.of(self.job.region)
        found = descend(target, job.region.start[None], scales, _DESCENT)
        if not found.log_p[0] > -np.inf:
            raise ValueError(
                "the sum of squared residuals overflows at the start: start nearer a fit"
            )
        if len(starts := job.further_starts(self.rng)):
            descend(target, starts, scales, _DESCENT)
        elif job.starts is None and self._poor(found):
            true, self.screened = job.target.model, True
            true.limit = true.calls + min(
                (job.max_calls - true.calls) / 2, SETTINGS.frugal_screening * self.n
            )
            with contextlib.suppress(OutOfCalls):
                screen(self.rng, target, job.region, found, scales)
            true.limit = job.max_calls
        check_repeats(job.problem, target.model, nudged=True)
        if job.searches:
            noise_modes(target, job.region, found, scales, _DESCENT)
        assert target.model.best is not None
        best = target.model.best[1]
        self._centre(best)
        target = self.target
        if np.array_equal(best, target.to_x(found.u)[0]) and not target.transform.periods:
            return found
        return descend(target, target.from_x(best[None]), scales, _DESCENT)

    def _with_prior(self, best: Optima) -> Optima:
        """Choose the default prior. Only parameters whose sd exceeds their size are probed."""
        job, target, scales = self.job, self.target, Scales.of(self.job.region)
        if not job.defaulted.any():
            return best
        extent = np.tile(-1.0 * (best.curvature.sd > np.abs(best.u)), (2, 1))
        top, u = dense_prior(target, job.region, job.defaulted, best, scales, extent)
        self.target = replace(target, transform=target.transform.with_top(top))
        if not top.open.any():
            return best
        return descend(self.target, top.score(u[None]), scales, _DESCENT._replace(iterations=0))

    def _poor(self, found: Optima) -> bool:
        from scipy.special import chdtrc

        goodness, dof = (
            assess(self.target, found.u[0], self.job.problem.overview),
            self.target.m - self.n,
        )
        large = (
            not self.target.likelihood.free_scale
            and chdtrc(max(dof, 1), goodness.chi_square) < SETTINGS.warning_level
        )
        return bool(goodness.constant or goodness.correlation or large)

    def _rounds(self, best: Optima) -> Iterator[Status]:
        n, pool = self.n, self._first_pool(best)
        self.target.model.evaluate(pool.x[-(2 * n + 4 + n * n // 2) :], False)
        shape, first, turn = Shape.first(n), pool.sd[:n], 0
        while not (pool.sd[:n] > SETTINGS.endless * first).any():
            emulator, box, starts = self._emulator(pool, shape, turn := turn + 1)
            shape, size = (
                emulator.kriging.shape,
                max(2 * n + 4, int(SETTINGS.batch_growth * len(emulator.kriging.points))),
            )
            self.check = None
            pool, plain = self._sample(emulator, box, starts, None)
            self.check = self._compare(emulator, plain, pool, size)
            if self.check.passes and not self.spreading.any() and not self._missed(pool):
                self._phase = "checking"
                pool, plain = self._sample(emulator, box, starts, self.job.ess)
                self.check = self.check.joined(
                    self._compare(emulator, plain, pool, max(24, 5 * n) - min(size, 2 * n + 4))
                )
                if passed := self.check.passes and not self.spreading.any():
                    self.passed = passed
                    return
                self._phase = "emulating"
            yield Status.RUNNING

    def _missed(self, pool: Pool) -> bool:
        """Whether calls beyond the emulator's reach find mass. The next emulator then has them."""
        return bool(self._wraps(pool) | self._finds_plateau(pool))

    def _finds_plateau(self, pool: Pool) -> bool:
        """Once, a call far out on each side, and a descent where the density levels off."""
        if self.plateaus is not None:
            return False
        target, draws, self.plateaus = self.target, self.target.from_x(pool.x[: pool.draws]), []
        centre, sd, usual = draws.mean(axis=0), draws.std(axis=0), float(np.median(pool.log_p))
        for bounds, edges in zip(
            target.transform.hard_bounds, (draws.argmin(0), draws.argmax(0)), strict=True
        ):
            for j in np.flatnonzero(
                np.abs(bounds - centre)[: self.n] > SETTINGS.plateau * sd[: self.n]
            ):
                u, held = draws[[edges[j]]], np.arange(target.n) == j
                if not np.isfinite(bounds[j]):
                    continue
                u[0, j] = (bounds[j] + centre[j]) / 2
                sds = abs(u[0, j] - centre[j]) / sd[j]
                fall = usual - target.density(u).log_p[0]
                if SETTINGS.deepest / 2 < fall < min(sds**2 / 20, 10 * SETTINGS.deepest):
                    short = _DESCENT._replace(iterations=3)
                    fall = (
                        usual
                        - descend(
                            target, u, Scales.of(self.job.region), short, held=held[None]
                        ).log_p[0]
                    )
                if np.log(sds) - fall > np.log(5 * SETTINGS.slight_share):
                    self.plateaus.append((int(j), centre[j], u[0, j]))
        return bool(self.plateaus)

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
        return bool(log_p.max() > pool.log_p[-1] - self.n / 2 - SETTINGS.deepest)

    def _first_pool(self, best: Optima) -> Pool:
        """From Laplace's Gaussian, no wider than the parameters themselves."""
        target, n, scales = self.target, self.target.n, Scales.of(self.job.region)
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
        levels = np.sort(best.log_p[0] - (z[:300] ** 2).sum(axis=1) / 2)
        return Pool(x, 300, levels, x[:300].mean(axis=0), x[:300].std(axis=0) + 1e-300)

    def _emulator(
        self, pool: Pool, shape: Shape, turn: int
    ) -> tuple[Emulator, tuple[Array, Array], Array]:
        """The emulator of all calls so far, the box in w within which it is trusted, and starts."""
        target, n, (x, f) = self.target, self.n, self.ledger.entries
        x = np.hstack([x, np.tile(np.median(pool.x[: pool.draws, n:], axis=0), (len(x), 1))])
        log_p = _true_density(target, x)
        # Measure from the best true call, since the last emulator may have been far off.
        pool = pool._replace(log_p=pool.log_p + min(log_p.max() - pool.log_p[-1] + n / 4, 0))
        order = np.argsort(-log_p, kind="stable")
        x, f, log_p = x[order], f[order], log_p[order]
        high = log_p > log_p[0] - n / 2 - SETTINGS.deepest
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
        rows = np.flatnonzero(beyond < 1)[: SETTINGS.most_true_calls]
        tolerance = np.minimum(
            pool.tolerance(x, log_p), 10 + np.sqrt(np.clip(log_p[0] - log_p, 0, 1e8))
        )
        weights, limits = _units(target, x[:1], f[:1])
        mapped = np.isin(np.arange(target.n), list(target.transform.quantiles))
        edge = (
            box[0] if target.transform.top is None else target.transform.top.value(box[0][None])[0]
        )
        lowest = np.maximum(self.job.prior.low, np.where(mapped, -np.inf, edge))[:n]
        calls = x[rows, :n], f[rows], tolerance[rows]
        emulator = Emulator.fit(*calls, reach[:, :n], weights, limits, lowest, shape, turn)
        emulator = replace(emulator, raises=bool(self.job.problem.model.raised))
        starts, good = [0], np.flatnonzero(log_p > log_p[0] - n / 2 - 4)
        for _ in range(3):  # the best call, and good ones that are far from it and each other
            gaps = (np.abs(x[good, None] - x[starts]) / pool.sd).max(axis=2).min(axis=1)
            starts.append(int(good[gaps.argmax()]))
        return emulator, box, x[starts]

    def _sample(
        self, emulator: Emulator, box: tuple[Array, Array], starts: Array, ess: int | None
    ) -> tuple[Pool, Target]:
        """Run the dense engine on the emulator, with the box for bounds; roughly with no `ess`."""
        calls = (SETTINGS.emulated_calls * max(ess, 2000) if ess else SETTINGS.rough_calls) * (
            1 + self.n // 4
        )
        ess = ess or SETTINGS.rough_ess
        job, transform = self.job, self.target.transform
        low, high = np.maximum(transform.low, box[0]), np.minimum(transform.high, box[1])
        prior = replace(job.prior, transform=replace(transform, low=low, high=high, periods={}))
        model = Model(emulator, self.n)
        model.m = self.target.model.m
        plain = replace(job.target, model=model, transform=prior.transform)
        chains = job.chains if ess == job.ess else 8
        inner = job._replace(target=plain, prior=prior, x0=starts[0], starts=starts[1:], ess=ess)
        run = DenseEngine(inner._replace(chains=chains), self.rng)
        model.limit = calls
        with contextlib.suppress(OutOfCalls):
            while run.status is Status.RUNNING:
                run.advance()
                self._ess = run.ess * (ess == job.ess)
        model.limit = math.inf
        if run.stage.found is None:
            raise OutOfCalls
        self.inner, self.trace, pool = run, run.trace, pool_of(self.rng, run, plain)
        w, margin = transform.from_x(pool.x[: pool.draws]), 0.1 * (high - low)
        pressed = ((w < low + margin) & (low > transform.low)) | (
            (w > high - margin) & (high < transform.high)
        )
        self.spreading = pressed.any(axis=0)[: self.n]
        for j, centre, far in self.plateaus or ():  # the draws must reach it
            every = transform.from_x(run.trace.draws[:, :, : plain.n].reshape(-1, plain.n))[:, j]
            self.spreading[j] |= (
                ess == job.ess and not ((every - centre) / (far - centre) > 0.5).any()
            )
        return pool, plain

    def _compare(self, emulator: Emulator, plain: Target, pool: Pool, size: int) -> Check:
        """Call the true model at draws, and where the emulator is least sure."""
        n, fresh = self.n, ~self.ledger.has(pool.x[:, : self.n])
        model = Model(replace(emulator, domain=None), n)
        model.m = plain.model.m
        expected = log_density(replace(plain, model=model), pool.x)
        tolerance, rows = (
            pool.tolerance(pool.x, expected),
            np.flatnonzero(fresh & np.isfinite(expected)),
        )
        drawn = rows[rows < pool.draws][: -(-size // 3)]
        rest, edge, doubtful = np.setdiff1d(rows, drawn), np.zeros(0, int), 0.0
        if emulator.domain is not None:  # the edge of the domain is found by bisection
            doubtful = float(np.mean(emulator.domain(pool.x[: pool.draws, :n]) < 0.5))
            doubt = np.abs(emulator.domain(pool.x[rest, :n])) + (tolerance[rest] > 3)
            edge = rest[np.argsort(doubt)[: min(size // 3, np.count_nonzero(doubt < 0.6))]]
            rest = np.setdiff1d(rest[emulator.domain(pool.x[rest, :n]) > 0], edge)
        unsure = rest[
            emulator.kriging.most_uncertain(
                pool.x[rest, :n], tolerance[rest], size - len(drawn) - len(edge)
            )
        ]
        rows = np.concatenate([drawn, unsure, edge])
        found = _true_density(self.target, pool.x[rows])
        worked, errors = found > -np.inf, found - expected[rows]
        at_draws = errors[: len(drawn)][worked[: len(drawn)]]
        errors -= np.median(at_draws) if len(at_draws) > 4 else 0
        errors = np.where(errors < 0, np.expm1(errors), errors)  # no more than all the mass is lost
        tolerance = np.minimum(tolerance[rows], pool.tolerance(pool.x[rows], found))
        return Check((errors / tolerance)[worked], at_draws, len(drawn) - len(at_draws), doubtful)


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
    if likelihood.least_squares:
        return weights, (-np.inf, np.inf)
    # No weight is far below the usual, since an outlier or a limit may count at another point.
    weights = np.maximum(weights, 0 if likelihood.noise.relative else np.median(weights) / 3)
    more = 1 if f.shape[1] == target.m else SLOPE_STEP**-0.5  # a slope needs more digits
    return more * np.resize(weights, f.shape[1]), likelihood.noise.domain
