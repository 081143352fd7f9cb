"""The posterior of each fit of a chunk, in coordinates v that have no bounds.

v is the logit of w between two bounds, the log of its distance from one, or else w itself, where w
is as in `Prior`. Points are (fits, n, k), and `rows` says which fit each belongs to.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._noise.function import NoiseFunction
from .._noise.noise import Sizes
from .._noise.priors import HalfCauchy
from .._types import Array
from .grid import Chunk
from .plan import Plan

BLOCK = 2**16  # numbers that are worked on at once, so that they stay in the cache


class Evaluated(NamedTuple):
    log_p: Array  # (fits, k) in w
    log_slope: Array  # (fits, k) of w by v
    x: Array  # (fits, n, k) all the problem's parameters
    squares: Array  # (fits, k) of the whitened residuals, where the noise is least squares


class Density:
    def __init__(self, plan: Plan, chunk: Chunk) -> None:
        self.plan, self.noise, self.likelihood = plan, plan.noise, plan.problem.noise.likelihood
        arrays, kept, prior = chunk.arrays, plan.curve.data.kept, plan.prior
        y = chunk.y[:, kept]
        sigma = arrays["sigma", ""][:, kept] if ("sigma", "") in arrays else np.ones(y.shape)
        self.used = np.isfinite(y) & np.isfinite(sigma)
        self.counts, self.n, self.m = self.used.sum(axis=1), len(plan.columns), len(kept)
        least = np.where(self.used, y, np.inf).min(axis=1, keepdims=True)
        self.y, self.sigma = np.where(self.used, y, least), np.where(self.used, sigma, 1.0)
        self.weights, self.even = (
            self.used / self.sigma,
            bool(self.used.all() and (sigma == 1).all()),
        )
        self.limits = None
        if ("upper", "") in arrays:
            self.limits = (arrays["lower", ""] > 0)[:, kept] * 1 - (arrays["upper", ""] > 0)[
                :, kept
            ]

        def each(option: str, names: list[str], common: Array) -> Array:
            own = [arrays.get((option, k), v) for k, v in zip(names, common, strict=True)]
            return np.column_stack([np.broadcast_to(column, len(y)) for column in own])

        self.periods = np.array([prior.transform.periods.get(j, 0.0) for j in range(self.n)])
        self.periods[list(prior.transform.quantiles)] = 0
        low, high = np.where(self.periods > 0, [[-np.inf], [np.inf]], prior.transform.hard_bounds)
        self.low, self.high = each("low", prior.names, low), each("high", prior.names, high)
        self.has_low, self.has_high = np.isfinite(low), np.isfinite(high)
        self.x = each("fixed", plan.problem.prior.names, plan.problem.start)
        start = each("p0", prior.names, plan.problem.start[plan.columns])
        self.start = prior.to_w(np.where(np.isnan(start), self.x[:, plan.columns], start))
        # Which parameters only the default prior keeps from infinity.
        self.defaulted = prior.flat & ~(self.has_low & self.has_high) & (self.periods == 0)
        self._own_scales = self._scales_of_priors()

    def usable(self) -> Array:
        """The fits that have enough data, and options without gaps."""
        varied = (self.y != self.y[:, :1]).any(axis=1) | self.noise.discrete
        enough = (self.counts > self.n) & varied if self.likelihood.free_scale else self.counts > 0
        return enough & ~np.isnan(np.hstack([self.x, self.low, self.high])).any(axis=1)

    def plain(self) -> Array:
        """The fits whose input has no fault, and is bounded as that of the plan is."""
        alike = (np.isfinite(self.low) == self.has_low) & (np.isfinite(self.high) == self.has_high)
        fine = (alike & (self.low < self.high)).all(axis=1) & (self.sigma > 0).all(axis=1)
        whole = (self.y == np.round(self.y)) & (self.y >= 0) if self.noise.discrete else self.used
        whole_prior = self.plan.problem.prior
        fine &= ((self.x >= whole_prior.low) & (self.x <= whole_prior.high)).all(axis=1)
        return fine & (whole | ~self.used).all(axis=1)

    def _scales_of_priors(self) -> list[tuple[int, float, Array]]:
        """A default prior of the noise takes its scale from each fit's own data."""
        found, names, data = [], self.plan.problem.prior.names, self.plan.curve.data
        for row in self.plan.problem.noise.parameters.free:
            law = row.prior and row.prior.quantile and row.prior.quantile.distribution
            if row.chosen and isinstance(law, HalfCauchy) and row.name not in self.plan.held:
                y, sigma = (np.ma.array(own, mask=~self.used) for own in (self.y, self.sigma))
                spread = 1.0 if data.has_sigma else y.std(axis=1).filled(1)
                sizes = Sizes(1.0, spread, np.ma.median(sigma, axis=1).filled(1))  # type: ignore
                scale = self.noise.default_prior(row.name.rstrip("_"), sizes, 0, np.inf).scale
                found.append((names.index(row.name), law.scale, np.broadcast_to(scale, len(y))))
        return found

    def to_w(self, rows: Array, v: Array) -> tuple[Array, Array]:
        """w, and its slope by v."""
        low, high = self.low[rows, :, None], self.high[rows, :, None]
        if (self.has_low & self.has_high).all():  # the common case, in few passes
            total = 1 + (slopes := np.exp(v))
            slopes *= high - low
            slopes /= total
            w = np.fmin(low + slopes, high)
            slopes /= total
            return w, slopes
        w, slopes = v.copy(), np.ones(v.shape)
        for j in np.flatnonzero(self.has_low | self.has_high):
            size = np.exp(v[:, j])
            if self.has_low[j] and self.has_high[j]:
                size *= (high - low)[:, j] / (total := 1 + size)
                slopes[:, j] = size / total
            else:
                slopes[:, j] = size
            w[:, j] = (
                np.fmin(low[:, j] + size, high[:, j]) if self.has_low[j] else high[:, j] - size
            )
        return w, slopes

    def to_v(self, rows: Array, w: Array) -> Array:
        """A point on or past a bound goes a little way inside."""
        low, high = self.low[rows, :, None], self.high[rows, :, None]
        margin = 1e-4 * np.fmin(high - low, self.plan.region.sizes()[:, None])
        above, below = (np.log(np.where(gap > 0, gap, margin)) for gap in (w - low, high - w))
        has_low, has_high = self.has_low[:, None], self.has_high[:, None]
        return np.where(has_low, above - np.where(has_high, below, 0), np.where(has_high, below, w))

    def to_x(self, rows: Array, w: Array) -> Array:
        """With the values that are held."""
        if not ((prior := self.plan.prior).transform.quantiles or self.plan.held):
            return w
        x = np.repeat(self.x[rows, :, None], w.shape[2], axis=2)
        x[:, self.plan.columns] = w
        for j, quantile in prior.transform.quantiles.items():
            x[:, self.plan.columns[j]] = quantile.value(w[:, j].ravel()).reshape(len(w), -1)
        return x

    def curves(self, x: Array) -> Array:
        """(fits, k, m)."""
        points = x.transpose(1, 0, 2).reshape(x.shape[1], -1).T
        return self.plan.curves(points).reshape(len(x), x.shape[2], -1)

    def channels(self, rows: Array, x: Array, mu: Array) -> list[Array]:
        values: dict[str, Any] = {}
        if not self.likelihood.least_squares:
            points = x.transpose(0, 2, 1).reshape(-1, x.shape[1])
            found = self.likelihood.values(points, np.zeros(1, int))
            values = {name: own.reshape(len(x), -1, 1) for name, own in found.items()}
        if isinstance(self.noise, NoiseFunction):
            return [mu, *values.values()]
        return self.noise.channels(mu, 1.0 if self.even else self.sigma[rows, None], values)

    def log_terms(self, rows: Array, channels: list[Array]) -> Array:
        """(fits, k, m); zero for an observation that is missing."""
        y = self.y[rows, None]
        terms = self.noise.log_density(y, *channels)
        if self.limits is not None and (limits := self.limits[rows, None]).any():
            below, above = self.noise.tails(y, *channels)
            terms = np.where(limits == 0, terms, np.where(limits < 0, below, above))
        return terms if self.even else np.where(self.used[rows, None], terms, 0)

    def __call__(self, rows: Array, v: Array, kept: list[Array] | None = None) -> Evaluated:
        """The predictions go into `kept`, a block of fits at a time."""
        w, slopes = self.to_w(rows, v)
        x, (mean, root) = self.to_x(rows, w), self.plan.prior.gaussian
        log_p, squares = np.zeros((2, len(v), v.shape[2]))
        step = max(1, BLOCK // (v.shape[2] * self.m))
        for part in (slice(i, i + step) for i in range(0, len(v), step)):
            mu, own = self.curves(x[part]), rows[part]
            if kept is not None:
                kept.append(mu.copy())
            if self.likelihood.least_squares:
                mu -= self.y[own, None]
                if not self.even:
                    mu *= self.weights[own, None]
                squares[part] = np.einsum("pkm,pkm->pk", mu, mu)
            else:
                log_p[part] = self.log_terms(own, self.channels(own, x[part], mu)).sum(axis=2)
        log_p -= (
            self.counts[rows, None] * np.log(squares) if self.plan.integrated else squares
        ) / 2
        if len(root):
            log_p -= np.square(root @ (w - mean[:, None])).sum(axis=1) / 2
        for j, common, scales in self._own_scales:
            log_p += np.log((common**2 + x[:, j] ** 2) / (scales[rows, None] ** 2 + x[:, j] ** 2))
        log_slope = np.log(slopes.prod(axis=1))
        defined = log_p + log_slope < np.inf
        return Evaluated(
            np.where(defined, log_p, -np.inf), np.where(defined, log_slope, 0), x, squares
        )

    def draw_scale(self, rng: np.random.Generator, rows: Array, squares: Array) -> Array | None:
        """For each point, if the scale of the noise is integrated out."""
        if not self.plan.integrated:
            return None
        counts, which = np.unique(self.counts[rows], return_inverse=True)
        draws = rng.chisquare(counts[:, None], (len(counts), squares.shape[1]))
        return np.sqrt(squares / draws[which])

    def information(self, rows: Array, channels: list[Array], squares: Array) -> list[Array]:
        """Of each channel and observation (fits, 1, m), at one point of each fit."""
        if self.likelihood.least_squares:
            scale = self.counts[rows, None] / squares if self.plan.integrated else 1.0
            return [(self.weights[rows] ** 2 * scale)[:, None]]
        if isinstance(self.noise, NoiseFunction):  # the mean square of the score estimates it
            here, found = self.log_terms(rows, channels), []
            spread = np.abs(self.y[rows, None] - channels[0]).mean(axis=2, keepdims=True)
            for i, size in enumerate([spread, *map(np.abs, channels[1:])]):
                moved = [own + 1e-4 * size * (i == j) for j, own in enumerate(channels)]
                scores = (self.log_terms(rows, moved) - here) / (1e-4 * size)
                found.append(np.square(scores).mean(axis=2, keepdims=True) * self.used[rows, None])
            return found
        found = self.noise.information(self.y[rows, None], *channels)
        shares: Any = self.used[rows, None]
        if self.limits is not None:  # a limit that the curve passes with ease says nothing
            doubt = np.abs(np.expm1(self.log_terms(rows, channels))) ** (2 / 3)
            shares = np.where(self.limits[rows, None] != 0, doubt, shares)
        return [own * shares for own in found]

    def linearise(self, rows: Array, v: Array, steps: Array, mass: bool) -> tuple[Array, ...]:
        """The log density, gradient and Gauss-Newton matrix at v (fits, n), by differences.

        The density is that of v if `mass`, and else that of w.
        """
        points = v[:, :, None] + steps[:, :, None] * np.eye(self.n, self.n + 1, 1)
        found = self(rows, points, kept := list[Array]())
        mu = np.concatenate(kept)
        log_p = found.log_p + found.log_slope if mass else found.log_p
        channels = self.channels(rows, found.x, mu)
        first = [own[:, :1] if np.ndim(own) == 3 else own for own in channels]
        H = np.zeros((len(v), self.n, self.n))
        information = self.information(rows, first, found.squares[:, :1])
        for own, weight in zip(channels, information, strict=False):
            if np.ndim(own) == 3 and own.shape[1] > 1:
                J = (own[:, 1:] - own[:, :1]) * np.sqrt(weight)
                H += J @ J.transpose(0, 2, 1)
        H /= steps[:, :, None] * steps[:, None]
        slopes, root = self.to_w(rows, v[:, :, None])[1], self.plan.prior.gaussian.root
        H += slopes * (root.T @ root) * slopes.transpose(0, 2, 1)
        # A flat prior between two bounds is logistic in v. Beside one bound, this limits the step.
        share = 2 * slopes[:, :, 0] / (self.high - self.low)[rows]
        bounded = self.has_low | self.has_high
        H[:, range(self.n), range(self.n)] += (
            bounded * np.maximum(share, 0.1) * (1 if mass else 1e-3)
        )
        return log_p[:, 0], (log_p[:, 1:] - log_p[:, :1]) / steps, H
