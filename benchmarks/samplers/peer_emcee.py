"""emcee with a vectorised density: stretch or differential evolution, 32 to 256 walkers."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.laplace import Laplace
from benchmarks.nist import Array
from benchmarks.problems import Problem
from benchmarks.samplers.tournament import Advance, best_score, in_blocks
from benchmarks.scoring import Run, Score

_WALKERS = (32, 64, 128, 256)
# Its autocorrelation time is above 10 on every problem, so this saves storage and costs no ESS.
_THIN = 4


def measure(start: Laplace, seconds: float) -> Score:
    """The score at the best move and number of walkers, all from one warmed-up ensemble."""
    from emcee.moves import DEMove, StretchMove

    problem = start.problem
    scattered = start.spread(max(_WALKERS), np.random.default_rng(0))
    warm = _ensemble(problem, scattered, DEMove())(seconds / 2).draws[:, -1]
    settings = {
        f"{name}, {walkers} walkers": _ensemble(problem, warm[:walkers], move())
        for name, move in (("stretch", StretchMove), ("differential evolution", DEMove))
        for walkers in _WALKERS
        if walkers >= 2 * len(problem.x0)
    }
    return best_score(problem.name, settings, seconds)


def _ensemble(problem: Problem, walkers: Array, move: Any) -> Advance:
    import emcee

    def log_density(x: Array) -> Array:
        # emcee raises on NaN, which fmax turns into a rejection.
        return np.fmax(problem.log_density(x), -np.inf)

    sampler = emcee.EnsembleSampler(*walkers.shape, log_density, moves=move, vectorize=True)
    state, kept = emcee.State(walkers, random_state=np.random.RandomState(0).get_state()), 16

    def block() -> Run:
        nonlocal state
        sampler.reset()
        state, used = common.timed(
            sampler.run_mcmc, state, kept, thin_by=_THIN, skip_initial_state_check=True
        )
        return Run(sampler.get_chain().swapaxes(0, 1), kept * _THIN * len(walkers), used)

    return in_blocks(block)
