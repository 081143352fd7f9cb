"""The Hamiltonian move, with the Gaussian part of the motion solved exactly.

In whitened coordinates, u = centre + A z, the energy splits as

    H = (|z|^2 + |v|^2) / 2  +  V(z),        V = -log p - |z|^2 / 2.

The first part rotates (z, v). A step of size e is half a kick by -grad V, a rotation by e, and
another half kick. It is reversible and keeps volume whatever the gradient is, so a wrong Jacobian
costs acceptance but not exactness. On a Gaussian it makes no error, so near one it takes far longer
steps than leapfrog. It factorises nothing, and wins as n grows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays.batch import put, take
from .._arrays.linalg import dot
from .._target.target import State, Target
from .._types import Array

# A quarter turn gives an independent draw of a Gaussian; a little more makes up for rejections.
# The spread avoids resonances.
SHORTEST_PATH, LONGEST_PATH = 2.0, 2.5
_DIVERGENCE = 1e3


class Slope(NamedTuple):
    state: State
    gradient: Array  # (k, n) of log p


class Hamiltonian(NamedTuple):
    centre: Array  # (n,)
    axes: Array  # (n, n) A
    inverse: Array  # (n, n) A^-1
    step_size: float  # the largest
    max_steps: int

    def start(self, target: Target, u: Array) -> Slope:
        return Slope(*target.gradient(u))

    def step(self, rng: np.random.Generator, target: Target, point: Slope) -> tuple[Slope, Array]:
        """The new points, and which of them moved."""
        k, n = point.gradient.shape
        path = rng.uniform(SHORTEST_PATH, LONGEST_PATH)
        steps = math.ceil(path / self.step_size)
        size = path / steps * rng.uniform(0.9, 1.1, (k, 1))
        v, threshold = rng.standard_normal((k, n)), rng.standard_exponential(k)
        energy = 0.5 * dot(v, v) - point.state.log_p

        rows, end, v = self._integrate(target, point, v, size, min(steps, self.max_steps))
        moved = np.flatnonzero(0.5 * dot(v, v) - end.state.log_p - energy[rows] < threshold[rows])
        result, accepted = take(point, np.arange(k)), np.zeros(k, bool)
        put(result, rows[moved], take(end, moved))
        accepted[rows[moved]] = True
        return result, accepted

    def _integrate(
        self, target: Target, point: Slope, v: Array, size: Array, steps: int
    ) -> tuple[Array, Slope, Array]:
        """The rows whose paths stay in the domain, with their ends and last velocities."""
        rows, z = np.arange(len(v)), (point.state.u - self.centre) @ self.inverse.T
        cos, sin = np.cos(size), np.sin(size)
        v = v + size / 2 * (point.gradient @ self.axes + z)
        low = high = point.state.log_p
        for step in range(steps):
            z, v = cos * z + sin * v, cos * v - sin * z
            point = self.start(target, self.centre + z @ self.axes.T)
            v += (size / 2 if step == steps - 1 else size) * (point.gradient @ self.axes + z)
            # A path is given up on its range of log p, which is the same in both directions.
            low, high = np.minimum(low, point.state.log_p), np.maximum(high, point.state.log_p)
            alive = high - low < _DIVERGENCE + z.shape[1]
            if not alive.all():
                keep = np.flatnonzero(alive)
                point = take(point, keep)
                rows, z, v, size, cos, sin, low, high = (
                    a[keep] for a in (rows, z, v, size, cos, sin, low, high)
                )
                if not len(rows):
                    break
        return rows, point, v
