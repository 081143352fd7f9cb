"""The first part of warm-up: all that is learnt by optimising, before any point is drawn."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays.batch import concatenate
from .._density.curvature import Curvature
from .._density.flat_top import FlatTop
from .._density.priors import Prior
from .._density.target import Target
from .._problem.region import Region
from .._settings import SETTINGS
from .._types import Array
from . import best_fit, default_prior, jacobian
from .aliases import resolved_copy
from .copies import Modes, distinct, find_periods, nearer_copies
from .findings import Findings, Geometry, finish, refined, with_optima
from .goodness import Goodness, assess
from .optimiser import FINE, Optima, Scales, descend
from .profiles import typical, with_true_widths
from .screening import screen
from .subsets import noise_modes


def search(
    rng: np.random.Generator,
    target: Target,
    region: Region,
    starts: Array,
    wide: bool,
    by_subsets: bool,
    all_copies: bool,
    defaulted: Array,
) -> Findings:
    """Descend from the region's start and from `starts`, in w. A `wide` search screens it too.

    With `by_subsets` it looks for the noise's modes. The parameters that `defaulted` flags get
    the default prior.
    """
    n, scales, start = target.n, Scales.of(region), region.start
    x0 = target.to_x(start[None])[0]
    geometry = Geometry(x0, np.zeros(n), np.eye(n), 0.0, np.zeros(n, bool))
    plain = geometry.shape(target)
    found = _from_start(plain, start[None], scales)
    if plain.steps is None:
        wrong = jacobian.wrong_columns(plain, found.u[:1], scales.at(found.u[0]))
        if wrong.any():
            geometry = geometry._replace(wrong=wrong)
            found = _from_start(plain := geometry.shape(target), start[None], scales)
    own = found.highest()
    if len(starts):
        found = concatenate([found, descend(plain, starts, scales, best=own.log_p[0])])
    if wide:
        found, scales = screen(rng, plain, region, found, scales)
    if not found.log_p.max() > -np.inf:
        raise ValueError("the sum of squared residuals overflows at the start: start nearer a fit")
    if by_subsets:
        found = concatenate([found, noise_modes(plain, region, found.highest(), scales)])
    if defaulted.any() and not all_copies:
        guessed = own if region.guessed.all() else None
        found = default_prior.credible(found, guessed, defaulted, scales.linear)
        far = guessed is not None and found.log_p.max() > own.log_p[0] + SETTINGS.same_fit
        if far and assess(plain, found.highest().u[0], region.data).constant:
            found = own  # a search always finds some bump in the noise
    found = refined(plain, found, scales, own)

    if target.transform.periods:
        # Of equal copies the nearest to the start is sampled, and another may be half a turn away.
        x = plain.transform.wrapped(plain.to_x(found.u), x0)
        away = np.linalg.norm((plain.from_x(x) - start) / scales.size, axis=1)
        equal = np.abs(found.log_p - found.log_p[0]) < SETTINGS.same_fit
        geometry = geometry._replace(centre=x[np.where(equal, away, np.inf).argmin()])
        x, plain = np.vstack([x0, plain.to_x(found.u)]), geometry.shape(target)
        start, found = _recentred(plain, region.prior, x, geometry.centre, scales)
    best, periods = found.highest(), np.zeros(n)
    if not all_copies:
        found, start, periods = _with_near_copies(plain, region, found, start, scales)
    best_fit.check_priors(region.prior, best.u[0])
    rounding = best_fit.check_noise(plain, best.u[0])

    blank = Findings(
        geometry=geometry,
        scales=scales,
        start=None if all_copies else start,
        modes=Modes.none(found),
        tails=found.rows([]),
        improper=np.zeros(n, bool),
        locations=x0[None],
        best=x0,
        goodness=Goodness(0.0, 0.0, False, False, True),
        rounding=rounding,
        periods=periods,
    )
    flat = _explored(target, region, blank, found)
    return (
        _with_default_prior(target, region, defaulted, blank, found, flat)
        if defaulted.any()
        else flat
    )


def _explored(target: Target, region: Region, blank: Findings, found: Optima) -> Findings:
    """With coordinates that suit the optima, and with those sorted and scanned."""
    geometry, found = _transform_bounds(target, blank.geometry, found, blank.scales)
    first = with_true_widths(geometry.shape(target), found.rows([0]))
    found = distinct(concatenate([first, found.rows(np.arange(1, len(found.u)))]))
    steps, error = jacobian.difference_steps(geometry.shape(target), first.u[0], first.curvature)
    geometry = geometry._replace(steps=steps, model_error=error)
    return with_optima(target, region, blank._replace(geometry=geometry), found)


def _with_default_prior(
    target: Target, region: Region, wanted: Array, blank: Findings, first: Optima, flat: Findings
) -> Findings:
    """From the findings under a flat prior. They stand as they are if that was proper.

    `first` are the optima before any scan.
    """
    plain, kept, scales = blank.geometry.shape(target), flat.modes.optima, flat.scales
    if flat.geometry.bound_scale.any():
        kept = descend(plain, flat.geometry.shape(target).transform.to_w(kept.u), scales, FINE)
    # Of equal copies, measure by the one that was chosen: a period is far wider than its alias.
    equal = first.rows(np.flatnonzero(first.log_p > first.log_p.max() - SETTINGS.same_fit))
    away = equal.distances(kept.u[:1])[:, 0]
    own = equal.rows([int(away.argmin())]) if away.min() < 1 else first.highest()
    credible = default_prior.credible(concatenate([first, kept]), own, wanted, scales.linear)
    known = credible.distances(kept.u).min(axis=0) < 1
    if astray := not known.all():  # a scan has led to a plateau
        kept = kept.rows(np.flatnonzero(known)) if known[0] else distinct(credible)
    best, sd = kept.rows([0]), kept.curvature.sd
    extent = np.zeros((2, target.n)) if flat.extent is None else flat.extent
    loose = (sd[0] > SETTINGS.loose_share * np.abs(best.u[0])) | np.isinf(extent)
    extent = np.where(loose, extent, extent.clip(0))
    if flat.improper.any() or np.isinf(extent).any():  # then profiles stray far along plateaus
        extent = np.minimum(extent, SETTINGS.top_sds * sd[0])
    top, u = default_prior.dense_prior(plain, region, wanted, best, scales, extent)
    proper = not (top.open.any() or flat.improper.any() or astray)
    heavy = kept.log_mass > best.log_mass + np.log(SETTINGS.mixed_share)
    heavy &= ((sd < np.abs(kept.u) / 3) | (sd < 3 * sd[0])).all(axis=1) & ~top.open.any()
    if blank.start is not None:  # a mode that is very far out is most likely an alias
        sizes = np.maximum(
            np.abs(np.vstack([best.u, sd[:1], blank.start])).max(axis=0), scales.size
        )
        heavy &= (np.abs(kept.u) < SETTINGS.widest_top / 3 * sizes).all(axis=1)
        heavy &= not flat.goodness.constant
    top = default_prior.covering(top, kept.u[1:][heavy[1:]], sd[1:][heavy[1:]])
    if proper:
        high = flat.tails.rows(np.flatnonzero(typical(best.log_p - flat.tails.log_p - 3, target.n)))
        top = default_prior.covering(top, high.u, high.curvature.sd / 5)
    if blank.start is not None:
        top = default_prior.one_turn(top, best.u[0], flat.periods)
        if not proper or flat.start is None or len(kept.u) > 1:  # copies may be joined
            top, whole = default_prior.one_sign(top, plain, best, scales), top
            proper &= np.array_equal(top.edges, whole.edges)

    geometry = blank.geometry._replace(top=top)
    shaped = geometry.shape(target)
    widths = np.minimum(scales.width, shaped.transform.high - shaped.transform.low)
    scales = scales._replace(width=widths, size=np.minimum(scales.size, widths))
    start = None if flat.start is None else top.score(flat.start[None])[0]
    if proper and len(_on_prior(top.without_tails(), kept).u) == len(kept.u):
        return flat._replace(
            geometry=flat.geometry._replace(top=top),
            scales=scales,
            start=start,
            modes=flat.modes._replace(copies=_on_prior(top, flat.modes.copies)),
            tails=_on_prior(top, flat.tails),
        )
    # The density of x peaks on the top, though the likelihood may go on rising beyond it.
    on_top = replace(shaped, transform=shaped.transform.with_top(top.without_tails()))
    known = _on_prior(top.without_tails(), concatenate([kept, flat.modes.copies])).u
    starts = np.clip(np.vstack([u, known]), *on_top.transform.hard_bounds)
    found = distinct(descend(on_top, starts, scales, FINE))
    start = None if blank.start is None else top.score(u[None])[0]  # keep to the chosen copy
    blank = blank._replace(geometry=geometry, scales=scales, start=start)
    return _explored(target, region, blank, found)


def _on_prior(top: FlatTop, optima: Optima) -> Optima:
    """Those that the default prior reaches, in its coordinates."""
    w = top.score(optima.u)
    slopes = np.broadcast_to(top.slope(w), w.shape)[:, None]
    optima = optima._replace(u=w, curvature=Curvature(optima.curvature.R * slopes))
    return optima.rows(np.flatnonzero(((w >= top.bounds[0]) & (w <= top.bounds[1])).all(axis=1)))


def _with_near_copies(
    target: Target, region: Region, found: Optima, start: Array, scales: Scales
) -> tuple[Optima, Array, Array]:
    """With copies that the search may have passed by; the point to keep near; the periods."""

    def nearest(optima: Optima) -> Optima:
        best = optima.rows(np.flatnonzero(optima.log_p > optima.log_p.max() - SETTINGS.same_fit))
        return best.rows([int(np.linalg.norm((best.u - start) / scales.size, axis=1).argmin())])

    resolved = resolved_copy(target, region, nearest(found), scales)
    near = found.highest() if resolved is None else resolved
    periods = find_periods(target, near.u[0], scales)
    if len(nearer := nearer_copies(target, near, start, scales, periods)):
        near = concatenate([near, descend(target, nearer, scales, FINE)])
    anchor = start if resolved is None else nearest(near).u[0]
    return distinct(concatenate([found, near])), anchor, periods


def _from_start(target: Target, start: Array, scales: Scales) -> Optima:
    ends, root = descend(target, start, scales, FINE).u, target.prior.root
    if target.likelihood.free_scale and root[:, ~target.of_noise].any():
        # Conflicting data and prior give two modes if the noise is unknown; search for both.
        weak = target.prior._replace(root=root / np.where(target.of_noise, 1, 100))
        data = descend(replace(target, prior=weak), start, scales).u
        shift = np.linalg.lstsq(root, target.prior.residuals(data)[0], rcond=None)[0]
        shift *= ~target.of_noise
        ends = np.vstack([ends, data, np.clip(data - shift, *target.transform.hard_bounds)])
    return finish(target, ends, scales)


def _recentred(
    target: Target, prior: Prior, x: Array, centre: Array, scales: Scales
) -> tuple[Array, Optima]:
    """The start x[0] and the optima x[1:] in ranges centred on the mode, where no seam cuts it."""
    w = prior.centred(centre).to_w(prior.transform.wrapped(x, centre))
    found = descend(target, w[1:], scales)
    return w[0], refined(target, found, scales, found.rows([]))


def _transform_bounds(
    target: Target, geometry: Geometry, found: Optima, scales: Scales
) -> tuple[Geometry, Optima]:
    """If the mode is near many bounds, transform them, and find the optima again behind them."""
    (low, high), u, sd = (
        geometry.shape(target).transform.hard_bounds,
        found.u[0],
        found.curvature.sd[0],
    )
    near = np.minimum(u - low, high - u) < SETTINGS.near_bound * sd
    if target.n <= SETTINGS.most_sloppy:  # a parameter that fills its range presses on nothing
        near &= sd < SETTINGS.free_share * (high - low)
    scale = np.where(near, np.minimum(sd, (high - low) / 4), 0.0)
    soft = geometry._replace(bound_scale=scale)
    for margin in (0.5, 1e-3) if near.sum() >= SETTINGS.many_bounds else ():
        shaped, w = (
            soft.shape(target),
            np.clip(found.u, low + margin * scale, high - margin * scale),
        )
        moved = descend(shaped, shaped.transform.from_w(w), scales, FINE, found.log_p.max())
        if moved.log_p[0] > -np.inf:
            return soft, distinct(moved)
    return geometry, found
