"""A mixture of Student-t distributions for each fit, from which its trials are drawn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._settings import SETTINGS
from .._types import Array
from .density import BLOCK, Density
from .search import Optima, covariance, log_masses, positive_definite

_DOF, _RESAMPLED, _ITERATIONS = 6.0, 320, 5
_FEATURES = (4, 10, 14)  # of one, two and three axes


class Mixture(NamedTuple):
    weights: Array  # (fits, K)
    means: Array  # (fits, K, n)
    roots: Array  # (fits, K, n, n) lower triangular

    @classmethod
    def of(cls, weights: Array, means: Array, covariances: Array) -> Mixture:
        unit, scale = positive_definite(covariances)
        return cls(weights, means, scale[..., None] * np.linalg.cholesky(unit + 1e-8 * _eye(unit)))

    def rows(self, rows: Array) -> Mixture:
        return Mixture(*(part[rows] for part in self))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(fits, n, count). The fits share their random numbers, in other orders and signs."""
        fits, terms, n = self.means.shape
        z = rng.standard_normal((n, count)) * np.sqrt(_DOF / rng.chisquare(_DOF, count))
        roots = self.roots * rng.choice([-1.0, 1.0], (fits, 1, 1, n))
        shares = (np.arange(count) + rng.random((fits, 1))) / count
        points, ends = roots[:, 0] @ z + self.means[:, 0, :, None], self.weights.cumsum(axis=1)
        for i in range(1, terms):  # each term takes a run of trials, so its share is exact
            first = int(np.clip(np.nan_to_num(ends[:, i - 1]).min() * count - 1, 0, count))
            own = roots[:, i] @ z[:, first:] + self.means[:, i, :, None]
            np.copyto(
                points[..., first:], own, where=(shares[:, first:] > ends[:, [i - 1]])[:, None]
            )
        return points

    def _terms(self, points: Array) -> Iterator[Array]:
        """(fits, K, k) for a few fits at a time, in single precision and the first term's units."""
        inverses, (_, n, k) = np.linalg.inv(self.roots), points.shape
        origin, maps = self.means[:, 0, :, None], inverses @ self.roots[:, :1]
        rows = np.concatenate([maps, inverses @ (origin[:, None] - self.means[..., None])], axis=3)
        # Each term's 1 + squares / dof is a sum of the products of (white, 1).
        first, second = np.triu_indices(n + 1)
        forms = (rows.swapaxes(2, 3) @ rows * (2 - np.eye(n + 1)))[..., first, second] / _DOF
        forms[..., -1] += 1
        heights = self.weights * np.abs(maps.diagonal(axis1=2, axis2=3).prod(axis=2))
        heights, step = np.log(heights).astype(np.float32), 1 + BLOCK // (k * max(forms.shape[1:]))
        for own in (slice(i, i + step) for i in range(0, len(points), step)):
            white = inverses[own, 0] @ (points[own] - origin[own])
            white = np.concatenate([white, np.ones((len(white), 1, k))], axis=1)
            products = np.hstack([white[:, j:] * white[:, j, None] for j in range(n + 1)])
            found = np.log(np.abs(forms[own] @ products, dtype=np.float32))
            found *= np.float32(-(_DOF + n) / 2)
            found += heights[own, :, None]
            yield found

    def terms(self, points: Array) -> Array:
        return np.concatenate([*self._terms(points)])

    def log_density(self, points: Array) -> Array:
        parts = []
        for terms in self._terms(points):
            terms -= (top := terms.max(axis=1))[:, None]
            parts.append(top + np.log(np.exp(np.maximum(terms, -30, out=terms), out=terms).sum(1)))
        unit = np.log(self.roots[:, 0].diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return np.concatenate(parts) - unit


class Bent(NamedTuple):
    """A mixture in coordinates that straighten a ridge.

    u has the principal axes, loosest first. Each is less a polynomial in the first few before it.
    """

    centre: Array  # (fits, n, 1)
    axes: Array  # (fits, n, n)
    coefficients: Array  # (fits, n, features)
    weights: Array
    means: Array
    roots: Array

    def rows(self, rows: Array) -> Bent:
        return Bent(*(part[rows] for part in self))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        u = Mixture(*self[3:]).draw(rng, count)
        for j in range(1, min(u.shape[1], len(_FEATURES) + 1)):
            later = slice(j, None if j == len(_FEATURES) else j + 1)
            u[:, later] += self.coefficients[:, later, : _FEATURES[j - 1]] @ _features(u[:, :j])
        return self.centre + self.axes @ u

    def log_density(self, points: Array) -> Array:
        u = np.linalg.inv(self.axes) @ (points - self.centre)
        u -= self.coefficients @ _features(u[:, : max(u.shape[1] - 1, 1)])
        return Mixture(*self[3:]).log_density(u) - np.linalg.slogdet(self.axes)[1][:, None]


def _features(u: Array) -> Array:
    """Powers of up to three axes, which level off beyond the sample."""
    a, *more = np.clip(u[:, :3], -3.5, 3.5).transpose(1, 0, 2)
    found = [np.ones(a.shape), a, aa := a * a, aa * a]
    for b in more[:1]:
        found += [b, a * b, bb := b * b, aa * b, a * bb, bb * b]
    for c in more[1:]:
        found += [c, a * c, more[0] * c, c * c]
    return np.stack(found, axis=1)


class Proposal(NamedTuple):
    plain: Mixture
    bent: Bent | None
    share: float  # of the trials that `bent` makes

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        if self.bent is None:
            return self.plain.draw(rng, count)
        own = round(self.share * count)
        return np.dstack([self.bent.draw(rng, own), self.plain.draw(rng, count - own)])

    def log_density(self, points: Array) -> Array:
        plain = self.plain.log_density(points)
        if self.bent is None:
            return plain
        return np.logaddexp(plain + np.log(1 / self.share - 1), self.bent.log_density(points))


def _eye(matrices: Array) -> Array:
    return np.eye(matrices.shape[-1])


def joined(*parts: tuple[float, Mixture]) -> Mixture:
    """With these shares. A term that no fit uses is left out."""
    weights = np.hstack([s * own.weights / own.weights.sum(1, keepdims=True) for s, own in parts])
    means, roots = (np.concatenate([own[i] for _, own in parts], axis=1) for i in (1, 2))
    used = weights.any(axis=0)
    return Mixture(weights[:, used] / weights.sum(1, keepdims=True), means[:, used], roots[:, used])


def at_optima(optima: Optima, copies: Any = False) -> Mixture:
    """The Gauss-Newton Gaussians, the heaviest first. A light one gets more than its share."""
    masses = np.where(copies, -np.inf, log_masses(optima))
    order = np.argsort(-masses, axis=1)
    masses, optima = np.take_along_axis(masses, order, 1), optima.slots(order)
    weights = np.nan_to_num(np.exp(masses - masses[:, :1])) + 0.05 * (masses > -np.inf)
    weights[:, 0] = 1
    return Mixture.of(weights, optima.v, covariance(optima.H))


def broad(density: Density, main: Mixture) -> Mixture:
    """The first term made wider, and the prior, or a still wider term where that is improper."""
    prior, bounded = density.plan.prior, density.has_low & density.has_high
    mean, root = main.means[:, 0], main.roots[:, 0]
    sd = np.where(bounded, 1.6, np.where(density.periods > 0, density.periods, prior.widths()) / 3)
    proper = np.isfinite(sd) & (bounded | ~(density.has_low | density.has_high))
    sd = np.where(proper, sd, 5 * np.linalg.norm(root, axis=2))
    centre = np.where(proper & (density.periods == 0), np.where(bounded, 0, prior.mean), mean)
    roots = np.stack([SETTINGS.tail_scale * root, sd[..., None] * _eye(root)], axis=1)
    return Mixture(np.ones((len(mean), 2)), np.stack([mean, centre], axis=1), roots)


def _tempered(weights: Array, wanted: float) -> Array:
    """To about the highest power, up to one, at which their effective size is that wanted."""
    weights, logs = weights.copy(), np.log(weights + 1e-300)
    rows = np.arange(len(weights))
    for power in 0.6 ** np.arange(1, 14):
        own = weights[rows]
        if not len(rows := rows[own.sum(axis=1) ** 2 < wanted * np.square(own).sum(axis=1)]):
            break
        weights[rows] = np.exp(power * logs[rows])
    return weights


def fitted(rng: np.random.Generator, points: Array, weights: Array, terms: int) -> Bent:
    """By regression and expectation-maximisation, on a resample of the points."""
    fits, n, k = points.shape
    weights = _tempered(weights, 6 * n + 12)
    ends = (weights / weights.sum(axis=1, keepdims=True)).cumsum(axis=1) + np.arange(fits)[:, None]
    marks = (np.arange(_RESAMPLED) + rng.random()) / _RESAMPLED + np.arange(fits)[:, None]
    picks = np.searchsorted(ends.ravel(), marks) - k * np.arange(fits)[:, None]
    sample = np.take_along_axis(points, picks.clip(0, k - 1)[:, None], axis=2)
    centre = sample.mean(axis=2, keepdims=True)
    sample = sample - centre
    unit, scale = positive_definite(sample @ sample.transpose(0, 2, 1) / _RESAMPLED)
    values, vectors = np.linalg.eigh(unit)
    axes = (scale[..., None] * vectors * np.sqrt(np.maximum(values, 1e-12))[:, None])[..., ::-1]
    u = np.linalg.inv(axes) @ sample
    features = _features(u[:, : max(n - 1, 1)])
    gram = features @ features.transpose(0, 2, 1) + np.eye(features.shape[1])
    products, coefficients = features @ u.transpose(0, 2, 1), np.zeros((fits, n, gram.shape[1]))
    for j in range(1, n):
        used = _FEATURES[min(j, len(_FEATURES)) - 1]
        own = np.linalg.solve(gram[:, :used, :used], products[:, :used, [j]])
        coefficients[:, j, :used] = own[..., 0]
    sample = u - coefficients @ features
    root = Mixture.of(weights, centre, sample @ sample.transpose(0, 2, 1) / _RESAMPLED).roots
    white = np.linalg.inv(root) @ sample
    # Begin with slices across the direction in which the sample is least Gaussian.
    squares = np.square(white).sum(axis=1, keepdims=True)
    direction = np.linalg.eigh((white * squares) @ white.transpose(0, 2, 1))[1][:, :, -1]
    along = np.einsum("pi,pik->pk", direction, white).argsort(axis=1).argsort(axis=1)
    shares = (along[:, None] * terms // _RESAMPLED == np.arange(terms)[:, None]).astype(float)
    for left in range(_ITERATIONS, -1, -1):
        counts = shares.sum(axis=2) + 1e-3
        means = shares @ white.transpose(0, 2, 1) / counts[..., None]
        offsets = white[:, None] - means[..., None]
        scatter = (offsets * shares[:, :, None]) @ offsets.swapaxes(2, 3) + 0.5 * np.eye(n)
        found = Mixture.of(counts, means, scatter / (counts[..., None, None] + 0.5))
        if left:
            log_shares = found.terms(white)
            shares = np.exp(log_shares - log_shares.max(axis=1, keepdims=True)).astype(float)
            shares /= shares.sum(axis=1, keepdims=True)
    means, shares = found.means @ root.transpose(0, 2, 1), counts / _RESAMPLED + 0.03
    shares /= shares.sum(axis=1, keepdims=True)
    return Bent(centre, axes, coefficients, shares, means, root[:, None] @ found.roots)
