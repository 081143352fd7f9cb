"""Mixed models with simulated data, in the shapes of some classic studies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Study(NamedTuple):
    f: Callable[..., Any]  # of x, the parameters, and the library `xp`
    frame: pd.DataFrame  # with the columns x and y
    p0: dict[str, float]
    effects: dict[str, str]
    correlated: bool = False

    def options(self) -> dict[str, Any]:
        given = {"f": self.f, "xdata": self.frame.x, "ydata": self.frame.y, "p0": self.p0}
        return given | {"data": self.frame, "effects": self.effects, "correlated": self.correlated}


def line(x, level, slope, *, xp=np):
    return level + slope * x


def logistic(x, top, mid, scale, *, xp=np):
    return top / (1 + xp.exp((mid - x) / scale))


def _grid(**columns: Any) -> pd.DataFrame:
    return pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)


def split_plot(seed: int = 0) -> Study:
    """Six blocks of three plots, each with its own variety and four doses of fertiliser."""
    rng, frame = (
        np.random.default_rng(seed),
        _grid(block=range(6), variety=list("abc"), x=[0, 0.2, 0.4, 0.6]),
    )
    plot = np.arange(72) // 4
    level = (
        82
        + np.array([0, 5, -7])[plot % 3]
        + rng.normal(0, 14, 6)[frame.block]
        + rng.normal(0, 10, 18)[plot]
    )
    frame["y"] = line(frame.x, level, 74) + rng.normal(0, 13, 72)
    return Study(
        line, frame, {"level": 80, "slope": 50}, {"level": "variety + (1 | block/variety)"}
    )


def crossed(seed: int = 0) -> Study:
    """Five trees, all measured on the same seven days."""
    rng, frame = np.random.default_rng(seed), _grid(tree=range(5), day=range(7))
    frame["x"] = np.array([120, 480, 660, 1000, 1230, 1370, 1580.0])[frame.day]
    top = 195 + rng.normal(0, 32, 5)[frame.tree] + rng.normal(0, 10, 7)[frame.day]
    frame["y"] = logistic(frame.x, top, 740, 350) + rng.normal(0, 5.3, 35)
    return Study(
        logistic, frame, {"top": 180, "mid": 700, "scale": 300}, {"top": "(1 | tree) + (1 | day)"}
    )


def growth(seed: int = 0, plots: int = 48) -> Study:
    """Plots of a crop, with a year and a dose, and three correlated effects."""
    rng, frame = np.random.default_rng(seed), _grid(plot=range(plots), x=np.linspace(14, 84, 9))
    year, dose = np.arange(plots) % 3, rng.uniform(0, 2, plots)
    correlation = np.array([[1, 0.6, 0.4], [0.6, 1, 0.5], [0.4, 0.5, 1]])
    own = rng.standard_normal((plots, 3)) @ np.linalg.cholesky(correlation).T * [2.5, 2.5, 0.7]
    own += np.column_stack(
        [
            19 + np.array([0, -5, -1])[year] + 2 * dose,
            55 + np.array([0, -2, 1])[year],
            8.5 + 0 * dose,
        ]
    )
    frame["year"], frame["dose"] = (
        np.array(["1988", "1989", "1990"])[year][frame["plot"]],
        dose[frame["plot"]],
    )
    frame["y"] = logistic(frame.x, *own[frame["plot"]].T) + rng.normal(0, 0.7, len(frame))
    effects = {"top": "year + dose + (1 | plot)", "mid": "year + (1 | plot)", "scale": "(1 | plot)"}
    return Study(logistic, frame, {"top": 20, "mid": 50, "scale": 10}, effects, True)


def sites(seed: int = 0, subjects: int = 1000) -> Study:
    """Subjects within twenty sites, with a dose."""
    rng, frame = (
        np.random.default_rng(seed),
        _grid(subject=range(subjects), x=np.linspace(14, 84, 8)),
    )
    site, dose = np.arange(subjects) % 20, rng.uniform(0, 2, subjects)
    top = 19 + 2 * dose + rng.normal(0, 1.5, 20)[site] + rng.normal(0, 2.5, subjects)
    mid = 55 + rng.normal(0, 2.5, subjects)
    frame["site"], frame["dose"] = site[frame.subject], dose[frame.subject]
    frame["y"] = logistic(frame.x, top[frame.subject], mid[frame.subject], 8.5) + rng.normal(
        0, 0.7, len(frame)
    )
    effects = {"top": "dose + (1 | site) + (1 | subject)", "mid": "(1 | subject)"}
    return Study(logistic, frame, {"top": 20, "mid": 50, "scale": 10}, effects)


STUDIES = {"split plot": split_plot, "crossed": crossed, "growth": growth}
