"""The search for the fit of many sets.

One set stands for all in the search for the shared parameters, which is that of a single fit.
Then every set is screened in the same calls, each from points of its own and from the fits of the
other sets.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays.batch import concatenate
from ..._data.overview import Overview
from ..._density.block_curvature import StandIn
from ..._density.set_target import SetTarget
from ..._density.target import Target
from ..._model.functions import Output
from ..._model.model import Model
from ..._noise.likelihood import IntegratedScales, Likelihood
from ..._problem.region import Region
from ..._search.goodness import Goodness, goodness_of, residuals_at
from ..._search.optimiser import ROUGH, Scales, descend
from ..._search.screening import SAME_HEIGHT, screen
from ..._search.symptoms import Symptoms, symptoms_of
from ..._settings import SETTINGS
from ..._types import Array
from .optimiser import SetOptimiser, marginal_sds, within_priors

_ITERATIONS, _SHORT = 60, 20
_BATCHES, _PATIENCE, _SCREENED = 20, 8, 18  # the second holds while the fit is poor
_FAR = 0.15  # sizes
_RIVAL_STARTS = 2
_APART = 4.0  # sds between two modes
_UNBOUNDED = 100.0  # sizes; so large an sd means that the data leave a parameter free


class SetFindings(NamedTuple):
    centre: Array  # (n,) of the ranges of the periodic parameters
    bound_scale: Array  # (n,)
    u: Array  # the best fit
    stand_in: StandIn
    steps: Array
    sizes: Array
    others: Array  # (S, L) a second mode of each set; NaN where there is none
    rival: Array | None  # (n,) in x, a mode that matters and that the sweep cannot reach
    improper: Array  # (n,)
    best: Array  # (n,) in x
    goodness: Goodness
    symptoms: Symptoms

    def shape(self, target: SetTarget) -> SetTarget:
        return target.with_transform(self.centre, self.bound_scale)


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
        self.others, self.thirds = np.full((2, *target.blocks.slots.shape), np.nan)
        self.rival: Array | None = None

    def fitted(self, u: Array, iterations: int = _ITERATIONS) -> SetOptimiser:
        point = SetOptimiser(self.target, u, self.sizes)
        if point.heights().sum() > -np.inf:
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
        """Search the shared parameters with those of the set that says most about them."""
        target, (sets, slots, shared, *_) = self.target, self.target.blocks
        weights, misfit = (
            a[0, : target.m] for a in target.likelihood.least_squares_near(point.F[None], point.F)
        )
        aim = point.F[: target.m] - misfit / np.where(weights > 0, weights, np.inf)
        counts, moments = (
            np.bincount(sets),
            [np.bincount(sets, weights**2 * aim**p) for p in range(3)],
        )
        chosen = int(np.argmax(np.nan_to_num(moments[2] - moments[1] ** 2 / moments[0]) * counts))
        rows, own = np.flatnonzero(sets == chosen), self._real(slots[chosen])
        columns, x = np.append(self._real(shared), own), target.to_x(point.u[None])[0]
        if len(rows) <= len(columns) + 1 or not len(columns):
            return point
        if not target.likelihood.noise.independent:
            aim = target.likelihood.y
        model = Model(_OneSet(target, x, columns, rows, aim[rows], weights[rows]))
        model.m, data = len(rows), self.region.data
        model.limit = target.model.limit - target.model.calls
        if data is not None:
            level = np.average(aim[rows], weights=weights[rows] ** 2 + 1e-300)
            flat = float(np.sum(((aim[rows] - level) * weights[rows]) ** 2))
            order = np.searchsorted(rows, data.order[sets[data.order] == chosen])
            data = data._replace(order=order, constant_squares=flat)
        region = self._region(columns, data)
        noise = IntegratedScales(0 * rows) if target.likelihood.free_scale else Likelihood()
        one = Target(
            model, region.prior.gaussian, region.prior.transform, noise, np.eye(len(columns))
        )
        found = descend(one, np.array([region.start, point.u[columns]]), Scales.of(region), ROUGH)
        found, scales = screen(self.rng, one, region, found, Scales.of(region))
        self.linear[np.isin(slots[chosen], columns[scales.linear])] = True

        # The nearest copy of each of the best fits is a start for all sets.
        nearness = np.linalg.norm((found.u - region.start) / scales.size, axis=1)
        fall, tried = found.log_p.max() - found.log_p, descend(one, point.u[None, columns], scales)
        for _ in range(_RIVAL_STARTS):
            fresh = (np.abs(found.log_p[:, None] - tried.log_p) > SAME_HEIGHT).all(axis=1)
            if not (fresh := fresh & (fall < SETTINGS.empty_valley)).any():
                break
            level = fresh & (fall < fall[fresh].min() + SAME_HEIGHT)
            i = int(np.argmin(np.where(level, nearness, np.inf)))
            tried, u = concatenate([tried, found.rows([i])]), point.u.copy()
            u[columns] = found.u[i]
            u[slots[:, np.isin(slots[chosen], own)]] = u[own]
            other = SetOptimiser(target, np.clip(u, *target.bounds), self.sizes)
            other.u = wide_populations(target, other.u, self.sizes)
            other.each(_SHORT)
            self.each_set(other, 1)
            point = self._better(point, self.fitted(other.u))
        return point

    def _better(self, point: SetOptimiser, other: SetOptimiser) -> SetOptimiser:
        """The heavier fit. One that is nearly as heavy, with other predictions, is a rival."""
        if not other.heights().sum() > -np.inf:
            return point
        gain = _log_mass(other) - _log_mass(point)
        best, rest = (other, point) if gain > 1 else (point, other)
        shared, stand_in = self.target.blocks.shared, best.slopes().stand_in
        apart = (np.abs(best.u - rest.u) > _APART * marginal_sds(self.target, stand_in, best.u))[
            shared
        ]
        if (
            abs(gain) < SETTINGS.empty_valley / 2
            and apart.any()
            and self._gaps(best, rest).sum() > 1
        ):
            self.rival = self.target.to_x(rest.u[None])[0]
        elif gain > 1:
            self.rival = None
        return best

    def _gaps(self, point: SetOptimiser, other: SetOptimiser) -> Array:
        """The squared distance (S,) between the predictions of each set, in noise sds."""
        weights = self.target.likelihood.weigh(point.F[None], point.F)[0]
        return self.target.by_set((((other.F - point.F) * weights) ** 2).T)[:, 0]

    def _candidate(self, point: SetOptimiser, v: Array) -> SetOptimiser:
        slots, u = self.target.blocks.slots, point.u.copy()
        u[slots] = np.where((slots < (self.target.model.n or 0)) & np.isfinite(v), v, u[slots])
        candidate = SetOptimiser(self.target, np.clip(u, *self.target.bounds), self.sizes)
        candidate.bonus, candidate.steps = point.bonus, point.steps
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
        draws = np.tile(point.u[slots], (_SCREENED, 1, 1))
        region = self._region(columns, self.region.data)
        w = region.draw(self.rng, _SCREENED * len(slots), level).reshape(_SCREENED, len(slots), -1)
        # Around a guess, each set keeps to its own.
        guess = self.start[slots[:, used]] / np.where(region.start != 0, region.start, np.nan)
        w *= np.where(region.prior.improper() & region.guessed & np.isfinite(guess), guess, 1)
        draws[:, :, used] = np.where(
            self.linear[used] & region.prior.improper(), draws[:, :, used], w
        )
        return draws

    def each_set(self, point: SetOptimiser, batches: int) -> bool:
        """Screen each set, and keep its best fit in `point`. Returns whether any has changed.

        A batch descends from the best of its draws, from the best that lies far from the fit, and
        from the best of some other sets' modes. It goes on while it finds anything new.
        """
        slots, changed, quiet = self.target.blocks.slots, False, 0
        if not (slots < (self.target.model.n or 0)).any():
            return False
        for batch in range(batches):
            leaders: list[SetOptimiser] = []
            scores, known = np.full((3, len(slots)), -np.inf), np.isfinite(self.others).sum()
            for i, v in enumerate(self._draws(point, batch + (not self.region.guessed.all()))):
                if i % 3 == 2:
                    second = np.isfinite(self.others) & bool(batch % 2)
                    v = self.rng.permutation(np.where(second, self.others, point.u[slots]))
                candidate = self._candidate(point, v)
                far = (np.abs(candidate.u - point.u) > _FAR * point.sizes)[slots].any(axis=1)
                score = np.where(far | (i % 3 == 0), candidate.heights(), -np.inf)
                if i < 3:
                    leaders.append(candidate)
                leaders[i % 3].adopt(candidate.u, candidate.F, score > scores[i % 3])
                scores[i % 3] = np.maximum(scores[i % 3], score)
            risen = False
            for leader in leaders:
                leader.each(_SHORT, best=point.heights())
                risen |= self._merge(point, leader)
            changed |= risen
            quiet = (quiet + 1) * (not risen and np.isfinite(self.others).sum() <= known)
            if quiet >= (3 if known else 2) and (batch >= _PATIENCE or self.plausible(point)):
                break
        return changed

    def check_thirds(self, point: SetOptimiser) -> None:
        """Make a rival of a third mode that is still heavy under the final shared parameters."""
        if np.isfinite(self.thirds).any():
            other, slots = self._candidate(point, self.thirds), self.target.blocks.slots
            other.each(_SHORT)
            heavy = other.heights() - point.heights() > -SETTINGS.empty_valley / 2
            if (
                heavy := heavy & (self._gaps(point, other) > 1) & np.isfinite(self.thirds[:, 0])
            ).any():
                u = point.u.copy()
                u[slots[heavy.argmax()]] = other.u[slots[heavy.argmax()]]
                self.rival = self.target.to_x(u[None])[0]

    def _merge(self, point: SetOptimiser, other: SetOptimiser) -> bool:
        slots, gain = self.target.blocks.slots, other.heights() - point.heights()
        v, w = point.u[slots], other.u[slots]
        distances = [
            np.linalg.norm((a - self.start[slots]) / self.sizes[slots], axis=1) for a in (v, w)
        ]
        copy = self._gaps(point, other) < 1
        nearer = copy & (gain > -SAME_HEIGHT) & (distances[1] < distances[0] - 0.1)
        better = gain > np.where(copy, 1, SAME_HEIGHT)
        second = ~copy & (np.abs(gain) < SETTINGS.empty_valley) & other.settled
        # The mixture of a set has room for one more mode. A third is only remembered.
        apart = [(np.abs(w - a) > _FAR * point.sizes[slots]).any(axis=1) for a in (v, self.others)]
        third = second & (gain > -SETTINGS.empty_valley / 2) & apart[0] & apart[1]
        self.thirds[better & ~second], self.thirds[third] = np.nan, self.others[third]
        self.others[better & ~second] = np.nan
        second &= better | np.isnan(self.others).any(axis=1) | (gain > -SETTINGS.empty_valley / 2)
        self.others[second] = np.where(better[:, None], v, w)[second]
        point.adopt(other.u, other.F, better | nearer)
        return bool((gain > 1).any())


def _fitted(point: SetOptimiser) -> int:
    """The effective number of the model's parameters."""
    target = point.target
    shared = int((target.blocks.shared < (target.model.n or 0)).sum())
    return shared + round(float(point.leverages(point.slopes()).sum()))


def _log_mass(point: SetOptimiser) -> float:
    """By Laplace's approximation in the pooled parameters, which rewards no narrow population."""
    plain = SetOptimiser(point.target, point.u, point.sizes, point.F)
    if not point.target.pooled:
        return float(plain.heights().sum())
    found = point.slopes().stand_in.conditional(point.target, point.u[None])
    return float(plain.heights().sum() - found.log_det.sum())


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
    rng: np.random.Generator, target: SetTarget, region: Region, wide: bool
) -> SetFindings:
    centre, n = target.to_x(region.start[None])[0], target.n
    search = _Search(rng, target, region)
    point = search.fitted(wide_populations(target, search.start, search.sizes))
    if not point.heights().sum() > -np.inf:
        raise ValueError("the likelihood overflows at the start: start nearer a fit")
    target.model.note_best(point.heights().sum(), target.to_x(point.u[None])[0])
    if wide:
        point = search.through_one_set(point)
        for _ in range(3):
            if not search.each_set(point, _BATCHES):
                break
            point = search.fitted(point.u)

    search.check_thirds(point)
    best, others = target.to_x(point.u[None]), search.others
    if target.transform.periods:
        centre = target.transform.wrapped(best, centre)[0]
        search.target = target = target.with_transform(centre, np.zeros(n))
        point, others = search.fitted(target.from_x(centre[None])[0]), np.nan * others
        best = target.to_x(point.u[None])
    found, residuals, fitted = point.slopes(), residuals_at(target, point.u), _fitted(point)
    sds, slots = marginal_sds(target, found.stand_in, point.u), target.blocks.slots
    improper = target.prior.improper() & (sds > _UNBOUNDED * point.sizes)[:n]
    improper[slots[:, : target.pooled]] = False
    goodness = goodness_of(target, residuals, region.data, fitted)
    symptoms = symptoms_of(target, None, residuals, region.data, fitted)

    scale = _bound_scales(target, point.u, sds)
    if scale.any():
        low, high = target.transform.hard_bounds
        w = np.clip(point.u[None, :n], low + scale / 2, high - scale / 2)
        search.target = target = replace(target, transform=replace(target.transform, scale=scale))
        point = search.fitted(target.padded(target.transform.from_w(w))[0], _SHORT)
        found = point.slopes()
    return SetFindings(
        *(centre, scale, point.u, found.stand_in, found.steps, point.sizes, others, search.rival),
        *(improper, best[0], goodness, symptoms),
    )


def _bound_scales(target: SetTarget, u: Array, sds: Array) -> Array:
    """A step in the shared parameters moves every set, so none of those may meet a hard bound."""
    (low, high), own = target.bounds, np.isin(np.arange(len(u)), target.blocks.slots)
    near = own & (np.minimum(u - low, high - u) < _APART * sds)
    return np.where(near, np.minimum(sds / 2, (high - low) / 8), 0.0)[: target.n]
