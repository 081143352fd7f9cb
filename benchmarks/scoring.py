"""One judge for every sampler: ArviZ's diagnostics, and the error against the reference."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.nist import Array

RHAT_LIMIT = 1.05


@dataclass(frozen=True)
class Run:
    """Draws of shape (chains, draws, n), with the model calls and seconds that they cost."""

    draws: Array
    calls: int
    seconds: float


@dataclass(frozen=True)
class Score:
    """A run's figures, each for its worst parameter. Errors are in reference sds."""

    setting: str
    ess: float
    ess_per_1000_calls: float
    ess_per_second: float
    rhat: float
    mean_error: float
    sd_error: float

    @property
    def mark(self) -> str:
        """A star where the chains disagree, so that the answer cannot be trusted."""
        return mark(self.rhat)


def mark(r_hat: float) -> str:
    return "*" if r_hat > RHAT_LIMIT else ""


def diagnose(name: str, draws: Array, **options: Any) -> Array:
    """ArviZ's diagnostic `name` for each parameter.

    A plain (chains, draws) array is the one input that ArviZ 0.23 and 1.x read alike.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        function: Callable[..., Any] = getattr(arviz, name)
        columns = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
        return np.array([np.asarray(function(x, **options)).item() for x in columns])


def smallest_ess(draws: Array) -> float:
    """The smallest bulk ESS; zero if no chain moved, where ArviZ would count every draw."""
    if (draws == draws[:, :1]).all():
        return 0.0
    return float(diagnose("ess", draws, method="bulk").min())


def largest_rhat(draws: Array) -> float:
    """The largest rank-normalised split R-hat; infinite if no chain moved."""
    return float(np.nan_to_num(diagnose("rhat", draws), nan=np.inf, posinf=np.inf).max())


def score(run: Run, setting: str, reference: dict[str, Array]) -> Score:
    """Judge a run."""
    ess = smallest_ess(run.draws)
    mean, sd = run.draws.mean((0, 1)), run.draws.std((0, 1))
    return Score(
        setting=setting,
        ess=ess,
        ess_per_1000_calls=1000 * ess / run.calls,
        ess_per_second=ess / run.seconds,
        rhat=largest_rhat(run.draws),
        mean_error=float(np.max(abs(mean - reference["mean"]) / reference["sd"])),
        sd_error=float(np.max(abs(sd / reference["sd"] - 1))),
    )
