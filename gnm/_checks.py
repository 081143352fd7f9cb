"""Checks of arguments, made once at the door, and the limits on size."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ._types import Array

MAX_PARAMETERS = 5_000
MAX_SET_PARAMETERS = 200_000
MAX_RESIDUALS = 10**8
MAX_JACOBIAN = 5 * 10**8  # entries of one Jacobian: 4 GB
MAX_EMULATED = 24  # parameters
MAX_CHAINS = 10**7
MAX_STARTS = 10**5
MAX_STORED = 2 * 10**9  # numbers in the stored draws: 16 GB

# What takes the place of the options of SciPy, lmfit and emcee.
_FOREIGN_OPTIONS = {
    **dict.fromkeys(
        ["method", "ftol", "xtol", "gtol", "x_scale", "epsfcn"],
        "there is no optimiser to set up; ess sets the precision",
    ),
    **dict.fromkeys(
        ["maxfev", "max_nfev"], "use max_calls, which also counts the calls that sampling takes"
    ),
    **dict.fromkeys(
        ["nsteps", "steps", "n_samples", "draws", "burn", "discard", "thin"],
        "the run discards its warm-up, and stops when it has ess effective draws",
    ),
    "nwalkers": "the number of chains follows from ess; to choose it, use chains",
    "pool": "use workers for local processes, or executor for a concurrent.futures.Executor",
    "backend": "use checkpoint, the path of a file",
    "full_output": "the result always holds its diagnostics; print it to see them",
    "constraints": (
        "write one parameter as an expression of the others inside the model, or return NaN where "
        "a constraint is broken"
    ),
    "loss": 'for a fit that outliers hardly move, use noise="student"',
}


def foreign_options(caller: str, names: Iterable[str], own: Mapping[str, str]) -> None:
    """Refuse an option that belongs elsewhere, with advice that is general or the caller's own."""
    for name in names:
        advice = own.get(name) or _FOREIGN_OPTIONS.get(name)
        if advice:
            raise TypeError(f"{caller}() does not take {name}: {advice}")


def not_lmfit(name: str, values: Mapping[str, Any]) -> None:
    """Refuse lmfit's parameters in a plain dict, where they would lose their constraints."""
    if any(hasattr(value, "vary") for value in values.values()):
        raise TypeError(
            f"{name} must hold plain numbers, not lmfit's parameters, whose min, max, vary and "
            "expr would be ignored: pass the whole Parameters object, or params.valuesdict() for "
            "the values alone"
        )


def not_pairs(bounds: Any) -> None:
    """Refuse a (low, high) for each parameter, unless that is a valid (lower, upper) too."""
    try:
        rows = np.array(bounds, dtype=float)
    except (TypeError, ValueError):
        return
    if rows.shape[1:] != (2,) or (rows[:, 0] >= rows[:, 1]).any():
        return
    if len(rows) != 2 or (rows[0] >= rows[1]).any():
        raise ValueError(
            "bounds must be (all lower bounds, all upper bounds), with each lower bound below its "
            f"upper bound, got {bounds!r:.80}. To give a pair for each parameter, write "
            "{name: (low, high)}"
        )


def count(name: str, value: Any, least: int = 0) -> int:
    """A whole number; whole floats such as 1.1e4 pass."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r:.80}")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(float(value))


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r:.80}")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(value)


def real_array(name: str, value: Any, finite: bool = True) -> Array:
    """A float copy of `value`, with no NaN, and no infinity unless `finite` is false."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, got {value!r:.80}") from None
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        index = ", ".join(map(str, np.argwhere(np.atleast_1d(bad))[0]))
        expected = "finite" if finite else "free of NaN"
        raise ValueError(f"{name} must be {expected}, but {name}[{index}] is {array[bad][0]}")
    return array


def vector(name: str, value: Any, n: int | None = None, finite: bool = True) -> Array:
    """A float array (n,), from a scalar, a row or a column."""
    array = real_array(name, value, finite)
    if array.size == 0 or array.size != max(array.shape, default=1) or n not in (None, array.size):
        expected = "(n,) with n >= 1" if n is None else f"({n},)"
        raise ValueError(f"{name} must have shape {expected}, got {array.shape}")
    return array.ravel()


def box(names: tuple[str, str], low: Any, high: Any, n: int | None = None) -> tuple[Array, Array]:
    """Two corners of a box that is not empty."""
    lower = vector(names[0], low, n)
    upper = vector(names[1], high, len(lower))
    if (lower >= upper).any():
        j = int(np.argmax(lower >= upper))
        raise ValueError(
            f"the box is empty: {names[0]}[{j}] = {lower[j]} is not below "
            f"{names[1]}[{j}] = {upper[j]}"
        )
    return lower, upper


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r:.80}")


def generator(seed: Any) -> np.random.Generator:
    """A PCG64 generator, the one kind whose state the file format holds."""
    if seed is None:
        seed = np.random.randint(2**63 - 1, dtype=np.int64)
    elif isinstance(seed, np.random.Generator):
        if type(seed.bit_generator) is np.random.PCG64:
            return seed
        seed = seed.integers(2**63 - 1)
    elif isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int, a numpy Generator or None, got {seed!r:.80}")
    elif seed < 0:
        raise ValueError(f"seed must not be negative, got {seed}")
    return np.random.Generator(np.random.PCG64(int(seed)))


def random_state(rng: np.random.Generator) -> list[int]:
    state = rng.bit_generator.state
    return [state["state"]["state"], state["state"]["inc"], state["has_uint32"], state["uinteger"]]


def restore_generator(saved: list[int]) -> np.random.Generator:
    """The inverse of `random_state`."""
    state, increment, has_uint32, uinteger = saved
    bits = np.random.PCG64(0)
    bits.state = {
        "bit_generator": "PCG64",
        "state": {"state": state, "inc": increment},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }
    return np.random.Generator(bits)


def problem_size(n: int, m: int = 1) -> None:
    """Refuse a problem that is too large for dense linear algebra."""
    if n > MAX_PARAMETERS:
        raise ValueError(
            f"{n:,} parameters is past the limit of {MAX_PARAMETERS:,}: fix some of them, "
            "or describe them by fewer, such as the coefficients of a basis"
        )
    if m > MAX_RESIDUALS or m * n > MAX_JACOBIAN:
        raise ValueError(
            f"{m:,} residuals with {n:,} parameters is past the limit of {MAX_RESIDUALS:,} "
            f"residuals and {MAX_JACOBIAN:,} Jacobian entries: bin or average the data"
        )


def sets_size(n: int, m: int, width: int) -> None:
    """The same for many sets, in which each residual depends on `width` parameters."""
    if n > MAX_SET_PARAMETERS:
        raise ValueError(
            f"{n:,} parameters is past the limit of {MAX_SET_PARAMETERS:,} for many data sets: "
            "share some of them, or fit fewer sets"
        )
    problem_size(width, m)


def starts_size(count: int) -> None:
    if count > MAX_STARTS:
        raise ValueError(
            f"{count:,} starts is past the limit of {MAX_STARTS:,}, since each takes a whole "
            "descent: give fewer, or leave out starts for a search that screens its points"
        )


def stored_size(draws: float, n: int, remedy: str) -> None:
    """Refuse a run whose draws would not fit in memory."""
    if draws * n > MAX_STORED:
        raise ValueError(
            f"{draws:,.0f} draws of {n} parameters is past the limit of {MAX_STORED:,} "
            f"stored numbers: {remedy}"
        )
