"""The summary: one list of tables and paragraphs, written as text and as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._engine.open_ends import PRESSED
from .._engine.record import Record
from .._messages import listing
from .._noise.gaussian import Inferred, Known
from . import statistics, tables
from .combinations import determined
from .members import families, leading
from .modes import labels, open_in
from .rounding import rounded, with_error

_WIDTH = 100
_LONGEST_NAME = 30
_MOST_MODES, _MOST_PRIORS = 10, 4
_MOST_ROWS = 16  # of the parameters of single data sets
_TABLED_WEIGHT = 0.05
_MOST_COORDINATES = 12
_CORRELATIONS, _MOST_CORRELATED = 3, 500


class Table(NamedTuple):
    """The first row is the header, and the first column holds names."""

    rows: list[list[str]]


class Paragraph(NamedTuple):
    text: str
    lead: str = ""  # opening words, which HTML sets in bold
    item: bool = False


class Summary(str):
    """Text that shows without quotes at a prompt, and as HTML in a notebook."""

    _html: str
    _record: Record

    def to_pandas(self) -> Any:
        """A row for each parameter, with the figures of the table unrounded. Needs pandas."""
        return tables.to_pandas(self._record)

    def to_latex(self, labels: Mapping[str, str] | None = None) -> str:
        """A tabular environment of each mean, sd and 95% interval.

        Names are escaped. `labels` gives LaTeX of your own for some of them.
        """
        return tables.to_latex(self._record, labels or {})

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(record: Record) -> Summary:
    blocks: list[Table | Paragraph] = [*_verdict(record), *_parameters(record)]
    blocks += [*_setting(record), *_modes(record)]
    blocks += [Paragraph(note, "Note:") for note in [*_at_bounds(record), *record.notes]]
    text = "\n".join(map(_as_text, blocks))
    summary = Summary(text.replace("\n\n\n", "\n\n").strip("\n"))
    summary._record = record
    # The classes keep MathJax from reading a name such as a$b$ as a formula.
    body = "\n".join(map(_as_html, blocks))
    summary._html = f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'
    return summary


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _figure(value: float, form: str) -> str:
    if math.isnan(value):
        return "-"
    return format(value, form if abs(value) < 1e9 else ".1e")


def _verdict(record: Record) -> list[Paragraph]:
    chains, draws, _ = record.draws.shape
    size = f"{_counted(chains, 'chain')} of {_counted(draws, 'draw')}" if draws else "No draws"
    size += f" from {_counted(record.calls, 'model call')}."
    reasons = [Paragraph(reason, item=True) for reason in record.verdict.reasons]
    if reasons:
        return [Paragraph(f"do not rely on these numbers. {size}", "NOT CONVERGED:"), *reasons]
    if record.caveats:
        return [Paragraph(f"{', and '.join(record.caveats)}. {size}", "Converged, but")]
    return [Paragraph(f"the chains agree and are long enough. {size}", "Converged:")]


def _parameters(record: Record) -> list[Table | Paragraph]:
    names, verdict = record.description.names, record.verdict
    if not record.draws.size:
        rows = [["", "best point found"]]
        best = [list(row) for row in zip(names, rounded(record.mode, 0), strict=True)]
        return [Table(rows + (best[:_MOST_ROWS] if record.description.sets else best))]
    rows = [["", "mean", "sd", "2.5%", "97.5%", "ESS", "tail ESS", "R-hat"]]
    sides = tables.open_sides(record, sampled := [*names, *record.description.of_noise])
    every = zip(sampled, tables.estimates(record.rows, sides), strict=True)
    for j, (name, cells) in enumerate(every):
        figures = ["", "", ""]  # an older file has none for the noise
        if j < len(verdict.ess):
            sizes = [_figure(verdict.ess[j], ".0f"), _figure(verdict.tail_ess[j], ".0f")]
            figures = [*sizes, _figure(verdict.rhat[j], ".3f")]
        rows.append([name, *cells, *figures])
    for name, values in (record.computed or {}).items():
        rows.append([name, *tables.estimates(values[:, :, None])[0], "", "", ""])
    if record.description.sets is None:
        return [Table(rows)]
    named, first = {row[0]: row for row in rows[1:]}, leading(record)
    blocks: list[Table | Paragraph] = [Table([rows[0], *map(named.pop, first)])] if first else []
    if len(named) <= _MOST_ROWS and not record.description.effects:
        return [*blocks, Table([rows[0], *named.values()])] if named else blocks
    places = {name: j for j, name in enumerate(sampled)}
    means, sds = statistics.mean(record.rows), statistics.std(record.rows)
    undetermined = record.open_ends or {}
    if limits := [row for name, row in named.items() if name in undetermined][:_MOST_ROWS]:
        blocks.append(Table([rows[0], *limits]))
    over = (
        "effects"
        if record.description.effects
        else f"over {len(record.description.sets.labels):,} sets"
    )
    rows = [[over, "lowest mean", "highest", "median sd", "least ESS", "worst R-hat"]]
    for base, family in families(record).items():
        members = (name for name in family.names if name not in undetermined)
        if own := [places[name] for name in members if name in places]:
            cells = rounded([means[own].min(), means[own].max(), sd := np.median(sds[own])], sd)
            worst = _figure(verdict.ess[own].min(), ".0f"), _figure(verdict.rhat[own].max(), ".3f")
            name = base if record.description.effects else f"{base}[...]"
            rows.append([name, *cells, *worst])
    return [*blocks, Table(rows)]


def _setting(record: Record) -> list[Paragraph]:
    about = record.description
    lines = []
    if about.fixed:
        values = ", ".join(f"{name} = {value:.15g}" for name, value in about.fixed.items())
        lines.append(Paragraph(f"{values}.", "Fixed:"))
    data = _counted(about.residuals, "residual")
    if about.sets is not None:
        data += f" in {_counted(len(about.sets.labels), 'curve' if about.effects else 'set')}"
    if about.dropped:
        data += f"; {_counted(about.dropped, 'observation')} left out as NaN or masked"
    lines.append(Paragraph(f"{data}.", "Data:"))
    noise = about.noise_text or (Known if about.groups is None else Inferred).text
    if len(about.groups or []) > 1:
        noise += f"; {len(about.groups or [])} groups"
    lines.append(Paragraph(f"{noise}.", "Noise:"))
    correlations = [name for name in about.names if ".corr" in name][:1]
    stated = [*(record.open_ends or ()), *correlations, *about.of_noise]
    if shown := [name for name in stated if name in (record.priors or {})]:
        priors = [f"{name} is {(record.priors or {})[name]}" for name in shown[:_MOST_PRIORS]]
        priors += ["the rest are in post.default_priors"] * (len(shown) > _MOST_PRIORS)
        lines.append(Paragraph(f"{'; '.join(priors)}.", "Default prior:"))
    if record.figure:
        lines.append(Paragraph(f"{record.figure}.", "Best fit:"))
    if combinations := determined(record):
        lines.append(Paragraph(f"{'; '.join(combinations)}.", "Determined together:"))
    if pairs := _correlations(record):
        lines.append(Paragraph(f"{pairs}.", "Strongest correlations:"))
    moves = [
        f"{move.name} ({_figure(move.share, '.0%')} of steps, "
        f"{_figure(move.acceptance, '.0%')} accepted)"
        for move in record.moves
    ]
    if moves:
        lines.append(Paragraph(f"{', '.join(moves)}.", "Moves:"))
    if record.evidence is not None:
        copies = ", without the copies of the fit" * bool(record.copies)
        lines.append(Paragraph(f"{with_error(*record.evidence)}{copies}.", "Log evidence:"))
    return lines


def _correlations(record: Record) -> str:
    """Between the model's parameters. Of many sets it takes the shared ones and the first set's."""
    names, sets = record.description.names, record.description.sets
    shared = set(leading(record))
    columns = [
        j
        for j, name in enumerate(names)
        if name in shared or (sets and name.endswith(f"[{sets.labels[0]}]"))
    ]
    names, draws = [names[j] for j in columns], record.draws[:, :, columns[:_MOST_CORRELATED]]
    if len(names) < 2 or len(statistics.pooled(draws)) < 10:
        return ""
    with np.errstate(all="ignore"):
        white = (draws - statistics.mean(draws)) / statistics.std(draws)
        i, j = np.triu_indices(draws.shape[2], 1)
        r = np.nan_to_num(statistics.cov(white)[i, j])
    return "; ".join(
        f"{names[i[k]]} and {names[j[k]]} {r[k]:+.{2 + (abs(r[k]) > 0.99) * 2}f}"
        for k in np.argsort(-np.abs(r), kind="stable")[:_CORRELATIONS]
    )


def _at_bounds(record: Record) -> list[str]:
    """An end of an interval is set by a bound if the density has hardly fallen there."""
    about = record.description
    if about.bounds is None or len(statistics.pooled(record.draws)) < 100:
        return []
    ends, shoulders = np.split(statistics.quantiles(record.draws, [0.025, 0.975, 0.16, 0.84]), 2)
    pressed = np.abs(ends - about.bounds) < PRESSED * np.abs(shoulders - ends)
    own = [f"{about.names[j]} ({about.bounds[side, j]:.6g})" for j, side in np.argwhere(pressed.T)]
    return [f"A bound, and not the data, sets an end of the interval of {listing(own)}."] * bool(
        own
    )


def _modes(record: Record) -> list[Table | Paragraph]:
    modes, names = record.modes, record.description.names
    search = {
        "prior": f"{len(modes)} found in a search of the whole prior.",
        "descent": f"{len(modes)} found. To save calls, only the start's basin was explored.",
        "frugal": f"{len(modes)} found in a short search, since the fit near the start was poor.",
        "sets": f"{len(modes)} found in a search of each set, and of the shared parameters.",
        "each set": f"{len(modes)} found in a search of each set. The shared parameters were not "
        "searched, since the sets have too few points.",
        "effects": f"{len(modes)} found in a search of one common curve, and then of each level of "
        "the main factor.",
        "wide": f"{len(modes)} found in a wide search around the start.",
    }.get(
        record.searched,
        "only the start's neighbourhood was explored; pass starts= to look for others.",
    )
    if record.starts:
        search = f"{len(modes)} found from {_counted(record.starts, 'further starting point')}."
    if len(modes) < 2:
        return [Paragraph(search, "Modes:")]
    caution = " A mean over several modes may lie in none of them: see select_mode()."
    blocks: list[Table | Paragraph] = [Paragraph(search + caution, "Modes:")]
    x, own = statistics.pooled(record.draws), labels(record)
    for i, mode in enumerate(modes[:_MOST_MODES]):
        draws, known = x[own == i][None], 0 < mode.error < math.inf
        weight = with_error(mode.weight, mode.error) if known else _figure(mode.weight, ".3g")
        place = [
            f"{name} = {rounded([value], error)[0]}"
            for name, value, error in zip(names, mode.location, statistics.std(draws), strict=True)
        ]
        if len(place) > _MOST_COORDINATES:
            place[_MOST_COORDINATES:] = ["..."]
        blocks.append(Paragraph(f"mode {i}: weight {weight} at {', '.join(place)}", item=True))
        if mode.weight >= _TABLED_WEIGHT and draws.size:
            cells = tables.estimates(draws, list(map(open_in(record, draws).get, names)))
            rows = [[name, *row] for name, row in zip(names, cells, strict=True)]
            blocks.append(Table([[f"mode {i}", "mean", "sd", "2.5%", "97.5%"], *rows]))
    if len(modes) > _MOST_MODES:
        blocks.append(Paragraph(f"{len(modes) - _MOST_MODES} more in post.modes", item=True))
    return blocks


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _as_text(block: Table | Paragraph) -> str:
    if isinstance(block, Paragraph):
        text = _printable(" ".join([*block.lead.split(), *block.text.split()]))
        first, rest = ("  - ", "    ") if block.item else ("", "  ")
        text = text.replace(" = ", "\0=\0")  # so that no line ends between a name and its value
        return textwrap.fill(
            text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
        ).replace("\0", " ")
    names, *columns = zip(*block.rows, strict=True)
    shown = [_printable(name) for name in names]
    indent = min(max(map(len, shown)), _LONGEST_NAME)
    # Columns that do not fit continue in a second table below, so that no digit is cut.
    parts: list[list[str]] = []
    for column in columns:
        width = max(map(len, column)) + 2
        if not parts or indent + len(parts[-1][0]) + width > _WIDTH:
            parts.append([""] * len(column))
        parts[-1] = [line + cell.rjust(width) for line, cell in zip(parts[-1], column, strict=True)]
    lines = [""]
    for part in parts:
        for label, line in zip(shown, part, strict=True):
            if not line.strip():
                continue
            if len(label) > indent:
                lines += textwrap.wrap(label, _WIDTH)
                label = ""
            lines.append((label.ljust(indent) + line).rstrip())
        lines.append("")
    return "\n".join(lines)


def _escape(text: str) -> str:
    # JupyterLab ignores the MathJax classes, but finds no formula across elements.
    return html.escape(text).replace("$", "<span>$</span>")


def _as_html(block: Table | Paragraph) -> str:
    if isinstance(block, Paragraph):
        text = _escape(block.text).replace(" +- ", " &plusmn; ")
        if block.item:
            return f'<p style="margin: 0.2em 0 0.2em 1.5em">&bull; {text}</p>'
        return f'<p style="margin: 0.2em 0"><strong>{block.lead}</strong> {text}</p>'
    header, *rows = ([_escape(cell) for cell in row] for row in block.rows)
    right = 'style="text-align: right"'
    head = "".join(f"<th {right}>{cell}</th>" for cell in header)
    body = "\n".join(
        f'<tr><th style="text-align: left">{name}</th>'
        + "".join(f"<td {right}>{cell}</td>" for cell in cells)
        + "</tr>"
        for name, *cells in rows
    )
    return f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"
