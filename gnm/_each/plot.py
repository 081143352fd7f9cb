"""Maps of the means, the sds and the status."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from .._results.plots import PLAIN
from .._types import Array
from .table import WORDS

_COLOURS = ["#c7e9c0", "#0072b2", "#cc79a7", "#e69f00", "#d55e00", "#999999"]


def plot_maps(maps: dict[str, tuple[Array, Array]], status: Array, dims: list[str]) -> Figure:
    if status.ndim > 2:
        raise ValueError(
            f"plot_maps needs a grid of one or two axes, got {status.shape}: slice to_xarray()"
        )
    figure = plt.figure(figsize=(11, 2.9 * len(maps)), layout="constrained")
    axes: Any = figure.subplots(len(maps), 3, squeeze=False)
    for row, (name, pair) in zip(axes, maps.items(), strict=True):
        for panel, values, title in zip(row, pair, (name, f"sd of {name}"), strict=False):
            panel.set_title(title, **PLAIN)
            if status.ndim == 1:
                panel.plot(values, ".")
            elif np.isfinite(values).any():  # a few wild fits must not set the scale
                low, high = np.quantile(values[np.isfinite(values)], [0.01, 0.99])
                figure.colorbar(panel.imshow(values, vmin=low, vmax=high, aspect="auto"), ax=panel)
    style = {"vmin": -0.5, "vmax": len(WORDS) - 0.5, "interpolation": "nearest", "aspect": "auto"}
    image = axes[0, 2].imshow(np.atleast_2d(status), ListedColormap(_COLOURS), **style)
    figure.colorbar(image, ax=axes[0, 2]).set_ticks(range(len(WORDS)), labels=WORDS)
    axes[0, 2].set_title("status")
    axes[0, 2].yaxis.set_visible(status.ndim == 2)
    for panel in axes[1:, 2]:
        panel.set_axis_off()
    if dims[0].startswith("dim_"):  # an array's axes have no names
        dims = ["row", "column"] if status.ndim == 2 else ["fit"]
    for panel in axes.flat:
        panel.set_xlabel(dims[-1], **PLAIN)
        panel.set_ylabel(dims[0] if status.ndim == 2 else "", **PLAIN)
    return figure
