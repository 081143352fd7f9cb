"""The table of parameters, for a data frame and for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._engine.record import Record
from .._messages import listing, optional
from .._types import Array
from . import statistics
from .export import variables
from .rounding import rounded

OPEN = "open"
_ESCAPES = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, a bracket or a star would be its argument
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def estimates(draws: Array, sides: Sequence[str | None] = ()) -> list[list[str]]:
    """Mean, sd and the ends of the 95% interval, a row for each parameter.

    One whose interval has open `sides` gets only the limit that the data give.
    """
    std = statistics.std(draws)
    low, high = statistics.quantiles(draws, statistics.tails(0.95))
    rows = []
    for mean, sd, a, b in zip(statistics.mean(draws), std, low, high, strict=True):
        # A few far draws can make the sd wider than the interval, which must keep its digits.
        ends = rounded([a, b], b - a) if 0 < b - a < sd else None
        cells = rounded([mean, sd, a, b], sd)
        rows.append(cells[:2] + (ends or cells[2:]))
    for j, side in enumerate(sides):
        if side:
            end = high[j] if side == "lower" else low[j]
            middle = np.median(draws[:, :, j])
            limit = rounded([end], min(abs(end), abs(end - middle)) or abs(end))[0]
            ends = [limit if side == "upper" else OPEN, limit if side == "lower" else OPEN]
            rows[j] = ["-", "-", *ends]
    return rows


def open_sides(record: Record, names: Sequence[str]) -> list[str | None]:
    return [(record.open_ends or {}).get(name) for name in names]


def _all_draws(record: Record) -> tuple[list[str], Array]:
    found = variables(record)
    return list(found), np.stack(list(found.values()), axis=2)


def to_pandas(record: Record) -> Any:
    (names, draws), verdict = _all_draws(record), record.verdict
    low, median, high = statistics.quantiles(draws, [0.025, 0.5, 0.975])
    columns = {"mean": statistics.mean(draws), "sd": statistics.std(draws)}
    columns |= {"2.5%": low, "median": median, "97.5%": high}
    sides = np.array(open_sides(record, names), str)
    for column in ("mean", "sd", "median"):
        columns[column][sides != "None"] = np.nan
    low[np.isin(sides, ["lower", "both"])], high[np.isin(sides, ["upper", "both"])] = (
        -np.inf,
        np.inf,
    )
    for name, values in (
        ("ESS", verdict.ess),
        ("tail ESS", verdict.tail_ess),
        ("R-hat", verdict.rhat),
    ):
        columns[name] = np.append(values, np.full(len(names), np.nan))[: len(names)]
    return optional("pandas", "to_pandas()").DataFrame(columns, index=names)


def _number(text: str) -> str:
    digits, _, power = text.partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits


def to_latex(record: Record, labels: Mapping[str, str]) -> str:
    statistics.need_draws(record.draws, "to_latex")
    names, draws = _all_draws(record)
    if unknown := labels.keys() - set(names):
        raise ValueError(
            f"labels names {listing(map(repr, sorted(unknown)))}, but the rows are "
            f"{listing(map(repr, names))}"
        )
    lines = [
        r"\begin{tabular}{lcc}",
        r"\hline",
        r"Parameter & Mean $\pm$ sd & 95\% interval \\",
        r"\hline",
    ]
    sides = open_sides(record, names)
    for name, side, cells in zip(names, sides, estimates(draws, sides), strict=True):
        mean, sd, low, high = (cell if cell == OPEN else _number(cell) for cell in cells)
        shown = labels.get(name) or name.translate(str.maketrans(_ESCAPES))
        limits = {"lower": f"$< {high}$", "upper": f"$> {low}$", "both": "not determined"}
        if side:
            lines.append(rf"{shown} & -- & {limits[side]} \\")
        else:
            lines.append(rf"{shown} & ${mean} \pm {sd}$ & $[{low},\ {high}]$ \\")
    if record.verdict.reasons:
        lines.append(r"\multicolumn{3}{l}{Not converged: do not rely on these numbers.} \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])
