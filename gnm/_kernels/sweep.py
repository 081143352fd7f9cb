"""The sweep over many sets: one call moves every set, and another the shared parameters.

1. Each set proposes new z, from its own mixture or by a short step, and accepts by itself.
2. The shared parameters h move while z is held, so every set follows them. In the coordinates
   (h, z) the density gains the Jacobian |dv / dz|.
3. The populations are drawn again given their members, which costs no call. Step 2 is non-centred
   where the data are weak and this one is centred, so the two interweave (Yu and Meng 2011).

Each is a Metropolis-Hastings step, so the sweep is exact however poor the quadratics are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._approximation.approximation import Approximation
from .._approximation.set_mixture import SetMixture
from .._density.block_curvature import Conditional, Quadratic
from .._density.curvature import Curvature
from .._density.set_target import SetState, SetTarget
from .._settings import SETTINGS
from .._types import Array
from .collapsed import Collapsed

SPREAD = 0.8  # of the log of a short step's size
_REDRAWS = 3
_TOGETHER = 16  # chains that take the same kind of step, since each kind has its overhead


class Moved(NamedTuple):
    """Flags (k, S) for the sets, or (k,) for the shared parameters."""

    accepted: Array
    short: Array  # whether the trial was a short step


class Rivals(NamedTuple):
    """Several modes of h. Each has its own quadratic, so z means the same in all of them."""

    quadratics: list[Quadratic]  # of all but the first, which has the sweep's own
    regions: list[Approximation]  # a point belongs to the mode whose density is highest there
    parts: list[Approximation]  # of q
    expected: Array  # the shares of the mass that the search foresaw

    def labels(self, h: Array) -> Array:
        return np.argmax([region.log_density(h) for region in self.regions], axis=0)

    def mixed(self, shares: Array) -> Approximation:
        """Every mode is tried often, since its share is known only from the crossings."""
        shares = np.sqrt(shares + SETTINGS.mode_share)
        weights = np.concatenate([s * q.weights for s, q in zip(shares, self.parts, strict=True)])
        components = [component for q in self.parts for component in q.components]
        return Approximation(components, weights / weights.sum(), self.parts[0].points)


@dataclass(frozen=True)
class Sweep:
    quadratic: Quadratic
    mixture: SetMixture  # of z
    short: Array  # (S,) the share of short steps of each set
    sizes: Array  # (S,) of those steps
    q: Approximation | None  # of h; None if nothing is shared
    shared_short: float
    shared_size: float
    repeats: Array  # of steps 1 and 2 in one sweep
    collapsed: Collapsed | None = None  # a further move of the sets, if step 1 is too slow
    rivals: Rivals | None = None

    def conditional(self, target: SetTarget, u: Array) -> Conditional:
        """It depends on h alone, so every step stays exact."""
        given = self.quadratic.conditional(target, u)
        if self.rivals is not None:
            labels, R = self.rivals.labels(u[:, target.h]), given.curvature.R.copy()
            for i, quadratic in enumerate(self.rivals.quadratics, 1):
                if (rows := labels == i).any():
                    own = quadratic.conditional(target, u[rows])
                    given.mean[rows], R[np.repeat(rows, given.mean.shape[1])] = (
                        own.mean,
                        own.curvature.R,
                    )
            given = given._replace(curvature=Curvature(R))
        return given

    @property
    def calls(self) -> int:
        return int(self.repeats.sum()) + (self.collapsed.calls if self.collapsed else 0)

    def move_sets(
        self, rng: np.random.Generator, target: SetTarget, now: SetState
    ) -> tuple[SetState, Moved]:
        slots, given = target.blocks.slots, self.conditional(target, now.u)
        z, shape = given.to_z(now.u[:, slots]), now.terms.shape
        new, log_ratio, short = propose_sets(rng, self.mixture, z, self.short, self.sizes)
        trial = now.u.copy()
        trial[:, slots] = given.to_v(new)
        before, after = _halves(target.log_priors(np.concatenate([now.u, trial]))[1])
        log_ratio += after - before
        # A set that cannot move keeps its point, so that the model is called within its bounds.
        trial[:, slots] = np.where(
            np.isfinite(log_ratio)[:, :, None], trial[:, slots], now.u[:, slots]
        )
        terms = target.terms(trial)
        accepted = now.terms - terms - log_ratio < rng.standard_exponential(shape)
        trial[:, slots] = np.where(accepted[:, :, None], trial[:, slots], now.u[:, slots])
        return SetState(trial, np.where(accepted, terms, now.terms)), Moved(accepted, short)

    def move_shared(
        self, rng: np.random.Generator, target: SetTarget, now: SetState
    ) -> tuple[SetState, Moved]:
        q, h, slots, k = self.q, target.h, target.blocks.slots, len(now.u)
        assert q is not None
        both, allowed = np.concatenate([now.u, now.u]), target.shared.within_bounds
        trial = both[k:]
        trial[:, h], log_ratio, short = propose_shared(
            rng, q, now.u[:, h], self.shared_short, self.shared_size, allowed
        )
        given = self.conditional(target, both)
        z = given.to_z(both[:, slots])[:k]
        trial[:, slots] = given.to_v(np.concatenate([z, z]))[k:]
        shared, own = target.log_priors(both)
        log_p = _halves(shared + (own - given.log_det).sum(axis=1))
        terms, rows = np.full(now.terms.shape, -np.inf), np.isfinite(log_p[1] + log_ratio)
        terms[rows] = target.terms(trial[rows])
        fall = log_p[0] - log_p[1] - log_ratio + (now.terms - terms).sum(axis=1)
        accepted = (fall < rng.standard_exponential(k))[:, None]
        chains = SetState(np.where(accepted, trial, now.u), np.where(accepted, terms, now.terms))
        return chains, Moved(accepted[:, 0], short)

    def bulk(self, rng: np.random.Generator, target: SetTarget, u: Array) -> Array:
        """The points u, with each set and the shared parameters drawn anew, but none far out."""
        slots, z = (
            target.blocks.slots,
            self.conditional(target, u).to_z(u[:, target.blocks.slots]),
        )
        new, trial = self.mixture.draw(rng, len(u)), u.copy()
        if self.q is not None:
            log_q = self.q.log_density(h := self.q.draw(rng, len(u)))
            rows = np.flatnonzero(log_q > np.quantile(log_q, 0.1))
            trial[np.ix_(rows, target.h)] = h[rows]
        log_q = self.mixture.log_density(new)
        new = np.where((log_q > np.quantile(log_q, 0.1, axis=0))[:, :, None], new, z)
        trial[:, slots] = self.conditional(target, trial).to_v(new)
        return np.where(target.inside(trial), trial, u)


def _halves(values: Array) -> tuple[Array, Array]:
    """Of the chains and of their trials. Both in one array cost little more than either."""
    return values[: len(values) // 2], values[len(values) // 2 :]


def propose_sets(
    rng: np.random.Generator, mixture: SetMixture, z: Array, share: Array, sizes: Array
) -> tuple[Array, Array, Array]:
    """New z (k, S, L), the log of Hastings's ratio, and which are short steps."""
    short = rng.random(z.shape[:2]) < share
    step = np.einsum("sij,ksj->ksi", mixture.roots[0], rng.standard_normal(z.shape))
    step *= (sizes * rng.lognormal(0, SPREAD, short.shape))[:, :, None]
    new = np.where(short[:, :, None], z + step, mixture.draw(rng, len(z)))
    old, fresh = _halves(mixture.log_density(np.concatenate([z, new])))
    return new, np.where(short, 0, old - fresh), short


def propose_shared(
    rng: np.random.Generator,
    q: Approximation,
    h: Array,
    share: float,
    size: float,
    allowed: Callable[[Array], Array],
) -> tuple[Array, Array, Array]:
    """The same for the shared parameters (k, n)."""
    short = np.repeat(rng.random(-(-len(h) // _TOGETHER)) < share, _TOGETHER)[: len(h)]
    new, beyond = h.copy(), ~short
    for _ in range(1 + _REDRAWS):  # this scales q by a constant within the bounds
        if not beyond.any():
            break
        new[beyond] = q.draw(rng, int(beyond.sum()))
        beyond &= ~allowed(new)
    if short.any():
        sizes = np.minimum(size * rng.lognormal(0, SPREAD, int(short.sum())), 1)
        new[short] = q.perturb(rng, h[short], q.log_terms(h[short]), sizes)
    # q is fitted to draws, so it lacks any tail that they have not reached. A long step in one
    # coordinate owes nothing to q but its unit.
    wide = ~short & (rng.random(len(h)) < SETTINGS.long_steps)
    rows, columns = np.flatnonzero(wide), rng.integers(h.shape[1], size=int(wide.sum()))
    sds = np.linalg.norm(q.components[0].axes, axis=1)[columns]
    new[rows] = h[rows]
    new[rows, columns] += sds * rng.choice([-1, 1], len(rows)) * rng.lognormal(1, 0.7, len(rows))
    old, fresh = _halves(q.log_density(np.concatenate([h, new])))
    return new, np.where(wide, 0, old - fresh), short


def move_populations(rng: np.random.Generator, target: SetTarget, now: SetState) -> SetState:
    """Each is proposed from its conditional under a prior 1 / sd, and with no bounds."""
    columns, v = target.blocks.population.columns, target.members(now.u)
    (mean, sd), free, count = target.population(now.u), columns >= 0, v.shape[1]
    centre = np.where(free[0], v.mean(axis=1), mean)
    squares = np.square(v - centre[:, None]).sum(axis=1)
    new_sd = np.sqrt(squares / rng.chisquare(np.maximum(count - free[0], 1), squares.shape))
    new_sd = np.where(free[1], new_sd, sd)
    new_mean = centre + free[0] * new_sd / np.sqrt(count) * rng.standard_normal(centre.shape)
    trial = target.with_population(now.u, new_mean, new_sd)
    both, mean, sd = map(np.concatenate, ((now.u, trial), (mean, new_mean), (sd, new_sd)))
    prior = np.where(
        free, target.column_prior(both)[:, columns] - target.population_slopes(both), 0
    )
    log_p = _halves(prior.sum(axis=1) + np.log(sd) - target.log_mass(mean, sd).mean(axis=1) * count)
    accepted = log_p[0] - log_p[1] < rng.standard_exponential(centre.shape)
    u = now.u.copy()
    for row in columns:
        u[:, row[row >= 0]] = np.where(accepted, trial[:, row], now.u[:, row])[:, row >= 0]
    return SetState(u, now.terms)
