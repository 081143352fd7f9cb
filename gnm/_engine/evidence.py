"""The evidence of a finished run, from the estimator of its engine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._density.priors import Prior
from .._messages import ConvergenceWarning, warn
from .engine import Engine, Estimator

AIM, _RELIABLE = 0.012, 0.1  # standard errors
_DEFAULT_CALLS, _FEWEST_CALLS = 64_000, 200


@dataclass(frozen=True)
class Evidence:
    """Calling it evaluates the model."""

    estimator: Estimator | None
    prior: Prior  # without the pooled parameters, whose prior is their population
    log_constant: float  # that the likelihood leaves out
    converged: bool
    seed: int
    max_calls: int  # unless the caller gives another budget

    @classmethod
    def of(cls, engine: Engine, converged: bool) -> Evidence:
        problem, prior = engine.job.problem, engine.job.prior
        if problem.structure is not None:
            prior = prior.part(np.delete(np.arange(len(prior.names)), problem.structure.pooled))
        seed, calls = int(engine.rng.integers(2**63)), min(engine.job.max_calls, _DEFAULT_CALLS)
        calls = max(calls, _FEWEST_CALLS)
        return cls(engine.evidence(), prior, problem.log_constant, converged, seed, calls)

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
        if not self.converged or not error < _RELIABLE:
            cause = f"its standard error is {error:.2g}: raise ess, or this method's max_calls"
            cause = cause if self.converged else "the run has not converged"
            warn(f"the evidence is unreliable, since {cause}", ConvergenceWarning)
        return value + constant, error
