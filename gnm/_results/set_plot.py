"""The data of many sets, or of a joint fit's parts, beside their curves, each in a panel."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.labels import find_label, read_labels
from .._engine.record import Record
from .._messages import listing, warn
from .._noise.likelihood import Likelihood
from .._noise.process import ProcessLikelihood
from .._problem.curve import SetCurve
from .._problem.joint import Joint
from .._types import Array
from . import statistics
from .conditioned import conditioned
from .fit_plot import fine_grid, scale_x
from .members import Member, known_member, of_part
from .plots import COLOUR, PLAIN, mark_unconverged
from .prediction import Prediction, predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _DRAWS, _FEWEST_POINTS = 36, 500, 3


def plot_sets(
    record: Record,
    curve: SetCurve,
    likelihood: Likelihood,
    level: float,
    x: Any,
    by: Any,
    process: bool,
) -> Figure:
    import matplotlib.pyplot as plt

    statistics.tails(level)
    statistics.need_draws(record.draws, "plot_fit")
    labels, panels = curve.about.labels, None
    if curve.effects is not None and len(curve.data.kept) < _FEWEST_POINTS * len(labels):
        factors, about = curve.effects.factors, curve.effects.levels
        if about or not factors:  # the curves are too short to show, so a level of a factor is
            labels = about[0].labels if about else ["all"]
            panels = factors[0].levels[curve.sets] if about else 0 * curve.sets
            whole = Member(record, curve, likelihood)
            bands = predict(*(conditioned(whole) if process else whole), None, level, _DRAWS)
    shown = (
        labels[:_MOST_PANELS]
        if by is None
        else [find_label(own, labels) or own for own in read_labels(by).ravel()]
    )
    if by is None and len(labels) > _MOST_PANELS:
        warn(
            f"plot_fit shows the first {_MOST_PANELS} of {len(labels):,} data sets: pass by= to "
            "choose"
        )
    if not shown or not set(shown) <= set(labels):
        raise ValueError(f"by must be some of {listing(map(repr, labels))}, got {by!r:.80}")
    if x is not None and (panels is not None or not curve.one_predictor):
        raise ValueError("plot_fit takes x only for curves along a single vector of numbers")
    columns = min(math.ceil(math.sqrt(len(shown))) if len(shown) > 3 else 3, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure = plt.figure(figsize=(0.8 + 2.4 * columns, 0.7 + 1.9 * rows), layout="constrained")
    for place, label in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1)
        if panels is None:
            member = known_member(record, curve, likelihood, labels.index(label))
            _panel(axes, conditioned(member) if process else member, level, x)
        else:
            _at_data(axes, curve, likelihood, bands, panels == labels.index(label))
        axes.set_title(label, size="medium", **PLAIN)
        axes.tick_params(labelsize="small")
    x_label, y_label = curve.data.axis_labels
    figure.supxlabel(x_label if curve.one_predictor else "observation", size="medium", **PLAIN)
    figure.supylabel(y_label, size="medium", **PLAIN)
    mark_unconverged(figure, record)
    return figure


def plot_parts(record: Record, joint: Joint, level: float, x: Any, process: bool) -> Figure:
    import matplotlib.pyplot as plt

    statistics.need_draws(record.draws, "plot_fit")
    if x is not None:
        raise ValueError("after a joint fit, plot_fit takes x only with part")
    members = {name: of_part(record, joint, name) for name in joint.parts}
    if process:
        own = [
            k for k, member in members.items() if isinstance(member.likelihood, ProcessLikelihood)
        ]
        members |= {name: conditioned(members[name]) for name in own or members}
    size = 7.5, 0.3 + 2.6 * len(members)
    figure, panels = plt.subplots(len(members), figsize=size, squeeze=False, layout="constrained")
    for axes, (name, member) in zip(panels[:, 0], members.items(), strict=True):
        _panel(axes, member, level, None)
        x_label, y_label = member.curve.data.axis_labels
        axes.set_title(name, size="medium", **PLAIN)
        axes.set_xlabel(x_label if member.curve.one_predictor else "observation", **PLAIN)
        axes.set_ylabel(y_label, **PLAIN)
    mark_unconverged(figure, record)
    return figure


def _at_data(
    axes: Axes, curve: SetCurve, likelihood: Likelihood, bands: Prediction, own: Array
) -> None:
    data, rows = curve.data, own[curve.data.kept]
    places = (data.whole_x.ravel() if curve.one_predictor else np.arange(len(data.y)))[data.kept]
    y = data.y[data.kept].real / (1 if likelihood.noise.trials is None else likelihood.noise.trials)
    low, high = bands.curve_band.real[:, data.kept][:, rows]
    axes.vlines(places[rows], low, high, COLOUR, lw=4, alpha=0.4)
    axes.plot(places[rows], bands.median.real[data.kept][rows], "_", color=COLOUR)
    axes.plot(places[rows], y[rows], "o", color="0.15", ms=2.5)


def _panel(axes: Axes, member: Member, level: float, x: Any) -> None:
    data, along_x = member.curve.data, member.curve.one_predictor
    places = data.whole_x.ravel() if along_x else np.arange(len(data.y))
    grid = fine_grid(member.record, member.curve) if x is None and along_x else x
    bands = predict(*member, grid, level, _DRAWS)
    line = np.ravel(places if grid is None else bands.x)
    order, y, sd = np.argsort(line, kind="stable"), data.y[data.kept], data.sd[data.kept]
    trials = 1 if member.likelihood.noise.trials is None else member.likelihood.noise.trials
    banded = not isinstance(bands._observation_band, str) and not np.ptp(sd) and not np.ptp(trials)
    for part, colour in zip((np.real, np.imag)[: data.parts], (COLOUR, "#c8501e"), strict=False):
        fill: dict[str, Any] = {"color": colour, "lw": 0}
        axes.plot(line[order], part(bands.median).ravel()[order], color=colour, lw=1.1)
        axes.fill_between(
            line[order], *part(bands.curve_band).reshape(2, -1)[:, order], alpha=0.4, **fill
        )
        if banded:
            low, high = part(bands.observation_band).reshape(2, -1)[:, order] / np.max(trials)
            axes.fill_between(line[order], low, high, alpha=0.15, **fill)
        bars = sd if data.has_sigma and not banded else None
        axes.errorbar(
            places[data.kept], part(y) / trials, bars, fmt="o", color="0.15", ms=2.5, lw=0.6
        )
    if along_x:
        scale_x(axes, places[data.kept])
