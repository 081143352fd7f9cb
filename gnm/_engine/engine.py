"""What the driver asks of an engine, and what it gives one to work on."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import diagnostics
from .._arrays.batch import contiguous
from .._arrays.trace import Trace
from .._density.flat_top import FlatTop
from .._density.priors import Prior
from .._density.target import Target
from .._model.model import Model
from .._problem.options import Options
from .._problem.problem import Problem, Term
from .._problem.region import Region
from .._search.goodness import Goodness
from .._search.symptoms import Symptoms
from .._types import Array
from .outcomes import Code, Judgement, Remark, Status, Test, mixing, remark
from .record import Description, MoveUse, Record

OPTIMISING = "optimising"  # the first phase of every engine

# Given a generator and a budget of calls, the log of the integral of a target, and its error.
Estimator = Callable[[np.random.Generator, int], tuple[float, float]]


class Job(NamedTuple):
    problem: Problem
    target: Any  # a `Target` with hard bounds and no differences, or a `SetTarget`
    prior: Prior
    x0: Array  # (n,)
    starts: Array | int | None  # further starts (k, n), how many to draw, or None for the search
    ess: int
    max_calls: int
    limited: bool  # whether the user set max_calls
    chains: int
    explorers: int

    @classmethod
    def of(cls, problem: Problem, options: Options, target: Any, budget: int, size: int) -> Job:
        """`budget` is the default of `max_calls`, and each chain may hold `size` numbers."""
        given = problem, target, problem.prior, problem.start, options.starts, options.ess
        limit = options.max_calls or budget, options.max_calls is not None
        return cls(*given, *limit, *options.chain_counts(size))

    @classmethod
    def dense(cls, problem: Problem, options: Options, budget: int) -> Job:
        prior, likelihood, n = problem.prior, problem.term.likelihood, len(problem.start)
        target = Target(problem.model, prior.gaussian, prior.transform, likelihood)
        return cls.of(problem, options, target, budget, (target.rows + n) * n)

    @property
    def region(self) -> Region:
        start = self.prior.to_w(self.x0[None])[0]
        return Region(self.prior, start, self.problem.guessed, self.problem.overview)

    @property
    def improper(self) -> Array:
        """Which parameters have no proper prior. A population is one."""
        flags = self.prior.improper()
        if self.problem.structure is not None:
            flags[self.problem.structure.pooled] = False
        return flags

    @property
    def defaulted(self) -> Array:
        """Which parameters get the default prior. A joint Gaussian is a prior."""
        flags, prior = self.improper & self.problem.default_prior, self.prior
        return flags if prior.joint is None else flags & ~prior.gaussian.root.any(axis=0)

    @property
    def searches(self) -> bool:
        """False for `starts=0`."""
        return not (isinstance(self.starts, int) and self.starts == 0)

    def search_rng(self, rng: np.random.Generator) -> np.random.Generator:
        """The default prior follows from the search, and must not depend on the seed."""
        return np.random.default_rng(0) if self.defaulted.any() else rng

    @property
    def all_copies(self) -> bool:
        if self.starts is None:
            return not self.problem.is_fit and not self.prior.improper().any()
        return not isinstance(self.starts, int) or self.starts > 0

    def further_starts(self, rng: np.random.Generator) -> Array:
        """(k, n) in w."""
        if isinstance(self.starts, np.ndarray):
            return self.prior.to_w(self.prior.transform.wrapped(self.starts, self.x0))
        return self.prior.draw(rng, self.starts) if self.starts else np.zeros((0, len(self.x0)))


class BestFit(NamedTuple):
    """What the search of any engine has shown."""

    x: Array  # (n,)
    goodness: Goodness
    symptoms: Symptoms | None
    improper: Array  # (n,) the parameters in which the posterior is improper
    relative_sd: Array  # (n,) the sd of each over its size
    copies: Array  # (k, n) that are not sampled
    periods: Array  # (n,) that the user has not declared; zero for none
    wrong: Array  # (n,) the columns of the user's Jacobian that are wrong
    rounding: float  # of the residuals, in noise sds
    top: FlatTop | None  # of the default prior
    ordered: Any = ()  # the columns that are kept in rising order, since their terms can swap


class Engine(ABC):
    """It advances in units. The driver sets the model's limit, and saves between two units."""

    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self.job, self.rng, self.status = job, rng, Status.RUNNING
        self.description: Description = describe(job.problem)
        self.names = [*self.description.names, *self.description.of_noise]  # of the draws' columns
        self.trace = Trace(job.chains, len(self.names))
        self.cut_off = math.nan  # the share of the posterior that exceptions cut off, if measured
        self.mean_fall = math.nan  # how much worse than is usual for a draw the mean fits
        self.finished: Record | None = None  # a stored result that already meets the job

    @property
    @abstractmethod
    def phase(self) -> str: ...

    @property
    @abstractmethod
    def ess(self) -> float:
        """The smallest bulk ESS so far, estimated from the last check."""

    @property
    @abstractmethod
    def searched(self) -> str:
        """How far the search has looked, as `Record.searched`."""

    @abstractmethod
    def advance(self) -> None:
        """Do one unit of work. After the last, the status is `FINISHED`."""

    @abstractmethod
    def best_fit(self) -> BestFit | None: ...

    @abstractmethod
    def judge(self) -> Judgement | None:
        """None until it samples."""

    @abstractmethod
    def moves(self) -> list[MoveUse]: ...

    @abstractmethod
    def bulk(self, count: int) -> tuple[Model, Array]:
        """Up to so many points x, spread as the posterior would be if the model never raised."""

    @abstractmethod
    def evidence(self) -> Estimator | None:
        """With a count of calls of its own; None if there are too few draws."""

    @property
    def uses_jacobian(self) -> bool:
        """Whether the user's Jacobian serves it."""
        return False

    @property
    def model(self) -> Model:
        """Through which the checks call the user's function."""
        return self.job.problem.model

    @property
    def sampled_model(self) -> Model:
        """That of which the draws are."""
        return self.job.problem.model

    @property
    def term(self) -> Term:
        """What the result predicts with."""
        return self.job.problem.term

    @property
    def best_point(self) -> Array:
        if (fit := self.best_fit()) is not None:
            return fit.x
        return self.job.x0 if self.model.best is None else self.model.best[1]

    @property
    def may_be_cut_off(self) -> bool:
        return bool(self.job.problem.model.raised) and math.isnan(self.cut_off)

    @property
    def unchecked(self) -> bool:
        """Whether draws that pass the verdict still await a check that costs calls."""
        return self.may_be_cut_off or (self.job.problem.is_fit and math.isnan(self.mean_fall))

    @property
    def reserve(self) -> int:
        """The calls that the present unit must leave for `salvage`."""
        return 0

    def salvage(self) -> None:  # noqa: B027
        """Make some rough draws, for a run that has run out of calls and has none."""

    def notes(self) -> list[Remark]:
        return []


class SamplingEngine(Engine):
    """A search, rounds of warm-up, then sampling until the verdict is good.

    Between two units its whole state is `stage`, a few immutable records, and the stored draws.
    Each record is None until the run has got that far.
    """

    stage: Any  # with the fields `found`, `warm`, `sampling` and `kept`
    _judged: tuple[Trace, int, Judgement] | None = None
    _shaped: tuple[Any, Any] | None = None

    @abstractmethod
    def _search(self) -> None: ...

    @abstractmethod
    def _warm_up(self) -> None: ...

    @abstractmethod
    def _sample(self) -> None: ...

    @abstractmethod
    def _check(self) -> None: ...

    @abstractmethod
    def _own_tests(self, judged: Judgement) -> Judgement:
        """With the tests that ESS and R-hat do not replace."""

    @property
    def target(self) -> Any:
        """In the coordinates that the search chose."""
        if (found := self.stage.found) is None:
            return self.job.target
        if self._shaped is None or self._shaped[0] is not found:
            self._shaped = found, found.shape(self.job.target)
        return self._shaped[1]

    @property
    def phase(self) -> str:
        if self.stage.found is None:
            return OPTIMISING
        return "warming up" if self.stage.sampling is None else "sampling"

    @property
    def ess(self) -> float:
        now = self.stage.sampling
        return 0.0 if now is None else now.ess * self.job.chains * self.trace.length

    def advance(self) -> None:
        if self.finished is not None:
            self.status = Status.FINISHED
        elif self.stage.found is None:
            self._search()
        elif self.stage.sampling is None:
            self._warm_up()
        elif self.trace.length < self.stage.sampling.goal:
            self._sample()
        else:
            self._check()

    def judge(self) -> Judgement | None:
        if self.stage.sampling is None:
            return None
        if self._judged is None or self._judged[:2] != (self.trace, self.trace.length):
            figures = diagnostics.diagnose(self.trace.draws)
            if self.trace.length < diagnostics.FEWEST_DRAWS:
                judged = Judgement(
                    figures, [Test(math.inf, remark(Code.FEW_DRAWS, names=self.names))]
                )
            else:
                judged = self._own_tests(
                    Judgement(figures, mixing(self.names, self.job.ess, *figures))
                )
            self._judged = self.trace, self.trace.length, judged
        return self._judged[2]

    def _update(self, **parts: Any) -> None:
        # BLAS rounds by memory layout, so a run must compute with the layout that a file gives.
        self.stage = self.stage._replace(**{key: contiguous(part) for key, part in parts.items()})

    def _finish(self) -> None:
        self.status = Status.FINISHED
        self._update(kept=self.trace.length)


def describe(problem: Problem) -> Description:
    own, data, noise = problem.own, problem.term.data, problem.noise
    effects = getattr(problem.term.curve, "effects", None)
    bounds = own.prior.limits()
    return Description(
        names=own.names,
        fixed=own.fixed | noise.parameters.fixed,
        groups=noise.labels,
        residuals=problem.residuals,
        dropped=sum(
            own.dropped
            for own in [data, *(part.problem.term.data for part in problem.parts.values())]
            if own
        ),
        noise_names=None if noise.likelihood.least_squares else noise.parameters.names,
        noise_text=problem.noise_text,
        sets=getattr(problem.term.curve, "about", None),
        bounds=bounds if np.isfinite(bounds).any() else None,
        effects=() if effects is None else effects.levels,
    )


def even(length: float) -> int:
    """Chains of even length split with no draw left over, which saves the diagnostics a sort."""
    return 2 * math.ceil(length / 2)
