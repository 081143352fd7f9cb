"""The noise's rows of the table of parameters, and its likelihood."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._arrays.batch import rows_of_each
from .._data.labels import check_labels, number_labels, read_labels
from .._data.observations import Observations
from .._messages import listing, unused
from .._model.link import Link
from .._noise.likelihood import IntegratedScales, Likelihood
from .._noise.noise import Noise, Sizes
from .._noise.priors import LogUniform
from .._noise.scoring import Scored
from .._settings import SETTINGS
from .._types import Array
from .parameters import Entries, Parameter, Parameters


class NoiseNames(NamedTuple):
    """The names of a noise's parameters. One that the model has `taken` gains an underscore."""

    noise: Noise
    taken: Collection[str]

    def base(self, name: str) -> str | None:
        """The noise's parameter that a name in an option stands for, if any."""
        for base in () if name in self.taken else self.noise.parameters:
            if name == unused(base, self.taken) or (
                name.startswith(f"{base}[") and name[-1] == "]"
            ):
                return base
        return None

    def aliases(self, base: str, label: str, several: bool) -> tuple[str, ...]:
        """Its name in one group, and then the names that it inherits its options from."""
        own, bare = f"{base}[{label}]", unused(base, self.taken)
        return unused(own, self.taken) if several else bare, own, bare


class NoiseTerm(NamedTuple):
    parameters: Parameters
    likelihood: Likelihood
    labels: list[str] | None  # of the groups, if the noise has parameters
    log_constant: float  # turns a wide log-uniform prior into the 1 / scale of an integrated one


def noise_term(
    names: NoiseNames,
    entries: Entries,
    m: int,
    fitted: int,
    groups: Any,
    data: Observations | None = None,
    sets: Array | None = None,
    limits: Array | None = None,
    errors_on_x: bool = False,
    by_blocks: bool = False,
    by_group: bool = True,
) -> NoiseTerm:
    """For m residuals, to which so many parameters are `fitted`. `sets` has the set of each.

    The likelihood takes whitened residuals if it is least squares, or the data have a covariance.
    """
    noise, (group, labels) = names.noise, _number_groups(groups, m, data is not None)
    entries.respell(labels, lambda name: bool(names.base(name)))
    mentioned = {o: any(map(names.base, given)) for o, given in entries.given.items()}
    if groups is not None and not noise.parameters:
        raise ValueError(
            f"groups each have their own noise parameters, but {noise} has none: leave out "
            'groups, or choose a kind such as noise="infer"'
        )
    if (
        "noise" in noise.parameters
        and m <= fitted
        and not (mentioned["prior"] or mentioned["fixed"])
    ):
        raise ValueError(
            f"the noise cannot be inferred from {m} observations with {fitted} free parameters: it "
            'takes more observations than parameters. Give sigma, or use noise="known"'
        )
    constrained = mentioned["prior"] or mentioned["fixed"] or mentioned["bounds"]
    integrated = noise.integrable and not (constrained or errors_on_x or by_blocks)
    integrated &= limits is None
    if not (integrated or by_blocks) and (data is not None or fitted <= SETTINGS.most_dense):
        _checks.problem_size(fitted + len(labels) * len(noise.parameters), m)
    noise.attach(data, group if sets is None else sets * len(labels) + group)
    noise.groups = group
    y, sigma, sizes = _observed(noise, data, m, errors_on_x)
    table = [
        [names.aliases(base, label, len(labels) > 1) for label in labels]
        for base in noise.parameters
    ]
    known = {alias for column in table for aliases in column for alias in aliases}
    explanation = f"but the parameters of the noise are {listing(a[0] for c in table for a in c)}"
    entries.refuse_unknown(lambda name: bool(names.base(name)) and name not in known, explanation)
    rows, held, constant, own_sizes = [], {}, 0.0, [sizes] * len(labels)
    if by_group and len(labels) > 1 and data is not None and not data.has_covariance:
        own_sizes = [_of_group(sizes, noise, data, y, sigma, own) for own in rows_of_each(group)]
    for base, column in zip(noise.parameters, table, strict=True):
        for aliases, size in zip(column, own_sizes, strict=True):
            row = _row(noise, base, aliases, entries, size)
            if row is None:
                held[aliases[0]] = noise.held[base]
                continue
            rows.append(row)
            law = row.prior and row.prior.quantile and row.prior.quantile.distribution
            low, high = entries.bounds(*aliases)
            if base == "noise" and isinstance(law, LogUniform) and not 0 < low < high < math.inf:
                constant += math.log(law.width)
    parameters, shown = Parameters(rows), labels if noise.parameters else None
    if integrated:
        likelihood = IntegratedScales(group) if noise.parameters else Likelihood()
        return NoiseTerm(parameters, likelihood, shown, constant)
    cells = [[column[i][0] for column in table] for i in range(len(labels))]
    link = Link.of(list(noise.parameters), cells, parameters.names, parameters.fixed | held)
    likelihood = (noise.likelihood or Scored)(noise, link, y, sigma, group, limits)
    return NoiseTerm(parameters, likelihood, shown, constant)


def _number_groups(groups: Any, m: int, checked: bool) -> tuple[Array, list[str]]:
    """The number of each residual's group, and the labels in order of first appearance."""
    if groups is None:
        return np.zeros(m, int), ["all"]
    labels = read_labels(groups).ravel()
    if len(labels) != m:
        raise ValueError(f"groups must have one label for each of {m} residuals, got {len(labels)}")
    if not checked:
        check_labels("groups", groups, labels, np.arange(m), "residual {}".format)
    found, numbers = number_labels(labels)
    return numbers, found


def _observed(
    noise: Noise, data: Observations | None, m: int, errors_on_x: bool
) -> tuple[Array, Any, Sizes]:
    """y and sigma. Whitened residuals count as predictions of zeros, with a sigma of one."""
    if data is None or data.has_covariance:
        return np.zeros(m), 1.0, Sizes()
    y, sd = data.as_parts(data.y[None, data.kept])[0], np.tile(data.sd[data.kept], data.parts)
    sizes = Sizes(sigma=float(np.median(sd)), errors_on_x=errors_on_x)
    if not (data.has_sigma or noise.relative):
        largest = float(np.abs(y).max()) or 1.0
        sizes = sizes._replace(largest=largest, spread=float(np.std(y)) or largest)
    return y, sd[0] if (sd == sd[0]).all() else sd, sizes


def _of_group(
    sizes: Sizes, noise: Noise, data: Observations, y: Array, sigma: Any, rows: Array
) -> Sizes:
    """Groups may differ in size by any factor. The log-uniform prior is wide enough for all."""
    sizes = sizes._replace(sigma=float(np.median(sigma[rows])) if np.ndim(sigma) else sizes.sigma)
    if data.has_sigma or noise.relative:
        return sizes
    return sizes._replace(spread=float(np.std(y[rows])) or sizes.spread)


def _row(
    noise: Noise, base: str, aliases: tuple[str, ...], entries: Entries, sizes: Sizes
) -> Parameter | None:
    """None for a parameter that the kind of noise holds itself."""
    name = aliases[0]
    entries.units.known[name] = noise.unit(base, entries.units.y)
    entries.units.differences.add(name)
    positive = noise.positive and base not in noise.signed
    fixed, start = (entries.number(option, *aliases) for option in ("fixed", "p0"))
    for option, value in (("fixed", fixed), ("p0", start)):
        vanishes = option == "fixed" and value == 0 and base in noise.may_be_zero
        if value is not None and positive and not vanishes:
            _checks.positive(f"{option}[{name!r}]", value)
    if fixed is not None:
        return Parameter(name, fixed, True, None)
    if entries.get("periodic", *aliases) is not None:
        raise ValueError(f"{name} is a parameter of the noise, which cannot be periodic")
    if base in noise.held:
        if any(entries.get(option, *aliases) is not None for option in entries.given):
            kind = type(noise.given).__name__
            raise ValueError(f"{kind}({base}=) holds {name}: leave {base} out to sample it")
        return None
    (low, high), law = entries.bounds(*aliases), entries.get("prior", *aliases)
    low = max(low, 0.0) if positive else low
    if high <= low:
        raise ValueError(f"{name} is positive, but its upper bound is {high}")
    default = noise.default_prior(base, sizes, low, high) if law is None else None
    if (
        default
        and start is not None
        and low <= start <= high
        and np.clip(start, *default.support()) != start
    ):
        raise ValueError(
            f"p0[{name!r}] is outside its default prior, {default}: give it bounds or a prior"
        )
    prior = entries.shared(name, low, high, default or law, None, positive)
    row = Parameter(name, math.nan if start is None else start, start is not None, prior)
    return row._replace(chosen=str(default or ""))
