"""A small mixture of Student-t distributions for each of S sets. Points are (k, S, L)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays.linalg import log_sum_exp
from .._settings import SETTINGS
from .._types import Array

_FITTED = 3  # terms that follow the draws; then a wide one, and one on each further mode
_DOFS = np.array([*[25.0] * _FITTED, SETTINGS.tail_dof, 6.0])
_ITERATIONS = 12


class SetMixture(NamedTuple):
    weights: Array  # (K, S)
    means: Array  # (K, S, L)
    roots: Array  # (K, S, L, L) lower triangular
    inverses: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        _, S, L = self.means.shape
        below = np.cumsum(self.weights, axis=0)[:-1, None] < rng.random((count, S))
        term, sets = below.sum(axis=0), np.arange(S)
        e = rng.standard_normal((count, S, L))
        dofs = _DOFS.take(term, mode="clip")
        e *= np.sqrt(dofs / rng.chisquare(dofs))[:, :, None]
        return self.means[term, sets] + np.einsum("ksij,ksj->ksi", self.roots[term, sets], e)

    def log_terms(self, z: Array) -> Array:
        """(K, k, S)."""
        L, dofs = z.shape[2], _DOFS.take(range(len(self.means)), mode="clip")[:, None, None]
        white = self.inverses @ (z.transpose(1, 2, 0) - self.means[..., None])
        gammas = [math.lgamma((v + L) / 2) - math.lgamma(v / 2) for v in dofs.ravel()]
        constant = np.log(self.weights * np.prod(self.inverses.diagonal(axis1=2, axis2=3), axis=2))
        constant = (
            constant[:, :, None] + np.reshape(gammas, dofs.shape) - L / 2 * np.log(np.pi * dofs)
        )
        squares = np.einsum("csik,csik->csk", white, white)
        return (constant - (dofs + L) / 2 * np.log1p(squares / dofs)).transpose(0, 2, 1)

    def log_density(self, z: Array) -> Array:
        return log_sum_exp(self.log_terms(z))


def _mixture(weights: Array, means: Array, covariances: Array) -> SetMixture:
    roots = np.linalg.cholesky(covariances)
    return SetMixture(weights / weights.sum(axis=0), means, roots, np.linalg.inv(roots))


def _moments(z: Array, weights: Array, worth: Array, known: Array) -> tuple[Array, Array]:
    """Of points (N, S, L) that are `worth` (S,) draws, shrunk towards a covariance (S, L, L)."""
    shares = weights / np.maximum(weights.sum(axis=0), 1e-300)
    mean = np.einsum("ns,nsl->sl", shares, z)
    centred = (z - mean).transpose(1, 2, 0)
    covariance = (centred * shares.T[:, None]) @ centred.transpose(0, 2, 1)
    trust = (worth / (worth + 1 + z.shape[2]))[:, None, None]
    return mean, trust * covariance + (1 - trust) * known


def fit_sets(z: Array, worth: Array, others: Array) -> SetMixture:
    """From draws (N, S, L) that are `worth` (S,) independent ones.

    `others` (K, S, L) are the further modes of each set, with NaN where it has fewer.
    """
    _, S, L = z.shape
    unit, has_other = np.tile(np.eye(L), (S, 1, 1)), np.isfinite(others).all(axis=2)
    modes = np.concatenate([np.zeros((1, S, L)), others])
    distances = np.array([np.square(z - mode).sum(axis=2) for mode in modes])
    nearest = np.nan_to_num(distances, nan=np.inf).argmin(axis=0)
    members = (nearest == np.arange(len(modes))[:, None, None]).astype(float)
    whole, worth = worth, worth * members[0].mean(axis=0)
    mean, covariance = _moments(z, members[0], worth, unit)
    # Most sets are close to their quadratic. Shrink each departure from it by its own error.
    departure = (mean**2).sum(axis=1) + ((covariance - unit) ** 2).sum(axis=(1, 2)) / 2
    real = np.clip(1 - L * (L + 3) / 2 / np.maximum(worth * departure, 1e-300), 0, 1)
    mean, covariance = real[:, None] * mean, unit + real[:, None, None] * (covariance - unit)

    wide = SETTINGS.tail_scale**2 * covariance
    means, covariances = [*[mean] * (_FITTED + 1)], [*[covariance] * _FITTED, wide]
    for mode, own in zip(np.nan_to_num(others), members[1:], strict=True):
        size = whole * own.mean(axis=0)
        centre, spread = _moments(z, own, size, 2 * unit)
        means.append(mode + (size / (size + 2))[:, None] * (centre - mode))
        covariances.append(spread)
    # Each mode gets its share of the draws, and a little more, so that a light one is still tried.
    shares = (members.mean(axis=1) * whole + 2) * np.vstack([np.ones(S), has_other])
    shares = shares / shares.sum(axis=0) + SETTINGS.set_mode_share * np.vstack(
        [np.zeros(S), has_other]
    )
    shares[0] = np.maximum(shares[0], SETTINGS.set_mode_share)
    weights = np.vstack(
        [np.outer([1, 0, 0], shares[0]), np.full(S, SETTINGS.tail_share), shares[1:]]
    )
    terms = [weights, np.array(means), np.array(covariances)]
    if len(rows := np.flatnonzero((worth > 10 * L) & ~has_other.any(axis=0) & _bent(z, worth))):
        found, gain = _expectation_maximisation(z[:, rows], worth[rows], covariance[rows])
        # Akaike's criterion, with a margin for the tails that more terms fit less well.
        used = np.flatnonzero(gain * worth[rows] > _FITTED * (L + 1) * (L + 2) / 2)
        for term, part in zip(terms, found, strict=True):
            term[:_FITTED, rows[used]] = part[:, used]
        weights[_FITTED, rows[used]] *= 2
    return _mixture(*terms)


def _white(z: Array) -> Array:
    mean, covariance = _moments(
        z, np.ones(z.shape[:2]), np.full(z.shape[1], 1e6), np.eye(z.shape[2])
    )
    return np.linalg.solve(np.linalg.cholesky(covariance), (z - mean).transpose(1, 2, 0))


def _bent(z: Array, worth: Array) -> Array:
    """Where Mardia's skewness or kurtosis says that the draws are not Gaussian."""
    white, L = _white(z), z.shape[2]
    squares = (white * white).sum(axis=1)
    skewness = sum(
        np.square((white * white[:, [i]]) @ white.transpose(0, 2, 1) / len(z)).sum(axis=(1, 2))
        for i in range(L)
    )
    terms, kurtosis = L * (L + 1) * (L + 2) / 6, (squares**2).mean(axis=1) - L * (L + 2)
    skewed = worth * skewness / 6 > terms + 4 * np.sqrt(2 * terms)
    return skewed | (np.abs(kurtosis) > 4 * np.sqrt(8 * L * (L + 2) / worth))


def _expectation_maximisation(z: Array, worth: Array, whole: Array) -> tuple[list[Array], Array]:
    """The weights, means and covariances of the terms, and the log density that they gain."""
    N, S, _ = z.shape
    along = np.einsum("nsl,sl->ns", z, np.linalg.eigh(whole)[1][:, :, -1])
    third = along.argsort(axis=0).argsort(axis=0) * _FITTED // N
    shares = np.array([third == i for i in range(_FITTED)], float)
    for _ in range(_ITERATIONS):
        weights = shares.mean(axis=1) + 1e-3
        parts = [_moments(z, s, worth * w, whole) for s, w in zip(shares, weights, strict=True)]
        found = [weights, *map(np.array, zip(*parts, strict=True))]
        terms = _mixture(*found).log_terms(z)
        shares = np.exp(terms - (total := log_sum_exp(terms)))
    one = _mixture(np.ones((1, S)), z.mean(axis=0)[None], whole[None]).log_density(z)
    found[2] = 1.15 * found[2]  # a little wide, so that the terms overlap
    return found, (total - one).mean(axis=0)
