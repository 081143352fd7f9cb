"""The posterior of a mixed model: curves whose arguments are linear in coefficients and effects.

One factor divides the curves into blocks. A block holds the effects of its level, and those of any
small factor that is nested in it. All other effects, and the coefficients, make the border. Blocks
that share an effect of the border belong to one cluster.

A point u has the parameters in the order of x, and then padding: standard normal parameters that
give every block the same size. Its `values` are those of x, but with every effect centred on zero
and with partial correlations. Every method expects NumPy's floating-point warnings to be off.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import summing
from .._model.link import Link
from .._model.model import Model
from .._noise.scoring import Scored
from .._types import Array
from .factors import Factor
from .flat_top import FlatTop
from .priors import Prior
from .quantiles import Square
from .target import BATCH_SIZE
from .transform import Transform

_LARGEST_BLOCK = 12  # the effects of a larger one are seldom all accepted together
MOST_IN_BORDER = 300  # each step factorises a matrix of this size for every chain


class MixedBlocks(NamedTuple):
    curves: Array  # (m,) the curve of each observation
    of_curve: Array  # (C,) the block of each curve
    slots: Array  # (S, L) the columns of each block
    crossing: Array  # (E,) the columns of the border's effects
    coefficients: Array  # their columns
    clusters: Array  # (S + E,) that of each block, and then of each crossing effect

    @classmethod
    def of(cls, factors: Sequence[Factor], curves: Array, linear: int, n: int) -> MixedBlocks:
        """Of n parameters, the first `linear` are coefficients and effects."""
        from scipy.sparse import coo_matrix
        from scipy.sparse.csgraph import connected_components

        def blocks_of(outer: Factor) -> list[tuple[Array, Array]]:
            """The columns and the blocks of the effects that the blocks of this factor can hold."""
            found, sizes = list[tuple[Array, Array]](), np.zeros(len(outer.columns), int)
            for factor in sorted(factors, key=lambda own: (own is not outer, len(own.columns))):
                owner = np.zeros(len(factor.columns), int)
                owner[factor.levels] = outer.levels
                owners = np.repeat(owner, factor.columns.shape[1])
                grown = sizes + np.bincount(owners, minlength=len(sizes))
                nested = (owner[factor.levels] == outer.levels).all()
                if factor is outer or (nested and grown.max() <= _LARGEST_BLOCK):
                    found, sizes = [*found, (factor.columns.ravel(), owners)], grown
            return found

        outer = max(factors, key=lambda own: sum(len(part[0]) for part in blocks_of(own)))
        columns, owners = map(np.concatenate, zip(*blocks_of(outer), strict=True))
        sizes = np.bincount(owners)
        used, S = np.arange(sizes.max()) < sizes[:, None], len(sizes)
        slots = np.empty(used.shape, int)
        slots[used], slots[~used] = (
            columns[np.argsort(owners, kind="stable")],
            n + np.arange((~used).sum()),
        )
        effects = np.concatenate([factor.columns.ravel() for factor in factors])
        means = np.concatenate([factor.population.columns[0] for factor in factors])
        crossing = np.setdiff1d(effects, columns)
        coefficients = np.append(np.setdiff1d(np.arange(linear), effects), means[means >= 0])
        if (size := len(crossing) + len(coefficients)) > MOST_IN_BORDER:
            raise ValueError(
                f"{size:,} coefficients and effects outside the factor {outer.name} is past the "
                f"limit of {MOST_IN_BORDER}: only one factor, with small ones nested in it, may "
                "have any number of levels. Merge levels, or leave a factor out"
            )
        own = np.hstack([factor.columns[factor.levels] for factor in factors])
        curve, place = np.nonzero(np.isin(own, crossing))
        edges = outer.levels[curve], S + np.searchsorted(crossing, own[curve, place])
        graph = coo_matrix((np.ones(len(curve)), edges), (S + len(crossing),) * 2)
        clusters = connected_components(graph, directed=False)[1]
        return cls(curves, outer.levels, slots, crossing, coefficients, clusters)

    @property
    def sets(self) -> Array:
        """(m,) the block of each observation."""
        return self.of_curve[self.curves]

    @property
    def border(self) -> Array:
        return np.append(self.crossing, self.coefficients)

    def part(self, i: int) -> Array:
        """The columns that one trial moves: of each block, and then of each cluster."""
        S = len(self.slots)
        return self.slots[i] if i < S else self.crossing[self.clusters[S:] == i - S]


@dataclass(frozen=True)
class MixedTarget:
    model: Model
    prior: Prior
    transform: Transform  # of the n real parameters, with hard bounds
    likelihood: Scored
    link: Link
    factors: Sequence[Factor]
    blocks: MixedBlocks

    @property
    def n(self) -> int:
        return len(self.prior.names)

    @property
    def m(self) -> int:
        return len(self.blocks.curves)

    @cached_property
    def size(self) -> int:
        """Of a point u, with its padding."""
        return max(self.n, int(self.blocks.slots.max()) + 1)

    @cached_property
    def scales(self) -> Array:
        """The columns of the sds, the correlations and the noise."""
        return np.setdiff1d(np.arange(self.n), np.append(self.blocks.slots, self.blocks.border))

    @cached_property
    def h(self) -> Array:
        """The columns that have priors of their own: the scales, and then the coefficients."""
        return np.append(self.scales, self.blocks.coefficients)

    @cached_property
    def shared(self) -> Transform:
        """That of `h`."""
        return self.transform.of(self.h)

    @cached_property
    def of_scales(self) -> Transform:
        return self.transform.of(self.scales)

    @cached_property
    def of_coefficients(self) -> Transform:
        return self.transform.of(self.blocks.coefficients)

    @cached_property
    def squared(self) -> Array:
        """The places in `h` of the sds that the chains carry as their roots."""
        return np.array([i for i, q in self.shared.quantiles.items() if isinstance(q, Square)], int)

    @cached_property
    def matrix(self) -> Any:
        """The derivatives (C * arguments, size) of the curves' arguments by the values."""
        from scipy.sparse import identity

        reported = identity(self.size, format="lil")
        for factor in self.factors:
            for columns, mean in zip(factor.columns.T, factor.population.columns[0], strict=True):
                if mean >= 0:
                    reported[columns, mean] = 1
        return self.link.matrix(self.size) @ reported.tocsr()

    @cached_property
    def places(self) -> Array:
        """(size,) of each column among the flattened slots and then the border; else -1."""
        order, places = np.append(self.blocks.slots, self.blocks.border), np.full(self.size, -1)
        places[order] = np.arange(len(order))
        return places

    @cached_property
    def random_designs(self) -> dict[int, Array]:
        """For each argument that has effects, its derivatives (m, size) by those."""
        d, effects = len(self.link.names), ~np.isin(np.arange(self.size), self.h)
        designs = {i: self.matrix[i::d][self.blocks.curves].toarray() * effects for i in range(d)}
        return {i: design for i, design in designs.items() if design.any()}

    @cached_property
    def by_block(self) -> Any:
        return summing(self.blocks.sets, len(self.blocks.slots))

    @cached_property
    def by_cluster(self) -> Any:
        return summing(self.blocks.clusters, self.blocks.clusters.max() + 1)

    def with_transform(
        self, centre: Array, scale: Array, top: FlatTop | None = None
    ) -> MixedTarget:
        """With periodic ranges around `centre`. No bound is transformed, whatever the `scale`."""
        return replace(self, transform=self.prior.transform.centred(centre).with_top(top))

    def padded(self, values: Array, fill: float = 0.0) -> Array:
        padding = np.full((*values.shape[:-1], self.size - self.n), fill)
        return np.concatenate([values, padding], axis=-1)

    def values(self, u: Array) -> Array:
        values = u.copy()
        values[:, self.h] = self.shared.to_x(u[:, self.h])
        return values

    def reported(self, values: Array) -> Array:
        x = values[:, : self.n].copy()
        for factor in self.factors:
            factor.convert(x, True)
        return x

    def to_x(self, u: Array) -> Array:
        return self.reported(self.values(u))

    def from_x(self, x: Array) -> Array:
        u = self.padded(x)
        for factor in self.factors:
            factor.convert(u, False)
        u[:, self.h] = self.shared.from_x(u[:, self.h])
        return u

    def for_model(self, values: Array) -> Array:
        """As `reported`, but for the correlations, which neither the model nor the noise reads."""
        x = values[:, : self.n].copy()
        for factor in self.factors:
            if factor.population.free[0].any() or factor.population.fixed[0].any():
                x[:, factor.columns] += factor.population(x)[:, :1]
        return x

    def outside(self, values: Array) -> Array:
        """Flags (k, S) for the blocks in which a curve has an argument beyond its bounds."""
        flags = np.zeros((len(values), len(self.blocks.slots)), bool)
        point, curve = np.nonzero(~self.link.inside(self.link(self.for_model(values))))
        flags[point, self.blocks.of_curve[curve]] = True
        return flags

    def terms_at(self, values: Array) -> Array:
        """The log likelihood (k, S) of each block, in bounded memory."""
        terms, x = np.full((len(values), len(self.blocks.slots)), -np.inf), self.for_model(values)
        size = max(1, BATCH_SIZE // self.m)
        for start in range(0, len(x), size):
            own, raised = x[start : start + size], self.model.raised
            terms[start : start + size] = found = self.terms_of(
                self.model.evaluate(own, False).f, own
            )
            lost = int(np.isinf(found).any(axis=1).sum())
            self.model.not_finite += max(lost - (self.model.raised - raised), 0)
        return np.where(self.outside(values), -np.inf, terms)

    def terms_of(self, f: Array, x: Array) -> Array:
        terms = (self.by_block @ self.likelihood.log_terms(self.likelihood.channels(f, x)).T).T
        return np.where(np.isfinite(terms), terms, -np.inf)

    def terms(self, u: Array) -> Array:
        return self.terms_at(self.values(u))

    def log_shared(self, h: Array) -> Array:
        """The log prior (k,) of the entries `h` of u, less its constant."""
        own = -0.5 * np.square(self.prior.roots[self.h] * (h - self.prior.mean[self.h])).sum(axis=1)
        own += np.log(2 * h[:, self.squared]).sum(axis=1)
        inside = ((h >= self.shared.low) & (h <= self.shared.high)).all(axis=1)
        return np.where(inside & np.isfinite(own), own, -np.inf)

    def inverse_roots(self, values: Array) -> list[Array]:
        """Of each factor's covariance."""
        roots = [factor.root(values) for factor in self.factors]
        return [np.linalg.inv(root + 1e-140 * np.eye(root.shape[1])) for root in roots]

    def log_effects(self, values: Array, inverses: list[Array]) -> tuple[Array, Array]:
        """The log prior of each block (k, S) and of each crossing effect (k, E)."""
        own = -0.5 * values**2
        for factor, inverse in zip(self.factors, inverses, strict=True):
            white = values[:, factor.columns] @ inverse.transpose(0, 2, 1)
            own[:, factor.columns] = (
                np.log(inverse.diagonal(axis1=1, axis2=2))[:, None] - white**2 / 2
            )
        return own[:, self.blocks.slots].sum(axis=2), own[:, self.blocks.crossing]
