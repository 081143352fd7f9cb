"""Sloppy models: reaction networks, Markov schemes, and sums of exponentials.

The parameters of a network are the logarithms of its rates, each over six decades.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from benchmarks.calibration_cases import Case, generator
from benchmarks.models.model import Array, Model, Value, sort_terms, unchanged

DECADES = 3.0  # to each side of a rate of one
FIRST_STEP, DOUBLINGS, SEEN = 2.0**-16, 23, 15
TIMES = FIRST_STEP * 2.0 ** np.arange(DOUBLINGS - SEEN + 1, DOUBLINGS + 1)


def _rates(log_rates: tuple[Value, ...]) -> Array:
    return 10 ** np.array(log_rates, float).reshape(len(log_rates), -1).T


def _model(name: str, f: Callable[..., Array], x: Array, size: int, noise: float) -> Model:
    f.__name__ = name
    return Model(f, x, noise, np.full(size, -DECADES), np.full(size, DECADES), False, unchanged)


def network(name: str, steps: str, runs: str, signals: str, noise: float) -> Model:
    """First-order kinetics between states that are named by letters.

    "AB" is a step from A to B, and "AB*" one whose rate is proportional to a concentration. "A:3"
    is a run from pure A at a concentration of 3. The signal "CD" is the sum of C and D. The times
    are those at which repeated squaring gives the matrix exponential.
    """
    letters = sorted(set(filter(str.isalpha, steps)))
    source, sink = np.array([[*map(letters.index, step[:2])] for step in steps.split()]).T
    driven = np.array([step.endswith("*") for step in steps.split()])
    first = [letters.index(run[0]) for run in runs.split()]
    levels, level = np.unique([float(run[2:] or 1) for run in runs.split()], return_inverse=True)
    seen = np.array([[own in signal for signal in signals.split()] for own in letters], float)
    identity = np.eye(len(letters))

    def f(t: Array, *log_rates: Value) -> Array:
        rates = _rates(log_rates)[:, None] * np.where(driven, levels[:, None], 1)
        step = np.zeros((*rates.shape[:2], *identity.shape))
        step[..., source, sink] = FIRST_STEP * rates
        step -= identity * step.sum(axis=-1, keepdims=True)
        transition, amounts = identity + step @ (identity + step @ (identity + step / 3) / 2), []
        for left in range(DOUBLINGS, 0, -1):
            transition = transition @ transition
            amounts += [transition[:, level, first]] if left <= SEEN else []
        values = np.stack(amounts, axis=1).reshape(-1, len(letters)) @ seen
        return values.reshape(*np.shape(log_rates[0])[:-1], len(t))

    return _model(name, f, np.repeat(TIMES, len(first) * seen.shape[1]), len(source), noise)


def _bisubstrate(x: Array, *log_rates: Value) -> Array:
    """The steady rate of E + A = EA, EA + B = EAB = EPQ = EQ + P, EQ = E + Q, on a log scale."""
    k = _rates(log_rates).T[:, :, None]
    forward = [k[0] * x[0], k[2] * x[1], k[4], k[6], k[8]]
    backward = [k[1], k[3], k[5], k[7] * x[2], k[9] * x[3]]
    total = 0.0
    for first in range(5):  # the amount of each form, for a unit flux round the cycle
        amount = 0.0
        for i in range(first + 4, first - 1, -1):
            amount = (1 + backward[i % 5] * amount) / forward[i % 5]
        total = total + amount
    return -np.log10(total).reshape(*np.shape(log_rates[0])[:-1], x.shape[1])


def _substrates() -> Array:
    a, b = np.meshgrid(*[np.geomspace(0.1, 10, 4)] * 2)
    return np.array(
        [[*ab, *pq] for ab in zip(a.flat, b.flat, strict=True) for pq in np.eye(3, 2)]
    ).T


def _lifetimes(name: str, terms: int, noise: float) -> Model:
    def f(t: Array, *values: Value) -> Array:
        pairs = zip(values[::2], values[1::2], strict=True)
        return sum(a * np.exp(np.maximum(-t * 10**log_rate, -60)) for a, log_rate in pairs)

    f.__name__, (low, high) = name, np.tile([[0, -DECADES], [3, DECADES]], terms)
    return Model(f, np.geomspace(0.01, 100, 40), noise, low, high, False, sort_terms(terms, 2))


TUNING = [
    network("chain", "AB BA BC CB CD DC DE ED", "A", "A E", 0.01),
    network("channel", "AB* BA BC* CB CD DC DE ED BF FB", "A:0.3 A:10 D:0.3", "D", 0.005),
    _model("bisubstrate", _bisubstrate, _substrates(), 10, 0.02),
    network("metabolites", "AB BA BC CB BD DB CE EC DE EF FE FG CG DG", "A", "A C F", 0.015),
    network(
        "ladder",
        "AB BA BC CB CD DC EF FE FG GF GH HG AE EA BF FB CG GC DH HD",
        "A H",
        "A D EF",
        0.02,
    ),
    _lifetimes("four_exponentials", 4, 0.02),
]
SET_ASIDE = [
    network("photocycle", "AB BA BC CB CD DC DE ED EF FE FG DG", "A", "AB CD G", 0.01),
    network(
        "compartments",
        "AB BA BC CB BD DB BE EB BF FB CG GC DH HD EF FE GH HG CD DC AI BI EI FI HI",
        "A B",
        "B C EF I",
        0.02,
    ),
    _lifetimes("three_exponentials", 3, 0.01),
]
MODELS = {model.name: model for model in TUNING + SET_ASIDE}


def make_case(name: str, dataset: int = 0) -> Case:
    """The truth lies in the middle third of the box, where the rates suit the times."""
    model, rng = MODELS[name], generator(name, dataset, "data")
    truth = model.low + (model.high - model.low) * rng.uniform(1 / 3, 2 / 3, model.size)
    return Case(model, dataset, truth, rng.normal(model.f(model.x, *truth), model.noise))
