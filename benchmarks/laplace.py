"""The free start that peers get: the optimum, and the Gaussian fitted there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmarks.nist import Array
from benchmarks.problems import Problem


@dataclass(frozen=True)
class Laplace:
    """``optimum + factor @ z`` is roughly a posterior draw, for standard normal ``z``."""

    problem: Problem
    optimum: Array
    factor: Array

    def spread(self, k: int, rng: np.random.Generator) -> Array:
        """Starting points, (k, n), as wide apart as the posterior allows."""
        n = len(self.optimum)
        offsets = rng.standard_normal((k, n)) @ self.factor.T
        # The Gaussian overshoots a bent ridge; pull in the points that it would not itself reach.
        floor = self.problem.log_density(self.optimum) - n / 2 - 2 * np.sqrt(n)
        for _ in range(50):
            with np.errstate(all="ignore"):
                offsets[~(self.problem.log_density(self.optimum + offsets) > floor)] *= 0.8
        return self.optimum + offsets


def approximate(problem: Problem) -> Laplace:
    """Optimise from ``x0``, and factorise the Gauss-Newton matrix at the optimum."""
    from scipy.optimize import least_squares

    root = np.linalg.cholesky(problem.H).T if problem.H.any() else problem.H
    best = least_squares(
        lambda x: np.concatenate([problem.residual(x), root @ (x - problem.m)]),
        problem.x0,
        lambda x: np.vstack([problem.jacobian(x), root]),
        x_scale="jac",
        ftol=1e-12,
        xtol=1e-12,
        max_nfev=10_000,
    )
    return Laplace(problem, best.x, np.linalg.inv(np.linalg.qr(best.jac, mode="r")))
