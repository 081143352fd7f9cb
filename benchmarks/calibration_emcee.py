"""gnm's speed beside that of emcee's differential-evolution move, started on the posterior."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.calibration_cases import Case
from benchmarks.calibration_runs import Record, run
from benchmarks.models import SET_ASIDE
from benchmarks.models.model import Array

WALKERS = 32
SECONDS = 0.5
# emcee is timed for SECONDS, and runs on to so many steps, since a short chain overstates its ESS.
STEPS = 1500
RHAT_LIMIT = 1.1


def race(name: str, dataset: int, setting: str, seed: int = 0, **options: Any) -> Record:
    """Each sampler's smallest bulk ESS per second and per call, on one case."""
    import arviz

    def smallest_ess(draws: Array) -> float:
        return float(min(arviz.ess(column) for column in np.moveaxis(draws, -1, 0)))

    result = {
        "model": name,
        "dataset": dataset,
        "setting": "emcee",
        "part": "aside" if name in SET_ASIDE else "tuning",
    }
    try:
        fitted = run(name, dataset, setting, seed, **options)
    except Exception as error:
        return result | {"error": type(error).__name__}
    if not fitted.post.converged:
        return result | {"error": "gnm did not converge"}
    fold = fitted.case.model.canonical
    rng = np.random.default_rng([seed, dataset])
    start = rng.choice(np.unique(fitted.draws, axis=0), WALKERS, replace=False)
    chain, seconds, calls = _emcee(fitted.case, start, seed)
    chain = fold(chain)
    ratio = smallest_ess(fold(fitted.post.draws)) / smallest_ess(chain)
    rhat = max(arviz.rhat(column) for column in np.moveaxis(chain, -1, 0))
    return result | {
        "per_second": ratio * seconds / fitted.seconds,
        "per_call": ratio * calls / fitted.post.call_count,
        "emcee_converged": bool(rhat <= RHAT_LIMIT),
    }


def _emcee(case: Case, start: Array, seed: int) -> tuple[Array, float, int]:
    """A chain (walkers, steps, n), its seconds at the timed pace, and its calls of the model."""
    import emcee

    model, calls = case.model, 0
    count = len(case.residuals(case.truth))

    def log_p(point: Array) -> float:
        nonlocal calls
        if (point < model.low).any() or (point > model.high).any():
            return -math.inf
        calls += 1
        errors = model.f(model.x, *point) - case.y
        squares = np.vdot(errors, errors).real
        return (
            -count / 2 * math.log(squares) if model.infer_noise else -squares / 2 / model.noise**2
        )

    def log_p_at_once(points: Array) -> Array:
        nonlocal calls
        inside = ((points >= model.low) & (points <= model.high)).all(axis=1)
        calls += int(inside.sum())
        values = np.full(len(points), -np.inf)
        values[inside] = case.log_p(points[inside])
        return values

    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    shape = {"nwalkers": WALKERS, "ndim": model.size, "moves": emcee.moves.DEMove()}
    plain = emcee.EnsembleSampler(log_prob_fn=log_p, **shape)
    began = time.perf_counter()
    for _ in plain.sample(state, iterations=STEPS, skip_initial_state_check=True):
        if time.perf_counter() - began > SECONDS:
            break
    seconds_per_step = (time.perf_counter() - began) / plain.iteration

    calls = 0
    quick = emcee.EnsembleSampler(log_prob_fn=log_p_at_once, vectorize=True, **shape)
    common.timed(quick.run_mcmc, state, STEPS, skip_initial_state_check=True)
    return quick.get_chain().swapaxes(0, 1), seconds_per_step * STEPS, calls
