"""The approximation q of the posterior: a mixture of components.

A component draws y from a Student-t mixture, passes it outward through triangular maps, and scales
it to u. Inside a component, points are columns (n, N), which is faster for small n.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.linalg import log_sum_exp
from .._types import Array
from .maps import TriangularMap
from .student import StudentMixture, pick


class Component(NamedTuple):
    centre: Array  # (n,)
    axes: Array  # (n, n): u = centre + axes z
    inverse: Array
    log_det: float  # of the inverse
    maps: list[TriangularMap]  # outermost first
    base: StudentMixture

    @classmethod
    def affine(cls, centre: Array, inverse: Array, base: StudentMixture) -> Component:
        log_det = float(np.linalg.slogdet(inverse)[1])
        return cls(centre, np.linalg.inv(inverse), inverse, log_det, [], base)

    def outward(self, y: Array) -> Array:
        for bend in reversed(self.maps):
            y = bend.outward(y)
        return self.axes @ y + self.centre[:, None]

    def inward(self, u: Array) -> tuple[Array, Array]:
        """y, and log |dy / du|."""
        log_det = np.full(u.shape[1], self.log_det)
        y = self.inverse @ (u - self.centre[:, None])
        for bend in self.maps:
            y, more = bend.inward(y)
            log_det += more
        return y, log_det

    def log_density(self, u: Array) -> Array:
        y, log_det = self.inward(u)
        log_q = self.base.log_density(y) + log_det
        return np.where(np.isnan(log_q), -np.inf, log_q)


class Approximation(NamedTuple):
    components: list[Component]
    weights: Array
    points: Array  # (N, n) some of the points to which it was fitted, of equal weight

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws (count, n)."""
        sizes = rng.multinomial(count, self.weights).tolist()
        pairs = zip(self.components, sizes, strict=True)
        parts = [part.outward(part.base.draw(rng, size)) for part, size in pairs if size]
        # They come grouped by component, and are independent only in a random order.
        return np.concatenate(parts, axis=1).T.take(rng.permutation(count), axis=0)

    def log_terms(self, u: Array) -> Array:
        """The log of each component's weight times its density, (components, N)."""
        columns = np.ascontiguousarray(u.T)
        terms = np.array([component.log_density(columns) for component in self.components])
        return terms + np.log(self.weights)[:, None]

    def log_density(self, u: Array) -> Array:
        """(N,) at points (N, n)."""
        return log_sum_exp(self.log_terms(u))

    def perturb(self, rng: np.random.Generator, u: Array, log_terms: Array, size: Array) -> Array:
        """A step from each point that is reversible for q. `size` (N,) is in (0, 1]."""
        chosen, moved = pick(rng, log_terms), u.copy()
        for i, component in enumerate(self.components):
            if len(rows := np.flatnonzero(chosen == i)):
                y = component.base.perturb(rng, component.inward(u[rows].T)[0], size[rows])
                moved[rows] = component.outward(y).T
        return moved
