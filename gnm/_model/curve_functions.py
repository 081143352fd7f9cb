"""`f(xdata, *params)` at many points: one after another, or vectorised. It knows no data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import predictors
from .._data.observations import lined_up
from .._data.signature import Arguments
from .._types import Array
from .functions import OutsideDomain, _numbers, as_jacobian, failure

_MOST_COPIED_PREDICTORS = 4


@dataclass(frozen=True)
class _ByKeyword:
    """A function whose last arguments go by name, called with all of them in order."""

    function: Callable[..., Any]
    keywords: list[str]

    def __call__(self, *values: Any) -> Any:
        split = len(values) - len(self.keywords)
        named = dict(zip(self.keywords, values[split:], strict=True))
        return self.function(*values[:split], **named)


def _cut_short(value: Array, shape: tuple[int, ...]) -> bool:
    """Whether the model stopped part of the way, as `solve_ivp` does when it gives up."""
    return value.ndim >= 1 and value.size != 1 and value.size < math.prod(shape)


class CurveFunction:
    """A function of one point. `shape` and `parts` are those of ydata: complex data have two."""

    vectorized = whole_batches = reverse_mode = False

    def __init__(
        self,
        f: Callable[..., Any],
        jac: Callable[..., Any] | None,
        arguments: Arguments,
        shape: tuple[int, ...] = (1,),
        parts: int = 1,
    ) -> None:
        if arguments.keywords:
            f = _ByKeyword(f, arguments.keywords)
            jac = None if jac is None else _ByKeyword(jac, arguments.keywords)
        self.f, self.jac, self.arguments, self.shape, self.parts = f, jac, arguments, shape, parts
        self.has_jacobian = jac is not None
        self._size, self._dtype = math.prod(shape), np.dtype(float if parts == 1 else complex)
        self._free = [j for j, name in enumerate(arguments.names) if name not in arguments.fixed]

    def output_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        """The shape of the model's values at x, without leading axes of length 1."""
        shape = self._returned_shape(point, x)
        while len(shape) > 1 and shape[0] == 1:
            shape = shape[1:]
        return shape

    def output(self, point: Array, x: Any) -> Any:
        """What the model returns at one point."""
        return self._call(self.f, next(self._copies(x)), next(self._rows(point[None])), point)

    def _returned_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        return _numbers("values", self.output(point, x)).shape

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        """Which points (k, n) are inside the domain, and the model's values there, (k, size).

        With a list of `errors`, the exceptions that mean "outside the domain" go into it.
        """
        k, dtype = len(points), self._dtype
        inside, values = np.ones(k, bool), np.empty((k, *shape), dtype)
        f = self.f
        for i, fresh, row in zip(range(k), self._copies(x), self._rows(points), strict=False):
            try:
                value = f(fresh, *row)
            except OverflowError:  # how `math` and Python floats spell infinity
                inside[i], values[i] = False, np.nan
                continue
            except Exception as error:
                raised = failure(error, points[i], errors is not None)
                if errors is None or not isinstance(raised, OutsideDomain):
                    raise
                inside[i], values[i] = False, np.nan
                errors.append(str(raised))
                continue
            array = type(value) is np.ndarray
            if array and value.shape == shape and value.dtype == dtype:
                values[i] = value
            elif array and errors is not None and _cut_short(value, shape):
                inside[i], values[i] = False, np.nan
                errors.append(f"only {value.size:,} values returned, at {points[i].tolist()}")
            else:
                values[i] = self._conform(value, x, shape)
        return inside, values.reshape(k, math.prod(shape))

    def jacobian(self, points: Array, x: Any, shape: tuple[int, ...], inside: Array) -> Array:
        """(k, parts * size, n) at the points that are `inside`. An overflow clears that flag."""
        J = np.zeros((len(points), self.parts * math.prod(shape), points.shape[1]))
        defined = np.flatnonzero(inside)
        for i, fresh, row in zip(
            defined, self._copies(x), self._rows(points[defined]), strict=False
        ):
            try:
                J[i] = self._free_columns(self._call(self.jac, fresh, row, points[i]), J[i].shape)
            except OverflowError:
                inside[i] = False
        return J

    def _free_columns(self, value: Any, shape: tuple[int, ...]) -> Array:
        """`jac` may return a column for every parameter, or for the free ones only."""
        *batch, m, n = shape
        J = _numbers("Jacobian", value.toarray() if hasattr(value, "toarray") else value)
        if self.parts == 2:
            J = J.astype(complex, copy=False)
        total = len(self.arguments.names)
        if total > n and J.shape[-1:] == (total,):
            J = J[..., self._free]
        return as_jacobian(J, tuple(batch), m, n)

    def _copies(self, x: Any) -> Iterator[Any]:
        """x for each call. The model may write into a copy; a design matrix costs too much."""
        if isinstance(x, np.ndarray) and (
            x.ndim == 1 or x.size <= _MOST_COPIED_PREDICTORS * self._size
        ):
            return map(np.ndarray.copy, itertools.repeat(x))
        if type(x) in (dict, list, tuple) and len(x) <= _MOST_COPIED_PREDICTORS:
            return (
                predictors.mapped(lambda part: next(self._copies(part)), x)
                for _ in itertools.count()
            )
        return itertools.repeat(x)

    def _merged(self, free: Iterator[Any], constant: Callable[[Any], Any]) -> list[Any]:
        fixed = self.arguments.fixed
        return [
            constant(fixed[name]) if name in fixed else next(free) for name in self.arguments.names
        ]

    def _rows(self, points: Array) -> Iterator[tuple[Any, ...]]:
        """All parameters for each point. They are NumPy scalars, for which 1 / 0 does not raise."""
        return zip(*self._merged(iter(points.T), itertools.repeat), strict=False)

    @staticmethod
    def _call(function: Any, x: Any, arguments: Any, points: Array, tolerant: bool = False) -> Any:
        try:
            return function(x, *arguments)
        except Exception as error:
            raise failure(error, points, tolerant)  # noqa: B904

    def _checked(self, value: Any) -> Array:
        array = _numbers("values", value)
        if array.dtype.kind == "c" and self.parts == 1:
            raise TypeError(
                "the model returned complex values, but ydata is real: return the real part or "
                "the modulus, or make ydata complex"
            )
        return array

    def _conform(self, value: Any, x: Any, shape: tuple[int, ...]) -> Array:
        array = self._checked(value)
        flat = lined_up(array, shape)
        if flat is None:
            raise ValueError(
                f"the model must return one value for each observation, shape {shape}, "
                f"got {array.shape}{self._mismatch(array, x, shape)}"
            )
        return flat.reshape(shape)

    def _mismatch(self, values: Array, x: Any, shape: tuple[int, ...]) -> str:
        """Blame the data where the model gave a value for each entry of xdata."""
        if shape == self.shape and values.shape == getattr(x, "shape", None):
            return f": xdata has {values.size:,} entries, but ydata has {self._size:,}"
        return ""


class VectorisedFunction(CurveFunction):
    """It takes each parameter as a column of k values."""

    vectorized = True

    def output(self, point: Array, x: Any) -> Any:
        return self._call_on_all(self.f, point[None], x)

    def _returned_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        return super()._returned_shape(point, x)[1:]

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        k, value = len(points), self._call_on_all(self.f, points, x, errors is not None)
        values = np.array(self._conform_batch(value, x, k, shape), self._dtype, order="C")
        return np.ones(k, bool), values.reshape(k, -1)

    def jacobian(self, points: Array, x: Any, shape: tuple[int, ...], inside: Array) -> Array:
        whole = len(points), self.parts * math.prod(shape), points.shape[1]
        J = self._free_columns(self._call_on_all(self.jac, points, x), whole)
        return np.array(J, float, order="C")

    def _call_on_all(self, function: Any, points: Array, x: Any, tolerant: bool = False) -> Any:
        """Each parameter is (k, 1), with a further axis for each further axis of an image."""
        shape = (len(points),) + (1,) * len(self.shape)
        free = points.T.copy().reshape(points.shape[1], *shape)
        columns = self._merged(iter(free), lambda value: np.full(shape, value, float))
        return self._call(function, next(self._copies(x)), columns, points, tolerant)

    def _conform_batch(self, value: Any, x: Any, k: int, shape: tuple[int, ...]) -> Array:
        array = self._checked(value)
        if array.shape == (k, *shape):
            return array
        if array.ndim > 1 and len(array) == k and lined_up(array[0], shape) is not None:
            if array[0].size == math.prod(shape):
                return array.reshape(k, *shape)
            return np.array([self._conform(row, x, shape) for row in array])
        raise ValueError(
            f"the model must return shape {(k, *shape)}, got {array.shape}; with vectorized=True "
            "each parameter is a column of k values, and the result has a row for each"
        )
