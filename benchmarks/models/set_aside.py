"""Every third model of each kind. They are reported apart, and nothing is tuned on them."""

from __future__ import annotations

import numpy as np

from benchmarks.models.model import (
    PHASE,
    TURN,
    Array,
    Value,
    gaussian,
    lorentzian,
    model,
    pixels,
    positive_amplitude,
    sort_terms,
)


@model(np.geomspace(0.1, 100, 24), 0.2, (1, 20), (0.1, 30), (1, 200), infer_noise=True)
def substrate_inhibition(s: Array, v_max: Value, k_m: Value, k_i: Value) -> Array:
    return v_max * s / (k_m + s + s**2 / k_i)


@model(np.linspace(0, 1500, 20), 0.8, (3, 40), (0.005, 0.12), (0, 1), (0, 4))
def light_response(
    light: Array, capacity: Value, efficiency: Value, curvature: Value, respiration: Value
) -> Array:
    total, product = efficiency * light + capacity, efficiency * light * capacity
    root = np.sqrt(np.maximum(total**2 - 4 * curvature * product, 0))
    return 2 * product / (total + root) - respiration


@model(np.linspace(10, 500, 25), 40, (0.2, 5), (0, 0.02), infer_noise=True)
def ricker(stock: Array, productivity: Value, crowding: Value) -> Array:
    return productivity * stock * np.exp(-crowding * stock)


@model(
    np.linspace(-11, -3, 48),
    3,
    (-10, 10),
    *[(15, 80), (-10, -4), (0.5, 3)] * 2,
    canonical=lambda draws: np.roll(sort_terms(2, 3)(np.roll(draws, -1, axis=-1)), 1, axis=-1),
)
def biphasic_response(
    log_dose: Array,
    bottom: Value,
    a1: Value,
    log_k1: Value,
    n1: Value,
    a2: Value,
    log_k2: Value,
    n2: Value,
) -> Array:
    first = a1 / (1 + 10 ** (n1 * (log_k1 - log_dose)))
    return bottom + first + a2 / (1 + 10 ** (n2 * (log_k2 - log_dose)))


@model(np.geomspace(50, 1200, 24), 0.3, (-1, 1), (8, 60), (0.8, 2.5))
def dust_emission(
    wavelength: Array, log_scale: Value, temperature: Value, emissivity: Value
) -> Array:
    shape = (250 / wavelength) ** (3 + emissivity) / np.expm1(14388 / (wavelength * temperature))
    return 10 * 10**log_scale * shape * np.expm1(57.55 / temperature)


@model(
    np.linspace(-8, 8, 80),
    0.006,
    *[(0.02, 0.2), (-1, 1), (0.3, 3), (0.15, 0.7)],
    (0.01, 0.15),
    (3, 7),
    (0.15, 0.7),
    (0.95, 1.05),
    infer_noise=True,
)
def mossbauer(
    velocity: Array,
    depth: Value,
    shift: Value,
    splitting: Value,
    width: Value,
    depth2: Value,
    position2: Value,
    width2: Value,
    level: Value,
) -> Array:
    doublet = sum(lorentzian(velocity, depth, shift + s * splitting / 2, width) for s in (-1, 1))
    return level - doublet - lorentzian(velocity, depth2, position2, width2)


@model(
    np.linspace(0, 40, 90),
    0.25,
    *[pair for c in (8, 16, 24, 32) for pair in [(1, 10), (c - 4, c + 4), (0.5, 2)]],
    (0, 2),
    (-0.03, 0.03),
)
def chromatogram(
    t: Array,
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
    offset: Value,
    drift: Value,
) -> Array:
    peaks = [(a1, c1, w1), (a2, c2, w2), (a3, c3, w3), (a4, c4, w4)]
    return sum((gaussian(t, *peak) for peak in peaks), offset + drift * t)


@model(
    np.linspace(0, 5, 60),
    0.06,
    (-0.5, 0.5),
    (0.2, 4),
    PHASE,
    (0.7, 8),
    (0.3, 0.7),
    canonical=positive_amplitude(0, 2),
)
def ramsey(
    t: Array, contrast: Value, detuning: Value, phase: Value, dephasing: Value, offset: Value
) -> Array:
    return offset + gaussian(t, contrast, 0, dephasing) * np.cos(TURN * detuning * t + phase)


@model(
    np.linspace(-10, 10, 90), 0.2, (1, 10), (-2, 2), (0.15, 0.8), (1, 5), (0, 1), infer_noise=True
)
def double_slit(
    x: Array, height: Value, centre: Value, slit: Value, spacing: Value, dark: Value
) -> Array:
    envelope = np.sinc(slit * (x - centre) / np.pi)
    return dark + height * (envelope * np.cos(spacing * (x - centre))) ** 2


@model(
    np.sort(np.random.default_rng(2).uniform(-10, 10, 50)),
    0.06,
    (10, 14),
    (0.1, 0.8),
    (0.15, 0.7),
    PHASE,
    (0, 0.6),
    PHASE,
    (0, 0.3),
    PHASE,
)
def cepheid(
    t: Array,
    mean: Value,
    amplitude: Value,
    frequency: Value,
    phase: Value,
    ratio2: Value,
    phase2: Value,
    ratio3: Value,
    phase3: Value,
) -> Array:
    angle = TURN * frequency * t + phase
    overtones = ratio2 * np.cos(2 * angle + phase2) + ratio3 * np.cos(3 * angle + phase3)
    return mean + amplitude * (np.cos(angle) + overtones)


@model(np.geomspace(0.01, 10, 20), 2, (20, 200), (0.6, 1), (0.001, 20), infer_noise=True)
def inversion_recovery(t: Array, signal: Value, efficiency: Value, t1: Value) -> Array:
    return np.abs(signal * (1 - 2 * efficiency * np.exp(-t / t1)))


@model(
    np.geomspace(0.05, 48, 40),
    0.15,
    (2, 30),
    (0.5, 3),
    (0.5, 10),
    (0.01, 0.3),
    (3, 15),
    (0, 0.3),
    (0, 1),
)
def oral_dose(
    t: Array,
    fast: Value,
    fast_rate: Value,
    slow: Value,
    slow_rate: Value,
    absorption: Value,
    lag: Value,
    baseline: Value,
) -> Array:
    since = np.maximum(t - lag, 0)
    disposal = fast * np.exp(-fast_rate * since) + slow * np.exp(-slow_rate * since)
    return baseline + disposal - (fast + slow) * np.exp(np.maximum(-absorption * since, -60))


@model(np.arange(1, 25), 0.15, (0.1, 1), (0.1, 20), (2, 10), (-2.5, -0.5))
def batch_culture(
    hours: Array, growth: Value, affinity: Value, capacity: Value, log_inoculum: Value
) -> Array:
    """Monod growth, by a semi-implicit step for each hour."""
    mass, food, path = 10**log_inoculum, capacity, []
    for _ in range(len(hours)):
        left = food / (1 + growth * mass / (affinity + food))
        mass, food = mass + food - left, left
        path.append(mass)
    return np.array(path).T.reshape(*np.shape(mass)[:-1], len(hours))


@model(
    np.linspace(-5, 5, 40),
    0.03,
    (0.5, 2),
    PHASE,
    (-0.3, 0.3),
    (-3, 3),
    (0.2, 2),
    (0.2, 1),
    (-0.8, 0.8),
)
def notch_resonator(
    detuning: Array,
    gain: Value,
    phase: Value,
    delay: Value,
    centre: Value,
    width: Value,
    depth: Value,
    mismatch: Value,
) -> Array:
    dip = depth * np.exp(1j * mismatch) / (1 + 2j * (detuning - centre) / width)
    angle = phase - delay * detuning
    return gain * (np.cos(angle) + 1j * np.sin(angle)) * (1 - dip)


@model(np.geomspace(1, 1e5, 30), 1, (1, 20), (0, 4), (0.5, 2), (3, 6), infer_noise=True)
def noise_spectrum(
    frequency: Array, floor: Value, log_corner: Value, exponent: Value, log_bandwidth: Value
) -> Array:
    flicker = 1 + (10**log_corner / frequency) ** exponent
    return 10 * np.log10(floor**2 * flicker / (1 + (frequency / 10**log_bandwidth) ** 2))


@model(pixels(11), 2, (20, 200), (3, 7), (3, 7), (0.8, 4), (0.2, 1), (0, np.pi), (0, 20))
def disc_galaxy(
    xy: Array,
    brightness: Value,
    x0: Value,
    y0: Value,
    scale: Value,
    flattening: Value,
    angle: Value,
    sky: Value,
) -> Array:
    dx, dy, cosine, sine = xy[0] - x0, xy[1] - y0, np.cos(angle), np.sin(angle)
    square = (dx * cosine + dy * sine) ** 2 + ((dy * cosine - dx * sine) / flattening) ** 2
    return sky + brightness * np.exp(-np.sqrt(square + 0.25) / scale)


@model(np.linspace(0, 250, 24), 0.5, (1, 6), (0.005, 0.08), (30, 240))
def linear_plateau(fertiliser: Array, base: Value, response: Value, enough: Value) -> Array:
    return base + response * np.minimum(fertiliser, enough)


@model(np.linspace(-0.3, 0.3, 50), 0.04, (0.3, 2), (-1, 1), (-0.15, 0.15), (0.004, 0.06), (0, 0.3))
def fermi_edge(
    energy: Array, height: Value, slope: Value, edge: Value, thermal: Value, background: Value
) -> Array:
    occupied = (1 - np.tanh((energy - edge) / (2 * thermal))) / 2
    return background + (height + slope * energy) * occupied
