"""Two families of many data sets, with simulated data: damped waves, and drug concentrations."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.models.model import Array

WAVE_TIMES = np.linspace(0, 10, 40)
WAVE_NOISE = 0.1
DOSE_TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 18, 24])
DOSE = 4.5
POPULATION = {"log_ka": (0.45, 0.6), "log_ke": (-2.45, 0.02), "log_v": (-0.75, 0.15)}


def wave(t, rate, frequency, chirp, height, phase, offset, xp=np):
    return height * xp.exp(-rate * t) * xp.cos((frequency + chirp * t) * t + phase) + offset


def waves(sets: int, seed: int = 0) -> tuple[dict[str, Any], dict[str, float]]:
    """The arguments of `gnm.fit` for three shared and three local parameters, and the truth."""
    rng = np.random.default_rng(seed)
    own = rng.uniform([1, -1, -1], [3, 1, 1], (sets, 3))
    mu = wave(WAVE_TIMES, 0.25, 1.8, 0.02, *own.T[:, :, None])
    truth = {"rate": 0.25, "frequency": 1.8, "chirp": 0.02}
    for name, values in zip(("height", "phase", "offset"), own.T, strict=True):
        truth |= {f"{name}[{i}]": value for i, value in enumerate(values)}
    call = {
        "f": wave,
        "xdata": np.tile(WAVE_TIMES, sets),
        "ydata": rng.normal(mu, WAVE_NOISE).ravel(),
        "p0": [0.2, 1.7, 0.01, 1, 0, 0],
        "sigma": WAVE_NOISE,
        "by": np.repeat(np.arange(sets), len(WAVE_TIMES)),
        "local": ["height", "phase", "offset"],
    }
    return call, truth


def wave_residuals(sets: int, seed: int = 0) -> dict[str, Any]:
    """The same as arguments of `gnm.fit_residuals`, packed by hand."""
    call = waves(sets, seed)[0]
    y = call["ydata"].reshape(sets, -1)

    def fun(x: Array) -> Array:
        return (wave(WAVE_TIMES, *x[:3], *x[3:].reshape(3, sets, 1)) - y).ravel() / WAVE_NOISE

    return {"fun": fun, "x0": np.append(call["p0"][:3], np.repeat(call["p0"][3:], sets))}


def concentration(t, log_ka, log_ke, log_v, xp=np):
    """After an oral dose, with first-order absorption and elimination."""
    ka, ke = xp.exp(log_ka), xp.exp(log_ke)
    return DOSE * ka / xp.exp(log_v) / (ka - ke) * (xp.exp(-ke * t) - xp.exp(-ka * t))


def subjects(count: int, seed: int = 0) -> tuple[dict[str, Any], dict[str, float]]:
    """Three pooled parameters, one of whose sds is near zero."""
    rng, truth = np.random.default_rng(seed), {"noise": 0.7}
    own = [rng.normal(mean, sd, (count, 1)) for mean, sd in POPULATION.values()]
    for name, (mean, sd) in POPULATION.items():
        truth |= {f"{name}.mean": mean, f"{name}.sd": sd}
    call = {
        "f": concentration,
        "xdata": np.tile(DOSE_TIMES, count),
        "ydata": rng.normal(concentration(DOSE_TIMES, *own), truth["noise"]).ravel(),
        "p0": [0, -2, -1],
        "by": np.repeat(np.arange(count), len(DOSE_TIMES)),
        "pooled": list(POPULATION),
    }
    return call, truth
