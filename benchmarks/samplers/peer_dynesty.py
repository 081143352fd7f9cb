"""dynesty's static nested sampler, with its default bounds and sampling method."""

from __future__ import annotations

import numpy as np

from benchmarks import common
from benchmarks.nist import Array
from benchmarks.problems import Problem


def log_evidence(
    problem: Problem, live_points: int, max_calls: int, seed: int
) -> tuple[float, float, bool]:
    """The log evidence, its standard error, and whether the run finished within `max_calls`."""
    import dynesty
    from scipy.special import ndtri

    factor = np.linalg.cholesky(np.linalg.inv(problem.H))

    def log_likelihood(x: Array) -> float:
        f = problem.residual(x)
        # Outside the domain: dynesty raises on NaN.
        return float(np.fmax(-0.5 * f @ f, -np.inf))

    def sample() -> dynesty.NestedSampler:
        sampler = dynesty.NestedSampler(
            log_likelihood,
            lambda u: problem.m + factor @ ndtri(u),
            len(problem.m),
            nlive=live_points,
            rstate=np.random.default_rng(seed),
        )
        sampler.run_nested(maxcall=max_calls, print_progress=False)
        return sampler

    sampler, _ = common.timed(sample)
    results = sampler.results
    return float(results.logz[-1]), float(results.logzerr[-1]), sampler.ncall < max_calls
