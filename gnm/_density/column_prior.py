"""Independent priors on very many parameters, most of which share theirs. It holds no matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from .gaussian_prior import GaussianPrior
from .priors import Prior
from .quantiles import Quantile
from .transform import Transform


class Square(Quantile):
    """x = w^2, for an sd under a flat prior. Its root is nearly normal, even next to zero."""

    def __init__(self) -> None:
        self.distribution = None

    def value(self, w: Array) -> Array:
        return w * w

    def score(self, x: Array) -> Array:
        return np.sqrt(x)

    def slope(self, w: Array, x: Array) -> Array:
        return 2 * w


@dataclass(frozen=True)
class ColumnPrior(Prior):
    """`gaussian` has the means alone, and `roots` the inverse of each sd; zero where it is flat."""

    roots: Array
    parts: list[Prior]  # the distinct priors, each of one parameter
    which: Array  # (n,) the part of each parameter

    @classmethod
    def of(cls, names: list[str], each: list[Prior]) -> ColumnPrior:
        numbers: dict[int, int] = {}
        which = np.array([numbers.setdefault(id(part), len(numbers)) for part in each])
        parts = [each[j] for j in np.unique(which, return_index=True)[1]]

        def gathered(value: Callable[[Prior], Any]) -> Array:
            return np.array([float(np.sum(value(part))) for part in parts])[which]

        transform = Transform(
            gathered(lambda part: part.transform.low),
            gathered(lambda part: part.transform.high),
            np.zeros(len(each)),
            {j: p.transform.quantiles[0] for j, p in enumerate(each) if p.transform.quantiles},
            {j: p.transform.periods[0] for j, p in enumerate(each) if p.transform.periods},
        )
        gaussian = GaussianPrior(
            gathered(lambda part: part.gaussian.mean), np.zeros((0, len(each)))
        )
        low, high = gathered(lambda part: part.low), gathered(lambda part: part.high)
        roots = np.abs(gathered(lambda part: part.gaussian.root))
        return cls(names, low, high, gaussian, transform, roots, parts, which)

    @classmethod
    def split(cls, prior: Prior) -> ColumnPrior:
        """From a prior whose parameters are independent."""
        if isinstance(prior, ColumnPrior):
            return prior
        known: dict[Any, Prior] = {}
        roots, each = np.abs(prior.gaussian.root.sum(axis=0)), []
        for j, name in enumerate(prior.names):
            one, transform = np.array([j]), prior.transform
            law = getattr(transform.quantiles.get(j), "distribution", None)
            key: tuple[Any, ...] = (
                prior.low[j],
                prior.high[j],
                prior.gaussian.mean[j],
                roots[j],
                transform.low[j],
            )
            key += (transform.periods.get(j), law if getattr(law, "__hash__", None) else id(law))
            if key not in known:
                gaussian = GaussianPrior(prior.gaussian.mean[one], roots[one, None][roots[one] > 0])
                known[key] = Prior(
                    [name], prior.low[one], prior.high[one], gaussian, transform.of(one)
                )
            each.append(known[key])
        return cls.of(prior.names, each)

    def _gathered(self, value: Callable[[Prior], Any]) -> Array:
        return np.concatenate([np.atleast_1d(value(part)) for part in self.parts])[self.which]

    def dense(self, columns: Array) -> Prior:
        """Of a few of the parameters."""
        roots, names = self.roots[columns], [self.names[j] for j in columns]
        gaussian = GaussianPrior(self.gaussian.mean[columns], np.diag(roots)[roots > 0])
        return Prior(
            names, self.low[columns], self.high[columns], gaussian, self.transform.of(columns)
        )

    def joined(self, other: Prior | None) -> ColumnPrior:
        if other is None:
            return self
        pair = self, ColumnPrior.split(other)
        each = [prior.parts[i] for prior in pair for i in prior.which]
        return ColumnPrior.of([*self.names, *other.names], each)

    def default_start(self) -> Array:
        return self._gathered(Prior.default_start)

    def widths(self) -> Array:
        return self._gathered(Prior.widths)

    def improper(self) -> Array:
        return self._gathered(Prior.improper)

    def log_constant(self, skipped: Array | None = None) -> float:
        """Without the parameters that are `skipped`, whose prior is their population."""
        counts = np.bincount(np.delete(self.which, [] if skipped is None else skipped))
        first = np.unique(self.which, return_index=True)[1]
        constant = 0.0
        for part, count, j in zip(self.parts, counts, first, strict=False):
            if isinstance(part.transform.quantiles.get(0), Square):  # it is flat in x, not in w
                part = replace(part, transform=Transform(part.low, part.high, np.zeros(1)))
            constant += count * replace(part, names=[self.names[j]]).log_constant() if count else 0
        return constant


def for_sd(part: Prior) -> Prior:
    """The prior of a population's sd, in the coordinate `Square` if it is flat."""
    if part.transform.quantiles:
        return part
    low, high = np.sqrt(part.low), np.sqrt(part.high)
    return replace(part, transform=Transform(low, high, np.zeros(1), {0: Square()}))
