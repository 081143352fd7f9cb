"""What a run hands to its result: plain data, which a file can hold."""

from __future__ import annotations

from typing import NamedTuple

from .._types import Array


class Description(NamedTuple):
    """What is known of a fit before it runs."""

    names: list[str]  # of the free parameters
    fixed: dict[str, float]
    groups: list[str] | None  # labels of the inferred noise scales; None for known noise
    residuals: int
    dropped: int  # observations left out as NaN or masked


class Verdict(NamedTuple):
    ess: Array  # (n,) bulk
    tail_ess: Array
    rhat: Array
    reasons: list[str]  # whole sentences on why the run has not converged; none if it has


class MoveUse(NamedTuple):
    name: str
    share: float  # of the stored steps
    acceptance: float


class Mode(NamedTuple):
    """One mode of the posterior."""

    location: Array  # (n,) its optimum
    weight: float  # its share of the posterior
    error: float  # the standard error of the weight


class Record(NamedTuple):
    description: Description
    draws: Array  # (chains, draws, n); there may be no draws yet, if the run was cut short
    noise: Array | None  # (chains, draws, groups)
    mode: Array  # (n,)
    verdict: Verdict
    notes: list[str]  # whole sentences: a wrong Jacobian, a poor chi-square, NaN from the model
    calls: int
    moves: list[MoveUse]
    modes: list[Mode]  # heaviest first; at least one
    starts: int  # further starting points that the user asked for
    evidence: list[float] | None = None  # the log evidence and its error, once computed
    searched: str = "start"  # the whole "prior", a "wide" region, or around the "start" and starts
    copies: int = 0  # of the fit that were found, and are not sampled
    labels: Array | None = None  # (chains, draws) the number of each draw's mode, or -1

    def with_rows(self, rows: Array) -> Record:
        """With the draws and noise scales of stored rows (chains, draws, columns)."""
        n, groups = len(self.description.names), self.description.groups
        noise = None if groups is None else rows[:, :, n : n + len(groups)]
        return self._replace(draws=rows[:, :, :n], noise=noise)
