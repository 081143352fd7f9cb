"""The search for the fit of many sets.

It finds the shared parameters by fitting one set, with the search of a single fit. Then every
set is screened in the same calls, each from points of its own and from the fits of the other sets.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays.batch import concatenate
from ..._arrays.linalg import root_mean_square
from ..._data.overview import Overview
from ..._density.set_target import SetTarget
from ..._density.target import Target
from ..._model.functions import Output
from ..._model.model import Model
from ..._noise.likelihood import IntegratedScales, Likelihood
from ..._problem.region import Region
from ..._search import best_fit
from ..._search.copies import find_periods
from ..._search.goodness import goodness_of, residuals_at
from ..._search.optimiser import ROUGH, Scales, descend
from ..._search.screening import screen
from ..._search.symptoms import symptoms_of
from ..._settings import SETTINGS
from ..._types import Array
from ..set_findings import SetFindings
from .default_prior import set_prior
from .modes import SetModes
from .optimiser import SetOptimiser, marginal_sds, within_priors
from .rivals import believing_one_group, population_modes
from .slopes import Slopes, wrong_columns


@dataclass(frozen=True)
class _OneSet:
    """The misfit of one set, as a `Function` of a few columns of x."""

    target: SetTarget
    x: Array
    columns: Array
    rows: Array
    aim: Array
    weights: Array
    vectorized = True
    has_jacobian = False

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        points = np.tile(self.x, (len(x), 1))
        points[:, self.columns] = x
        inside, f, *_ = self.target.model.evaluate(points, False)
        return Output(inside, (f[:, self.rows] - self.aim) * self.weights, None)


class _Search:
    def __init__(self, rng: np.random.Generator, target: SetTarget, region: Region) -> None:
        self.rng, self.target, self.region = rng, target, region
        self.start, self.sizes = target.padded(region.start), target.padded(region.sizes(), 1.0)
        self.linear = np.zeros(target.blocks.slots.shape[1], bool)
        self.modes = SetModes(self.start)
        self.rivals: list[SetOptimiser] = []  # fits that were found, and are not the heaviest
        self.shared_searched = not len(self._real(target.blocks.shared))
        self.periods = np.zeros(target.n)

    def size_up(self) -> None:
        """A start of 1 says nothing. If a parameter is linear, its size is what the data need."""
        target, region, (sets, slots, shared, *_) = self.target, self.region, self.target.blocks
        unknown = target.padded(region.prior.improper() & ~region.guessed).astype(bool)
        if region.data is None or not unknown.any():
            return
        point, step = SetOptimiser(target, self.start, self.sizes), region.data.y_size
        weights, misfit = (
            a[0, : target.m] for a in target.likelihood.least_squares_near(point.F[None], point.F)
        )
        for columns in [*slots.T, *shared[:, None]]:
            if not unknown[columns].all() or columns[0] >= (target.model.n or 0):
                continue
            steps = np.outer([step, 2 * step], np.isin(np.arange(target.size), columns))
            one, two = (target.rows(self.start + steps) - point.F)[:, : target.m] * weights
            if np.linalg.norm(two - 2 * one) < 1e-6 * np.linalg.norm(one):
                needed = np.sqrt((misfit @ misfit + len(sets)) / (one @ one))
                self.sizes[columns] = step * needed

    def fitted(self, u: Array, iterations: int = SETTINGS.joint_iterations) -> SetOptimiser:
        point = SetOptimiser(self.target, u, self.sizes)
        if point.log_densities().sum() > -np.inf:
            point.together(iterations)
        return point

    def plausible(self, point: SetOptimiser) -> bool:
        """Whether the whole fit is, and no set stands out."""
        from scipy.special import chdtrc

        target, residuals = self.target, residuals_at(self.target, point.u)
        squares = target.by_set(residuals.scores[:, None] ** 2)[:, 0]
        worst = chdtrc(np.bincount(target.blocks.sets), squares).min() * len(squares)
        goodness = goodness_of(target, residuals, self.region.data, _fitted(point))
        return bool(goodness.plausible and worst > SETTINGS.poor_level)

    def _real(self, columns: Array) -> Array:
        """Those that are the model's own."""
        return columns[columns < (self.target.model.n or 0)]

    def _region(self, columns: Array, data: Overview | None) -> Region:
        start, guessed = self.region.start[columns], self.region.guessed[columns]
        return Region(self.target.prior.part(columns), start, guessed, data)

    def through_one_set(self, point: SetOptimiser) -> SetOptimiser:
        """Search the shared parameters with those of the sets that say most about them."""
        target, (sets, slots, shared, *_) = self.target, self.target.blocks
        weights, misfit = (
            a[0, : target.m] for a in target.likelihood.least_squares_near(point.F[None], point.F)
        )
        aim = point.F[: target.m] - misfit / np.where(weights > 0, weights, np.inf)
        counts, moments = (
            np.bincount(sets),
            [np.bincount(sets, weights**2 * aim**p) for p in range(3)],
        )
        order = np.argsort(-np.nan_to_num(moments[2] - moments[1] ** 2 / moments[0]) * counts)
        first, searched = self._real(slots[order[0]]), self._real(shared)
        # Further sets join until there are rows to spare. All do, if they add no parameter.
        spare = np.cumsum((counts - (slots < (target.model.n or 0)).sum(axis=1))[order])
        enough = spare > len(searched) + 1
        count = int(np.argmax(enough)) + 1 if len(first) else len(order)
        if not enough.any() or (len(first) and count > SETTINGS.joined_sets):
            return point
        chosen, self.shared_searched = order[:count], True
        rows, own = np.flatnonzero(np.isin(sets, chosen)), self._real(slots[chosen].ravel())
        columns, x = np.append(searched, own), target.to_x(point.u[None])[0]
        if not len(columns):
            return point
        if not target.likelihood.noise.independent:
            aim = target.likelihood.y
        model = Model(_OneSet(target, x, columns, rows, aim[rows], weights[rows]))
        model.m, data = len(rows), self.region.data
        model.limit = target.model.limit - target.model.calls
        if data is not None:
            level = np.average(aim[rows], weights=weights[rows] ** 2 + 1e-300)
            flat = float(np.sum(((aim[rows] - level) * weights[rows]) ** 2))
            order = np.searchsorted(rows, data.order[np.isin(sets[data.order], chosen)])
            data = data._replace(order=order, constant_squares=flat)
        region = self._region(columns, data)
        noise = IntegratedScales(0 * rows) if target.likelihood.free_scale else Likelihood()
        one = Target(
            model, region.prior.gaussian, region.prior.transform, noise, np.eye(len(columns))
        )
        found = descend(one, np.array([region.start, point.u[columns]]), Scales.of(region), ROUGH)
        found, scales = screen(self.rng, one, region, found, Scales.of(region))
        self.linear[np.isin(slots[chosen[0]], columns[scales.linear])] = True
        self.periods[columns] = find_periods(one, found.highest().u[0], scales)
        self.periods[own[len(first) :]] = 0

        # The nearest copy of each of the best fits is a start for all sets.
        nearness = np.linalg.norm((found.u - region.start) / scales.size, axis=1)
        fall, tried = found.log_p.max() - found.log_p, descend(one, point.u[None, columns], scales)
        for _ in range(SETTINGS.shared_starts):
            # A copy of this set's fit may fit the others differently, if its shared values differ.
            gaps = (np.abs(found.u[:, None] - tried.u) / tried.curvature.sd)[
                :, :, : -len(own) or None
            ]
            fresh = np.abs(found.log_p[:, None] - tried.log_p) > SETTINGS.same_fit
            fresh = (fresh | (gaps > SETTINGS.apart).any(axis=2)).all(axis=1)
            if not (fresh := fresh & (fall < SETTINGS.empty_valley)).any():
                break
            level = fresh & (fall < fall[fresh].min() + SETTINGS.same_fit)
            i = int(np.argmin(np.where(level, nearness, np.inf)))
            tried, u = concatenate([tried, found.rows([i])]), point.u.copy()
            u[columns] = found.u[i]
            u[slots[:, np.isin(slots[chosen[0]], first)]] = u[first]
            other = SetOptimiser(target, np.clip(u, *target.bounds), self.sizes)
            other.u = wide_populations(target, other.u, self.sizes)
            other.each(SETTINGS.set_iterations)
            self.each_set(other, 1, SetModes(self.start))
            point = self._better(point, self.fitted(other.u))
        return point

    def _better(self, point: SetOptimiser, other: SetOptimiser) -> SetOptimiser:
        """The heavier fit. The other joins the rivals."""
        if not other.log_densities().sum() > -np.inf:
            return point
        best, rest = (other, point) if _log_mass(other) > _log_mass(point) + 1 else (point, other)
        self.rivals.append(rest)
        return best

    def noise_modes(self, point: SetOptimiser) -> SetOptimiser:
        for u in believing_one_group(first := point):
            if (np.abs(u - first.u) > first.sds())[: self.target.model.n].any():
                point = self._better(point, self.fitted(u))
        return point

    def shared_modes(self, point: SetOptimiser) -> tuple[list[tuple[Array, float]], Array | None]:
        """Each further mode with the log of its relative mass, and a copy if there is one. In x."""
        target, kept, copy, mass = self.target, [point], None, _log_mass(point)
        found, shared, sds = [(point, 0.0)], self.target.blocks.shared, point.sds()
        for other in self.rivals:
            gain, own = _log_mass(other) - mass, other.sds()
            near = SETTINGS.apart * np.minimum(sds, own)
            if any(((np.abs(other.u - p.u) < near)[shared]).all() for p in kept):
                continue
            # Under a flat prior, a far and loose optimum has any mass.
            loose = (own > np.maximum(np.abs(other.u) / 3, 3 * sds))[: target.n]
            if gain < np.log(SETTINGS.negligible_share) or (loose & target.prior.improper()).any():
                continue
            if any(p.gaps(other).sum() < 1 for p in kept):
                copy = target.to_x(other.u[None])[0]
            else:
                found.append((other, gain + np.log(own[shared] / sds[shared]).sum()))
                kept.append(other)
        modes = [(p.u, gain) for p, gain in found[1:]]
        modes += [(u, gain + more) for p, gain in found for u, more in population_modes(p)]
        heavy = [(u, gain) for u, gain in modes if gain > np.log(SETTINGS.negligible_share)]
        return [(target.to_x(u[None])[0], gain) for u, gain in heavy], copy

    def with_populations_held(self, x: Array) -> SetOptimiser:
        target = self.target
        point = SetOptimiser(target, _inside(target, x[None])[0], self.sizes)
        point.held[target.h[len(target.blocks.shared) :]] = True
        if point.log_densities().sum() > -np.inf:
            point.together(SETTINGS.set_iterations)
        return point

    def _candidate(self, point: SetOptimiser, v: Array) -> SetOptimiser:
        slots, u = self.target.blocks.slots, point.u.copy()
        u[slots] = np.where((slots < (self.target.model.n or 0)) & np.isfinite(v), v, u[slots])
        candidate = point.moved_to(u)
        if self.linear.any():
            candidate.each(1, self.linear)
        return candidate

    def _draws(self, point: SetOptimiser, level: int) -> Array:
        """(count, S, L): each slot is drawn as that of the first set which has it."""
        slots, real = (
            self.target.blocks.slots,
            self.target.blocks.slots < (self.target.model.n or 0),
        )
        used = np.flatnonzero(real.any(axis=0))
        columns = slots[real.argmax(axis=0)[used], used]
        draws = np.tile(point.u[slots], (SETTINGS.set_screened, 1, 1))
        region = self._region(columns, self.region.data)
        w = region.draw(self.rng, SETTINGS.set_screened * len(slots), level).reshape(
            SETTINGS.set_screened, len(slots), -1
        )
        # Around a guess, each set keeps to its own.
        guess = self.start[slots[:, used]] / np.where(region.start != 0, region.start, np.nan)
        w *= np.where(region.prior.improper() & region.guessed & np.isfinite(guess), guess, 1)
        draws[:, :, used] = np.where(
            self.linear[used] & region.prior.improper(), draws[:, :, used], w
        )
        return draws

    def _shrunk(self, point: SetOptimiser) -> SetOptimiser | None:
        """Each set at its population's mean, for a noise that can explain it there."""
        target, P, u = self.target, self.target.pooled, point.u.copy()
        own_noise = (target.blocks.slots >= (target.model.n or 0)).any()
        if not P or not (own_noise or target.likelihood.noise.robust):
            return None
        u[members := target.blocks.slots[:, :P]] = target.population(u[None])[0]
        other = point.moved_to(u)
        other.held = np.isin(np.arange(len(u)), members)
        if target.blocks.slots.shape[1] > P:
            other.each(SETTINGS.set_iterations)
        other.held = point.held
        return other

    def each_set(self, point: SetOptimiser, batches: int, modes: SetModes) -> bool:
        """Screen each set, and keep its best fit in `point`. Returns whether any has changed.

        A batch descends from the best of its draws, the best that is far from every known mode,
        and the best of some other sets' modes. It goes on while it finds anything new.
        """
        slots, changed, quiet = self.target.blocks.slots, False, 0
        if not (slots < (self.target.model.n or 0)).any():
            return False
        sds = point.sds()
        reach = np.minimum(SETTINGS.far * point.sizes, 2 * SETTINGS.apart * sds)
        for batch in range(batches):
            leaders: list[SetOptimiser] = []
            scores, known = np.full((3, len(slots)), -np.inf), modes.count
            for i, v in enumerate(self._draws(point, batch + (not self.region.guessed.all()))):
                if i % 3 == 2:
                    others = modes.locations(point)
                    u = others[(batch // 2 + i // 3) % len(others)]
                    v = self.rng.permutation(
                        np.where(np.isfinite(u) & bool(batch % 2), u, point.u)[slots]
                    )
                candidate = self._candidate(point, v)
                gaps = np.abs(candidate.u - np.vstack([point.u, modes.locations(point)]))
                far = ~(gaps < reach)[:, slots].all(axis=2).any(axis=0)
                score = np.where(far | (i % 3 == 0), candidate.log_densities(), -np.inf)
                if i < 3:
                    leaders.append(candidate)
                leaders[i % 3].adopt(candidate, score > scores[i % 3])
                scores[i % 3] = np.maximum(scores[i % 3], score)
            risen = False
            if not batch and (shrunk := self._shrunk(point)) is not None:
                leaders.append(shrunk)
            for leader in leaders:
                leader.each(SETTINGS.set_iterations, best=point.log_densities())
                risen |= modes.merge(point, leader, sds)
            changed |= risen
            quiet = (quiet + 1) * (not risen and modes.count <= known)
            if quiet >= 2 + 2 * len(modes.layers) and (
                batch >= SETTINGS.poor_set_batches or self.plausible(point)
            ):
                break
        return changed


def _fitted(point: SetOptimiser) -> int:
    """The effective number of the model's parameters."""
    target = point.target
    shared = int((target.blocks.shared < (target.model.n or 0)).sum())
    return shared + round(float(point.leverages(point.slopes()).sum()))


def _log_mass(point: SetOptimiser) -> float:
    """By Laplace's approximation in the pooled parameters, which rewards no narrow population."""
    plain = SetOptimiser(point.target, point.u, point.sizes, point.F)
    if not point.target.pooled:
        return float(plain.log_densities().sum())
    found = point.slopes().quadratic.conditional(point.target, point.u[None])
    return float(plain.log_densities().sum() - found.log_det.sum())


def wide_populations(target: SetTarget, u: Array, sizes: Array) -> Array:
    """The point with populations that hold its members loosely."""
    if not target.pooled:
        return u
    members, size = target.members(u[None])[0], sizes[target.blocks.slots[0, : target.pooled]]
    sd = np.hypot(members.std(axis=0), size / 2)
    return within_priors(
        target, target.with_population(u[None], members.mean(axis=0)[None], sd[None])
    )[0]


def search_sets(
    rng: np.random.Generator, target: SetTarget, region: Region, wide: bool, defaulted: Array
) -> SetFindings:
    search, n = _Search(rng, _unwrapped(target), region), target.n
    search.size_up()
    point, modes = search.fitted(wide_populations(target, search.start, search.sizes)), search.modes
    if not point.log_densities().sum() > -np.inf:
        raise ValueError("the likelihood overflows at the start: start nearer a fit")
    target.model.note_best(point.log_densities().sum(), target.to_x(point.u[None])[0])
    if wide:
        point = search.noise_modes(search.through_one_set(point))
        for _ in range(3):
            if not search.each_set(point, SETTINGS.set_batches, modes):
                break
            modes.renew(point := search.fitted(point.u), point.sds())
    point.wrap(search.start)
    further, shared_copy = search.shared_modes(point) if wide else ([], None)
    if further and (heaviest := max(further, key=lambda mode: mode[1]))[1] > 1:
        further = [(target.to_x(point.u[None])[0], 0.0), *(m for m in further if m is not heaviest)]
        further = [(x, gain - heaviest[1]) for x, gain in further]
        modes.renew(point := search.with_populations_held(heaviest[0]), point.sds())

    def to_x(u: Array | None) -> Array | None:
        return None if u is None else target.to_x(np.where(np.isnan(u), point.u, u)[None])[0]

    rival, copy = to_x(modes.crowded), to_x(modes.copy) if shared_copy is None else shared_copy
    rivals = np.reshape([x for x, _ in further], (-1, n))
    has_other = np.isfinite(others := modes.locations(point))
    x = target.to_x(np.vstack([point.u, np.where(has_other, others, point.u)]))
    centre = _centre(target, x)
    if target.transform.periods:
        x, rivals = (target.transform.wrapped(points, centre) for points in (x, rivals))
        search.target = target = target.with_transform(centre, np.zeros(n))
        point = search.with_populations_held(x[0])
    top = None
    if defaulted.any():
        others = np.where(has_other, target.from_x(x[1:]), np.nan)
        top, u = set_prior(
            point, region, defaulted, np.vstack([others, target.from_x(rivals)]), _fitted(point)
        )
        search.target = target.with_transform(centre, np.zeros(n), top.without_tails())
        if top.open.any():
            point = search.fitted(np.clip(u, *search.target.bounds), SETTINGS.set_iterations)
            x[0] = target.to_x(point.u[None])[0]
        target = target.with_transform(centre, np.zeros(n), top)
        point.target = target
        has_other &= target.inside(target.from_x(x[1:]))
    best, found = target.to_x(point.u[None])[0], point.slopes()
    residuals, fitted = residuals_at(target, point.u), _fitted(point)
    sds, slots = marginal_sds(target, found.quadratic, point.u), target.blocks.slots
    best_fit.check_priors(target.prior, point.u)
    rounding = _check_noise(point, found)
    improper = target.prior.improper() & (sds > SETTINGS.unbounded * point.sizes)[:n]
    improper[slots[:, : target.pooled]] = False
    improper &= ~defaulted
    goodness = goodness_of(target, residuals, region.data, fitted)
    symptoms = symptoms_of(target, None, residuals, region.data, fitted)
    scale = _bound_scales(target, point.u, sds)
    search.target = target = replace(target, transform=replace(target.transform, scale=scale))
    u = _inside(target, x)
    if scale.any():
        point = search.with_populations_held(x[0])
        found = point.slopes()
    quadratics = [search.with_populations_held(x).slopes().quadratic for x in rivals]
    others = np.where(has_other[:, slots].all(axis=2, keepdims=True), u[1:, slots], np.nan)
    return SetFindings(
        *(centre, scale, point.u, found.quadratic, found.steps, point.sizes, others),
        rival=rival,
        improper=improper,
        best=best,
        goodness=goodness,
        symptoms=symptoms,
        sds=sds,
        copy=copy,
        rounding=rounding,
        top=top,
        rivals=quadratics,
        log_masses=np.array([gain for _, gain in further]),
        shared_searched=search.shared_searched,
        periods=search.periods,
        wrong=wrong_columns(target, point.u, point.F, found.steps, point.sizes),
    )


def _inside(target: SetTarget, x: Array) -> Array:
    """Points x as u, moved off any transformed bound."""
    transform = target.transform
    low, high = transform.low + transform.scale / 2, transform.high - transform.scale / 2
    return target.padded(transform.from_w(np.clip(transform.from_x(x), low, high)))


def _unwrapped(target: SetTarget) -> SetTarget:
    """With room for each periodic parameter to pass the ends of its range."""
    transform, room = target.transform, np.zeros(target.n)
    room[list(transform.periods)] = list(transform.periods.values())
    wider = replace(transform, low=transform.low - 2 * room, high=transform.high + 2 * room)
    return replace(target, transform=wider)


def _centre(target: SetTarget, x: Array) -> Array:
    """Of each periodic range, so that its ends lie in the widest gap between the modes x (K, n)."""
    centre = x[0].copy()
    for j, period in target.transform.periods.items():
        ahead = np.append(np.sort((x[:, j] - x[0, j]) % period), period)
        i = np.diff(ahead).argmax()
        centre[j] += (ahead[i] + ahead[i + 1] - period) / 2
    return centre


def _check_noise(point: SetOptimiser, found: Slopes) -> float:
    """As `best_fit.check_noise`."""
    target, (sets, slots, shared, *_) = point.target, point.target.blocks
    likelihood, prior, m = target.likelihood, target.prior, target.m
    values = np.hstack([point.u[slots][sets], np.tile(point.u[shared], (m, 1))])
    error = np.finfo(float).eps * root_mean_square(np.abs(found.G[:m] * values).sum(axis=1))
    best_fit.check_rounding(likelihood, error)
    if likelihood.noise.integrable and likelihood.link.count:
        freedom = np.bincount(likelihood.group, 1 - point.leverages(found))
        scales = target.n - likelihood.parameters + likelihood.link.columns[:, 0]
        vanishing = likelihood.link.free[:, 0] & (prior.low[scales] < 1e-12 * prior.high[scales])
        for group in np.flatnonzero(vanishing & (prior.low[scales] > 0) & (freedom < 0.05)):
            which = " of one of the groups" * (len(freedom) > 1)
            raise best_fit.too_few_residuals(which, float(np.sum(likelihood.group == group)))
    return error


def _bound_scales(target: SetTarget, u: Array, sds: Array) -> Array:
    """A step in the shared parameters moves every set, so none of those may meet a hard bound."""
    (low, high), own = target.bounds, np.isin(np.arange(len(u)), target.blocks.slots)
    near = own & (np.minimum(u - low, high - u) < SETTINGS.apart * sds)
    return np.where(near, np.minimum(sds / 2, (high - low) / 8), 0.0)[: target.n]
