"""The comparison's tables and picture."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import MISSING, number, print_table
from benchmarks.scoring import RHAT_LIMIT, Score

# Problem, then sampler.
Results = dict[str, dict[str, Score]]

LABELS = {
    "gnm": "gnm",
    "thesis": "thesis move alone",
    "emcee": "emcee",
    "nuts": "NumPyro NUTS",
    "pypi": "gnm 1.1.0 (PyPI)",
}
_PEERS = ("emcee", "nuts", "pypi")
_FIGURES = {"ess_per_1000_calls": "ESS per 1,000 calls", "ess_per_second": "ESS per second"}
_COLOURS = dict(zip(LABELS, ("#0072b2", "#56b4e9", "#e69f00", "#009e73", "#999999"), strict=True))


def print_tables(results: Results) -> None:
    """Print every table, in Markdown."""
    samplers = list(next(iter(results.values())))

    def table(title: str, cell: Callable[[Score], str]) -> None:
        rows = ([problem, *map(cell, scores.values())] for problem, scores in results.items())
        print_table(title, ["problem", *(LABELS[s] for s in samplers)], rows)

    for figure, title in _FIGURES.items():
        table(title, lambda s, f=figure: number(getattr(s, f)) + s.mark if s.ess else "stuck")
    print(f"ESS is the smallest bulk ESS. A star marks R-hat above {RHAT_LIMIT}.\n")
    if "gnm" in samplers and set(samplers) & set(_PEERS):
        _print_ratios(results, [s for s in samplers if s in _PEERS])
    table("Largest R-hat", lambda s: f"{s.rhat:.3f}{s.mark}" if s.ess else "stuck")
    table(
        "Largest error of a mean / of an sd, in reference sds",
        lambda s: f"{s.mean_error:.3f} / {s.sd_error:.3f}",
    )
    table("Settings", lambda s: s.setting)


def _print_ratios(results: Results, peers: Sequence[str]) -> None:
    """The mean leaves out starred runs, whose ESS means little."""
    rivals = {"best peer": peers, **({"emcee": ["emcee"]} if "emcee" in peers else {})}
    header, columns = ["problem"], []
    for figure, title in reversed(_FIGURES.items()):
        for label, group in rivals.items():
            ratios, cells = [], []
            for scores in results.values():
                best = max(group, key=lambda s, f=figure, row=scores: getattr(row[s], f))
                ours, theirs = getattr(scores["gnm"], figure), getattr(scores[best], figure)
                ratio = ours / theirs if theirs else np.inf
                if not scores[best].mark:
                    ratios.append(ratio)
                name = f" ({LABELS[best]}{scores[best].mark})" if len(group) > 1 else ""
                cells.append(number(ratio) + (name or scores[best].mark))
            mean = np.exp(np.log(ratios).mean()) if ratios else np.nan
            header.append(f"{title}, to {label}")
            columns.append([*cells, number(mean) if np.isfinite(mean) else MISSING])
    rows = zip([*results, "geometric mean, without stars"], *columns, strict=True)
    print_table("Ratio of gnm to its peers", header, rows)


def save_picture(results: Results, path: Path) -> None:
    """Draw both figures on log axes, a row of dots for each problem."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    samplers = list(next(iter(results.values())))
    markers = dict(zip(LABELS, "osD^v", strict=True))
    picture = Figure(figsize=(10, 1.4 + 0.42 * len(results)), layout="constrained")
    panels = picture.subplots(1, 2, sharey=True)

    def style(sampler: str, trusted: bool = True) -> dict[str, object]:
        colour = _COLOURS[sampler]
        return {
            "linestyle": "",
            "marker": markers[sampler],
            "markersize": 10 if sampler == "gnm" else 7,
            "color": colour,
            "markerfacecolor": colour if trusted else "none",
        }

    for axes, (figure, title) in zip(panels, _FIGURES.items(), strict=True):
        for row, scores in enumerate(results.values()):
            for sampler, score in scores.items():
                if score.ess:
                    axes.plot(getattr(score, figure), row, **style(sampler, not score.mark))
        axes.set(xscale="log", xlabel=f"{title} (more is better)", axisbelow=True)
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(results)), list(results))
    panels[0].set_ylim(len(results) - 0.5, -0.5)
    handles = [Line2D([], [], label=LABELS[s], **style(s)) for s in samplers]
    hollow = {**style("gnm", False), "color": "black", "markersize": 7}
    handles.append(Line2D([], [], label=f"hollow: R-hat > {RHAT_LIMIT}", **hollow))
    picture.legend(
        handles=handles, loc="outside upper center", ncols=6, frameon=False, handletextpad=0.1
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=130)
