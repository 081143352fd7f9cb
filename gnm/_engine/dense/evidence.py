"""The evidence Z, by bridge sampling between the stored draws and the approximation q.

With w = p / q, N1 effective draws of p, N2 draws of q and s = N1 / (N1 + N2), the optimal bridge
of Meng and Wong (1996) solves

    mean over q of  w / (s w + (1 - s) Z)  =  Z  mean over p of  1 / (s w + (1 - s) Z).

Both terms are bounded, so the estimate has a finite variance even where q misses part of p, and
its squared relative error is the sum of theirs (Fruehwirth-Schnatter 2004).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._approximation.approximation import Approximation, Component
from ..._approximation.fitting import fit
from ..._approximation.sample import WeightedSample
from ..._approximation.student import standard
from ..._arrays import diagnostics
from ..._arrays.batch import take
from ..._density.target import Target
from ..._settings import SETTINGS
from ..._types import Array
from ..evidence import AIM
from .sampling import revisit

_FIRST = 1000  # draws on each side


@dataclass(frozen=True)
class Bridge:
    """An `Estimator`."""

    target: Target
    q: Approximation | None  # the run's own, if that was good
    draws: Array  # (chains, length, n)

    def __call__(self, rng: np.random.Generator, calls: int) -> tuple[float, float]:
        q, draws, model = self.q, self.draws, self.target.model
        limit, constant = model.calls + calls, self.target.transform.bound_log_constant()
        # Each chain must give enough draws for its autocorrelation to be seen.
        draws = draws[: max(1, (limit - model.calls) // (16 * diagnostics.FEWEST_DRAWS))]
        if q is None:  # draws that have shaped q would bias the bridge, so a third is spent on it
            third = draws.shape[1] // 3
            q, draws = (
                self._fit(rng, draws[:, :third], (limit - model.calls) // 3),
                draws[:, third:],
            )

        count = min(
            max(_FIRST, 4 * diagnostics.FEWEST_DRAWS * len(draws)), (limit - model.calls) // 2
        )
        at_p, at_q = self._weights(q, draws, count), np.zeros(0)
        while True:
            trials = self.target.density(q.draw(rng, count - len(at_q)))
            at_q = np.append(at_q, trials.log_p - q.log_density(trials.u))
            value, error = bridge(at_p, np.where(np.isfinite(at_q), at_q, -np.inf))
            most = (limit - model.calls + count) // 2
            if error <= AIM or most < 1.5 * count:
                return value + constant, error
            count = int(min(count * np.clip(1.2 * (error / AIM) ** 2, 1.5, 8), most))
            if at_p.size < draws[:, :, 0].size:
                at_p = self._weights(q, draws, count)

    def _fit(self, rng: np.random.Generator, draws: Array, calls: int) -> Approximation:
        seen = revisit(self.target, draws, min(calls, SETTINGS.fitted_points))
        u, log_p, _ = take(seen, np.flatnonzero(np.isfinite(seen.log_p)))
        worth = np.full(len(u), min(diagnostics.ess(draws[:, :, 0]) / len(u), 1))
        wide = Component.affine(
            u.mean(axis=0), np.diag(1 / u.std(axis=0)), standard(u.shape[1], SETTINGS.tail_dof)
        )
        return fit(
            rng,
            WeightedSample(u, log_p, worth, worth).normalised(),
            np.zeros(len(u)),
            wide,
            self.target.transform,
        )

    def _weights(self, q: Approximation, draws: Array, count: int) -> Array:
        state = revisit(self.target, draws, count)
        log_w = state.log_p - q.log_density(state.u)
        # A draw that rounding has put exactly on a bound cannot be mapped back.
        log_w[~np.isfinite(state.log_p)] = np.median(log_w[np.isfinite(state.log_p)])
        return log_w.reshape(len(draws), -1)


def bridge(at_p: Array, at_q: Array) -> tuple[float, float]:
    """log Z and its standard error, from log w along chains (chains, length) and at draws of q."""
    log_z = float(np.median(at_p))
    effective = diagnostics.ess(1 / (1 + np.exp(at_p - log_z)))
    s = min(effective, at_p.size) / (min(effective, at_p.size) + len(at_q))
    for _ in range(200):
        over_q = 1 / (s + (1 - s) * np.exp(log_z - at_q))
        over_p = 1 / (s * np.exp(at_p - log_z) + 1 - s)
        step = np.log(over_q.mean() / over_p.mean())
        if not np.isfinite(step):
            return log_z, np.inf
        log_z += float(step)
        if abs(step) < 1e-9:
            break
    variance = over_q.var() / over_q.mean() ** 2 / len(at_q)
    variance += over_p.var() / over_p.mean() ** 2 / diagnostics.ess(over_p)
    return log_z, float(np.sqrt(variance))
