"""Fit the triangular map that straightens a ridge: one parameter after another, by regression.

Each parameter is a sparse polynomial in the standardised errors of those before it, plus an
error of its own whose log scale is linear in them. The most Gaussian parameter goes next, as a
cause tends to be more Gaussian than a curved function of it.
"""

from __future__ import annotations

import numpy as np

from .._types import Array
from .maps import TriangularMap

Monomial = tuple[int, ...]  # the sorted indices of its factors
_SIGNIFICANT = 12.0  # twice the log likelihood that a term must gain
_PASSES = 8
_MOST_CANDIDATES = 300


def fit_ridge(z: Array, weights: Array, size: float) -> tuple[Array, TriangularMap, int]:
    """The order of the coordinates of z (n, N), the map, and its number of coefficients.

    `weights` sum to one, and the points are worth `size` independent draws.
    """
    n, N = z.shape
    terms = _Terms(N)
    order, fits, clip = [], [], np.zeros((n, 2))
    left, rest = list(range(n)), z.copy()
    for j in range(n):
        order.append(left.pop(_most_gaussian(rest[left], weights)))
        shift, log_scale, error = _regress(z[order[-1]], terms, j, weights, size)
        fits.append((shift, log_scale))
        seen = error[weights * size > 0.01]
        clip[j] = min(seen.min(initial=0) * 1.2, -4), max(seen.max(initial=0) * 1.2, 4)
        terms.values[j,] = np.clip(error, *clip[j])
        if len(left) > 1:
            basis = terms.stack([(), (j,), (j, j), (j, j, j)])
            rest -= _least_squares(basis, rest.T, weights).T @ basis

    used = {term[:stop] for fit in fits for part in fit for term in part for stop in range(9)}
    table = sorted(used, key=lambda term: (term[-1:], len(term), term))
    index = {term: i for i, term in enumerate(table)}
    coefficients = np.zeros((n, 2, len(table)))
    for j, fit in enumerate(fits):
        for row, part in zip(coefficients[j], fit, strict=True):
            row[[index[term] for term in part]] = list(part.values())
    parents = np.array([index[term[:-1]] for term in table])
    starts = np.searchsorted([max(term, default=-1) for term in table], np.arange(n + 1))
    bend = TriangularMap(parents, starts, coefficients, np.zeros(n), clip, inner_side=True)
    return np.array(order), bend, int(np.count_nonzero(coefficients))


class _Terms:
    """Monomials of the errors at the points, each computed once."""

    def __init__(self, count: int) -> None:
        self.values: dict[Monomial, Array] = {(): np.ones(count)}

    def of(self, term: Monomial) -> Array:
        if term not in self.values:
            self.values[term] = self.of(term[:-1]) * self.values[term[-1:]]
        return self.values[term]

    def stack(self, terms: list[Monomial]) -> Array:
        return np.array([self.of(term) for term in terms])


def _most_gaussian(z: Array, weights: Array) -> int:
    """The row with the least skewness and excess kurtosis."""
    z = z - (z @ weights)[:, None]
    squares = z * z
    variance = squares @ weights
    skewness = (squares * z) @ weights / variance**1.5
    kurtosis = (squares * squares) @ weights / variance**2 - 3
    return int(np.argmin(np.nan_to_num(skewness**2 + kurtosis**2 / 4, nan=np.inf)))


def _least_squares(basis: Array, y: Array, weights: Array) -> Array:
    weighted = basis * weights
    return np.linalg.solve(_regular(weighted @ basis.T), weighted @ y)


def _regular(gram: Array) -> Array:
    gram.flat[:: len(gram) + 1] *= 1 + 1e-13
    return gram


def _regress(
    y: Array, terms: _Terms, j: int, weights: Array, size: float
) -> tuple[dict[Monomial, float], dict[Monomial, float], Array]:
    """The coefficients of the shift and of the log scale of y, and its standardised error."""
    linear: list[Monomial] = [(), *[(i,) for i in range(j)]]
    chosen, precision = linear, np.ones(len(y))
    for _ in range(2):
        chosen, shift, error = _select(y, terms, chosen, j, weights * precision, size)
        log_scale = _log_scale(error, terms, linear, weights, size)
        precision = np.exp(-2 * np.array(list(log_scale.values())) @ terms.stack(list(log_scale)))
        if len(log_scale) == 1:
            break
    return dict(zip(chosen, shift.tolist(), strict=True)), log_scale, error * np.sqrt(precision)


def _select(
    y: Array, terms: _Terms, chosen: list[Monomial], j: int, weights: Array, size: float
) -> tuple[list[Monomial], Array, Array]:
    """Grow the polynomial by the neighbours of its terms that explain most of what is left."""
    for remaining in reversed(range(_PASSES)):
        basis = terms.stack(chosen)
        weighted = basis * weights
        inverse = np.linalg.inv(_regular(weighted @ basis.T))
        shift = inverse @ (weighted @ y)
        error = y - shift @ basis
        if not j or not remaining or len(chosen) > size / 6:
            break
        grown = {tuple(sorted((*term, i))) for term in chosen for i in range(j) if len(term) < 8}
        grown |= {(i, i, i) for i in range(j)}
        candidates = sorted(grown - set(chosen), key=lambda term: (len(term), term))
        candidates = candidates[:_MOST_CANDIDATES]
        if not candidates:
            break
        new = terms.stack(candidates)
        new -= (new @ weighted.T) @ inverse @ basis
        gradient, new = new @ (weights * error), new * new
        gain = gradient**2 / np.maximum(new @ weights, 1e-300) / (weights @ error**2)
        # A term that only fits a few far points has a large variance here, and fails.
        robust = gradient**2 / np.maximum(new @ (weights * error) ** 2, 1e-300)
        robust *= size * (weights @ weights) / weights.sum() ** 2
        gain[(size * gain < _SIGNIFICANT) | ((robust < _SIGNIFICANT / 3) & (gain < 0.3))] = 0
        best = [i for i in np.argsort(-gain)[:3] if gain[i] > 0.3 * gain.max()]
        if not best:
            break
        chosen = chosen + [candidates[i] for i in best]
    return chosen, shift, error


def _log_scale(
    error: Array, terms: _Terms, linear: list[Monomial], weights: Array, size: float
) -> dict[Monomial, float]:
    """Fit log E|error| by Fisher scoring, which heavy tails disturb less than the variance."""
    magnitude, basis = np.abs(error), terms.stack(linear)
    trend = basis @ (weights * (magnitude / (weights @ magnitude) - 1))
    kept = [0, *[i for i in range(1, len(linear)) if size * trend[i] ** 2 > 0.6 * _SIGNIFICANT]]
    basis, coefficients = basis[kept], np.zeros(len(kept))
    coefficients[0] = np.log(weights @ magnitude)
    for _ in range(4 if len(kept) > 1 else 0):
        excess = np.minimum(magnitude * np.exp(-coefficients @ basis), 10) - 1
        coefficients += _least_squares(basis, excess, weights)
    coefficients[0] += 0.5 * np.log(weights @ (error * np.exp(-coefficients @ basis)) ** 2)
    return dict(zip([linear[i] for i in kept], coefficients.tolist(), strict=True))
