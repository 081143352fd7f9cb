"""Signs in the best fit's residuals that the noise is not of the stated kind.

Each test has the level `SETTINGS.warning_level`, so that a right model seldom fails any.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import root_mean_square
from .._data.columns import are_counts
from .._data.overview import Overview
from .._density.target import Target
from .._noise.counts import Poisson
from .._noise.scoring import Scored
from .._noise.student import Student
from .._settings import SETTINGS
from .._types import Array
from .goodness import AnyTarget, Residuals

_SUSPECT, _REWEIGHTINGS = 5.5, 10  # times the median size of a residual, which is 0.67 sd


class Symptoms(NamedTuple):
    statistic: str  # the name of the figure of fit
    value: float
    explained: float  # R^2; NaN without a curve
    outliers: Array  # their places among the residuals, worst first
    growing: bool  # whether the spread grows with the signal
    counts: bool  # whether counts were fitted as Gaussian
    freedom: int
    overdispersion: float  # Pearson's statistic for each degree of freedom, if too high; else 0


def symptoms_of(
    target: AnyTarget,
    u: Array | None,
    residuals: Residuals,
    overview: Overview | None,
    fitted: int | None = None,
) -> Symptoms:
    """At the optimum u. `fitted` is the effective number of the model's parameters, if fewer."""
    likelihood, (z, f, x, _), m = target.likelihood, residuals, target.m
    data, dof = (
        None if overview is None else overview.observations,
        m - (fitted or target.n - likelihood.parameters),
    )
    noise = likelihood.noise
    y, mu, errors = None, None, -f[0, :m]
    if data is not None and not data.has_covariance:
        y, sd = data.as_parts(data.y[None, data.kept])[0], np.tile(data.sd[data.kept], data.parts)
        mu = y + sd * f[0] if likelihood.least_squares else f[0, :m]
        mu = mu if noise.trials is None else mu * noise.trials
        errors = y - mu

    statistic, value, overdispersion = "rms residual", root_mean_square(errors), 0.0
    if not noise.has_quantiles:
        statistic, value = "log likelihood", float(likelihood.pointwise(f, x).sum())
    elif isinstance(likelihood, Scored) and noise.overdispersed:
        statistic, (value, overdispersion) = "deviance", _dispersion(likelihood, f, z, dof)
    elif not likelihood.free_scale:
        statistic, value = "chi-square", float(z @ z)
    spread = 0.0 if y is None else root_mean_square(y - y.mean())
    explained = 1 - (root_mean_square(errors) / spread) ** 2 if spread else math.nan

    outliers, robust, growing, counts = np.zeros(0, int), z, False, False
    if dof >= SETTINGS.fewest_freedom and noise.has_quantiles and z.any():
        if not noise.robust:
            outliers, robust = _outliers(target, u, z, dof)
        if noise.even and data is not None and y is not None and mu is not None and data.parts == 1:
            growing = _grows(np.abs(z), np.abs(mu))
            if growing and len(outliers):  # either can look like the other
                growing = _growth_fits_better(z, robust, np.abs(mu))
            counts = _are_poisson(y, mu, data.sd[data.kept] if data.has_sigma else None)
            outliers = outliers[: 0 if growing or counts else None]
    return Symptoms(statistic, value, explained, outliers, growing, counts, dof, overdispersion)


def _dispersion(likelihood: Scored, f: Array, z: Array, dof: int) -> tuple[float, float]:
    """The deviance of counts, and their overdispersion."""
    from scipy.special import chdtrc

    trials = likelihood.noise.trials
    y, mu = likelihood.y, f[0] * (1 if trials is None else trials)
    best = likelihood.log_terms([(y if trials is None else y / trials)[None]])
    if likelihood.limits is not None:
        best *= likelihood.limits == 0
    deviance = 2 * float((best - likelihood.log_terms([f])).sum())
    # The normal scores have a known distribution even where the counts are few.
    if (
        dof < 3
        or chdtrc(dof, z @ z) > SETTINGS.warning_level
        or z @ z < SETTINGS.obvious_dispersion * dof
    ):
        return deviance, 0.0
    variance = mu * (1 if trials is None else 1 - f[0])
    return deviance, float(np.nansum((y - mu) ** 2 / variance) / dof)


def _outliers(target: AnyTarget, u: Array | None, z: Array, dof: int) -> tuple[Array, Array]:
    """Outliers pull the fit, and so hide. A robust fit of the linearised model shows the suspects.

    Each is then tested against a least-squares fit of the rest, by its studentised residual.
    Returns the outliers, and the residuals of that fit.
    """
    from scipy.special import stdtrit

    def suspects(r: Array) -> Array:
        order = np.argsort(-np.abs(r))[: max(dof // 5, 1)]
        return order[np.abs(r[order]) > _SUSPECT * np.median(np.abs(r))]

    if not len(suspects(z)):
        return np.zeros(0, int), z
    G = np.zeros((len(z), 1))  # many sets are not fitted again
    if isinstance(target, Target) and u is not None:
        G = target.linearise(u[None]).weighted()[1][0, : target.m, ~target.of_noise].T
    norms = np.linalg.norm(G, axis=0)
    G, r = G / np.where(norms > 0, norms, 1), z
    for _ in range(_REWEIGHTINGS):  # towards least absolute deviations
        weights = np.maximum(np.abs(r), np.median(np.abs(r)) + 1e-300)[:, None] ** -0.5
        r = z - G @ np.linalg.lstsq(G * weights, z * weights[:, 0], rcond=1e-8)[0]
    rows = suspects(r)
    rest, freedom = np.delete(G, rows, axis=0), dof - len(rows)
    inverse = np.linalg.pinv(rest.T @ rest, 1e-14, hermitian=True)
    r = z - G @ (inverse @ (rest.T @ np.delete(z, rows)))
    variance = np.sum(np.delete(r, rows) ** 2) / freedom
    variance = max(variance, 0.0 if target.likelihood.free_scale else 1.0)
    t = r[rows] / np.sqrt(variance * (1 + ((G[rows] @ inverse) * G[rows]).sum(axis=1)))
    return rows[np.abs(t) > -stdtrit(freedom, SETTINGS.warning_level / (2 * len(z)))], r


def _ranks(values: Array) -> Array:
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[index] - (len(values) + 1) / 2


def _grows(size: Array, signal: Array) -> bool:
    """Whether Spearman's correlation of the two is high."""
    from scipy.special import ndtri

    a, b = _ranks(size), _ranks(signal)
    correlation = (a @ b) / math.sqrt((a @ a) * (b @ b) + 1e-300)
    limit = -ndtri(2 * SETTINGS.warning_level) / math.sqrt(len(a) - 1)
    return bool(correlation > max(limit, SETTINGS.obvious_growth))


def _growth_fits_better(z: Array, robust: Array, signal: Array) -> bool:
    """Whether a normal whose sd grows with the signal beats a Student-t of one scale."""
    unit = np.median(np.abs(robust)) + 1e-300
    heavy = max(
        Student().log_density(robust, 0 * z, np.log(scale * unit), np.log(dof)).sum()
        for scale in (1.0, 1.5, 2.2, 3.3)
        for dof in (1.0, 3.0, 10.0)
    )
    sds = np.hypot(signal / signal.max(), np.geomspace(1e-3, 1, 7)[:, None])
    sds *= np.sqrt(np.mean((z / sds) ** 2, axis=1, keepdims=True))
    return bool(
        -np.log(sds).sum(axis=1).min() - len(z) / 2 * math.log(2 * math.pi * math.e) > heavy
    )


def _are_poisson(y: Array, mu: Array, sigma: Array | None) -> bool:
    """Whether the data are counts whose Gaussian fit differs from a Poisson one."""
    if not are_counts(y).all():
        return False
    if sigma is not None:  # the root of the counts, perhaps with 1 in place of 0
        return bool(
            y.min() < SETTINGS.many_counts
            and (np.abs(sigma**2 - y) <= 1 + 0.01 * y).all()
            and np.ptp(sigma) > 0
        )
    mean = np.maximum(mu, 0.1)
    gaussian = -len(y) / 2 * math.log(2 * math.pi * math.e * np.mean((y - mu) ** 2) + 1e-300)
    return bool(Poisson().log_density(y, mean).sum() > gaussian + 3)
