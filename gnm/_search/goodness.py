"""Whether an optimum is a plausible fit, judged by its residuals alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._data.overview import Overview
from .._density.mixed_target import MixedTarget
from .._density.set_target import SetTarget
from .._density.target import Target
from .._settings import SETTINGS
from .._types import Array

AnyTarget = Target | SetTarget | MixedTarget


class Goodness(NamedTuple):
    chi_square: float
    correlation: float  # of neighbouring residuals, where it is too high for chance; else 0
    constant: bool  # a constant fits about as well
    poor: bool  # that, or the structure is gross
    plausible: bool


class Residuals(NamedTuple):
    """Of one point."""

    scores: Array  # (m,) standard normal, if the model and its noise are right
    output: Array  # (1, outputs) of the model
    x: Array  # (1, n)
    prior: Array  # its residuals, which count as observations too


def residuals_at(target: AnyTarget, u: Array) -> Residuals:
    x = target.to_x(u[None])
    f, prior = target.model.evaluate(x, False).f, np.zeros(0)
    if isinstance(target, Target) and target.likelihood.least_squares:
        prior = target.prior.residuals(u)
    return Residuals(target.likelihood.normal_scores(f, x), f, x, prior)


def assess(target: Target, u: Array, data: Overview | None) -> Goodness:
    return goodness_of(target, residuals_at(target, u), data)


def goodness_of(
    target: AnyTarget,
    residuals: Residuals,
    data: Overview | None,
    fitted: int | None = None,
) -> Goodness:
    """`fitted` is the effective number of the model's parameters, where that is fewer."""
    from scipy.special import chdtrc, stdtr

    f, m, n = residuals.scores, target.m, fitted or target.n - target.likelihood.parameters
    chi_square, dof, rows = float(f @ f), m - n, m + len(residuals.prior)
    total, known = chi_square + residuals.prior @ residuals.prior, not target.likelihood.free_scale
    too_large = known and chdtrc(max(rows - n, 1), total) < SETTINGS.poor_level

    correlation, chance = 0.0, 1.0
    if dof >= 5 and chi_square > dof / 2:  # structure far below a known noise does no harm
        steps = np.diff(f if data is None else f[data.order])
        # Von Neumann's ratio. Fitting n parameters lowers the correlation by nearly n / m.
        correlation = min(1 - float(steps @ steps) / (2 * chi_square) + 0.7 * n / m, 0.99)
        chance = stdtr(dof, -correlation * math.sqrt(dof / max(1 - correlation**2, 1e-9)))
    structured = chance < SETTINGS.poor_level and correlation > SETTINGS.obvious_correlation / 2
    obvious = chance < SETTINGS.warning_level and correlation > SETTINGS.obvious_correlation

    constant, large = False, True
    if data is not None and dof > 0 and not data.level:
        gain, unexplained = _beside_a_constant(target, residuals, data)
        # A search gains about this much chi-square from noise alone.
        constant = unexplained > 0.5 and gain < 10 + 4 * n
        large = unexplained > SETTINGS.unexplained
    plausible = not (too_large or structured or constant)
    poor = constant or (obvious and correlation > SETTINGS.gross_correlation and large)
    return Goodness(chi_square, float(correlation * obvious), bool(constant), bool(poor), plausible)


def _beside_a_constant(
    target: AnyTarget, residuals: Residuals, data: Overview
) -> tuple[float, float]:
    """Twice the log likelihood that the fit gains on a constant, and the share that it leaves."""
    likelihood, (_, f, x, _), m = target.likelihood, residuals, target.m
    if likelihood.least_squares or data.observations.has_covariance:
        squares, flat = float(f[0] @ f[0]), data.constant_squares
        gain = (
            m * math.log(flat / squares + 1e-300)
            if likelihood.free_scale and squares
            else flat - squares
        )
        return gain, squares / flat if flat else math.inf * squares
    parts = f[:, :m].reshape(data.observations.parts, -1)
    if not np.ptp(parts, axis=1).any():
        return 0.0, 1.0
    level = np.tile(np.repeat(parts.mean(axis=1), parts.shape[1]), (2, f.shape[1] // m))
    own = np.vstack([x[0, len(x.T) - likelihood.parameters :], likelihood.start(level[:1])])
    flat = np.fmin.reduce(likelihood.squares_of_output(level, own)[:, 0], initial=np.inf)
    gain = float(flat - likelihood.squares_of_output(f, x)[0, 0])
    return gain, math.exp(-max(gain, 0) / m)
