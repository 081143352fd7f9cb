"""What `run`, `fit` and `fit_residuals` share: from a checked model to a `Posterior`."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from . import _checks
from ._messages import ConvergenceWarning, add_note, warn
from ._moves.backoff import BackOff
from ._options import Options, check_noise, check_options
from ._results.posterior import Posterior
from ._running import identity
from ._running.checkpoint import Checkpoint
from ._running.evidence import Evidence
from ._running.job import Job
from ._running.pacing import Paced
from ._running.progress import Progress, interactive
from ._running.record import Description, Record
from ._running.run import Run
from ._running.verdict import warnings_of
from ._target.functions import Function
from ._target.model import Model
from ._target.priors import Prior
from ._target.target import Target
from ._target.workers import parallel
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
    rule: BackOff | None = None,
) -> Posterior:
    """`rule` is given by the thesis sampler, whose residuals need not be those of a fit."""
    checked = check_options(options, prior)
    rng = _checks.generator(checked.seed)
    prior.check_start(x0)
    model, n = Model(function), len(x0)
    with np.errstate(all="ignore"):
        output = model.evaluate(x0[None], False)
        model.check_start("x0", x0[None], output)
        m = output.f.shape[1]
        scales, labels = check_noise(noise, groups, m, n)
        job = Job(
            Description(prior.names, fixed or {}, labels, m, dropped),
            Target(model, prior.gaussian, prior.coordinates, scales),
            prior,
            x0,
            checked.starts,
            rule or BackOff(1, 0.1),
            checked.ess,
            checked.budget(n, function.has_jacobian),
            *checked.chain_counts(m, n),
            judge_noise=rule is None,
        )
        run = Run(job, rng)
        try:
            record = _drive(run, checked, output.f[0])
        except (Exception, KeyboardInterrupt) as error:
            if run.stage.survey is not None:
                error.posterior = Posterior(run.record(), curve)  # type: ignore[union-attr]
                add_note(error, "The draws so far are in this exception's `posterior` attribute.")
            raise

    for message in [] if run.stage.survey is None else warnings_of(job, run.stage.survey):
        warn(message)
    if record.verdict.reasons:
        warn(" ".join(["Not converged.", *record.verdict.reasons]), ConvergenceWarning)
    evidence = Evidence(
        replace(run.target, model=model.uncounted()),
        prior,
        run.stage.warm,
        record.draws,
        not record.verdict.reasons,
        log_constant,
        int(run.rng.integers(2**63)),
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
        record = run.record()
        if checkpoint:
            checkpoint.finish(record)
        if progress:
            progress.finish(not record.verdict.reasons, record.verdict.ess.min())
    return record
