"""Plots of the draws themselves: the corner plot and the traces."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engine.record import Record
from .._messages import listing, warn
from .._types import Array
from . import statistics
from .export import variables
from .members import leading
from .rounding import with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Keywords that keep matplotlib from reading the user's names as formulas.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
COLOUR = "#1f5fa8"
_MOST_SHOWN = 10
_MOST_CHAINS = 8
_MOST_STEPS = 2000
_FEWEST_FOR_CONTOURS = 200


def _chosen(record: Record, names: Any, method: str, with_noise: bool = True) -> dict[str, Array]:
    """The draws (chains, draws) to show, by name."""
    statistics.need_draws(record.draws, method)
    available = variables(record)
    if names is None:
        names = record.description.names
        if len(sampled := [*names, *record.description.of_noise]) <= _MOST_SHOWN and with_noise:
            names = sampled
        if record.description.sets is not None and len(available) > _MOST_SHOWN:
            names = leading(record) or names
        if len(names) > _MOST_SHOWN:
            warn(
                f"{method} shows the first {_MOST_SHOWN} of {len(names)} parameters: "
                "pass names= to choose"
            )
        names = names[:_MOST_SHOWN]
    names = [names] if isinstance(names, str) else list(names)
    if not names or any(name not in available for name in names):
        raise ValueError(
            f"names must be some of {listing(map(repr, available))}, got {names!r:.80}"
        )
    return {name: available[name] for name in names}


def _limits(values: Array, whole: bool) -> tuple[float, float]:
    """A range that a stuck chain does not close. Unless `whole`, far draws do not stretch it."""
    low, a, b, high = np.quantile(values, [0, 0.01, 0.99, 1])
    if a < b and not whole:
        low, high = max(low, a - (b - a) / 2), min(high, b + (b - a) / 2)
    margin = max(0.03 * (high - low), 1e-13 * abs(high)) if low < high else 0.01 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def _within_bounds(record: Record, name: str, limits: tuple[float, float]) -> tuple[float, float]:
    """A bin that passed a bound would show a drop that is not there."""
    about = record.description
    low, high = (
        (
            0.0
            if name in about.of_noise
            and "given log" not in about.noise_text
            and ".mean" not in name
            else -np.inf
        ),
        np.inf,
    )
    if about.bounds is not None and name in about.names:
        low, high = about.bounds[:, about.names.index(name)]
    return max(limits[0], low), min(limits[1], high)


def _label(axis: Any, name: str, limits: tuple[float, float], **style: Any) -> None:
    """Name an axis, and move a common offset or power of ten from its ticks into that name."""
    from matplotlib.ticker import FuncFormatter

    low, high = limits
    centre, power = (low + high) / 2, math.floor(math.log10(high - low))
    offset = round(centre, -power - 1) if abs(centre) > 1000 * (high - low) else 0.0
    exponent = math.floor(math.log10(max(abs(low - offset), abs(high - offset))))
    exponent = 0 if -3 <= exponent <= 4 else exponent
    if offset:
        name = f"{name} {'-' if offset > 0 else '+'} {abs(offset):.15g}"
    if exponent:
        name = f"({name}) / 1e{exponent}" if offset else f"{name} / 1e{exponent}"

    def tick(value: float, _: Any) -> str:
        ticks = (np.append(axis.get_majorticklocs(), value) - offset) / 10.0**exponent
        slack = np.ptp(ticks) / 500
        digits = next((d for d in range(9) if abs(ticks - ticks.round(d)).max() <= slack), 9)
        return f"{round(ticks[-1], digits) + 0.0:.{digits}f}".replace("-", "\N{MINUS SIGN}")

    axis.set_major_formatter(FuncFormatter(tick))
    axis.set_label_text(name, **style)


def mark_unconverged(figure: Figure, record: Record) -> None:
    if record.verdict.reasons:
        figure.suptitle("not converged", x=0.99, ha="right", color="firebrick", size="medium")


def _suits_contours(x: Array) -> bool:
    """Contours need many distinct draws, and would show a ridge thinner than a bin too wide."""
    if min(len(np.unique(column)) for column in x.T) < _FEWEST_FOR_CONTOURS:
        return False
    correlation = statistics.cov((x / statistics.std(x[None]))[None])
    return bool(abs(np.triu(correlation, 1)).max() < 0.98)


def _for_each(option: str, given: Any, shown: list[str], record: Record) -> list[Any]:
    """`truths` or `labels` as a list with an entry for each parameter that is shown."""
    if isinstance(given, Mapping):
        known = [*variables(record), *record.description.fixed]
        for name in given:
            if name not in known:
                raise ValueError(
                    f"{option} names {name!r}, but the parameters are {listing(map(repr, known))}"
                )
        return [given.get(name, name if option == "labels" else None) for name in shown]
    entries = [given] if np.isscalar(given) else list(given)
    free = record.description.names
    if len(entries) == len(shown):
        return entries
    if len(entries) == len(free) and set(shown) <= set(free):
        return [entries[free.index(name)] for name in shown]
    raise ValueError(
        f"{option} must have an entry for each of {listing(shown)}, or be a dict by name, "
        f"got {given!r:.80}"
    )


def plot_corner(record: Record, names: Any, options: dict[str, Any]) -> Figure:
    import corner
    import matplotlib.pyplot as plt

    # An option with an entry for each of the model's parameters leaves out the noise.
    listed = [v for v in options.values() if isinstance(v, list | tuple | np.ndarray)]
    model_only = any(len(v) == len(record.description.names) for v in listed) or "fig" in options
    shown = _chosen(record, names, "plot_corner", not model_only)
    given = options.get("labels")
    options = options | {
        option: _for_each(option, options[option], list(shown), record)
        for option in ("truths", "labels")
        if options.get(option) is not None
    }
    x = np.column_stack([values.ravel() for values in shown.values()])
    n, several = x.shape[1], len(record.modes) > 1
    contours = not several and _suits_contours(x)
    defaults = {
        "range": [
            _within_bounds(record, name, _limits(values, whole=several))
            for name, values in shown.items()
        ],
        "color": COLOUR,
        "bins": 60 if several else 30,
        "smooth": 1.1,
        "levels": (0.68, 0.95),
        "plot_density": False,
        "plot_contours": contours,
        "fill_contours": contours,
        "data_kwargs": {"alpha": 0.25, "ms": 2} if len(x) > 200 else {"alpha": 1.0, "ms": 5},
        "max_n_ticks": 4,
        "truth_color": "#c8501e",
        "quiet": True,
    }
    side = 1.0 + 2.1 * max(n, 1.5)
    figure = options.get("fig") or plt.figure(figsize=(side, side))
    settings: dict[str, Any] = defaults | options | {"fig": figure}
    # corner fails to draw a truth on a figure of one panel.
    truth = (settings.pop("truths", None) or [None])[0] if n == 1 else None
    # corner refuses fewer draws than parameters.
    corner.corner(np.tile(x, (math.ceil(n / len(x)), 1)), **settings)
    if truth is not None:
        figure.axes[0].axvline(truth, color=settings["truth_color"])
    axes, step = np.array(figure.axes).reshape(n, n), -1 if options.get("reverse") else 1
    axes = axes[::step, ::step]  # so that each parameter has the same row and column either way
    below: dict[str, Any] = {"y": 0, "va": "top", "pad": -6} if step < 0 else {}
    means, sds = statistics.mean(x[None]), statistics.std(x[None])
    for j, (own, name) in enumerate(zip(shown, options.get("labels") or shown, strict=True)):
        labelled = own in given if isinstance(given, Mapping) else given is not None
        known = own not in (record.open_ends or ())
        style = ({} if labelled else PLAIN) | (options.get("label_kwargs") or {})
        _label(axes[-1, j].xaxis, name, axes[j, j].get_xlim(), **style)
        if j:
            _label(axes[j, 0].yaxis, name, axes[j, j].get_xlim(), **style)
        if step < 0:  # the ticks are at the top and on the right
            axes[-1, j].xaxis.set_label_position("top")
            axes[-1, j].xaxis.set_label_coords(0.5, 1.3)
            axes[j, 0].yaxis.set_label_position("right")
            axes[j, 0].yaxis.set_label_coords(1.3, 0.5)
        if options.get("show_titles") and not labelled and "titles" not in options:
            title = axes[j, j].get_title()
            figures = title[title.rfind(" = $") :].removeprefix(" = ") if " = $" in title else title
            axes[j, j].title.set_text(name.replace("$", r"\$") + " = " + figures if figures else "")
        if "show_titles" not in options and sds[j] > 0 and not several and known:
            title = with_error(means[j], sds[j]).replace("+-", "\N{PLUS-MINUS SIGN}")
            size = "small" if len(title) > 22 else "medium"
            axes[j, j].set_title(title, size=size, **below)
    if not options.get("fig"):
        left, bottom, right, top = (0.95, 0.95, 0.2, 0.5) if step > 0 else (0.2, 0.4, 0.95, 1.2)
        figure.subplots_adjust(left / side, bottom / side, 1 - right / side, 1 - top / side)
    mark_unconverged(figure, record)
    return figure


def plot_trace(record: Record, names: Any) -> Figure:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    shown = _chosen(record, names, "plot_trace")
    chains, draws, _ = record.draws.shape
    figure, axes = plt.subplots(
        len(shown),
        2,
        figsize=(8, 0.8 + 1.5 * len(shown)),
        width_ratios=(6, 1),
        sharex="col",
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    steps = statistics.thinned(draws, _MOST_STEPS)
    for (trace, side), (name, values) in zip(axes, shown.items(), strict=True):
        # The chains with the lowest and highest means are among those in colour.
        order = np.argsort(values.mean(axis=1))
        marked = np.linspace(0, chains - 1, min(chains, _MOST_CHAINS)).round().astype(int)
        paths, marker = values[:, steps], "." if draws < 20 else ""
        if chains > _MOST_CHAINS:
            rest = paths[np.delete(order, marked)].T
            trace.plot(steps, rest, color="0.85", lw=0.5, marker=marker, rasterized=True)
        trace.plot(steps, paths[np.sort(order[marked])].T, lw=0.7, alpha=0.85, marker=marker)
        low, high = _limits(values, whole=True)
        counts, edges = np.histogram(values, np.linspace(low, high, 41))
        side.stairs(counts / counts.max(), edges, orientation="horizontal", fill=True, color=COLOUR)
        side.set_axis_off()
        trace.set_ylim(low, high)
        trace.margins(x=0.01)
        _label(trace.yaxis, name, (low, high), **PLAIN)
        if len(trace.get_ylabel()) > 18:  # longer than the panel is high
            trace.yaxis.label.set_size("x-small")
    axes[-1, 0].set_xlabel("draw")
    axes[-1, 0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.align_ylabels(axes[:, 0])
    mark_unconverged(figure, record)
    return figure
