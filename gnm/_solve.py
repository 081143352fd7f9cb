"""What `run`, `fit` and `fit_residuals` share: from a checked model to a `Posterior`."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from . import _checks
from ._data.outline import outline
from ._density.priors import Prior
from ._density.target import Target
from ._engine import report
from ._engine.evidence import DEFAULT_CALLS, Evidence
from ._engine.job import Job
from ._engine.progress import Progress, interactive
from ._engine.record import Description, Record
from ._engine.run import Run
from ._files import identity
from ._files.checkpoint import Checkpoint
from ._messages import ConvergenceWarning, add_note, warn
from ._model.functions import Function
from ._model.model import Model, UndefinedStart
from ._model.pacing import Paced
from ._model.workers import parallel
from ._options import Options, check_noise, check_options
from ._results.posterior import Posterior
from ._search.screening import Region, defined_start
from ._types import Array


def solve(
    function: Function,
    x0: Array,
    prior: Prior,
    *,
    options: dict[str, Any],
    noise: str = "known",
    groups: Any = None,
    fixed: dict[str, float] | None = None,
    dropped: int = 0,
    log_constant: float = 0.0,
    curve: Any = None,
    guessed: Array | None = None,
    is_fit: bool = True,
) -> Posterior:
    """`guessed` flags the entries of x0 that the user gave.

    The thesis sampler's residuals need not be those of a fit.
    """
    checked = check_options(options, prior)
    rng = _checks.generator(checked.seed)
    prior.check_start(x0)
    model, n, prior = Model(function), len(x0), prior.centred(x0)
    guessed = np.ones(n, bool) if guessed is None else guessed
    with np.errstate(all="ignore"):
        data = None if curve is None else outline(curve.data)
        try:
            output = model.evaluate(x0[None], False)
        except UndefinedStart:
            model.m, region = (
                curve.data.residuals,
                Region(prior, prior.to_w(x0[None])[0], guessed, data),
            )
            if (other := defined_start(model, region)) is None:
                raise
            x0, output = other, model.evaluate(other[None], False)
        model.check_start("x0", x0[None], output)
        model.start, m = x0, output.f.shape[1]
        likelihood, labels = check_noise(noise, groups, m, n)
        job = Job(
            Description(prior.names, fixed or {}, labels, m, dropped),
            Target(model, prior.gaussian, prior.transform, likelihood),
            prior,
            x0,
            guessed,
            data,
            checked.starts,
            checked.ess,
            checked.budget(n, function.has_jacobian),
            checked.max_calls is not None,
            *checked.chain_counts(m, n),
            is_fit,
        )
        run = Run(job, rng)
        try:
            record = _drive(run, checked, output.f[0])
        except (Exception, KeyboardInterrupt) as error:
            if run.stage.found is not None or run.trace.length:
                error.posterior = Posterior(report.record(run), curve)  # type: ignore[union-attr]
                add_note(error, "The draws so far are in this exception's `posterior` attribute.")
            raise

    for message in report.warnings(run):
        warn(message)
    if record.verdict.reasons:
        warn(" ".join(["Not converged.", *record.verdict.reasons]), ConvergenceWarning)
    _, warm, cycle, *_ = run.stage
    evidence = Evidence(
        replace(run.target, model=model.uncounted()),
        prior,
        warm.q if warm and cycle and cycle.weighted else None,
        record.draws,
        not record.verdict.reasons,
        log_constant,
        int(run.rng.integers(2**63)),
        min(job.max_calls, DEFAULT_CALLS),
    )
    return Posterior(record, curve, evidence)


def _drive(run: Run, options: Options, f: Array) -> Record:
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
            checkpoint = Checkpoint(options.checkpoint, run, marks)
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
