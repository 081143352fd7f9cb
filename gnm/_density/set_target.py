"""The posterior of many data sets, which are independent given the shared parameters h.

    log p = log prior(h) + sum over sets of [log likelihood(h, v) + log prior(v | h)]

v are a set's own parameters. One call of the model gives the term of every set. The first few of
each set may be pooled: their prior is a normal population, whose mean and sd are among h.

A point u has the parameters in the order of x, and then padding: standard normal parameters that
give every set the same number. Every method expects NumPy's floating-point warnings to be off.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import summing
from .._model.link import Link
from .._model.model import Model
from .._noise.scoring import Scored
from .._types import Array
from .flat_top import FlatTop
from .priors import Prior, log_normal_mass
from .quantiles import Square
from .target import BATCH_SIZE
from .transform import Transform


class SetState(NamedTuple):
    u: Array  # (k, size)
    terms: Array  # (k, S) the log likelihood of each set


class Blocks(NamedTuple):
    sets: Array  # (m,) the set of each observation
    slots: Array  # (S, L) the columns of each set's own parameters, the pooled ones first
    shared: Array  # (A,) the columns that enter the likelihood of several sets
    population: Link  # to a row of means and a row of sds
    trusted: bool  # false if they come from a pattern of sparsity, which may be wrong

    @classmethod
    def of(
        cls, sets: Array, owners: Array, pooled: Array, population: Link, trusted: bool
    ) -> Blocks:
        """`owners` (n,) has the set of each parameter, or -1. `pooled` (S, P) are columns."""
        count, rest = int(sets.max()) + 1, owners.copy()
        rest[pooled] = -2
        rest[population.columns[population.columns >= 0]] = -2
        own = np.flatnonzero(rest >= 0)
        own, sizes = (
            own[np.argsort(rest[own], kind="stable")],
            np.bincount(rest[own], minlength=count),
        )
        used = np.arange(sizes.max()) < sizes[:, None]
        slots = np.empty(used.shape, int)
        slots[used], slots[~used] = own, len(owners) + np.arange((~used).sum())
        return cls(
            sets, np.hstack([pooled, slots]), np.flatnonzero(rest == -1), population, trusted
        )

    def part(self, i: int) -> Array:
        """The columns that one trial moves."""
        return self.slots[i]


@dataclass(frozen=True)
class SetTarget:
    model: Model
    prior: Prior
    transform: Transform  # of the n real parameters
    likelihood: Scored
    blocks: Blocks

    @property
    def n(self) -> int:
        return len(self.prior.names)

    @property
    def m(self) -> int:
        return len(self.blocks.sets)

    @property
    def pooled(self) -> int:
        return self.blocks.population.columns.shape[1]

    @cached_property
    def size(self) -> int:
        """Of a point u, with its padding."""
        return max(self.n, int(self.blocks.slots.max(initial=0)) + 1)

    @cached_property
    def h(self) -> Array:
        """The columns of the shared parameters: the likelihood's, then the populations'."""
        own = self.blocks.population.columns.T
        return np.append(self.blocks.shared, own[own >= 0])

    @cached_property
    def shared(self) -> Transform:
        """That of `h`."""
        return self.transform.of(self.h)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The hard ones, on u."""
        low, high = self.transform.hard_bounds
        return self.padded(low, -np.inf), self.padded(high, np.inf)

    @cached_property
    def _indicator(self) -> Any:
        return summing(self.blocks.sets, len(self.blocks.slots))

    @cached_property
    def _of_population(self) -> tuple[Array, Transform, Array]:
        """Its free columns, their transform, and which of them are roots of an sd."""
        columns = self.blocks.population.columns
        transform = self.transform.of(free := columns[columns >= 0])
        roots = [i for i, own in transform.quantiles.items() if isinstance(own, Square)]
        return free, transform, free[roots]

    def with_transform(self, centre: Array, scale: Array, top: FlatTop | None = None) -> SetTarget:
        """With periodic ranges around `centre`, and bounds that are transformed on this scale."""
        transform = self.prior.transform.centred(centre).with_top(top)
        return replace(self, transform=replace(transform, scale=scale))

    def padded(self, values: Array, fill: float = 0.0) -> Array:
        padding = np.full((*values.shape[:-1], self.size - self.n), fill)
        return np.concatenate([values, padding], axis=-1)

    def to_x(self, u: Array) -> Array:
        return self.transform.to_x(self.transform.to_w(u[:, : self.n]))

    def from_x(self, x: Array) -> Array:
        return self.padded(self.transform.from_w(self.transform.from_x(x)))

    def by_set(self, values: Array) -> Array:
        """Sums (S, c) over the rows (channels * m, c) of each set."""
        return self._indicator @ values.reshape(-1, self.m, values.shape[1]).sum(axis=0)

    def inside(self, u: Array) -> Array:
        """Flags in the shape of u."""
        return (u >= self.bounds[0]) & (u <= self.bounds[1]) & np.isfinite(u)

    def _outputs(self, u: Array) -> tuple[Array, Array, Array]:
        """The points that the bounds allow, x at those, and the model's output there."""
        x = self.to_x(u)
        rows = np.flatnonzero(self.inside(u).all(axis=1) & np.isfinite(x).all(axis=1))
        if not len(rows):
            return rows, x[rows], np.zeros((0, self.model.m or 0))
        inside, f, *_ = self.model.evaluate(x[rows], False)
        f[~inside] = np.nan
        return rows, x[rows], f

    @property
    def uses_jacobian(self) -> bool:
        """The user's, which is held as a dense matrix."""
        return self.model.function.has_jacobian and (self.model.m or 0) * self.n <= BATCH_SIZE

    def tangent(self, u: Array) -> Callable[[Array], Array]:
        """`rows` for points near u (size,), from the user's Jacobian there."""
        x = self.to_x(u[None])
        inside, f, J, _ = self.model.evaluate(x, True)
        assert J is not None

        def rows(points: Array) -> Array:
            near = self.to_x(points)
            change = (near - x)[:, : J.shape[2]] @ J[0].T if inside[0] else np.nan * near[:, :1]
            return self.likelihood.expand(f + change, None, near)[0]

        return rows

    def rows(self, u: Array) -> Array:
        """The likelihood's rows F at each point; NaN outside the domain."""
        F = np.full((len(u), self.likelihood.shape(self.m)[1]), np.nan)
        rows, x, f = self._outputs(u)
        if len(rows):
            F[rows] = self.likelihood.expand(f, None, x)[0]
        return F

    def terms(self, u: Array) -> Array:
        """The log likelihood (k, S) of each set, in bounded memory."""
        terms, size = (
            np.full((len(u), len(self.blocks.slots)), -np.inf),
            max(1, BATCH_SIZE // self.m),
        )
        for start in range(0, len(u), size):
            raised, (rows, x, f) = self.model.raised, self._outputs(u[start : start + size])
            if len(rows):
                terms[start + rows] = self.terms_of(self.likelihood.channels(f, x))
                lost = int(np.isinf(terms[start + rows]).any(axis=1).sum())
                self.model.not_finite += max(lost - (self.model.raised - raised), 0)
        return terms

    def terms_of(self, channels: list[Array]) -> Array:
        terms = self.by_set(self.likelihood.log_terms(channels).T).T
        return np.where(np.isfinite(terms), terms, -np.inf)

    def population(self, u: Array) -> tuple[Array, Array]:
        """The means and the sds, each (k, P)."""
        link, (free, transform, _) = self.blocks.population, self._of_population
        values = link.fixed[None].repeat(len(u), axis=0)
        values[:, link.free] = transform.to_x(u[:, free])
        return values[:, 0], values[:, 1]

    def with_population(self, u: Array, mean: Array, sd: Array) -> Array:
        columns, (free, transform, _), u = (
            self.blocks.population.columns,
            self._of_population,
            u.copy(),
        )
        u[:, free] = transform.from_x(np.stack([mean, sd], axis=1)[:, columns >= 0])
        return u

    def population_slopes(self, u: Array) -> Array:
        """log dx/du (k, 2, P) of the means and the sds."""
        columns, (free, transform, _) = self.blocks.population.columns, self._of_population
        slopes = np.zeros((len(u), *columns.shape))
        slopes[:, columns >= 0] = np.log(transform.x_slope(u[:, free], transform.to_x(u[:, free])))
        return slopes

    def column_prior(self, u: Array) -> Array:
        """The log prior of each entry of u, without the populations and less its constant."""
        real, squared = u[:, : self.n], self._of_population[2]
        own = -0.5 * (self.prior.roots * (self.transform.to_w(real) - self.prior.mean)) ** 2
        if len(self.transform.soft):
            own += np.log(self.transform.w_slope(real))
        own[:, squared] += np.log(2 * real[:, squared])
        log_p = np.concatenate([own, -0.5 * u[:, self.n :] ** 2], axis=1)
        return np.where(self.inside(u) & ~np.isnan(log_p), log_p, -np.inf)

    def members(self, u: Array) -> Array:
        """The pooled parameters (k, S, P). They have no prior of their own, so w is x."""
        return self.transform.to_w(u[:, : self.n])[:, self.blocks.slots[:, : self.pooled]]

    @cached_property
    def _member_bounds(self) -> Array:
        """(2, S, P), or (2, 1, P) if all the sets have the same."""
        bounds = np.array([self.prior.low, self.prior.high])[:, self.blocks.slots[:, : self.pooled]]
        return bounds[:, :1] if (bounds == bounds[:, :1]).all() else bounds

    @cached_property
    def _members_are_free(self) -> bool:
        return bool(np.isinf(self._member_bounds).all())

    def log_mass(self, mean: Array, sd: Array) -> Array:
        """Of each population within the bounds of each member, (k, S or 1, P)."""
        if self._members_are_free:
            return 0 * sd[:, None]
        return log_normal_mass(*(self._member_bounds[:, None] - mean[:, None]) / sd[:, None])

    def log_priors(self, u: Array) -> tuple[Array, Array]:
        """That of the shared parameters (k,), and that of each set given those (k, S)."""
        columns = self.column_prior(u)
        own = columns[:, self.blocks.slots].sum(axis=2)
        if self.pooled:
            mean, sd = self.population(u)
            z = (self.members(u) - mean[:, None]) / sd[:, None]
            own += (-0.5 * z * z - np.log(sd[:, None]) - self.log_mass(mean, sd)).sum(axis=2)
        return columns[:, self.h].sum(axis=1), np.where(np.isnan(own), -np.inf, own)
