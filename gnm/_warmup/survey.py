"""The first part of warm-up: all that is learnt before any chain moves."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._moves.proposal import Proposal, students
from .._target.priors import Prior
from .._target.target import State, Target
from .._types import Array
from . import jacobian
from .modes import Peak, location, peak, search, with_walls
from .optimise import Optimum, optimise
from .proposals import affine_patch, mode_weights, standard, with_heavy_tail
from .scouts import FAR, Report, scout


class Survey(NamedTuple):
    peaks: list[Peak]  # in u, heaviest first
    locations: Array  # (modes, n) their optima in x
    best: Array  # (n,) the highest of those
    log_p: float  # there, without the walls
    softness: Array  # (n,) of the walls
    probes: Array  # (n, n)
    tolerance: float  # for the curved move's solver
    wrong: Array  # (n,) the columns of the user's Jacobian that are wrong
    flat: Array  # (n,) the parameters in which the posterior is improper
    chi_square: float  # at the best optimum
    rounding: float  # of the residuals there, in standard deviations

    def shape(self, target: Target) -> Target:
        """The target in the coordinates, and with the differences, that the survey chose."""
        own_jacobian = target.model.function.has_jacobian and not self.wrong.any()
        coordinates = replace(target.coordinates, softness=self.softness)
        return replace(
            target, coordinates=coordinates, probes=None if own_jacobian else self.probes
        )


def survey(target: Target, prior: Prior, start: Array, starts: Array) -> tuple[Survey, Proposal]:
    """Survey a target that has no walls from `start` and further `starts`, given in w."""
    for _ in range(3):
        found, report = _survey(target, prior, start, starts)
        if not report.higher or len(found.peaks) > 1:
            break
        # The optimiser had stalled, or stopped on a bump beside a better fit.
        _, u = max(report.higher, key=lambda place: place[0])
        start = found.shape(target).coordinates.to_w(u[None])[0]
    outposts = [] if report.flat.any() else report.outposts
    return found._replace(flat=report.flat), _first_proposal(target, found.peaks, outposts)


def _survey(target: Target, prior: Prior, start: Array, starts: Array) -> tuple[Survey, Report]:
    differences = not target.model.function.has_jacobian
    first, wrong = _first(target, start, differences), np.zeros(target.n, bool)
    checked = _check(target, first)
    if not differences and checked.wrong.any():
        differences, wrong = True, checked.wrong
        first = _first(target, start, differences)
    optima = search(target, first, starts, differences) if len(starts) else [first]

    best = max(optima, key=lambda optimum: optimum.log_p)
    _check_noise(target, best)
    heights, locations = zip(*(location(target, own, differences) for own in optima), strict=True)
    walled, optima = with_walls(target, optima, differences)
    peaks = [peak(walled, optimum) for optimum in optima]
    narrowest = optima[int(np.argmin([own.log_mass - own.log_p for own in peaks]))]
    if narrowest is not first:
        checked = _check(walled, narrowest)

    found = Survey(
        peaks,
        np.array(locations),
        locations[int(np.argmax(heights))],
        best.log_p,
        walled.coordinates.softness,
        checked.probes,
        float(np.clip(3 * checked.noise, 1e-4, 0.02)),
        wrong,
        np.zeros(target.n, bool),
        float(best.F[: target.m] @ best.F[: target.m]),
        float(np.linalg.norm(_rounding(target, best)) / np.sqrt(target.m)),
    )
    return found, scout(found.shape(target), peaks[0], prior.widths())


def _first(target: Target, start: Array, differences: bool) -> Optimum:
    optimum = optimise(target, start, differences)
    if optimum is None:
        raise ValueError("the sum of squared residuals overflows at the start: start nearer a fit")
    return optimum


def _check(target: Target, at: Optimum) -> jacobian.Check:
    return jacobian.check(target, at.u, at.F, at.G, at.weights, peak(target, at).R)


def _rounding(target: Target, at: Optimum) -> Array:
    """About the rounding error of each weighted residual, judged by the size of its terms."""
    return np.finfo(float).eps * (np.abs(at.G[: target.m]) @ np.abs(at.u))


def _check_noise(target: Target, best: Optimum) -> None:
    """Refuse to infer the noise of residuals that the model can make vanish."""
    if target.noise.groups is None:
        return
    F, G = best.F[: target.m], best.G[: target.m]
    rounding = 30 * _rounding(target, best)
    exact = target.noise.squares(F[None]) <= target.noise.squares(rounding[None])
    for group, size in enumerate(target.noise.sizes):
        which = "" if len(target.noise.sizes) == 1 else " of one of the groups"
        if size <= target.n:
            own = G[target.noise.groups == group]
            norms = np.linalg.norm(own, axis=0)
            if np.linalg.matrix_rank(own / np.where(norms > 0, norms, 1.0), 1e-8) >= size:
                raise ValueError(
                    f"the noise{which} cannot be inferred: the parameters can fit all of its "
                    f"{size:.0f} residuals exactly. Merge small "
                    'groups, or give sigma and use noise="known"'
                )
        if exact[0, group]:
            raise ValueError(
                f"the noise{which} cannot be inferred: the fit is perfect to the limit of double "
                'precision. Give sigma, or use noise="known"'
            )


def _first_proposal(target: Target, peaks: list[Peak], outposts: list[Peak]) -> Proposal:
    """The Gaussian of each mode, or its Student-t with inferred noise, and the scouts' outposts."""
    n, m = target.n, target.m
    dof, scale = 200.0, 1.0
    if target.noise.inferred:
        dof = float(np.clip(target.noise.sizes.min() * (m - n) / m, 1, dof))
        scale = np.sqrt(m / (m - n))
    base = with_heavy_tail(
        standard(n, max(dof, 0 if target.noise.inferred else 20 * n), scale), 0.08
    )
    patches = [affine_patch(own.u, own.R, base) for own in peaks]
    weights = mode_weights(_masses(peaks))
    if outposts:
        first = patches[0]
        means = np.array([first.inverse @ (post.u - first.centre) for post in outposts])
        roots = np.array([scale * first.inverse @ np.linalg.inv(post.R) for post in outposts])
        base = students(mode_weights(_masses(outposts)), means, roots, np.full(len(means), 4.0))
        masses = _masses([peaks[0], *outposts])
        share = np.clip(2 * masses[1:].sum() / masses.sum(), 0.1, 0.5)
        patches, weights = (
            [*patches, first._replace(base=base)],
            np.append(weights * (1 - share), share),
        )
    return Proposal(patches, weights, np.arange(len(patches)) % len(peaks))


def _masses(peaks: list[Peak]) -> Array:
    log_masses = np.array([own.log_mass for own in peaks])
    return np.exp(log_masses - log_masses.max())


def runaways(found: Survey, prior: Prior, u: Array) -> Survey:
    """Flag as improper the flat parameters in which chains at u have gone past the scouts."""
    distance = np.min([np.abs(u - own.u) / own.sd for own in found.peaks], axis=0)
    far = ~(distance.max(axis=0) < 100 * FAR) & ~found.flat
    if far.any() and (far := far & np.isinf(prior.widths())).any():
        return found._replace(flat=found.flat | far)
    return found


def recheck_jacobian(
    rng: np.random.Generator, target: Target, found: Survey, u: Array, curved: bool
) -> tuple[Survey, bool]:
    """Check the Jacobian where chains stand; returns whether the curved move may rely on it."""
    shaped = found.shape(target)
    if shaped.probes is None:
        wrong = jacobian.wrong_at(rng, shaped, u[: 16 if curved else 4])
        if not wrong.any():
            return found, True
        found = found._replace(wrong=wrong)
    return found, not curved or jacobian.differences_suffice(found.shape(target), u[:4])


def recheck_optimum(target: Target, found: Survey, seen: State) -> Survey:
    """Optimise again if the chains have been higher than any peak."""
    top = int(np.argmax(seen.log_p))
    if seen.log_p[top] < max(own.log_p for own in found.peaks) + 0.1:
        return found
    shaped = found.shape(target)
    best = optimise(target, shaped.coordinates.to_w(seen.u[[top]])[0], shaped.probes is not None)
    if best is None or not best.log_p > found.log_p + 1e-3:
        return found
    _check_noise(target, best)
    x, F = location(target, best, shaped.probes is not None)[1], best.F[: target.m]
    locations = x[None] if len(found.peaks) == 1 else found.locations
    return found._replace(locations=locations, best=x, log_p=best.log_p, chi_square=float(F @ F))
