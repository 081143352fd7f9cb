"""What a run hands to its result: plain data, which a file can hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.formulas import Levels
from .._data.sets import Sets
from .._messages import unused
from .._types import Array


class Description(NamedTuple):
    """What is known of a fit before it runs."""

    names: list[str]  # of the free parameters
    fixed: dict[str, float]
    groups: list[str] | None  # labels of the noise's groups; None if it has no parameters
    residuals: int
    dropped: int  # observations left out as NaN or masked
    noise_names: list[str] | None = None  # None where they are an inferred scale for each group
    noise_text: str = ""
    sets: Sets | None = None
    bounds: Array | None = None  # (2, n)
    effects: Sequence[Levels] = ()  # of each grouping factor

    @property
    def of_noise(self) -> list[str]:
        """The names of the noise's free parameters, unlike those of the model's."""
        if self.noise_names is not None:
            return self.noise_names
        labels, taken, names = self.groups or [], {*self.names, *self.fixed}, list[str]()
        for label in labels:
            names.append(unused("noise" if len(labels) == 1 else f"noise[{label}]", taken))
            taken.add(names[-1])
        return names


class Verdict(NamedTuple):
    ess: Array  # bulk, of the model's parameters and then of the noise's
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
    noise: Array | None  # (chains, draws, parameters of the noise)
    mode: Array  # (n,)
    verdict: Verdict
    notes: list[str]  # whole sentences: a wrong Jacobian, a poor chi-square, NaN from the model
    calls: int
    moves: list[MoveUse]
    modes: list[Mode]  # heaviest first; at least one
    starts: int  # further starting points that the user asked for
    evidence: list[float] | None = None  # the log evidence and its error, once computed
    searched: str = "start"  # the "prior", a "wide" region, each of the "sets", or the "start"
    copies: int = 0  # of the fit that were found, and are not sampled
    labels: Array | None = None  # (chains, draws) the number of each draw's mode, or -1
    figure: str = ""  # of the best fit's quality
    computed: dict[str, Array] | None = None  # (chains, draws) of parameters that constraints give
    open_ends: dict[str, str] | None = None  # "lower", "upper" or "both", by name
    priors: dict[str, str] | None = None  # that gnm chose, in words
    caveats: Sequence[str] = ()  # clauses for the first line of a converged result

    def with_rows(self, rows: Array) -> Record:
        """With the draws of stored rows (chains, draws, columns)."""
        n, count = len(self.description.names), len(self.description.of_noise)
        noise = rows[:, :, n : n + count] if count else None
        return self._replace(draws=rows[:, :, :n], noise=noise)

    @property
    def rows(self) -> Array:
        """The draws of the model's parameters and then of the noise's."""
        return (
            self.draws if self.noise is None else np.concatenate([self.draws, self.noise], axis=2)
        )
