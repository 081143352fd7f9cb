"""A model that is written with jax.numpy: compiled, batched, and differentiated exactly.

Batches are padded to a few fixed sizes, so that no shape is compiled twice. Double precision is
switched on only while the model runs.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._data import predictors
from .._types import Array
from .curve_functions import CurveFunction
from .functions import Output

_SIZES = (1, 16, 256)  # of a batch
_LARGEST = 2**21  # numbers in the result of one batch
_ROWS = 16  # of a Jacobian that reverse mode finds at once
_MOST_PREDICTORS = 8  # rows of x that may be separate predictors


def _jax() -> Any:
    try:
        import jax
    except ModuleNotFoundError:
        raise ImportError('jac="jax" needs JAX: install it with `pip install jax`') from None
    return jax


@contextlib.contextmanager
def _double() -> Iterator[None]:
    jax = _jax()
    if hasattr(jax, "enable_x64"):
        switch = jax.enable_x64
    else:
        from jax.experimental import enable_x64 as switch  # type: ignore
    with switch(True):
        yield


class Compiled:
    """A `Function` of `one(x)`, which maps one point to its outputs with jax.numpy."""

    vectorized = has_jacobian = reverse_mode = True
    whole_batches = True  # it cuts them to size itself

    def __init__(self, one: Callable[[Any], Any]) -> None:
        self.one, self._functions = one, dict[str, Any]()

    def __getstate__(self) -> dict[str, Any]:
        return {"one": self.one, "_functions": {}}

    def _function(self, kind: str, arrays: list[Array]) -> Any:
        """By the first mode of differentiation that the model allows."""
        if kind in self._functions:
            return self._functions[kind]
        jax, errors = _jax(), []
        for single in self._ways(kind, arrays[0].shape[1]):
            function = jax.jit(jax.vmap(single))
            try:
                function.lower(*arrays)
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
                raise _untraceable(error) from error
            except Exception as error:
                if kind == "values":
                    raise
                errors.append(error)
            else:
                return self._functions.setdefault(kind, function)
        self._function("values", arrays[:1])  # a fault of the model itself shows here
        raise TypeError(
            'JAX cannot differentiate the model in forward or reverse mode, which jac="jax" needs '
            f"({errors[0]!s:.200}). Leave out jac"
        ) from errors[-1]

    def _flat(self, x: Any) -> Any:
        jnp = _jax().numpy
        f = jnp.ravel(jnp.asarray(self.one(x)))
        return jnp.concatenate([f.real, f.imag]) if jnp.iscomplexobj(f) else f.astype(float)

    def _ways(self, kind: str, n: int) -> list[Callable[..., Any]]:
        """The best first. A `custom_vjp` has no forward mode, and a `while_loop` no reverse."""
        jax, flat = _jax(), self._flat

        def forward(x: Any) -> Any:
            J, f = jax.jacfwd(lambda x: (f := flat(x), f), has_aux=True)(x)
            return f, J

        def reverse(x: Any) -> Any:
            f, backward = jax.vjp(flat, x)
            count = min(f.size, _ROWS)
            rows = np.minimum(np.arange(-(-f.size // count) * count), f.size - 1)
            row = jax.vmap(lambda i: backward(jax.numpy.zeros_like(f).at[i].set(1))[0])
            return f, jax.lax.map(row, rows.reshape(-1, count)).reshape(-1, n)[: f.size]

        def gradient(x: Any, weights: Any) -> Any:
            f, backward = jax.vjp(flat, x)
            return f, backward(f * weights)[0]

        def gradient_by_forward(x: Any, weights: Any) -> Any:
            f, J = forward(x)
            return f, (f * weights) @ J

        def cheaper(x: Any) -> Any:
            return (reverse if jax.eval_shape(flat, x).size < n else forward)(x)

        ways: dict[str, Any] = {
            "values": [lambda x: (flat(x),)],
            "jacobian": [cheaper, reverse, forward],
            "gradient": [gradient, gradient_by_forward],
        }
        return ways[kind]

    def _run(self, kind: str, width: int, errors: list[str] | None, *arrays: Array) -> list[Array]:
        k = len(arrays[0])
        sizes = [size for size in _SIZES if size * width <= _LARGEST] or [1]
        parts, done = [], 0
        with _double():
            while done < k:
                size = next((size for size in sizes if k - done <= 3 * size), sizes[-1])
                rows = np.minimum(np.arange(done, done + size), k - 1)
                parts.append(self._batch(kind, [array[rows] for array in arrays], k - done, errors))
                done += size
        return [np.concatenate(own)[:k] for own in zip(*parts, strict=True)]

    def _batch(
        self, kind: str, arrays: list[Array], wanted: int, errors: list[str] | None
    ) -> list[Array]:
        """With a list of `errors`, NaN where the compiled code raises, as a solver may."""
        function, size = self._function(kind, arrays), len(arrays[0])
        try:
            return [np.asarray(part) for part in function(*arrays)]
        except (RuntimeError, ValueError) as error:
            if errors is None:
                raise
            if size == 1:
                errors.append(
                    f"{type(error).__name__} in compiled code, at {arrays[0][0].tolist()}"
                )
                return [
                    np.full(part.shape, np.nan) for part in _jax().eval_shape(function, *arrays)
                ]
        alone = (
            self._batch(kind, [array[i : i + 1] for array in arrays], 1, errors)
            for i in range(min(size, wanted))
        )
        return [np.concatenate(own) for own in zip(*alone, strict=True)]

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        return self.output(x, jacobian, m or 1, tolerant=m is not None)

    def output(self, x: Array, jacobian: bool, m: int, tolerant: bool) -> Output:
        kind, errors = "jacobian" if jacobian else "values", list[str]()
        f, *J = self._run(kind, m * x.shape[1] ** jacobian, errors if tolerant else None, x)
        inside = ~np.isnan(f).all(axis=1) if errors else np.ones(len(x), bool)
        return Output(inside, f, J[0] if J else None, errors)

    def gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """f, and J' (weights f). `weights` is (k, m), or (k, 1)."""
        f, gradient = self._run("gradient", 1, [], x, weights)
        return f, gradient


class CompiledFunction(CurveFunction):
    """Each x at which it is asked is compiled in as a constant, so the model may use NumPy on x."""

    vectorized = whole_batches = reverse_mode = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.has_jacobian, self._known = True, dict[Any, tuple[Any, Compiled]]()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known": {}}

    def at(self, x: Any, shape: tuple[int, ...]) -> Compiled:
        """The function of the parameters alone."""

        def one(point: Any) -> Any:
            import jax.numpy as jnp

            value = jnp.asarray(self._value(point, x))
            if jnp.iscomplexobj(value):
                self._checked(1j)
            # Where each entry goes, by the rules for any other model.
            places = np.arange(value.size).reshape(value.shape)
            places, value = self._conform(places, x, shape or value.shape).ravel(), jnp.ravel(value)
            value = value if np.array_equal(places, range(value.size)) else value[places]
            return value.astype(self._dtype)

        key = (x.shape, x.tobytes()) if isinstance(x, np.ndarray) else id(x)
        return self._known.setdefault((key, shape), (x, Compiled(one)))[1]  # x keeps its id

    def _value(self, point: Any, x: Any) -> Any:
        values = self._merged((point[j] for j in range(len(point))), lambda value: value)
        try:
            return self.f(next(self._copies(x)), *values)
        except (TypeError, IndexError, ValueError):
            with contextlib.suppress(TypeError, IndexError, ValueError):  # x may be an index
                return self.f(_with_integers(x), *values)
            raise

    def _returned_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        with _double():
            return np.shape(self._value(point, x))

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        output = self.at(x, shape).output(points, False, math.prod(shape), errors is not None)
        inside, f = output.inside, output.f
        if errors is not None:
            errors += output.errors
        if self.parts == 1:
            return inside, f
        real, imaginary = np.hsplit(f, 2)
        return inside, real + 1j * imaginary

    def jacobian(self, points: Array, x: Any, shape: tuple[int, ...], inside: Array) -> Array:
        J = self.at(x, shape)(points, True, math.prod(shape)).J
        assert J is not None
        return J


def _with_integers(x: Any) -> Any:
    """x with each predictor that holds only whole numbers as integers."""
    if not isinstance(x, np.ndarray):
        return predictors.mapped(_with_integers, x) or x
    if x.dtype.kind == "f" and ((x == np.round(x)) & (np.abs(x) < 2**53)).all():
        return x.astype(int)
    if x.ndim > 1 and len(x) <= _MOST_PREDICTORS:
        return tuple(map(_with_integers, x))
    return x.copy()


def _untraceable(error: Exception) -> TypeError:
    return TypeError(
        f'JAX cannot trace the model ({type(error).__name__}), which jac="jax" needs. Use '
        "jax.numpy in place of NumPy, math and SciPy on the parameters, and jnp.where in place of "
        "`if`. Or leave out jac"
    )
