"""Acceptance under very detailed balance.

For an origin o and rejected trials z_1 .. z_j, taken in that order in both directions,

    t(o, 0) = 1        t(o, j) = t(o, j-1) s(o, z_j)
    W(o, 0) = p(o)     W(o, j) = W(o, j-1) K_t(o,j-1)(o, z_j) (1 - A(o, z_j, j-1))
    A(o, z, j) = min(1, W(z, j) K_t(z,j)(z, o) / (W(o, j) K_t(o,j)(o, z)))

A `Path` is (o, W, t). With the flows `forward = W(o) K(o, z)` and `back = W(z) K(z, o)`, the
recursion reads W <- max(0, forward - back). Each trial keeps the path that it had when it was
tried, so stage j costs O(j) and no model call.

The reverse path works out its own dilations s(z, z_i); the forward ones would bias the chain.
Everything here takes either a batch of points, with arrays, or a single one, with floats.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .backoff import BackOff


class Path(NamedTuple):
    point: Any
    log_weight: Any
    t: Any


def flows(origin: Path, trial: Path) -> tuple[Any, Any]:
    """The logs of `forward` and `back`. The trial is accepted with probability back / forward."""
    return (
        origin.log_weight + origin.point.log_proposal(origin.t, trial.point),
        trial.log_weight + trial.point.log_proposal(trial.t, origin.point),
    )


def after_rejection(origin: Path, trial: Path, flow: tuple[Any, Any], rule: BackOff) -> Path:
    """The origin's path, one stage longer."""
    return Path(origin.point, _log_excess(*flow), origin.t * rule.factor(origin.point, trial.point))


def reverse_path(start: Path, rejected: Sequence[Path], rule: BackOff) -> Path:
    """The path of a chain that stood at `start` and met the same rejected trials."""
    for trial in rejected:
        start = after_rejection(start, trial, flows(start, trial), rule)
    return start


def _log_excess(a: Any, b: Any) -> Any:
    """log(max(0, e^a - e^b))."""
    if isinstance(a, float):
        return a + math.log(-math.expm1(b - a)) if a > b else -math.inf
    return np.where(a > b, a + np.log(-np.expm1(b - a)), -np.inf)
