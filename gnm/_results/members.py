"""One data set of a result that has many: a known one, or a new member of the populations."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.labels import find_label
from .._density.factors import Factor
from .._engine.engine import describe
from .._engine.record import Record
from .._messages import listing
from .._model.link import Link
from .._noise.likelihood import Likelihood
from .._noise.scoring import Scored
from .._problem.curve import Curve, SetCurve
from .._problem.joint import Joint
from .._types import Array
from .export import variables

NEW = "new"
_REDRAWS = 50


class Member(NamedTuple):
    """The arguments of a prediction for one set. The record's draws are the arguments of f."""

    record: Record
    curve: Curve
    likelihood: Likelihood


def of_part(record: Record, joint: Joint, name: Any) -> Member:
    """One part of a joint fit."""
    if not isinstance(name, Hashable) or str(name) not in joint.parts:
        raise ValueError(
            f"after a joint fit, part must be one of {listing(map(repr, joint.parts))}, got "
            f"{name!r:.80}"
        )
    (problem, columns, noise), rows = joint.parts[str(name)], record.rows
    own = record._replace(description=describe(problem), mode=record.mode[columns], computed=None)
    return Member(own.with_rows(rows[:, :, np.append(columns, noise)]), *problem.term)


def known_member(record: Record, curve: SetCurve, likelihood: Likelihood, i: int) -> Member:
    points = np.concatenate([record.mode[None], record.draws.reshape(-1, len(record.mode))])
    own = curve.link.row(i)(points)[:, 0]
    if isinstance(likelihood, Scored):
        rows = np.flatnonzero(curve.sets[curve.data.kept] == i)
        likelihood = replace(likelihood, noise=likelihood.noise.of_set(rows))
    draws = own[1:].reshape(*record.draws.shape[:2], own.shape[1])
    return Member(record._replace(draws=draws, mode=own[0]), curve.member(i), likelihood)


def member(record: Record, curve: SetCurve, likelihood: Likelihood, by: Any, has_x: bool) -> Member:
    """The set of this label, or else a new one."""
    about = curve.about
    if by is not None and (label := find_label(by, about.labels)) is not None:
        return known_member(record, curve, likelihood, about.labels.index(label))
    labels = listing(map(repr, about.labels))
    if curve.effects is not None and curve.effects.formulas is not None:
        raise ValueError(
            "after a fit with effects, say which curve is meant: pass its covariates and levels "
            f"as data, or by= one of {labels}"
        )
    if by is not None and not (isinstance(by, str) and by == NEW):
        new = f", or {NEW!r} for a new member of the population" * bool(about.pooled)
        raise ValueError(f"by must be one label of {labels}{new}, got {by!r:.80}")
    if not has_x:
        raise ValueError("a new data set has no xdata: pass x")
    if about.local:
        raise ValueError(
            f"nothing is known of the local {listing(about.local)} of a new data set: pass by= one "
            f"of {labels}, or make those parameters pooled"
        )
    if curve.effects is not None:
        return _new_correlated(record, curve, likelihood)
    first, rng = known_member(record, curve, likelihood, 0), np.random.default_rng(0)
    values, draws = variables(record) | record.description.fixed, first.record.draws.copy()
    for name, (low, high) in zip(about.pooled, curve.pooled_bounds, strict=True):
        mean, sd = (
            np.broadcast_to(values[f"{name}.{what}"], draws.shape[:2]) for what in ("mean", "sd")
        )
        draws[:, :, first.curve.names.index(name)] = _cut_normal(rng, mean, sd, low, high)
    # Its sigma, group and trials are known only if they are the same in all the sets.
    return Member(first.record._replace(draws=draws), curve.member(None), likelihood)


def _new_correlated(record: Record, curve: SetCurve, likelihood: Likelihood) -> Member:
    (factor,), link = curve.effects.factors, curve.link.row(0)
    for i, column in enumerate(factor.columns[0]):
        link.columns[link.columns == column] = len(record.mode) + i
    record = with_new_levels(record, [factor], [1], link)
    draws = link.clipped(link(record.draws.reshape(-1, len(record.mode))))
    record = record._replace(
        draws=draws.reshape(*record.draws.shape[:2], -1), mode=link(record.mode[None])[0, 0]
    )
    return Member(record, curve.member(None), likelihood)


def with_new_levels(record: Record, factors: list[Factor], counts: list[int], link: Link) -> Record:
    """Each draw gains the effects of so many new levels, which keep `link` within its bounds."""
    rng, x = np.random.default_rng(0), record.draws.reshape(-1, len(record.mode))
    sizes = np.repeat([factor.columns.shape[1] for factor in factors], counts).astype(int)
    levels, new = np.repeat(np.arange(len(sizes)), sizes), np.zeros((len(x), sizes.sum()))
    rows, arguments = link.columns.shape
    entries = link.matrix(x.shape[1] + len(levels))[:, x.shape[1] :].tocoo()
    uses, again = np.zeros((rows, len(sizes))), np.ones(new.shape, bool)
    uses[entries.row // arguments, levels[entries.col]] = 1
    for _ in range(_REDRAWS):
        if not again.any():
            break
        parts = [own.draw(rng, x, count, False) for own, count in zip(factors, counts, strict=True)]
        new = np.where(again, np.hstack([part.reshape(len(x), -1) for part in parts]), new)
        again = (~link.inside(link(np.hstack([x, new]))) @ uses > 0)[:, levels]
    draws = np.hstack([x, new]).reshape(*record.draws.shape[:2], -1)
    return record._replace(draws=draws, mode=np.append(record.mode, np.median(new, axis=0)))


def _cut_normal(rng: np.random.Generator, mean: Array, sd: Array, low: float, high: float) -> Array:
    from scipy.stats import truncnorm

    return truncnorm.ppf(rng.random(mean.shape), (low - mean) / sd, (high - mean) / sd, mean, sd)


class Family(NamedTuple):
    """A parameter that has a value for every data set, or an effect for every level."""

    dimension: str
    labels: list[str]
    names: list[str]


def families(record: Record) -> dict[str, Family]:
    """By their bare names, those of the noise included."""
    found, about = {}, record.description
    names = dict.fromkeys([*about.names, *about.of_noise, *about.fixed, *(record.computed or ())])
    for levels in about.effects:
        for term in levels.terms:
            family = Family(levels.factor, levels.labels, levels.members(term))
            found[f"{term}[{levels.factor}]"] = family
    if (sets := about.sets) is not None:
        ending = f"[{sets.labels[0]}]"
        for base in (name.removesuffix(ending) for name in names if name.endswith(ending)):
            if all(name in names for name in sets.members(base)):
                found[base] = Family("set", sets.labels, sets.members(base))
    return found


def by_label(record: Record) -> dict[str, Array]:
    """The draws (chains, draws, labels) of each family."""
    values, shape = variables(record) | record.description.fixed, record.draws.shape[:2]
    return {
        base: np.stack([np.broadcast_to(values[name], shape) for name in family.names], axis=2)
        for base, family in families(record).items()
    }


def leading(record: Record) -> list[str]:
    """The sampled parameters that belong to no family."""
    about = record.description
    own = {name for family in families(record).values() for name in family.names}
    return [name for name in [*about.names, *about.of_noise] if name not in own]
