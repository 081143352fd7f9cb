"""Parallel tempering on a box, for references. It shares no code with gnm."""

from __future__ import annotations

import numpy as np

from benchmarks.calibration_cases import Case
from benchmarks.models.model import Array

STORED = 400  # snapshots of each ladder
MEMORY = 50  # snapshots from which steps are taken


def sample(case: Case, rng: np.random.Generator, calls: int, ladders: int = 16) -> Array:
    """Draws (ladders, STORED, n). A third of the calls go to warm-up, which sets the powers."""
    (low, high), n, fold = case.bounds, case.model.size, case.model.canonical
    rungs = 6 + n // 2
    x = fold(rng.uniform(low, high, (rungs, ladders, n)))
    log_p = case.log_p(x.reshape(-1, n)).reshape(rungs, ladders)
    powers = np.geomspace(1, 1 / np.median(log_p.max() - log_p), rungs)
    past, draws = np.tile(x, (1, MEMORY, 1)), []
    steps, rung = max(2, calls // (STORED * 3 // 2 * rungs * ladders)), np.arange(rungs)[:, None]
    for snapshot in range(-STORED // 2, STORED):
        refusals = np.zeros(rungs - 1)
        for step in range(steps):
            first, second = past[rung, rng.integers(past.shape[1], size=(2, rungs, ladders))]
            trial = x + _steps(rng, first - second, high - low)
            inside = ((trial > low) & (trial < high) & (fold(trial) == trial)).all(axis=2)
            found = np.full(log_p.shape, -np.inf)
            found[inside] = case.log_p(trial[inside])
            moved = powers[:, None] * (log_p - found) < rng.standard_exponential(log_p.shape)
            x[moved], log_p[moved] = trial[moved], found[moved]

            loss = np.diff(powers)[:, None] * np.diff(log_p, axis=0)
            refusals += -np.expm1(-loss.clip(0)).mean(axis=1)
            swapped = (loss < rng.standard_exponential(loss.shape)) & (rung[:-1] % 2 == step % 2)
            i, j = np.nonzero(swapped)
            for values in (x, log_p):
                values[i, j], values[i + 1, j] = values[i + 1, j], values[i, j]
        if snapshot >= 0:
            draws.append(x[0].copy())
            continue
        past[:, snapshot % MEMORY :: MEMORY] = x
        barrier = np.append(0, np.cumsum(refusals + 1e-3))  # equal refusals suit a ladder best
        even = np.interp(np.linspace(0, barrier[-1], rungs), barrier, np.log(powers))
        powers = np.exp(0.9 * np.log(powers) + 0.1 * even)
    return np.stack(draws, axis=1)


def _steps(rng: np.random.Generator, differences: Array, widths: Array) -> Array:
    """Along a difference of two earlier points, or equally far in one to three parameters."""
    shape = differences.shape[:-1]
    few = rng.random(differences.shape).argsort(axis=-1) < rng.choice([1, 1, 2, 2, 3], (*shape, 1))
    sparse = few * rng.choice([-0.5, 0.5], differences.shape) * widths
    lengths = np.minimum(10 ** rng.uniform(-2, 0.2, (*shape, 1)), 1)
    return lengths * np.where(rng.random((*shape, 1)) < 0.5, sparse, differences)
