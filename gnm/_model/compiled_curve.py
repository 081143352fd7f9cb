"""A curve that is written with jax.numpy."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Array
from .compiled import Compiled
from .curve import Curve


class CompiledCurve(Curve):
    """Each x at which it is asked is compiled in as a constant, so the model may use NumPy on x."""

    whole_batches = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.vectorized = self.has_jacobian = True
        self.jac, self._known = self.f, list[tuple[Any, Compiled]]()

    def _compiled(self, x: Any, shape: tuple[int, ...] | None) -> Compiled:
        for known, compiled in self._known:
            if known is x or (
                isinstance(x, np.ndarray) and np.array_equal(known, x, x.dtype.kind in "fc")
            ):
                return compiled

        def one(point: Any) -> Any:
            import jax.numpy as jnp

            value = jnp.asarray(self._value(point, x))
            if jnp.iscomplexobj(value) and self.data.parts == 1:
                self._checked(1j)
            # Where each entry goes, by the rules for any other model.
            places = self._conform(np.arange(value.size).reshape(value.shape), shape or value.shape)
            value = jnp.ravel(value)
            value = (
                value
                if np.array_equal(places.ravel(), range(value.size))
                else value[places.ravel()]
            )
            return value.astype(complex) if self.data.parts == 2 else value

        self._known = [*self._known[: 1 + len(self.shifts)], (x, Compiled(one))]
        return self._known[-1][1]

    def _value(self, point: Any, x: Any) -> Any:
        free = (point[j] for j in range(len(point)))
        return self.f(next(self._copies(x)), *self._merged(free, lambda value: value))

    def _returned_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        return np.shape(self._value(point, x))

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        inside, f, *_ = self._compiled(x, shape)(points, False, int(np.prod(shape)))
        if self.data.parts == 1:
            return inside, f
        real, imaginary = np.hsplit(f, 2)
        return inside, real + 1j * imaginary

    def _jacobian(self, x: Any, points: Array, inside: Array, f: Array) -> Array:
        J = self._compiled(x, self.data.called_shape)(points, True, len(self.data.called)).J
        assert J is not None
        return J

    def pull(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """As `Compiled.pull`, for whitened residuals."""
        if "_whitened" not in vars(self):
            values = self._compiled(self.x, self.data.called_shape).one
            self._whitened = Compiled(lambda point: self.data.whiten_one(values(point)))
        return self._whitened.pull(points, weights)
