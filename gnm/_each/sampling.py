"""Importance sampling of every fit of a chunk, in rounds.

Each round draws fresh trials from a frozen proposal, and only a round that passes is reported. One
that fails refits the proposal, and descends from its heaviest trial in case that is a missed mode.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays.batch import put, take
from .._arrays.linalg import dot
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
    best: Array  # (fits, n) in v
    copies: Array  # (fits, slots) flags for the optima that are left out
    ridge: Optima | None  # this and `learnt` are None in the first round
    learnt: Bent | None
    witnesses: Array  # (fits, n + 1, k): v, and the log density


class _Trials(NamedTuple):
    """Each is (fits, ..., k)."""

    v: Array
    x: Array
    squares: Array
    log_p: Array
    log_w: Array
    labels: Array  # the nearest optimum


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
    optima, none = search.distinct(found.rows(alive), density.periods), np.zeros((len(rows), 0))
    witnesses = np.repeat(none[:, None], density.n + 1, axis=1)
    fits = _Fits(rows, optima, *_polish(density, rows, optima, table), None, None, witnesses)
    for multiple, terms in SETTINGS.each_rounds:
        failed = _round(
            rng, density, fits, int(multiple * max(density.plan.call.ess, 150)), terms, table
        )
        if not failed:
            return
        going, seen, *learnt = map(np.concatenate, zip(*failed, strict=True))
        fits = _improved(density, take(fits, going), seen, table)._replace(learnt=Bent(*learnt))


def _polish(density: Density, rows: Array, optima: Optima, table: Table) -> tuple[Array, Array]:
    best, copies = search.polish(density, rows, optima)
    table.describe(rows, density.to_x(rows, density.to_w(rows, best[:, :, None])[0]))
    return best, copies


def _improved(density: Density, fits: _Fits, seen: Array, table: Table) -> _Fits:
    """With new witnesses, any optimum that the heaviest leads to, and the ridge."""
    rows, known, best, copies, ridge, *_ = fits
    both = map(np.hstack, zip(known, search.descend(density, rows, seen[:, :-1, :1]), strict=True))
    optima = search.distinct(Optima(*both), density.periods)
    same = np.isclose(optima.log_p, known.log_p, 0, SETTINGS.same_fit).all(axis=1)
    put(optima, np.flatnonzero(same), known.rows(same))
    if len(new := np.flatnonzero(~same)):
        best[new], copies[new] = _polish(density, rows[new], optima.rows(new), table)
    ridge = ridge or search.along_ridge(density, rows, optima)
    return _Fits(rows, optima, best, copies, ridge, None, np.dstack([fits.witnesses, seen]))


def _round(
    rng: np.random.Generator, density: Density, fits: _Fits, count: int, terms: int, table: Table
) -> list[tuple[Array, ...]]:
    """For the fits that fail, in batches: their places, heaviest trials and next proposals.

    Those proposals have so many `terms`. There is no next round if that is zero.
    """
    laplace, wanted = proposal.at_optima(fits.optima, fits.copies), density.plan.call.ess
    broad = proposal.broad(density, laplace)
    parts = [(1 - SETTINGS.each_broad, laplace), (SETTINGS.each_broad, broad)]
    if fits.ridge is not None:
        parts = [(0.25, laplace), (0.25, broad), (0.5, proposal.at_optima(fits.ridge))]
    # The first fitted proposal has only the first round's trials to learn from.
    share = 0.4 if fits.witnesses.shape[2] <= _WITNESSES else 0.7
    order, failed = (
        np.argsort(np.count_nonzero(laplace.weights, axis=1), kind="stable"),
        list[tuple[Array, ...]](),
    )
    for batch in np.array_split(order, -(-len(order) * count // max(_BATCH, count))):
        trials, most = None, SETTINGS.each_batches
        for done in range(1, most + 1):
            own, first = take(fits, batch), laplace.rows(batch)
            plain = proposal.joined(*((weight, part.rows(batch)) for weight, part in parts))
            new, known = _draw(rng, density, own, Proposal(plain, own.learnt, share), count)
            trials = (
                _Trials(*map(partial(np.concatenate, axis=-1), zip(trials, new, strict=True)))
                if trials
                else new
            )
            weights, ess, heaviest, settled = _judge(rng, density, own, first, trials, known, table)
            # More trials cost less than a better proposal, if they are likely to be enough.
            shortfall = np.maximum(wanted / ess, heaviest * np.sqrt(wanted) / SETTINGS.heaviest)
            more = ~settled & (1.15 * shortfall * done < most)
            if terms and len(again := np.flatnonzero(~settled & ~more)):
                heavy = np.argpartition(-weights[again], range(_WITNESSES))[:, None, :_WITNESSES]
                v, log_p = trials.v[again], trials.log_p[again, None]
                seen = np.hstack([np.take_along_axis(part, heavy, axis=2) for part in (v, log_p)])
                failed.append((batch[again], seen, *proposal.fitted(rng, v, weights[again], terms)))
            if not more.any():
                break
            batch, trials = batch[more], take(trials, np.flatnonzero(more))
    return failed


def _draw(
    rng: np.random.Generator, density: Density, fits: _Fits, q: Proposal, count: int
) -> tuple[_Trials, Array]:
    """Trials of q, and the largest log weight of each fit's witnesses."""
    found = density(fits.rows, v := q.draw(rng, count))
    log_p, every = found.log_p + found.log_slope, np.dstack([v, fits.witnesses[:, :-1]])
    log_w = np.hstack([log_p, fits.witnesses[:, -1]]) - q.log_density(every)
    labels, excluded = _labels(density, fits.optima, every), np.isnan(log_w)
    if fits.copies.any():
        excluded |= np.take_along_axis(fits.copies, labels, 1)
    if density.periods.any():  # keep one turn, about the best fit
        turns = np.abs(every - q.plain.means[:, 0, :, None]) / density.periods[:, None]
        excluded |= (turns[:, density.periods > 0] > 0.5).any(axis=1)
    log_w[excluded] = -np.inf
    trials = _Trials(v, found.x, found.squares, log_p, log_w[:, :count], labels[:, :count])
    return trials, log_w[:, count:].max(axis=1, initial=-np.inf)


def _judge(
    rng: np.random.Generator,
    density: Density,
    fits: _Fits,
    laplace: Mixture,
    trials: _Trials,
    known: Array,
    table: Table,
) -> tuple[Array, Array, Array, Array]:
    """Enter the fits that pass in the table.

    Returns the weights, their ESS, the heaviest, and which fits need no more of the fast path.
    """
    rows, wanted, top = fits.rows, density.plan.call.ess, trials.log_w.max(axis=1)
    weights = np.exp(trials.log_w - np.where(alive := np.isfinite(top), top, 0)[:, None])
    weights /= (total := weights.sum(axis=1) + 1e-300)[:, None]
    heaviest, ess = np.exp(np.maximum(known - top, 0)) / total, 1 / (dot(weights, weights) + 1e-300)
    far, outside = _far(density, rows, trials.v, laplace, fits.best)
    is_open = ((weights * far).sum(axis=1) > SETTINGS.each_open) & (ess > 20)
    passed = (ess >= wanted) & (heaviest < SETTINGS.heaviest / np.sqrt(wanted)) & alive & ~is_open
    table.ess[rows] = np.minimum(ess, weights.shape[1])
    if len(done := np.flatnonzero(passed)):
        kept = (weights * ~outside)[done]
        several = _several(fits.optima.rows(done), trials.labels[done], kept, density)
        table.status[rows[done]] = np.where(several, Status.MODES, Status.CONVERGED)
        scale = density.draw_scale(rng, rows[done], trials.squares[done])
        table.summarise(rows[done], trials.x[done], kept, scale)
    return weights, ess, heaviest, passed | is_open | ~alive


def _labels(density: Density, optima: Optima, v: Array) -> Array:
    """The slot (fits, k) of the optimum that each point is nearest to."""
    labels, counts = np.zeros(v[:, 0].shape, int), (optima.log_p > -np.inf).sum(axis=1)
    if len(some := np.flatnonzero(counts > 1)):
        own = Optima(*(part[some, : counts.max()] for part in optima))
        labels[some] = own.distances(v[some], density.periods).argmin(axis=1)
    return labels


def _several(optima: Optima, labels: Array, weights: Array, density: Density) -> Array:
    """Whether two optima that lie far apart each have a real share of the weight."""
    if not (optima.log_p[:, 1:] > -np.inf).any():
        return np.zeros(len(labels), bool)
    slots = np.arange(optima.v.shape[1])
    heavy = np.transpose([(weights * (labels == i)).sum(axis=1) > 0.05 for i in slots])
    apart = optima.distances(optima.v.transpose(0, 2, 1), density.periods)
    apart = np.minimum(apart, apart.transpose(0, 2, 1)) > 16
    return (apart & heavy[:, None] & heavy[:, :, None]).any(axis=(1, 2))


def _far(
    density: Density, rows: Array, v: Array, first: Mixture, best: Array
) -> tuple[Array, Array]:
    """Which trials lie past half the top of the default prior, and which past all of it."""
    shares = np.zeros((len(v), 1))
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
