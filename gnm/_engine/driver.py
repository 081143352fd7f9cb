"""The loop around every engine. It owns the budget, checkpoint, workers, progress and checks."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

from .._files.call_file import CallFile
from .._files.checkpoint import Checkpoint
from .._model.model import OutOfCalls
from .._model.pacing import Paced
from .._model.workers import parallel
from .._problem.options import Options
from .._settings import SETTINGS
from . import checks, report
from .emulated.run import EmulatedEngine
from .engine import OPTIMISING, Engine, SamplingEngine
from .outcomes import Status
from .progress import Progress, interactive
from .report import Report
from .wording import poor_start


def drive(engine: Engine, options: Options, anew: bool = False) -> Report:
    """Take a run to its end. With `anew`, it replaces a checkpoint of this same call."""
    model, file, progress = engine.job.problem.model, None, None
    shown = interactive() if options.progress is None else options.progress
    # An emulator's calls are costly, so each is kept as soon as it is done.
    keep = engine.ledger.keep if isinstance(engine, EmulatedEngine) else None
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, model, "runner", model.runner)
        if (shown or options.checkpoint is not None) and not model.function.vectorized:
            model.runner = Paced(model.function, 1 if keep else math.inf)
        if options.checkpoint is not None:
            kind = Checkpoint if isinstance(engine, SamplingEngine) else CallFile
            stack.callback((file := kind(engine, options, anew)).close)
        stack.enter_context(parallel(model, options.workers, options.executor, keep))
        if file:
            file.attach()
        if shown:
            stack.callback((progress := Progress(engine)).close)
        for _ in units(engine):
            if file:
                file.unit_done()
        result = report.final(engine)
        if file:
            file.finish(result.record)
        if progress:
            progress.finish(result.record.verdict)
    return result


def units(engine: Engine) -> Iterator[None]:
    """Advance to the end, yielding after each unit."""
    job, model = engine.job, engine.job.problem.model
    try:
        while engine.status is Status.RUNNING:
            model.limit = (budget := _budget(engine)) - engine.reserve
            searching = engine.phase == OPTIMISING and engine.finished is None
            if searching:
                checks.check_repeats(job.problem, engine.model)
            engine.advance()
            if searching:
                checks.check_repeats(job.problem, engine.model)
                checks.check_surroundings(job.problem, engine.model, engine.best_point)
                checks.check_periods(job.problem, engine.model, engine.best_point)
            if engine.status is Status.FINISHED and engine.may_be_cut_off and engine.ess:
                engine.cut_off = checks.cut_off(*engine.bulk(SETTINGS.border_trials))
            if engine.status is Status.FINISHED:
                _check_mean(engine)
            yield
    except OutOfCalls:
        engine.status = Status.OUT_OF_CALLS if budget == job.max_calls else Status.HOPELESS
        with contextlib.suppress(OutOfCalls):
            model.limit = budget
            _check_mean(engine)
            engine.salvage()
    finally:
        model.limit = math.inf


def _check_mean(engine: Engine) -> None:
    problem, draws = engine.job.problem, engine.trace.draws
    if problem.is_fit and draws.size and math.isnan(engine.mean_fall) and engine.finished is None:
        rows = draws.reshape(-1, draws.shape[2])
        engine.mean_fall = checks.mean_fall(problem, engine.sampled_model, engine.best_point, rows)


def _budget(engine: Engine) -> int:
    """Less than `max_calls`, unless the user set that, where there may be nothing to sample."""
    job, fit = engine.job, engine.best_fit()
    if job.limited or fit is None:
        return job.max_calls
    loose = (job.improper & (fit.relative_sd > 1)).any() or fit.goodness.constant
    # Data with no signal have an answer under the default prior. A missed fit has none.
    missed = poor_start(job, fit) and (fit.top is None or bool(fit.goodness.correlation))
    if loose and missed:
        calls = SETTINGS.hopeless_calls
    elif fit.top is not None and (fit.goodness.constant or fit.top.open.any()):
        calls = SETTINGS.open_calls
    else:
        return job.max_calls
    return min(job.max_calls, calls * max(1, job.ess // 2000))
