"""What a run is asked to do."""

from __future__ import annotations

from typing import NamedTuple

from .._moves.backoff import BackOff
from .._target.priors import Prior
from .._target.target import Target
from .._types import Array
from .record import Description


class Job(NamedTuple):
    description: Description
    target: Target  # with no walls or differences yet
    prior: Prior
    x0: Array  # (n,)
    starts: Array | int  # further starts (k, n), or how many to draw
    rule: BackOff
    ess: int
    max_calls: int
    chains: int
    warm_chains: int
    judge_noise: bool  # whether a chi-square far from its degrees of freedom earns a warning
