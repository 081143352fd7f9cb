"""Which ends of the 95% intervals the default prior sets, and what that prior is."""

from __future__ import annotations

import numpy as np

from .._density.flat_top import SIGNS, FlatTop
from .._density.priors import Prior
from .._types import Array

_WORDS = {(True, False): "lower", (False, True): "upper", (True, True): "both"}
_MOST_DRAWS, _MOST_COMBINED = 4000, 200
# An end this near to a bound, beside its distance from the 68% interval, is set by that bound. A
# flat density gives 0.19, and a normal one that is cut two sds out 0.43.
PRESSED = 0.35
# How far an end must move, as a share of its distance from the 68% interval. The second holds where
# there are few draws, and where the prior of another moves a parameter whose own profile falls.
_MOVED, _FAR_MOVED = 0.3, 0.8
_SPILT = 0.002  # of the draws; past the edge of a parameter that the data bound there are none
_DETERMINED = 0.05  # the variance of a combination of normal scores, below which the data fix it


def open_ends(prior: Prior, top: FlatTop, draws: Array, ess: float) -> dict[str, str]:
    """From draws (N, n). An end is open if it moves under a narrower prior.

    That has no tail, and for an open parameter half the top. It may be that of another parameter,
    as for a factor's small values where only a product is known. An end that presses against an
    edge is open too, if that has no tail or the draws spill into it.
    """
    draws = draws[:: max(1, len(draws) // _MOST_DRAWS)]
    edges = _in_x(prior, top.edges)
    halves = np.where(top.open, _in_x(prior, (top.edges + top.centre) / 2), edges)
    ends, shoulders = np.split(np.quantile(draws, [0.025, 0.975, 0.16, 0.84], axis=0), 2)
    gaps = np.abs(shoulders - ends)
    spilt = (SIGNS[:, None] * (draws - edges[:, None]) > 0).mean(axis=1) > _SPILT
    flags = ((top.scales == 0) | spilt) & (np.abs(ends - edges) < PRESSED * gaps)
    far = np.hstack((SIGNS[:, None] * (draws - halves[:, None]) > 0) & (top.scales[:, None] > 0))
    counts = far.sum(axis=0)
    kept = np.argsort(-counts)[: min(np.count_nonzero(counts), _MOST_COMBINED)]
    far, owners = far[:, kept], kept % draws.shape[1]
    base = far.mean(axis=0)
    for side, sign in enumerate(SIGNS[:, 0] if far.size else ()):
        tail = sign * (draws - ends[side]) >= 0
        shares = tail.T.astype(np.float32) @ far.astype(np.float32) / tail.sum(axis=0)[:, None]
        excess = (shares - base) / (1 - base + 1e-9)
        for j in np.flatnonzero(excess.max(axis=1) > 0.15):
            inner, lost = draws[~far[:, k := excess[j].argmax()], j], base[k]
            shift = ends[side, j] - np.quantile(inner, 0.5 + 0.475 * sign)
            chance = 10 * np.sqrt(lost / (1 - lost) / ess)  # four errors of that difference
            suspect = top.open[j] or owners[k] == j
            needed = np.clip(chance, _MOVED, _FAR_MOVED) if suspect else _FAR_MOVED
            flags[side, j] |= sign * shift > needed * gaps[side, j]
        # Nearly all the draws may be far out, if the top is in the wrong place.
        flags[side] |= (sign * (ends - edges)[side] > 0) & (top.scales[side] > 0)
    pairs = zip(prior.names, map(tuple, (flags & np.isfinite(top.edges)).T.tolist()), strict=True)
    return {name: _WORDS[pair] for name, pair in pairs if any(pair)}


def combinations(names: list[str], draws: Array, found: dict[str, str]) -> list[list[str]]:
    """The groups of open parameters of which the data determine a combination."""
    from scipy.sparse.csgraph import connected_components
    from scipy.special import ndtri

    own = [j for j, name in enumerate(names) if name in found][:_MOST_COMBINED]
    if len(own) < 2:
        return []
    ranks = draws[:: max(1, len(draws) // _MOST_DRAWS), own].argsort(axis=0).argsort(axis=0)
    values, vectors = np.linalg.eigh(np.corrcoef(ndtri((ranks + 0.5) / len(ranks)).T))
    fixed = vectors[:, values < _DETERMINED]
    count, labels = connected_components(np.abs(fixed @ fixed.T) > 0.05, directed=False)
    groups = ([names[own[i]] for i in np.flatnonzero(labels == label)] for label in range(count))
    return [group for group in groups if len(group) > 1]


def prior_texts(prior: Prior, top: FlatTop) -> dict[str, str]:
    edges, texts = _in_x(prior, top.edges), {}
    edges = np.where(np.isfinite(top.edges), edges, [prior.low, prior.high])
    for j in np.flatnonzero(np.isfinite(top.edges).any(axis=0)):
        low, high = edges[:, j]
        digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1))
        sides = {(True, True): "beyond", (True, False): "below", (False, True): "above"}
        side = sides.get(tuple((top.scales[:, j] > 0).tolist()))
        tail = f", and falling off {side}" * bool(side)
        texts[prior.names[j]] = f"flat from {low:.{digits}g} to {high:.{digits}g}{tail}"
    return texts


def _in_x(prior: Prior, points: Array) -> Array:
    """Points on the top. Of the parameters that have one, only an sd differs from its w."""
    mapped = np.isin(np.arange(len(prior.names)), list(prior.transform.quantiles))
    return np.where(mapped, points * np.abs(points), points)
