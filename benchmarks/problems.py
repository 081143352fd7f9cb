"""The eight benchmark posteriors: p(x) ~ N(x; m, inv(H)) exp(-|f(x)|^2 / 2).

Every residual and Jacobian takes one point, shape (n,), or a stack of points, shape (k, n).
`residual` also takes the array module, so that a peer built on JAX can differentiate the very
same function. This module needs NumPy alone, because peers import it from their own environments.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import nist
from benchmarks.nist import Array, Value

NAMES = ("banana", "decay", "Bennett5", "MGH09", "Lanczos3", "Thurber", "Gauss3", "field")

Derivatives = Sequence[Value]


@dataclass(frozen=True)
class Problem:
    """A posterior in least-squares form, with a Gaussian prior.

    Attributes
    ----------
    x0 : (n,) array
        Where a user would start.
    m, H : (n,) and (n, n) arrays
        The prior's mean and precision.
    residual, jacobian : callable
        ``residual(x, xp=np)`` and ``jacobian(x)``, for ``x`` of shape (n,) or (k, n).
    """

    name: str
    x0: Array
    m: Array
    H: Array
    residual: Callable[..., Array]
    jacobian: Callable[[Array], Array]

    def model(self, x: Array, args: object = None) -> tuple[bool, Array, Array]:
        """The three-output user function, for one point or a stack."""
        return True, self.residual(x), self.jacobian(x)

    def log_density(self, x: Array, xp: ModuleType = np) -> Array:
        """The unnormalised log posterior, for one point or a stack."""
        f, d = self.residual(x, xp), x - self.m
        return -0.5 * ((f * f).sum(-1) + ((d @ self.H) * d).sum(-1))


def load(name: str, nist_dir: str | Path | None = None) -> Problem:
    """Build one of `NAMES`. Five need NIST's files, from `nist_dir` or else ``GNM_NIST_DIR``."""
    if name in _SYNTHETIC:
        return _SYNTHETIC[name]()
    if name not in _MEASURED:
        raise ValueError(f"Unknown problem {name!r}; choose from {', '.join(NAMES)}.")
    folder = nist_dir or os.environ.get("GNM_NIST_DIR")
    if not folder:
        raise ValueError(f"{name} needs NIST's files: name their folder, or set GNM_NIST_DIR.")
    # The noise is the certified residual sd; the prior is centred on start 2, and 50% wide.
    data = nist.read(folder, name)
    start = data.starts[1]
    H = np.diag((0.5 * start) ** -2.0)
    return curve(name, data.x, data.y, data.residual_sd, start, start, H, *_MEASURED[name])


def reference(name: str) -> dict[str, Array]:
    """The posterior's ``mean``, ``sd``, ``q05`` and ``q95``, each (n,), computed without gnm.

    ``ess`` is the effective size behind them; ``reference.json`` names each method. For NIST's
    problems they describe the mode that is reached from ``x0``.
    """
    entry = json.loads(Path(__file__).with_name("reference.json").read_text())[name]
    return {key: np.array(value, dtype=float) for key, value in entry.items() if key != "method"}


def columns(x: Array) -> Array:
    """One entry per parameter, each ready to broadcast against the data."""
    return x if x.ndim == 1 else x.T[:, :, None]


def stack(*derivatives: Value) -> Array:
    """A Jacobian from its columns."""
    out = np.empty((*np.broadcast(*derivatives).shape, len(derivatives)))
    for j, derivative in enumerate(derivatives):
        out[..., j] = derivative
    return out


def curve(
    name: str,
    t: Array | None,
    y: Value,
    sigma: float,
    x0: ArrayLike,
    m: ArrayLike,
    H: Array,
    g: Callable[..., Array],
    dg: Callable[..., Derivatives],
) -> Problem:
    """The fit of ``g(xp, t, *parameters)``, whose derivatives are ``dg(t, *parameters)``, to y."""
    return Problem(
        name,
        np.array(x0, dtype=float),
        np.array(m, dtype=float),
        H,
        lambda x, xp=np: (g(xp, t, *columns(x)) - y) / sigma,
        lambda x: stack(*dg(t, *columns(x))) / sigma,
    )


def _banana() -> Problem:
    """Rosenbrock's valley."""
    a, b = np.array([1.0, 0.0]), np.array([0.0, 10.0])

    def g(xp: ModuleType, t: None, u: Value, v: Value) -> Array:
        return a * (1 - u) + b * (v - u * u)

    def dg(t: None, u: Value, v: Value) -> Derivatives:
        return -a - 2 * b * u, b

    return curve("banana", None, 0.0, 1.0, [-1, 1], [0, 0], 0.01 * np.eye(2), g, dg)


def _decay() -> Problem:
    """Two exponentials, ten observations: the classic ill-posed fit."""

    def g(xp: ModuleType, t: Array, w1: Value, w2: Value, l1: Value, l2: Value) -> Array:
        return w1 * xp.exp(-l1 * t) + w2 * xp.exp(-l2 * t)

    def dg(t: Array, w1: Value, w2: Value, l1: Value, l2: Value) -> Derivatives:
        e1, e2 = np.exp(-l1 * t), np.exp(-l2 * t)
        return e1, e2, -w1 * t * e1, -w2 * t * e2

    t = np.arange(10.0)
    y = g(np, t, 1, 2.5, 0.5, 3.1) + 0.1 * np.random.RandomState(3).randn(10)
    m = [4, 2, 0.5, 1]
    return curve("decay", t, y, 0.1, m, m, 0.5 * np.eye(4), g, dg)


def _field(n: int = 50) -> Problem:
    """Deblur a positive field exp(x) on n cells from 40 noisy averages."""
    s, t = np.linspace(0, 1, n), np.linspace(0, 1, 40)
    A = np.exp(-0.5 * ((t[:, None] - s) / 0.04) ** 2)
    A /= 0.05 * A.sum(1, keepdims=True)
    cov = 0.5 * np.exp(-np.abs(s[:, None] - s) / 0.3)
    rng = np.random.RandomState(1)
    y = A @ np.exp(np.linalg.cholesky(cov) @ rng.randn(n)) + rng.randn(40)
    return Problem(
        "field",
        np.zeros(n),
        np.zeros(n),
        np.linalg.inv(cov),
        lambda x, xp=np: xp.exp(x) @ A.T - y,
        lambda x: A * np.exp(x)[..., None, :],
    )


def _arithmetic(f: Callable[..., Array]) -> Callable[..., Array]:
    """Adapt a model made of operators alone, which any array module can trace as it is."""
    return lambda xp, *arguments: f(*arguments)


def _bennett5_derivatives(t: Array, a: Value, b: Value, c: Value) -> Derivatives:
    p = (b + t) ** (-1 / c)
    return p, -a * p / (c * (b + t)), a * p * np.log(b + t) / c**2


def _mgh09_derivatives(t: Array, a: Value, b: Value, c: Value, d: Value) -> Derivatives:
    q = t * t + t * c + d
    r = (t * t + t * b) / q
    return r, a * t / q, -a * r * t / q, -a * r / q


def _lanczos3(xp: ModuleType, t: Array, *parameters: Value) -> Array:
    a, b, c, d, e, f = parameters
    return a * xp.exp(-b * t) + c * xp.exp(-d * t) + e * xp.exp(-f * t)


def _lanczos3_derivatives(t: Array, *parameters: Value) -> Derivatives:
    a, b, c, d, e, f = parameters
    u, v, w = np.exp(-b * t), np.exp(-d * t), np.exp(-f * t)
    return u, -a * t * u, v, -c * t * v, w, -e * t * w


def _thurber_derivatives(t: Array, *parameters: Value) -> Derivatives:
    a, b, c, d, e, f, h = parameters
    q = 1 / (1 + t * (e + t * (f + t * h)))
    r = -(a + t * (b + t * (c + t * d))) * q * q
    t2, t3 = t * t, t * t * t
    return q, t * q, t2 * q, t3 * q, t * r, t2 * r, t3 * r


def _gauss3(xp: ModuleType, t: Array, *parameters: Value) -> Array:
    a, b, c, d, e, f, h, k = parameters
    peaks = c * xp.exp(-(((t - d) / e) ** 2)) + f * xp.exp(-(((t - h) / k) ** 2))
    return a * xp.exp(-b * t) + peaks


def _gauss3_derivatives(t: Array, *parameters: Value) -> Derivatives:
    a, b, c, d, e, f, h, k = parameters
    r, s = (t - d) / e, (t - h) / k
    u, v, w = np.exp(-b * t), np.exp(-r * r), np.exp(-s * s)
    p, q = 2 * c * v * r / e, 2 * f * w * s / k
    return u, -a * t * u, v, p, p * r, w, q, q * s


_SYNTHETIC: dict[str, Callable[[], Problem]] = {
    "banana": _banana,
    "decay": _decay,
    "field": _field,
}
_MEASURED: dict[str, tuple[Callable[..., Array], Callable[..., Derivatives]]] = {
    "Bennett5": (_arithmetic(nist.bennett), _bennett5_derivatives),
    "MGH09": (_arithmetic(nist.mgh09), _mgh09_derivatives),
    "Lanczos3": (_lanczos3, _lanczos3_derivatives),
    "Thurber": (_arithmetic(nist.cubic_ratio), _thurber_derivatives),
    "Gauss3": (_gauss3, _gauss3_derivatives),
}
