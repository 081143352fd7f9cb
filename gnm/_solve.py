"""What `run`, `fit` and `fit_residuals` share: from a problem to a `Posterior`."""

from __future__ import annotations

import math
from typing import Any

from . import _checks
from ._engine import report
from ._engine.blocks.run import BlockEngine
from ._engine.blocks.warmup import WrongPattern
from ._engine.dense.run import DenseEngine
from ._engine.driver import drive
from ._engine.emulated.run import EmulatedEngine
from ._engine.engine import Engine
from ._engine.evidence import Evidence
from ._engine.mixed.run import MixedEngine
from ._engine.outcomes import Status
from ._files.checkpoint import DenseCheckpoint
from ._messages import ConvergenceWarning, add_note, warn
from ._model.workers import parallel
from ._problem.options import Options, for_problem
from ._problem.problem import Problem
from ._problem.structure import may_have_blocks, of_groups, of_sparsity
from ._results.posterior import Posterior


def read_prior(prior: Any) -> tuple[Any, bool]:
    """The option `prior` as the table of parameters takes it, and whether the default applies."""
    if not isinstance(prior, str):
        return prior, True
    if prior != "flat":
        raise ValueError(
            'prior must be "flat", {name: frozen scipy.stats distribution} or (mean, precision '
            f"matrix), got {prior!r:.80}"
        )
    return None, False


def solve(problem: Problem, options: Options, pattern: Any = None) -> Posterior:
    """Choose the engine, and run it. `pattern` is the user's `jac_sparsity`.

    NumPy's floating-point warnings must be off.
    """
    options, rng = for_problem(options, problem), _checks.generator(options.seed)
    if problem.structure is not None:
        kind = MixedEngine if problem.structure.factors else BlockEngine
        return _run(kind.init(problem, options, rng), options)
    if options.emulate:
        return _run(EmulatedEngine.init(problem, options, rng), options)
    anew = False
    if (blocks := _with_blocks(problem, options, pattern)) is not None:
        try:
            return _run(BlockEngine.init(blocks, options, rng), options)
        except WrongPattern:
            anew = True
            warn(
                "The pattern of sparsity proved wrong: a parameter changed residuals that it "
                "had not touched. The run has begun again without it, so the result is right, "
                "but slower. To keep the speed, give the whole pattern as jac_sparsity."
            )
        except DenseCheckpoint:
            pass
    _checks.problem_size(len(problem.start), problem.residuals)
    return _run(DenseEngine.init(problem, options, rng), options, anew)


def _with_blocks(problem: Problem, options: Options, pattern: Any) -> Problem | None:
    """For residuals whose pattern of sparsity is that of many data sets, or for many groups."""
    model, prior, term = problem.model, problem.own.prior, problem.term
    if problem.parts or getattr(term.curve, "effects", None):  # the block engine knows neither
        return None
    if (structure := of_groups(problem.own.prior, term.likelihood, options.starts)) is not None:
        return problem.by_blocks(structure)
    if (
        term.curve
        or not problem.is_fit
        or not may_have_blocks(prior, term.likelihood, options.starts)
    ):
        return None
    if pattern is None and not model.function.has_jacobian:
        _checks.problem_size(len(problem.start), problem.residuals)
    model.limit = options.max_calls or math.inf
    with parallel(model, options.workers, options.executor):
        structure = of_sparsity(model, problem.x0, prior, pattern)
    return structure and problem.by_blocks(structure)


def _run(engine: Engine, options: Options, anew: bool = False) -> Posterior:
    try:
        record, warnings = drive(engine, options, anew)
    except (WrongPattern, DenseCheckpoint):
        raise
    except (Exception, KeyboardInterrupt) as error:
        if engine.best_fit() is not None or engine.trace.length:
            engine.status = Status.RUNNING
            error.posterior = Posterior(report.final(engine).record, engine.term)  # type: ignore
            add_note(error, "The draws so far are in this exception's `posterior` attribute.")
        raise
    for message in warnings:
        warn(message)
    if record.verdict.reasons:
        warn(" ".join(["Not converged.", *record.verdict.reasons]), ConvergenceWarning)
    return Posterior(record, engine.term, Evidence.of(engine, not record.verdict.reasons))
