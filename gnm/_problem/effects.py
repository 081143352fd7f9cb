"""`effects` and `correlated`: rows for the coefficients, effects, sds and correlations.

Observations that agree in every column that a formula names, and in `by`, make one curve. Its
arguments are linear in the coefficients and effects.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._data.formulas import INTERCEPT, Design, Formulas, Levels
from .._data.labels import number_labels
from .._data.observations import Observations
from .._data.sets import Sets
from .._density.factors import Factor, SymmetricBeta
from .._density.marginal import Marginal
from .._messages import listing
from .._model.link import Link
from .._types import Array
from .parameters import Entries, Parameter, Parameters
from .sets import FEWEST_POOLED, Hierarchy, inheriting, sd_row

_FEWEST_LEVELS = 3  # with two, the default prior alone would set the sd and the intercept
_FAR = 8.0  # sds from zero, at which a covariate correlates with the intercept by 0.99


@dataclass(frozen=True)
class Effects:
    """What it takes to predict at new rows."""

    factors: list[Factor]
    levels: list[Levels]
    formulas: Formulas | None = None  # None for pooled parameters
    one: Parameters | None = None  # those of f

    def link(
        self,
        designs: list[Design],
        columns: Mapping[str, Array],
        free: list[str],
        fixed: Mapping[str, float],
        n: int,
    ) -> Link:
        """For the rows of `designs`. `columns` has each factor's effects (rows, P) in each row."""
        from scipy.sparse import csr_matrix

        assert self.one is not None and self.formulas is not None
        names, count = self.one.names, len(designs[0].values)
        plain = Link.of(names, [names] * count, free, dict.fromkeys(self.formulas.texts, 0))
        places, terms = {k: j for j, k in enumerate(free)}, {k.factor: k for k in self.levels}
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for design in designs:
            j = names.index(design.parameter)
            for term, values in zip(design.terms, design.values.T, strict=True):
                if design.factor:
                    own = columns[design.factor][:, terms[design.factor].terms.index(term)]
                elif term in places:
                    own = np.full(count, places[term])
                else:
                    plain.fixed[:, j] += fixed[term] * values
                    continue
                entries.append((values, np.arange(count) * len(names) + j, own))
        values, rows, own = map(np.concatenate, zip(*entries, strict=True))
        matrix = csr_matrix((values, (rows, own)), (count * len(names), n))
        matrix.eliminate_zeros()
        return replace(plain, design=matrix, bounds=_bounds(self.one, count))


def addresses(parameters: Collection[str]) -> Callable[[str], bool]:
    """Whether a name in an option belongs to the formula of one of these parameters."""
    return lambda name: name.startswith(tuple(k + sign for k in parameters for sign in ".[,"))


def with_formulas(
    formulas: Formulas,
    data: Observations,
    by: Array | None,
    one: Parameters,
    entries: Entries,
    correlated: bool,
    default_prior: bool,
) -> tuple[Hierarchy, Effects, Array, Array]:
    """From the parameters of one curve. Also gives the curve and the series of each observation.

    A series is an independent run of correlated noise. `by` holds the labels of those, if given.
    """
    _check(formulas, one)
    units = [formulas.labels[k] for k in formulas.grouping] if by is None else [by]
    whole_rows = [*units, *formulas.labels.values()] or [np.full(len(data.y), "all")]
    labels, curves = number_labels(_joined(whole_rows, data.kept), data.kept)
    first = np.unique(curves[data.kept], return_index=True)[1]
    designs = [design._replace(values=design.values[first]) for design in formulas.designs()]
    rows = [row for row in one.rows if row.name not in formulas.texts]
    for design in designs:
        if not design.factor:
            rows += _coefficients(design, one.free[one.names.index(design.parameter)], entries)
    levels, numbers = list[Levels](), list[Array]()
    for factor in formulas.factors:
        found, own = number_labels(formulas.levels(factor, formulas.labels)[data.kept[first]])
        terms = [term for design in designs if design.factor == factor for term in design.terms]
        levels.append(Levels(factor, found, terms))
        numbers.append(own)
    _check_designs(designs, dict(zip(formulas.factors, numbers, strict=True)), entries)
    size = len(rows) + sum(len(own.labels) * len(own.terms) for own in levels)
    _checks.sets_size(size, 1, 1)

    lacking = {k for k in formulas.texts if all(d.factor for d in designs if d.parameter == k)}
    populations, fewest = list[Parameter](), _FEWEST_LEVELS if default_prior else FEWEST_POOLED
    for about in levels:
        for term in about.terms:
            start = one.free[one.names.index(term)].start if term in lacking else 0.0
            lacking.discard(term)
            rows += [
                Parameter(k, start, True, Marginal(), i) for i, k in enumerate(about.members(term))
            ]
            width = math.inf
            if term in one.names:
                width = float((one.prior.high - one.prior.low)[one.names.index(term)])
            remedy = f"make {about.factor} a plain term, C({about.factor})"
            name = f"{term}.sd[{about.factor}]"
            populations.append(
                sd_row(name, width, entries, len(about.labels), fewest, "level", remedy)
            )
        if correlated:
            populations += _correlations(about.terms, f"[{about.factor}]", entries)
    if correlated and all(len(about.terms) < 2 for about in levels):
        raise ValueError("correlated=True needs a factor with two random effects or more")
    names, whole = Parameters(rows).names, Parameters(rows + populations)
    options = [k.name for k in whole.rows if k.block < 0 and addresses(formulas.texts)(k.name)]
    entries.refuse_unknown(
        lambda name: addresses(formulas.texts)(name) and name not in options,
        f"which takes no option. Those that do are {listing(options, 20)}",
    )

    factors = []
    for about, own in zip(levels, numbers, strict=True):
        table = list(zip(*map(about.members, about.terms), strict=True))
        sds = [f"{term}.sd[{about.factor}]" for term in about.terms]
        columns = Link.of(about.terms, table, whole.names, {}).columns
        population = Link.of(
            about.terms, [[""] * len(sds), sds], whole.names, whole.fixed | {"": 0}
        )
        correlations = _link_of_correlations(about.terms, f"[{about.factor}]", whole)
        factors.append(Factor(about.factor, own, columns, population, correlations))
    effects = Effects(factors, levels, formulas, one)
    link = effects.link(
        designs,
        {f.name: f.columns[f.levels] for f in factors},
        whole.names,
        whole.fixed,
        len(names),
    )
    for i in np.flatnonzero(~link.inside(link(whole.column("start")[None]))[0])[:1]:
        raise ValueError(
            f"the starts of the coefficients put a parameter of the curve {labels[i]!r} outside "
            "its bounds: change p0"
        )
    series = number_labels(_joined(units or [np.full(len(curves), "")], data.kept), data.kept)[1]
    none = np.zeros((len(labels), 0), int), Link.none(2)
    return Hierarchy(Sets(labels, [], []), whole, names, link, *none), effects, curves, series


def with_correlations(whole: Hierarchy, entries: Entries) -> tuple[Hierarchy, Effects]:
    """The populations of `pooled` as one factor."""
    if len(terms := whole.about.pooled) < 2:
        raise ValueError("correlated=True needs two pooled parameters or more, or effects")
    parameters = whole.parameters + Parameters(_correlations(terms, "", entries))
    known = {row.name for row in parameters.rows}
    entries.refuse_unknown(
        lambda name: name.startswith(tuple(f"{k}," for k in terms)) and name not in known,
        f"but the correlations are {listing(_pairs(terms, ''))}",
    )
    correlations = _link_of_correlations(terms, "", parameters)
    factor = Factor(
        "set", np.arange(len(whole.pooled)), whole.pooled, whole.population, correlations
    )
    bounds = np.where(
        whole.link.free, parameters.prior.limits()[:, whole.link.columns], [[[-np.inf]], [[np.inf]]]
    )
    link = replace(whole.link, bounds=bounds)
    return whole._replace(parameters=parameters, link=link), Effects([factor], [])


def _bounds(one: Parameters, rows: int) -> Array:
    return np.repeat(one.prior.limits()[:, None], rows, axis=1)


def _joined(columns: Sequence[Array], kept: Array) -> Array:
    """A label for each row, from those of the columns that tell more rows apart."""
    labels, count = columns[0], len(np.unique(columns[0][kept]))
    for column in columns[1:]:
        longer = np.char.add(np.char.add(labels, ", "), column)
        if (found := len(np.unique(longer[kept]))) > count:
            labels, count = longer, found
    return labels


def _check(formulas: Formulas, one: Parameters) -> None:
    if not one.prior.independent:
        raise ValueError("with effects, give the priors by name, not as (mean, precision)")
    for name in formulas.texts:
        if name not in one.names:
            raise ValueError(f"{name} has a formula, so it cannot be fixed: fix '{name}.mean'")
        if one.prior.roots[j := one.names.index(name)] or j in one.prior.transform.periods:
            raise ValueError(
                f"{name} has a formula, so it can have no prior of its own and no period. Give a "
                f"prior on '{name}.mean', on a coefficient or on an sd"
            )


def _coefficients(design: Design, base: Parameter, entries: Entries) -> list[Parameter]:
    """They start where they give each curve the start of the bare name."""
    X, rows = design.values, []
    slopes = np.array([k != INTERCEPT for k in design.columns])
    starts = np.where(slopes, 0, base.start)
    if slopes.all():
        starts = np.linalg.lstsq(X, np.full(len(X), base.start), rcond=None)[0]
    for j, (name, column) in enumerate(zip(design.terms, design.columns, strict=True)):
        # A coefficient that is the whole value of some curve has that value's bounds.
        alone = (np.eye(len(slopes))[j] == X).all(axis=1).any() and name not in entries.given[
            "prior"
        ]
        own = base._replace(start=starts[j], guessed=base.guessed or not starts[j])
        if column.startswith("offset("):
            rows.append(Parameter(name, 1.0, True, None))
        else:
            rows.append(inheriting(name, own, entries, bool(alone)))
    return rows


def _check_designs(designs: list[Design], levels: Mapping[str, Array], entries: Entries) -> None:
    """Refuse a column that others already give, unless a prior or a fixed value settles it."""

    def left(columns: Array, values: Array) -> float:
        """The share of the values that the columns cannot give."""
        basis = np.linalg.qr(columns)[0]
        return float(
            np.linalg.norm(values - basis @ (basis.T @ values)) / (np.linalg.norm(values) + 1e-300)
        )

    common, seen = dict[str, Array](), dict[tuple[Any, ...], str]()
    for design in designs:
        known = common.get(design.parameter, design.values[:, :0])
        for term, values in zip(design.terms, design.values.T, strict=True):
            name = f"{term}.sd[{design.factor}]" if design.factor else term
            if any(name in entries.given[option] for option in ("fixed", "prior")):
                continue
            cause, own = "", levels.get(design.factor)
            if (
                own is not None
                and INTERCEPT in design.columns
                and abs(values.mean()) > _FAR * values.std() > 0
            ):
                raise ValueError(
                    f"the random slope {term} is on a covariate far from zero, {values.mean():.6g} "
                    f"+- {values.std():.2g}, so its effects could not be told from the "
                    "intercept's. "
                    "Subtract a typical value from it, as center(...) does in a formula"
                )
            if own is None:
                if len(known.T) == len(known) or left(known, values) < 1e-9:
                    cause = "is a combination of the columns before it"
                common[design.parameter] = known = np.column_stack([known, values])
            elif (twin := seen.setdefault((term, own.tobytes()), design.factor)) != design.factor:
                cause = f"has the same levels as {twin}"
            elif own.max() and left(known, values * np.cos(own + 1.0)) < 1e-9:
                cause = (
                    f"has nothing to explain, since other terms tell {design.factor}'s levels apart"
                )
            if cause:
                raise ValueError(
                    f"the design of {design.parameter} is redundant: {name} {cause}. Leave a term "
                    f"out of effects[{design.parameter!r}]"
                )


def _pairs(terms: list[str], ending: str) -> dict[str, int]:
    """The name of each correlation, and the place of its earlier term."""
    return {f"{terms[j]},{terms[i]}.corr{ending}": j for i in range(len(terms)) for j in range(i)}


def _correlations(terms: list[str], ending: str, entries: Entries) -> list[Parameter]:
    rows = []
    for name, j in _pairs(terms, ending).items():
        if j and any(name in given for given in entries.given.values()):
            raise ValueError(
                f"{name} takes no option, since the other correlations limit it. Only those with "
                f"{terms[0]}, the first of the effects, do: change their order"
            )
        if entries.get("periodic", name) is not None:
            raise ValueError(f"{name} is a correlation, which cannot be periodic")
        if (fixed := entries.number("fixed", name)) is not None:
            if not -1 < fixed < 1:
                raise ValueError(f"fixed[{name!r}] must lie between -1 and 1, got {fixed}")
            rows.append(Parameter(name, fixed, True, None))
            continue
        (low, high), law = entries.bounds(name), entries.get("prior", name)
        default = SymmetricBeta((len(terms) - j) / 2)
        prior = entries.shared(name, max(low, -1), min(high, 1), law or default, None, True)
        chosen = "" if law else "LKJ(1), which is uniform over correlation matrices"
        rows.append(entries.row(name, prior, 0.0, False)._replace(chosen=chosen))
    return rows


def _link_of_correlations(terms: list[str], ending: str, whole: Parameters) -> Link:
    names = list(_pairs(terms, ending))
    return Link.of(names, [names], whole.names, dict.fromkeys(names, 0.0) | whole.fixed)
