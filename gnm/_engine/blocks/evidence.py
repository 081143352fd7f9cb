"""The evidence of many sets, by importance sampling within importance sampling (Tran et al. 2013).

The shared parameters are drawn from their approximation. At each, every set's own are integrated
out with a few draws from its mixture, all in the same calls. The product of those estimates is
unbiased, and so is its mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays.linalg import log_sum_exp
from ..._types import Array
from ..evidence import AIM

_PILOT, _FEWEST_POINTS = 40, 30
_HELD = 2**21  # numbers in the points of one batch


@dataclass(frozen=True)
class NestedImportance:
    """An `Estimator`."""

    target: Any
    kernel: Any

    def __call__(self, rng: np.random.Generator, calls: int) -> tuple[float, float]:
        target, centre = self.target, self.kernel.quadratic.centre[None]
        log_w = self._weights(rng, centre, _PILOT)[:, 0]
        w = np.exp(log_w - log_w.max(axis=0))
        variance = float(np.nansum(w.var(axis=0) / w.mean(axis=0) ** 2))
        # This many inner draws leave a variance of about a half in the log of the product.
        calls -= _PILOT
        inner = int(np.clip(2 * variance + 1, 2, calls // _FEWEST_POINTS))
        batch, estimates = max(1, min(_HELD // (inner * target.size), 50)), np.zeros(0)
        while True:
            u, new = self._shared(rng, min(batch, calls // inner - len(estimates)))
            new += (log_sum_exp(self._weights(rng, u, inner)) - math.log(inner)).sum(axis=1)
            estimates = np.append(estimates, np.where(np.isnan(new), -np.inf, new))
            w = np.exp(estimates - estimates.max())
            error = float(w.std() / w.mean() / math.sqrt(len(w)))
            if len(w) >= calls // inner or (len(w) >= 10 * _FEWEST_POINTS and error < AIM):
                return float(estimates.max() + np.log(w.mean())), error

    def _shared(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Points with new shared parameters, and their log weights."""
        target, q, u = self.target, self.kernel.q, np.tile(self.kernel.quadratic.centre, (count, 1))
        normals = len(target.blocks.slots) * target.pooled + target.size - target.n
        log_w = np.full(count, -normals / 2 * math.log(2 * math.pi))  # of populations and padding
        if q is not None:
            u[:, target.h] = q.draw(rng, count)
            log_w -= q.log_density(u[:, target.h])
        return u, log_w + target.log_priors(u)[0]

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
