"""A curve at its data, as a `Function`: free parameters in, residuals or predictions out."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays.batch import rows_of_each
from .._data import predictors, units
from .._data.cells import as_numbers
from .._data.observations import Observations
from .._data.sets import Sets
from .._model.compiled import Compiled, CompiledFunction
from .._model.curve_functions import CurveFunction
from .._model.functions import Function, Output
from .._model.link import Link
from .._model.model import CALL_SIZE, UndefinedStart
from .._types import Array


class Curve:
    """It returns whitened residuals, or if `raw` the predictions themselves.

    The predictions at x plus each of the `shifts` follow those at x. The first call, in which `m`
    is None, is at the start. It raises if the model is not defined there.
    """

    def __init__(
        self,
        function: CurveFunction,
        data: Observations,
        raw: bool = False,
        shifts: Sequence[Array] = (),
    ) -> None:
        self.function, self.data, self.raw, self.shifts = function, data, raw, shifts
        self.names = function.arguments.free  # of the entries of a point
        self.vectorized, self.has_jacobian = function.vectorized, function.has_jacobian
        self.whole_batches, self.reverse_mode = function.whole_batches, function.reverse_mode
        self._column = isinstance(data.x, np.ndarray) and data.x.shape == (len(data.called), 1)
        self.x = data.x.ravel() if self._column else data.x  # as the model gets it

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
            more = self._at(predictors.shifted(self.x, shift), x, jacobian, m)
            J = None if more.J is None else np.concatenate([output.J, more.J], axis=1)
            inside, f = output.inside & more.inside, np.hstack([output.f, more.f])
            output = Output(inside, f, J, output.errors or more.errors)
        return output

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        """As `CurveFunction.values`."""
        return self.function.values(points, x, shape, errors)

    def _jacobian(self, points: Array, x: Any, inside: Array) -> Array:
        return self.function.jacobian(points, x, self.data.called_shape, inside)

    def _at(self, x: Any, points: Array, jacobian: bool, m: int | None) -> Output:
        data, errors = self.data, list[str]()
        inside, values = self.values(points, x, data.called_shape, errors if m else None)
        if m is None:  # only here is it known which observation a residual belongs to
            self._check_start(points[0], inside[0], values[0])
        f = data.as_parts(data.of_kept(values, 1)) if self.raw else data.whiten(values)
        if not (jacobian and self.has_jacobian):
            return Output(inside, f, None, errors)
        defined = (finite := np.isfinite(f).all(axis=1)).copy()  # jac need not be, elsewhere
        J = data.whiten_jacobian(self._jacobian(points, x, defined), not self.raw)
        return Output(inside & (defined | ~finite), f, J, errors)

    def gradient(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """As `Compiled.gradient`, for whitened residuals."""
        return self._whitened.gradient(points, weights)

    @cached_property
    def _whitened(self) -> Compiled:
        assert isinstance(self.function, CompiledFunction)
        values, data = self.function.at(self.x, self.data.called_shape).one, self.data
        return Compiled(lambda point: data.whiten_one(values(point)))

    def _check_start(self, start: Array, inside: bool, values: Array) -> None:
        """Raise unless the model gave a finite value for each observation."""
        kept = self.data.of_kept(values, 0)
        if inside and not len(bad := np.flatnonzero(~np.isfinite(kept))):
            return
        named = zip(self.names, start.tolist(), strict=True)
        where = f"at the start ({', '.join(f'{name}={value!r}' for name, value in named)})"
        if not inside:
            raise UndefinedStart(f"the model overflows {where}: give a p0 nearer to the answer")
        others = f" and is not finite for {len(bad) - 1:,} more" if len(bad) > 1 else ""
        raise UndefinedStart(
            f"the model gives {kept[bad[0]]} for observation "
            f"{self.data.name(self.data.kept[bad[0]])}{others} {where}: give a p0 at which "
            "it is defined, or leave the observation out by making it NaN in ydata"
        )

    def settle(self, start: Array) -> None:
        """Decide, once, whether a column of x goes to the model as a vector."""
        if self._column:
            self._column, vector = False, False
            with contextlib.suppress(Exception):  # a real fault shows again with the column
                vector = self._takes_vector(start)
            self.x = self.x if vector else self.data.x

    def _takes_vector(self, start: Array) -> bool:
        return math.prod(self.function.output_shape(start, self.x)) == len(self.x)

    def new_x(self, x: Any) -> tuple[Any, tuple[int, ...] | None]:
        """Other predictors made ready for the model, and the shape of its values if evident."""
        x = units.magnitude("x", x, self.data.units[0])
        if self.one_predictor:
            array = as_numbers(x)
            if array is None or not array.size:
                raise TypeError(f"x must be numbers, as xdata was, got {x!r:.80}")
            return array.ravel(), array.shape
        return predictors.clean(x), None

    def output_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        return self.function.output_shape(point, x)


class SetCurve(Curve):
    """The model of one data set, run over all the sets. One pass is one call.

    `sets` has the set of each observation, or -1, and `link` gives each set's arguments.
    """

    effects: Any = None  # the `Effects`, if formulas or correlated populations give the arguments

    def __init__(
        self, one: Curve, about: Sets, sets: Array, link: Link, names: list[str], bounds: Any
    ) -> None:
        super().__init__(one.function, one.data, one.raw, one.shifts)
        self.about, self.sets, self.link, self.names = about, sets, link, names
        self.pooled_bounds = bounds  # of a new member of each population
        self.whole_batches, self.reverse_mode = True, False  # each set's part of a batch is small
        self._places, self._size = rows_of_each(sets[self.data.called]), len(self.data.called)
        self._split: tuple[Any, list[Any]] | None = None
        own = predictors.take(self.x, self._places[0], len(self.data.called))
        if isinstance(own, np.ndarray) and own.size > 1 and own is self.x and sets.max():
            raise ValueError(
                f"by needs xdata with an entry for each of {len(sets):,} observations, got shape "
                f"{own.shape}"
            )

    def _parts(self, x: Any) -> list[Any]:
        """The x of each set."""
        return [predictors.take(x, places, self._size) for places in self._places]

    def _batches(self, x: Any) -> list[tuple[Any, list[int], Array]]:
        """Each distinct x, with the sets that have it and their places. They share their calls."""
        if self._split is not None and self._split[0] is x:
            return self._split[1]
        parts, alike = self._parts(x), dict[Any, list[int]]()
        for i, own in enumerate(parts):
            plain = type(own) is np.ndarray and own.dtype.kind in "fiu"
            key = (own.shape, own.tobytes(), len(self._places[i])) if plain else i
            alike.setdefault(key, []).append(i)
        batches = [
            (parts[sets[0]], sets, np.array([self._places[i] for i in sets]))
            for sets in alike.values()
        ]
        if x is self.x:
            self._split = x, batches
        return batches

    def _takes_vector(self, start: Array) -> bool:
        own, x = self.link(start[None])[0, 0], self._parts(self.x)[0]
        return math.prod(self.function.output_shape(own, x)) == len(x)

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        """A set that is outside its domain has NaN, and the others keep their values.

        A point that puts an argument beyond its bounds is outside, and has the values at the bound.
        """
        values = np.full((len(points), self._size), np.nan, self.data.y.dtype)
        arguments, raised = self.link(points), None if errors is None else list[str]()
        inside, arguments = self.link.inside(arguments).all(axis=1), self.link.clipped(arguments)
        for own, sets, places in self._batches(x):
            rows = arguments[:, sets].reshape(-1, arguments.shape[2])
            whole = not self.function.vectorized or self.function.whole_batches
            size = len(rows) if whole else max(len(points), CALL_SIZE // places.shape[1])
            found = [
                self.function.values(rows[i : i + size], own, places.shape[1:], raised)[1]
                for i in range(0, len(rows), size)
            ]
            values[:, places.ravel()] = np.concatenate(found).reshape(len(points), -1)
        if errors is not None and raised:
            lost = values if self._size != len(self.data.called) else self.data.of_kept(values, 1)
            errors += raised[: int(np.isnan(lost).any(axis=1).sum())]
        return inside, values

    def _jacobian(self, points: Array, x: Any, inside: Array) -> Array:
        (k, n), arguments, parts = (
            points.shape,
            self.link.clipped(self.link(points)),
            self.data.parts,
        )
        J = np.zeros((k, parts, self._size, n))
        for own, sets, places in self._batches(x):
            rows, defined = arguments[:, sets].reshape(k * len(sets), -1), inside.repeat(len(sets))
            blocks = self.function.jacobian(rows, own, places.shape[1:], defined)
            blocks = blocks.reshape(k, len(sets), -1, rows.shape[1]) @ self._slopes[sets]
            blocks = blocks.reshape(k, len(sets), parts, -1, n).transpose(0, 2, 1, 3, 4)
            J[:, :, places] = blocks
            inside &= defined.reshape(k, -1).all(axis=1)
        return J.reshape(k, -1, n)

    @cached_property
    def _slopes(self) -> Array:
        """Of the link, (sets, arguments, n)."""
        return self.link.matrix(len(self.names)).toarray().reshape(*self.link.columns.shape, -1)

    def at_rows(self, link: Link, sets: Array) -> SetCurve:
        """For predictions alone: the model of other rows, which fall into these sets."""
        other = copy.copy(self)
        other.data, other.link, other._split = copy.copy(self.data), link, None
        other.data.whole_x, other._places, other._size = object(), rows_of_each(sets), len(sets)
        return other

    def output_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        return (self._size,)

    def member(self, i: int | None) -> Curve:
        """The curve of one set. A new set, None, has the noise of all the data but not their x."""
        data = copy.copy(self.data) if i is None else self.data.part(np.flatnonzero(self.sets == i))
        if i is None:
            data.whole_x = object()
        member = Curve(self.function, data)
        member.x = member.x if self.one_predictor else data.x
        return member


class EmulatedCurve(Curve):
    """At the data it is the emulator. `true` is the model itself, which alone knows another x."""

    def __init__(self, true: Curve, emulator: Function) -> None:
        super().__init__(true.function, true.data, true.raw, true.shifts)
        self.true, self.emulator, self.x = true, emulator, true.x

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        return self.emulator(x, False, m)

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        if x is not self.x:
            self.output_shape(points[0], x)
        data, f = self.data, self(points, False, None).f[:, : self.data.residuals]
        values = np.full((len(points), len(data.called)), np.nan, data.y.dtype)
        values[:, np.searchsorted(data.called, data.kept)] = data.predictions(f, not self.raw)
        return np.ones(len(points), bool), values

    def output_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        raise ValueError(
            "the emulator knows the model only at xdata. To predict elsewhere, pass draws= to "
            "predict(): the true model is then called so many times"
        )
