"""What is kept of each fit: one row of numbers."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from .._settings import SETTINGS
from .._types import Array
from .density import Density
from .plan import Plan

# The quantiles that are kept. Others are interpolated in their normal scores.
LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
PROBABILITIES = np.concatenate([0.5 - LEVELS[::-1] / 2, [0.5], 0.5 + LEVELS / 2])
_HEAD, _EACH = 4, 3 + len(PROBABILITIES)


class Status(IntEnum):
    CONVERGED = 0
    LIMIT = 1
    MODES = 2
    POOR = 3
    UNCONVERGED = 4
    NO_DATA = 5


WORDS = ["converged", "only a limit", "several modes", "poor fit", "not converged", "no data"]


class Columns:
    """Views of the rows (fits, width). docs/format.md gives their order."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        self.status, self.confirmed, self.ess, self.figure = rows[:, :_HEAD].T
        each = rows[:, _HEAD:].reshape(len(rows), -1, _EACH)
        self.mean, self.std, self.mode = each[..., :3].transpose(2, 0, 1)
        self.quantiles = each[..., 3:]

    @staticmethod
    def blank(fits: int, outputs: int) -> Array:
        rows = np.full((fits, _HEAD + outputs * _EACH), np.nan)
        rows[:, :2] = Status.UNCONVERGED, 0
        return rows


class Table(Columns):
    def __init__(self, density: Density) -> None:
        super().__init__(self.blank(len(density.y), len(density.plan.outputs)))
        self.density, self.poor = density, np.zeros(len(density.y), bool)

    def _outputs(self, x: Array, scale: Array | None) -> Array:
        """(fits, outputs, k), from the problem's parameters and any integrated scale."""
        plan = self.density.plan
        values = dict(zip(plan.problem.prior.names, x.transpose(1, 0, 2), strict=True))
        if plan.integrated:
            values[plan.noise_names[0]] = scale
        own = [values[name] for name in (*plan.names, *plan.noise_names)]
        return np.stack([*own, *plan.derived(values)], axis=1)

    def summarise(self, rows: Array, x: Array, weights: Array, scale: Array | None) -> None:
        """From points (fits, n, k) with these weights, and their draws of any integrated scale."""
        weights = weights / weights.sum(axis=1, keepdims=True)
        values = self._outputs(x, scale)
        # A trial of no weight may be anything, so it takes the place of the heaviest.
        heaviest = np.take_along_axis(values, weights.argmax(axis=1)[:, None, None], axis=2)
        values = np.where(weights[:, None] > 1e-12, values, heaviest)
        self.mean[rows] = mean = (values @ weights[..., None])[..., 0]
        self.std[rows] = np.sqrt(np.square(values - mean[..., None]) @ weights[..., None])[..., 0]
        (fits, outputs, k), order = values.shape, values.argsort(axis=2)
        ordered = weights.ravel()[order + k * np.arange(fits)[:, None, None]]
        offsets = np.arange(fits * outputs).reshape(fits, outputs, 1)
        ends = (ordered.cumsum(axis=2) + offsets).ravel()
        # Between its quantiles, a sample of N draws holds N / (N + 1) of what they name.
        stretch = 1 + np.square(weights).sum(axis=1)[:, None, None]
        levels = (0.5 + (PROBABILITIES - 0.5) * stretch).clip(1e-6, 1 - 1e-6)
        places = order.ravel()[np.searchsorted(ends, levels + offsets)]
        self.quantiles[rows] = np.take_along_axis(values, places, axis=2)

    def fills_bounds(self) -> Array:
        """Which fits have a 95% interval that spans nearly all that a parameter's bounds allow."""
        density, n = self.density, len(self.density.plan.names)
        widths = np.where(density.plan.prior.flat, density.high - density.low, np.inf)[:, :n]
        spans = self.quantiles[:, :n, -2] - self.quantiles[:, :n, 1]
        return (spans > SETTINGS.each_filled * widths).any(axis=1)

    def describe(self, rows: Array, x: Array) -> None:
        """Note the best point (fits, n, 1) of each, its figure of fit, and whether that is poor."""
        from scipy.special import chdtrc

        density, noise = self.density, self.density.noise
        mu, used = density.curves(x), density.used[rows]
        if density.limits is not None:
            used = used & (density.limits[rows] == 0)
        trials, counts = 1 if noise.trials is None else noise.trials, used.sum(axis=1)
        y = density.y[rows] / trials
        errors = np.where(used, y - mu[:, 0], 0)
        squares = np.square(errors * density.weights[rows]).sum(axis=1, keepdims=True)
        self.mode[rows] = self._outputs(x, np.sqrt(squares / counts[:, None]))[..., 0]
        channels = density.channels(rows, x, mu)
        scores = errors * np.sqrt(density.information(rows, channels, squares)[0][:, 0])
        figure = chi_square = np.square(scores).sum(axis=1)
        dof, poor = np.maximum(counts - len(density.plan.names), 1), False
        if figure_name(density.plan) == "deviance":
            gain = density.log_terms(rows, [y[:, None]]) - density.log_terms(rows, channels)
            figure = 2 * (gain[:, 0] * used).sum(axis=1)
        if figure_name(density.plan) == "rms residual":
            figure = np.sqrt(np.square(errors).sum(axis=1) / counts)
        else:  # either statistic is too large by chance where counts are few
            poor = chdtrc(dof, np.minimum(figure, chi_square)) < SETTINGS.each_poor
        overview: Any = density.plan.problem.overview
        along = scores.clip(-3, 3)[:, overview.order]
        correlation = (along[:, 1:] * along[:, :-1]).sum(axis=1) / np.square(along).sum(axis=1)
        structured = chdtrc(1, counts * correlation**2) < 2 * SETTINGS.each_poor
        structured &= (correlation > 0.3) & (chi_square > dof / 2)
        self.figure[rows], self.poor[rows] = figure, poor | structured


def figure_name(plan: Plan) -> str:
    if plan.problem.noise.likelihood.free_scale or not plan.noise.has_quantiles:
        return "rms residual"
    return "deviance" if plan.noise.channel_count == 1 else "chi-square"
