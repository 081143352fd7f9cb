"""The data and the options of every fit, read a chunk at a time."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from .._data import units
from .._data.cells import read_numbers
from .._data.signature import by_name, read_arguments
from .._types import Array

_SLAB = 2**21  # numbers that are read at once from an array that is not in memory

Key = tuple[str, str]  # an option and a parameter's name; the name is "" for the data


class Chunk(NamedTuple):
    first: int  # the place of its first fit in the flattened grid
    arrays: dict[Key, Array]  # (fits, m) for the data, and (fits,) for the options that vary

    @property
    def y(self) -> Array:
        return self.arrays["y", ""]

    def rows(self, rows: Any) -> Chunk:
        return Chunk(self.first, {key: array[rows] for key, array in self.arrays.items()})

    def digest(self) -> int:
        return zlib.crc32(b"".join(array.tobytes() for array in self.arrays.values()))


class _Reader:
    """Rows (fits, ...) of an array whose axes are those of the grid, and perhaps one more."""

    def __init__(self, name: str, array: Any, grid: tuple[int, ...], axis: int | None) -> None:
        self.name, self.array, self.grid, self.axis = name, array, grid, axis
        self._rows, self._slab = range(0), np.zeros(0)

    def __call__(self, places: Array) -> Array:
        first, *rest = np.unravel_index(places, self.grid)
        if isinstance(self.array, np.ndarray):
            return self._numbers(self._observations_last(self.array)[(first, *rest)])
        if not (first[0] in self._rows and first[-1] in self._rows):
            more = _SLAB * self.grid[0] // math.prod(self.array.shape)
            self._rows = range(first[0], max(first[-1] + 1, first[0] + more))
            index = (slice(None),) * (self.axis == 0) + (slice(first[0], self._rows.stop),)
            part = self.array[index]
            part = part.compute() if hasattr(part, "compute") else part
            self._slab = self._observations_last(part)
        return self._numbers(self._slab[(first - self._rows.start, *rest)])

    def _observations_last(self, array: Array) -> Array:
        return array if self.axis is None else np.moveaxis(array, self.axis, -1)

    def _numbers(self, array: Array) -> Array:
        numbers = read_numbers(self.name, array)
        if numbers.dtype.kind == "c":
            raise TypeError(
                f"fit_each needs real {self.name}: join the real and imaginary parts along the "
                "axis, and let f do the same"
            )
        return np.array(numbers, float)


class Grid:
    """The axes of ydata other than that of the observations, and all that varies over them."""

    def __init__(self, ydata: Any, axis: int | str, xdata: Any) -> None:
        self.named = hasattr(ydata, "dims") and hasattr(ydata, "coords")
        self.sizes = dict(ydata.sizes) if self.named else {}
        y = _array("ydata", ydata.data if self.named else ydata)
        if y.ndim < 2 or 0 in y.shape:
            raise ValueError(
                f"ydata needs an axis of observations and at least one of fits, got shape "
                f"{y.shape}. For one curve, use gnm.fit"
            )
        dims = list(map(str, self.sizes)) or [f"dim_{i}" for i in range(y.ndim)]
        self._indexes = ydata.indexes if self.named else {}
        if axis == -1 and self.named and len(along := list(getattr(xdata, "dims", ()))) == 1:
            axis = str(along[0]) if along[0] in self.sizes else axis
        if isinstance(axis, str) and self.named and axis in dims:
            axis = dims.index(axis)
        if not isinstance(axis, int | np.integer) or not -y.ndim <= axis < y.ndim:
            names = f", or one of {dims}" * self.named
            raise ValueError(f"axis must be an axis of ydata, {y.shape}{names}, got {axis!r:.80}")
        self.axis, self.whole = int(axis) % y.ndim, tuple(y.shape)
        self.shape = self.whole[: self.axis] + self.whole[self.axis + 1 :]
        self.size, self.m = math.prod(self.shape), self.whole[self.axis]
        self.dims = dims[: self.axis] + dims[self.axis + 1 :]
        coords = ydata.coords.items() if self.named else ()
        self.coords = {
            str(name): (list(map(str, own.dims)), own.values)
            for name, own in coords
            if set(map(str, own.dims)) <= set(self.dims)
        }
        self._readers = {("y", ""): _Reader("ydata", y, self.shape, self.axis)}

    def chunk(self, first: int, count: int) -> Chunk:
        places = np.arange(first, min(first + count, self.size))
        return Chunk(first, {key: read(places) for key, read in self._readers.items()})

    def add_data(self, name: str, value: Any) -> None:
        """Something that each observation has. It may be the same along the axis or the grid."""
        if hasattr(value, "dims") and self.named:
            value = self._aligned(name, value, self.sizes)
        array = _array(name, value)
        shape = tuple(array.shape)
        if shape == (self.m,) == self.shape:
            raise ValueError(
                f"{name} could have an entry for each observation or for each fit: give it two "
                "axes, as ydata has"
            )
        if shape == (self.m,):
            array = np.asanyarray(array).reshape(-1, *(1,) * (len(self.shape) - self.axis))
        elif shape == self.shape:
            array = np.expand_dims(array, self.axis)
        elif 0 < len(shape) < len(self.whole):
            array = np.asanyarray(array) if self.axis == len(self.shape) else np.zeros((0, 0))
        array = _broadcast(name, array, self.whole, "ydata", shape)
        self._readers[name, ""] = _Reader(name, array, self.shape, self.axis)

    def add_options(
        self, f: Callable[..., Any], given: dict[str, Any], noise: Collection[str]
    ) -> dict[str, Any]:
        """Take p0, fixed and bounds. Return them with None for each value that varies.

        `noise` has the names that are the noise's, and not those of f.
        """
        p0, fixed, bounds = (self._entries(given[key]) for key in ("p0", "fixed", "bounds"))
        if hasattr(bounds, "lb"):
            bounds = bounds.lb, bounds.ub
        named = [own for own in (bounds, given["prior"], given["periodic"]) if by_name(own)]

        def with_names(values: Any, option: str) -> Any:
            start, held, mentioned = (
                {name: 1.0 for name in own or () if name not in noise}
                for own in (by_name(p0), fixed, [name for one in named for name in one])
            )
            plain = [1.0] * len(p0) if isinstance(p0, list) else start or None
            arguments = read_arguments(f, plain, held, mentioned)[0]
            if not isinstance(values, list):
                return dict.fromkeys(arguments.free, values)
            names = arguments.names if len(values) == len(arguments.names) else arguments.free
            if len(values) != len(names):
                raise ValueError(f"{option} must have {len(names)} entries, got {len(values)}")
            return {k: v for k, v in zip(names, values, strict=True) if k in arguments.free}

        if isinstance(bounds, list) and len(bounds) == 2:
            sides = [self._entries(side) for side in bounds]
            if any(np.ndim(v) for side in sides if isinstance(side, list) for v in side):
                low, high = (with_names(side, "each side of bounds") for side in sides)
                bounds = {name: (low[name], high[name]) for name in low}
            else:
                bounds = given["bounds"]
        if isinstance(p0, list) and any(map(np.ndim, p0)):
            p0 = with_names(p0, "p0")
        found = {"p0": p0, "fixed": fixed, "bounds": bounds}
        for option in ("p0", "fixed"):
            if isinstance(entries := found[option], dict):
                found[option] = {k: self._value(option, k, v) for k, v in entries.items()}
        for name, pair in bounds.items() if isinstance(bounds, dict) else ():
            if isinstance(pair, list | tuple) and len(pair) == 2:
                bounds[name] = self._value("low", name, pair[0]), self._value("high", name, pair[1])
        return found

    def _aligned(self, name: str, value: Any, sizes: dict[Any, int]) -> Any:
        """A DataArray's values along these dimensions."""
        for dim, index in value.indexes.items():
            if dim in self._indexes and not index.equals(self._indexes[dim]):
                raise ValueError(
                    f"{name} has other {dim!r} coordinates than ydata: use reindex_like"
                )
        return value.variable.set_dims(sizes).data

    def _entries(self, value: Any) -> Any:
        """A dict, or a list of entries. An array (*grid, n), such as `Fits.mean`, gives n maps."""
        if by_name(value) is not None:
            return by_name(value)
        if getattr(value, "ndim", 0) == len(self.shape) + 1 and value.shape[:-1] == self.shape:
            return [value[..., j] for j in range(value.shape[-1])]
        return list(value) if isinstance(value, tuple) or getattr(value, "ndim", 0) > 0 else value

    def _value(self, option: str, name: str, value: Any) -> Any:
        if not np.ndim(value):
            return value
        where = f"{'bounds' if option in ('low', 'high') else option}[{name!r}]"
        if hasattr(value, "dims") and self.named:
            value = self._aligned(where, value, dict(zip(self.dims, self.shape, strict=True)))
        array = _array(where, value)
        array = _broadcast(where, array, self.shape, "the grid", array.shape)
        self._readers[option, name] = _Reader(where, array, self.shape, None)
        return None


def _array(name: str, value: Any) -> Any:
    """An array that is not in memory stays as it is."""
    if units.unit_of(value) is not None:
        raise TypeError(f"fit_each converts no units: give {name} and the rest as bare numbers")
    lazy = hasattr(value, "chunks") and hasattr(value, "shape")
    return value if lazy or isinstance(value, np.ndarray) else read_numbers(name, value)


def _broadcast(name: str, array: Any, shape: tuple[int, ...], whole: str, given: Any) -> Any:
    if tuple(array.shape) == shape:
        return array
    try:
        return np.broadcast_to(np.ma.filled(np.ma.asanyarray(array, float), np.nan), shape)
    except ValueError:
        raise ValueError(f"{name} has shape {given}, which does not fit {whole}, {shape}") from None
