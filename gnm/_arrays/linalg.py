"""Linear algebra on stacks of small matrices, one per chain."""

import numpy as np

from .._types import Array

# A Cholesky pivot is the sine of the angle between a column of G and the columns before it.
# Below this, G'G has lost half its digits, and QR takes over.
CHOLESKY_PIVOT = 1e-4
_SINGULAR_PIVOT = 1e-14
# Along a direction that G does not see, propose ten conditional standard deviations.
_DAMPING = 0.1
_VECDOT = getattr(np, "vecdot", None)  # NumPy 2


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", a, b) if _VECDOT is None else _VECDOT(a, b)


def apply(A: Array, v: Array) -> Array:
    """A v for stacks (k, m, n) and (k, n)."""
    if A.shape[1] * A.shape[2] < 100:
        return np.einsum("kij,kj->ki", A, v)
    return (A @ v[:, :, None])[:, :, 0]


def apply_transposed(A: Array, v: Array) -> Array:
    """A'v for stacks (k, m, n) and (k, m)."""
    return (v[:, None, :] @ A)[:, 0]


def diagonal(A: Array) -> Array:
    return A.diagonal(axis1=-2, axis2=-1)


def solve_upper(R: Array, b: Array) -> Array:
    """R^-1 b for upper triangular R (k, n, n) with no zero on its diagonal."""
    k, n = b.shape
    if k * n * n < 1000:
        return solve(R, b)
    x = b.copy()
    for j in reversed(range(n)):
        x[:, j] = (b[:, j] - dot(R[:, j, j + 1 :], x[:, j + 1 :])) / R[:, j, j]
    return x


def solve_upper_transposed(R: Array, b: Array) -> Array:
    """R'^-1 b. Reversing the order of the unknowns makes R' upper triangular."""
    return solve_upper(R.transpose(0, 2, 1)[:, ::-1, ::-1], b[:, ::-1])[:, ::-1]


def solve(A: Array, b: Array) -> Array:
    """A^-1 b for b (k, n) or (k, n, p), with NaN for each singular A instead of an error."""
    if b.ndim == 2:
        return solve(A, b[:, :, None])[:, :, 0]
    try:
        return np.linalg.solve(A, b)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(A)[1])
        x = np.full(b.shape, np.nan)
        x[regular] = np.linalg.solve(A[regular], b[regular])
        return x


def factor(G: Array, x: Array) -> tuple[Array, Array]:
    """Upper triangular R with R'R = G'G for finite G (k, m, n), and which G were singular.

    A singular G'G gains a multiple of its own diagonal, with 1 / x^2 standing in for a zero
    column. That depends on the point alone, as a proposal must, and on no unit.
    """
    P = G.transpose(0, 2, 1) @ G
    singular = np.zeros(len(G), bool)
    try:
        R = np.linalg.cholesky(P).transpose(0, 2, 1)
        sound = diagonal(R) ** 2 > CHOLESKY_PIVOT**2 * diagonal(P)
        if sound.all():
            return R, singular
        rows = np.flatnonzero(~sound.all(axis=1))
    except np.linalg.LinAlgError:
        R, rows = np.empty_like(P), np.arange(len(G))
    R[rows], singular[rows] = _factor_by_qr(G[rows], x[rows])
    return R, singular


def _factor_by_qr(G: Array, x: Array) -> tuple[Array, Array]:
    k, m, n = G.shape
    scale = np.abs(G).max(axis=1)
    unit = G / np.where(scale > 0, scale, 1.0)[:, None, :]
    norm = np.sqrt((unit * unit).sum(axis=1))
    unit /= np.maximum(norm, 1.0)[:, None, :]
    scale = np.where(scale > 0, scale * norm, 1 / (_DAMPING * np.where(x != 0, np.abs(x), 1.0)))

    R = np.zeros((k, n, n))
    R[:, : min(m, n)] = np.linalg.qr(unit, mode="r")
    singular = np.abs(diagonal(R)).min(axis=1) < _SINGULAR_PIVOT
    if singular.any():
        damping = np.broadcast_to(_DAMPING * np.eye(n), R[singular].shape)
        R[singular] = np.linalg.qr(np.concatenate([R[singular], damping], axis=1), mode="r")
    return R * np.sign(diagonal(R))[:, :, None] * scale[:, None, :], singular


def log_sum_exp(a: Array) -> Array:
    """log(sum(exp(a))) along the first axis."""
    if len(a) == 1:
        return a[0]
    top = a.max(axis=0)
    top = np.where(np.isfinite(top), top, 0.0)
    return top + np.log(np.exp(a - top).sum(axis=0))
