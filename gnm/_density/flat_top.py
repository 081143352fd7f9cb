"""The default prior: flat between two edges, and falling as (1 + d / s)^-2 at a distance d beyond.

The chains see w, which is x itself between the edges. Beyond an edge,

    d = e / (1 - e / s),    where e is the distance of w from that edge,

so the prior is uniform in w, and a tail takes up only the length s. The engines then meet nothing
but bounds. A tail ends at e = 0.95 s, which is d = 19 s.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array

_END = 0.95
SIGNS = np.array([[-1.0], [1.0]])  # of the lower and the upper side


class FlatTop(NamedTuple):
    edges: Array  # (2, n); infinite on a side that has a bound or a prior of the user's
    scales: Array  # (2, n) s; zero where the prior ends at its edge
    centre: Array  # (n,) the best fit, or the limit that the data give
    open: Array  # (n,) whether the profile stays high

    @property
    def bounds(self) -> Array:
        """(2, n) on w."""
        return self.edges + SIGNS * _END * self.scales

    def without_tails(self) -> FlatTop:
        return self._replace(scales=0 * self.scales)

    def of(self, columns: Array) -> FlatTop:
        return FlatTop(*(part[..., columns] for part in self))

    def value(self, w: Array) -> Array:
        if (beyond := self._beyond(w)) is None:
            return w
        excess, share = beyond
        return np.clip(w, *self.edges) + excess / (1 - np.minimum(share, _END))

    def score(self, x: Array) -> Array:
        """The inverse of `value`."""
        if (beyond := self._beyond(x)) is None:
            return x
        return np.clip(x, *self.edges) + beyond[0] / (1 + beyond[1])

    def slope(self, w: Array) -> Array | float:
        beyond = self._beyond(w)
        return 1.0 if beyond is None else (1 - np.minimum(beyond[1], _END)) ** -2

    def _beyond(self, points: Array) -> tuple[Array, Array] | None:
        """How far each entry is past an edge, and that over s. None if all are on the top."""
        excess = points - np.minimum(np.maximum(points, self.edges[0]), self.edges[1])
        if not np.count_nonzero(excess):
            return None
        scales = np.where(self.scales > 0, self.scales, np.inf)
        return excess, excess / np.where(excess < 0, -scales[0], scales[1])
