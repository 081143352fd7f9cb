"""Results with effects: predictions at new rows, and each level's effect in a plot."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.labels import find_label, number_labels, read_labels
from .._engine.record import Record
from .._messages import listing
from .._noise.likelihood import Likelihood
from .._problem.curve import SetCurve
from . import statistics
from .members import Member, by_label, families, with_new_levels
from .plots import COLOUR, PLAIN, mark_unconverged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELLED, _COLUMNS = 60, 4


def at_rows(record: Record, curve: Any, likelihood: Likelihood, x: Any, data: Any) -> Member:
    """The curves of new rows. The record's draws gain the effects of any new levels."""
    effects = getattr(curve, "effects", None)
    if effects is None or effects.formulas is None:
        raise ValueError("data is for a fit with effects")
    if x is None:
        raise ValueError("new rows have no xdata: pass x")
    assert isinstance(curve, SetCurve)
    formulas, inputs = effects.formulas, curve.new_x(x)[0]
    if curve.one_predictor:
        size = len(inputs)
    else:
        size = math.prod(curve.function.output_shape(curve.link(record.mode[None])[0, 0], inputs))
    rows = formulas.read_rows(data, size)
    labels = {column: read_labels(values) for column, values in rows.items()}
    sets = number_labels(
        np.array(["\0".join(own) for own in zip(*labels.values(), strict=True)], object)
    )[1]
    first, n = np.unique(sets, return_index=True)[1], len(record.mode)
    columns, counts = {}, []
    for factor, about in zip(effects.factors, effects.levels, strict=True):
        known = {label: i for i, label in enumerate(about.labels)}
        own = formulas.levels(factor.name, labels)[first].tolist()
        own = [known.setdefault(find_label(k, about.labels) or k, len(known)) for k in own]
        counts.append(len(known) - len(about.labels))
        new = n + np.arange(counts[-1] * len(about.terms)).reshape(-1, len(about.terms))
        columns[factor.name], n = np.vstack([factor.columns, new])[own], n + new.size
    designs = formulas.designs({column: values[first] for column, values in rows.items()})
    about = record.description
    link = effects.link(designs, columns, about.names, about.fixed, n)
    record = with_new_levels(record, effects.factors, counts, link)
    return Member(record, curve.at_rows(link, sets), likelihood)


def plot_effects(record: Record, names: Any, level: float) -> Figure:
    import matplotlib.pyplot as plt

    statistics.need_draws(record.draws, "plot_effects")
    tails, known, draws = statistics.tails(level), families(record), by_label(record)
    if not known:
        raise ValueError(
            "plot_effects needs a fit with random effects, or local or pooled parameters"
        )
    names = list(known) if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(known):
        raise ValueError(f"names must be some of {listing(map(repr, known))}, got {names!r:.80}")
    columns = min(len(names), _COLUMNS)
    rows = -(-len(names) // columns)
    height = 1.3 + 0.13 * min(max(12, *(len(known[k].labels) for k in names)), _MOST_LABELLED)
    figure = plt.figure(figsize=(0.6 + 3.0 * columns, height * rows), layout="constrained")
    for place, name in enumerate(names):
        axes, labels = figure.add_subplot(rows, columns, place + 1), known[name].labels
        low, high, median = statistics.quantiles(draws[name], [*tails, 0.5])
        order, many = np.argsort(median), len(labels) > _MOST_LABELLED
        axes.hlines(range(len(order)), low[order], high[order], COLOUR, lw=0.4 if many else 1.2)
        axes.plot(median[order], range(len(order)), "o", color="0.15", ms=1 if many else 3.5)
        if record.description.effects:
            axes.axvline(0, color="0.5", lw=0.8, zorder=0)
        shown = order[: 0 if many else None]
        axes.set_yticks(range(len(shown)), [labels[i] for i in shown], size="x-small", **PLAIN)
        axes.set_ylabel(known[name].dimension, **PLAIN)
        axes.set_xlabel(f"{name}, with {100 * level:g}% interval", **PLAIN)
    mark_unconverged(figure, record)
    return figure
