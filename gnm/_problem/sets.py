"""`by`, `local` and `pooled`: a row for each data set's parameters, and for each population's."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._data.sets import Sets, read_names
from .._density.marginal import Marginal
from .._density.quantiles import Square
from .._messages import listing
from .._model.link import Link
from .._types import Array
from .parameters import Entries, Parameter, Parameters

# Under a flat prior the sd of S sets has a tail of sd^(1 - S). With fewer, it has no variance.
FEWEST_POOLED = 5


class Hierarchy(NamedTuple):
    about: Sets
    parameters: Parameters  # those of the model, and then those of the populations
    names: list[str]  # of the model's free ones
    link: Link  # to the arguments of each set
    pooled: Array  # (S, P) the columns of each set's pooled parameters
    population: Link  # to a row of means and a row of sds


def read_roles(by: Any, local: Any, pooled: Any, known: Collection[str]) -> Sets:
    """The names in `local` and `pooled`, with no labels yet."""
    roles = Sets([], read_names("local", local, known), read_names("pooled", pooled, known))
    if by is None and (roles.local or roles.pooled):
        raise ValueError("local and pooled need by, the label of each observation's data set")
    if both := set(roles.local) & set(roles.pooled):
        raise ValueError(f"{listing(sorted(both))} cannot be both local and pooled")
    return roles


def expand(
    roles: Sets, labels: list[str], one: Parameters, entries: Entries, default_prior: bool
) -> Hierarchy:
    """From the parameters of one set."""
    about = Sets(labels, *([name for name in role if name in one.names] for role in roles[1:]))
    own = {*about.local, *about.pooled}
    _checks.sets_size(len(one.names) + len(own) * (len(labels) - 1) + 2 * len(about.pooled), 1, 1)
    entries.respell(labels, roles.addresses)
    _check(roles, about, one, entries)
    addressed = {name for given in entries.given.values() for name in given}
    rows = [row for row in one.rows if row.prior is None]
    for base in one.free:
        if base.name not in own:
            rows.append(base)
            continue
        mean = entries.number("fixed", f"{base.name}.mean")
        mean = entries.number("p0", f"{base.name}.mean") if mean is None else mean
        if mean is not None and not base.guessed:
            base = inheriting(base.name, base._replace(start=mean, guessed=True), entries)
        for i, name in enumerate(about.members(base.name)):
            row = inheriting(name, base, entries) if name in addressed else base
            rows.append(Parameter(name, *row[1:4], i))
    names = Parameters(rows).names
    for base in (one.free[one.names.index(name)] for name in about.pooled):
        mean_name = f"{base.name}.mean"
        rows.append(inheriting(mean_name, base, entries, mean_name not in entries.given["prior"]))
        assert base.prior is not None
        fewest, width = 2 if default_prior else FEWEST_POOLED, base.prior.high - base.prior.low
        remedy = "make the parameter local"
        rows.append(
            sd_row(f"{base.name}.sd", width, entries, len(labels), fewest, "data set", remedy)
        )
    whole = Parameters(rows)
    members = [[f"{k}[{label}]" if k in own else k for k in one.names] for label in labels]
    link = Link.of(one.names, members, names, whole.fixed)
    populations = [[f"{base}.{what}" for base in about.pooled] for what in ("mean", "sd")]
    population = Link.of(about.pooled, populations, whole.names, whole.fixed)
    pooled = link.columns[:, [one.names.index(base) for base in about.pooled]]
    return Hierarchy(about, whole, names, link, pooled, population)


def _check(roles: Sets, about: Sets, one: Parameters, entries: Entries) -> None:
    read_roles(True, roles.local, roles.pooled, [row.name for row in one.rows])
    known = {name for base in [*about.local, *about.pooled] for name in about.members(base)}
    known |= {f"{base}.{what}" for base in about.pooled for what in ("mean", "sd")}
    entries.refuse_unknown(
        lambda name: roles.addresses(name) and name not in known,
        f"which is not a parameter. The labels are {listing(map(repr, about.labels))}, and only "
        "a pooled parameter has a .mean and a .sd",
    )
    if not one.prior.independent:
        raise ValueError(
            "with by, give the priors by name: (mean, precision) would not say how the sets "
            "are related"
        )
    for base in about.pooled:
        j, members = one.names.index(base), set(about.members(base))
        addressed = any(members & entries.given[o].keys() for o in ("prior", "fixed", "periodic"))
        if addressed or one.prior.roots[j] or j in one.prior.transform.periods:
            raise ValueError(
                f"{base} is pooled, so its prior is its normal population: it cannot have "
                f"another, be periodic or be fixed in one set. Give a prior on '{base}.mean' "
                f"or '{base}.sd', or make it local"
            )


def inheriting(name: str, base: Parameter, entries: Entries, bounded: bool = True) -> Parameter:
    """A row that takes from `base` what its own entries do not say, the bounds only on request."""
    if (fixed := entries.number("fixed", name)) is not None:
        return Parameter(name, fixed, True, None)
    prior = entries.marginal(name, *[base.name] * bounded)
    if base.prior and entries.get("prior", name, base.name) is None:  # as (mean, precision)
        prior = prior._replace(mean=base.prior.mean, root=base.prior.root)
    return entries.row(
        name, prior, base.start, base.guessed and prior.low < base.start < prior.high
    )


def sd_row(
    name: str, width: float, entries: Entries, count: int, fewest: int, noun: str, remedy: str
) -> Parameter:
    """For so many members. By default it is flat, up to the `width` of their bounds."""
    if (fixed := entries.number("fixed", name)) is not None:
        return Parameter(name, _checks.positive(f"fixed[{name!r}]", fixed), True, None)
    if entries.get("periodic", name) is not None:
        raise ValueError(f"{name} is an sd, which cannot be periodic")
    law, (low, high) = entries.get("prior", name), entries.bounds(name)
    high = high if law is not None or high < math.inf else width
    if count < 2 or (law is None and high == np.inf and count < fewest):
        first = f"give '{name}' a prior or an upper bound, fix it" if count > 1 else f"fix '{name}'"
        raise ValueError(
            f"{count} {noun}{'s are' if count > 1 else ' is'} too few to infer {name}, which "
            f"takes {FEWEST_POOLED} under a flat prior: {first}, or {remedy}"
        )
    if high <= max(low, 0):
        raise ValueError(f"{name} must lie above {max(low, 0)}, but its upper bound is {high}")
    prior = Marginal.of(name, max(low, 0), high, law, mapped=True)
    row = entries.row(name, prior if law else prior._replace(quantile=Square()), 1.0, False)
    chosen = law is None and high < entries.bounds(name)[1]
    return row._replace(chosen=f"flat from {max(low, 0):.3g} to {high:.3g}" * chosen)
