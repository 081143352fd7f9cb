"""Fit the triangular map that makes a nearly right approximation match the posterior's density.

It minimises the variance of log p - log q over the points, by Gauss-Newton steps. A fit to the
points' positions alone has an error of (coefficients / points) however close it is; this one's
shrinks with the misfit, so a few hundred points do the work of many thousands.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array
from .maps import TriangularMap

_MOST_COEFFICIENTS = 320
_LIGHTEST, _HEAVIEST = 1 / 200, 1 / 2.5  # 1 / degrees of freedom


class DensityFit(NamedTuple):
    bend: TriangularMap
    dof: float
    variance: float  # of log p - log q, as expected at new points
    coefficients: int


def fit_density(
    z: Array, log_p: Array, weights: Array, size: float, dof: float
) -> DensityFit | None:
    """Fit to points z (n, N) that are roughly standard; None if they are too few or n too large."""
    n = len(z)
    limit = min(_MOST_COEFFICIENTS, size / 2)
    for quadratic in (True, False):
        if (n + 1) * (n + 2) * (n + 3 if quadratic else 3) / 6 <= limit:
            break
    else:
        return None
    bend, free = _identity(n, quadratic)
    terms, root = bend.terms(z), np.sqrt(weights)
    count = int(free.sum()) + n + 1
    scores = np.empty((count, z.shape[1]), np.float32)  # they only steer the search
    short_terms, short_root = terms.astype(np.float32), root.astype(np.float32)

    def misfit(bend: TriangularMap, tail: float) -> tuple[float, Array, Array, Array, Array]:
        standard, log_scale = bend.standardise(z, terms)
        y, log_det = bend.skewed_inward(standard, log_scale)
        error = log_p - log_det + (1 / tail + n) / 2 * np.log1p(tail * (y * y).sum(axis=0))
        error -= weights @ error
        return float(weights @ error**2), error, y, standard, log_scale

    tail = float(np.clip(1 / dof, _LIGHTEST, _HEAVIEST))
    variance, error, y, standard, log_scale = misfit(bend, tail)
    for _ in range(5):
        # The derivatives of log q, but for the small part that goes through the skew's slope.
        r2 = (y * y).sum(axis=0)
        gradient, arc = y * ((1 + n * tail) / (1 + tail * r2)), np.sqrt(4 + y * y)
        push = gradient * arc / np.sqrt(4 + standard * standard)
        factors = np.array([push * np.exp(-log_scale), push * standard - 1], np.float32)
        row = 0
        for j in range(n):
            for part, factor in enumerate(factors):
                used = short_terms[free[j, part]]
                np.multiply(used, factor[j], out=scores[row : row + len(used)])
                row += len(used)
        scores[row:-1] = gradient * arc - y / arc
        scores[-1] = (np.log1p(tail * r2) / tail - (1 + n * tail) * r2 / (1 + tail * r2)) / tail / 2
        scores *= short_root
        centre = (scores @ short_root).astype(float)
        gram = scores @ scores.T - np.outer(centre, centre)
        gram.flat[:: count + 1] += 1e-4 + 10 * min(variance, 1) / size
        step = np.linalg.solve(gram, scores @ (root * error).astype(np.float32))

        before = variance
        for share in (1.0, 0.4, 0.1):
            coefficients = bend.coefficients.copy()
            coefficients[free] += share * step[:row]
            new = bend._replace(coefficients=coefficients, skew=bend.skew + share * step[row:-1])
            new_tail = float(np.clip(tail + share * step[-1], _LIGHTEST, _HEAVIEST))
            trial = misfit(new, new_tail)
            if trial[0] < variance:
                bend, tail, (variance, error, y, standard, log_scale) = new, new_tail, trial
                break
        if not variance < 0.8 * before or variance < 2e-3:
            break
    return DensityFit(bend, 1 / tail, variance / (1 - count / (size + count / 2)) ** 2, count)


def _identity(n: int, quadratic: bool) -> tuple[TriangularMap, Array]:
    """A map that does nothing yet, and which of its coefficients are to be fitted.

    With quadratic shifts, linear log scales and the skews, log q can follow any cubic.
    """
    parents, starts, firsts = [0], [1], []
    for _ in range(n - 1):
        firsts.append(len(parents))
        parents += [0, *firsts] if quadratic else [0]
        starts.append(len(parents))
    starts.append(len(parents))
    free = np.zeros((n, 2, len(parents)), bool)
    for j in range(n):
        free[j, 0, : starts[j]] = True
        free[j, 1, [0, *firsts[: j if quadratic else 0]]] = True
    clip = np.tile([-5.0, 5.0], (n, 1))
    bend = TriangularMap(
        np.array(parents), np.array(starts), np.zeros(free.shape), np.zeros(n), clip, False
    )
    return bend, free
