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
_DETERMINED = 0.05  # the variance of a combination of normal scores, below which the data fix it


def open_ends(prior: Prior, top: FlatTop, draws: Array) -> dict[str, str]:
    """From draws (N, n). An end is open if the draws that make it lie mostly beyond the top,
    or press against an edge that has no tail.

    They may lie beyond that of another parameter, as a factor's small values do where only a
    product is known. That counts if they do so far more often than other draws, if the end moves
    without them, and if it is further out than the best fit's Gaussian reaches.
    """
    draws = draws[:: max(1, len(draws) // _MOST_DRAWS)]
    edges, usual = _in_x(prior, top.edges), _in_x(prior, top.usual)
    beyond = (SIGNS[:, None] * (draws - edges[:, None]) > 0) & (top.scales[:, None] > 0)
    ends, shoulders = np.split(np.quantile(draws, [0.025, 0.975, 0.16, 0.84], axis=0), 2)
    pressed = (top.scales == 0) & (np.abs(ends - edges) < PRESSED * np.abs(shoulders - ends))
    counts = beyond.sum(axis=1).ravel()
    sides = np.argsort(-counts)[: min(np.count_nonzero(counts), _MOST_COMBINED)]
    far = np.hstack(beyond)[:, sides].astype(np.float32)
    flags, base = np.zeros(ends.shape, bool), far.mean(axis=0)
    for side, sign in enumerate(SIGNS[:, 0]):
        tail = sign * (draws - ends[side]) >= 0
        count = tail.sum(axis=0)
        shares = tail.T.astype(np.float32) @ far / count[:, None]
        linked = (shares > 0.5 + 0.4 * base).any(axis=1) & ~(sign * (ends - usual)[side] < 0)
        for j in np.flatnonzero(linked):
            other_side, other = divmod(sides[(shares[j] - base).argmax()], draws.shape[1])
            outward = SIGNS[other_side] * draws[:, other]
            inner = draws[(outward <= np.quantile(outward, 0.7)) & ~beyond[other_side, :, other], j]
            shift = np.quantile(inner, 0.5 + 0.475 * sign) - ends[side, j] if len(inner) else np.inf
            linked[j] = abs(shift) > 0.4 * abs(shoulders[side, j] - ends[side, j])
        own = (tail & beyond[side]).sum(axis=0) > count / 3
        flags[side] = (own | linked | pressed[side]) & np.isfinite(top.edges[side])
    pairs = zip(prior.names, map(tuple, flags.T.tolist()), strict=True)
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
