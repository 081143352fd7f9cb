"""The population of the true x, inferred from the measured x (Kelly 2007, ApJ 665, 1489).

It is a mixture of normals, fitted by expectation-maximisation with the errors taken out (Bovy, Hogg
and Roweis 2011). Its shape is then held. Its mean and sd are sampled, with what the measured x say
of them as their prior.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays.linalg import log_sum_exp
from .._types import Array

_MOST_TERMS, _POINTS_PER_TERM, _MOST_POINTS, _ITERATIONS = 6, 15, 5000, 80


class Population(NamedTuple):
    """Of one predictor. The terms are those of the standardised values."""

    mean: float
    sd: float
    weights: Array  # (C,)
    centres: Array
    widths: Array

    def log_terms(
        self, x: Array, variance: Array, mean: Any, sd: Any
    ) -> tuple[Array, Array, Array]:
        """For x with errors of this variance, along a new first axis for the terms: the log
        density of each, its pull on x, and the precision of x under it."""
        shape = (-1, *[1] * np.broadcast(x, mean).ndim)
        weights, centres, widths = (part.reshape(shape) for part in self[2:])
        precision = 1 / (variance + (sd * widths) ** 2)
        gap = mean + sd * centres - x
        pull = gap * precision
        return np.log(weights * np.sqrt(precision)) - pull * gap / 2, pull, precision

    def log_likelihood(self, x: Array, variance: Array, mean: Any, sd: Any) -> Array:
        return log_sum_exp(self.log_terms(x, variance, mean, sd)[0]).sum(axis=-1)


def fit_population(x: Array, errors: Array, normal: bool) -> Population:
    """With as many terms as Schwarz's criterion supports; one if it is to be `normal`."""
    rows = np.argsort(x)[:: 1 + len(x) // _MOST_POINTS]
    x, variance, best, least = x[rows], errors[rows] ** 2, None, np.inf
    for count in range(
        1, 2 if normal else max(1, min(_MOST_TERMS, len(x) // _POINTS_PER_TERM)) + 1
    ):
        found = _with_terms(x, variance, count)
        score = 1.5 * count * np.log(len(x)) - found.log_likelihood(x, variance, *found[:2])
        if best is None or score < least:
            best, least = found, score
    assert best is not None
    return best


def _with_terms(x: Array, variance: Array, count: int) -> Population:
    """From sorted x. No term is much narrower than the errors, which could not resolve it."""
    floor = max(0.1 * np.median(variance), 1e-6 * x.var()) * (count > 1) + 1e-6 * variance.mean()
    parts = np.array_split(x, count)
    centres = np.array([part.mean() for part in parts])
    widths = np.sqrt([part.var() + floor for part in parts])
    found = Population(0.0, 1.0, np.ones(count) / count, centres, widths)
    for _ in range(_ITERATIONS):
        terms, pull, precision = found.log_terms(x, variance, 0.0, 1.0)
        shares = np.exp(terms - log_sum_exp(terms)) + 1e-300
        true, doubt = x + variance * pull, variance * (1 - variance * precision)
        totals = shares.sum(axis=1)
        centres = (shares * true).sum(axis=1) / totals
        squares = (shares * ((true - centres[:, None]) ** 2 + doubt)).sum(axis=1) / totals
        found = Population(0.0, 1.0, totals / len(x), centres, np.sqrt(np.maximum(squares, floor)))
    mean = float(found.weights @ found.centres)
    sd = np.sqrt(found.weights @ ((found.centres - mean) ** 2 + found.widths**2))
    return Population(mean, sd, found.weights, (found.centres - mean) / sd, found.widths / sd)


def given_x(found: Population, x: Array, errors: Array) -> tuple[float, Any, Array]:
    """What x say under flat priors: the sd of the mean, and the sd's log density and quartiles."""
    share = 1 + len(x) // _MOST_POINTS
    x, variance, size = x[::share], errors[::share] ** 2, np.hypot(found.sd, np.median(errors))
    step = 0.3 * np.sqrt(np.median(variance) + (found.sd * found.widths.min()) ** 2)
    means = found.mean + step * np.array([[-1], [0], [1]]) / np.sqrt(len(x))
    behind, here, ahead = share * found.log_likelihood(x, variance, means, found.sd)
    mean_sd = (means[2, 0] - means[1, 0]) / np.sqrt(max(2 * here - ahead - behind, 1e-4))
    near = found.sd + mean_sd * np.sinh(np.linspace(-4, 4, 81))
    sds = np.unique([*near[near > 0], *size * np.geomspace(1e-4, 1e3, 70)])
    log_p = share * np.array([found.log_likelihood(x, variance, found.mean, sd) for sd in sds])
    log_p += np.log(sds**2 + np.median(variance)) / 2  # from integrating over the mean
    quartiles = np.array([max(found.sd - mean_sd, found.sd / 2), found.sd + mean_sd])
    return mean_sd, partial(np.interp, xp=sds, fp=log_p - log_p.max(), right=-np.inf), quartiles
