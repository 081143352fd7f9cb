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

from .._types import Array
from .curve_functions import CurveFunction
from .functions import Output

_SIZES = (1, 16, 256)  # of a batch
_LARGEST = 2**21  # numbers in the result of one batch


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

    def _function(self, kind: str, n: int) -> Any:
        if kind not in self._functions:
            jax = _jax()
            self._functions[kind] = jax.jit(jax.vmap(self._single(kind, n)))
        return self._functions[kind]

    def _single(self, kind: str, n: int) -> Callable[..., Any]:
        jax = _jax()

        def flat(x: Any) -> Any:
            jnp = jax.numpy
            f = jnp.ravel(jnp.asarray(self.one(x)))
            return jnp.concatenate([f.real, f.imag]) if jnp.iscomplexobj(f) else f.astype(float)

        def with_jacobian(x: Any) -> Any:
            few = jax.eval_shape(flat, x).size < n
            J, f = (jax.jacrev if few else jax.jacfwd)(lambda x: (f := flat(x), f), has_aux=True)(x)
            return f, J

        def with_gradient(x: Any, weights: Any) -> Any:
            f, backward = jax.vjp(flat, x)
            return f, backward(f * weights)[0]

        kinds: dict[str, Any] = {"jacobian": with_jacobian, "gradient": with_gradient}
        return kinds.get(kind, lambda x: (flat(x),))

    def _run(self, kind: str, width: int, *arrays: Array) -> list[Array]:
        k, n = arrays[0].shape
        sizes = [size for size in _SIZES if size * width <= _LARGEST] or [1]
        function, parts, done = self._function(kind, n), [], 0
        with _double():
            while done < k:
                size = next((size for size in sizes if k - done <= 3 * size), sizes[-1])
                rows = np.minimum(np.arange(done, done + size), k - 1)
                parts.append(function(*(array[rows] for array in arrays)))
                done += size
            return [
                np.concatenate([np.asarray(p) for p in own])[:k] for own in zip(*parts, strict=True)
            ]

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        try:
            f, *J = self._run(
                "jacobian" if jacobian else "values", (m or 1) * x.shape[1] ** jacobian, x
            )
        except (_jax().errors.JAXTypeError, _jax().errors.JAXIndexError) as error:
            raise _untraceable(error) from error
        return Output(np.ones(len(x), bool), f, J[0] if J else None)

    def gradient(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """f, and J' (weights f) by reverse mode. `weights` is (k, m), or (k, 1)."""
        f, gradient = self._run("gradient", 1, x, weights)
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
        free = (point[j] for j in range(len(point)))
        return self.f(next(self._copies(x)), *self._merged(free, lambda value: value))

    def _returned_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        return np.shape(self._value(point, x))

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        inside, f, *_ = self.at(x, shape)(points, False, math.prod(shape))
        if self.parts == 1:
            return inside, f
        real, imaginary = np.hsplit(f, 2)
        return inside, real + 1j * imaginary

    def jacobian(self, points: Array, x: Any, shape: tuple[int, ...], inside: Array) -> Array:
        J = self.at(x, shape)(points, True, math.prod(shape)).J
        assert J is not None
        return J


def _untraceable(error: Exception) -> TypeError:
    return TypeError(
        f'JAX cannot trace the model ({type(error).__name__}), which jac="jax" needs. Use '
        "jax.numpy in place of NumPy, math and SciPy on the parameters, and jnp.where in place of "
        "`if`. Or leave out jac"
    )
