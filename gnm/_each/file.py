"""The file of a `Fits`: a frame that describes them, then one for each chunk."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._files.reader import interpreting, read_frames, refused
from .._files.writer import Writer
from .._types import Array, PathLike
from .chunk import Done
from .table import WORDS, Columns

_PIECE = 2**14  # fits in a frame of a saved result


class About(NamedTuple):
    names: list[str]
    noise_names: list[str]
    derived: list[str]
    shape: tuple[int, ...]
    dims: list[str]
    coords: dict[str, tuple[list[str], Array]]
    noise_text: str
    figure: str  # its name
    entropy: int
    notes: Sequence[str] = ()

    @property
    def outputs(self) -> list[str]:
        return [*self.names, *self.noise_names, *self.derived]

    def blank(self) -> Array:
        return Columns.blank(math.prod(self.shape), len(self.outputs))


class Stored(NamedTuple):
    about: About
    rows: Array
    errors: list[tuple[int, str]]
    identity: dict[str, Any] | None  # None unless it is a checkpoint
    digests: dict[int, int]  # of the chunks that are done, by their first fit
    end: int


def head(about: About, identity: dict[str, Any] | None) -> dict[str, Any]:
    coords = [[name, dims, *_plain(values)] for name, (dims, values) in about.coords.items()]
    return {
        "kind": "fits",
        "about": about._asdict() | {"coords": coords, "notes": list(about.notes)},
        "identity": identity,
    }


def _plain(values: Array) -> tuple[str, Any]:
    """The type, and the values in a form that a file holds."""
    if values.dtype.kind in "mMiub":
        return values.dtype.str, values.astype(np.int64)
    return (
        ("<f8", values.astype(float))
        if values.dtype.kind == "f"
        else ("U", values.astype(str).tolist())
    )


def save(path: PathLike, about: About, rows: Array, errors: list[tuple[int, str]]) -> None:
    def frames() -> Iterator[dict[str, Any]]:
        yield head(about, None)
        for first in range(0, len(rows), _PIECE):
            yield Done(first, 0, rows[first : first + _PIECE], errors * (not first))._asdict()

    writer = Writer(path)
    try:
        writer.create(frames())
    finally:
        writer.close()


def holds_fits(path: PathLike) -> bool:
    with contextlib.closing(read_frames(path)) as frames:  # type: ignore[type-var]
        return str(next(frames, ({}, 0))[0].get("kind")) == "fits"


def read(path: PathLike, held: Any = None) -> Stored:
    with interpreting(path):
        frames = read_frames(path, held)
        first, end = next(frames, ({}, 0))
        if first.get("kind") != "fits":
            raise refused(path, "is not a file of fit_each")
        own = first["about"]
        coords = {k: (dims, np.asarray(v).astype(kind)) for k, dims, kind, v in own["coords"]}
        about = About(**own | {"coords": coords, "shape": tuple(own["shape"])})
        rows, errors, digests = about.blank(), [], {}
        for frame, end in frames:  # noqa: B007
            done = Done(**frame)
            if done.first < 0 or not np.isin(done.rows[:, 0], range(len(WORDS))).all():
                raise ValueError("a chunk has no place, or an unknown status")
            rows[done.first : done.first + len(done.rows)] = done.rows
            errors += [(int(place), str(text)) for place, text in done.errors]
            digests[done.first] = done.digest
    return Stored(about, rows, errors, first["identity"], digests, end)
