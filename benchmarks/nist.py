"""The 27 NIST Statistical Reference Datasets for nonlinear regression.

The files are not shipped. They are in the public domain, at
https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.

Each model is a plain ``curve_fit`` function. Given ``(k, 1)`` columns for its parameters it
returns ``(k, m)``, so it also serves as a vectorised model.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Array = np.ndarray
Value = float | np.ndarray


def bennett(x: Array, b1: Value, b2: Value, b3: Value) -> Array:
    return b1 * (b2 + x) ** (-1 / b3)


def saturation(x: Array, b1: Value, b2: Value) -> Array:
    return b1 * (1 - np.exp(-b2 * x))


def chwirut(x: Array, b1: Value, b2: Value, b3: Value) -> Array:
    return np.exp(-b1 * x) / (b2 + b3 * x)


def danwood(x: Array, b1: Value, b2: Value) -> Array:
    return b1 * x**b2


def enso(
    x: Array, b1: Value, b2: Value, b3: Value, b4: Value, b5: Value,
    b6: Value, b7: Value, b8: Value, b9: Value,
) -> Array:  # fmt: skip
    turn = 2 * np.pi * x
    annual = b2 * np.cos(turn / 12) + b3 * np.sin(turn / 12)
    first = b5 * np.cos(turn / b4) + b6 * np.sin(turn / b4)
    second = b8 * np.cos(turn / b7) + b9 * np.sin(turn / b7)
    return b1 + annual + first + second


def eckerle(x: Array, b1: Value, b2: Value, b3: Value) -> Array:
    return b1 / b2 * np.exp(-0.5 * ((x - b3) / b2) ** 2)


def gauss(
    x: Array, b1: Value, b2: Value, b3: Value, b4: Value, b5: Value, b6: Value, b7: Value, b8: Value
) -> Array:
    peaks = b3 * np.exp(-(((x - b4) / b5) ** 2)) + b6 * np.exp(-(((x - b7) / b8) ** 2))
    return b1 * np.exp(-b2 * x) + peaks


def cubic_ratio(
    x: Array, b1: Value, b2: Value, b3: Value, b4: Value, b5: Value, b6: Value, b7: Value
) -> Array:
    return (b1 + x * (b2 + x * (b3 + x * b4))) / (1 + x * (b5 + x * (b6 + x * b7)))


def quadratic_ratio(x: Array, b1: Value, b2: Value, b3: Value, b4: Value, b5: Value) -> Array:
    return (b1 + x * (b2 + x * b3)) / (1 + x * (b4 + x * b5))


def lanczos(x: Array, b1: Value, b2: Value, b3: Value, b4: Value, b5: Value, b6: Value) -> Array:
    return b1 * np.exp(-b2 * x) + b3 * np.exp(-b4 * x) + b5 * np.exp(-b6 * x)


def mgh09(x: Array, b1: Value, b2: Value, b3: Value, b4: Value) -> Array:
    return b1 * (x * x + x * b2) / (x * x + x * b3 + b4)


def mgh10(x: Array, b1: Value, b2: Value, b3: Value) -> Array:
    return b1 * np.exp(b2 / (x + b3))


def mgh17(x: Array, b1: Value, b2: Value, b3: Value, b4: Value, b5: Value) -> Array:
    return b1 + b2 * np.exp(-x * b4) + b3 * np.exp(-x * b5)


def misra1b(x: Array, b1: Value, b2: Value) -> Array:
    return b1 * (1 - (1 + b2 * x / 2) ** -2.0)


def misra1c(x: Array, b1: Value, b2: Value) -> Array:
    return b1 * (1 - (1 + 2 * b2 * x) ** -0.5)


def misra1d(x: Array, b1: Value, b2: Value) -> Array:
    return b1 * b2 * x / (1 + b2 * x)


def nelson(x: Array, b1: Value, b2: Value, b3: Value) -> Array:
    return b1 - b2 * x[0] * np.exp(-b3 * x[1])


def rat42(x: Array, b1: Value, b2: Value, b3: Value) -> Array:
    return b1 / (1 + np.exp(b2 - b3 * x))


def rat43(x: Array, b1: Value, b2: Value, b3: Value, b4: Value) -> Array:
    return b1 / (1 + np.exp(b2 - b3 * x)) ** (1 / b4)


def roszman(x: Array, b1: Value, b2: Value, b3: Value, b4: Value) -> Array:
    return b1 - b2 * x - np.arctan(b3 / (x - b4)) / np.pi


_MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": bennett,
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": danwood,
    "ENSO": enso,
    "Eckerle4": eckerle,
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": cubic_ratio,
    "Kirby2": quadratic_ratio,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": mgh09,
    "MGH10": mgh10,
    "MGH17": mgh17,
    "Misra1a": saturation,
    "Misra1b": misra1b,
    "Misra1c": misra1c,
    "Misra1d": misra1d,
    "Nelson": nelson,
    "Rat42": rat42,
    "Rat43": rat43,
    "Roszman1": roszman,
    "Thurber": cubic_ratio,
}
NAMES = tuple(_MODELS)


@dataclass(frozen=True)
class Dataset:
    """One NIST file, with ``n`` parameters and ``m`` observations.

    Attributes
    ----------
    starts : (2, n) array
        The far and the near starting point.
    certified, certified_sd : (n,) array
        The least-squares optimum and its linearised standard deviations.
    residual_sd, residual_sum : float
        The residual standard deviation and sum of squares at the optimum.
    dof : int
        ``m - n``.
    x, y : (m,) array
        The data. For Nelson, ``x`` is ``(2, m)`` and ``y`` is the logarithm of the response.
    f : callable
        The model ``f(x, b1, b2, ...)``.
    """

    name: str
    starts: Array
    certified: Array
    certified_sd: Array
    residual_sd: float
    residual_sum: float
    dof: int
    x: Array
    y: Array
    f: Callable[..., Array]


def read(folder: str | Path, name: str) -> Dataset:
    """Read ``name``, one of `NAMES`, from the folder that holds the ``.dat`` files."""
    if name not in _MODELS:
        raise ValueError(f"Unknown NIST data set {name!r}; choose from {', '.join(NAMES)}.")
    text = (Path(folder) / f"{name}.dat").read_text()

    def number(label: str) -> float:
        return float(text.split(f"{label}:")[1].split()[0])

    rows = re.findall(r"^\s*b\d+ =(.*)$", text, flags=re.MULTILINE)
    table = np.array([row.split() for row in rows], dtype=float).T
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T.copy()
    return Dataset(
        name=name,
        starts=table[:2].copy(),
        certified=table[2].copy(),
        certified_sd=table[3].copy(),
        residual_sd=number("Residual Standard Deviation"),
        residual_sum=number("Residual Sum of Squares"),
        # Counted, not read: Rat43 states 9, but its certified figures use the true 11.
        dof=len(y) - len(rows),
        x=x[0] if len(x) == 1 else np.array(x),
        y=np.log(y) if name == "Nelson" else y,
        f=_MODELS[name],
    )
