"""Circuits and images."""

from __future__ import annotations

import numpy as np

from benchmarks.models.model import (
    Array,
    Value,
    model,
    pixels,
    sort_terms,
)


@model(np.geomspace(0.1, 1e5, 30), 4, (1, 100), (20, 500), (-6, -3), (0.5, 1), (0, 100))
def randles(
    omega: Array, series: Value, transfer: Value, log_q: Value, exponent: Value, warburg: Value
) -> Array:
    """The complex impedance of an electrochemical cell with a constant-phase element."""
    faradaic = transfer + warburg * (1 - 1j) / np.sqrt(omega)
    layer = 10**log_q * np.exp(0.5j * np.pi * exponent) * omega**exponent
    return series + faradaic / (1 + layer * faradaic)


@model(np.linspace(100, 2000, 50), 0.1, (0.2, 3), (200, 1800), (0.5, 20), infer_noise=True)
def rlc_gain(frequency: Array, gain: Value, resonance: Value, quality: Value) -> Array:
    ratio = frequency / resonance
    return gain / np.sqrt((1 - ratio**2) ** 2 + (ratio / quality) ** 2)


@model(np.geomspace(1e-6, 0.1, 25), 0.005, (-14, -7), (1, 2.5), (0, 5))
def diode(current: Array, log_saturation: Value, ideality: Value, resistance: Value) -> Array:
    return 0.02585 * ideality * np.log1p(current / 10**log_saturation) + resistance * current


@model(
    np.geomspace(0.01, 1e4, 50),
    0.5,
    (-20, 40),
    (-1, 3),
    (-0.5, 2),
    (-1, 3),
    (0.5, 8),
    (2, 4),
    (-2, -0.5),
)
def amplifier(
    frequency: Array,
    gain: Value,
    log_zero: Value,
    log_pole: Value,
    log_resonance: Value,
    quality: Value,
    log_cutoff: Value,
    log_coupling: Value,
) -> Array:
    """The gain in decibels of a shelf, a resonant stage and two roll-offs.

    The three real poles have ranges that do not overlap, so they cannot swap.
    """
    square = frequency**2
    shelf = (1 + square / 100**log_zero) / (1 + square / 100**log_pole)
    ratio = square / 100**log_resonance
    loss = ((1 - ratio) ** 2 + ratio / quality**2) * (1 + square / 100**log_cutoff)
    return gain + 10 * np.log10(shelf / loss / (1 + 100**log_coupling / square))


@model(pixels(11), 3, (10, 200), (2, 8), (2, 8), (0.8, 3), (0.8, 3), (-0.8, 0.8), (0, 50))
def beam_spot(
    xy: Array,
    height: Value,
    x0: Value,
    y0: Value,
    x_width: Value,
    y_width: Value,
    correlation: Value,
    background: Value,
) -> Array:
    u, v = (xy[0] - x0) / x_width, (xy[1] - y0) / y_width
    square = (u * u - 2 * correlation * u * v + v * v) / (1 - correlation**2)
    return background + height * np.exp(-np.minimum(square, 120) / 2)


@model(pixels(10), 3, *[(15, 150), (1, 8), (1, 8)] * 2, (1, 3), (0, 30), canonical=sort_terms(2, 3))
def two_stars(
    xy: Array,
    a1: Value,
    x1: Value,
    y1: Value,
    a2: Value,
    x2: Value,
    y2: Value,
    seeing: Value,
    sky: Value,
) -> Array:
    """Two stars with one Moffat profile."""
    first = a1 / (1 + ((xy[0] - x1) ** 2 + (xy[1] - y1) ** 2) / seeing**2) ** 2
    second = a2 / (1 + ((xy[0] - x2) ** 2 + (xy[1] - y2) ** 2) / seeing**2) ** 2
    return sky + first + second
