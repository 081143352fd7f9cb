"""An emulator of the model's output, which stands in for it as a `Function`.

It emulates the predictions, which are nearly linear where the log density is steep. They are put in
units of the noise, reduced to their principal components, and interpolated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._model.functions import Output
from ..._settings import SETTINGS
from ..._types import Array
from .kriging import Coordinates, Kriging, Shape, distinct, squared_distances, tune


@dataclass(frozen=True)
class Domain:
    """Where the model works: the sign of an interpolant between 1 there and -1 at its failures."""

    coordinates: Coordinates
    points: Array
    coefficients: Array

    @staticmethod
    def _row(t: Array, points: Array) -> Array:
        return np.hstack([-np.sqrt(squared_distances(t, points)), np.ones((len(t), 1)), t])

    @classmethod
    def fit(cls, pool: Array, x: Array, worked: Array) -> Domain:
        coordinates = Coordinates.of(Shape.first(x.shape[1])._replace(rotated=True), pool)
        rows = cls._row(t := coordinates(x), t)
        border = np.hstack([rows[:, len(t) :].T, np.zeros((x.shape[1] + 1,) * 2)])
        signs = np.append(np.where(worked, 1.0, -1.0), np.zeros(len(border)))
        return cls(
            coordinates, t, np.linalg.lstsq(np.vstack([rows, border]), signs, rcond=1e-12)[0]
        )

    def __call__(self, x: Array) -> Array:
        return self._row(self.coordinates(x), self.points) @ self.coefficients


def _link(f: Array, domain: tuple[float, float]) -> Array:
    """A mean count or a probability is emulated on a scale on which it cannot leave its domain."""
    if domain[0] == -np.inf:
        return f
    return np.log(f) if domain[1] == np.inf else np.log(f) - np.log1p(-f)


@dataclass(frozen=True)
class Emulator:
    kriging: Kriging
    centre: Array  # (outputs,)
    basis: Array  # (components, outputs)
    domain: Domain | None
    limits: tuple[float, float]  # of a prediction
    linked: bool
    raises: bool = False  # whether the model's failures were exceptions
    vectorized = True
    has_jacobian = False

    @classmethod
    def fit(
        cls,
        x: Array,
        f: Array,
        tolerance: Array,
        pool: Array,
        weights: Array,
        limits: tuple[float, float],
        lowest: Array,
        shape: Shape,
        turn: int,
    ) -> Emulator:
        """From true calls, the best first. `weights` (outputs,) are 1 / the noise's sd there.

        `pool` are points of the posterior, and `lowest` the least x at which it will be asked.
        """
        worked, domain = ~np.isnan(f[:, 0]), None
        if not worked.all():
            domain = Domain.fit(pool, x, worked)
        rows = np.flatnonzero(worked)[distinct(x[worked], pool)]
        x, f, tolerance = x[rows], f[rows], tolerance[rows]
        # A link would bend a curve that is near linear, so it is kept for those near their limit.
        near = (
            np.ptp(f[tolerance < 10], axis=0) > np.minimum(f[0] - limits[0], limits[1] - f[0])
        ).any()
        if linked := bool(near and np.isfinite(_link(f, limits)).all() and (f > 1e-30).all()):
            weights = weights * f[0] * (1 if limits[1] == np.inf else 1 - f[0])
            f = _link(f, limits)
        weights = np.maximum(weights, 1e-6 * weights.max())
        y = (f - f[0]) * weights
        _, sizes, basis = np.linalg.svd(y / tolerance[:, None], full_matrices=False)
        basis = basis[: max(1, np.count_nonzero(sizes > SETTINGS.dropped_components))]
        y, positive = y @ basis.T, (x.min(axis=0) > 0) & (lowest >= 0) & (pool.min(axis=0) > 0)
        shape = tune(shape, pool, x, y, tolerance, positive, turn)
        return cls(
            Kriging.fit(shape, pool, x, y, tolerance), f[0], basis / weights, domain, limits, linked
        )

    def __call__(self, x: Array, jacobian: bool = False, m: int | None = None) -> Output:
        f = self.kriging(x) @ self.basis + self.centre
        if self.linked:
            f = np.exp(f) if self.limits[1] == np.inf else 1 / (1 + np.exp(-f))
        inside = np.ones(len(x), bool) if self.domain is None else self.domain(x) > 0
        return Output(inside, f, None, ["an emulated failure"] * int(self.raises * (~inside).sum()))
