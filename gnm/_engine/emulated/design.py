"""Where the posterior and its tails lie, and how large an error of the emulator may be there."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._approximation.sample import WeightedSample
from ..._density.target import Target
from ..._model.model import Model
from ..._settings import SETTINGS
from ..._types import Array
from ..dense.run import DenseEngine

_DRAWS, _TRIALS, _TAILS = 400, 3000, 300
_WIDENING = (1.0, 1.6, 2.5)  # of the trials that look for the tails


class Pool(NamedTuple):
    """Points at which the true model might be called next."""

    x: Array  # (P, n) the draws, then the tails
    draws: int
    log_p: Array  # of the draws, sorted
    centre: Array
    sd: Array

    def tolerance(self, x: Array, log_p: Array) -> Array:
        """1 in the bulk. It grows as the mass below a point shrinks, unless that is far out."""
        count, median = len(self.log_p), np.median(self.log_p)
        depth = -np.log((np.searchsorted(self.log_p, log_p) + 1) / (count + 1))
        depth += 0.8 * np.clip(self.log_p[0] - log_p, 0, 1e4)
        far = (np.abs(x - self.centre) / self.sd).max(axis=1)
        tolerance = 1 + np.maximum(depth - 1.5, 0) ** 2 / 2
        return np.maximum(
            tolerance / np.clip(far / 2, 1, np.where(log_p > median - SETTINGS.deepest, 10, 1)), 1
        )


def log_density(target: Target, x: Array) -> Array:
    return target.density(target.from_x(x)).log_p


def stored_pool(rng: np.random.Generator, draws: Array, top: float) -> Pool:
    """From draws (N, n) alone, whose log densities are those of a Gaussian that peaks at `top`."""
    x, n = rng.permutation(draws)[:_DRAWS], draws.shape[1]
    levels = np.sort(top - rng.chisquare(n, len(x)) / 2)
    return Pool(
        np.vstack([x, draws[draws.argmin(axis=0)], draws[draws.argmax(axis=0)]]),
        len(x),
        levels,
        x.mean(axis=0),
        x.std(axis=0) + 1e-300,
    )


def pool_of(rng: np.random.Generator, run: DenseEngine, plain: Target) -> Pool:
    """From a run on the emulator. `plain` is its target with hard bounds."""
    found, warm, target = run.stage.found, run.stage.warm, run.target
    assert found and warm
    draws = run.trace.draws[:, :, : target.n].reshape(-1, target.n)
    if len(draws) < _DRAWS // 4:
        draws = target.to_x(warm.sample.resample(rng, _DRAWS))
    centre, sd = draws.mean(axis=0), draws.std(axis=0) + 1e-300
    extremes = draws[np.append(draws.argmin(axis=0), draws.argmax(axis=0))]
    draws = rng.permutation(draws)[:_DRAWS]
    levels = np.sort(log_density(plain, draws))

    # The tails include places that the emulator takes for failures, since it may be wrong.
    emulator = target.model.function
    model = Model(replace(emulator, domain=None), target.model.n)
    model.m = target.model.m
    u, middle = warm.q.draw(rng, _TRIALS), warm.sample.weights @ warm.sample.u
    log_q = warm.q.log_density(u)
    u = middle + (u - middle) * np.resize(_WIDENING, _TRIALS)[:, None]
    log_p = replace(target, model=model).density(u).log_p
    log_w = np.where(
        log_p > levels[0] - 2 * SETTINGS.deepest, SETTINGS.tail_power * log_p - log_q / 2, -np.inf
    )
    weights = (
        np.exp(np.minimum(log_w - np.sort(log_w)[-20], 0))
        if np.isfinite(log_w).sum() > 20
        else 1.0 * np.isfinite(log_w)
    )
    tails = [found.tails.u, found.modes.optima.u]
    if weights.any():
        tails.append(
            np.unique(WeightedSample(u, log_p, weights, weights).resample(rng, _TAILS), axis=0)
        )
    x = np.vstack([draws, extremes, target.to_x(np.vstack(tails))])
    return Pool(x, len(draws), levels[np.isfinite(levels)], centre, sd)
