"""Whether an optimum is a plausible fit, judged by its residuals alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._data.outline import Outline
from .._density.target import Target
from .._settings import SETTINGS
from .._types import Array

_OBVIOUS = 0.3  # a smaller serial correlation is not obvious, however many data prove it
# Gross structure has this correlation, and leaves this share of the data's variance unexplained.
_GROSS, _UNEXPLAINED = 0.6, 0.005


class Goodness(NamedTuple):
    chi_square: float
    correlation: float  # of neighbouring residuals, where it is too high for chance; else 0
    constant: bool  # a constant fits about as well
    poor: bool  # that, or the structure is gross
    plausible: bool


def assess(target: Target, u: Array, data: Outline | None) -> Goodness:
    from scipy.special import chdtrc, stdtr

    F, m, n = target.residuals(u[None]), target.m, target.n
    f, known = (F * target.weigh(F)[1])[0, :m], target.likelihood.groups is None
    chi_square, squares, dof = float(f @ f), float(F[0, :m] @ F[0, :m]), m - n
    total, rows = float(F[0] @ F[0]), F.shape[1]  # the prior's residuals are observations too
    too_large = known and chdtrc(max(rows - n, 1), total) < SETTINGS.poor_level

    correlation, chance = 0.0, 1.0
    if dof >= 5 and chi_square > dof / 2:  # structure far below a known noise does no harm
        steps = np.diff(f if data is None else f[data.order])
        # Von Neumann's ratio. Fitting n parameters lowers the correlation by nearly n / m.
        correlation = min(1 - float(steps @ steps) / (2 * chi_square) + 0.7 * n / m, 0.99)
        chance = stdtr(dof, -correlation * math.sqrt(dof / max(1 - correlation**2, 1e-9)))
    structured = chance < SETTINGS.poor_level and correlation > _OBVIOUS / 2
    obvious = chance < SETTINGS.warning_level and correlation > _OBVIOUS

    constant = False
    if data is not None and dof > 0 and squares > data.constant_squares / 2:
        gain = (
            data.constant_squares - squares
            if known
            else m * math.log(data.constant_squares / squares + 1e-300)
        )
        # A search gains about this much chi-square from noise alone. A constant model gains none.
        constant = gain < 10 + 4 * n and not (n == 1 and abs(gain) < 1e-6)
    plausible = not (too_large or structured or constant)
    large = data is None or squares > _UNEXPLAINED * data.constant_squares
    poor = constant or (obvious and correlation > _GROSS and large)
    return Goodness(chi_square, float(correlation * obvious), bool(constant), bool(poor), plausible)
