"""Oscillations, fringes and orbits."""

from __future__ import annotations

import numpy as np

from benchmarks.models.model import (
    PHASE,
    TURN,
    Array,
    Value,
    gaussian,
    model,
    positive_amplitude,
    sort_terms,
)

NIGHTS = np.sort(np.random.default_rng(1).uniform(-40, 40, 40))


@model(
    np.linspace(0, 10, 50),
    0.4,
    (-5, 5),
    (0.05, 2),
    PHASE,
    (-2, 2),
    canonical=positive_amplitude(0, 2),
)
def sinusoid(t: Array, amplitude: Value, frequency: Value, phase: Value, offset: Value) -> Array:
    return offset + amplitude * np.sin(TURN * frequency * t + phase)


@model(np.linspace(0, 8, 70), 0.15, (0.5, 5), (0.02, 1), (0.2, 3), PHASE, (-1, 1), infer_noise=True)
def ringdown(
    t: Array, amplitude: Value, damping: Value, frequency: Value, phase: Value, offset: Value
) -> Array:
    return offset + amplitude * np.exp(-damping * t) * np.cos(TURN * frequency * t + phase)


@model(np.linspace(0, 4, 50), 0.05, (0.5, 20), (-10, 10), (0.5, 1), canonical=np.abs)
def rabi(t: Array, drive: Value, detuning: Value, contrast: Value) -> Array:
    """Driven spin flips, which do not show the sign of the detuning."""
    square = drive**2 + detuning**2
    return contrast * drive**2 / square * np.sin(np.sqrt(square) * t / 2) ** 2


@model(np.linspace(-5, 5, 80), 0.2, (2, 10), (-2, 2), (1, 4), (0.1, 1), (1, 10), PHASE, (0, 2))
def fringes(
    x: Array,
    height: Value,
    centre: Value,
    width: Value,
    visibility: Value,
    wavenumber: Value,
    phase: Value,
    dark: Value,
) -> Array:
    return dark + gaussian(x, height, centre, width) * (
        1 + visibility * np.cos(wavenumber * x + phase)
    )


@model(
    np.linspace(-4, 4, 60),
    0.5,
    *[(0.3, 3), (0.1, 1.5), PHASE] * 2,
    (-1, 1),
    canonical=sort_terms(2, 3),
)
def two_tones(
    t: Array,
    a1: Value,
    f1: Value,
    phase1: Value,
    a2: Value,
    f2: Value,
    phase2: Value,
    offset: Value,
) -> Array:
    return offset + a1 * np.sin(TURN * f1 * t + phase1) + a2 * np.sin(TURN * f2 * t + phase2)


@model(NIGHTS, 3, (5, 50), (8, 60), (0, 0.7), PHASE, PHASE, (-20, 20), (-0.2, 0.2))
def radial_velocity(
    t: Array,
    amplitude: Value,
    period: Value,
    eccentricity: Value,
    periastron: Value,
    phase: Value,
    systemic: Value,
    trend: Value,
) -> Array:
    """A Keplerian orbit. Three Newton steps solve Kepler's equation well within the noise."""
    mean = TURN * t / period + phase
    anomaly = mean + eccentricity * np.sin(mean)
    for _ in range(3):
        error = anomaly - eccentricity * np.sin(anomaly) - mean
        anomaly = anomaly - error / (1 - eccentricity * np.cos(anomaly))
    root, cosine = np.sqrt(1 - eccentricity**2), np.cos(anomaly)
    along = root * np.cos(periastron) * cosine - np.sin(periastron) * np.sin(anomaly)
    return systemic + trend * t + amplitude * root * along / (1 - eccentricity * cosine)
