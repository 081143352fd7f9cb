"""Every evaluation of warm-up as one weighted sample, and what the weights w = p / q say of q.

Trials are weighted against the mixture of all approximations so far (Cornuet et al. 2012). The few
largest weights are too noisy to trust, so they are cut at a ceiling c. That splits the posterior as

    p = min(p, c q) + max(p - c q, 0).

The trials stand for the first part. Points that local moves have visited stand for the second, each
with the share 1 - c / w of its weight. Otherwise many trials would outvote the few chains that have
been where q does not reach.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._approximation.approximation import Approximation
from ..._approximation.sample import WeightedSample, thin
from ..._arrays.batch import concatenate, take
from ..._arrays.linalg import log_sum_exp
from ..._density.target import State
from ..._kernels.kernel import Trials
from ..._settings import SETTINGS
from ..._types import Array

_LONGEST_STAY = 100  # against the typical one; a local move ends a longer one


class Points(NamedTuple):
    u: Array
    log_p: Array
    log_q: Array  # of the sum of all approximations, each times its number of trials
    repeats: Array  # how many trials the point stands for; zero for a chain's point
    visits: Array  # the weight of a chain's point, in independent draws
    worth: Array


class Evaluations(NamedTuple):
    points: Points
    approximations: list[Approximation]
    counts: Array  # of the trials from each

    @classmethod
    def empty(cls, n: int) -> Evaluations:
        return cls(Points(np.zeros((0, n)), *np.zeros((5, 0))), [], np.zeros(0))

    def with_trials(
        self, rng: np.random.Generator, q: Approximation, trials: Trials
    ) -> Evaluations:
        old, log_count = self.points, np.log(trials.drawn)
        if len(old.u):
            old = old._replace(log_q=np.logaddexp(old.log_q, log_count + q.log_density(old.u)))
        u, log_p, log_q, repeats, _ = thinned(rng, trials)
        log_q = np.logaddexp(self._log_q(u), log_count + log_q)
        every = concatenate([old, Points(u, log_p, log_q, repeats, 0 * repeats, np.ones(len(u)))])
        grown = Evaluations(every, [*self.approximations, q], np.append(self.counts, trials.drawn))
        if len(every.u) <= 3 * SETTINGS.fitted_points:
            return grown
        rows, factors = thin(rng, grown.sample().weights, 2 * SETTINGS.fitted_points)
        kept = take(every, rows)
        kept = kept._replace(repeats=kept.repeats * factors, visits=kept.visits * factors)
        return grown._replace(points=kept)

    def with_visits(self, state: State, weights: Array, size: float) -> Evaluations:
        """With points of chains, which have these weights and are worth `size` draws in all."""
        _, first, index = np.unique(
            state.log_p + state.u[:, 0], return_index=True, return_inverse=True
        )
        # A stuck chain counts for few of its repeats, or a fit would collapse onto it.
        stays = np.bincount(index)
        stays = np.minimum(stays, 3 * stays.mean())
        visits, (u, log_p, _) = weights[first] * stays, take(state, first)
        worth = np.minimum(size * stays / stays.sum(), 1)
        new = Points(u, log_p, self._log_q(u), 0 * worth, size * visits / visits.sum(), worth)
        return self.where(None, take(new, np.flatnonzero(log_p > -np.inf)))

    def where(self, kept: Array | None, *more: Points) -> Evaluations:
        points = self.points if kept is None else take(self.points, np.flatnonzero(kept))
        return self._replace(points=concatenate([points, *more]))

    def _log_q(self, u: Array) -> Array:
        terms = [
            q.log_density(u) + np.log(c)
            for q, c in zip(self.approximations, self.counts, strict=True)
        ]
        return log_sum_exp(np.array(terms)) if terms else np.full(len(u), -np.inf)

    def sample(self, cut: bool = True) -> WeightedSample:
        """The posterior as the points know it. Uncut, the heaviest trials keep their weights."""
        u, log_p, log_q, repeats, visits, worth = self.points
        log_w, chains = log_p - log_q, visits.sum()
        if not len(heaviest := np.sort(log_w[repeats > 0])[::-1]):
            return WeightedSample(u, log_p, visits / chains, worth)
        # Where nearly all trials miss, the ceiling keeps near the few that hit.
        ceiling = max(heaviest[int(np.sqrt(len(heaviest))) - 1], heaviest[:3][-1] - np.log(100))
        covered = np.exp(np.minimum(ceiling - log_w, 0))
        trials = repeats * np.exp(np.minimum(log_w - ceiling, 0 if cut else 200))
        size = trials.sum() ** 2 / (trials**2 / np.maximum(repeats, 1)).sum()
        # The chains say how much is covered. Both kinds of point share that by their sizes.
        inside = visits @ covered
        doubt = np.sqrt(size) / 2  # a few chains count for little against many trials
        share = (inside + doubt) / (chains + doubt)
        weights = share / (size + inside) * (trials * (size / trials.sum()) + visits * covered)
        weights += visits * (1 - covered) / (chains + doubt)
        return WeightedSample(u, log_p, weights, worth)


def thinned(rng: np.random.Generator, *batches: Trials) -> Trials:
    """The trials of one approximation in bounded memory. The heavy ones are all kept."""
    u, log_p, log_q, repeats = map(
        np.concatenate, zip(*(batch[:4] for batch in batches), strict=True)
    )
    log_w = np.where(log_p > -np.inf, log_p - log_q, -np.inf)
    weights = repeats * np.exp(log_w - log_w.max(initial=-1e300))
    rows, factors = thin(rng, weights * (weights > 1e-30), SETTINGS.kept_trials)
    drawn = sum(batch.drawn for batch in batches)
    return Trials(u[rows], log_p[rows], log_q[rows], repeats[rows] * factors, drawn)


def shares(trials: Trials, log_w: Array | None = None) -> Array:
    """The share of all the trials' weight that each has, or that one of weight w would have."""
    own = np.where(trials.log_p > -np.inf, trials.log_p - trials.log_q, -np.inf)
    top = own.max(initial=-1e300)
    return np.exp((own if log_w is None else log_w) - top) / (trials.repeats @ np.exp(own - top))


def predicted_ess(trials: Trials, log_w: Array, weights: Array) -> float:
    """The mixture move's ESS per step, by fresh trials and by a weighted sample of the posterior.

    A chain leaves x with probability a = E min(1, w(z) / w(x)), and its autocorrelation time is
    about E (2 - a) / a. The trials know nothing of places that q never visits; the sample does.
    """
    if not (trials.log_p > -np.inf).any():
        return 0.0
    w = np.sort(shares(trials))
    below, times = np.concatenate([[0], np.cumsum(w)]), []
    for held, mass in ((w, w), (shares(trials, log_w), weights / weights.sum())):
        lighter = np.searchsorted(w, held)
        leaving = (below[lighter] / np.maximum(held, 1e-300) + len(w) - lighter) / len(w)
        times.append(mass @ (2 / np.maximum(leaving, mass @ leaving / _LONGEST_STAY + 1e-6) - 1))
    return float(1 / max(times))
