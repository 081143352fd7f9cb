"""The likelihood of y given a measured x, with the true x integrated out.

The true x comes from a population. Given the measured x it is pulled towards that, and is narrower.

For a line, the curve's slope carries that mean and variance over to y exactly.

For a curve, the error's normal density is written as a sum of narrower ones, on nodes about the
measured x. Over each, the curve is nearly straight, so the likelihood is a sum of the same terms.
That holds however small the noise on y is, where plain quadrature would need ever more nodes. The
rows are then the channels of one distribution with the sum's mean and variance, and a further row
with the log of the ratio of the sum to it.

The population's mean and sd have the priors that the measured x give each. The mean is less certain
where the sd is larger, and that further row carries the factor for this too.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays.linalg import log_sum_exp
from .._model.link import Link
from .._types import Array
from .scoring import Scored
from .true_x import Population

# In units of sigma_x. Each term has the sd `WIDTH`, and their sum is within 1% of a normal density.
SPACING, WIDTH = 0.6, 0.36
NODES = SPACING * np.arange(-7, 8)
_CENTRE = len(NODES) // 2


@dataclass(frozen=True, eq=False)
class MeasuredX(Scored):
    """To first order in the errors of d predictors. Their populations are normal."""

    x: Array = field(kw_only=True)  # (d, m) measured, less what other predictors explain
    errors: Array = field(kw_only=True)  # (d, m) each with the sign of its shift
    populations: list[Population] = field(kw_only=True)
    correlation: Array = field(kw_only=True)  # (d, d) of the true values
    of_x: Link = field(kw_only=True)  # from the noise's parameters to a row of means and one of sds
    # (2, populations) the sd of each mean's prior, and the typical variance of the errors
    doubts: Array = field(kw_only=True)
    # For one predictor: which of the populations each point has, where sets differ in spread.
    members: Array | None = field(default=None, kw_only=True)

    @property
    def parameters(self) -> int:  # type: ignore[override]
        return max(self.link.count, self.of_x.count)

    def values(self, x: Array, group: Array) -> dict[str, Any]:
        return super().values(x[:, : x.shape[1] - self.parameters + self.link.count], group)

    def _population(self, x: Array) -> Array:
        """The means and the sds, (2, k, d, 1 or m)."""
        values = self.of_x(x[:, x.shape[1] - self.parameters :]).transpose(1, 0, 2)
        return values[..., None] if self.members is None else values[:, :, None, self.members]

    def start(self, f: Array) -> Array:
        theta, known = super().start(f), np.array([own[:2] for own in self.populations]).T
        theta[self.of_x.columns[self.of_x.free]] = known[self.of_x.free]
        return theta

    def channels(self, f: Array, x: Array) -> list[Array]:
        (mean, sd), slopes, errors = self._population(x), self.slopes(f), self.errors
        gaps, carried = mean - self.x, slopes * errors
        if len(errors) == 1:
            weighted = carried / (errors**2 + sd**2)
        else:
            covariance = (sd * self.correlation * sd[:, None, :, 0])[:, None]
            covariance = covariance + errors.T[:, :, None] ** 2 * np.eye(len(errors))
            weighted = np.linalg.solve(covariance, carried.transpose(0, 2, 1)[..., None])
            weighted = weighted[..., 0].transpose(0, 2, 1)
        mu = f[:, : len(self.y)] + (weighted * gaps).sum(axis=1)
        across = np.maximum((slopes * slopes - weighted * carried).sum(axis=1), 0)
        own = self.noise.channels(mu, self.sigma, self.values(x, self.group), across)
        return [*own, self._coupling(x)]

    def _coupling(self, x: Array) -> Array:
        """Each observation's share (k, 1) of the log factor that couples mean and sd."""
        mean, sd = self.of_x(x[:, x.shape[1] - self.parameters :]).transpose(1, 0, 2)
        (centre, size), (error, variance) = (
            np.array([own[:2] for own in self.populations]).T,
            self.doubts,
        )
        ratio = (sd**2 + variance) / (size**2 + variance)
        log_factor = ((mean - centre) / error) ** 2 * (1 - 1 / ratio) - np.log(ratio)
        return log_factor.sum(axis=1, keepdims=True) / (2 * len(self.y))

    def shape(self, outputs: int) -> tuple[int, int]:
        return len(self.y), len(self.y) * (self.noise.channel_count + 1)

    @cached_property
    def _single(self) -> Scored:
        return Scored(self.noise, self.link, self.y, self.sigma, self.group, self.limits)

    def log_terms(self, channels: list[Array]) -> Array:
        return self._single.log_terms(channels[:-1]) + channels[-1]

    def weigh(self, F: Array, squares: Array) -> tuple[Array, Array]:
        """The last rows have a score of one. Their weight only keeps a step's change small."""
        weights, misfit = self._single.weigh(F[:, : -len(self.y)], squares)
        ones = np.ones((len(F), len(self.y)))
        return np.hstack([weights, ones]), np.hstack([misfit, -ones])

    def least_squares_near(self, F: Array, squares: Array) -> tuple[Array, Array]:
        parts = self._single.least_squares_near(F[:, : -len(self.y)], squares)
        weights, misfit = (np.pad(part, [(0, 0), (0, len(self.y))]) for part in parts)
        return weights, misfit

    def tails(self, f: Array, x: Array) -> tuple[Array, Array]:
        return self.noise.tails(self.y, *self.channels(f, x)[:-1])


@dataclass(frozen=True, eq=False)
class MeasuredXOnNodes(MeasuredX):
    """For one predictor. The model's output is at x, and then at each other node."""

    valid: Array = field(kw_only=True)  # (nodes, m) where the model is defined

    def on_nodes(self, f: Array) -> tuple[Array, Array, Array]:
        """The curve (nodes, k, m), its slope and its second derivative, in units of sigma_x."""
        f = f.reshape(len(f), len(NODES), -1).transpose(1, 0, 2)
        curve = np.concatenate([f[1 : _CENTRE + 1], f[:1], f[_CENTRE + 1 :]])
        curve[np.broadcast_to(~self.valid[:, None], curve.shape)] = np.nan
        rises = np.diff(curve, axis=0, prepend=np.nan, append=np.nan) / SPACING
        behind, ahead = rises[:-1], rises[1:]
        behind, ahead = (
            np.where(np.isnan(behind), ahead, behind),
            np.where(np.isnan(ahead), behind, ahead),
        )
        return curve, (ahead + behind) / 2, (ahead - behind) / SPACING

    def _terms(self, f: Array, x: Array) -> tuple[Array, Array, Array]:
        """The log weight (nodes, k, m) of each node, and the curve's mean and variance over it."""
        (mean, sd), (curve, slope, bend) = self._population(x)[:, :, 0], self.on_nodes(f)
        errors, nodes = np.abs(self.errors[0]), NODES[:, None, None]
        narrow = (WIDTH * errors) ** 2
        terms, pull, precision = self.populations[0].log_terms(
            self.x[0] + nodes * errors, narrow, mean, sd
        )
        total = log_sum_exp(terms)
        shares = np.exp(terms - total)
        shift = (shares * pull).sum(axis=0)
        spread = (shares * (pull * pull - precision)).sum(axis=0) - shift * shift
        shift, variance = WIDTH**2 * errors * shift, WIDTH**2 * (1 + narrow * spread)
        mu = curve + slope * shift + bend * (variance + shift * shift) / 2
        across = (slope + bend * shift) ** 2 * variance + (bend * variance) ** 2 / 2
        mu = np.where((mu > self.noise.domain[0]) | np.isnan(mu), mu, curve)
        known = np.isfinite(mu + across) & (mu > self.noise.domain[0])
        log_w = np.where(known, total - nodes**2 / (2 - 2 * WIDTH**2), -np.inf)
        centre = curve[_CENTRE]  # if that is not finite, neither is the likelihood
        return log_w - log_sum_exp(log_w), np.where(known, mu, centre), np.where(known, across, 0)

    def _mixed(self, f: Array, x: Array) -> tuple[Array, list[Array], list[Array]]:
        """The log weights, the channels at each node, and those of the sum's mean and variance."""
        (log_w, mu, across), values = self._terms(f, x), self.values(x, self.group)
        weights = np.exp(log_w)
        mean = (weights * mu).sum(axis=0)
        variance = (weights * (across + (mu - mean) ** 2)).sum(axis=0)
        each = self.noise.channels(mu, self.sigma, values, across)
        return log_w, each, self.noise.channels(mean, self.sigma, values, variance)

    def channels(self, f: Array, x: Array) -> list[Array]:
        log_w, each, whole = self._mixed(f, x)
        exact = log_sum_exp(log_w + self._single.log_terms(each))
        return [*whole, exact - self._single.log_terms(whole) + self._coupling(x)]

    def tails(self, f: Array, x: Array) -> tuple[Array, Array]:
        log_w, each, _ = self._mixed(f, x)
        below, above = (log_sum_exp(log_w + tail) for tail in self.noise.tails(self.y, *each))
        return below, above
