"""A run as a `Record`, at any moment."""

from __future__ import annotations

import numpy as np

from .._arrays.diagnostics import diagnose
from .._messages import listing
from . import advice, misfit
from .record import Mode, Record, Verdict
from .run import Run
from .sampling import move_uses
from .set_run import SetRun


def warnings(run: Run | SetRun) -> list[str]:
    if isinstance(run, SetRun):
        return run.warnings()
    found = run.stage.found
    if found is None:
        return []
    return (
        advice.warnings_of(run.job, found)
        + misfit.warnings(run.job, found)
        + advice.cut_off(run.stage.cut_off)
    )


def outline(run: Run | SetRun) -> Record:
    """The record of an unfinished run, without draws and at no cost."""
    if isinstance(run, SetRun):
        return run.outline()
    job, (found, _, cycle, now, *_) = run.job, run.stage
    n, model, starts = len(job.description.names), job.target.model, job.starts
    unknown, notes = (
        np.full(run.trace.draws.shape[2], np.nan),
        warnings(run) + advice.failed_calls(job),
    )
    best = job.x0 if model.best is None else model.best[1]
    if found is not None:
        best, notes = found.best, notes + misfit.notes(job, found) + advice.notes_of(job, found)
    region = "wide" if job.prior.improper().any() else "prior"
    return Record(
        job.description,
        run.trace.draws[:, :0, :n],
        None,
        best[:n],
        Verdict(unknown, unknown, unknown, [f"The run had not finished: it was {run.phase}."]),
        notes,
        model.calls,
        [] if cycle is None or now is None else move_uses(cycle, now),
        [Mode(best[:n], 1.0, 0.0)],
        len(starts) if isinstance(starts, np.ndarray) else starts or 0,
        searched=region if starts is None else "start",
        copies=0 if found is None else len(found.modes.copies.u),
        figure="" if found is None else misfit.figure(job, found),
    )


def record(run: Run | SetRun) -> Record:
    """The result as it stands."""
    if isinstance(run, SetRun):
        return run.record()
    if run.finished is not None:
        return run.finished
    job, found, result = run.job, run.stage.found, outline(run).with_rows(run.trace.draws)
    names, verdict = result.description.names, result.verdict
    reasons, ending = [f"There are no draws of {listing(names)} yet."], verdict.reasons
    with np.errstate(all="ignore"):
        if run.stage.sampling is not None:
            verdict, modes, labels, _ = run.judge()
            modes = [mode._replace(location=mode.location[: len(names)]) for mode in modes]
            result, reasons = result._replace(modes=modes, labels=labels), verdict.reasons
            if not reasons:
                result.notes.extend(advice.heavy_tails(names, result.draws, verdict.ess))
        elif run.trace.length:
            verdict, reasons = (
                Verdict(*diagnose(run.trace.draws), []),
                ["The draws have not been judged."],
            )
    gave_up = run.exhausted and run.budget != job.max_calls
    if found is not None and (found.improper.any() or (gave_up and reasons)):
        reasons = [advice.stopped(job, found)]  # the rest says nothing
    elif run.exhausted:
        ending = [advice.out_of_calls(job, found)] if reasons or run.needs_last_checks else []
    if run.ended and (gave_up or not run.exhausted):
        ending = []
    return result._replace(verdict=verdict._replace(reasons=[*reasons, *ending]))
