"""A file as a series of saves, each with the draws that are new and the values that have changed.

A save says at which step its draws begin, so one that is repeated after Ctrl-C does no harm.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .. import _checks
from .._arrays.trace import Trace, assemble, pieces
from .._types import Array, PathLike
from .reader import read_frames, refused
from .writer import Frames, Writer

_SPARE = 2**22  # bytes of outdated saves that are not worth a rewrite
_OTHER_KIND = {
    "run": "holds a Posterior, not a sampler's chain: open it with gnm.load",
    "fits": "holds the maps of fit_each: open it with gnm.load",
    "sampler": "holds a sampler's chain, not a Posterior: open it with sampler.load",
}


class Content(NamedTuple):
    """A file up to its last complete save."""

    latest: dict[str, Any]  # the last value of each key
    trace: Trace
    calls: list[Any]  # the model's outputs since the last save of the state
    end: int  # the byte at which to go on writing


def frames(rows: Array, at: int, values: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """One save, of draws (chains, steps, columns) that begin at step `at`."""
    *others, last = pieces(rows)
    for piece in others:
        yield {"at": at, "draws": piece, "more": True}
        at += piece.shape[1]
    yield {"at": at, "draws": last, **values}


def read(path: PathLike, kind: str, journal: bool = False, file: BinaryIO | None = None) -> Content:
    """Content that is not as the format says raises what `interpreting` reports."""
    latest: dict[str, Any] = {}
    parts: list[Array] = []
    pending: list[tuple[int, Array]] = []
    calls: list[Any] = []
    length = end = 0
    for frame, after in read_frames(path, file):
        if "draws" in frame:
            pending.append((frame.pop("at"), _checked(frame.pop("draws"))))
        if frame.get("more"):
            continue
        for at, part in pending:
            if not 0 <= at <= length:
                raise ValueError("the pieces of the draws do not join")
            while parts and (length > at or not at):
                last = parts.pop()
                length -= last.shape[1]
                if length < at:
                    parts.append(last[:, : at - length])
            parts.append(part)
            length = at + part.shape[1]
            calls = []
        new = frame.pop("calls", [])
        calls += new if journal else []
        if true_calls := frame.pop("true_calls", None):  # these add up, and are never outdated
            latest.setdefault("true_calls", []).extend(true_calls if journal else [])
        latest.update(frame)
        if latest["kind"] != kind:
            raise refused(path, _OTHER_KIND[latest["kind"]])
        pending, end = [], after
    return Content(latest, assemble(parts), calls, end)


def _checked(draws: Array) -> Array:
    chains, _, columns = draws.shape
    if draws.dtype != np.float64 or not (columns and 0 < chains <= _checks.MAX_CHAINS):
        raise ValueError("the draws have the wrong type or shape")
    return draws


class Compactor:
    """Rewrites a file once most of it is outdated, which keeps the total cost linear."""

    def __init__(self) -> None:
        self._overhead = 0  # bytes beside the draws, after the last rewrite

    def rewrite(
        self, writer: Writer, draws: Array, whole: Callable[[], Frames], anyway: bool = False
    ) -> bool:
        """Whether it has replaced the file by `whole()`."""
        if not anyway and writer.end <= 2 * (draws.nbytes + self._overhead) + _SPARE:
            return False
        done = False
        with contextlib.suppress(OSError):  # no room for a copy, but appending may still work
            writer.create(whole())
            done = True
        self._overhead = writer.end - draws.nbytes
        return done
