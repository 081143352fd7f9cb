"""The checks that every engine gets. Each takes the problem, and a point or draws."""

from __future__ import annotations

import contextlib

import numpy as np

from .._data import predictors
from .._data.observations import observation_name
from .._model.functions import OutsideDomain
from .._model.model import Model
from .._noise.errors_on_x import NODES, WIDTH, MeasuredXOnNodes
from .._noise.priors import LogUniform
from .._noise.scoring import Scored
from .._problem.problem import Problem, Term
from .._settings import SETTINGS
from .._types import Array
from .outcomes import Code, Remark, remark

_EDGE = 0.02  # of a prior's range


def check_repeats(problem: Problem, model: Model, nudged: bool = False) -> None:
    """Refuse a model whose output at the start is no longer the same.

    A start that is `nudged` by one rounding error gets past a cache of calls. A rough model
    changes under that too, so only a call beside the cache can then refuse it.
    """
    first, x0 = problem.output, problem.x0
    if nudged:
        x0 = np.nextafter(x0, np.where(x0 < problem.own.prior.high, np.inf, -np.inf))
    change = np.linalg.norm(model.evaluate(x0[None], False).f[0] - first)
    changed = change > 1e-3 * np.linalg.norm(first) + 1e-9 < np.inf
    if changed and nudged:
        check_repeats(problem, model.uncounted())
    elif changed:
        raise ValueError(
            "the model gave other values when it was called again with the same parameters: it "
            "changes its input in place, as `x -= shift` does, keeps some state, or is random. "
            "Make it a plain function of its arguments"
        )


def check_periods(problem: Problem, model: Model, x: Array) -> None:
    """Refuse a period after which the model does not repeat, at the best fit x."""
    periods, structure = problem.prior.transform.periods, problem.structure
    groups: list[Array] = [np.array([j]) for j in periods]
    if (
        periods and structure is not None and not structure.factors
    ):  # one call shifts a parameter of every set
        blocks = structure.blocks(problem.term.likelihood)
        groups = [
            own[np.isin(own, list(periods))] for own in [*blocks.slots.T, *blocks.shared[:, None]]
        ]
    for columns in filter(len, groups):
        step, j = np.zeros(len(x)), columns[0]
        step[columns] = [periods[j] for j in columns]
        f = model.evaluate(x + np.outer([-0.5, 0.5, 0.1], step), False).f
        rounding = 1e-6 * np.linalg.norm(f[0])  # here the parameter may have no effect
        if np.linalg.norm(f[1] - f[0]) > 0.01 * np.linalg.norm(f[2] - f[0]) + rounding:
            if structure is not None and len(columns) > 1:  # name the set that differs most
                worst = structure.sets[np.abs(f[1] - f[0])[: len(structure.sets)].argmax()]
                j = next((i for i in columns if structure.owners[i] == worst), j)
            raise ValueError(
                f"periodic gives {problem.prior.names[j]} the period {step[j]:.6g}, but the model "
                f"differs between {x[j] - step[j] / 2:.6g} and {x[j] + step[j] / 2:.6g}: check "
                "the period's units"
            )


def check_surroundings(problem: Problem, model: Model, x: Array) -> None:
    """Raise the model's exception if it comes right beside the best fit x, and so is a bug."""
    if problem.model.raised:
        n, prior = len(problem.x0), problem.own.prior
        steps = 1e-9 * np.where(x[:n] != 0, x[:n], 1) * np.array([[-1], [1]])
        cut_off(model, np.clip(x[:n] + steps, prior.low, prior.high))


def cut_off(model: Model, x: Array) -> float:
    """The share of the points x at which the model raises.

    If that is large, an exception of a kind that does not mean "outside the domain" is raised.
    """
    if not len(x):
        return 0.0
    output = model.evaluate(x, False)
    if (share := len(output.errors) / len(x)) >= SETTINGS.cut_off:
        for point in x[~output.inside][:3, None, : model.n]:
            with contextlib.suppress(OutsideDomain):
                model.function(point, False, model.m)
    return share


def mean_fall(problem: Problem, model: Model, best: Array, rows: Array) -> float:
    """By how much the log likelihood at the mean of the draws (N, columns) is below their usual.

    Many sets are judged one by one, since each has its own modes.
    """
    n, mean = len(problem.x0), rows[0] + (rows - rows[0]).mean(axis=0)
    x = np.column_stack([[best[:n], mean[:n]], np.tile(np.median(rows[:, n:], axis=0), (2, 1))])
    inside, f, *_ = model.evaluate(x, False)
    terms = problem.term.likelihood.pointwise(f, x)
    falls = np.where(inside[1] & np.isfinite(terms[1]), terms[0] - terms[1], np.inf)
    if (structure := problem.structure) is None:
        return float(falls.sum() - n / 2)
    each = np.bincount(structure.sets, falls)
    return float(each.max() - n / len(each) / 2 - np.log(len(each)))


def bends(problem: Problem, term: Term, x: Array) -> list[Remark]:
    """Whether the curve is straight enough over the errors on x, which enter through its slope.

    x has the best fit and the noise. `term` may be emulated, but only the model knows another x.
    """
    curve, likelihood, point = problem.term.curve, term.likelihood, x[None, : len(problem.x0)]
    if curve is None or not curve.shifts or not isinstance(likelihood, Scored):
        return []
    data = curve.data

    def at(shift: Array) -> Array:
        return data.of_kept(
            curve.values(point, predictors.shifted(curve.x, shift), data.called_shape, [])[1], 1
        )[0]

    f = term.function(point, False, len(data.kept)).f
    mu, log_sd, *_ = likelihood.channels(f, x[None])
    sd = np.exp(log_sd) * (mu if likelihood.noise.relative else 1)
    if isinstance(likelihood, MeasuredXOnNodes):  # the nodes take in the second derivative too
        third = np.diff(likelihood.on_nodes(f)[2][:, 0], axis=0)[len(NODES) // 2 - 2 :][:4]
        bias = np.nan_to_num(np.abs(third).max(axis=0) * WIDTH**3 / 6 / sd[0])
    else:  # the mean of the curve over an error on x is off by half its second difference
        steps = np.ones((len(curve.shifts), len(data.called)))
        steps[:, np.isin(data.called, data.kept)] = likelihood.steps[:, : len(data.kept)]
        shifts = [
            shift / own[:, None]
            if shift.shape[0] == len(own) != shift.size
            else shift.reshape(-1, len(own)) / own
            for shift, own in zip(curve.shifts, steps, strict=True)
        ]
        middle = at(0 * shifts[0])
        bend = np.nansum([(at(s) + at(-s)) / 2 - middle for s in shifts], axis=0)
        bias = np.abs(data.as_parts(bend[None])[0] / sd[0])
    if np.linalg.norm(bias) > SETTINGS.whole_bend or bias.max() > SETTINGS.single_bend:
        return [remark(Code.BENDS, worst=observation_name(data, bias.argmax()), bias=bias.max())]
    return []


def failed_calls(problem: Problem) -> list[Remark]:
    model, least_squares = problem.model, problem.term.likelihood.least_squares
    counts = {Code.NOT_FINITE if least_squares else Code.IMPOSSIBLE: model.not_finite}
    return [
        remark(code, count=count, calls=model.calls, first=model.first_error)
        for code, count in (counts | {Code.RAISED: model.raised}).items()
        if count
    ]


def at_edges(problem: Problem, rows: Array) -> list[Remark]:
    """The timescales and periods of the noise whose draws (N, columns) crowd a default's end."""
    found, parts = [], [problem, *(part.problem for part in problem.parts.values())]
    limited = tuple(name for own in parts for name in own.term.likelihood.noise.timescales)
    for row, draws in zip(problem.parameters.free, rows.T, strict=False):
        law = row.prior and row.prior.quantile and row.prior.quantile.distribution
        if row.chosen and isinstance(law, LogUniform) and row.name.startswith(limited):
            ranks = law.cdf(draws)
            if max(np.mean(ranks < _EDGE), np.mean(ranks > 1 - _EDGE)) > 15 * _EDGE:
                found.append(remark(Code.AT_EDGE, name=row.name, prior=row.chosen))
    return found


def heavy_tails(names: list[str], draws: Array, ess: Array) -> list[Remark]:
    """The parameters whose sd has a standard error of more than a twentieth of it."""
    heavy = []
    for j, name in enumerate(names):
        squares = draws[:, :, j].ravel() - draws[:, :, j].mean()
        squares = np.square(squares / np.abs(squares).max(initial=0))
        kurtosis = squares.size * (squares @ squares) / squares.sum() ** 2
        if kurtosis > 10 and (kurtosis - 1) / (4 * ess[j]) > 0.05**2:
            heavy.append(name)
    return [remark(Code.HEAVY_TAILS, names=heavy)] if heavy else []
