"""The search for the fit of a mixed model.

It searches for one curve that all have in common, as for a single fit. Each of the best then starts
a descent of all the parameters, as does the fit to each group of the noise. Last,
every block is screened in the same calls.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._density.flat_top import FlatTop
from ..._density.marginal import Marginal
from ..._density.mixed_target import MixedTarget
from ..._density.priors import Prior
from ..._density.target import Target
from ..._model.functions import Output
from ..._model.model import Model
from ..._noise.likelihood import IntegratedScales
from ..._problem.region import Region
from ..._search import best_fit
from ..._search.copies import find_periods
from ..._search.default_prior import choose
from ..._search.goodness import goodness_of, residuals_at
from ..._search.optimiser import ROUGH, Scales, descend
from ..._search.screening import screen
from ..._search.symptoms import symptoms_of
from ..._settings import SETTINGS
from ..._types import Array
from ..blocks.rivals import DISBELIEF
from ..engine import Job
from ..set_findings import SetFindings
from .optimiser import MixedOptimiser
from .slopes import shifts_of

_PROFILE_ITERATIONS = 8
_DRAWS, _OTHER_MODES = 8, 4  # that a batch screens for each block, and that a block keeps


@dataclass(frozen=True)
class _CommonCurve:
    """The misfit as a `Function` of the arguments, which move in all the curves alike."""

    target: MixedTarget
    values: Array
    start: Array
    shifts: Array
    aim: Array
    weights: Array
    vectorized = True
    has_jacobian = False

    def at(self, arguments: Array) -> Array:
        return self.values + (arguments - self.start) @ self.shifts

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        inside, f, *_ = self.target.model.evaluate(self.target.for_model(self.at(x)), False)
        return Output(inside, (f[:, : len(self.aim)] - self.aim) * self.weights, None)


class _Search:
    def __init__(self, rng: np.random.Generator, job: Job) -> None:
        self.rng, self.job, self.target = rng, job, job.target
        target, self.shifts = self.target, shifts_of(job.target)
        self.values = target.padded(job.x0)
        for factor in target.factors:
            factor.convert(self.values[None], False)
        self.start = target.link(job.x0[None])[0].mean(axis=0)
        # An argument that is one coefficient has its prior. Any other has only its bounds.
        low, high = target.link.bounds[0].max(axis=0), target.link.bounds[1].min(axis=0)
        rows, priors, guessed = job.problem.parameters.free, [], []
        self.leads = np.where(
            np.count_nonzero(self.shifts, axis=1) == 1, self.shifts.argmax(axis=1), -1
        )
        for i, j in enumerate(self.leads):
            own = rows[j].prior if j >= 0 and np.isclose(self.start[i], job.x0[j]) else Marginal()
            assert own is not None
            if own.quantile is None and own.period is None:
                own = own._replace(low=max(own.low, low[i]), high=min(own.high, high[i]))
            priors.append(own)
            guessed.append(job.problem.guessed[self.shifts[i, : target.n] != 0].all())
        prior = Prior.of(target.link.names, priors).centred(self.start)
        self.region = Region(
            prior, prior.to_w(self.start[None])[0], np.array(guessed), job.problem.overview
        )
        sizes = self.region.sizes()
        sizes[list(prior.transform.quantiles)] = np.inf
        self.sizes = np.minimum(sizes, np.where(self.start != 0, np.abs(self.start), 1.0))
        self.periods = np.zeros(target.n)

    def fitted(self, values: Array) -> MixedOptimiser:
        """From these coefficients, with populations that hold the effects loosely."""
        target, prior = self.target, self.target.prior
        x, bounded = (
            values[: target.n].copy(),
            np.delete(np.arange(target.n), list(prior.transform.periods)),
        )
        x[bounded] = np.clip(x, prior.low, prior.high)[bounded]
        target = target.with_transform(x, x)
        u = values.copy()
        u[target.h] = prior.centred(x).to_w(x[None])[0, target.h]
        point = MixedOptimiser(target, u, self.sizes)
        x, sizes = point.values[: target.n].copy(), point.sizes
        for factor in target.factors:
            free = (
                factor.population.free[1] & ~self.job.problem.guessed[factor.population.columns[1]]
            )
            x[factor.population.columns[1, free]] = (
                np.median(sizes[factor.columns], axis=0)[free] / 4
            )
        if count := target.likelihood.parameters:
            x[-count:] = np.where(
                np.isfinite(own := target.likelihood.start(point.f[None])), own, x[-count:]
            )
        w = np.nan_to_num(prior.to_w(np.clip(x, prior.low, prior.high)[None])[0, target.scales])
        u[target.scales] = np.where(prior.roots[target.scales] > 0, np.clip(w, -3, 3), w)
        if not np.isfinite((other := MixedOptimiser(target, u, self.sizes)).log_densities().sum()):
            other = point
        return other.together(SETTINGS.joint_iterations)

    def believing_one_group(self, point: MixedOptimiser) -> Iterator[Array]:
        """The values that fit one group, with the noise of the others held far too large."""
        target, likelihood, prior = point.target, point.target.likelihood, point.target.prior
        link, first = likelihood.link, target.n - likelihood.parameters
        sizes = link.free & ~np.isin(
            link.names, [*likelihood.noise.shapes, *likelihood.noise.signed]
        )
        if len(sizes) < 2 or not (sizes.any() and likelihood.noise.positive):
            return
        for believed in np.argsort(-np.bincount(likelihood.group))[: SETTINGS.most_groups]:
            x, u = point.values[None, : target.n].copy(), point.u.copy()
            j = first + link.columns[sizes & (np.arange(len(sizes)) != believed)[:, None]]
            x[:, j] *= DISBELIEF
            u[j] = prior.to_w(np.clip(x, prior.low, prior.high))[0, j]
            other = point.moved_to(u).together(SETTINGS.set_iterations // 2, scales=False)
            yield other.values

    def common_curves(self) -> Iterator[Array]:
        """The values at the best few, each the nearest to the start among its copies."""
        target, likelihood, region = self.target, self.target.likelihood, self.region
        F = likelihood.expand(self.job.problem.output[None], None, self.job.x0[None])[0]
        weights, misfit = (a[0, : target.m] for a in likelihood.least_squares_near(F, F))
        aim = F[0, : target.m] - misfit / np.where(weights > 0, weights, np.inf)
        aim = aim if likelihood.noise.independent else likelihood.y
        model = Model(
            curve := _CommonCurve(target, self.values, self.start, self.shifts, aim, weights)
        )
        model.m, model.limit = target.m, target.model.limit - target.model.calls
        if region.data is not None:
            # The curves differ, so the residuals of one common curve say nothing of a better one.
            data = region.data._replace(order=np.random.default_rng(0).permutation(target.m))
            flat = np.sum(((aim - np.average(aim, weights=weights**2 + 1e-300)) * weights) ** 2)
            region = Region(
                region.prior,
                region.start,
                region.guessed,
                data._replace(constant_squares=float(flat)),
            )
        prior, noise = region.prior, IntegratedScales(np.zeros(target.m, int))
        one = Target(model, prior.gaussian, prior.transform, noise, np.eye(len(self.start)))
        found = descend(one, region.start[None], Scales.of(region), ROUGH)
        found, scales = screen(self.rng, one, region, found, Scales.of(region))
        own = self.leads >= 0
        self.periods[self.leads[own]] = find_periods(one, found.highest().u[0], scales)[own]
        level = np.round((found.log_p.max() - found.log_p) / (2 * SETTINGS.same_fit))
        tried = list[int]()
        for i in np.lexsort(
            (np.linalg.norm((found.u - region.start) / scales.size, axis=1), level)
        ):
            gaps = np.abs(found.u[i] - found.u[tried]) / found.curvature.sd[tried]
            if len(tried) < SETTINGS.shared_starts and (gaps > SETTINGS.apart).any(axis=1).all():
                tried.append(i)
                yield curve.at(one.to_x(found.u[[i]]))[0]

    def each_block(self, point: MixedOptimiser) -> Array:
        """Screen each block, and keep its best fit. Returns its further modes (K, S, L), or NaN."""
        target, slots, quiet = point.target, point.target.blocks.slots, 0
        others = np.full((_OTHER_MODES, *slots.shape), np.nan)
        for _ in range(SETTINGS.set_batches):
            R, leader = point.gaussian(point.quadratic()).R[0], None

            def apart(a: Array, b: Array, R: Array = R) -> Array:
                return ~(
                    np.linalg.norm(np.einsum("sij,...sj->...si", R, a - b), axis=-1)
                    < SETTINGS.apart
                )

            scores = np.full(len(slots), -np.inf)
            for i in range(_DRAWS):
                u = point.u.copy()
                for factor in target.factors:
                    own = self.rng.standard_normal((len(factor.columns), factor.columns.shape[1]))
                    wide = (
                        own
                        @ factor.root(point.values[None])[0].T
                        * self.rng.lognormal(0.5, 0.7, (len(own), 1))
                    )
                    u[factor.columns] = (
                        own * point.sizes[factor.columns] / 3 if i % 4 == 3 else wide * (i > 0)
                    )
                u[target.blocks.crossing] = point.u[target.blocks.crossing]
                candidate = point.moved_to(u)
                far = apart(u[slots], np.concatenate([point.u[slots][None], others])).all(axis=0)
                score = np.where(far, candidate.log_densities(), -np.inf)
                leader = leader or candidate
                leader.adopt(candidate, score > scores)
                scores = np.maximum(scores, score)
            assert leader is not None
            settled = leader.each(SETTINGS.set_iterations)
            gain, old, new = (
                leader.log_densities() - point.log_densities(),
                point.u[slots],
                leader.u[slots],
            )
            distinct = apart(new, old) & (gain > -SETTINGS.empty_valley - slots.shape[1])
            better = distinct & (gain > SETTINGS.same_fit)
            point.adopt(leader, better)
            others[~apart(others, point.u[slots])] = np.nan
            lesser = np.where(better[:, None], old, new)
            fresh = np.where(better, gain < SETTINGS.empty_valley, distinct & settled)
            fresh &= apart(lesser, others).all(axis=0) & np.isnan(others[:, :, 0]).any(axis=0)
            others[np.isnan(others[:, :, 0]).argmax(axis=0)[fresh], fresh] = lesser[fresh]
            if better.any():
                point.together(SETTINGS.set_iterations)
            quiet = (quiet + 1) * (not (better | fresh).any())
            if quiet > 2:
                break
        for other in others:  # the border may have moved since they were found
            if (known := np.isfinite(other).all(axis=1)).any():
                u = point.u.copy()
                u[slots[known]] = other[known]
                (moved := point.moved_to(u)).each(SETTINGS.set_iterations)
                fall = point.log_densities() - moved.log_densities()
                known &= apart(moved.u[slots], point.u[slots]) & (
                    fall < SETTINGS.empty_valley + slots.shape[1]
                )
                other[:] = np.where(known[:, None], moved.u[slots], np.nan)
        return others[np.isfinite(others).any(axis=(1, 2))]


@dataclass(frozen=True)
class _Profiler:
    """For `choose`. The scales stay as they are."""

    point: MixedOptimiser

    def conditional_sd(self) -> Array:
        quadratic = self.point.quadratic()
        return (self.point.diagonal(quadratic) ** -0.5 / quadratic.slopes)[: self.point.target.n]

    def _fall(self, u: Array, held: Array) -> tuple[float, Array]:
        other = self.point.moved_to(np.append(u, self.point.u[len(u) :]))
        other.held = np.isin(np.arange(len(other.u)), held)
        other.together(_PROFILE_ITERATIONS, scales=False)
        return float((self.point.log_densities() - other.log_densities()).sum()), other.u[: len(u)]

    def falls(self, u: Array, columns: Array, values: Array) -> tuple[Array, Array]:
        aims = np.where(np.arange(len(u)) == columns[:, None], values[:, None], u)
        falls = [self._fall(aim, j)[0] for aim, j in zip(aims, columns, strict=True)]
        return np.array(falls), np.ones(len(columns), bool)

    def pulled(self, u: Array, roots: Array) -> Array:
        fall, end = self._fall(np.where(roots > 0, u / 3, u), np.flatnonzero(roots))
        return end if fall < 1 else u


def _default_prior(point: MixedOptimiser, job: Job, sds: Array) -> tuple[FlatTop, Array]:
    from scipy.special import stdtrit

    target, u = point.target, point.u[: point.target.n]
    tested = np.isin(np.arange(len(u)), target.blocks.coefficients) & (
        sds > SETTINGS.loose_share * np.abs(u)
    )
    # Given few levels, a coefficient has the heavy tails of Student's t.
    dof = max(min(len(factor.columns) for factor in target.factors) - 2, 2)
    sd = sds * max(1.0, -stdtrit(dof, 5e-4) / SETTINGS.top_sds)
    return choose(
        _Profiler(point), job.region, job.defaulted, u, sd, np.tile(-1.0 * tested, (2, 1))
    )


def _rival_and_copy(fits: list[tuple[float, MixedOptimiser]]) -> tuple[Array | None, Array | None]:
    """Of the first fit, in x: another mode of the coefficients or the noise, and a mere copy."""
    (mass, point), rival, copy = fits[0], None, None
    target, sds = point.target, point.sds(point.quadratic())
    j, noise = (
        target.blocks.coefficients,
        np.arange(target.n - target.likelihood.parameters, target.n),
    )
    for own, other in fits[:0:-1]:
        apart = (np.abs(other.u - point.u) > SETTINGS.apart * sds)[np.append(j, noise)].any()
        if not (apart and own > mass + np.log(SETTINGS.mixed_share)):
            continue
        # Under a flat prior, a far and loose optimum has any mass.
        loose = other.sds(other.quadratic()) > np.maximum(np.abs(other.u) / 3, 3 * sds)
        if not (loose[j] & target.prior.improper()[j]).any():
            first, second = (residuals_at(fit.target, fit.u).scores for fit in (point, other))
            x = other.target.to_x(other.u[None])[0]
            copy, rival = (x, rival) if np.linalg.norm(first - second) < 1 else (copy, x)
    return rival, copy


def search_effects(rng: np.random.Generator, job: Job, wide: bool) -> SetFindings:
    search, n = _Search(rng, job), job.target.n
    point = search.fitted(search.values)
    if not point.log_densities().sum() > -np.inf:
        raise ValueError("the likelihood overflows at the start: start nearer a fit")
    job.target.model.note_best(point.log_densities().sum(), point.target.to_x(point.u[None])[0])
    others, rival, copy = np.zeros((0, *job.target.blocks.slots.shape)), None, None
    if wide:
        fits = [(point.log_mass(), point)]
        for starts in (lambda _: search.common_curves(), search.believing_one_group):
            for other in map(search.fitted, starts(fits[0][1])):
                heavier = (mass := other.log_mass()) > fits[0][0] + 1
                fits.insert(0 if heavier else len(fits), (mass, other))
        point, (rival, copy) = fits[0][1], _rival_and_copy(fits)
        others = search.each_block(point)

    centre, top = point.target.to_x(point.u[None])[0], None
    if job.prior.transform.periods:
        point.target = job.target.with_transform(centre, centre)
        point = point.moved_to(point.target.from_x(centre[None])[0]).together(
            SETTINGS.set_iterations
        )
    if job.defaulted.any():
        top, u = _default_prior(point, job, point.sds(point.quadratic())[:n])
        if top.open.any():
            point.target = job.target.with_transform(centre, centre, top.without_tails())
            point = point.moved_to(np.append(u, point.u[n:])).together(SETTINGS.set_iterations)
    point.target = target = job.target.with_transform(centre, centre, top)
    quadratic = point.quadratic(slopes := point.slopes())
    residuals, fitted, sds = (
        residuals_at(target, point.u),
        point.fitted(quadratic),
        point.sds(quadratic),
    )
    # Effects that run across the curves take little from the correlation of neighbours.
    along = (
        fitted if target.m >= 3 * len(target.blocks.of_curve) else len(target.blocks.coefficients)
    )
    best_fit.check_priors(target.prior, point.u)
    best_fit.check_rounding(target.likelihood, slopes.rounding)
    improper = job.prior.improper() & ~job.defaulted & (sds > SETTINGS.unbounded * point.sizes)[:n]
    return SetFindings(
        *(centre, np.zeros(n), point.u, quadratic, point.steps, point.sizes, others),
        rival=rival,
        improper=improper & np.isin(np.arange(n), target.h),
        best=target.to_x(point.u[None])[0],
        goodness=goodness_of(target, residuals, job.problem.overview, along),
        symptoms=symptoms_of(target, None, residuals, job.problem.overview, fitted),
        sds=sds,
        copy=copy,
        rounding=slopes.rounding,
        top=top,
        rivals=[],
        log_masses=None,
        shared_searched=True,
        periods=search.periods,
    )
