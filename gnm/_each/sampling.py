"""Importance sampling of every fit of a chunk, in rounds.

Each round draws fresh trials from a frozen proposal, and only a round that passes is reported. One
that fails refits the proposal, and descends from its heaviest trial in case that is a missed mode.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._settings import SETTINGS
from .._types import Array
from . import proposal, search
from .density import Density
from .proposal import Bent, Mixture, Proposal
from .search import Optima
from .table import Status, Table

_BATCH = 2**17  # trials that are held at once
_WITNESSES = 4  # the heaviest trials of each round, which later proposals must cover


class _Fits(NamedTuple):
    """Those that go on to a further round."""

    rows: Array
    optima: Optima
    ridge: Optima | None  # this and `learnt` are None in the first round
    learnt: Bent | None
    witnesses: Array  # (fits, n + 1, k): v, and the log density


def sample(rng: np.random.Generator, density: Density, rows: Array, table: Table) -> None:
    """Fill the table for these rows. A fit that it cannot vouch for stays unconverged."""
    try:
        _sample(rng, density, rows, table)
    except np.linalg.LinAlgError:  # one fit's numbers have overflowed, which must not stop the rest
        for half in np.array_split(rows, 2) if len(rows) > 1 else ():
            if len(left := half[table.status[half] == Status.UNCONVERGED]):
                sample(rng, density, left, table)


def _sample(rng: np.random.Generator, density: Density, rows: Array, table: Table) -> None:
    found = search.search(rng, density, rows)
    alive = (found.log_p > -np.inf).any(axis=1)
    if not len(rows := rows[alive]):
        return
    optima = search.distinct(found.rows(alive), density.periods)
    fits: _Fits | None = _Fits(rows, optima, None, None, np.zeros((len(rows), density.n + 1, 0)))
    for multiple, terms in SETTINGS.each_rounds:
        if fits is None:
            return
        count = int(multiple * max(density.plan.call.ess, 150))
        fits = _round(rng, density, fits, count, terms, table)


def _round(
    rng: np.random.Generator, density: Density, fits: _Fits, count: int, terms: int, table: Table
) -> _Fits | None:
    """`terms` is for the proposals of the next round; there is none if it is zero."""
    rows, optima, ridge, learnt, witnesses = fits
    best, copies = search.polish(density, rows, optima)
    laplace = proposal.at_optima(optima, copies)
    parts = [
        (1 - SETTINGS.each_broad, laplace),
        (SETTINGS.each_broad, proposal.broad(density, laplace)),
    ]
    if ridge is not None:
        parts = [(0.25, laplace), (0.25, parts[1][1]), (0.5, proposal.at_optima(ridge))]
    # The first fitted proposal has only the first round's trials to learn from.
    share = 0.4 if witnesses.shape[2] <= _WITNESSES else 0.7
    order = np.argsort(np.count_nonzero(laplace.weights, axis=1), kind="stable")
    failed = []
    for batch in np.array_split(order, -(-len(order) * count // max(_BATCH, count))):
        plain = proposal.joined(*((weight, part.rows(batch)) for weight, part in parts))
        q = Proposal(plain, learnt and learnt.rows(batch), share)
        own, v, first = rows[batch], q.draw(rng, count), laplace.rows(batch)
        found = density(own, v)
        log_p = found.log_p + found.log_slope
        every = np.concatenate([v, witnesses[batch, :-1]], axis=2)
        log_w = np.hstack([log_p, witnesses[batch, -1]]) - q.log_density(every)
        labels = _labels(density, optima.rows(batch), every)
        excluded = np.take_along_axis(copies[batch], labels, 1)
        if density.periods.any():  # keep one turn, about the best fit
            turns = np.abs(every - first.means[:, 0, :, None]) / density.periods[:, None]
            excluded |= (turns[:, density.periods > 0] > 0.5).any(axis=1)
        log_w = np.where(excluded | np.isnan(log_w), -np.inf, log_w)
        weights = np.nan_to_num(np.exp(log_w - log_w[:, :count].max(axis=1, keepdims=True)))
        weights /= weights[:, :count].sum(axis=1, keepdims=True) + 1e-300
        heaviest, weights = weights.max(axis=1), weights[:, :count]
        ess, wanted = 1 / (np.square(weights).sum(axis=1) + 1e-300), density.plan.call.ess
        far, outside = _far(density, own, v, first, best[batch])
        is_open = ((weights * far).sum(axis=1) > SETTINGS.each_open) & (ess > 20)
        passed = (ess >= wanted) & (heaviest < 0.25 / np.sqrt(wanted)) & (heaviest > 0) & ~is_open
        table.ess[own] = np.minimum(ess, count)
        if len(done := np.flatnonzero(passed)):
            kept = (weights * ~outside)[done]
            several = _several(optima.rows(batch[done]), labels[done, :count], kept, density)
            table.status[own[done]] = np.where(several, Status.MODES, Status.CONVERGED)
            scale = density.draw_scale(rng, own[done], found.squares[done])
            table.summarise(own[done], found.x[done], kept, scale)
        if terms and len(again := np.flatnonzero(~passed & ~is_open & (heaviest > 0))):
            heavy = np.argpartition(-weights[again], range(_WITNESSES), axis=1)[
                :, None, :_WITNESSES
            ]
            seen = np.take_along_axis(np.hstack([v, log_p[:, None]])[again], heavy, axis=2)
            refit = proposal.fitted(rng, v[again], weights[again], terms)
            failed.append((batch[again], seen, *refit))
    table.describe(rows, density.to_x(rows, density.to_w(rows, best[:, :, None])[0]))
    if not failed:
        return None
    going, seen, *fitted = map(np.concatenate, zip(*failed, strict=True))
    more = search.descend(density, rows[going], seen[:, :-1, :1])
    both = Optima(*map(np.hstack, zip(optima.rows(going), more, strict=True)))
    witnesses = np.concatenate([witnesses[going], seen], axis=2)
    optima = search.distinct(both, density.periods)
    ridge = search.along_ridge(density, rows[going], optima) if ridge is None else ridge.rows(going)
    return _Fits(rows[going], optima, ridge, Bent(*fitted), witnesses)


def _labels(density: Density, optima: Optima, v: Array) -> Array:
    """The slot (fits, k) of the optimum that each point is nearest to."""
    labels, counts = np.zeros(v[:, 0].shape, int), (optima.log_p > -np.inf).sum(axis=1)
    if len(some := np.flatnonzero(counts > 1)):
        own = Optima(*(part[some, : counts.max()] for part in optima))
        labels[some] = own.distances(v[some], density.periods).argmin(axis=1)
    return labels


def _several(optima: Optima, labels: Array, weights: Array, density: Density) -> Array:
    """Whether two optima that lie far apart each have a real share of the weight."""
    slots = np.arange(optima.v.shape[1])
    heavy = np.transpose([(weights * (labels == i)).sum(axis=1) > 0.05 for i in slots])
    apart = optima.distances(optima.v.transpose(0, 2, 1), density.periods)
    apart = np.minimum(apart, apart.transpose(0, 2, 1)) > 16
    return (apart & heavy[:, None] & heavy[:, :, None]).any(axis=(1, 2))


def _far(
    density: Density, rows: Array, v: Array, first: Mixture, best: Array
) -> tuple[Array, Array]:
    """Which trials lie past half the top of the default prior, and which past all of it."""
    shares = np.zeros(v[:, 0].shape)
    if density.defaulted.any():
        centre = density.to_w(rows, best[:, :, None])[0]
        slopes = density.to_w(rows, first.means[:, 0, :, None])[1]
        sd = np.linalg.norm(first.roots[:, 0], axis=2, keepdims=True) * slopes
        reach = np.clip(
            SETTINGS.top_sizes * np.abs(centre), SETTINGS.top_sds * sd, SETTINGS.widest_top * sd
        )
        # A parameter that is this loose needs the profiles of the ordinary engine.
        reach = np.where(sd > 1e3 * density.plan.region.sizes()[:, None], 0, reach)
        shares = (np.abs(density.to_w(rows, v)[0] - centre) / reach)[:, density.defaulted].max(1)
    return ~(shares < 0.5), ~(shares < 1)
