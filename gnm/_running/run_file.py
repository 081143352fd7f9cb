"""The part of a run's file that makes a `Posterior`: the draws, and the record without them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays.diagnostics import diagnose
from .._storage.log import Reader, Writer, interpreting
from .._types import Array, PathLike
from .record import Description, Mode, MoveUse, Record, Verdict
from .trace import Trace, assemble, pieces

RECORDS = (Description, Mode, MoveUse, Record, Verdict)


class Content(NamedTuple):
    """A file up to its last complete save."""

    latest: dict[str, Any]  # the last value of each key
    trace: Trace
    calls: list[Any]  # the model's outputs since then
    end: int  # the byte at which to go on writing


def frames(rows: Array, record: Record, **more: Any) -> Iterator[dict[str, Any]]:
    """One save. Its draws count only once the last frame, which has the record, is whole."""
    *others, last = pieces(rows)
    for piece in others:
        yield {"draws": piece}
    yield {"draws": last, "record": record._replace(draws=record.draws[:, :0], noise=None), **more}


def read(reader: Reader) -> Content:
    latest: dict[str, Any] = {}
    parts: list[Array] = []
    pending: list[Array] = []
    calls: list[Any] = []
    end = 0
    for frame in reader:
        if "draws" in frame:
            pending.append(frame.pop("draws"))
        if "record" in frame:
            parts = pending if frame.pop("restart", False) else [*parts, *pending]
            pending, calls = [], []
        calls += frame.pop("calls", [])
        latest.update(frame)
        if latest["kind"] != "run":
            raise ValueError(f"{reader.path} holds a sampler's chain: use sampler.load")
        if not pending:
            end = reader.end
    return Content(latest, assemble(parts), calls, end)


def save_record(path: PathLike, record: Record) -> None:
    rows = record.draws
    if record.noise is not None:
        rows = np.concatenate([rows, record.noise], axis=2)
    writer = Writer(path)
    try:
        writer.create([{"kind": "run"}, *frames(rows, record)])
    finally:
        writer.close()


def load_record(path: PathLike) -> Record:
    with interpreting(path), np.errstate(all="ignore"):
        latest, trace, *_ = read(Reader(path, RECORDS))
        record: Record = latest["record"].with_rows(trace.draws)
        _check(record)
        if np.isnan(record.verdict.ess).all():  # saved on the way
            verdict = Verdict(*diagnose(record.draws), record.verdict.reasons)
            record = record._replace(verdict=verdict)
    return record


def _check(record: Record) -> None:
    description, n = record.description, len(record.description.names)
    vectors = [record.mode, *record.verdict[:3], *[mode.location for mode in record.modes]]
    texts = [*description.names, *description.fixed, *(description.groups or [])]
    texts += [*record.notes, *record.verdict.reasons, *[move.name for move in record.moves]]
    if (
        not n
        or record.draws.shape[2] != n
        or any(vector.shape != (n,) for vector in vectors)
        or not all(isinstance(text, str) for text in texts)
        or (record.noise is not None and record.noise.shape[2] != len(description.groups or []))
    ):
        raise ValueError("the parts of the record do not fit together")
