"""Draws around the best point of a search that ran out of calls. They are never converged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays.batch import concatenate, take
from ..._density.curvature import Curvature
from ..._kernels.kernel import Point, metropolis
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import Job
from .sampling import as_rows


def reserve(job: Job) -> int:
    """The calls to keep back from the search; none if a fair share would be too few."""
    calls = int(SETTINGS.rough_share * job.max_calls)
    return calls * (calls > 2 * len(job.x0) + 10 * job.chains)


def draws(rng: np.random.Generator, job: Job, x: Array) -> Array:
    """The rows of random walks from x, in the metric of the Gauss-Newton matrix and the prior."""
    u, model, sizes = job.prior.to_w(x[None]), job.target.model, job.region.sizes()
    target = replace(job.target, steps=np.diag(1e-7 * np.maximum(np.abs(u[0]), sizes / 100)))
    linear = target.linearise(u)
    axes = Curvature.of(linear.weighted()[1], u, 3 / np.maximum(sizes, np.abs(u))).axes[0]
    point, size, visited = Point(take(linear.state, np.zeros(job.chains, int))), len(x) ** -0.5, []
    for _ in range(int(model.limit - model.calls - 2) // job.chains):
        step = size * rng.standard_normal(point.state.u.shape) @ axes.T
        trial = Point(target.density(point.state.u + step))
        point, moved = metropolis(rng, point, trial, trial.state.log_p - point.state.log_p)
        size *= np.exp((moved.mean() - SETTINGS.short_acceptance) / 2)
        visited.append(point.state)
    return as_rows(rng, target, concatenate(visited[len(visited) // 4 :]), job.chains)
