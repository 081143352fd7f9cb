"""The evidence of many sets, by importance sampling within importance sampling (Tran et al. 2013).

The shared parameters are drawn from their approximation. At each, every set's own are integrated
out with a few draws from its mixture, all in the same calls. The product of those estimates is
unbiased, and so is its mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arrays.linalg import log_sum_exp
from .._density.set_target import SetTarget
from .._kernels.sweep import Sweep
from .._types import Array
from .evidence import AIM, FEWEST_CALLS, doubt

_PILOT, _FEWEST_POINTS = 40, 30
_HELD = 2**21  # numbers in the points of one batch


@dataclass(frozen=True)
class SetEvidence:
    target: SetTarget
    kernel: Sweep | None  # None if the run had no warm-up
    converged: bool
    log_constant: float  # of the data's density
    seed: int
    max_calls: int

    def __call__(self, max_calls: int | None = None) -> tuple[float, float]:
        target, calls = self.target, self.max_calls if max_calls is None else max_calls
        constant = target.log_constant() + self.log_constant
        if self.kernel is None:
            raise ValueError("the run has too few draws for an evidence: raise max_calls")
        if calls < FEWEST_CALLS:
            raise ValueError(
                f"max_calls must be at least {FEWEST_CALLS} for an evidence, got {calls}"
            )
        with np.errstate(all="ignore"):
            value, error = self._estimate(np.random.default_rng(self.seed), self.kernel, calls)
        doubt(self.converged, error)
        return value + constant, error

    def _estimate(self, rng: np.random.Generator, kernel: Sweep, calls: int) -> tuple[float, float]:
        target, centre = self.target, kernel.stand_in.centre[None]
        log_w = self._weights(rng, kernel, centre, _PILOT)[:, 0]
        w = np.exp(log_w - log_w.max(axis=0))
        variance = float(np.nansum(w.var(axis=0) / w.mean(axis=0) ** 2))
        # This many inner draws leave a variance of about a half in the log of the product.
        calls -= _PILOT
        inner = int(np.clip(2 * variance + 1, 2, calls // _FEWEST_POINTS))
        batch, estimates = max(1, min(_HELD // (inner * target.size), 50)), np.zeros(0)
        while True:
            u = np.tile(centre, (min(batch, calls // inner - len(estimates)), 1))
            log_q = np.zeros(len(u))
            if kernel.q is not None:
                u[:, target.h] = kernel.q.draw(rng, len(u))
                log_q = kernel.q.log_density(u[:, target.h])
            sets = log_sum_exp(self._weights(rng, kernel, u, inner)) - math.log(inner)
            new = target.log_priors(u)[0] + sets.sum(axis=1) - log_q
            estimates = np.append(estimates, np.where(np.isnan(new), -np.inf, new))
            w = np.exp(estimates - estimates.max())
            error = float(w.std() / w.mean() / math.sqrt(len(w)))
            if len(w) >= calls // inner or (len(w) >= 10 * _FEWEST_POINTS and error < AIM):
                return float(estimates.max() + np.log(w.mean())), error

    def _weights(self, rng: np.random.Generator, kernel: Sweep, u: Array, count: int) -> Array:
        """Log weights (count, k, S) of draws of each set, given the shared parameters of u."""
        target, slots, points = self.target, self.target.blocks.slots, np.tile(u, (count, 1))
        given, z = (
            kernel.stand_in.conditional(target, points),
            kernel.mixture.draw(rng, len(points)),
        )
        points[:, slots] = given.to_v(z)
        log_w = target.log_priors(points)[1] - given.log_det - kernel.mixture.log_density(z)
        safe = kernel.stand_in.centre[slots]
        points[:, slots] = np.where(np.isfinite(log_w)[:, :, None], points[:, slots], safe)
        return (log_w + target.terms(points)).reshape(count, len(u), -1)
