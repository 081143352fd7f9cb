"""Sample p to a power below one, so that the mixture's proposal is fitted and tested in the tails.

Tails that hold a thousandth of the mass still move an error bar, and chains at the true density
would need thousands of draws to show that the proposal misses them.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.batch import put, take
from .._target.target import Target
from . import trials
from .knowledge import Warmup
from .offers import Offers
from .pool import POOL_SIZE, Pool, aged, from_chains, merge

# Early rounds are short, but the tails need this ESS from each, if so many calls can buy it.
_EFFORT, _MOST_CALLS = 300, 3000
_LARGE_RUN = 5000  # ESS
_SHARE = 0.4  # the weight of the tails in a fit, against that of the posterior itself


def explore(
    rng: np.random.Generator, target: Target, warm: Warmup, offers: Offers, walked: Pool, ess: int
) -> Warmup:
    """`offers` and `walked` are this round's trials of the mixture and of the local moves."""
    assert warm.pool is not None
    power = max(0.3, 1 - 1.6 / math.sqrt(target.n))
    # The floor keeps out plateaus that only the power has made heavy.
    floor = np.quantile(warm.pool.state.log_p[warm.pool.pick(rng, 400)], 0.01) - 5
    explorers, missed = warm.tail_state, warm.missed
    chains = walked._replace(weights=0.2 * walked.weights)
    if explorers is not None or warm.options[0].progress < 0.5:
        local = max(warm.options[1:], key=lambda option: option.merit)
        budget = 0.7 * warm.size * trials.call_factor(target)
        enough = min(_EFFORT, 0.15 * ess) * local.calls / max(local.progress, 1e-3)
        budget = max(budget, min(enough, min(_MOST_CALLS, 1.5 * ess) * trials.call_factor(target)))
        k = len(warm.state.u)
        if explorers is None:  # a large run has calls to spare, and wide batches take less time
            explorers = take(warm.state, np.arange(2 * k if ess >= _LARGE_RUN else k) % k)
        trial = trials.try_tails(rng, target, local.move, explorers, budget, power)
        explorers, lost = trial.end, np.flatnonzero(~(trial.end.log_p > floor))
        put(explorers, lost, take(warm.state, lost % k))
        seen = take(trial.visited, np.flatnonzero(trial.visited.log_p > floor))
        if len(seen.u):
            chains = from_chains(seen, max(local.progress / 2, 0.5 / trial.steps))
    log_w = offers.log_weights(chains.state)
    if explorers is not None:
        missed = max(missed, offers.missed(log_w))
    tails = merge([*aged(warm.tails), offers.pool(chains, log_w, power, floor)])
    return warm._replace(tails=tails.thinned(rng, POOL_SIZE), tail_state=explorers, missed=missed)


def with_tails(pool: Pool, tails: Pool) -> Pool:
    scale = min(_SHARE * pool.weights.sum() / tails.weights.sum(), 3)
    return merge([pool, tails._replace(weights=scale * tails.weights)])
