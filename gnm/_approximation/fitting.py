"""Fit the approximation to a weighted sample.

Each group of points gets a few ever richer components. The best of them, and the Gaussians that
the search found, are then mixed in the proportions that cover the sample best. Coverage is Renyi's
divergence, which unlike the likelihood minds most where q is too low, with Akaike's correction.
Draws beyond a bound cost no call, so a component is judged by its density within the bounds.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.batch import concatenate, take
from .._arrays.linalg import log_sum_exp
from .._density.transform import Transform
from .._settings import SETTINGS
from .._types import Array
from .approximation import Approximation, Component
from .density_fit import fit_density
from .regression import fit_ridge
from .sample import WeightedSample
from .student import StudentMixture, standard

_DOF = 30.0  # of a component that stands for a Gaussian
_KEPT_POINTS = 500
_LEAST_TERM = 3e-3  # of an even share
_WEIGHT_ITERATIONS = 30
_BOUND_DRAWS, _LEAST_INSIDE = 400, 0.05


class _Candidate(NamedTuple):
    component: Component
    optimism: float  # by which its log density at the fitted points overstates that at new ones
    inside: float = 1.0  # its mass within the bounds

    def log_density(self, u: Array) -> Array:
        return self.component.log_density(u) - self.optimism - np.log(self.inside)


def fit(
    rng: np.random.Generator,
    sample: WeightedSample,
    groups: Array,
    local: Component,
    transform: Transform,
) -> Approximation:
    """`groups` labels each point, and `local` is the search's Gaussians, which come last in q."""
    fitted, least, inside = list[_Candidate](), list[float](), transform.within_bounds(sample.u)
    for group in np.unique(groups):
        own = take(sample, np.flatnonzero((groups == group) & inside))
        if own.size >= 10 + 2 * own.u.shape[1]:  # enough for a covariance matrix
            best = _best(rng, own.thinned(rng, SETTINGS.fitted_points).normalised(), transform)
            fitted += best
            least += [SETTINGS.least_component * own.weights.sum()] * len(best)
    few = sample.thinned(rng, SETTINGS.fitted_points // 2).normalised()
    shares, inner = np.split(_shares(few, fitted, local), [len(fitted)])

    # Few points cannot weigh many terms, so those lean on their first weights.
    base, count = local.base, len(inner)
    doubt = count / (count + few.size)
    inner = (1 - doubt) * inner + (doubt * inner.sum() + SETTINGS.defensive_share) * base.weights
    base = take(base._replace(weights=inner), np.flatnonzero(inner * count > _LEAST_TERM))
    if (
        few.size > 2 * few.u.shape[1]
    ):  # one broad term over it all, since a close fit may have holes
        with contextlib.suppress(np.linalg.LinAlgError):
            wide = _gaussian(few._replace(u=local.inward(few.u.T)[0].T), base)
            term = SETTINGS.broad_share, wide.centre, wide.axes, wide.inverse, SETTINGS.tail_dof
            base = concatenate([base, StudentMixture(*(np.array([part]) for part in term))])
    used, total = np.flatnonzero(shares > least), base.weights.sum()
    weights = [*(shares[i] / fitted[i].inside for i in used), total]
    last = local._replace(base=base._replace(weights=base.weights / total))
    components = [*(fitted[i].component for i in used), last]
    return Approximation(
        components, np.divide(weights, sum(weights)), sample.resample(rng, _KEPT_POINTS)
    )


def _shares(sample: WeightedSample, fitted: list[_Candidate], local: Component) -> Array:
    """The best weights of the fitted components, and then of the terms of `local`."""
    u, order = np.ascontiguousarray(sample.u.T), SETTINGS.renyi
    y, log_det = local.inward(u)
    terms = local.base.log_terms(y) - np.log(local.base.weights)[:, None] + log_det
    terms = np.vstack([*(candidate.log_density(u) for candidate in fitted), terms])
    densities = np.exp(np.fmax(terms - terms.max(axis=0), -50))
    log_w = sample.log_p - terms.max(axis=0)
    weights = sample.weights * np.exp(order * np.fmin(log_w - np.median(log_w), 10))
    shares = np.append(np.ones(len(fitted)), local.base.weights)
    for _ in range(_WEIGHT_ITERATIONS):
        shares *= (densities @ (weights / (shares @ densities) ** (1 + order))) ** (1 / (1 + order))
        shares /= shares.sum()
    return shares


def _best(
    rng: np.random.Generator, sample: WeightedSample, transform: Transform
) -> list[_Candidate]:
    """The best few candidates; none if the points are too flat for any."""
    u, candidates, scores = np.ascontiguousarray(sample.u.T), list[_Candidate](), []
    with contextlib.suppress(np.linalg.LinAlgError):
        for component, optimism in _candidates(sample):
            inside = 1.0
            if transform.bounded:
                draws = component.outward(component.base.draw(rng, _BOUND_DRAWS)).T
                inside = max(float(transform.within_bounds(draws).mean()), _LEAST_INSIDE)
            candidates.append(_Candidate(component, optimism, inside))
            log_w = sample.log_p - candidates[-1].log_density(u)
            scores.append(log_sum_exp(np.log(sample.weights) + SETTINGS.renyi * log_w))
    return [
        candidates[i]
        for i in np.argsort(scores)[: SETTINGS.mixed_components]
        if np.isfinite(scores[i])
    ]


def _gaussian(sample: WeightedSample, base: StudentMixture) -> Component:
    """`base`, at the sample's mean and on the scale of its covariance."""
    centre = sample.weights @ sample.u
    R = np.linalg.qr((sample.u - centre) * np.sqrt(sample.weights)[:, None], mode="r")
    return Component.affine(centre, np.linalg.inv(R.T), base)


def _candidates(sample: WeightedSample) -> Iterator[tuple[Component, float]]:
    """A Student-t, and the same along a bent ridge, each also matched to the density."""
    n, size = sample.u.shape[1], sample.size
    base, coefficients = (
        standard(n, _DOF).with_heavy_tail(SETTINGS.tail_share),
        (n + 1) * (n + 2) / 2,
    )
    plain = _gaussian(sample, base)
    yield plain, coefficients / size
    if n > SETTINGS.most_to_bend:
        return
    matched, good = _match_density(plain, sample, 0)
    yield from matched
    if good:
        return

    sd = np.linalg.norm(plain.axes, axis=1)
    z = np.ascontiguousarray(((sample.u - plain.centre) / sd).T)
    order, bend, used = fit_ridge(z, sample.weights, size)
    if used >= coefficients:
        bent = Component.affine(plain.centre, np.diag(1 / sd)[order], base)._replace(maps=[bend])
        chosen = 2 * (used + 1 - coefficients)  # a penalty, since each term was the best of many
        yield bent, (coefficients + chosen) / size
        yield from _match_density(bent, sample, chosen)[0]


def _match_density(
    component: Component, sample: WeightedSample, coefficients: float
) -> tuple[list[tuple[Component, float]], bool]:
    """The component with one more map, fitted to log p itself, and whether that is good enough."""
    (z, log_det), size = component.inward(sample.u.T), sample.size
    found = fit_density(z, sample.log_p - log_det, sample.weights, size, _DOF)
    if found is None:
        return [], False
    good = found.variance < SETTINGS.good_variance
    base = standard(len(z), found.dof).with_heavy_tail(SETTINGS.tail_share * (0.5 if good else 1))
    optimism = (found.coefficients + coefficients) * min(1, found.variance) / size
    # The sample leans towards the tails, so the exact density scores less than a wider one.
    optimism -= SETTINGS.tempering * good
    return [(component._replace(maps=[*component.maps, found.bend], base=base), optimism)], good
