"""What warm-up knows between two rounds."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._moves.proposal import Proposal
from .._target.target import State
from .._types import Array
from .pool import Pool


class Option(NamedTuple):
    """A move with what was last measured of it, per chain and step."""

    move: Any
    progress: float  # ESS; NaN until it has been tried
    calls: float
    cost: float

    @property
    def merit(self) -> float:
        return 0.0 if math.isnan(self.progress) else self.progress / self.cost


class Warmup(NamedTuple):
    state: State
    options: list[Option]  # the mixture move first
    size: float  # calls for the next round
    spread: Array  # (n,) the mean absolute deviation so far
    pool: Pool | None = None
    tails: Pool | None = None  # the same for p to a power below one
    tail_state: State | None = None  # the chains that explore it
    reach: Array | None = None  # (n,) the sd of the tails
    missed: float = 0.0  # the share of places at which the last proposal would have stuck
    rounds: int = 0
    done: bool = False

    @property
    def proposal(self) -> Proposal:
        return self.options[0].move.proposal

    def with_mixture(self, option: Option) -> Warmup:
        return self._replace(options=[option, *self.options[1:]])
