"""The data beside the fitted curve, its bands and the residuals."""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._engine.record import Record
from .._noise.likelihood import Likelihood
from .._problem.errors_on_x import errors_on_x
from .._types import Array
from . import statistics
from .plots import COLOUR, PLAIN, mark_unconverged
from .prediction import median_curve, predict
from .scatter import Scatter, scatter_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._problem.curve import Curve

_GRID = 500
_SMALLEST_IMAGE = 5  # fewer rows or columns than this are several curves
_MEDIAN_DRAWS = 200
_MANY_POINTS, _MOST_POINTS = 300, 20_000  # beyond the second, an even sample of them is drawn
_MOST_OUTPUTS = 10
_MOST_LABELLED_GROUPS = 8


class _Points(NamedTuple):
    """One part of the kept observations."""

    x: Array
    y: Array
    residual: Array
    sd: Array  # of the error bars; NaN for none
    sd_x: Array
    group: Array
    limit: Array  # -1 for an upper limit, 1 for a lower one


class _AtData(NamedTuple):
    """Each array has an entry for every observation, NaN for one that is left out."""

    y: Array  # in the units of the curve
    fit: Array  # the median curve
    scores: Array  # the residuals in units of the noise
    sd: Array  # of Gaussian noise, or else the given sigma
    group: Array
    limit: Array
    trials: Array | float


def plot_fit(record: Record, curve: Curve, likelihood: Likelihood, level: float, x: Any) -> Figure:
    statistics.tails(level)
    statistics.need_draws(record.draws, "plot_fit")
    axis = _axis_of_x(curve)
    if x is not None and not curve.one_predictor and axis is None:
        raise ValueError("plot_fit takes x only where xdata was a single vector of numbers")
    parts: dict[str, Any] = {"": np.real}
    if curve.data.parts == 2:
        parts = {"real part": np.real, "imaginary part": np.imag}
    image = _image_shape(curve)
    if axis is not None and curve.data.parts == 1:
        figure = _outputs(record, curve, likelihood, level, x, axis)
    elif image:
        figure = _images(
            _at_data(record, curve, likelihood), image, parts, curve.data.axis_labels[1]
        )
    else:
        figure = _curves(record, curve, likelihood, level, x, parts)
    mark_unconverged(figure, record)
    return figure


def _axis_of_x(curve: Curve) -> int | None:
    """The axis of ydata along which a vector x runs, if the other holds a few outputs."""
    shape, x = curve.data.shape, curve.x
    if len(shape) != 2 or not (isinstance(x, np.ndarray) and x.ndim == 1 and x.dtype.kind == "f"):
        return None
    return next((i for i in (0, 1) if shape[i] == len(x) and shape[1 - i] <= _MOST_OUTPUTS), None)


def _outputs(
    record: Record, curve: Curve, likelihood: Likelihood, level: float, x: Any, axis: int
) -> Figure:
    """A curve for each output."""
    import matplotlib.pyplot as plt

    at, (x_label, y_label) = _at_data(record, curve, likelihood), curve.data.axis_labels
    bands = predict(record, curve, likelihood, x, level)
    line = curve.x if x is None else np.ravel(bands.x)
    order, shown = np.argsort(line, kind="stable"), statistics.thinned(len(curve.x), _MOST_POINTS)
    y, scores = (
        np.moveaxis(v.reshape(curve.data.shape), axis, 1)[:, shown] for v in (at.y, at.scores)
    )
    median, low, high = (
        np.moveaxis(v, axis, 1)[:, order] for v in (bands.median, *bands.curve_band)
    )
    new = (
        None
        if isinstance(bands._observation_band, str) or np.ndim(at.trials)
        else bands.observation_band
    )
    figure, (top, bottom) = plt.subplots(
        2, figsize=(6.4, 5.2), height_ratios=(3, 1), sharex=True, layout="constrained"
    )
    for i in range(len(y)):
        style: dict[str, Any] = {
            "color": f"C{i}",
            "ms": 1.8 if len(shown) > _MANY_POINTS else 3.5,
            "mew": 0,
        }
        top.plot(line[order], median[i], color=f"C{i}", lw=1.3, label=f"output {i}")
        top.fill_between(line[order], low[i], high[i], color=f"C{i}", alpha=0.35, lw=0)
        if new is not None:
            edges = np.moveaxis(new, axis + 1, 2)[:, i, order]
            top.fill_between(line[order], *edges, color=f"C{i}", alpha=0.13, lw=0)
        top.plot(curve.x[shown], y[i], "o", **style)
        bottom.plot(curve.x[shown], scores[i], "o", **style)
    top.legend(
        edgecolor="none",
        fontsize="small",
        title=f"{100 * level:g}% bands of curve and data",
        title_fontsize="small",
    )
    top.set_ylabel(y_label, **PLAIN)
    bottom.axhline(0, color="0.3", lw=1)
    bottom.set_xlabel(x_label, **PLAIN)
    bottom.set_ylabel("normal score" if curve.raw else "residual / noise")
    scale_x(top, curve.x)
    return figure


def _image_shape(curve: Curve) -> tuple[int, ...] | None:
    shape, x = curve.data.shape, curve.x
    if isinstance(x, np.ndarray) and x.ndim == 3 and shape == (math.prod(x.shape[1:]),):
        shape = x.shape[1:]  # an image that was flattened for curve_fit
    return shape if len(shape) == 2 and min(shape) >= _SMALLEST_IMAGE else None


def _at_data(record: Record, curve: Curve, likelihood: Likelihood) -> _AtData:
    data, points = curve.data, statistics.pooled(record.rows)
    # With so many data the curve is well known, so a few draws give its median.
    count = _MEDIAN_DRAWS if len(data.y) <= _MOST_POINTS else 5
    some = points[statistics.thinned(len(points), count), : record.draws.shape[2]]
    noise = scatter_at(record, curve, likelihood, data.shape, True)
    assert isinstance(noise, Scatter)  # at the data it is always known

    def whole(values: Array, rows: Array = data.kept) -> Array:
        result = np.full(len(data.y), np.nan * (1 + 1j if values.dtype.kind == "c" else 1))
        result[rows] = values
        return result

    with np.errstate(all="ignore"):
        fit = whole(median_curve(curve, some), data.called)
        y, limit = whole(data.y[data.kept]), np.zeros(len(data.y), int)
        if not curve.raw:
            sd = noise.typical(fit.real)
            return _AtData(y, fit, (y - fit) / sd, sd, noise.group, limit, 1.0)
        x = np.append(record.mode, np.median(points[:, len(record.mode) :], axis=0))[None]
        z = likelihood.normal_scores(curve(record.mode[None], False, len(data.kept)).f, x)
    scores = whole(z if data.parts == 1 else z[: len(z) // 2] + 1j * z[len(z) // 2 :])
    if likelihood.limits is not None:
        limit[data.kept] = likelihood.limits
    trials = 1.0 if noise.noise.trials is None else noise.noise.trials
    sd = data.sd if data.has_sigma else np.full(len(data.y), np.nan)
    return _AtData(y / trials, fit, scores, sd, noise.group, limit, trials)


def _images(data: _AtData, shape: tuple[int, ...], parts: dict[str, Any], label: str) -> Figure:
    import matplotlib.pyplot as plt

    ratio = shape[0] / shape[1]
    height = 0.9 + 2.7 * float(np.clip(ratio, 0.4, 1.6))
    figure, axes = plt.subplots(
        len(parts),
        3,
        figsize=(10.5, height * len(parts)),
        sharex=True,
        sharey=True,
        squeeze=False,
        layout="compressed",
    )
    style: dict[str, Any] = {"origin": "lower", "aspect": "equal" if 0.3 < ratio < 3 else "auto"}
    for row, (title, part) in zip(axes, parts.items(), strict=True):
        y, residuals = part(data.y), part(data.scores)
        reach = max(3.0, np.nanmax(abs(residuals)))
        scale = {"vmin": np.nanmin(y), "vmax": np.nanmax(y)}
        row[0].imshow(y.reshape(shape), **scale, **style)
        bar = figure.colorbar(
            row[1].imshow(part(data.fit).reshape(shape), **scale, **style), ax=row[1]
        )
        bar.set_label(label * (label != "y"), **PLAIN)
        misfit = row[2].imshow(residuals.reshape(shape), "RdBu_r", vmin=-reach, vmax=reach, **style)
        figure.colorbar(misfit, ax=row[2])
        for panel, name in zip(row, ("data", "fit", "residual / noise"), strict=True):
            panel.set(title=", ".join(filter(None, [name, title])), facecolor="0.6")
            panel.locator_params(integer=True)
        row[0].set_ylabel("row")
    for panel in axes[-1]:
        panel.set_xlabel("column")
    return figure


def is_geometric(x: Array) -> bool:
    """Whether the points crowd so near zero that only a logarithmic axis shows them."""
    own = x[x > 0] if x.min() == 0 < x.max() else x  # a blank may stand at zero
    return bool(own.min() > 0 and own.max() > 300 * own.min() and np.median(own) < 0.06 * own.max())


def scale_x(axes: Axes, x: Array) -> None:
    if is_geometric(x) and x.min() > 0:
        axes.set_xscale("log")
    elif is_geometric(x):
        axes.set_xscale("symlog", linthresh=(least := x[x > 0].min()), linscale=0.5)
        axes.set_xlim(-least / 3, 1.5 * x.max())


def fine_grid(record: Record, curve: Curve) -> Array | None:
    """Points that draw the curve smoothly, or None if the model holds only at the data.

    A model may index by x, convolve along it, or use other arrays of its length. So the grid
    includes points of the data, where the model must give what it gave in the fit.
    """
    x, rows = np.unique(curve.x, return_index=True)
    some = statistics.thinned(len(x), _GRID)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        spaced = np.linspace(x[0], x[-1], _GRID)
        if is_geometric(x):
            spaced = np.geomspace(x[x > 0][0], x[-1], _GRID)
        grid = np.union1d(spaced, x[some])
        fitted = curve.values(record.mode[None], curve.x, curve.x.shape)[1][0]
        values = curve.values(record.mode[None], grid, grid.shape)[1][0]
        gap = values[np.searchsorted(grid, x[some])] - fitted[rows[some]]
        if np.nanmax(abs(gap)) <= 1e-3 * np.nanstd(fitted):
            return grid
    return None


def _curves(
    record: Record,
    curve: Curve,
    likelihood: Likelihood,
    level: float,
    x: Any,
    parts: dict[str, Any],
) -> Figure:
    import matplotlib.pyplot as plt

    data, at, kept = curve.data, _at_data(record, curve, likelihood), curve.data.kept
    along_x = curve.one_predictor and curve.x.dtype.kind == "f"
    places = data.whole_x.ravel() if along_x else np.arange(len(data.y))
    grid = fine_grid(record, curve) if x is None and along_x else x
    crowded = len(kept) > _MOST_POINTS
    bands = predict(
        record, curve, likelihood, grid, level, 50 if crowded and grid is None else None
    )
    line = np.ravel(places if grid is None else bands.x)
    order = np.argsort(line, kind="stable")[statistics.thinned(len(line), _MOST_POINTS)]
    some = np.random.default_rng(0).choice(kept, _MOST_POINTS, replace=False) if crowded else kept
    sd, sd_x = at.sd[kept], np.full(len(data.y), np.nan)
    if curve.shifts and along_x:
        sd_x[kept] = errors_on_x(curve, likelihood)[0]
    # Noise that is the same for all is shown as a band, and any other as error bars.
    even = bool((sd == sd[0]).all()) and not curve.raw
    banded = even or (
        curve.raw and not curve.shifts and not isinstance(bands._observation_band, str)
    )
    banded &= not np.ptp(at.group[kept]) and not np.ptp(np.nan_to_num(sd))
    trials = at.trials if grid is None or np.isscalar(at.trials) else np.asarray(at.trials)[kept[0]]

    figure, axes = plt.subplots(
        2,
        len(parts),
        figsize=(1.6 + 4.8 * len(parts), 5.2),
        height_ratios=(3, 1),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    # Between two indices there is no curve, so each gets a step of its own.
    fill: dict[str, Any] = {"color": COLOUR, "lw": 0, "step": None if along_x else "mid"}
    fill["rasterized"], dash = len(line) > 5000, np.clip(350 / len(line), 1.5, 20)
    shown = {f"{100 * level:g}% band of the curve": (bands.curve_band, 0.4)}
    if banded:
        band = bands.observation_band.reshape(2, -1) / trials
        shown[f"{100 * level:g}% band of new data"] = (band, 0.15)
    for (top, bottom), (title, part) in zip(axes.T, parts.items(), strict=True):
        median = part(bands.median).ravel()[order]
        stroke: dict[str, Any] = {"lw": 1.3} if along_x else {"ls": "", "marker": "_", "ms": dash}
        top.plot(line[order], median, color=COLOUR, label="fit", zorder=3, **stroke)
        for label, (band, alpha) in shown.items():
            low, high = part(band).reshape(2, -1)[:, order]
            top.fill_between(line[order], low, high, alpha=alpha, label=label, **fill)
            if even:
                bottom.fill_between(line[order], low - median, high - median, alpha=alpha, **fill)
        residuals = part(at.y - at.fit if even else at.scores)
        bars = np.full(len(data.y), np.nan) if banded else at.sd
        columns = places, part(at.y), residuals, bars, sd_x, at.group, at.limit
        points = _Points(*(column[some] for column in columns))
        _draw_points(top, bottom, points, record.description.groups or [])
        bottom.axhline(0, color=COLOUR, lw=1, zorder=3)
        bottom.set_xlabel(data.axis_labels[0] if along_x else "observation", **PLAIN)
        top.set_title(title)
        if along_x:
            scale_x(top, points.x)
        if not along_x:  # scattered points leave no corner free for the legend
            floor, ceiling = top.get_ylim()
            top.set_ylim(floor, ceiling + 0.3 * (ceiling - floor))
    axes[0, 0].set_ylabel(data.axis_labels[1], **PLAIN)
    axes[1, 0].set_ylabel(
        "residual" if even else "normal score" if curve.raw else "residual / noise"
    )
    # The search for the best place is slow among many points.
    place = "best" if len(data.y) <= 10_000 else "upper right"
    legend = axes[0, 0].legend(loc=place, edgecolor="none", framealpha=0.75, fontsize="small")
    if crowded:
        legend.set_title(f"{len(some):,} of {len(kept):,} points", {"size": "small"})
    for text in legend.get_texts():
        text.set(**PLAIN)
    figure.align_ylabels(axes[:, 0])
    return figure


def _draw_points(top: Axes, bottom: Axes, points: _Points, groups: list[str]) -> None:
    many = len(points.x) > _MANY_POINTS
    style: dict[str, Any] = {"marker": "o", "ls": "", "mew": 0, "ms": 1.8 if many else 3.8}
    style |= {"alpha": 0.5 if many else 1.0, "rasterized": many, "zorder": 0.5 if many else 4}
    sets = [("data", "0.55" if many else "0.15", np.ones(len(points.x), bool))]
    if 1 < len(groups) <= _MOST_LABELLED_GROUPS:
        sets = [(f"data: {name}", f"C{i + 1}", points.group == i) for i, name in enumerate(groups)]
    for label, colour, own in sets:
        x, y, residual, sd, sd_x, *_ = (column[own & (points.limit == 0)] for column in points)
        bars = {"yerr": sd, "xerr": sd_x}
        bars = {name: sizes for name, sizes in bars.items() if np.isfinite(sizes).any()}
        if not bars or len(points.x) > 10 * _MANY_POINTS:
            top.plot(x, y, color=colour, label=label, **style)
        else:
            top.errorbar(x, y, color=colour, label=label, lw=0.3 if many else 0.8, **bars, **style)
        bottom.plot(x, residual, color=colour, **style)
    for side, label, marker in ((-1, "upper limit", "v"), (1, "lower limit", "^")):
        if (rows := points.limit == side).any():
            limit: dict[str, Any] = style | {"marker": marker, "ms": 1.5 * style["ms"]}
            top.plot(points.x[rows], points.y[rows], color="#c8501e", label=label, **limit)
