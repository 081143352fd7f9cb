"""What `run`, `fit` and `fit_residuals` share: from a checked problem to a `Posterior`."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from . import _checks
from ._data.outline import outline
from ._emulation.curve import EmulatedCurve
from ._emulation.run import EmulatedRun
from ._engine import report
from ._engine.evidence import DEFAULT_CALLS, Evidence
from ._engine.job import Job
from ._engine.progress import Progress, interactive
from ._engine.record import Record
from ._engine.run import Run
from ._engine.set_evidence import SetEvidence
from ._engine.set_run import SetRun
from ._engine.set_warmup import WrongPattern
from ._files import identity
from ._files.call_file import CallFile
from ._files.checkpoint import Checkpoint, DenseCheckpoint
from ._messages import ConvergenceWarning, add_note, warn
from ._model.model import Model
from ._model.pacing import Paced
from ._model.workers import parallel
from ._options import Options, check_options
from ._problem import Problem, find_start, make_job
from ._results.posterior import Posterior
from ._structure import Structure
from ._types import Array

__all__ = ["Problem", "solve"]


def solve(problem: Problem, given: dict[str, Any]) -> Posterior:
    options, curve = check_options(given, problem.prior), problem.curve
    rng = _checks.generator(options.seed)
    problem.prior.check_start(problem.x0)
    model = Model(problem.function, len(problem.x0 if curve is None else curve.parameters.free))
    model.sparse = problem.sparse
    with np.errstate(all="ignore"):
        data = None if curve is None else outline(curve.data, getattr(curve, "sets", None))
        x0, f = find_start(problem, model, data)
        problem, run = problem._replace(x0=x0), None
        if options.emulate:
            return _emulated(
                problem, options, rng, f, *make_job(problem, options, model, f, data, None)
            )
        if structure := _structure(problem, model, options):
            job, log_constant = make_job(problem, options, model, f, data, structure)
            try:
                record = _attempt(run := SetRun(job, rng), problem, options, f)
            except WrongPattern:
                structure = None
                warn(
                    "The pattern of sparsity proved wrong: a parameter changed residuals that it "
                    "had not touched. The run has begun again without it, so the result is right, "
                    "but slower. To keep the speed, give the whole pattern as jac_sparsity."
                )
            except DenseCheckpoint:
                structure = run = None
        if structure is None:
            job, log_constant = make_job(problem, options, model, f, data, None)
            record = _attempt(dense := Run(job, rng), problem, options, f, anew=run is not None)
            return _result(dense, record, problem, log_constant)
    assert run is not None
    return _result(run, record, problem, log_constant)


def _emulated(
    problem: Problem,
    options: Options,
    rng: np.random.Generator,
    f: Array,
    job: Job,
    log_constant: float,
) -> Posterior:
    run, model = EmulatedRun(job, rng, f), job.target.model
    with contextlib.ExitStack() as stack:
        file = progress = None
        stack.callback(setattr, model, "runner", model.runner)
        if not model.function.vectorized:
            model.runner = Paced(model.function, longest=1)  # so that each call is saved at once
        if options.checkpoint is not None:
            marks = identity.marks(job, f, options.seed, options.chains, emulated=True)
            stack.callback((file := CallFile(options.checkpoint, run, marks)).close)
        stack.enter_context(parallel(model, options.workers, options.executor))
        if interactive() if options.progress is None else options.progress:
            stack.callback((progress := Progress(run)).close)
        run.run()
        record = run.record()
        if file:
            file.finish(record)
        if progress:
            progress.finish(not record.verdict.reasons, record.verdict.ess.min())
    if run.inner is None:
        warn(" ".join(["Not converged.", *record.verdict.reasons]), ConvergenceWarning)
        return Posterior(record, problem.curve, None, job.target.likelihood)
    emulator: Any = run.inner.job.target.model.function
    curve = problem.curve and EmulatedCurve(problem.curve, emulator)
    run.inner.job = run.inner.job._replace(prior=job.prior)  # the box is no part of the prior
    return _result(run.inner, record, problem._replace(curve=curve), log_constant)


def _structure(problem: Problem, model: Model, options: Options) -> Structure | None:
    if not callable(problem.structure):
        return problem.structure
    model.limit = options.max_calls or np.inf
    with parallel(model, options.workers, options.executor):
        return problem.structure(model, problem.x0, problem.prior)


def _attempt(
    run: Run | SetRun, problem: Problem, options: Options, f: Array, anew: bool = False
) -> Record:
    try:
        return _drive(run, options, f, anew)
    except (WrongPattern, DenseCheckpoint):
        raise
    except (Exception, KeyboardInterrupt) as error:
        if run.stage.found is not None or run.trace.length:
            post = Posterior(report.record(run), problem.curve, None, run.job.target.likelihood)
            error.posterior = post  # type: ignore[union-attr]
            add_note(error, "The draws so far are in this exception's `posterior` attribute.")
        raise


def _result(run: Run | SetRun, record: Record, problem: Problem, log_constant: float) -> Posterior:
    for message in report.warnings(run):
        warn(message)
    if record.verdict.reasons:
        warn(" ".join(["Not converged.", *record.verdict.reasons]), ConvergenceWarning)
    job, model = run.job, run.job.target.model.uncounted()
    if problem.other is not None:
        about = record.description
        record = record._replace(
            computed=problem.other.draws(about.names, about.fixed, record.draws) or None
        )
    rest = (
        not record.verdict.reasons,
        log_constant,
        int(run.rng.integers(2**63)),
        min(job.max_calls, DEFAULT_CALLS),
    )
    evidence: Evidence | SetEvidence
    if isinstance(run, SetRun):
        kernel = None if run.stage.warm is None else run.stage.warm.kernel
        evidence = SetEvidence(replace(run.target, model=model), kernel, *rest)
    else:
        _, warm, cycle, *_ = run.stage
        q = warm.q if warm and cycle and cycle.weighted else None
        draws = run.trace.draws[:, :, : job.target.n]
        evidence = Evidence(replace(run.target, model=model), job.prior, q, draws, *rest)
    return Posterior(record, problem.curve, evidence, job.target.likelihood)


def _drive(run: Run | SetRun, options: Options, f: Array, anew: bool) -> Record:
    """Take a run to its end, with the checkpoint, workers and progress that were asked for."""
    with contextlib.ExitStack() as stack:
        checkpoint = progress = None
        model = run.job.target.model
        shown = interactive() if options.progress is None else options.progress
        stack.callback(setattr, model, "runner", model.runner)
        if (shown or options.checkpoint is not None) and not model.function.vectorized:
            model.runner = Paced(model.function)
        if options.checkpoint is not None:
            marks = identity.marks(run.job, f, options.seed, options.chains)
            checkpoint = Checkpoint(options.checkpoint, run, marks, anew)
            stack.callback(checkpoint.close)
        stack.enter_context(parallel(model, options.workers, options.executor))
        if checkpoint:
            checkpoint.attach()
        if shown:
            progress = Progress(run)
            stack.callback(progress.close)
        for _ in run.units():
            if checkpoint:
                checkpoint.unit_done()
        record = report.record(run)
        if checkpoint:
            checkpoint.finish(record)
        if progress:
            progress.finish(not record.verdict.reasons, record.verdict.ess.min())
    return record
