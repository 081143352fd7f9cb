"""One data set of a result that has many: a known one, or a new member of the populations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.labels import find_label
from .._data.sets import Sets
from .._engine.record import Record
from .._messages import listing
from .._noise.likelihood import Likelihood
from .._noise.scoring import Scored
from .._problem.curve import Curve, SetCurve
from .._types import Array
from .export import variables

NEW = "new"


class Member(NamedTuple):
    """The arguments of a prediction for one set. The record's draws are the arguments of f."""

    record: Record
    curve: Curve
    likelihood: Likelihood


def known_member(record: Record, curve: SetCurve, likelihood: Likelihood, i: int) -> Member:
    points = np.concatenate([record.mode[None], record.draws.reshape(-1, len(record.mode))])
    own = curve.link.row(i)(points)[:, 0]
    if isinstance(likelihood, Scored):
        rows = np.flatnonzero(curve.sets[curve.data.kept] == i)
        likelihood = replace(likelihood, noise=likelihood.noise.of(rows))
    draws = own[1:].reshape(*record.draws.shape[:2], own.shape[1])
    return Member(record._replace(draws=draws, mode=own[0]), curve.member(i), likelihood)


def member(record: Record, curve: SetCurve, likelihood: Likelihood, by: Any, has_x: bool) -> Member:
    """The set of this label, or else a new one."""
    about = curve.about
    if by is not None and (label := find_label(by, about.labels)) is not None:
        return known_member(record, curve, likelihood, about.labels.index(label))
    labels = listing(map(repr, about.labels))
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
    first, rng = known_member(record, curve, likelihood, 0), np.random.default_rng(0)
    values, draws = variables(record) | record.description.fixed, first.record.draws.copy()
    for name, (low, high) in zip(about.pooled, curve.pooled_bounds, strict=True):
        mean, sd = (
            np.broadcast_to(values[f"{name}.{what}"], draws.shape[:2]) for what in ("mean", "sd")
        )
        draws[:, :, first.curve.names.index(name)] = _cut_normal(rng, mean, sd, low, high)
    # Its sigma, group and trials are known only if they are the same in all the sets.
    return Member(first.record._replace(draws=draws), curve.member(None), likelihood)


def _cut_normal(rng: np.random.Generator, mean: Array, sd: Array, low: float, high: float) -> Array:
    from scipy.stats import truncnorm

    return truncnorm.ppf(rng.random(mean.shape), (low - mean) / sd, (high - mean) / sd, mean, sd)


def by_label(record: Record) -> dict[str, Array]:
    """The draws (chains, draws, sets) of each parameter that has a value for every set."""
    about, found = record.description, {}
    if about.sets is not None:
        values = variables(record) | about.fixed
        for base in families(about.sets, values):
            columns = [values[name] for name in about.sets.members(base)]
            found[base] = np.stack(
                [np.broadcast_to(c, record.draws.shape[:2]) for c in columns], axis=2
            )
    return found


def families(sets: Sets, names: Any) -> list[str]:
    """The bare names, of the model or of the noise, that have a member for every label."""
    ending = f"[{sets.labels[0]}]"
    bases = [name.removesuffix(ending) for name in names if name.endswith(ending)]
    return [base for base in bases if all(name in names for name in sets.members(base))]


def leading(record: Record) -> list[str]:
    """The sampled parameters that do not belong to one set."""
    about = record.description
    names = [*about.names, *about.of_noise]
    if about.sets is None:
        return names
    bases = families(about.sets, dict.fromkeys([*names, *about.fixed]))
    own = {name for base in bases for name in about.sets.members(base)}
    return [name for name in names if name not in own]
