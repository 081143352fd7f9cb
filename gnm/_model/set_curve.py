"""The model of one data set, run over all the sets as one `Curve`. One pass is one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._data.observations import Observations
from .._data.sets import Sets, split
from .._data.signature import Parameters
from .._types import Array
from .compiled_curve import CompiledCurve
from .curve import Curve


class SetCurve(Curve):
    """`parameters` are those of the whole fit, and `own` those of f.

    `table` (S, free in f) has the place of each set's arguments among the free parameters followed
    by the `constants`.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        jac: Callable[..., Any] | None,
        data: Observations,
        parameters: Parameters,
        vectorized: bool,
        own: Parameters,
        about: Sets,
        sets: Array,
        table: Array,
        constants: Array,
        compiled: bool = False,
    ) -> None:
        self.f, self.jac, self.data, self.parameters = f, jac, data, parameters
        self.vectorized, self.has_jacobian = vectorized or compiled, jac is not None or compiled
        self.about, self.sets, self.table, self.constants = about, sets, table, constants
        self._column, self.x, parts = False, data.x, split(data, sets)
        self.jac, kind = f if compiled else jac, CompiledCurve if compiled else Curve
        self.members = [kind(f, jac, part, own, vectorized) for _, part in parts]
        # The place of each set's values among those of the whole.
        self._places = [np.searchsorted(data.called, rows[part.called]) for rows, part in parts]

    whole_batches = True  # each set's part of a batch is small
    pooled_bounds: Sequence[tuple[float, float]] = ()  # of a new member of each population

    @property
    def one_predictor(self) -> bool:
        return self.members[0].one_predictor

    def arguments(self, points: Array) -> Array:
        """(k, S, free in f) from points that begin with the free parameters."""
        free = points[:, : len(self.parameters.names)]
        return np.hstack([free, np.tile(self.constants, (len(points), 1))])[:, self.table]

    def _own_x(self, x: Any, i: int) -> Any:
        own = self.members[i].x
        if x is self.x:
            return own
        axis = -1 if x.shape[-1] == len(self.data.called) else 0  # x has been shifted
        return x.take(self._places[i], axis).reshape(own.shape)

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        """A set that is outside its domain has NaN, and the others keep their values."""
        values = np.full((len(points), len(self.data.called)), np.nan, self.data.y.dtype)
        arguments, raised = self.arguments(points), None if errors is None else list[str]()
        for i, (member, places) in enumerate(zip(self.members, self._places, strict=True)):
            if errors is None:
                member.settle(arguments[0, i])
            own = member.values(arguments[:, i], self._own_x(x, i), places.shape, raised)
            values[:, places] = own[1]
        if errors is not None and raised:
            errors += raised[: int(np.isnan(self.data.of_kept(values, 1)).any(axis=1).sum())]
        return np.ones(len(points), bool), values

    def _jacobian(self, x: Any, points: Array, inside: Array, f: Array) -> Array:
        (k, n), arguments = points.shape, self.arguments(points)
        J = np.zeros((k, self.data.parts, len(self.data.called), n + len(self.constants)))
        for i, (member, places) in enumerate(zip(self.members, self._places, strict=True)):
            own = member._jacobian(self._own_x(x, i), arguments[:, i], inside, f)
            J[:, :, places[:, None], self.table[i]] = own.reshape(
                k, self.data.parts, len(places), -1
            )
        return J[..., :n].reshape(k, -1, n)
