"""The evidence of a finished run, from the estimator of its engine."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._density.priors import Prior
from .._density.quantiles import Square
from .._messages import ConvergenceWarning, warn
from .engine import Engine, Estimator

AIM, _RELIABLE = 0.012, 0.1  # standard errors
_DEFAULT_CALLS, _FEWEST_CALLS = 64_000, 200
_PRIOR_DRAWS, _BATCH = 40_000, 500


@dataclass(frozen=True)
class Evidence:
    """Calling it evaluates the model."""

    estimator: Estimator | None
    prior: Prior  # without the pooled parameters, whose prior is their population
    log_constant: float  # that the likelihood leaves out
    converged: bool
    seed: int
    max_calls: int  # unless the caller gives another budget
    curve: Any = None  # if it has effects, which its bounds may cut

    @classmethod
    def of(cls, engine: Engine, converged: bool) -> Evidence:
        problem, prior = engine.job.problem, engine.job.prior
        if problem.structure is not None:
            prior = prior.part(np.delete(np.arange(len(prior.names)), problem.structure.pooled))
        seed, calls = int(engine.rng.integers(2**63)), min(engine.job.max_calls, _DEFAULT_CALLS)
        calls = max(calls, _FEWEST_CALLS)
        curve = problem.term.curve if getattr(problem.term.curve, "effects", None) else None
        return cls(engine.evidence(), prior, problem.log_constant, converged, seed, calls, curve)

    def __call__(self, max_calls: int | None = None) -> tuple[float, float]:
        calls = self.max_calls if max_calls is None else max_calls
        constant = self.prior.log_constant() + self.log_constant
        if self.estimator is None:
            raise ValueError("the run has too few draws for an evidence: raise max_calls")
        if calls < _FEWEST_CALLS:
            raise ValueError(
                f"max_calls must be at least {_FEWEST_CALLS} for an evidence, got {calls}"
            )
        with np.errstate(all="ignore"):
            value, error = self.estimator(np.random.default_rng(self.seed), calls)
            if self.curve is not None:
                share = _within_bounds(np.random.default_rng(self.seed), self.prior, self.curve)
                value -= np.log(share)
                error = np.hypot(error, np.sqrt((1 - share) / share / _PRIOR_DRAWS))
        if not self.converged or not error < _RELIABLE:
            cause = f"its standard error is {error:.2g}: raise ess, or this method's max_calls"
            cause = cause if self.converged else "the run has not converged"
            warn(f"the evidence is unreliable, since {cause}", ConvergenceWarning)
        return float(value + constant), float(error)


def _within_bounds(rng: np.random.Generator, prior: Prior, curve: Any) -> float:
    """The share of the prior that keeps the arguments of every curve within their bounds."""
    factors, inside = curve.effects.factors, 0
    effects = np.array([j for factor in factors for j in factor.columns.ravel()], int)
    own = np.delete(np.arange(len(prior.names) + len(effects)), effects)
    flat = [j for j, q in prior.transform.quantiles.items() if isinstance(q, Square)]
    for _ in range(_PRIOR_DRAWS // _BATCH):
        x = np.zeros((_BATCH, len(own) + len(effects)))
        x[:, own] = prior.transform.to_x(prior.draw(rng, _BATCH))
        x[:, own[flat]] = rng.uniform(prior.low[flat], prior.high[flat], (_BATCH, len(flat)))
        for factor in factors:
            x[:, factor.columns] = factor.draw(rng, x, len(factor.columns), True)
        inside += int(curve.link.inside(curve.link(x)).all(axis=1).sum())
    if not inside:
        raise ValueError(
            "the evidence needs the share of the prior that keeps every curve within its bounds, "
            "which is too small to measure: give the coefficients and sds narrower priors"
        )
    return inside / _PRIOR_DRAWS
