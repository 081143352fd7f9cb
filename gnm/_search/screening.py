"""The search for optima: screen batches of points, and descend from the best of each.

Parameters with a proper prior are drawn from it. The others are drawn around the start, ever more
widely while the fit stays poor, and on the scales of the data. Half of each later batch keeps the
best fit and redraws a few of its parameters, which finds one missing peak or tone at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays.batch import concatenate
from .._data.outline import Outline
from .._density.priors import Prior
from .._density.target import Target
from .._model.model import Model
from .._settings import SETTINGS
from .._types import Array
from .goodness import assess
from .linear import find_linear, solve_linear
from .optimiser import Optima, Scales, descend

_LEVELS = np.log([2.5, 2.5, 5, 10, 100, 1e4])  # how far from the start, as a factor
_DECADES = 4  # that are screened above a bound at zero
SAME_HEIGHT = 0.1  # descents that end this close in log p have found one fit, or its copies
_LARGEST_BATCH = 16  # times the first
# With very many parameters screening finds nothing, and each descent is slow.
_MOST_BATCHES, _MANY_PARAMETERS = 60, 20


@dataclass(frozen=True)
class Region:
    """Where the search looks, in w."""

    prior: Prior
    start: Array  # (n,)
    guessed: Array  # (n,) whether the user gave the start
    data: Outline | None

    def scales(self) -> Scales:
        width = self.prior.widths()
        own = np.where(self.start != 0, np.abs(self.start), 1.0)
        return Scales(np.where(np.isfinite(width), width, own), width, np.zeros(len(own), bool))

    def draw(self, rng: np.random.Generator, count: int, level: int) -> Array:
        """Points (count, n). At level 0 they keep near the start where the prior is improper."""
        w, (low, high) = self.prior.draw(rng, count), self.prior.transform.hard_bounds
        # A uniform draw between bounds that span decades would nearly always be in the top one.
        wide = (low >= 0) & (high > 20 * low) & np.isfinite(high) & self.prior.gaussian.flat()
        logs = np.where(low > 0, np.log(high / low), _DECADES * np.log(10)) * rng.random(w.shape)
        w = np.where(wide & (rng.random((count, 1)) < 0.4), high * np.exp(-logs), w)
        if np.isnan(w).any():
            around = self._around(rng, count, level)
            around = np.where(around < low, 2 * low - around, around)
            w = np.where(np.isnan(w), np.where(around > high, 2 * high - around, around), w)
        return np.clip(w, low, high)

    def _around(self, rng: np.random.Generator, count: int, level: int) -> Array:
        shape = count, len(self.start)
        levels = rng.integers(min(level, len(_LEVELS) - 1) + 1, size=(count, 1))
        offset = _LEVELS[levels] * rng.uniform(-1, 1, shape)
        w = np.where(self.start != 0, self.start * np.exp(offset), np.sinh(2 * offset))
        # The further out, and the less the start is a guess, the less it says.
        doubt = np.where(self.guessed, levels / (2 * len(_LEVELS)), 0.7 * (level > 0))
        if self.data is not None:
            w = np.where(rng.random(shape) < doubt, _from_data(rng, self.data, shape), w)
        return np.where(rng.random(shape) < doubt / 4, -w, w)


def _from_data(rng: np.random.Generator, data: Outline, shape: tuple[int, int]) -> Array:
    """Values that could be a height, or a position, a length, a rate or a frequency along x."""
    share = rng.random(shape)
    height = data.y_size * 10 ** (2.5 * share - 2)
    if not len(data.ranges):
        return height
    low, high, spacing = data.ranges[rng.integers(len(data.ranges), size=shape)].transpose(2, 0, 1)
    length, position = (
        spacing / 2 * (4 * (high - low) / spacing) ** share,
        low + (high - low) * share,
    )
    kinds = [height, position, position, length, length, 1 / length, np.pi * share / spacing]
    return np.choose(rng.integers(len(kinds), size=shape), kinds)


def screen(
    rng: np.random.Generator, target: Target, region: Region, found: Optima, scales: Scales
) -> tuple[Optima, Scales]:
    """`found` and the ends of further descents, and the scales with what is known to be linear."""
    model, n, improper = target.model, target.n, region.prior.improper()
    first_call, heights, judged = model.calls, found.log_p, -np.inf
    # A third of the user's budget at most, since sampling has yet to come.
    limit, plausible, constant = (model.limit - first_call) / 3, False, False
    for batch in range(math.ceil(_MOST_BATCHES * min(1, _MANY_PARAMETERS / n) ** 2)):
        top = int(found.log_p.argmax())
        best, best_log_p = found.u[top], found.log_p[top]
        if best_log_p > judged + 1:
            goodness = assess(target, best, region.data)
            constant, plausible = goodness.constant, goodness.plausible
            judged = best_log_p
            if not (batch and plausible):
                scales = scales._replace(linear=find_linear(target, best, scales))
        calls = n * (SETTINGS.search_calls if plausible else SETTINGS.poor_search_calls)
        convex = not (target.likelihood.free_scale and len(target.prior.root))
        if scales.linear.all() and convex and target.likelihood.least_squares:
            break  # there is one optimum
        if model.calls - first_call > min(calls, limit, SETTINGS.hopeless_calls * max(0.6, n / 15)):
            break
        if batch and not constant and _settled(found, heights, plausible, region, batch):
            break

        count = SETTINGS.screened * min(batch + 1, _LARGEST_BATCH)
        points = region.draw(rng, count, batch + (not plausible and not region.guessed.all()))
        points = np.where((scales.linear & improper) | target.of_noise, best, points)
        solved = scales.linear | target.of_noise
        fresh = count // 2 if batch and (~solved).sum() > 2 else count
        points[fresh:] = _redrawn(rng, best, points[fresh:], solved)
        points, log_p = solve_linear(target, points, scales)
        each = SETTINGS.descents if fresh == count else SETTINGS.descents // 2
        rows = np.append(
            np.argsort(-log_p[:fresh])[:each], fresh + np.argsort(-log_p[fresh:])[:each]
        )
        ends = descend(target, points[rows], scales, best=best_log_p)
        # A descent from the best fit that returns to it is no further evidence.
        counted = (rows < fresh) | (np.abs(ends.log_p - best_log_p) > SAME_HEIGHT)
        found, heights = concatenate([found, ends]), np.append(heights, ends.log_p[counted])
    return found, scales


def _redrawn(rng: np.random.Generator, best: Array, points: Array, linear: Array) -> Array:
    """The best point with one to three parameters from each of `points`.

    They are often neighbours, as the position and the width of one peak are.
    """
    order = np.flatnonzero(~linear)
    places = rng.integers(max(len(order), 1), size=(len(points), 3))
    places = np.where(rng.random((len(points), 1)) < 0.5, places[:, :1] + np.arange(3), places)
    places = np.where(np.arange(3) <= rng.integers(3, size=(len(points), 1)), places, places[:, :1])
    changed = np.zeros(points.shape, bool)
    if len(points):
        np.put_along_axis(changed, order[places % len(order)], True, axis=1)
    return np.where(changed, points, best)


def _settled(found: Optima, heights: Array, plausible: bool, region: Region, batches: int) -> bool:
    """Whether descents, which ended at these heights, keep finding the same modes."""
    hits = (np.abs(found.log_p[:, None] - heights) < SAME_HEIGHT).sum(axis=1)
    agreeing = hits[found.log_p.argmax()]
    if not plausible:
        return bool(agreeing >= SETTINGS.poor_agreement)
    if region.prior.improper().any():
        # There is no whole to search, and far points can be slow, so a guess that works is trusted.
        trusted = region.guessed.all() and found.log_p[0] > found.log_p.max() - SAME_HEIGHT
        return bool(trusted or (agreeing >= SETTINGS.agreement and batches >= len(_LEVELS)))
    mass = np.exp(found.log_mass - found.log_mass.max()) / np.maximum(hits, 1)
    unseen = mass[hits <= 1].sum() / mass.sum()
    return bool(agreeing >= SETTINGS.agreement and unseen < SETTINGS.unseen_share)


def defined_start(model: Model, region: Region, misfit: Callable[[Array], float]) -> Array | None:
    """A start in x at which the misfit of the model's output is finite. No guess changes."""
    rng = np.random.default_rng(0)  # the start identifies a checkpoint, so it follows no seed
    for level in range(len(_LEVELS) * (not region.guessed.all())):
        w = np.where(region.guessed, region.start, region.draw(rng, SETTINGS.screened, level + 1))
        x = region.prior.transform.to_x(w)
        inside, f, *_ = model.evaluate(x, False)
        sizes = np.array([misfit(row) for row in f])
        squares = np.where(inside & np.isfinite(sizes), sizes, np.inf)
        if squares.min() < np.inf:
            return x[squares.argmin()]
    return None
