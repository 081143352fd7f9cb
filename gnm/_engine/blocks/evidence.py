"""The evidence of many sets, by importance sampling within importance sampling (Tran et al. 2013).

The shared parameters are drawn from their approximation. At each, every set's own are integrated
out with a few draws from its mixture, all in the same calls. The product of those estimates is
unbiased, and so is its mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays.linalg import log_sum_exp
from ..._density.set_target import SetTarget
from ..._kernels.sweep import Sweep
from ..._types import Array
from ..evidence import AIM

_PILOT, _FEWEST_POINTS = 40, 30
_HELD = 2**21  # numbers in the points of one batch


@dataclass(frozen=True)
class NestedImportance:
    """An `Estimator`."""

    target: SetTarget
    kernel: Sweep

    def __call__(self, rng: np.random.Generator, calls: int) -> tuple[float, float]:
        target, kernel, centre = self.target, self.kernel, self.kernel.quadratic.centre[None]
        normals = len(target.blocks.slots) * target.pooled + target.size - target.n
        constant = -normals / 2 * math.log(2 * math.pi)  # of the populations and the padding
        log_w = self._weights(rng, centre, _PILOT)[:, 0]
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
            sets = log_sum_exp(self._weights(rng, u, inner)) - math.log(inner)
            new = target.log_priors(u)[0] + sets.sum(axis=1) - log_q
            estimates = np.append(estimates, np.where(np.isnan(new), -np.inf, new))
            w = np.exp(estimates - estimates.max())
            error = float(w.std() / w.mean() / math.sqrt(len(w)))
            if len(w) >= calls // inner or (len(w) >= 10 * _FEWEST_POINTS and error < AIM):
                return float(estimates.max() + np.log(w.mean())) + constant, error

    def _weights(self, rng: np.random.Generator, u: Array, count: int) -> Array:
        """Log weights (count, k, S) of draws of each set, given the shared parameters of u."""
        target, slots, points = self.target, self.target.blocks.slots, np.tile(u, (count, 1))
        kernel = self.kernel
        given, z = (
            kernel.conditional(target, points),
            kernel.mixture.draw(rng, len(points)),
        )
        points[:, slots] = given.to_v(z)
        log_w = target.log_priors(points)[1] - given.log_det - kernel.mixture.log_density(z)
        safe = kernel.quadratic.centre[slots]
        points[:, slots] = np.where(np.isfinite(log_w)[:, :, None], points[:, slots], safe)
        return (log_w + target.terms(points)).reshape(count, len(u), -1)
