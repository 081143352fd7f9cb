"""One mode of a result that has several."""

from __future__ import annotations

import math

import numpy as np

from .._arrays.diagnostics import diagnose
from .._engine.record import Record, Verdict
from .._messages import listing
from .._types import Array
from . import statistics

_FEWEST_EFFECTIVE = 100  # draws, below which a mode's own figures cannot be trusted
_SHORTEST_CHAIN = 100


def labels(record: Record) -> Array:
    """The number of each draw's mode, flat. Without stored labels it is that of the nearest."""
    if record.labels is not None:
        return record.labels.ravel()
    x, unit = statistics.pooled(record.draws), statistics.std(record.draws)
    unit[~(unit > 0)] = 1
    return np.argmin([abs((x - mode.location) / unit).sum(axis=1) for mode in record.modes], axis=0)


def open_in(record: Record, draws: Array) -> dict[str, str]:
    """The open ends of some of the draws: those of the whole that these reach a tenth of."""
    if not record.open_ends or not draws.size:
        return {}
    own, whole = (
        np.ptp(statistics.quantiles(part, [0.025, 0.975]), axis=0) for part in (draws, record.draws)
    )
    narrow = set(np.array(record.description.names)[own < whole / 10])
    return {name: side for name, side in record.open_ends.items() if name not in narrow}


def one_mode(record: Record, number: int) -> Record:
    """The draws of that mode, in their order, cut into chains of equal length."""
    mode, rows = record.modes[number], np.flatnonzero(labels(record) == number)
    chains = max(1, min(len(record.draws), len(rows) // _SHORTEST_CHAIN))
    grid = rows[: len(rows) // chains * chains].reshape(chains, -1)
    draws = statistics.pooled(record.draws)[grid]
    with np.errstate(all="ignore"):
        verdict = Verdict(
            *diagnose(statistics.pooled(record.rows)[grid]), list(record.verdict.reasons)
        )
    if not verdict.ess.min() >= _FEWEST_EFFECTIVE:
        verdict.reasons.append(
            f"This mode has fewer than {_FEWEST_EFFECTIVE} effective draws: raise ess, or bound "
            "the parameters to it."
        )
    evidence = record.evidence
    if evidence is not None and mode.weight > 0:
        evidence = [
            evidence[0] + math.log(mode.weight),
            math.hypot(evidence[1], mode.error / mode.weight),
        ]
    note = f"These are the draws of mode {number}, whose weight is {mode.weight:.3g}."
    return record._replace(
        draws=draws,
        noise=None if record.noise is None else statistics.pooled(record.noise)[grid],
        mode=mode.location,
        verdict=verdict,
        notes=[note, *record.notes],
        modes=[mode._replace(weight=1.0, error=0.0)],
        evidence=evidence,
        labels=None,
        open_ends=(ends := open_in(record, draws)),
        caveats=[f"the data do not determine {listing(ends)}"] * bool(ends),
        computed=record.computed and {name: v.ravel()[grid] for name, v in record.computed.items()},
    )
