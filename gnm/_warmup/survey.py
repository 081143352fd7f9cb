"""The first part of warm-up: all that is learnt before any chain moves."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._moves.proposal import Proposal
from .._target.priors import Prior
from .._target.target import State, Target
from .._types import Array
from . import jacobian
from .first_proposal import first_proposal
from .modes import Peak, location, peak, rescaled, search, with_walls
from .optimise import Optimum, optimise
from .scouts import FAR, Report, scout

_MOST_LEADS = 8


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
    leads: list[Array] = []
    for attempt in range(3):
        found, report = _survey(target, prior, start, starts, leads)
        # The optimiser had stalled, or the scouts have come upon another mode.
        places = sorted(report.leads.values(), key=lambda place: -place[0])[:_MOST_LEADS]
        higher = bool(places) and places[0][0] > found.peaks[0].log_p + 1
        if not higher and (attempt or not places or report.flat.any() or len(starts)):
            break
        points = [u for _, u in places] + [own.u for own in found.peaks]
        if higher:  # a saddle falls away on its other side too
            points.append(2 * found.peaks[0].u - points[0])
        leads = list(found.shape(target).coordinates.to_w(np.array(points)))
        start, starts = leads.pop(0) if higher else start, starts[:0]
    outposts = [] if report.flat.any() else report.outposts
    return found._replace(flat=report.flat), first_proposal(
        found.shape(target), prior, found.peaks, outposts
    )


def _survey(
    target: Target, prior: Prior, start: Array, starts: Array, leads: list[Array]
) -> tuple[Survey, Report]:
    differences = not target.model.function.has_jacobian
    first, wrong = _first(target, start, differences), np.zeros(target.n, bool)
    shape = rescaled(target, peak(target, first))
    checked = _check(target, first, shape)
    if not differences and checked.wrong.any():
        differences, wrong = True, checked.wrong
        first = _first(target, start, differences)
    optima = search(target, first, starts, leads, differences)

    best = max(optima, key=lambda optimum: optimum.log_p)
    _check_noise(target, best)
    _check_priors(prior, best.u)
    heights, locations = zip(*(location(target, own, differences) for own in optima), strict=True)
    walled, optima = with_walls(target, optima, differences)
    peaks = [shape if own.u is shape.u else rescaled(walled, peak(walled, own)) for own in optima]
    narrowest = int(np.argmin([own.log_mass - own.log_p for own in peaks]))
    if peaks[narrowest] is not shape:
        checked = _check(walled, optima[narrowest], peaks[narrowest])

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
    optimum = optimise(target, start, differences, guess=True)
    if optimum is None:
        raise ValueError("the sum of squared residuals overflows at the start: start nearer a fit")
    return optimum


def _check(target: Target, at: Optimum, shape: Peak) -> jacobian.Check:
    return jacobian.check(target, at.u, at.F, at.G, at.weights, shape.R)


def _check_priors(prior: Prior, w: Array) -> None:
    """Refuse a fit that lies beyond where a prior's quantiles can be computed."""
    for j, quantile in prior.coordinates.quantiles.items():
        if not quantile.reaches_past(w[j]):
            raise ValueError(
                f"the data put {prior.names[j]} so far into the tail of its prior, beyond "
                f"{quantile.value(w[[j]])[0]:.6g}, that the prior's probability there cannot be "
                "computed: check the prior's scale and units, or widen it"
            )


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
