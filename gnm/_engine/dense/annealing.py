"""Chains that start all over the prior and cool to the posterior, to find what warm-up has missed.

The posterior of a sloppy model is a web of thin sheets, and a sample that grows from the best fit
may never meet some of them. Under a low power of the likelihood they are thick and joined. At each
higher power every chain gets its Gauss-Newton Gaussian, goes to the mean of that if it is higher,
and walks in its metric. The chains' ends are no fair sample of the posterior.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._approximation.approximation import Component
from ..._approximation.sample import WeightedSample
from ..._arrays.batch import put, take
from ..._density.target import BATCH_SIZE, State, Target
from ..._kernels.random_walk import RandomWalk
from ..._search.findings import Findings, with_descents
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import Job
from .laplace import as_component, local_gaussians


def count(job: Job) -> int:
    """Of the chains: as many as the calls and the memory allow; none if those would be too few."""
    n, m = job.target.n, job.target.m
    each = SETTINGS.annealing_stages * (2 + SETTINGS.scout_steps) * n
    calls = min(
        SETTINGS.annealing_share * job.max_calls,
        SETTINGS.sloppy_calls * job.max_calls - job.target.model.calls,
    )
    affordable = min(int(calls / each), BATCH_SIZE // (m * n))
    wanted = min(SETTINGS.scouts * n, SETTINGS.most_scouts, affordable)
    suited = SETTINGS.fewest_sloppy <= n <= SETTINGS.most_sloppy
    return wanted * (suited and wanted >= SETTINGS.explorers)


def walk(rng: np.random.Generator, target: Target, state: State, metric: Component) -> State:
    steps = math.ceil(SETTINGS.scout_steps * target.n)
    return RandomWalk(metric).walk(rng, target, state, steps).end


def first_scouts(
    rng: np.random.Generator, job: Job, found: Findings, sample: WeightedSample
) -> tuple[Findings, Array]:
    """Their places, and the findings with any new optima.

    They are annealed in the parameters that the user gave priors, unless copies are left out: they
    would only find more of those.
    """
    target, k = found.shape(job.target), count(job)
    hard = found.geometry._replace(bound_scale=np.zeros(target.n)).shape(job.target)
    known = target.transform.to_w(own := sample.resample(rng, k))
    w = np.where(job.improper, known, job.prior.centred(found.geometry.centre).draw(rng, k))
    if job.starts is not None or job.improper.all() or len(found.modes.copies.u):
        return found, own

    sd = np.where(job.improper, 3 * known.std(axis=0), w.std(axis=0))
    ends = _anneal(rng, hard, w, sd, float(np.median(hard.density(known).log_p)))
    ends = target.transform.from_w(ends if found.ordering is None else found.ordering.sorted(ends))
    ends = ends[target.transform.within_bounds(ends)]
    farthest = np.argsort(-found.modes.optima.distances(ends).min(axis=0))[: SETTINGS.descents]
    new = with_descents(job.target, job.region, found, ends[farthest])
    if len(new.modes.copies.u):
        return found, own
    return new, np.vstack([ends[: k - k // 5], own])[:k]


def _anneal(rng: np.random.Generator, target: Target, w: Array, sd: Array, usual: float) -> Array:
    """The ends of chains from the points w, where they come near the `usual` log p of a draw."""
    state, n = target.density(w), target.n
    state = take(state, np.flatnonzero(state.log_p > -np.inf))
    if not len(state.u):
        return state.u
    first = n / 2 / max(float(np.median(usual - state.log_p)), n)
    for power in np.geomspace(first, 1, SETTINGS.annealing_stages + 1)[1:]:
        prior = target.prior._replace(root=target.prior.root / np.sqrt(power))
        tempered = replace(target, prior=prior, power=power)
        local = local_gaussians(tempered, state.u, w.mean(axis=0), sd)
        state, means = tempered.density(state.u), tempered.density(local.u)
        put(state, higher := np.flatnonzero(means.log_p > state.log_p), take(means, higher))
        state = walk(rng, tempered, state, as_component(local, sd))
        # A chain that is far below the others is in a poor optimum, and goes on from one of them.
        kept = ~lags(state, np.quantile(state.log_p, 0.9))
        others = rng.choice(np.flatnonzero(kept), len(kept))
        state = take(state, np.where(kept, np.arange(len(kept)), others))
    return state.u[~lags(state, usual)]


def lags(state: State, usual: float) -> Array:
    """Which points lie far below a usual log p, whose sd is that of half a chi-square."""
    return ~(state.log_p > usual - 3 - 3 * np.sqrt(state.u.shape[1] / 2))
