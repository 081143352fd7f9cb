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
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._approximation.approximation import Approximation
from .._arrays.batch import put, take
from .._arrays.linalg import dot
from .._density.target import State, Target
from .._types import Array
from .kernel import Kernel, Walk, jacobian_cost

# A quarter turn gives an independent draw of a Gaussian; a little more makes up for rejections.
# The spread avoids resonances.
SHORTEST_PATH, LONGEST_PATH = 2.0, 2.5
_DIVERGENCE = 1e3
_ACCEPTANCE = 0.84
_MEMORY = 0.7  # what earlier points count for, since the chains may not have spread by then
_MOST_STEPS = 24  # of one path


class Slope(NamedTuple):
    state: State
    gradient: Array  # (k, n) of log p


@dataclass(frozen=True)
class Hamiltonian(Kernel):
    centre: Array  # (n,)
    axes: Array  # (n, n) A
    inverse: Array  # (n, n) A^-1
    step_size: float  # the largest
    fitted: float = 0.0  # the number of points that the Gaussian rests on
    name = "Hamiltonian"

    def cost(self, target: Target) -> tuple[float, float]:
        return jacobian_cost(target, 2, 1.5)

    def adapt(self, target: Target, q: Approximation, walk: Walk | None = None) -> Kernel:
        """Fit the Gaussian to both the points and the gradients at them, and tune the step.

        The covariance S solves S Cov(gradient) S = Cov(u). For a Gaussian target that is exact
        from n + 1 points, however they are spread, where Cov(u) alone would need thousands.
        """
        if walk is None:
            return self
        size = self.step_size * math.exp(1.5 * (walk.acceptance - _ACCEPTANCE))
        tuned, shrink = replace(self, step_size=min(size, LONGEST_PATH)), math.sqrt(target.power)
        z = (walk.visited.u - self.centre) @ self.inverse.T * shrink
        g = walk.points.gradient @ self.axes / shrink
        (count, n), z_mean, g_mean = z.shape, z.mean(axis=0), g.mean(axis=0)
        z, g, known = z - z_mean, g - g_mean, _MEMORY * self.fitted
        old = (5 + n / 2 + known) * np.eye(n)  # the old fit counts as points
        try:
            L = np.linalg.cholesky(z.T @ z + old)
            values, vectors = np.linalg.eigh(L.T @ (g.T @ g + old) @ L)
            root = L @ vectors / np.maximum(values, 1e-12 * values.max()) ** 0.25
            inverse = np.linalg.solve(root, self.inverse)
        except np.linalg.LinAlgError:
            return tuned
        shift = (
            self.axes @ (z_mean + root @ (root.T @ g_mean)) * count / (count + 5 + known) / shrink
        )
        if not np.isfinite(shift.sum() + inverse.sum()):
            return tuned
        tuned = replace(tuned, fitted=known + count * walk.acceptance)
        return replace(tuned, centre=self.centre + shift, axes=self.axes @ root, inverse=inverse)

    def init(self, target: Target, u: Array) -> Slope:
        return Slope(*target.gradient(u))

    def keep(self, point: Slope) -> Slope:
        return point

    def step(self, rng: np.random.Generator, target: Target, point: Slope) -> tuple[Slope, Array]:
        """The new points, and which of them moved."""
        k, n = point.gradient.shape
        path = rng.uniform(SHORTEST_PATH, LONGEST_PATH)
        steps = math.ceil(path / self.step_size)
        size = path / steps * rng.uniform(0.9, 1.1, (k, 1))
        v, threshold = rng.standard_normal((k, n)), rng.standard_exponential(k)
        energy = 0.5 * dot(v, v) - point.state.log_p

        rows, end, v = self._integrate(target, point, v, size, min(steps, _MOST_STEPS))
        moved = np.flatnonzero(0.5 * dot(v, v) - end.state.log_p - energy[rows] < threshold[rows])
        result, accepted = take(point, np.arange(k)), np.zeros(k, bool)
        put(result, rows[moved], take(end, moved))
        accepted[rows[moved]] = True
        return result, accepted

    def _integrate(
        self, target: Target, point: Slope, v: Array, size: Array, steps: int
    ) -> tuple[Array, Slope, Array]:
        """The rows whose paths stay in the domain, with their ends and last velocities."""
        widen = target.power**-0.5
        axes, rows = self.axes * widen, np.arange(len(v))
        z = (point.state.u - self.centre) @ self.inverse.T / widen
        cos, sin = np.cos(size), np.sin(size)
        v = v + size / 2 * (point.gradient @ axes + z)
        low = high = point.state.log_p
        for step in range(steps):
            z, v = cos * z + sin * v, cos * v - sin * z
            point = self.init(target, self.centre + z @ axes.T)
            v += (size / 2 if step == steps - 1 else size) * (point.gradient @ axes + z)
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
