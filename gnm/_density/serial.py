"""Gaussian noise whose correlation decays as exp(-lag / timescale), at a cost linear in m.

Such noise is a Markov process. In units of its sd, each error e, given the one before it in time,
is normal with mean phi e_before and variance 1 - phi^2, where phi = exp(-gap / timescale). The
likelihood is the product of those densities. Each group is a series of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from .scoring import Scored


@dataclass(frozen=True, eq=False)
class Serial(Scored):
    before: Array = field(kw_only=True)  # (m,) the previous observation of the series
    gaps: Array = field(kw_only=True)  # the time since then; infinite for the first

    def _parts(self, f: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        """The sd, the errors in sds, phi and 1 - phi^2."""
        values = self.values(x)
        sd, decay = values["noise"] * self.sigma, self.gaps / values["timescale"]
        return sd, (self.y - f) / sd, np.exp(-decay), -np.expm1(-2 * decay)

    def channels(self, f: Array, x: Array) -> list[Array]:
        sd, errors, phi, rest = self._parts(f, x)
        return [f + sd * phi * errors[:, self.before], np.log(sd) + np.log(rest) / 2]

    def pointwise(self, f: Array, x: Array) -> Array:
        """From the tridiagonal precision matrix (Buerkner, Gabry and Vehtari 2021)."""
        sd, errors, phi, rest = self._parts(f, x)
        pull, precision = (errors - phi * errors[:, self.before]) / rest, 1 / rest
        later = np.flatnonzero(np.isfinite(self.gaps))
        pull[:, self.before[later]] -= (phi * pull)[:, later]
        precision[:, self.before[later]] += (phi * phi / rest)[:, later]
        return (np.log(precision / (2 * np.pi)) - pull * pull / precision) / 2 - np.log(sd)

    def _guess(self, name: str, rows: Array, mu: Array, errors: Array) -> float:
        if name != "timescale":
            return super()._guess(name, rows, mu, errors)
        return float(np.median(self.gaps[np.isfinite(self.gaps)]))


def series(times: Array, group: Array) -> tuple[Array, Array]:
    """`before` and `gaps` of observations at these times."""
    order = np.lexsort((times, group))
    before, gaps = np.arange(len(times)), np.full(len(times), np.inf)
    joined = np.diff(group[order]) == 0
    later = order[1:][joined]
    before[later], gaps[later] = order[:-1][joined], np.diff(times[order])[joined]
    return before, gaps
