"""`gnm.function`: the Jacobian test without a sampler."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._arrays.jacobian_test import JtestOptions, jacobian_error
from ._model.functions import ThesisFunction
from ._model.model import Model
from ._results.pickling import admit_released_samplers

admit_released_samplers()  # an unpickler looks up `function` or `sampler` before their parts


class function:
    """A model with its arguments, for testing its Jacobian.

    Parameters
    ----------
    model : callable
        ``model(x, args) -> chi, f, J``, as for `sampler`.
    args : object, optional
        Passed to the model as it is.
    vectorized : bool, optional
        Whether the model takes a stack of points ``(k, n)``.
    seed : int or numpy.random.Generator, optional
        For the choice of test points.

    Examples
    --------
    >>> import gnm
    >>> def model(x, args):
    ...     return True, [x[0] ** 2], [[2 * x[0]]]
    >>> gnm.function(model).Jtest([-1], [1])
    0.0
    """

    __module__ = "gnm"

    def __init__(
        self,
        model: Callable[..., Any],
        args: Any = None,
        *,
        vectorized: bool = False,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        _checks.function("model", model)
        self._function = ThesisFunction(model, args, bool(vectorized))
        self._rng = _checks.generator(seed)

    def Jtest(
        self,
        x_min: ArrayLike,
        x_max: ArrayLike,
        dx: float = 2e-4,
        N: int = 1000,
        eps_max: float = 1e-4,
        p: float = 2,
        l_max: int = 50,
        r: float = 0.5,
    ) -> float:
        """Compare the model's Jacobian with central differences at random points of a box.

        Parameters
        ----------
        x_min, x_max : array_like, shape (n,)
            Corners of the box. Points outside the domain are drawn again.
        dx : float
            The first step, as a share of the box's sides.
        N : int
            The number of points.
        eps_max : float
            The largest absolute error that passes.
        p : float
            The error is the ``p``-norm over all entries of the Jacobian; at least 1, or ``inf``.
        l_max : int
            How many times the step may shrink at one point.
        r : float
            The factor by which it shrinks, between 0 and 1.

        Returns
        -------
        float
            0 if every point passes, else the error at the first point that fails.
        """
        low, high = _checks.box(("x_min", "x_max"), x_min, x_max)
        settings = JtestOptions(
            _checks.positive("dx", dx),
            _checks.count("N", N, 1),
            _checks.positive("eps_max", eps_max),
            p if p == np.inf else _checks.positive("p", p),
            _checks.count("l_max", l_max),
            _checks.positive("r", r),
        )
        if p < 1 or r >= 1:
            raise ValueError(f"p must be at least 1 and r below 1, got p={p} and r={r}")
        with np.errstate(all="ignore"):
            return jacobian_error(Model(self._function).evaluate, low, high, settings, self._rng)

    def __getstate__(self) -> dict[str, Any]:
        return {"attributes": vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "attributes" in state:
            vars(self).update(state["attributes"])
        else:
            old = state["_function"]
            function.__init__(
                self, old.model, old.args, vectorized=old.vectorized, seed=state["_rng"]
            )
