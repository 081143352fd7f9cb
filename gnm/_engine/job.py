"""What a run is asked to do."""

from __future__ import annotations

from typing import NamedTuple

from .._data.outline import Outline
from .._density.priors import Prior
from .._density.target import Target
from .._search.screening import Region
from .._types import Array
from .record import Description


class Job(NamedTuple):
    description: Description
    target: Target  # with hard bounds and no differences; a `SetTarget` for a `SetRun`
    prior: Prior
    x0: Array  # (n,)
    guessed: Array  # (n,) whether the user gave that entry of x0
    data: Outline | None
    starts: Array | int | None  # further starts (k, n), how many to draw, or None for the search
    ess: int
    max_calls: int
    limited: bool  # whether the user set max_calls
    chains: int
    explorers: int
    is_fit: bool  # false for the thesis sampler, which is given a density

    @property
    def region(self) -> Region:
        return Region(self.prior, self.prior.to_w(self.x0[None])[0], self.guessed, self.data)

    @property
    def all_copies(self) -> bool:
        if self.starts is None:
            return not self.is_fit and not self.prior.improper().any()
        return not isinstance(self.starts, int) or self.starts > 0
