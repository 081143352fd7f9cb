"""Interpolation by a Gaussian process over a polynomial, with one kernel for all the outputs.

The kernel, its lengths and the coordinates are those with the least leave-one-out error where the
posterior is. With A the kernel matrix bordered by the polynomial's terms, and c = A^-1 y, that
error at point i is c_i / (A^-1)_ii (Rippa 1999).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array

_WORK = 4e9  # the cube of the number of points, times the shapes that are tried in one fit
_FEWEST_TRIES, _MOST_TRIES = 25, 160
_MOST_TUNED = 450  # points
_HARMLESS = 0.02  # noise sds; errors below this are not worth a better shape
_DUPLICATE = 0.02  # sds of the posterior


class Shape(NamedTuple):
    lengths: Array  # (n,) in sds of the posterior
    logarithmic: Array  # (n,) flags
    rotated: bool = False  # whether the axes are the posterior's own, or the parameters'
    smoothness: int = 2  # 0 and 1 for Matern's 3/2 and 5/2, 2 for the Gaussian kernel
    nugget: float = 1e-10  # the variance of a solver's errors, against the kernel's
    quadratic: bool = False

    @classmethod
    def first(cls, n: int) -> Shape:
        return cls(np.full(n, 8.0), np.zeros(n, bool))


class Coordinates(NamedTuple):
    """Coordinates in which the posterior has unit size."""

    logarithmic: Array
    centre: Array
    axes: Array

    @classmethod
    def of(cls, shape: Shape, pool: Array) -> Coordinates:
        t = np.where(shape.logarithmic, np.log(pool), pool)
        centre, sd = t.mean(axis=0), t.std(axis=0) + np.spacing(np.abs(t).max(axis=0))
        axes = np.diag(1 / sd)
        if shape.rotated:
            white = (t - centre) / sd
            values, vectors = np.linalg.eigh(white.T @ white / len(t))
            axes = axes @ vectors / np.sqrt(np.maximum(values, 1e-12))
        return cls(shape.logarithmic, centre, axes)

    def __call__(self, x: Array) -> Array:
        return (np.where(self.logarithmic, np.log(x), x) - self.centre) @ self.axes


def squared_distances(a: Array, b: Array) -> Array:
    return np.maximum((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T, 0)


def _kernel(shape: Shape, a: Array, b: Array) -> Array:
    squares = squared_distances(a / shape.lengths, b / shape.lengths)
    if shape.smoothness == 2:
        return np.exp(-squares / 2)
    r = np.sqrt(squares)
    return (1 + r + squares / 3 if shape.smoothness else 1 + r) * np.exp(-r)


def _terms(shape: Shape, t: Array) -> Array:
    terms = [np.ones((len(t), 1)), t / 3]
    if shape.quadratic:
        terms += [t[:, j:] * t[:, [j]] / 9 for j in range(t.shape[1])]
    return np.hstack(terms)


class Kriging(NamedTuple):
    shape: Shape
    coordinates: Coordinates
    points: Array  # (N, n) in the coordinates
    coefficients: Array  # (N + terms, outputs)
    inverse: Array  # of A

    @classmethod
    def fit(cls, shape: Shape, pool: Array, x: Array, y: Array, tolerance: Array) -> Kriging:
        """`tolerance` (N,) is how many times the error may be larger at each point."""
        coordinates = Coordinates.of(shape, pool)
        t = coordinates(x)
        terms = _terms(shape, t)
        K = _kernel(shape, t, t) + np.diag(shape.nugget * tolerance**2)
        # A vague prior on the polynomial lets it have more terms than there are points.
        A = np.block([[K, terms], [terms.T, -1e-9 * np.eye(terms.shape[1])]])
        inverse = np.linalg.inv(A)
        return cls(
            shape,
            coordinates,
            t,
            np.linalg.solve(A, np.vstack([y, np.zeros((terms.shape[1], y.shape[1]))])),
            inverse,
        )

    def _row(self, t: Array) -> Array:
        return np.hstack([_kernel(self.shape, t, self.points), _terms(self.shape, t)])

    def __call__(self, x: Array) -> Array:
        return self._row(self.coordinates(x)) @ self.coefficients

    def left_out(self) -> Array:
        """The length (N,) of each point's error in a fit without it."""
        N = len(self.points)
        return np.linalg.norm(self.coefficients[:N], axis=1) / np.abs(self.inverse.diagonal()[:N])

    def most_uncertain(self, x: Array, tolerance: Array, count: int) -> list[int]:
        """Each has the largest error for its tolerance, given those before it."""
        t = self.coordinates(x)
        rows = self._row(t)
        covariance = _kernel(self.shape, t, t) - rows @ self.inverse @ rows.T
        # Rounding may swamp the variance of a very smooth kernel, so distance counts a little too.
        gaps = squared_distances(t, self.points).min(axis=1)
        floor = 1e-3 * np.median(np.abs(covariance.diagonal())) / (np.median(gaps) + 1e-300)
        chosen: list[int] = []
        for _ in range(min(count, len(x))):
            variance = np.maximum(covariance.diagonal(), 0) + floor * gaps
            variance[chosen] = -1
            chosen.append(i := int(np.nanargmax(np.nan_to_num(variance / tolerance**2, nan=-1))))
            if covariance[i, i] > 0:
                covariance = covariance - np.outer(covariance[i], covariance[i]) / covariance[i, i]
            gaps = np.minimum(gaps, squared_distances(t, t[[i]])[:, 0])
        return chosen


def distinct(x: Array, pool: Array) -> Array:
    """The rows that are not next to an earlier one, as the points of a difference are."""
    t = Coordinates.of(Shape.first(x.shape[1])._replace(rotated=True), pool)(x)
    return np.flatnonzero(~np.tril(squared_distances(t, t) < _DUPLICATE**2, -1).any(axis=1))


def _neighbours(shape: Shape, move: int, positive: Array) -> Iterator[Shape]:
    """The shapes that differ in one respect. Each `move` is another respect."""
    n = len(shape.lengths)
    if move == 0:
        yield from (shape._replace(lengths=shape.lengths * factor) for factor in (1.7, 1 / 1.7))
    elif move == 1:
        even = np.full(n, math.exp(np.log(shape.lengths).mean()))
        for factor in (1, 0.4):
            yield shape._replace(rotated=not shape.rotated, lengths=factor * even)
        yield shape._replace(logarithmic=positive & ~shape.logarithmic.any())
    elif move == 2:
        yield from (shape._replace(smoothness=k) for k in range(3) if k != shape.smoothness)
        yield shape._replace(quadratic=not shape.quadratic)
    elif move == 3:
        for factor in (100, 0.01, 1e4):
            yield shape._replace(nugget=float(np.clip(shape.nugget * factor, 1e-14, 1e-2)))
    else:
        own = np.arange(n) == move - 4
        for factor in (2, 0.5):
            yield shape._replace(lengths=np.clip(shape.lengths * factor**own, 0.2, 1e3))
        if positive[move - 4]:
            yield shape._replace(logarithmic=shape.logarithmic ^ own)


def tune(
    shape: Shape, pool: Array, x: Array, y: Array, tolerance: Array, positive: Array, turn: int
) -> Shape:
    """A better shape, by a search of one respect after another. `turn` says where that begins."""
    rows = (
        np.sort(np.argsort(tolerance, kind="stable")[:_MOST_TUNED])
        if len(x) <= _MOST_TUNED
        else np.arange(len(x))[-_MOST_TUNED:]
    )
    x, y, tolerance, n = x[rows], y[rows], tolerance[rows], x.shape[1]
    if y.shape[1] > 12:  # the leading components decide
        y = np.column_stack([y[:, :11], y[:, 11:].sum(axis=1)])

    def loss(shape: Shape) -> float:
        if shape.quadratic and len(x) < (n + 1) * (n + 2) * 0.7:
            return math.inf
        try:
            errors = Kriging.fit(shape, pool, x, y, tolerance).left_out() / tolerance
        except np.linalg.LinAlgError:
            return math.inf
        value = float(np.average(np.hypot(errors, _HARMLESS) ** 0.5, weights=tolerance**-0.5))
        return value if math.isfinite(value) else math.inf

    shape = shape._replace(logarithmic=shape.logarithmic & positive)
    best, tries = loss(shape), int(np.clip(_WORK / len(x) ** 3, _FEWEST_TRIES, _MOST_TRIES))
    order, stale = [0, 1, 2, 3, 0, *(4 + (turn * 5 + np.arange(n)) % n)], 0
    while tries > 0 and stale < len(order):
        options = list(_neighbours(shape, order[0], positive))
        losses = [loss(option) for option in options]
        tries, stale, order = tries - len(options), stale + 1, [*order[1:], order[0]]
        if min(losses) < 0.995 * best:
            shape, best, stale = options[int(np.argmin(losses))], min(losses), 0
    return shape
