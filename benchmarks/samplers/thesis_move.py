"""The thesis move alone, on vectorised chains, with the same free start as the peers."""

from __future__ import annotations

import numpy as np

import gnm
from benchmarks import common
from benchmarks.laplace import Laplace
from benchmarks.samplers.back_offs import BACK_OFFS, BackOff, apply, describe
from benchmarks.samplers.tournament import Advance, best_score, in_blocks
from benchmarks.scoring import Run, Score

_CHAINS = 64


def spread_sampler(start: Laplace, chains: int, seed: int = 0) -> gnm.sampler:
    """A vectorised sampler whose chains start spread about the optimum."""
    problem = start.problem
    x0 = start.spread(chains, np.random.default_rng(seed))
    jagger = gnm.sampler(x0, problem.model, chains=chains, vectorized=True, seed=seed)
    jagger.prior(problem.m, problem.H)
    return jagger


def measure(start: Laplace, seconds: float) -> Score:
    """The score at the best back-off."""
    settings = {describe(rule): _warmed_up(start, rule, seconds) for rule in BACK_OFFS}
    return best_score(start.problem.name, settings, seconds)


def _warmed_up(start: Laplace, rule: BackOff, seconds: float) -> Advance:
    jagger, steps = spread_sampler(start, _CHAINS), 25
    apply(rule, jagger)

    def block() -> Run:
        calls = jagger.call_count
        _, used = common.timed(jagger.sample, steps)
        run = Run(jagger.draws.copy(), jagger.call_count - calls, used)
        jagger.burn(steps)
        return run

    advance = in_blocks(block)
    advance(0.05 * seconds)
    return advance
