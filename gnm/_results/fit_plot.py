"""The data beside the fitted curve, its bands and the residuals."""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._engine.record import Record
from .._types import Array
from . import statistics
from .plots import COLOUR, PLAIN, mark_unconverged
from .prediction import NoiseModel, noise_model, predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .._model.curve import Curve

_GRID = 500
_SMALLEST_IMAGE = 5  # fewer rows or columns than this are several curves
_MEDIAN_DRAWS = 200
_MANY_POINTS = 300
_MOST_LABELLED_GROUPS = 8


class _Points(NamedTuple):
    """One part of the kept observations."""

    x: Array
    y: Array
    fit: Array
    sd: Array
    group: Array


def plot_fit(record: Record, curve: Curve, level: float, x: Any) -> Figure:
    statistics.tails(level)
    statistics.need_draws(record.draws, "plot_fit")
    if x is not None and not curve.one_predictor:
        raise ValueError("plot_fit takes x only where xdata was a single vector of numbers")
    parts: dict[str, Any] = {"": np.real}
    if curve.data.parts == 2:
        parts = {"real part": np.real, "imaginary part": np.imag}
    image = _image_shape(curve)
    if image:
        figure = _images(record, curve, image, parts)
    else:
        figure = _curves(record, curve, level, x, parts)
    mark_unconverged(figure, record)
    return figure


def _image_shape(curve: Curve) -> tuple[int, ...] | None:
    shape, x = curve.data.shape, curve.x
    if isinstance(x, np.ndarray) and x.ndim == 3 and shape == (math.prod(x.shape[1:]),):
        shape = x.shape[1:]  # an image that was flattened for curve_fit
    return shape if len(shape) == 2 and min(shape) >= _SMALLEST_IMAGE else None


def _at_data(record: Record, curve: Curve) -> tuple[Array, NoiseModel]:
    """The median curve (m,) and the noise, which is always known at the data."""
    fit = predict(record, curve, None, 0.5, None, None, _MEDIAN_DRAWS).median.ravel()
    noise = noise_model(record, curve, curve.data.shape, True)
    assert isinstance(noise, NoiseModel)
    return fit, noise


def _images(record: Record, curve: Curve, shape: tuple[int, ...], parts: dict[str, Any]) -> Figure:
    import matplotlib.pyplot as plt

    data, (fit, noise) = curve.data, _at_data(record, curve)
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
        y = np.full(len(data.y), np.nan)
        y[data.kept] = part(data.y)[data.kept]
        residuals = (y - part(fit)) / noise.typical()
        reach = max(3.0, np.nanmax(abs(residuals)))
        scale = {"vmin": np.nanmin(y), "vmax": np.nanmax(y)}
        row[0].imshow(y.reshape(shape), **scale, **style)
        figure.colorbar(row[1].imshow(part(fit).reshape(shape), **scale, **style), ax=row[1])
        misfit = row[2].imshow(residuals.reshape(shape), "RdBu_r", vmin=-reach, vmax=reach, **style)
        figure.colorbar(misfit, ax=row[2])
        for panel, name in zip(row, ("data", "fit", "residual / noise"), strict=True):
            panel.set(title=", ".join(filter(None, [name, title])), facecolor="0.6")
        row[0].set_ylabel("row")
    for panel in axes[-1]:
        panel.set_xlabel("column")
    return figure


def _is_geometric(x: Array) -> bool:
    """Whether the points crowd so near zero that only a logarithmic axis shows them."""
    return bool(x.min() > 0 and x.max() > 300 * x.min() and np.median(x) < 0.06 * x.max())


def _fine_grid(record: Record, curve: Curve) -> Array | None:
    """Points that draw the curve smoothly, or None if the model holds only at the data.

    A model may index by x, convolve along it, or use other arrays of its length. So the grid
    includes points of the data, where the model must give what it gave in the fit.
    """
    x, rows = np.unique(curve.x, return_index=True)
    some = statistics.thinned(len(x), _GRID)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        spaced = (np.geomspace if _is_geometric(x) else np.linspace)(x[0], x[-1], _GRID)
        grid = np.union1d(spaced, x[some])
        fitted = curve.values(record.mode[None], curve.x, curve.x.shape)[1][0]
        values = curve.values(record.mode[None], grid, grid.shape)[1][0]
        gap = values[np.searchsorted(grid, x[some])] - fitted[rows[some]]
        if np.nanmax(abs(gap)) <= 1e-3 * np.nanstd(fitted):
            return grid
    return None


def _curves(record: Record, curve: Curve, level: float, x: Any, parts: dict[str, Any]) -> Figure:
    import matplotlib.pyplot as plt

    data, (fit, noise) = curve.data, _at_data(record, curve)
    along_x = curve.one_predictor and curve.x.dtype.kind == "f"
    places = data.whole_x.ravel() if along_x else np.arange(len(data.y))
    grid = _fine_grid(record, curve) if x is None and along_x else x
    bands = predict(record, curve, grid, level, None, None, None)
    line = np.ravel(places if grid is None else bands.x)
    order = np.argsort(line, kind="stable")
    sd = noise.typical()[data.kept]
    even = bool((sd == sd[0]).all())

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
    if even:  # otherwise the error bars show the noise
        shown[f"{100 * level:g}% band of new data"] = (bands.observation_band, 0.15)
    for (top, bottom), (title, part) in zip(axes.T, parts.items(), strict=True):
        median = part(bands.median).ravel()[order]
        stroke: dict[str, Any] = {"lw": 1.3} if along_x else {"ls": "", "marker": "_", "ms": dash}
        top.plot(line[order], median, color=COLOUR, label="fit", zorder=3, **stroke)
        for label, (band, alpha) in shown.items():
            low, high = part(band).reshape(2, -1)[:, order]
            top.fill_between(line[order], low, high, alpha=alpha, label=label, **fill)
            if even:
                bottom.fill_between(line[order], low - median, high - median, alpha=alpha, **fill)
        kept = data.kept
        points = _Points(places[kept], part(data.y)[kept], part(fit)[kept], sd, noise.group[kept])
        _draw_points(top, bottom, points, even, record.description.groups or [])
        bottom.axhline(0, color=COLOUR, lw=1, zorder=3)
        bottom.set_xlabel("x" if along_x else "observation")
        top.set_title(title)
        if along_x and _is_geometric(points.x):
            top.set_xscale("log")
        if not along_x:  # scattered points leave no corner free for the legend
            floor, ceiling = top.get_ylim()
            top.set_ylim(floor, ceiling + 0.3 * (ceiling - floor))
    axes[0, 0].set_ylabel("y")
    axes[1, 0].set_ylabel("residual" if even else "residual / noise")
    # The search for the best place is slow among many points.
    place = "best" if len(data.y) <= 10_000 else "upper right"
    legend = axes[0, 0].legend(loc=place, edgecolor="none", framealpha=0.75, fontsize="small")
    for text in legend.get_texts():
        text.set(**PLAIN)
    figure.align_ylabels(axes[:, 0])
    return figure


def _draw_points(top: Axes, bottom: Axes, points: _Points, even: bool, groups: list[str]) -> None:
    many = len(points.x) > _MANY_POINTS
    style: dict[str, Any] = {"marker": "o", "ls": "", "mew": 0, "ms": 1.8 if many else 3.8}
    style |= {"alpha": 0.5 if many else 1.0, "rasterized": many, "zorder": 0.5 if many else 4}
    sets = [("data", "0.55" if many else "0.15", np.ones(len(points.x), bool))]
    if 1 < len(groups) <= _MOST_LABELLED_GROUPS:
        sets = [(f"data: {name}", f"C{i + 1}", points.group == i) for i, name in enumerate(groups)]
    for label, colour, rows in sets:
        x, y, fit, sd, _ = (column[rows] for column in points)
        if even or len(points.x) > 10 * _MANY_POINTS:
            top.plot(x, y, color=colour, label=label, **style)
        else:
            top.errorbar(x, y, sd, color=colour, label=label, lw=0.3 if many else 0.8, **style)
        bottom.plot(x, (y - fit) / (1 if even else sd), color=colour, **style)
