"""What optimising has shown of the posterior, and how further optima add to it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays.batch import concatenate
from .._density.flat_top import FlatTop
from .._density.target import Target
from .._problem.region import Region
from .._settings import SETTINGS
from .._types import Array
from . import best_fit, jacobian
from .copies import Modes, classify, distinct
from .goodness import Goodness, goodness_of, residuals_at
from .optimiser import FINE, FULL, ROUGH, Optima, Scales, descend
from .ordering import Ordering, find_ordering
from .profiles import scan
from .symptoms import Symptoms, symptoms_of

_CHECKED_POINTS = 8


class Geometry(NamedTuple):
    """How the chains see the target."""

    centre: Array  # (n,) of the ranges of the periodic parameters
    bound_scale: Array  # (n,) of the bound transform
    steps: Array  # (n, n) for differences
    model_error: float  # in noise sds
    wrong: Array  # (n,) the columns of the user's Jacobian that are wrong
    top: FlatTop | None = None  # of the default prior

    def shape(self, target: Target) -> Target:
        transform = target.transform.centred(self.centre).with_top(self.top)
        transform = replace(transform, scale=self.bound_scale)
        own_jacobian = target.model.function.has_jacobian and not self.wrong.any()
        return replace(target, transform=transform, steps=None if own_jacobian else self.steps)


class Findings(NamedTuple):
    geometry: Geometry
    scales: Scales
    start: Array | None  # in u; None where every copy is sampled
    modes: Modes
    tails: Optima
    improper: Array  # (n,) the parameters in which the posterior is improper
    locations: Array  # each optimum of `modes` in x
    best: Array  # (n,) the highest of those
    goodness: Goodness
    rounding: float  # of the residuals there, in noise sds
    periods: Array  # (n,) that the user has not declared; zero for none
    symptoms: Symptoms | None = None
    extent: Array | None = None  # of the heaviest mode, as in `Profiles`
    ordering: Ordering | None = None  # of terms that can swap places, if one is kept

    def shape(self, target: Target) -> Target:
        """The target in the coordinates, and with the modes, that the search chose."""
        whole = self.ordering is None and not len(self.modes.copies.u)
        return replace(self.geometry.shape(target), excluded=None if whole else self._excluded)

    def _excluded(self, u: Array) -> Array:
        flags = self.modes.in_copy(u) if len(self.modes.copies.u) else np.zeros(len(u), bool)
        return flags if self.ordering is None else flags | self.ordering.breaks(u)


def finish(target: Target, u: Array, scales: Scales) -> Optima:
    # A start may be far too small to tell a parameter's size.
    return descend(target, u, scales._replace(size=np.maximum(scales.size, 1)), FULL)


def refined(target: Target, found: Optima, scales: Scales, finished: Optima) -> Optima:
    """The distinct optima, close enough to compare their predictions, and the best in full."""
    top = found.highest()
    # Under an improper prior a point on a plateau has any mass. The profile scan judges those.
    narrow = found.curvature.sd < np.maximum(np.abs(found.u) / 2, 30 * top.curvature.sd)
    found = found.rows(np.flatnonzero((narrow | np.isfinite(scales.width)).all(axis=1)))
    found = distinct(found)
    if len(rough := np.flatnonzero(found.gain > FINE.gain)):
        ends = descend(target, found.u[rough], scales, FINE, top.log_p[0])
        found = distinct(concatenate([ends, found.rows(np.flatnonzero(found.gain <= FINE.gain))]))
    if not finished.log_p.max(initial=-np.inf) > found.log_p.max() - FINE.gain:
        finished = finish(target, found.highest().u, scales)
    others = np.flatnonzero(finished.distances(found.u)[0] > 0.1)
    return distinct(concatenate([finished, found.rows(others)]))


def with_descents(target: Target, region: Region, found: Findings, u: Array) -> Findings:
    """The findings with any new optimum downhill from the points u; else `found` itself."""
    new = _new_optima(found.geometry.shape(target), found, u)
    return found if new is None else with_optima(target, region, found, new)


def with_copies(target: Target, region: Region, found: Findings) -> Findings:
    """The findings for a run that samples every copy."""
    every = distinct(concatenate([found.modes.optima, found.modes.copies]))
    anew = found._replace(start=None, modes=Modes.none(every), tails=every.rows([]))
    return with_optima(target, region, anew, every)


def in_order(target: Target, region: Region, found: Findings) -> Findings:
    """With an order for terms that can swap places, if all their copies would be sampled."""
    optima, shaped = found.modes.optima, found.geometry.shape(target)
    equal = np.count_nonzero(optima.log_p > optima.log_p.max() - SETTINGS.same_fit)
    joined = not len(found.modes.copies.u) and (found.start is None or equal > 1)
    if not joined or found.ordering is not None or len(shaped.transform.soft) or target.n < 6:
        return found
    probes, known = region.draw(np.random.default_rng(0), 8, 1), concatenate([optima, found.tails])
    if (ordering := find_ordering(shaped, probes, known, region.start)) is None:
        return found
    known = ordering.sorted_optima(known)
    count, modes = len(optima.u), found.modes
    modes = modes._replace(optima=known.rows(np.arange(count)))
    tails = known.rows(np.arange(count, len(known.u)))
    found = found._replace(ordering=ordering, modes=modes, tails=tails, start=None)
    return with_optima(target, region, found, modes.optima)


def _new_optima(target: Target, found: Findings, u: Array) -> Optima | None:
    """The known optima and those downhill from u, if these add any."""
    known = concatenate([found.modes.optima, found.modes.copies])

    def new(optima: Optima) -> Array:
        u = optima.u if found.ordering is None else found.ordering.sorted(optima.u)
        apart = (known.distances(u).min(axis=0) > 1) & (optima.log_p > -np.inf)
        return apart | (optima.log_p > known.log_p.max() + 0.1)

    if (
        not len(u)
        or not new(ends := descend(target, u, found.scales, best=known.log_p.max())).any()
    ):
        return None
    every = concatenate([known, ends.rows(np.flatnonzero(new(ends)))])
    every = refined(target, every, found.scales, known.highest())
    return every if new(every).any() else None


def with_optima(target: Target, region: Region, found: Findings, optima: Optima) -> Findings:
    """Sort the optima into modes and copies, and scan the heavy ones that are new."""
    shaped, scanned = found.geometry.shape(target), found.modes.optima
    for _ in range(SETTINGS.scan_rounds):
        if found.ordering is not None:
            optima = distinct(found.ordering.sorted_optima(optima))
        modes = classify(shaped, optima, found.scales, found.start)
        found, kept, rises = found._replace(modes=modes), modes.optima, [optima.u[:0]]
        heavy = kept.log_mass > kept.log_mass[0] + np.log(SETTINGS.mode_share)
        for i in np.flatnonzero(heavy & (modes.parents == np.arange(len(heavy))))[
            : SETTINGS.scanned_modes
        ]:
            if (scanned.distances(kept.u[[i]]) < 1).any() or (i and found.improper.any()):
                continue
            unordered = found._replace(ordering=None).shape(target)
            profiles = scan(unordered, kept.rows([i]), found.scales)
            if profiles.joined:
                return with_copies(target, region, found)
            found = found._replace(
                tails=concatenate([found.tails, profiles.tails]),
                improper=found.improper if i else profiles.improper,
                extent=profiles.extent if found.extent is None else found.extent,
            )
            scanned = concatenate([scanned, kept.rows([i])])
            rises.append(profiles.rises)
        if (more := _new_optima(shaped, found, np.concatenate(rises))) is None:
            break
        optima = more
    return _with_locations(target, region, check_jacobian(target, found, found.tails.u))


def _with_locations(target: Target, region: Region, found: Findings) -> Findings:
    optima, geometry = found.modes.optima, found.geometry
    plain = geometry._replace(bound_scale=0 * geometry.bound_scale).shape(target)
    w, top = geometry.shape(target).transform.to_w(optima.u), [optima.log_p.argmax()]
    if geometry.bound_scale.any():
        ends = descend(plain, w, found.scales, FINE, optima.log_p.max())
        w, top = ends.u, [ends.log_p.argmax()]
    if geometry.bound_scale.any() or FULL.gain < optima.gain[top[0]] < ROUGH.gain:
        w[top] = finish(plain, w[top], found.scales).u
    locations, log_p = best_fit.locate(plain, w, found.scales)
    residuals = residuals_at(plain, w[top[0]])
    return found._replace(
        locations=locations,
        best=locations[log_p.argmax()],
        goodness=goodness_of(plain, residuals, region.data),
        symptoms=symptoms_of(plain, w[top[0]], residuals, region.data),
    )


def check_jacobian(target: Target, found: Findings, u: Array) -> Findings:
    """Test the user's Jacobian at the points that are furthest out, where chains seldom stand."""
    shaped = found.geometry.shape(target)
    if shaped.steps is not None or not len(u):
        return found
    rows = np.unique([u.argmin(axis=0), u.argmax(axis=0)])
    rows = rows[:: -(-len(rows) // _CHECKED_POINTS)]
    wrong = jacobian.wrong_columns(shaped, u[rows], found.scales.at(u[rows]).max(axis=0))
    return found._replace(geometry=found.geometry._replace(wrong=wrong)) if wrong.any() else found


def with_runaways(found: Findings, u: Array) -> Findings:
    """Flag as improper the flat parameters in which points have gone far past the scans."""
    optima = found.modes.optima
    sds = (np.abs(u - optima.u[:, None]) / optima.curvature.sd[:, None]).min(axis=0).max(axis=0)
    far = ~(sds < 100 * SETTINGS.endless) & np.isinf(found.scales.width)
    return found._replace(improper=found.improper | far) if far.any() else found
