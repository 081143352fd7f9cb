"""`f(xdata, *params)` and its data as a `Function`: free parameters in, whitened residuals out."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import predictors, units
from .._data.observations import Observations, lined_up
from .._data.signature import Parameters
from .._types import Array
from .functions import Output, OutsideDomain, _numbers, as_jacobian, failure
from .model import UndefinedStart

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


class Curve:
    """The model of a curve fit. `x` is what the model gets as its first argument.

    The first call, in which `m` is None, is at the start. It raises if the model is not defined
    there, and settles whether a column of x goes to the model as a vector.
    """

    raw = False  # whether it returns the predictions themselves, in place of whitened residuals
    shifts: Sequence[Array] = ()  # of x; the predictions at each follow those at x itself

    def __init__(
        self,
        f: Callable[..., Any],
        jac: Callable[..., Any] | None,
        data: Observations,
        parameters: Parameters,
        vectorized: bool = False,
    ) -> None:
        if parameters.keywords:
            f = _ByKeyword(f, parameters.keywords)
            jac = None if jac is None else _ByKeyword(jac, parameters.keywords)
        self.f, self.jac, self.data, self.parameters = f, jac, data, parameters
        self.vectorized, self.has_jacobian = vectorized, jac is not None
        self._free = [parameters.names.index(name) for name in parameters.free]
        self._column = isinstance(data.x, np.ndarray) and data.x.shape == (len(data.called), 1)
        self.x = data.x.ravel() if self._column else data.x

    @property
    def one_predictor(self) -> bool:
        """Whether x is a vector with an entry for each observation."""
        vector = isinstance(self.x, np.ndarray) and self.x.ndim == 1 and self.x.dtype.kind in "fc"
        return vector and self.x.shape == self.data.called_shape

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        if m is None:
            self.settle(x[0])
        output = self._at(self.x, x, jacobian, m)
        for shift in self.shifts:
            more = self._at(self.x + shift.reshape(self.x.shape), x, jacobian, m)
            J = None if more.J is None else np.concatenate([output.J, more.J], axis=1)
            inside, f = output.inside & more.inside, np.hstack([output.f, more.f])
            output = Output(inside, f, J, output.errors or more.errors)
        return output

    def _at(self, x: Any, points: Array, jacobian: bool, m: int | None) -> Output:
        data, errors = self.data, list[str]()
        inside, values = self.values(points, x, data.called_shape, errors if m else None)
        if m is None:  # only here is it known which observation a residual belongs to
            self._check_start(points[0], inside[0], values[0])
        f = data.as_parts(data.of_kept(values, 1)) if self.raw else data.whiten(values)
        if not jacobian or self.jac is None:
            return Output(inside, f, None, errors)
        J = self._jacobian(x, points, inside, f)
        return Output(inside, f, data.whiten_jacobian(J, not self.raw), errors)

    def _check_start(self, start: Array, inside: bool, values: Array) -> None:
        """Raise unless the model gave a finite value for each observation."""
        named = zip(self.parameters.free, start.tolist(), strict=True)
        where = f"at the start ({', '.join(f'{name}={value!r}' for name, value in named)})"
        if not inside:
            raise UndefinedStart(f"the model overflows {where}: give a p0 nearer to the answer")
        kept = self.data.of_kept(values, 0)
        bad = np.flatnonzero(~np.isfinite(kept))
        if len(bad):
            others = f" and is not finite for {len(bad) - 1:,} more" if len(bad) > 1 else ""
            raise UndefinedStart(
                f"the model gives {kept[bad[0]]} for observation "
                f"{self.data.name(self.data.kept[bad[0]])}{others} {where}: give a p0 at which "
                "it is defined, or leave the observation out by making it NaN in ydata"
            )

    def settle(self, start: Array) -> None:
        """Decide, once, whether a column of x goes to the model as a vector."""
        if self._column and not self._takes_vector(start):
            self.x = self.data.x
        self._column = False

    def _takes_vector(self, start: Array) -> bool:
        """Whether the model copes with a column of x as a vector. `x[:, 0]` does not."""
        with contextlib.suppress(Exception):  # a real fault shows again with the column
            return math.prod(self.output_shape(start, self.x)) == len(self.x)
        return False

    def new_x(self, x: Any) -> tuple[Any, tuple[int, ...] | None]:
        """Other predictors made ready for the model, and the shape of its values if evident."""
        x = units.magnitude("x", x, self.data.units[0])
        if self.one_predictor:
            array = predictors.as_numbers(x)
            if array is None or not array.size:
                raise TypeError(f"x must be numbers, as xdata was, got {x!r:.80}")
            return array.ravel(), array.shape
        return predictors.clean(x), None

    def output_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        """The shape of the model's values at x, without leading axes of length 1."""
        shape = self._returned_shape(point, x)
        while len(shape) > 1 and shape[0] == 1:
            shape = shape[1:]
        return shape

    def _returned_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        arguments = self._columns(point[None]) if self.vectorized else next(self._rows(point[None]))
        value = self._call(self.f, next(self._copies(x)), arguments, point)
        shape = _numbers("values", value).shape
        return shape[1:] if self.vectorized else shape

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        """Which points (k, n) are inside the domain, and the model's values there, (k, size).

        With a list of `errors`, the exceptions that mean "outside the domain" go into it.
        """
        k, dtype = len(points), self.data.y.dtype
        inside, values = np.ones(k, bool), np.empty((k, *shape), dtype)
        if self.vectorized:
            columns, tolerant = self._columns(points), errors is not None
            value = self._call(self.f, next(self._copies(x)), columns, points, tolerant)
            values[...] = self._conform_batch(value, k, shape)
            return inside, values.reshape(k, -1)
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
                values[i] = self._conform(value, shape)
        return inside, values.reshape(k, math.prod(shape))

    def _copies(self, x: Any) -> Iterator[Any]:
        """x for each call. The model may write into a copy; a design matrix costs too much."""
        if isinstance(x, np.ndarray) and (
            x.ndim == 1 or x.size <= _MOST_COPIED_PREDICTORS * len(self.data.y)
        ):
            return map(np.ndarray.copy, itertools.repeat(x))
        if type(x) in (dict, list, tuple) and len(x) <= _MOST_COPIED_PREDICTORS:
            return (
                predictors.mapped(lambda part: next(self._copies(part)), x)
                for _ in itertools.count()
            )
        return itertools.repeat(x)

    def _merged(self, free: Iterator[Any], constant: Callable[[Any], Any]) -> list[Any]:
        fixed = self.parameters.fixed
        return [
            constant(fixed[name]) if name in fixed else next(free) for name in self.parameters.names
        ]

    def _rows(self, points: Array) -> Iterator[tuple[Any, ...]]:
        """All parameters for each point. They are NumPy scalars, for which 1 / 0 does not raise."""
        return zip(*self._merged(iter(points.T), itertools.repeat), strict=False)

    def _columns(self, points: Array) -> list[Array]:
        """All parameters as (k, 1), with a further axis for each further axis of an image."""
        shape = (len(points),) + (1,) * len(self.data.shape)
        free = points.T.copy().reshape(points.shape[1], *shape)
        return self._merged(iter(free), lambda value: np.full(shape, value, float))

    @staticmethod
    def _call(function: Any, x: Any, arguments: Any, points: Array, tolerant: bool = False) -> Any:
        try:
            return function(x, *arguments)
        except Exception as error:
            raise failure(error, points, tolerant)  # noqa: B904

    def _checked(self, value: Any) -> Array:
        array = _numbers("values", value)
        if array.dtype.kind == "c" and self.data.parts == 1:
            raise TypeError(
                "the model returned complex values, but ydata is real: return the real part or "
                "the modulus, or make ydata complex"
            )
        return array

    def _conform(self, value: Any, shape: tuple[int, ...]) -> Array:
        array = self._checked(value)
        flat = lined_up(array, shape)
        if flat is None:
            raise ValueError(
                f"the model must return one value for each observation, shape {shape}, "
                f"got {array.shape}{self._mismatch(array, shape)}"
            )
        return flat.reshape(shape)

    def _mismatch(self, values: Array, shape: tuple[int, ...]) -> str:
        """Blame the data where the model gave a value for each entry of xdata."""
        if shape == self.data.shape and values.shape == getattr(self.x, "shape", None):
            return f": xdata has {values.size:,} entries, but ydata has {len(self.data.y):,}"
        return ""

    def _conform_batch(self, value: Any, k: int, shape: tuple[int, ...]) -> Array:
        array = self._checked(value)
        if array.shape == (k, *shape):
            return array
        if array.ndim > 1 and len(array) == k and lined_up(array[0], shape) is not None:
            if array[0].size == math.prod(shape):
                return array.reshape(k, *shape)
            return np.array([self._conform(row, shape) for row in array])
        raise ValueError(
            f"the model must return shape {(k, *shape)}, got {array.shape}; with vectorized=True "
            "each parameter is a column of k values, and the result has a row for each"
        )

    def _jacobian(self, x: Any, points: Array, inside: Array, f: Array) -> Array:
        """(k, parts * called, n). Points at which `jac` overflows are marked in `inside`."""
        k, n = points.shape
        J = np.zeros((k, self.data.parts * len(self.data.called), n))
        copies = self._copies(x)
        if self.vectorized:
            value = self._call(self.jac, next(copies), self._columns(points), points)
            J[...] = self._free_columns(value, (k,))
            return J
        defined = np.flatnonzero(np.isfinite(f).all(axis=1))  # jac need not be, elsewhere
        for i, fresh, row in zip(defined, copies, self._rows(points[defined]), strict=False):
            try:
                J[i] = self._free_columns(self._call(self.jac, fresh, row, points[i]), ())
            except OverflowError:
                inside[i] = False
        return J

    def _free_columns(self, value: Any, batch: tuple[int, ...]) -> Array:
        """`jac` may return a column for every parameter, or for the free ones only."""
        m, n = self.data.parts * len(self.data.called), len(self._free)
        J = _numbers("Jacobian", value.toarray() if hasattr(value, "toarray") else value)
        if self.data.parts == 2:
            J = J.astype(complex, copy=False)
        total = len(self.parameters.names)
        if total > n and J.shape[-1:] == (total,):
            J = J[..., self._free]
        return as_jacobian(J, batch, m, n)
