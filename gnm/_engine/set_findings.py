"""What the search of the block engine or of the mixed one has shown."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._density.block_curvature import Quadratic
from .._density.flat_top import FlatTop
from .._search.goodness import Goodness
from .._search.symptoms import Symptoms
from .._types import Array


class SetFindings(NamedTuple):
    centre: Array  # (n,) of the ranges of the periodic parameters
    bound_scale: Array  # (n,)
    u: Array  # the best fit
    quadratic: Any  # a `Quadratic` or a `MixedQuadratic`
    steps: Array
    sizes: Array
    others: Array  # (K, S, L) the further modes of each set; NaN where it has fewer
    rival: Array | None  # (n,) in x, a mode of a set that matters, and that there was no room for
    improper: Array  # (n,)
    best: Array  # (n,) in x
    goodness: Goodness
    symptoms: Symptoms
    sds: Array | None  # of u
    copy: Array | None  # (n,) in x, a copy of the fit that is not sampled
    rounding: float  # of the residuals, in noise sds
    top: FlatTop | None  # of the default prior
    rivals: list[Quadratic]  # at the further modes of the shared parameters
    log_masses: Array | None  # of those, beside that of u
    shared_searched: bool
    periods: Array | None  # (n,) that the user has not declared; zero for none
    wrong: Array | None = None  # (n,) the columns of the user's Jacobian that are wrong

    def shape(self, target: Any) -> Any:
        return target.with_transform(self.centre, self.bound_scale, self.top)
