"""gnm as a user calls it: from ``x0``, paying for its own warm-up and diagnostics."""

from __future__ import annotations

from dataclasses import astuple, replace
from typing import Any

import numpy as np

import gnm
from benchmarks import common, scoring
from benchmarks.problems import Problem
from benchmarks.scoring import Run, Score


def fit(problem: Problem, **options: Any) -> gnm.Posterior:
    """`gnm.fit_residuals` on a problem, with its Jacobian and prior."""
    return gnm.fit_residuals(
        problem.residual,
        problem.x0,
        jac=problem.jacobian,
        prior=(problem.m, problem.H),
        **{"vectorized": True, "seed": 0, "progress": False, **options},
    )


def measure(problem: Problem, ess: int, seeds: int) -> Score:
    """The median of each figure over the seeds, but the worst R-hat, so that no failure hides."""
    # Discarded: it pays for the imports that gnm defers to first use.
    common.timed(fit, problem, ess=100)
    reference, scores, converged = common.reference(problem.name), [], 0
    for seed in range(seeds):
        post, seconds = common.timed(fit, problem, ess=ess, seed=seed)
        scores.append(scoring.score(Run(post.draws, post.call_count, seconds), "", reference))
        converged += post.converged
    medians = np.median([astuple(s)[1:] for s in scores], axis=0).tolist()
    typical = Score(f"defaults; {converged} of {seeds} seeds converged", *medians)
    return replace(typical, rhat=max(s.rhat for s in scores))
