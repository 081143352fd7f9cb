"""Modes: the Gaussian at each optimum, the search from many starts, and walls at near bounds."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import factor
from .._target.target import Target
from .._types import Array
from .optimise import Optimum, hard_bounds, optimise

# Laplace masses can be far out, so a mode is dropped only when it is this much lighter.
_NEGLIGIBLE = 1e-6
_MOST_MODES = 128
_SHIFTS = 8
_CONFLICT = 3.0  # standard deviations of the prior
_RESCALINGS = 80
_NEAR_BOUND = 2.0  # standard deviations


class Peak(NamedTuple):
    u: Array
    log_p: float
    R: Array  # R'R is the precision of its Gaussian

    @property
    def log_mass(self) -> float:
        return self.log_p - float(np.log(self.R.diagonal()).sum())

    @property
    def sd(self) -> Array:
        return np.linalg.norm(np.linalg.inv(self.R), axis=1)

    def distance(self, u: Array) -> float:
        return float(np.linalg.norm(self.R @ (u - self.u)))


def peak(target: Target, optimum: Optimum) -> Peak:
    """The Gauss-Newton Gaussian, no wider than the bounds and finite in every direction."""
    u, (low, high) = optimum.u, hard_bounds(target)
    G = np.concatenate([optimum.G, np.diag(np.sqrt(12) / (high - low))])
    norms = np.linalg.norm(G, axis=0)
    unit = np.where(norms > 0, norms, 1.0)
    R = np.linalg.qr(np.concatenate([G / unit, 1e-14 * np.eye(len(u))]), mode="r")
    # Differences resolve no more than this ratio of marginal to conditional width. Parameters
    # beyond it get their own size as a width, from which the scouts find out how far they go.
    loose = np.linalg.norm(np.linalg.inv(R), axis=1) > 1e8
    width = np.maximum(np.abs(u), np.where((norms > 0) | (u == 0), 1 / unit, 0))
    R = factor(np.concatenate([R * unit, np.diag(loose / width)])[None], u[None])[0][0]
    return Peak(u, optimum.log_p, R)


def rescaled(target: Target, own: Peak) -> Peak:
    """Correct the axes that are far too short or long, as where G is infinite or vanishes.

    A short one grows until the density falls along it, and stays as it was if that never happens.
    A steep fall may only mean a bent ridge, so an axis counts as too long only if it is also much
    longer than the parameters themselves.
    """
    axes, factors = np.linalg.inv(own.R).T, np.ones(target.n)
    rows, reach = np.arange(target.n), 10 * np.maximum(np.abs(own.u), 1)
    long = (np.abs(axes) > 100 * reach).any(axis=1)
    for attempt in range(_RESCALINGS):
        factor = np.where(long[rows], 3.0**-attempt, 3.0**attempt)
        steps = factor[:, None] * axes[rows]
        log_p = target.density(np.concatenate([own.u + steps, own.u - steps])).log_p
        fall = own.log_p - log_p.reshape(2, -1).max(axis=0)
        right = np.where(long[rows], fall < (3 if attempt else 1e6), np.abs(fall) > 0.1)
        factors[rows[right]] = factor[right]
        rows = rows[~right & (long[rows] | (np.abs(steps) < reach).all(axis=1))]
        if not len(rows):
            break
    return own._replace(R=own.R / factors[:, None])


def distinct(peaks: list[Peak]) -> list[Peak]:
    """One peak for each mode that has any mass, heaviest first."""
    kept: list[Peak] = []
    for new in sorted(peaks, key=lambda peak: -peak.log_p):
        if not any(old.distance(new.u) < 1 and new.distance(old.u) < 3 for old in kept):
            kept.append(new)
    kept.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in kept if peak.log_mass > kept[0].log_mass + np.log(_NEGLIGIBLE)]


def search(
    target: Target, first: Optimum, starts: Array, leads: list[Array], differences: bool
) -> list[Optimum]:
    """The optima of the distinct modes, heaviest first. Unlike starts, leads are near a mode."""
    pull = first.F[target.m :]
    if target.noise.inferred and pull @ pull > _CONFLICT**2:
        # Where data and prior disagree, a second mode believes the prior and calls the data noisy.
        believed = first.u - np.linalg.lstsq(target.prior.root, pull, rcond=None)[0]
        leads = [*leads, np.clip(believed, *hard_bounds(target))]
    if not len(starts) and not leads:
        return [first]
    peaks = [peak(target, first)]
    for i, start in enumerate([*starts, *leads]):
        if found := optimise(target, start, differences, thorough=False, guess=i < len(starts)):
            peaks = distinct([*peaks, peak(target, found)])
    refined = [optimise(target, rough.u, differences) for rough in peaks[:_MOST_MODES]]
    optima = {id(optimum.u): optimum for optimum in refined if optimum is not None}
    return [optima[id(kept.u)] for kept in distinct([peak(target, o) for o in optima.values()])]


def location(target: Target, optimum: Optimum, differences: bool) -> tuple[float, Array]:
    """log p and x at the optimum of the density of x, for a target that has no walls.

    That density is the one of w over dx/dw. Near a point, this factor only shifts the mean of the
    standard normal prior on w, so shifting and optimising take turns.
    """
    coordinates, u = target.coordinates, optimum.u
    if not coordinates.quantiles:
        return optimum.log_p, u

    def log_slopes(w: Array) -> Array:
        return np.log(coordinates.x_slope(w, coordinates.to_x(w)))

    def height(w: Array) -> float:
        return float(target.density(w[None]).log_p[0] - log_slopes(w[None]).sum())

    best, sd = height(u), peak(target, optimum).sd
    for _ in range(_SHIFTS):
        ahead, behind = log_slopes(u + np.array([[1e-4], [-1e-4]]))
        prior = target.prior._replace(mean=target.prior.mean - (ahead - behind) / 2e-4)
        found = optimise(replace(target, prior=prior), u, differences, thorough=False)
        if found is None or not best < (higher := height(found.u)) < np.inf:
            break
        u, best, moved = found.u, higher, np.abs(found.u - u)
        if (moved < 0.01 * sd).all():
            break
    return best, target.to_x(u[None])[0]


def with_walls(
    target: Target, optima: list[Optimum], differences: bool
) -> tuple[Target, list[Optimum]]:
    """Put walls at the bounds that a mode comes near, and find the optima again behind them."""
    low, high = target.coordinates.low, target.coordinates.high
    softness = np.full(target.n, np.inf)
    peaks = [peak(target, optimum) for optimum in optima]
    for optimum, own in zip(optima, peaks, strict=True):
        if own.log_mass > peaks[0].log_mass + np.log(0.01):
            near = np.minimum(own.u - low, high - own.u) < _NEAR_BOUND * own.sd
            # Pressed against a bound, the density falls off over 1 / gradient.
            scale = np.minimum(own.sd, 1 / np.abs(optimum.F @ optimum.G))
            softness = np.where(near, np.minimum(softness, scale), softness)
    softness = np.where(np.isfinite(softness), np.minimum(softness, (high - low) / 4), 0.0)
    if not softness.any():
        return target, optima
    walled = replace(target, coordinates=replace(target.coordinates, softness=softness))
    moved = []
    for optimum in optima:
        for margin in (0.5 * softness, 1e-3 * softness):
            w = np.clip(optimum.u, low + margin, high - margin)
            if found := optimise(walled, walled.coordinates.from_w(w[None])[0], differences):
                moved.append(found)
                break
        else:
            return target, optima
    return walled, moved
