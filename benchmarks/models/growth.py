"""Saturation, dose-response and growth curves."""

from __future__ import annotations

import numpy as np

from benchmarks.models.model import (
    Array,
    Value,
    model,
)


@model(np.geomspace(0.5, 50, 20), 0.3, (0, 20), (0, 100), infer_noise=True)
def michaelis_menten(s: Array, v_max: Value, k_m: Value) -> Array:
    return v_max * s / (k_m + s)


@model(np.geomspace(0.1, 1000, 24), 0.1, (0, 10), (0.01, 1e4))
def langmuir(pressure: Array, capacity: Value, half_pressure: Value) -> Array:
    """An isotherm whose bounds span six decades on a linear scale."""
    return capacity * pressure / (half_pressure + pressure)


@model(np.linspace(-9, -4, 24), 4, (-20, 30), (50, 150), (-10, -3), (0.3, 4), infer_noise=True)
def dose_response(
    log_dose: Array, bottom: Value, top: Value, log_ec50: Value, slope: Value
) -> Array:
    return bottom + (top - bottom) / (1 + 10 ** (slope * (log_ec50 - log_dose)))


@model(np.linspace(0, 24, 30), 0.05, (0.1, 3), (0.02, 1), (0, 15))
def gompertz(t: Array, plateau: Value, rate: Value, lag: Value) -> Array:
    return plateau * np.exp(-np.exp(np.minimum(rate * np.e / plateau * (lag - t) + 1, 4)))


@model(np.linspace(1, 12, 24), 6, (20, 150), (0.02, 1), (-3, 1), infer_noise=True)
def von_bertalanffy(age: Array, length: Value, rate: Value, age_zero: Value) -> Array:
    """The length of a fish, from weak data."""
    return length * (1 - np.exp(-rate * (age - age_zero)))


@model(np.linspace(0, 40, 40), 0.15, (1, 10), (0.1, 1.5), (5, 35), (0.1, 5))
def richards(t: Array, plateau: Value, rate: Value, midpoint: Value, shape: Value) -> Array:
    return plateau * np.exp(-np.log1p(shape * np.exp(-rate * (t - midpoint))) / shape)


@model(
    np.linspace(0, 8, 40),
    0.03,
    (0.5, 1.5),
    (-0.05, 0.05),
    (-0.5, 0.4),
    (-0.05, 0.05),
    (1, 7),
    (0.5, 5),
)
def protein_unfolding(
    urea: Array,
    folded: Value,
    folded_slope: Value,
    unfolded: Value,
    unfolded_slope: Value,
    midpoint: Value,
    m_value: Value,
) -> Array:
    share = 1 / (1 + np.exp(m_value * (midpoint - urea)))
    return (1 - share) * (folded + folded_slope * urea) + share * (unfolded + unfolded_slope * urea)


@model(
    np.arange(4, 365, 8),
    0.03,
    (0, 0.4),
    (0.1, 0.8),
    (60, 180),
    (3, 30),
    (200, 330),
    (3, 30),
    (-0.1, 0.1),
    infer_noise=True,
)
def phenology(
    day: Array,
    winter: Value,
    gain: Value,
    spring: Value,
    rise: Value,
    autumn: Value,
    fall: Value,
    drift: Value,
) -> Array:
    """A year of a vegetation index, as a double logistic."""
    season = (np.tanh((day - spring) / (2 * rise)) - np.tanh((day - autumn) / (2 * fall))) / 2
    return winter + gain * season + drift * day / 365
