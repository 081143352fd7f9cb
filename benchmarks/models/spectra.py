"""Spectra with one peak or several."""

from __future__ import annotations

import numpy as np

from benchmarks.models.model import (
    Array,
    Value,
    gaussian,
    lorentzian,
    model,
    sort_terms,
)


@model(np.linspace(6540, 6590, 50), 1, (0, 6), (6545, 6585), (0.7, 8), (5, 15))
def faint_line(
    wavelength: Array, height: Value, centre: Value, width: Value, continuum: Value
) -> Array:
    """An emission line that is often barely detected."""
    return continuum + gaussian(wavelength, height, centre, width)


@model(
    np.linspace(27, 31, 60),
    10,
    (50, 1000),
    (27.5, 30.5),
    (0.05, 0.6),
    (0, 1),
    (0, 200),
    infer_noise=True,
)
def pseudo_voigt(
    angle: Array, height: Value, centre: Value, width: Value, mixing: Value, background: Value
) -> Array:
    square = ((angle - centre) / width) ** 2
    bell = np.exp(-0.693147 * np.minimum(square, 80))
    return background + height * (mixing / (1 + square) + (1 - mixing) * bell)


@model(np.linspace(-5, 5, 60), 0.15, (0.1, 2), (-5, 5), (-4, 4), (0.1, 2), (0, 2))
def fano(
    energy: Array, scale: Value, asymmetry: Value, centre: Value, width: Value, background: Value
) -> Array:
    detuning = (energy - centre) / width
    return background + scale * (asymmetry + detuning) ** 2 / (1 + detuning**2)


@model(
    np.linspace(0, 20, 60),
    0.15,
    *[(0.5, 10), (2, 18), (0.3, 2.5)] * 2,
    (-1, 1),
    canonical=sort_terms(2, 3),
)
def two_gaussians(
    x: Array, a1: Value, c1: Value, w1: Value, a2: Value, c2: Value, w2: Value, offset: Value
) -> Array:
    return offset + gaussian(x, a1, c1, w1) + gaussian(x, a2, c2, w2)


@model(
    np.linspace(0, 100, 80),
    0.2,
    *[(1, 10), (5, 95), (1, 6)] * 3,
    (0, 3),
    canonical=sort_terms(3, 3),
)
def three_lorentzians(
    x: Array,
    a1: Value,
    c1: Value,
    w1: Value,
    a2: Value,
    c2: Value,
    w2: Value,
    a3: Value,
    c3: Value,
    w3: Value,
    offset: Value,
) -> Array:
    return (
        offset + lorentzian(x, a1, c1, w1) + lorentzian(x, a2, c2, w2) + lorentzian(x, a3, c3, w3)
    )


@model(
    np.linspace(0, 120, 120),
    0.25,
    *[pair for c in range(10, 120, 20) for pair in [(1, 10), (c - 7, c + 7), (1, 5)]],
    (0, 3),
    (-0.02, 0.02),
)
def raman_bands(
    x: Array,
    a1: Value,
    c1: Value,
    w1: Value,
    a2: Value,
    c2: Value,
    w2: Value,
    a3: Value,
    c3: Value,
    w3: Value,
    a4: Value,
    c4: Value,
    w4: Value,
    a5: Value,
    c5: Value,
    w5: Value,
    a6: Value,
    c6: Value,
    w6: Value,
    offset: Value,
    slope: Value,
) -> Array:
    """Six assigned bands, each in its own window, on a sloping background."""
    bands = [(a1, c1, w1), (a2, c2, w2), (a3, c3, w3), (a4, c4, w4), (a5, c5, w5), (a6, c6, w6)]
    return sum((lorentzian(x, *band) for band in bands), offset + slope * x)
