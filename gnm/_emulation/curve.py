"""The curve of an emulated fit, for its bands and plots."""

from __future__ import annotations

import numpy as np

from .._model.curve import Curve
from .._model.functions import Output
from .._types import Array
from .emulator import Emulator


class EmulatedCurve(Curve):
    """At the data it is the emulator. `true` is the model itself, which alone knows another x."""

    def __init__(self, true: Curve, emulator: Emulator) -> None:
        vars(self).update(vars(true))
        self.true, self.emulator = true, emulator

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        return self.emulator(x)

    def values(
        self, points: Array, x: object, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        if x is not self.x:
            raise ValueError(
                "the emulator knows the model only at xdata. To predict elsewhere, pass draws= to "
                "predict(): the true model is then called so many times"
            )
        data, f = self.data, self.emulator(points).f[:, : self.data.residuals]
        values = np.full((len(points), len(data.called)), np.nan, data.y.dtype)
        values[:, np.searchsorted(data.called, data.kept)] = data.predictions(f, not self.raw)
        return np.ones(len(points), bool), values
