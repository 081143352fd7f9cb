"""dynesty's static nested sampler, with the cheaper of uniform and random-walk sampling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmarks import common
from benchmarks.nist import Array
from benchmarks.problems import Problem


@dataclass(frozen=True)
class Estimate:
    """A log evidence, its standard error, and the model calls that it took."""

    method: str
    value: float
    error: float
    calls: int


def best_estimate(problem: Problem, live_points: int, max_calls: int, seed: int) -> Estimate | None:
    """The estimate that took fewer calls; None if neither method ends within `max_calls`."""
    best = None
    # The random walk goes first: it copes with thin ridges, and so caps the other's budget.
    for method in ("rwalk", "unif"):
        budget = best.calls if best else max_calls
        estimate, _ = common.timed(_run, problem, method, live_points, budget, seed)
        best = estimate or best
    return best


def _run(
    problem: Problem, method: str, live_points: int, max_calls: int, seed: int
) -> Estimate | None:
    import dynesty
    from scipy.special import ndtri

    factor, residual = np.linalg.cholesky(np.linalg.inv(problem.H)), common.Meter(problem.residual)

    def log_likelihood(x: Array) -> float:
        f = residual(x)
        # dynesty raises on NaN, which fmax turns into a rejection.
        return float(np.fmax(-0.5 * f @ f, -np.inf))

    sampler = dynesty.NestedSampler(
        log_likelihood,
        lambda u: problem.m + factor @ ndtri(u),
        len(problem.m),
        nlive=live_points,
        sample=method,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(maxcall=max_calls, print_progress=False)
    # Its own count, which it stops on, also includes proposals that never reach the model.
    if sampler.ncall >= max_calls:
        return None
    results = sampler.results
    return Estimate(method, float(results.logz[-1]), float(results.logzerr[-1]), residual.points)
