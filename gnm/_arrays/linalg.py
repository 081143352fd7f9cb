"""Linear algebra on stacks of small matrices, one per chain."""

import numpy as np

from .._types import Array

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


def inverse(A: Array) -> Array:
    """With NaN for each singular A. A large upper triangle is quicker by halves."""
    half = A.shape[1] // 2
    if half > 32 and not A[:, half:, :half].any():
        first, second = inverse(A[:, :half, :half]), inverse(A[:, half:, half:])
        return np.block(
            [[first, -first @ A[:, :half, half:] @ second], [A[:, half:, :half], second]]
        )
    try:
        return np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return solve(A, np.broadcast_to(np.eye(A.shape[1]), A.shape))


def log_sum_exp(a: Array) -> Array:
    """log(sum(exp(a))) along the first axis."""
    if len(a) == 1:
        return a[0]
    top = a.max(axis=0)
    top = np.where(np.isfinite(top), top, 0.0)
    return top + np.log(np.exp(a - top).sum(axis=0))


def root_mean_square(values: Array) -> float:
    largest = float(np.abs(values).max())
    return largest and largest * float(np.sqrt(np.mean((values / largest) ** 2)))
