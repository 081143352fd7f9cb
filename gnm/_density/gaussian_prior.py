"""A Gaussian prior, written as residuals R (x - m) with R'R = H."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._types import Array

_ROUNDING = 1e-8  # what inverting a covariance leaves behind, in a matrix with unit diagonal


class GaussianPrior(NamedTuple):
    mean: Array  # (n,)
    root: Array  # (rank, n); no rows for a flat prior

    def residuals(self, x: Array) -> Array:
        return (x - self.mean) @ self.root.T

    @property
    def diagonal(self) -> bool:
        """Whether the parameters are independent."""
        return bool((np.count_nonzero(self.root, axis=1) == 1).all())

    def flat(self) -> Array:
        """Which parameters lie partly in a direction that the prior leaves free."""
        rank, n = self.root.shape
        if rank in (0, n):
            return np.full(n, rank == 0)
        if self.diagonal:
            return ~self.root.any(axis=0)
        scale = np.linalg.norm(self.root, axis=0)
        basis = np.linalg.qr((self.root / np.where(scale > 0, scale, 1.0)).T)[0]
        return (basis * basis).sum(axis=1) < 1 - _ROUNDING


def flat_prior(n: int) -> GaussianPrior:
    return GaussianPrior(np.zeros(n), np.zeros((0, n)))


def gaussian_prior(m: Any, H: Any, n: int) -> GaussianPrior:
    """Check a mean and a precision matrix. The checks do not depend on the parameters' units."""
    mean = _checks.vector("the prior mean m", m, n)
    precision = _checks.real_array("the prior precision H", H)
    if precision.shape != (n, n) and not n == precision.size == 1:
        raise ValueError(f"the prior precision H must have shape {(n, n)}, got {precision.shape}")
    precision = precision.reshape(n, n)

    scale = np.sqrt(np.abs(precision.diagonal()))
    if (np.abs(precision - precision.T) > 1e-6 * np.outer(scale, scale)).any():
        raise ValueError("the prior precision H must be symmetric")
    used = scale > 0
    unit = (precision + precision.T)[np.ix_(used, used)] / (2 * np.outer(scale[used], scale[used]))
    values, vectors = np.linalg.eigh(unit)
    if precision[~used].any() or (values < -_ROUNDING).any():
        raise ValueError(
            "the prior precision H must be positive semi-definite, but it has a negative eigenvalue"
        )
    kept = values > 4 * n * np.finfo(float).eps * values.max(initial=0)
    root = np.zeros((kept.sum(), n))
    root[:, used] = (vectors[:, kept] * np.sqrt(values[kept])).T * scale[used]
    return GaussianPrior(mean, root)
