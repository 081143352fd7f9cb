"""What `run`, `fit` and `fit_residuals` share: from a checked model to a `Posterior`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from . import _checks, _likelihoods
from ._data.outline import outline
from ._density.likelihood import KnownNoise
from ._density.noise import KINDS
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
from ._likelihoods import Stated
from ._messages import ConvergenceWarning, add_note, warn
from ._model.curve import Curve
from ._model.functions import Function
from ._model.model import Model, UndefinedStart
from ._model.pacing import Paced
from ._model.workers import parallel
from ._options import Options, check_options
from ._results.posterior import Posterior
from ._search.screening import Region, defined_start
from ._types import Array


def solve(
    function: Function,
    x0: Array,
    prior: Prior,
    *,
    options: dict[str, Any],
    noise: Callable[[int], Stated] | None = None,
    fixed: dict[str, float] | None = None,
    curve: Curve | None = None,
    guessed: Array | None = None,
    is_fit: bool = True,
) -> Posterior:
    """`noise` is given the number of outputs. `guessed` flags the entries of x0 that the user gave.

    The thesis sampler's residuals need not be those of a fit.
    """
    checked = check_options(options, prior)
    rng = _checks.generator(checked.seed)
    prior.check_start(x0)
    model, names, prior = Model(function, len(x0)), prior.names, prior.centred(x0)
    guessed = np.ones(len(x0), bool) if guessed is None else guessed
    with np.errstate(all="ignore"):
        data = None if curve is None else outline(curve.data)
        region = Region(prior, prior.to_w(x0[None])[0], guessed, data)
        x0, f, stated = _start(model, region, x0, noise or _known)
        prior, n, likelihood = prior.joined(stated.prior), len(x0), stated.likelihood
        (m, rows), starts = likelihood.shape(len(f)), checked.starts
        if isinstance(starts, np.ndarray):
            starts = np.hstack([starts, np.tile(x0[len(names) :], (len(starts), 1))])
        elif starts:
            prior.require_proper("starts as a number draws from the prior")
        description = Description(
            names,
            (fixed or {}) | (stated.fixed or {}),
            stated.labels,
            m,
            0 if curve is None else curve.data.dropped,
            None if likelihood.least_squares else prior.names[len(names) :],
            stated.text,
        )
        job = Job(
            description,
            Target(model, prior.gaussian, prior.transform, likelihood),
            prior,
            x0,
            np.append(guessed, np.ones(n - len(names), bool)),
            data,
            starts,
            checked.ess,
            checked.budget(n, function.has_jacobian),
            checked.max_calls is not None,
            *checked.chain_counts(rows, n),
            is_fit,
        )
        run = Run(job, rng)
        try:
            record = _drive(run, checked, f)
        except (Exception, KeyboardInterrupt) as error:
            if run.stage.found is not None or run.trace.length:
                error.posterior = Posterior(report.record(run), curve, None, likelihood)  # type: ignore[union-attr]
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
        run.trace.draws[:, :, :n],
        not record.verdict.reasons,
        0.0 if curve is None or stated.raw else curve.data.log_constant,
        int(run.rng.integers(2**63)),
        min(job.max_calls, DEFAULT_CALLS),
    )
    return Posterior(record, curve, evidence, likelihood)


def _known(outputs: int) -> Stated:
    return Stated(KnownNoise(), KINDS["known"])


def _start(
    model: Model, region: Region, x0: Array, noise: Callable[[int], Stated]
) -> tuple[Array, Array, Stated]:
    """The start with the noise's parameters, the model's output there, and the noise.

    Where the data are impossible at x0, the entries that the user did not give are changed.
    """
    data = None if region.data is None else region.data.observations

    def begin(x: Array) -> tuple[Array, Array, Stated]:
        output = model.evaluate(x[None], False)
        model.check_start("x0", x[None], output)
        model.start, stated = x, noise(output.f.shape[1])
        return np.append(x, _likelihoods.start(stated, output.f, data)), output.f[0], stated

    def misfit(f: Array) -> float:
        try:
            theta = _likelihoods.start(stated := noise(len(f)), f[None], data)
        except (ValueError, ArithmeticError):
            return np.inf
        if stated.likelihood.least_squares:
            return float(np.abs(f).max())
        return float(stated.likelihood.squares_of_output(f[None], theta[None])[0, 0])

    try:
        return begin(x0)
    except UndefinedStart:
        if data is None:
            raise
        model.m, model.start = (
            data.residuals * (1 + len(getattr(model.function, "shifts", ()))),
            None,
        )
        if (other := defined_start(model, region, misfit)) is None:
            raise
        return begin(other)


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
