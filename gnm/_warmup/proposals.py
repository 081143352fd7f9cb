"""Build the mixture move's proposal: from the modes at first, and then from the pool."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from .._arrays.batch import take
from .._moves.proposal import Patch, Proposal, Students, students
from .._types import Array
from .clusters import cluster
from .logarithms import choose_logs
from .polish import polish
from .pool import Pool
from .straighten import straighten

_MOST_POINTS = 4000
MOST_TO_BEND = 24  # parameters; beyond it there are too many coefficients for a warm-up to fit
_AMPLE = 1000  # independent draws
_GOOD = 0.1  # a variance of log(p / q) that is not worth more fitting
_HEAVY_DOF, _HEAVY_SCALE = 3.0, 2.0


def standard(n: int, dof: float, scale: float = 1.0) -> Students:
    return students(np.ones(1), np.zeros((1, n)), scale * np.eye(n)[None], np.array([dof]))


def with_heavy_tail(base: Students, share: float) -> Students:
    """Add a wide component, which bounds p / q where the fit has seen no point."""
    heavy = standard(base.means.shape[1], _HEAVY_DOF, _HEAVY_SCALE)
    parts = (
        base._replace(weights=base.weights * (1 - share)),
        heavy._replace(weights=np.array([share])),
    )
    return Students(*map(np.concatenate, zip(*parts, strict=True)))


def affine_patch(centre: Array, inverse: Array, base: Students) -> Patch:
    log_det = float(np.linalg.slogdet(inverse)[1])
    return Patch(centre, np.linalg.inv(inverse), inverse, log_det, [], base)


def mode_weights(masses: Array) -> Array:
    """How often to propose each mode: light ones more than their mass, so that they get fitted."""
    masses = np.maximum(masses / masses.sum(), 1e-6)
    weights = 0.7 * masses + 0.3 * masses**0.3 / (masses**0.3).sum()
    return weights / weights.sum()


def refit(
    rng: np.random.Generator, proposal: Proposal, pool: Pool, others: list[Patch]
) -> Proposal:
    """A better proposal. The first patch of each mode is fitted anew; an outer patch is kept.

    `others` are further candidates for the first mode.
    """
    count = int(proposal.modes.max()) + 1
    labels = proposal.mode_of(pool.state.u)
    patches = list(proposal.patches)
    for mode in range(count):
        own = take(pool, np.flatnonzero(labels == mode))
        if own.size >= 10 + 2 * pool.state.u.shape[1]:
            own = own.distinct().thinned(rng, _MOST_POINTS)
            patches[mode] = _best_patch(rng, [patches[mode], *(others if count == 1 else [])], own)
    weights = proposal.weights.copy()
    weights[:count] = mode_weights(np.bincount(labels, pool.weights, count))
    if len(patches) > count:
        # Few of the outer patch's trials hit, so it needs several times the mass that it explains.
        u = pool.state.u[pool.pick(rng, 1000)]
        inner = Proposal(patches[:count], weights[:count], proposal.modes[:count]).log_density(u)
        explained = np.mean(patches[count].log_density(u.T) > inner + 3)
        weights[count] = np.clip(3 * explained, min(weights[count], 0.05), 0.3)
    weights[:count] *= 1 - weights[count:].sum()
    return Proposal(patches, weights, proposal.modes)


def _best_patch(rng: np.random.Generator, known: list[Patch], pool: Pool) -> Patch:
    """The candidate with the best log density at new draws, as Akaike's criterion expects it."""
    u, weights = np.ascontiguousarray(pool.state.u.T), pool.weights / pool.weights.sum()
    best, best_score, size = known[0], -np.inf, pool.size
    # An old patch has seen some of these points too. One that they have outgrown fits them well,
    # but its polynomials end where they do, and it would never find more.
    candidates = [
        (patch, patch.base.means.size / 2)
        for patch in known
        if not patch.layers or (patch._replace(layers=[]).inward(u)[0] ** 2 @ weights).max() < 2
    ]
    with contextlib.suppress(np.linalg.LinAlgError):  # a pool too flat to fit keeps the old patch
        log_p, logs = pool.state.log_p, None
        if len(u) <= MOST_TO_BEND:
            logs = choose_logs(u, weights, size)
        # Logarithms can spoil a ridge that is a polynomial, so they must prove their worth first.
        if logs is None or known[0].logs is None or size < _AMPLE:
            for candidate in _candidates(rng, u, log_p, weights, size, clusters=logs is None):
                candidates.append(candidate)
        if logs is not None:
            inner, slopes = logs.inward(u)
            for patch, used in _candidates(rng, inner, log_p - slopes.sum(axis=0), weights, size):
                candidates.append((patch._replace(logs=logs), used))
    for patch, coefficients in candidates:
        score = weights @ patch.log_density(u) - coefficients / size
        if score > best_score:
            best, best_score = patch, score
    return best


def _candidates(
    rng: np.random.Generator,
    u: Array,
    log_p: Array,
    weights: Array,
    size: float,
    clusters: bool = True,
) -> Iterator[tuple[Patch, float]]:
    """Ever richer patches, each with its effective number of coefficients, until one is good."""
    n = len(u)
    centre = u @ weights
    offsets = u - centre[:, None]
    R = np.linalg.qr((offsets * np.sqrt(weights)).T, mode="r")
    plain = affine_patch(centre, np.linalg.inv(R.T), with_heavy_tail(standard(n, 30), 0.05))
    per_gaussian = n * (n + 3) / 2 + 1
    yield plain, per_gaussian
    if n > MOST_TO_BEND:
        return

    def polished(patch: Patch, coefficients: float) -> tuple[list[tuple[Patch, float]], float]:
        z, log_det = patch.inward(u)
        fit = polish(z, log_p - log_det, weights, size, 30)
        if fit is None:
            return [], np.inf
        base = with_heavy_tail(standard(n, fit.dof), float(np.clip(fit.variance / 2, 0.02, 0.1)))
        used = (fit.coefficients + coefficients) * min(1, fit.variance)
        # The points lean towards the tails, so the exact density scores less than a wider one.
        used -= 0.4 * size * (fit.variance < _GOOD)
        return [(patch._replace(layers=[*patch.layers, fit.layer], base=base), used)], fit.variance

    found, variance = polished(plain, 0)
    yield from found
    if variance < _GOOD:
        return

    shapes = [(plain, 0.0)]
    sd = np.sqrt((R * R).sum(axis=0))
    order, layer, coefficients = straighten(offsets / sd[:, None], weights, size)
    if coefficients >= per_gaussian:
        bent = affine_patch(centre, np.diag(1 / sd)[order], plain.base)._replace(layers=[layer])
        extra = 2 * (coefficients + 1 - per_gaussian)  # each was picked from many
        yield bent, per_gaussian + extra
        found, variance = polished(bent, extra)
        yield from found
        if variance < _GOOD:
            return
        gain = weights @ (bent.log_density(u) - plain.log_density(u))
        shapes = [(bent, extra), *(shapes if gain < 1.5 else [])]

    K = min(int(size / (5 * per_gaussian)), int(np.sqrt(size) / 2), 20)
    for patch, extra in shapes if clusters and K > 1 else []:
        base = cluster(rng, patch.inward(u)[0], weights, size, K)
        yield patch._replace(base=with_heavy_tail(base, 0.05)), len(base.dof) * per_gaussian + extra
