"""The user's functions behind one interface: a batch of points in, fresh arrays out.

These objects hold nothing but the user's callables and data, so they can go to a worker.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _checks
from .._messages import add_note
from .._types import Array

_SCALARS, _SEQUENCES = (bool, np.bool_, int, float), (tuple, list)
_ARRAY, _FLOAT = np.ndarray, np.dtype(float)


class Output(NamedTuple):
    """The model at k points. Rows outside the domain hold anything."""

    inside: Array  # (k,) chi; NaN and overflow are found later
    f: Array  # (k, m)
    J: Array | None  # (k, m, n), where it was asked for
    errors: Sequence[str] = ()  # one for each point at which the model raised


class Function(Protocol):
    @property
    def vectorized(self) -> bool: ...

    @property
    def has_jacobian(self) -> bool: ...

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        """Evaluate at x (k, n). `m` is the number of residuals, or None at the start.

        Away from the start, a ValueError or an ArithmeticError puts a point outside the domain.
        """


class OutsideDomain(Exception):
    """The model has raised one of those errors. The argument describes it."""


def failure(error: Exception, x: Array, tolerant: bool) -> Exception:
    """What to raise for an exception of the model at x."""
    if tolerant and isinstance(error, ValueError | ArithmeticError):
        return OutsideDomain(_described(error, x))
    note_point(error, x)
    return error


def _described(error: Exception, x: Array) -> str:
    text = str(error).partition("\nThe model raised")[0]  # Python 3.10 holds notes there
    return f"{type(error).__name__}: {text:.200}, at {x.ravel().tolist()}"


def join(pieces: Iterable[Output]) -> Output:
    outputs = list(pieces)
    if len(outputs) == 1:
        return outputs[0]
    inside, f, J, errors = zip(*outputs, strict=True)
    jacobian = None if J[0] is None else np.concatenate(J)
    return Output(np.concatenate(inside), np.concatenate(f), jacobian, [*chain(*errors)])


def outside(k: int, m: int, n: int, jacobian: bool, errors: Sequence[str] = ()) -> Output:
    J = np.zeros((k, m, n)) if jacobian else None
    return Output(np.zeros(k, bool), np.zeros((k, m)), J, errors)


def by_halves(function: Function, x: Array, jacobian: bool, m: int | None) -> Output:
    """Evaluate a batch. If a vectorised model raises, find the points at which it does."""
    try:
        return function(x, jacobian, m)
    except OutsideDomain as error:
        if len(x) == 1:
            return outside(1, m or 0, x.shape[1], jacobian, [str(error)])
    except Exception as error:
        return _around_failures(function, x, jacobian, m, error)
    return join([by_halves(function, half, jacobian, m) for half in np.array_split(x, 2)])


def _around_failures(
    function: Function, x: Array, jacobian: bool, m: int | None, error: Exception
) -> Output:
    """Any exception puts a point outside the domain, if it is due to the point.

    So it must come again there, and not at the function's `start`, which a run sets. The driver
    raises it after all if it cuts the posterior.
    """
    start, repeated = getattr(function, "start", None), False
    if start is None or m is None or isinstance(error, MemoryError):
        raise error

    def attempt(points: Array) -> Output:
        nonlocal repeated
        try:
            return function(points, jacobian, m)
        except Exception as again:
            if len(points) == 1:
                repeated = repeated or type(again) is type(error)
                text = again if isinstance(again, OutsideDomain) else _described(again, points)
                return outside(1, m, x.shape[1], jacobian, [str(text)])
        return join(map(attempt, np.array_split(points, 2)))

    if attempt(start[None]).inside[0]:
        output = join(map(attempt, [x] if function.vectorized else x[:, None]))
        if repeated:
            return output
    raise error


def note_point(error: Exception, x: Array) -> None:
    """Say in the user's exception where the model was called."""
    if x.ndim == 1 or len(x) == 1:
        add_note(error, f"The model raised this at parameters {x.ravel().tolist()}.")
    else:
        add_note(error, f"The model raised this on a batch of {len(x)} points:\n{x!r}")


def _numbers(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = _ragged(name, value)
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype.kind in "fiubc":
        return array
    if array.dtype.kind == "O" and value is not None:
        return _ragged(name, array.tolist())
    raise TypeError(f"the model's {name} must be an array of numbers, got {value!r:.80}")


def _ragged(name: str, value: Any) -> Array:
    """Nested lists that mix numbers with arrays of one number, as [[x, 1.0]] does."""

    def unwrap(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [unwrap(part) for part in item]
        return np.squeeze(item).astype(float)

    try:
        return np.array(unwrap(value), dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"the model's {name} must be an array of numbers, got {value!r:.80}"
        ) from None


def as_residuals(value: Any, batch: tuple[int, ...], m: int | None) -> Array:
    """Residuals as (*batch, m). A complex one counts as two: real parts come first."""
    if type(value) is np.ndarray and value.shape == (*batch, m) and value.dtype.kind == "f":
        return value
    f = _numbers("residuals", value)
    shape = f.shape
    if m is None:  # before anything copies them
        _checks.problem_size(1, f.size // math.prod(batch))
    if shape[: len(batch)] == batch and f.size:
        f = f.reshape(*batch, -1)
        if f.dtype.kind == "c":
            f = np.concatenate([f.real, f.imag], axis=-1)
        if m in (None, f.shape[-1]):
            return f
    expected = ", ".join(map(str, (*batch, m or "m"))) + ("" if batch else ",")
    hint = "; with vectorized=True it gets (k, n) and returns one row per point" if batch else ""
    raise ValueError(f"the model's residuals must have shape ({expected}), got {shape}{hint}")


def as_jacobian(value: Any, batch: tuple[int, ...], m: int, n: int) -> Array:
    """A Jacobian as (*batch, m, n). Axes of length one may be missing or added."""
    expected = (*batch, m, n)
    if type(value) is np.ndarray and value.shape == expected and value.dtype.kind == "f":
        return value
    J = _numbers("Jacobian", value.toarray() if hasattr(value, "toarray") else value)
    rows = (*batch, m // 2, n) if J.dtype.kind == "c" and m % 2 == 0 else expected
    image = J.shape[: len(batch)] == batch and J.shape[-1:] == (n,) and J.size == np.prod(rows)
    if image or J.squeeze().shape == tuple(size for size in rows if size != 1):
        J = J.reshape(rows)
    elif J.shape != rows[-2:]:  # one matrix for a whole batch is a linear model
        raise ValueError(
            f"the model's Jacobian must have shape {rows}, with a row for each residual and a "
            f"column for each parameter, got {J.shape}"
        )
    J = np.broadcast_to(J, rows)
    return J.real if rows == expected else np.concatenate([J.real, J.imag], axis=-2)


def _each(
    one: Callable[[Array, bool, int | None], tuple[Array, Array | None] | None],
    x: Array,
    jacobian: bool,
    m: int | None,
) -> Output:
    """Call a function of one point on each row, copying each result before the next call."""
    k, n = x.shape
    inside, errors = np.ones(k, bool), []
    f, J = np.zeros((k, m or 0)), np.zeros((k, m or 0, n if jacobian else 0))
    for i, point in enumerate(x):
        try:
            result = one(point, jacobian, m)
        except OutsideDomain as error:
            result = None
            errors.append(str(error))
        if result is None:
            inside[i] = False
            continue
        if m is None:
            m = len(result[0])
            f, J = np.zeros((k, m)), np.zeros((k, m, J.shape[2]))
        if jacobian:
            f[i], J[i] = result
        else:
            f[i] = result[0]
    return Output(inside, f, J if jacobian else None, errors)


@dataclass
class ThesisFunction:
    """`model(x, args) -> chi, f, J`."""

    model: Callable[[Array, Any], Any]
    args: Any
    vectorized: bool
    tolerant: bool = False  # the thesis's own loop lets every exception through
    has_jacobian = True

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        if not self.vectorized:
            return _each(self.one, x, jacobian, m)
        k, n = x.shape
        chi, f, J = self._call(x, m)
        if np.size(chi) not in (1, k):
            raise ValueError(f"the model's chi must be a scalar or ({k},), got {np.shape(chi)}")
        inside = np.ones(k, bool) & np.ravel(chi).astype(bool)
        if not inside.any():
            return outside(k, m or 0, n, jacobian)
        f = np.array(as_residuals(f, (k,), m), float)
        J = np.array(as_jacobian(J, (k,), f.shape[1], n), float) if jacobian else None
        return Output(inside, f, J)

    def one(self, x: Array, jacobian: bool, m: int | None) -> tuple[Array, Array | None] | None:
        """f and J at one point, perhaps in the model's own buffers; None outside the domain."""
        chi, f, J = self._call(x, m)
        if not isinstance(chi, _SCALARS):  # NumPy's functions would cost as much as a small model
            if np.size(chi) != 1:
                raise ValueError(f"the model's chi must be one truth value, got {chi!r:.80}")
            chi = np.all(chi)
        if not chi:
            return None
        plain = type(f) is type(J) is _ARRAY and f.dtype is J.dtype is _FLOAT
        if plain and f.shape == (m,) and J.shape == (m, len(x)):
            return f, J
        f = as_residuals(f, (), m)
        return f, as_jacobian(J, (), len(f), len(x)) if jacobian else None

    def _call(self, x: Array, m: int | None) -> Sequence[Any]:
        try:
            result = self.model(x.copy(), self.args)
        except Exception as error:
            if isinstance(error, OverflowError) and not self.vectorized:  # `math`'s infinity
                return False, None, None
            raise failure(error, x, self.tolerant and m is not None)  # noqa: B904
        if not isinstance(result, _SEQUENCES) or len(result) != 3:
            raise TypeError(f"the model must return three values, chi, f and J, got {result!r:.80}")
        return result


@dataclass
class ResidualFunction:
    """`fun(x, *args)` and `jac(x, *args)`, as in SciPy's `least_squares`."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    vectorized: bool

    @property
    def has_jacobian(self) -> bool:
        return self.jac is not None

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        if not self.vectorized:
            return _each(self._one, x, jacobian, m)
        f, J = self._call(x, jacobian, m)
        J = None if J is None else np.array(J, float)
        return Output(np.ones(len(x), bool), np.array(f, float), J)

    def _one(self, x: Array, jacobian: bool, m: int | None) -> tuple[Array, Array | None] | None:
        try:
            return self._call(x, jacobian, m)
        except OverflowError:
            return None

    def _call(self, x: Array, jacobian: bool, m: int | None) -> tuple[Array, Array | None]:
        batch, n = x.shape[:-1], x.shape[-1]
        try:
            value = self.fun(x.copy(), *self.args)
        except Exception as error:
            overflow = isinstance(error, OverflowError) and not batch
            raise failure(error, x, m is not None and not overflow)  # noqa: B904
        try:
            single = isinstance(value, float) or getattr(value, "size", None) == 1
            if single and m and not np.isfinite(value).all():
                value = np.full((*batch, m), np.nan)
            f = as_residuals(value, batch, m)
            if not jacobian or self.jac is None:
                return f, None
            f = f.astype(float)  # a copy, as jac may use the same buffer
            if not batch and not math.isfinite(f.dot(f)):  # jac need not be defined out there
                return f, np.zeros((len(f), n))
            return f, as_jacobian(self.jac(x.copy(), *self.args), batch, f.shape[-1], n)
        except Exception as error:
            note_point(error, x)
            raise
