"""The evidence Z, by bridge sampling between the stored draws and a mixture proposal q.

With w = p / q, N1 effective draws of p, N2 draws of q and s = N1 / (N1 + N2), the optimal bridge
of Meng and Wong (1996) solves

    mean over q of  w / (s w + (1 - s) Z)  =  Z  mean over p of  1 / (s w + (1 - s) Z).

Both terms are bounded, so the estimate has a finite variance even where q misses part of p, and
its squared relative error is the sum of theirs (Fruehwirth-Schnatter 2004).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import diagnostics
from .._messages import ConvergenceWarning, warn
from .._moves.proposal import Proposal
from .._target.priors import Prior
from .._target.target import Target
from .._types import Array
from .._warmup.knowledge import Warmup
from .._warmup.pool import from_chains
from .._warmup.rounds import refitted
from .sampling import revisit, revisit_inside

_AIM, _RELIABLE = 0.012, 0.1  # standard errors
_FIRST, _MOST = 1000, 32_000  # draws on each side


@dataclass(frozen=True)
class Evidence:
    """All that the estimate needs of a finished run. Calling it evaluates the model."""

    target: Target
    prior: Prior
    warm: Warmup | None
    draws: Array  # (chains, length, n)
    converged: bool
    log_constant: float  # of the data's density
    seed: int

    def __call__(self) -> tuple[float, float]:
        target = self.target
        constant = self.prior.log_constant() + self.log_constant
        constant += target.noise.log_constant() + target.coordinates.wall_log_constant()
        if self.warm is None or self.draws.shape[1] < 4 * diagnostics.FEWEST_DRAWS:
            raise ValueError("the run has too few draws for an evidence: raise max_calls")
        with np.errstate(all="ignore"):
            value, error = self._estimate(np.random.default_rng(self.seed), self.warm)
        if not self.converged or not error < _RELIABLE:
            cause = f"its standard error is {error:.2g}: raise ess"
            cause = cause if self.converged else "the run has not converged"
            warn(f"the evidence is unreliable, since {cause}", ConvergenceWarning)
        return value + constant, error

    def _estimate(self, rng: np.random.Generator, warm: Warmup) -> tuple[float, float]:
        proposal, draws = warm.proposal, self.draws
        if not warm.options[0].progress > 0.2:
            # Draws that have shaped q would bias the bridge, so a third is spent on it alone.
            third = draws.shape[1] // 3
            seen = revisit_inside(self.target, draws[:, :third])
            worth = diagnostics.ess(draws[:, :third, 0]) / len(seen.u)
            proposal = refitted(rng, warm._replace(pool=from_chains(seen, worth)))
            draws = draws[:, third:]

        count = max(_FIRST, 4 * diagnostics.FEWEST_DRAWS * len(draws))
        at_p, at_q = self._weights(proposal, draws, count), np.zeros(0)
        while True:
            trials = self.target.density(proposal.draw(rng, count - len(at_q)))
            at_q = np.append(at_q, trials.log_p - proposal.log_density(trials.u))
            value, error = bridge(
                at_p, np.nan_to_num(at_q, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            )
            if error <= _AIM or count >= _MOST:
                return value, error
            count = int(min(count * np.clip(1.2 * (error / _AIM) ** 2, 1.5, 8), _MOST))
            if at_p.size < draws[:, :, 0].size:
                at_p = self._weights(proposal, draws, count)

    def _weights(self, proposal: Proposal, draws: Array, count: int) -> Array:
        state = revisit(self.target, draws, count)
        log_w = state.log_p - proposal.log_density(state.u)
        # A draw that rounding has put exactly on a wall cannot be mapped back.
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
