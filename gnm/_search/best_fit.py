"""The best fit in the user's parameters, and the checks that it must pass."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._density.priors import Prior
from .._density.target import Target
from .._model.differences import AxisDifferences
from .._noise.likelihood import Likelihood
from .._types import Array
from .optimiser import FINE, Scales, descend, exact_jacobian

_SHIFTS = 8


def locate(target: Target, w: Array, scales: Scales) -> tuple[Array, Array]:
    """The optima (k, n) of the density of x near those of w, and their log densities.

    The density of x is that of w over dx/dw. Near a point, this factor only shifts the mean of
    the standard normal prior on w, so shifting and optimising take turns. The noise's own
    parameters are left at their optimum in w.
    """
    transform, w = target.transform, w.copy()

    def log_slopes(w: Array) -> Array:
        return np.log(transform.x_slope(w, transform.to_x(w))) * ~target.of_noise

    def log_density(w: Array) -> Array:
        return target.log_density_of(target.residuals(w)) - log_slopes(w).sum(axis=1)

    levels = log_density(w)
    for i in range(len(w) if not target.of_noise[list(transform.quantiles)].all() else 0):
        for _ in range(_SHIFTS):
            ahead, behind = log_slopes(w[i] + np.array([[1e-4], [-1e-4]]))
            prior = target.prior._replace(mean=target.prior.mean - (ahead - behind) / 2e-4)
            found = descend(replace(target, prior=prior), w[[i]], scales, FINE).u
            if not levels[i] + FINE.gain < (higher := log_density(found)[0]) < np.inf:
                break
            w[i], levels[i] = found[0], higher
    return transform.to_x(w), levels


def check_priors(prior: Prior, w: Array) -> None:
    """Refuse a fit that lies beyond where a prior's quantiles can be computed."""
    for j, quantile in prior.transform.quantiles.items():
        if not quantile.reaches_past(w[j]):
            raise ValueError(
                f"the data put {prior.names[j]} so far into the tail of its prior, beyond "
                f"{quantile.value(w[[j]])[0]:.6g}, that the prior's probability there cannot be "
                "computed: check the prior's scale and units, or widen it"
            )


def check_noise(target: Target, w: Array) -> float:
    """Refuse to infer the noise of residuals that the model can make vanish.

    Returns the rounding error of the residuals at the optimum w (n,), in noise sds.
    """
    likelihood, m, F = target.likelihood, target.m, target.residuals(w[None])
    if target.steps is None:
        G = exact_jacobian(target, w[None])[0, :m]
    else:
        G = AxisDifferences(target.residuals, w)(w, F[0])[:m]
    rounding = np.finfo(float).eps * (np.abs(G) @ np.abs(w))  # judged by the size of the terms
    error = float(np.linalg.norm(rounding * target.weigh(F).weights[0, :m]) / np.sqrt(m))
    check_rounding(likelihood, error)
    for group, size in enumerate(likelihood.sizes):
        exact = likelihood.squares(F[:, :m]) <= likelihood.squares(30 * rounding[None])
        which = "" if len(likelihood.sizes) == 1 else " of one of the groups"
        if size <= target.n:
            own = G[likelihood.group == group]
            norms = np.linalg.norm(own, axis=0)
            if np.linalg.matrix_rank(own / np.where(norms > 0, norms, 1.0), 1e-8) >= size:
                raise too_few_residuals(which, size)
        if exact[0, group]:
            raise _perfect(which)
    return error


def check_rounding(likelihood: Likelihood, error: float) -> None:
    """Refuse a scale that the chains carry, if rounding errors of this many sds make it."""
    if not likelihood.least_squares and likelihood.free_scale and error > 1 / 30:
        raise _perfect("")


def too_few_residuals(which: str, size: float) -> ValueError:
    return ValueError(
        f"the noise{which} cannot be inferred: the parameters can fit all of its {size:.0f} "
        'residuals exactly. Merge small groups, or give sigma and use noise="known"'
    )


def _perfect(which: str) -> ValueError:
    return ValueError(
        f"the noise{which} cannot be inferred: the fit is perfect to the limit of double "
        'precision. Give sigma, or use noise="known"'
    )
