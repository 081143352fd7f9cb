"""What the examples share: their common options, and showing or saving a picture."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike


def parser(doc: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    result.add_argument("--seed", type=int, default=1, help="seed of the random numbers")
    result.add_argument("--output", type=Path, help="save the picture here instead of showing it")
    return result


def count(text: str) -> int:
    """An option that is a whole number, such as 1e4."""
    if not (float(text).is_integer() and float(text) >= 0):
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text}")
    return int(float(text))


def histogram(
    chains: np.ndarray, bins: int, low: float, high: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(x, p_x, err) of independent chains (chains, draws), whose scatter gives the errors."""
    edges, width = np.linspace(low, high, bins + 1, retstep=True)
    each = np.array([np.histogram(chain, edges)[0] / len(chain) for chain in chains])
    err = each.std(axis=0, ddof=1) / np.sqrt(len(each))
    return edges[1:] - width / 2, each.mean(axis=0) / width, err / width


def plot_marginal(
    axes: Axes,
    histogram: tuple[ArrayLike, ArrayLike, ArrayLike],
    curve: tuple[ArrayLike, ArrayLike],
    label: str,
) -> None:
    """A histogram (x, p_x, err) as error bars, over the curve (x, density) that it estimates."""
    axes.plot(*curve, color="0.3", linewidth=1, label="quadrature")
    axes.errorbar(*histogram, fmt="o", markersize=3, label="samples")
    axes.set(xlabel=label, ylabel="density", ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.legend(frameon=False, loc="upper center", ncols=2)


def will_show(figure: Figure, output: Path | None) -> bool:
    """Whether the figure gets a window. With no display, matplotlib falls back on files."""
    return output is None and figure.canvas.required_interactive_framework is not None


def show_or_save(figure: Figure, output: Path | None) -> None:
    if will_show(figure, output):
        plt.show()
        return
    path = output or Path(Path(sys.argv[0]).stem + ".png")
    figure.savefig(path, dpi=100)
    print(f"Saved the picture as {path}")
