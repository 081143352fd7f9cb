"""Sums of exponentials, and differential equations."""

from __future__ import annotations

import numpy as np

from benchmarks.models.model import (
    Array,
    Value,
    model,
    sort_terms,
)

FIRST_STEP = 2.0**-20
DOUBLINGS = 36


@model(np.linspace(0, 60, 30), 0.8, (10, 30), (40, 100), (0.001, 0.5), infer_noise=True)
def cooling(t: Array, ambient: Value, initial: Value, rate: Value) -> Array:
    return ambient + (initial - ambient) * np.exp(-rate * t)


@model(np.geomspace(0.02, 10, 50), 0.05, *[(0, 10), (0.05, 8)] * 2, canonical=sort_terms(2, 2))
def two_exponentials(t: Array, a1: Value, k1: Value, a2: Value, k2: Value) -> Array:
    return a1 * np.exp(-k1 * t) + a2 * np.exp(-k2 * t)


@model(np.geomspace(0.01, 100, 40), 0.02, (0.2, 2), (0.01, 1000), (0.2, 1), (-0.1, 0.1))
def stretched_exponential(
    t: Array, height: Value, lifetime: Value, exponent: Value, offset: Value
) -> Array:
    return offset + height * np.exp(-((t / lifetime) ** exponent))


@model(
    np.geomspace(0.003, 300, 50),
    0.04,
    *[(0, 3), (-2, 2)] * 3,
    (-0.5, 0.5),
    canonical=sort_terms(3, 2),
)
def three_lifetimes(
    t: Array,
    a1: Value,
    log_tau1: Value,
    a2: Value,
    log_tau2: Value,
    a3: Value,
    log_tau3: Value,
    offset: Value,
) -> Array:
    terms = [(a1, log_tau1), (a2, log_tau2), (a3, log_tau3)]
    return offset + sum(a * np.exp(np.maximum(-t / 10**log_tau, -60)) for a, log_tau in terms)


@model(np.repeat(FIRST_STEP * 2.0 ** np.arange(2, DOUBLINGS + 1, 2), 8), 0.02, *[(-5, 5)] * 6)
def six_rates(
    t: Array,
    log_ab: Value,
    log_ba: Value,
    log_bc: Value,
    log_cb: Value,
    log_cd: Value,
    log_dc: Value,
) -> Array:
    """The chain A = B = C = D, with every species seen in runs from pure A and from pure D.

    The times are those at which repeated squaring gives the matrix exponential, so `t` is fixed.
    """
    rates = 10 ** np.array([log_ab, log_ba, log_bc, log_cb, log_cd, log_dc], float).reshape(6, -1)
    step = np.zeros((rates.shape[1], 4, 4))
    step[:, [0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2]] = FIRST_STEP * rates.T
    identity = np.eye(4)
    step -= identity * step.sum(axis=2, keepdims=True)
    transition = identity + step @ (identity + step @ (identity + step / 3) / 2)
    amounts = np.empty((len(step), DOUBLINGS // 2, 2, 4))
    for i in range(DOUBLINGS // 2):
        transition = transition @ transition
        transition = transition @ transition
        amounts[:, i] = transition[:, ::3]
    return amounts.reshape(*np.shape(log_ab)[:-1], len(t))


@model(np.arange(1, 31), 8, (0.2, 1.2), (0.05, 0.5), (-4, -1.5), (200, 2000), infer_noise=True)
def epidemic(
    days: Array, infection: Value, recovery: Value, log_seed: Value, population: Value
) -> Array:
    """The infected of an SIR model, by a midpoint step for each day."""
    ill = 10**log_seed
    well, path = 1 - ill, []
    for _ in range(len(days)):
        new = infection * well * ill / 2
        half_well, half_ill = well - new, ill + new - recovery * ill / 2
        new = infection * half_well * half_ill
        well, ill = well - new, ill + new - recovery * half_ill
        path.append(ill)
    return population * np.array(path).T.reshape(*np.shape(ill)[:-1], len(days))
