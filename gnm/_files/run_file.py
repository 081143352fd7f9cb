"""The part of a run's file that makes a `Posterior`: the draws, and the record without them.

The keys here are those of docs/format.md. They are spelt out, and not taken from the types in
`record`, so that files keep opening when those change.
"""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from .._arrays.diagnostics import diagnose
from .._data.formulas import Levels
from .._data.sets import Sets
from .._engine.record import Description, Mode, MoveUse, Record, Verdict
from .._types import Array, PathLike
from . import saves
from .reader import interpreting
from .writer import Writer

T = TypeVar("T")


def save_record(path: PathLike, record: Record) -> None:
    writer = Writer(path)
    try:
        writer.create(saves.frames(record.rows, 0, {"kind": "run", "result": stored(record)}))
    finally:
        writer.close()


def load_record(path: PathLike) -> Record:
    with interpreting(path), np.errstate(all="ignore"):
        latest, trace, *_ = saves.read(path, "run")
        record = restored(latest["result"], trace.draws)
        if trace.length and np.isnan(record.verdict.ess).all():  # saved on the way
            verdict = Verdict(*diagnose(record.rows), record.verdict.reasons)
            record = record._replace(verdict=verdict)
    return record


def stored(record: Record) -> dict[str, Any]:
    description, verdict = record.description, record.verdict
    return {
        "names": description.names,
        "fixed": list(description.fixed.items()),
        "groups": description.groups,
        "residuals": description.residuals,
        "dropped": description.dropped,
        "noise_names": description.noise_names,
        "noise_text": description.noise_text,
        "sets": None if description.sets is None else list(description.sets),
        "bounds": description.bounds,
        "effects": [list(levels) for levels in description.effects],
        "computed": None if record.computed is None else list(record.computed.items()),
        "figure": record.figure,
        "mode": record.mode,
        "ess": verdict.ess,
        "tail_ess": verdict.tail_ess,
        "rhat": verdict.rhat,
        "reasons": verdict.reasons,
        "notes": record.notes,
        "call_count": record.calls,
        "moves": [[move.name, move.share, move.acceptance] for move in record.moves],
        "modes": [[mode.location, mode.weight, mode.error] for mode in record.modes],
        "starts": record.starts,
        "evidence": record.evidence,
        "searched": record.searched,
        "copies": record.copies,
        "labels": record.labels,
        "open_ends": list((record.open_ends or {}).items()),
        "priors": list((record.priors or {}).items()),
        "caveats": list(record.caveats),
    }


def restored(result: dict[str, Any], rows: Array) -> Record:
    names, evidence = _texts(result["names"]), result["evidence"]
    labels, bounds, computed = (result.get(key) for key in ("labels", "bounds", "computed"))
    groups = None if result["groups"] is None else _texts(result["groups"])
    own = None if result.get("noise_names") is None else _texts(result["noise_names"])
    columns = len(names) + len((groups or []) if own is None else own)
    if not names or not result["modes"] or rows.shape[2] < columns:
        raise ValueError("the result does not fit its draws")

    def vector(value: Any) -> Array:
        return _only(np.ndarray, value).astype(float).reshape(len(names))

    def diagnostic(value: Any) -> Array:
        """Before version 3 it left out the noise."""
        size = columns if np.size(result["ess"]) == columns else len(names)
        return _only(np.ndarray, value).astype(float).reshape(size)

    return Record(
        description=Description(
            names=names,
            fixed={_only(str, name): float(value) for name, value in result["fixed"]},
            groups=groups,
            residuals=_count(result["residuals"]),
            dropped=_count(result["dropped"]),
            noise_names=own,
            noise_text=_only(str, result.get("noise_text", "")),
            sets=None if result.get("sets") is None else Sets(*map(_texts, result["sets"])),
            bounds=None
            if bounds is None
            else _only(np.ndarray, bounds).astype(float).reshape(2, len(names)),
            effects=tuple(
                Levels(_only(str, factor), _texts(own), _texts(terms))
                for factor, own, terms in result.get("effects", ())
            ),
        ),
        draws=rows,
        noise=None,
        mode=vector(result["mode"]),
        verdict=Verdict(
            ess=diagnostic(result["ess"]),
            tail_ess=diagnostic(result["tail_ess"]),
            rhat=diagnostic(result["rhat"]),
            reasons=_texts(result["reasons"]),
        ),
        notes=_texts(result["notes"]),
        calls=_count(result["call_count"]),
        moves=[MoveUse(_only(str, name), float(a), float(b)) for name, a, b in result["moves"]],
        modes=[Mode(vector(x), float(a), float(b)) for x, a, b in result["modes"]],
        starts=_count(result["starts"]),
        evidence=None if evidence is None else [float(evidence[0]), float(evidence[1])],
        searched=_only(str, result.get("searched", "start")),
        copies=_count(result.get("copies", 0)),
        labels=None if labels is None else _only(np.ndarray, labels).reshape(rows.shape[:2]),
        figure=_only(str, result.get("figure", "")),
        computed=computed
        and {
            _only(str, name): _only(np.ndarray, values).astype(float).reshape(rows.shape[:2])
            for name, values in computed
        },
        open_ends=dict(map(_texts, result.get("open_ends", []))),
        priors=dict(map(_texts, result.get("priors", []))),
        caveats=_texts(result.get("caveats", [])),
    ).with_rows(rows)


def _only(kind: type[T], value: Any) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"expected {kind.__name__}, got {type(value).__name__}")
    return value


def _texts(value: Any) -> list[str]:
    return [_only(str, text) for text in _only(list, value)]


def _count(value: Any) -> int:
    if not 0 <= _only(int, value) < 2**63:
        raise ValueError("a count is out of range")
    return value
