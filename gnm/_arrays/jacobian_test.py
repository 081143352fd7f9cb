"""The Jacobian test of the thesis: central differences at random points of a box."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._types import Array

_SEARCH = 1000  # draws in a row outside the domain before the box counts as wholly outside


class JtestOptions(NamedTuple):
    dx: float
    N: int
    eps_max: float
    p: float
    l_max: int
    r: float


def jacobian_error(
    model: Callable[[Array, bool], tuple[Any, ...]],
    low: Array,
    high: Array,
    settings: JtestOptions,
    rng: np.random.Generator,
) -> float:
    """0 if differences converge to the Jacobian at N points; else the error where they fail.

    `model(x, jacobian)` maps points (k, n) to chi, f and J. A point outside the domain, or too
    near its edge for any difference, is drawn again.
    """
    passed = missed = 0
    while passed < settings.N and missed < _SEARCH:
        error = _error_at(model, rng.uniform(low, high), (high - low) * settings.dx, settings)
        if error is None:
            missed += 1
        elif error > 0:
            return error
        else:
            passed, missed = passed + 1, 0
    if not passed:
        raise ValueError(
            f"the box from x_min to x_max lies outside the model's domain: none of {_SEARCH} "
            "points drawn in it is inside"
        )
    return 0.0


def _error_at(
    model: Callable[[Array, bool], tuple[Any, ...]],
    x: Array,
    delta: Array,
    settings: JtestOptions,
) -> float | None:
    inside, f, J, *_ = model(x[None], True)
    if not inside[0] or not np.isfinite(f).all():
        return None
    n, errors = len(x), list[float]()
    for level in range(settings.l_max + 1):
        step = np.diag(delta * settings.r**level)
        span = (x + step).diagonal() - (x - step).diagonal()
        if not span.all():  # the step has vanished in rounding
            break
        inside, f, *_ = model(np.concatenate([x + step, x - step]), False)
        if inside.all() and np.isfinite(f).all():
            if (f[:n] == f[n:]).all() and _settled(errors):
                break  # the change in f has vanished in rounding, which a zero Jacobian would pass
            difference = ((f[:n] - f[n:]) / span[:, None]).T - J[0]
            error = float(np.linalg.norm(difference.ravel(), settings.p))
            if error <= settings.eps_max:
                return 0.0
            errors.append(np.inf if np.isnan(error) else error)
    # The thesis reports the last error, but after 50 halvings that is rounding noise. The one
    # that changes least from the step before it is the real discrepancy.
    if len(errors) < 2 or not np.isfinite(errors).all():
        return max(errors, default=None)
    return errors[1 + int(np.argmin(np.abs(np.diff(errors[: max(2, len(errors) // 2)]))))]


def _settled(errors: list[float]) -> bool:
    """Whether the differences have converged already, to something other than the Jacobian.

    Beside a kink the error can also be nearly constant, but there it never stops falling.
    """
    return any(before <= after < 1.001 * before for before, after in pairwise(errors))
