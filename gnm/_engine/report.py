"""A run as a `Record`, at any moment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays.diagnostics import diagnose
from .._messages import listing
from .._settings import SETTINGS
from . import checks, open_ends, residual_advice, wording
from .engine import BestFit, Engine
from .outcomes import Code, Judgement, Remark, Status, point, remark
from .record import Mode, Record, Verdict
from .wording import say


class Report(NamedTuple):
    record: Record
    warnings: list[str]  # the notes that the user should hear of even if the run has converged


def provisional(engine: Engine) -> Report:
    """Of an unfinished run, without draws and at no cost."""
    job, fit, n = engine.job, engine.best_fit(), len(engine.description.names)
    best, unknown = engine.best_point[:n], np.full(len(engine.names), np.nan)
    warnings, notes = list[str](), [*engine.notes(), *checks.failed_calls(job.problem)]
    remarks = []
    if job.problem.model.function.has_jacobian and not engine.uses_jacobian:
        notes.append(remark(Code.UNUSED_JACOBIAN))
    if fit is not None:
        warnings, remarks = (
            list(map(say, _warnings(engine, fit))),
            list(map(say, _symmetries(engine, fit))),
        )
        if not job.problem.parts:  # each of those is judged by itself, at the end
            warnings += residual_advice.warnings(job, fit)
            remarks[:0] = residual_advice.notes(job, fit)
    priors = {row.name: row.chosen for row in job.problem.parameters.rows if row.chosen}
    if fit is not None and fit.top is not None:
        priors = open_ends.prior_texts(job.prior, fit.top) | priors
    record = Record(
        description=engine.description,
        draws=engine.trace.draws[:, :0, :n],
        noise=None,
        mode=best,
        verdict=Verdict(unknown, unknown, unknown, [wording.unfinished(engine)]),
        notes=[*warnings, *map(say, notes), *remarks],
        calls=job.problem.model.calls,
        moves=engine.moves(),
        modes=[Mode(best, 1.0, 0.0)],
        starts=len(job.starts) if isinstance(job.starts, np.ndarray) else job.starts or 0,
        searched=engine.searched,
        copies=0 if fit is None else len(fit.copies),
        figure="" if fit is None or job.problem.parts else residual_advice.figure(fit),
        priors=priors,
    )
    return Report(record, warnings)


def final(engine: Engine) -> Report:
    """The result as it stands."""
    (record, warnings), problem = provisional(engine), engine.job.problem
    if engine.finished is not None:
        stored = engine.finished
        if stored.caveats:
            warnings.append(f"The stored result has converged, but {listing(stored.caveats)}.")
        return Report(stored._replace(computed=problem.computed(stored.draws)), warnings)
    record, names = record.with_rows(engine.trace.draws), engine.description.names
    figures, failures = record.verdict[:3], [remark(Code.NO_DRAWS, names=names)]
    if (judged := engine.judge()) is not None:
        figures, failures = judged.figures, judged.failures
        if judged.modes:
            modes = [mode._replace(location=mode.location[: len(names)]) for mode in judged.modes]
            record = record._replace(modes=modes, labels=judged.labels)
    elif engine.trace.length:
        figures, failures = diagnose(engine.trace.draws), [remark(Code.NOT_JUDGED)]
    if engine.trace.length and engine.status is not Status.RUNNING:
        noise = [np.median(own) for own in engine.trace.draws.T[len(names) :]]
        bends = list(map(say, checks.bends(problem, engine.term, np.append(record.mode, noise))))
        bends += map(say, checks.at_edges(problem, np.concatenate(engine.trace.draws)))
        record.notes.extend(bends)
        record, warnings = (
            record._replace(computed=problem.computed(record.draws)),
            warnings + bends,
        )
    verdict = Verdict(*figures, wording.reasons(engine, failures))
    record, fit = record._replace(verdict=verdict), engine.best_fit()
    if problem.parts and fit is not None and engine.status is not Status.RUNNING:
        figure, more, notes = residual_advice.of_parts(engine.job, fit)
        record, warnings = (
            record._replace(figure=figure, notes=[*more, *notes, *record.notes]),
            warnings + more,
        )
    if judged is not None and fit is not None and record.draws.size and problem.is_fit:
        ends, caveats = _caveats(engine, fit, judged, record)
        record = record._replace(open_ends=ends)
        if not verdict.reasons:
            clauses = [say(c, wording.CAVEATS) for c in caveats if c.code in wording.CAVEATS]
            poor = fit.goodness.poor and not fit.goodness.constant
            record = record._replace(caveats=clauses + [wording.POOR_FIT] * poor)
            record.notes[:0] = sentences = list(map(say, caveats))
            # One warning says all that qualifies the table.
            warnings = [" ".join([*sentences, *warnings])] if sentences else warnings
    if not failures:
        known = [j for j, name in enumerate(names) if name not in (record.open_ends or ())]
        heavy = checks.heavy_tails(
            [names[j] for j in known], record.draws[:, :, known], figures[0][known]
        )
        record.notes.extend(map(say, heavy))
    return Report(record, warnings)


def _caveats(
    engine: Engine, fit: BestFit, judged: Judgement, record: Record
) -> tuple[dict[str, str], list[Remark]]:
    """The open ends, and all that keeps the table from describing one fit."""
    prior, ends, caveats = engine.job.prior, {}, []
    x = record.rows.reshape(-1, len(engine.names))[:, : len(prior.names)]
    if fit.top is not None and (ends := open_ends.open_ends(prior, fit.top, x, engine.job.ess)):
        words = {"lower": "the lower end", "upper": "the upper end", "both": "both ends"}
        which = listing(f"{words[side]} of {name}" for name, side in ends.items())
        caveats.append(remark(Code.OPEN_ENDS, names=list(ends), ends=which))
        for group in open_ends.combinations(prior.names, x, ends)[:3]:
            caveats.append(remark(Code.COMBINATION, names=group))
    if (count := sum(mode.weight >= SETTINGS.mixed_share for mode in record.modes)) > 1:
        caveats.append(remark(Code.MIXED_MODES, count=count))
    if judged.mixed:
        caveats.append(remark(Code.MIXED_SETS, names=judged.mixed))
    if not caveats and engine.mean_fall > SETTINGS.poor_mean:
        caveats.append(remark(Code.POOR_MEAN))
    return ends, caveats


def _warnings(engine: Engine, fit: BestFit) -> list[Remark]:
    warnings = []
    if fit.wrong.any():
        wrong = np.array(engine.job.prior.names)[fit.wrong]
        warnings.append(remark(Code.WRONG_JACOBIAN, names=wrong))
    if fit.rounding > SETTINGS.rounding:
        warnings.append(remark(Code.ROUNDING, share=fit.rounding))
    if engine.cut_off >= SETTINGS.cut_off:
        warnings.append(remark(Code.CUT_OFF, share=engine.cut_off))
    return warnings


def _symmetries(engine: Engine, fit: BestFit) -> list[Remark]:
    names, notes = engine.description.names, []
    if len(fit.ordered):
        notes.append(remark(Code.ORDERED, order=" < ".join(names[j] for j in fit.ordered)))
    for copy in fit.copies[: not notes]:
        shown = point(names, copy)
        if len(names) > SETTINGS.most_dense:
            moved = np.flatnonzero(~np.isclose(copy, fit.x, rtol=0.01, atol=0)[: len(names)])
            shown = point([names[j] for j in moved], copy[moved]) or shown
        notes.append(remark(Code.COPIES, point=shown))
    for j in np.flatnonzero(fit.periods):
        notes.append(remark(Code.LOOKS_PERIODIC, name=names[j], period=fit.periods[j]))
    return notes
