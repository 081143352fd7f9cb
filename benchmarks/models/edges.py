"""Kinks and edges."""

from __future__ import annotations

import numpy as np

from benchmarks.models.model import (
    Array,
    Value,
    gaussian,
    model,
)


@model(np.linspace(0, 10, 40), 0.5, (-5, 5), (-3, 3), (-3, 3), (1, 9), infer_noise=True)
def broken_line(x: Array, level: Value, before: Value, after: Value, knot: Value) -> Array:
    return level + before * np.minimum(x - knot, 0) + after * np.maximum(x - knot, 0)


@model(np.linspace(50, 150, 40), 0.03, (0.3, 3), (70, 140), (0.1, 0.7))
def order_parameter(temperature: Array, scale: Value, critical: Value, exponent: Value) -> Array:
    return scale * np.maximum(1 - temperature / critical, 1e-30) ** exponent


@model(np.linspace(-3, 3, 80), 0.001, (0, 0.02), (-1.5, 1.5), (0.3, 1.5), (0.05, 0.5), (0.99, 1.01))
def transit(
    t: Array, depth: Value, centre: Value, half_length: Value, ingress: Value, level: Value
) -> Array:
    """A trapezoidal dip in a light curve."""
    return level - depth * np.clip((half_length - np.abs(t - centre)) / ingress + 0.5, 0, 1)


@model(
    np.linspace(-30, 50, 70),
    0.03,
    (0.3, 2),
    (-10, 10),
    (0.5, 5),
    (0.1, 2),
    (0, 20),
    (1, 6),
    (-0.5, 0.5),
    (-0.01, 0.01),
)
def absorption_edge(
    energy: Array,
    jump: Value,
    edge: Value,
    blur: Value,
    height: Value,
    centre: Value,
    width: Value,
    offset: Value,
    slope: Value,
) -> Array:
    """An X-ray edge with its white line."""
    step = jump * (0.5 + np.arctan((energy - edge) / blur) / np.pi)
    return offset + slope * energy + step + gaussian(energy, height, centre, width)
