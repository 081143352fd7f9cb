"""An invertible map that bends a density. Points are columns, (n, N)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array


class TriangularMap(NamedTuple):
    """outer_j = shift_j + exp(log_scale_j) skew_j(inner_j), with skew(y) = 2 sinh(asinh(y/2) + g).

    The shift and log scale of coordinate j are polynomials in the earlier coordinates, taken on
    the inner or on the outer side and clipped, so that a far tail cannot overflow them. Term 0 is
    1; the terms from `starts[j]` to `starts[j + 1]` are each an earlier term times coordinate j.
    The map is triangular, so it is invertible whatever its coefficients are.
    """

    parents: Array  # (terms,)
    starts: Array  # (n + 1,)
    coefficients: Array  # (n, 2, terms) of the shift and of the log scale
    skew: Array  # (n,) g
    clip: Array  # (n, 2)
    inner_side: bool

    def outward(self, inner: Array) -> Array:
        outer, terms = np.empty_like(inner), self._first_term(inner)
        skewed = self.skewed(inner, 1)[0]
        for j in range(len(inner)):
            shift, log_scale = self._polynomials(j, terms)
            outer[j] = shift + np.exp(log_scale) * skewed[j]
            self._add_terms(j, terms, inner[j] if self.inner_side else outer[j])
        return outer

    def inward(self, outer: Array) -> tuple[Array, Array]:
        """The inner points, and log |d inner / d outer|. A map on the inner side has no skew."""
        if not self.inner_side:
            return self.skewed_inward(*self.standardise(outer, self.terms(outer)))
        inner, terms = np.empty_like(outer), self._first_term(outer)
        log_det = np.zeros(outer.shape[1])
        for j in range(len(outer)):
            shift, log_scale = self._polynomials(j, terms)
            inner[j] = (outer[j] - shift) * np.exp(-log_scale)
            log_det -= log_scale
            self._add_terms(j, terms, inner[j])
        return inner, log_det

    def terms(self, driver: Array) -> Array:
        terms = self._first_term(driver)
        for j in range(len(driver)):
            self._add_terms(j, terms, driver[j])
        return terms

    def standardise(self, outer: Array, terms: Array) -> tuple[Array, Array]:
        """The outer points without shift and scale, and the log scales (n, N)."""
        log_scale = self.coefficients[:, 1] @ terms
        return (outer - self.coefficients[:, 0] @ terms) * np.exp(-log_scale), log_scale

    def skewed_inward(self, standard: Array, log_scale: Array) -> tuple[Array, Array]:
        inner, slope = self.skewed(standard, -1)
        return inner, np.log(slope.prod(axis=0)) - log_scale.sum(axis=0)

    def skewed(self, y: Array, sign: int) -> tuple[Array, Array]:
        """skew(y) for sign 1, or its inverse for -1, with the derivative."""
        if self.inner_side:
            return y, y
        cosh, sinh = np.cosh(self.skew)[:, None], sign * np.sinh(self.skew)[:, None]
        root = np.sqrt(4 + y * y)
        return cosh * y + sinh * root, cosh + sinh * y / root

    def _first_term(self, points: Array) -> Array:
        terms = np.empty((len(self.parents), points.shape[1]))
        terms[0] = 1
        return terms

    def _polynomials(self, j: int, terms: Array) -> Array:
        return self.coefficients[j, :, : self.starts[j]] @ terms[: self.starts[j]]

    def _add_terms(self, j: int, terms: Array, value: Array) -> None:
        value = np.minimum(np.maximum(value, self.clip[j, 0]), self.clip[j, 1])
        for term in range(self.starts[j], self.starts[j + 1]):
            np.multiply(terms[self.parents[term]], value, out=terms[term])
