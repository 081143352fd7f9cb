"""Likelihoods that are not least squares, in the form of Fisher scoring.

The rows are the channels of each observation's distribution: all the locations, then all the log
scales, and so on. The weight of a row is the root of its Fisher information. Scores are
differences in the channels, which cost no call of the model. Weights and scores only shape
proposals, so their errors cost speed and never exactness.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays.batch import rows_of_each
from .._model.link import Link
from .._types import Array
from .likelihood import Likelihood
from .noise import Noise

STEP = 1e-4  # of a difference, in sds of one observation
SLOPE_STEP = 1e-3  # of the difference along x, as a share of sigma_x
_CHAIN_STEP = 1e-6  # relative
_FARTHEST_SCORE = 38.0  # beyond it a normal tail underflows


@dataclass(frozen=True, eq=False)
class Scored(Likelihood):
    """Independent observations. The model's output is mu, then mu at each shifted predictor."""

    noise: Noise = field()
    link: Link = field()
    y: Array  # (m,)
    sigma: Any  # a number, or (m,)
    group: Array = field()
    limits: Array | None = None
    steps: Any = SLOPE_STEP  # (predictors, m) of the shifts, as a share of sigma_x
    least_squares = False

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return self.link.count

    @cached_property
    def free_scale(self) -> bool:  # type: ignore[override]
        free = zip(self.link.names, self.link.free.any(axis=0), strict=True)
        return any(flag for name, flag in free if name not in self.noise.shapes)

    def shape(self, outputs: int) -> tuple[int, int]:
        return len(self.y), len(self.y) * self.noise.channel_count

    def channels(self, f: Array, x: Array) -> list[Array]:
        m = len(self.y)
        across = np.square(self.slopes(f)).sum(axis=1) if f.shape[1] > m else None
        return self.noise.channels(f[:, :m], self.sigma, self.values(x, self.group), across)

    def slopes(self, f: Array) -> Array:
        """(k, predictors, m): the change of the curve over each error on x."""
        m = len(self.y)
        return (f[:, m:].reshape(len(f), -1, m) - f[:, None, :m]) / self.steps

    def tails(self, f: Array, x: Array) -> tuple[Array, Array]:
        return self.noise.tails(self.y, *self.channels(f, x))

    def split(self, F: Array) -> list[Array]:
        """The channels of rows. One that is the same for all observations is a single column."""
        parts = np.split(F, F.shape[1] // len(self.y), axis=1)
        return [parts[0], *(c[:, :1] if (c == c[:, :1]).all() else c for c in parts[1:])]

    def log_terms(self, channels: list[Array]) -> Array:
        """The log likelihood (k, m) is their sum."""
        terms = self.noise.log_density(self.y, *channels)
        if self.limits is not None:
            at = np.flatnonzero(self.limits)
            own = [c if np.size(c) == 1 or c.shape[-1] == 1 else c[..., at] for c in channels]
            below, above = self.noise.of(at).tails(self.y[at], *own)
            terms[..., at] = np.where(self.limits[at] < 0, below, above)
        return terms

    def pointwise(self, f: Array, x: Array) -> Array:
        return self.log_terms(self.channels(f, x))

    def _rows(self, f: Array, x: Array) -> Array:
        shape = len(f), len(self.y)
        return np.concatenate([np.broadcast_to(c, shape) for c in self.channels(f, x)], axis=1)

    def expand(self, f: Array, J: Array | None, x: Array) -> tuple[Array, Array | None]:
        F, n = self._rows(f, x), x.shape[1] - self.parameters
        if J is None:
            return F, None
        G = np.zeros((*F.shape, x.shape[1]))
        if f.shape[1] == len(self.y) and not self.noise.follows_curve:
            G[:, : len(self.y), :n], first = J, n  # no other row depends on the model
        else:
            first = 0
        for j in range(first, x.shape[1]):
            if j < n:
                largest = np.abs(J[:, :, j]).max(axis=1, keepdims=True)
                h = _CHAIN_STEP * np.abs(f).max(axis=1, keepdims=True) / largest
                h = np.where((h > 0) & (h < np.inf), h, _CHAIN_STEP)
                df, dx = h * J[:, :, j], np.zeros(1)
            else:
                h = _CHAIN_STEP * np.where(x[:, [j]] != 0, np.abs(x[:, [j]]), 1)
                df, dx = np.zeros(1), h * (np.arange(x.shape[1]) == j)
            G[:, :, j] = (self._rows(f + df, x + dx) - self._rows(f - df, x - dx)) / (2 * h)
        return F, G

    def squares(self, F: Array) -> Array:
        """Minus twice the log likelihood."""
        return -2 * self.log_terms(self.split(F)).sum(axis=1, keepdims=True)

    def squares_of_output(self, f: Array, x: Array) -> Array:
        return -2 * self.log_terms(self.channels(f, x)).sum(axis=1, keepdims=True)

    def weigh(self, F: Array, squares: Array) -> tuple[Array, Array]:
        noise, channels = self.noise, self.split(F)
        (low, high), mu = noise.domain, channels[0]
        here, weights, scores = self.log_terms(channels), [], []
        for i, information in enumerate(noise.information(self.y, *channels)):
            room = np.minimum(mu - low, high - mu)
            step = STEP * (1.0 if i else np.minimum(information**-0.5, room))
            score, observed = self.derivatives(channels, i, step, here)
            if self.limits is not None:  # a limit far from the curve carries no information
                least = np.clip(observed, 1e-6 * information, information)
                information = np.where(
                    self.limits != 0, np.maximum(least, score**2 / 1e4), information
                )
            information = np.broadcast_to(information, mu.shape)
            if i == 0 and noise.discrete:
                information = self._no_further_than_the_data(information, score, channels, here)
            elif i == 1 and noise.scaled:
                information = information * self._scale_factor(information, score)
            weights.append(information)
            scores.append(score)
        return as_misfit(np.hstack(weights), np.hstack(scores))

    def derivatives(
        self, channels: list[Array], i: int, step: Any, here: Array
    ) -> tuple[Array, Array]:
        """The score of channel i and its observed information, each (k, m)."""
        ahead, behind = channels[i] + step, channels[i] - step
        up, down = (
            self.log_terms([*channels[:i], side, *channels[i + 1 :]]) for side in (ahead, behind)
        )
        return (up - down) / (ahead - behind), (2 * here - up - down) / step**2

    def _no_further_than_the_data(
        self, information: Array, score: Array, channels: list[Array], here: Array
    ) -> Array:
        """Raise the information where the misfit would exceed the deviance residual."""
        nearest = self.noise.nearest(self.y) + 0 * channels[0]
        deviance = 2 * np.fmax(self.log_terms([nearest, *channels[1:]]) - here, 0)
        return np.fmax(information, score**2 / (deviance + 2))

    def _scale_factor(self, information: Array, score: Array) -> Array:
        """With this factor, one step takes a normal scale to the rms of its group's residuals."""
        steps = sums_by(self.group, score) / sums_by(self.group, information)
        excess = np.maximum(2 * steps, -0.99)  # the mean square, less one
        return np.where(np.abs(excess) > 1e-9, excess / np.log1p(excess), 1)[:, self.group]

    def least_squares_near(self, F: Array, squares: Array) -> tuple[Array, Array]:
        """Weighted least squares in the locations, with the weights of a good fit."""
        noise, (mu, *others) = self.noise, self.split(F)
        nearest, information = noise.nearest(self.y), np.zeros_like(F)
        information[:, : len(self.y)] = noise.information(self.y, nearest, *others)[0]
        score = information.copy()
        score[:, : len(self.y)] *= nearest - mu
        return as_misfit(information, score)

    def normal_scores(self, f: Array, x: Array) -> Array:
        """A count or a limit gets a random place within its probability (Dunn and Smyth 1996)."""
        from scipy.special import ndtri

        if not self.noise.has_quantiles:  # then the misfit, in units of its sd
            misfit = self.weigh(self.expand(f, None, x)[0], x)[1][0, : len(self.y)]
            return -misfit / max(misfit.std(), 1e-300)
        below, above = np.exp(self.tails(f, x))[:, 0]
        if self.limits is not None:
            below, above = np.where(self.limits > 0, 1, below), np.where(self.limits < 0, 1, above)
        place = np.random.default_rng(0).random(len(self.y))
        left = place * below + (1 - place) * (1 - above)
        right = place * (1 - below) + (1 - place) * above
        z = np.where(left < right, ndtri(left), -ndtri(right))
        return np.clip(z, -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def start(self, f: Array) -> Array:
        theta, sigma = np.ones(self.parameters), np.broadcast_to(self.sigma, self.y.shape)
        for rows, columns in zip(rows_of_each(self.group), self.link.columns, strict=True):
            for name, j in zip(self.link.names, columns, strict=True):
                if j >= 0:
                    theta[j] = self.noise.guess(name, self.y[rows], f[0, rows], sigma[rows])
        return theta


def sums_by(group: Array, values: Array) -> Array:
    """The sums (k, groups) of values (k, m). Every group has a member."""
    if not group.any():
        return values.sum(axis=1, keepdims=True)
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    return np.add.reduceat(values.take(order, axis=1), np.cumsum(sizes) - sizes, axis=1)


def as_misfit(information: Array, score: Array) -> tuple[Array, Array]:
    """Weights and misfit, with zeros in the rows where either is not known."""
    weights = np.sqrt(information)
    misfit = -score / weights
    return np.where(np.isfinite(weights), weights, 0), np.where(np.isfinite(misfit), misfit, 0)
