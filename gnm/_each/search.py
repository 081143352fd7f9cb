"""The optima of every fit of a chunk, by screening and Levenberg-Marquardt in lock step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._settings import SETTINGS
from .._types import Array
from .density import Density

_DAMPINGS = np.array([0.1, 3.0, 100.0])  # that are tried at once, as multiples of the last
_LONGEST = 3.0  # step in the logit or the log of a bounded parameter


class Optima(NamedTuple):
    """(fits, slots, ...). A slot is empty where `log_p` is -inf."""

    v: Array
    log_p: Array
    H: Array

    def rows(self, rows: Array) -> Optima:
        return Optima(*(part[rows] for part in self))

    def slots(self, order: Array) -> Optima:
        return Optima(*(part[np.arange(len(order))[:, None], order] for part in self))

    def distances(self, points: Array, periods: Array) -> Array:
        """Squared (fits, slots, k), from each optimum in its own sds to points (fits, n, k)."""
        offsets = wrapped(points[:, None] - self.v[..., None], periods[:, None])
        found = np.einsum("psik,psik->psk", offsets, self.H @ offsets)
        return np.where(self.log_p[..., None] > -np.inf, found, np.inf)


def wrapped(offsets: Array, periods: Array) -> Array:
    if not periods.any():
        return offsets
    return offsets - periods * np.round(offsets / np.where(periods > 0, periods, 1))


def positive_definite(matrices: Array) -> tuple[Array, Array]:
    """With a unit diagonal and never quite singular, and the roots of the diagonal that it had."""
    n = matrices.shape[-1]
    scale = np.sqrt(matrices.diagonal(axis1=-2, axis2=-1))
    scale = np.where((scale > 1e-150) & (scale < 1e150), scale, 1e-150)
    unit = matrices / (scale[..., None] * scale[..., None, :])
    usable = (np.abs(unit) < 1.001).all(axis=(-2, -1), keepdims=True)
    return np.where(usable, unit, 0) * (1 - np.eye(n)) + (1 + 1e-10) * np.eye(n), scale


def covariance(H: Array) -> Array:
    unit, scale = positive_definite(H)
    return np.linalg.inv(unit) / scale[..., None] / scale[..., None, :]


def search(rng: np.random.Generator, density: Density, rows: Array) -> Optima:
    """Descend from each guess and from screened points, then from what the others have found."""
    plan, start = density.plan, density.start[rows, :, None]
    w = plan.region.draw(rng, SETTINGS.each_screened, 1)
    found = descend(density, rows, _starts(density, rows, w, start))
    best = found.slots(found.log_p.argmax(axis=1)[:, None])
    own = density.to_w(rows, best.v.transpose(0, 2, 1))[0]
    w = np.vstack([own[..., 0], plan.region.draw(rng, 2 * SETTINGS.each_screened, 1)])
    shapes = _scores(density, rows, w)[2]
    better = shapes.max(axis=1) > 1.01 * np.abs(shapes.diagonal())
    other = np.where(better[:, None], w[shapes.argmax(axis=1)], np.nan)[..., None]
    other[:, len(plan.names) :] = own[:, len(plan.names) :]
    points = np.dstack([other, _nearest_image(density, rows, own)])
    points = np.where(np.isnan(points), np.nan, density.to_v(rows, points))
    return Optima(*map(np.hstack, zip(found, descend(density, rows, points), strict=True)))


def _away(density: Density, rows: Array, w: Array) -> Array:
    """How far points (fits, n, k) are from the start, above all in the nonlinear parameters.

    A slight tilt settles a tie in the same way for every fit.
    """
    sizes, linear = density.plan.region.sizes()[:, None], density.plan.linear[:, None]
    offsets = wrapped(w - density.start[rows, :, None], density.periods[:, None]) / sizes
    offsets -= 0.01 * np.arange(1, density.n + 1)[:, None]
    return (np.square(offsets) * np.where(linear, 1e-6, 1)).sum(axis=1)


def _nearest_image(density: Density, rows: Array, w: Array) -> Array:
    """Of points (fits, n, 1) under the model's symmetries; NaN where none is nearer the start."""
    plan, nearest = density.plan, w
    for symmetry in [*plan.symmetries] * 2:
        x = symmetry @ density.to_x(rows, nearest)[:, plan.columns]
        image = plan.prior.transform.from_x(x[..., 0])[..., None]
        inside = ((image[..., 0] > density.low[rows]) & (image[..., 0] < density.high[rows])).all(1)
        nearer = _away(density, rows, image) < _away(density, rows, nearest)
        nearest = np.where((inside[:, None] & nearer)[:, None], image, nearest)
    return np.where((nearest != w).any(axis=1, keepdims=True), nearest, np.nan)


def _scores(density: Density, rows: Array, w: Array) -> tuple[Array, Array, Array]:
    """The curves of points (k, n), and how well (fits, k) they fit: as they are, and by shape.

    One matrix product gives each for all the fits.
    """
    plan, noise = density.plan, density.noise
    x = np.tile(np.median(density.x[rows], axis=0), (len(w), 1))
    x[:, plan.columns] = plan.prior.transform.to_x(np.nan_to_num(w))
    curves = plan.curves(x)
    usable = np.abs(curves).max(axis=1) < 1e100
    usable &= (curves.min(axis=1) >= noise.domain[0]) & (curves.max(axis=1) <= noise.domain[1])
    curves = np.where(usable[:, None], curves, 0)
    y, weights = noise.nearest(density.y[rows]), density.weights[rows] ** 2
    if noise.discrete or noise.relative:
        weights = weights / (y + y.mean(axis=1, keepdims=True) / 10) ** (1 + noise.relative)
    weights = weights / weights.sum(axis=1, keepdims=True)
    level = (weights * y).sum(axis=1, keepdims=True)
    means, products = weights @ curves.T, (weights * (y - level)) @ curves.T
    variances = weights @ np.square(curves).T - means**2
    by_fit = 2 * products - variances - (means - level) ** 2
    by_shape = products / np.sqrt(np.maximum(variances, 1e-12 * means**2) + 1e-300)
    return curves, np.where(usable, by_fit, -np.inf), np.where(usable, by_shape, -np.inf)


def _starts(density: Density, rows: Array, w: Array, start: Array) -> Array:
    """In v, (fits, n, k): the start, and a few of the best of w that lie far apart."""
    plan, noise, (curves, by_fit, by_shape) = density.plan, density.noise, _scores(density, rows, w)
    ranks = (w.argsort(axis=0).argsort(axis=0) / len(w))[:, : len(plan.names)].astype(np.float32)
    lengths, chosen = np.square(ranks).sum(axis=1), []
    barred = np.zeros(by_fit.shape, bool)
    for i in range(SETTINGS.each_starts):
        chosen.append(best := np.where(barred, -np.inf, (by_fit, by_shape)[i % 2]).argmax(axis=1))
        apart = lengths[best, None] + lengths - 2 * ranks[best] @ ranks.T
        barred |= apart < 0.04 * ranks.shape[1]
    points = np.concatenate([start, w[np.transpose(chosen)].swapaxes(1, 2)], 2)
    for j, name in enumerate(plan.prior.names[len(plan.names) :], len(plan.names)):
        own = zip(density.y[rows], curves[chosen[0]], density.sigma[rows], strict=True)
        guesses = np.array([noise.guess(name.rstrip("_"), *data) for data in own])
        if (quantile := plan.prior.transform.quantiles.get(j)) is not None:
            guesses = np.clip(np.nan_to_num(quantile.score(guesses)), -3, 3)
        points[:, j] = guesses[:, None]
    return density.to_v(rows, points)


def descend(density: Density, rows: Array, points: Array, mass: bool = True) -> Optima:
    """From points (fits, n, k), of which NaN are left out. Without `mass`, to the optima in w."""
    fits, n, k = points.shape
    v, owner = points.transpose(0, 2, 1).reshape(-1, n).copy(), np.repeat(np.arange(fits), k)
    log_p, H = np.full(len(v), -np.inf), np.tile(np.eye(n), (len(v), 1, 1))
    bounded = density.has_low | density.has_high
    widest = 1e-6 * np.where(bounded, 1.0, density.plan.region.sizes())
    steps, damping = np.tile(widest, (len(v), 1)), np.full(len(v), 1e-2 if mass else 1e-5)
    going, enough = np.flatnonzero(np.isfinite(v).all(axis=1)), 0.02 if mass else 1e-3
    for left in range(SETTINGS.each_iterations, -1, -1):
        if not len(going):
            break
        own = rows[owner[going]]
        log_p[going], gradient, H[going] = density.linearise(own, v[going], steps[going], mass)
        unit, scale = positive_definite(H[going])
        least = 1e-12 * np.abs(v[going])
        steps[going] = np.maximum(np.minimum(1e-4 / scale, 100 * widest), least)
        gradient = np.nan_to_num(gradient / scale, posinf=0, neginf=0)
        dampings = damping[going, None] * np.append(_DAMPINGS, 0)
        moves = np.linalg.solve(
            unit[:, None] + dampings[..., None, None] * np.eye(n),
            np.repeat(gradient[:, None, :, None], 4, axis=1),
        )[..., 0]
        gain = (moves[:, 3] * gradient).sum(axis=1) / 2
        go_on = (gain > enough) & (log_p[going] > -np.inf) & (damping[going] < 1e5) & (left > 0)
        if mass and k > 1:  # end those that have joined their fit's best, or that stay far below it
            best = log_p.reshape(fits, k).argmax(axis=1)[owner[going]] + k * owner[going]
            offsets = wrapped(v[going] - v[best], density.periods)
            joined = np.einsum("ri,rij,rj->r", offsets, H[best], offsets) < 4
            lost = (log_p[best] - log_p[going] > 20 + 5 * gain) | joined
            lost &= best != going
            log_p[going[lost]], go_on = -np.inf, go_on & ~lost
        going, moves = going[go_on], (moves[:, :3] / scale[:, None])[go_on]
        if not len(going):
            break
        moves /= np.maximum(np.abs(moves * bounded).max(axis=2, keepdims=True) / _LONGEST, 1)
        trials = v[going, None] + moves
        found = density(rows[owner[going]], trials.transpose(0, 2, 1))
        heights = found.log_p + found.log_slope if mass else found.log_p
        pick, better = heights.argmax(axis=1), heights.max(axis=1) > log_p[going]
        v[going[better]] = trials[better, pick[better]]
        damping[going] = np.maximum(damping[going] * np.where(better, _DAMPINGS[pick], 1e3), 1e-9)
    return Optima(v.reshape(fits, k, n), log_p.reshape(fits, k), H.reshape(fits, k, n, n))


def along_ridge(density: Density, rows: Array, best: Optima) -> Optima:
    """Points on the ridge to each side of each fit's best optimum, with a Gaussian for each stride.

    A stride follows the loosest direction, and Gauss-Newton steps then lead back to the ridge.
    """
    v, top, H = (np.repeat(part[:, 0], 2, axis=0) for part in best)
    owner, count, strides = np.repeat(rows, 2), len(v), SETTINGS.each_strides
    sd = np.sqrt(covariance(H).diagonal(axis1=1, axis2=2))
    unit = np.where(density.has_low & density.has_high, 1.0, sd)
    found = Optima(
        np.repeat(v[:, None], strides, 1),
        np.full((count, strides), -np.inf),
        np.repeat(H[:, None], strides, 1),
    )
    going, last = np.arange(count), None
    for i in range(strides):
        spread = covariance(H[going]) / unit[going, None] / unit[going, :, None]
        values, vectors = np.linalg.eigh(np.nan_to_num(spread))
        length, along = np.minimum(1.3 * np.sqrt(values[:, -1:]), 1 + i / 4), vectors[..., -1]
        sign = np.resize([1, -1], count) if last is None else np.sign((along * last).sum(axis=1))
        along = along * sign[:, None]
        v[going] += length * along * unit[going]
        held = along / length / unit[going]
        held = held[:, None] * held[:, :, None]
        for left in (2, 1, 0):
            steps = 1e-4 / positive_definite(H[going])[1]
            log_p, gradient, H[going] = density.linearise(owner[going], v[going], steps, True)
            move = (covariance(H[going] + 30 * held) @ gradient[..., None])[..., 0]
            v[going] += bool(left) * np.clip(np.nan_to_num(move), -unit[going], unit[going])
        kept = log_p > top[going] - SETTINGS.each_slight
        going, last = going[kept], along[kept]
        found.v[going, i], found.log_p[going, i] = v[going], log_p[kept]
        found.H[going, i] = H[going] + 2 * held[kept]
        if not len(going):
            break
    return Optima(*(part.reshape(len(rows), 2 * strides, *part.shape[2:]) for part in found))


def log_masses(optima: Optima) -> Array:
    unit, scale = positive_definite(optima.H)
    return optima.log_p - np.linalg.slogdet(unit)[1] / 2 - np.log(scale).sum(axis=2)


def distinct(optima: Optima, periods: Array) -> Optima:
    """The highest few that differ and have weight, each within half a turn of the best."""
    optima = optima.slots(np.argsort(-optima.log_p, axis=1))
    v = optima.v[:, :1] + wrapped(optima.v - optima.v[:, :1], periods)
    optima = optima._replace(v=np.where(optima.log_p[..., None] > -np.inf, v, optima.v[:, :1]))
    near = optima.distances(optima.v.transpose(0, 2, 1), periods) < 4
    masses = log_masses(optima)
    dropped = np.triu(near, 1).any(axis=1) | ~(masses > masses[:, :1] - SETTINGS.each_slight)
    optima = optima._replace(log_p=np.where(dropped, -np.inf, optima.log_p))
    return optima.slots(np.argsort(dropped, axis=1, kind="stable")[:, : SETTINGS.each_modes])


def polish(density: Density, rows: Array, optima: Optima) -> tuple[Array, Array]:
    """The best point v (fits, n) in w, and which optima (fits, slots) are copies to leave out.

    Of optima that lie far apart and predict the same, the nearest to the start is kept.
    """
    present = optima.log_p > -np.inf
    points = np.where(present[..., None], optima.v, np.nan).transpose(0, 2, 1)
    ends, copies = descend(density, rows, points, mass=False), np.zeros(present.shape, bool)
    if len(some := np.flatnonzero(present[:, 1:].any(axis=1))):
        own, v = rows[some], np.where(present[..., None], ends.v, optima.v)[some].swapaxes(1, 2)
        found = density(own, v, kept := list[Array]())
        mu = np.concatenate(kept)
        channels = density.channels(own, found.x[:, :, :1], mu[:, :1])
        weights = density.information(own, channels, found.squares[:, :1])[0]
        change = (np.square(mu[:, None] - mu[:, :, None]) * weights[:, None]).sum(axis=3)
        apart = optima.rows(some).distances(optima.v[some].transpose(0, 2, 1), density.periods)
        same = (change < 0.02) & (np.minimum(apart, apart.transpose(0, 2, 1)) > 50)
        same &= present[some, None] & present[some, :, None]
        away = _away(density, own, density.to_w(own, v)[0])
        cost = np.round(ends.log_p[some].max(axis=1, keepdims=True) - ends.log_p[some])  # by prior
        rank = (1e6 * cost + away).argsort(axis=1, kind="stable").argsort(axis=1)
        copies[some] = (same & (rank[:, None] < rank[:, :, None])).any(axis=2)
    best = np.where(copies, -np.inf, ends.log_p).argmax(axis=1)
    return ends.v[np.arange(len(rows)), best], copies
