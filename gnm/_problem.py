"""A checked problem, its start, and the job that a run is given."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import _checks, _likelihoods
from ._data.foreign import Foreign
from ._data.outline import Outline
from ._density.column_prior import ColumnPrior
from ._density.likelihood import KnownNoise
from ._density.noise import KINDS
from ._density.priors import Prior
from ._density.scoring import Scored
from ._density.set_target import SetTarget
from ._density.target import Target
from ._engine.job import Job
from ._engine.record import Description
from ._likelihoods import Stated
from ._model.curve import Curve
from ._model.functions import Function
from ._model.model import Model, UndefinedStart
from ._options import Options
from ._search.screening import Region, defined_start
from ._structure import Finder, Structure
from ._types import Array


def _known(outputs: int, carried: bool) -> Stated:
    return Stated(KnownNoise(), KINDS["known"])


class Problem(NamedTuple):
    function: Function
    x0: Array
    prior: Prior
    # Given the number of outputs, and whether the chains must carry every noise parameter.
    noise: Callable[[int, bool], Stated] = _known
    fixed: dict[str, float] | None = None
    curve: Curve | None = None
    guessed: Array | None = None  # flags the entries of x0 that the user gave; by default all
    structure: Structure | Finder | None = None
    sparse: bool = False  # whether the caller expects blocks, so that the dense limits can wait
    other: Foreign | None = None  # another library's model, whose constraints give further draws
    is_fit: bool = True  # the thesis sampler's residuals need not be those of a fit


def find_start(problem: Problem, model: Model, data: Outline | None) -> tuple[Array, Array]:
    """The start and the model's output there.

    Where the data are impossible at x0, the entries that the user did not give are changed.
    """
    observations = None if data is None else data.observations

    def noise_at(f: Array) -> tuple[Stated, Array]:
        stated = problem.noise(len(f), False)
        return stated, _likelihoods.start(stated, f[None], observations)

    def begin(x: Array) -> tuple[Array, Array]:
        output = model.evaluate(x[None], False)
        model.check_start("x0", x[None], output)
        noise_at(output.f[0])
        model.start = x
        return x, output.f[0]

    def misfit(f: Array) -> float:
        try:
            stated, theta = noise_at(f)
        except (ValueError, ArithmeticError):
            return np.inf
        if stated.likelihood.least_squares:
            return float(np.abs(f).max())
        return float(stated.likelihood.squares_of_output(f[None], theta[None])[0, 0])

    try:
        return begin(problem.x0)
    except UndefinedStart:
        if problem.curve is None or problem.guessed is None:
            raise
        model.m = problem.curve.data.residuals * (1 + len(problem.curve.shifts))
        region = Region(
            problem.prior, problem.prior.to_w(problem.x0[None])[0], problem.guessed, data
        )
        if (other := defined_start(model, region, misfit)) is None:
            raise
        return begin(other)


def _bounds(prior: Prior) -> Array | None:
    """(2, n). A periodic parameter has none."""
    bounds = np.array([prior.low, prior.high])
    bounds[:, list(prior.transform.periods)] = [[-np.inf], [np.inf]]
    return bounds if np.isfinite(bounds).any() else None


def make_job(
    problem: Problem,
    options: Options,
    model: Model,
    f: Array,
    data: Outline | None,
    structure: Structure | None,
) -> tuple[Job, float]:
    """The job, and what its likelihood leaves out of the log density of the data."""
    names, curve, starts = problem.prior.names, problem.curve, options.starts
    stated = problem.noise(len(f), structure is not None)
    theta = _likelihoods.start(stated, f[None], None if curve is None else curve.data)
    likelihood, x0 = stated.likelihood, np.append(problem.x0, theta)
    (m, rows), n, width = likelihood.shape(len(f)), len(x0), len(x0)
    target: Any
    if structure is None:
        _checks.problem_size(len(names), m)
        prior = problem.prior.joined(stated.prior).centred(x0)
        target = Target(model, prior.gaussian, prior.transform, likelihood)
        budget = options.budget(n, problem.function.has_jacobian)
    else:
        assert isinstance(likelihood, Scored)
        prior = columns = ColumnPrior.split(problem.prior).joined(stated.prior)
        blocks = structure.blocks(likelihood)
        width, rows, budget = blocks.slots.shape[1] + len(blocks.shared), 1, options.sets_budget()
        _checks.sets_size(n, m, width)
        target = SetTarget(model, columns, prior.transform.centred(x0), likelihood, blocks)
    if isinstance(starts, np.ndarray):
        starts = np.hstack([starts, np.tile(theta, (len(starts), 1))])
    elif starts:
        prior.require_proper("starts as a number draws from the prior")
    description = Description(
        names,
        (problem.fixed or {}) | (stated.fixed or {}),
        stated.labels,
        m,
        0 if curve is None else curve.data.dropped,
        None if likelihood.least_squares else prior.names[len(names) :],
        stated.text,
        getattr(curve, "about", None),
        _bounds(problem.prior),
    )
    guessed = np.ones(n, bool)
    guessed[: len(names)] = True if problem.guessed is None else problem.guessed
    job = Job(
        *(description, target, prior, x0, guessed, data, starts, options.ess),
        *(
            budget,
            options.max_calls is not None,
            *options.chain_counts(rows, width),
            problem.is_fit,
        ),
    )
    return job, 0.0 if curve is None or stated.raw else curve.data.log_constant
