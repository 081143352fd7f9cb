"""Reading the frames of a file, and refusing one that is damaged, foreign or too new."""

from __future__ import annotations

import contextlib
import os
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from .._types import PathLike
from .codec import decode
from .layout import FRAME, HEADER, MAGIC, START, VERSION, header

_PIECE = 2**24


def refused(path: PathLike, why: str) -> ValueError:
    return ValueError(f"{os.fspath(path)} {why}. It was left as it is.")


@contextlib.contextmanager
def interpreting(path: PathLike) -> Iterator[None]:
    """Report frames that are whole but do not hold what the format says as a damaged file."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        if str(error).startswith(os.fspath(path) + " "):
            raise
        cause = f"{type(error).__name__}: {error!s:.120}"
        raise refused(path, f"is damaged: its content is not as expected ({cause})") from error
    except RecursionError:
        raise refused(path, "is damaged: its content is nested too deeply") from None


def read_frames(
    path: PathLike, held: BinaryIO | None = None
) -> Iterator[tuple[dict[str, Any], int]]:
    """Each frame, with the byte after it.

    A writer reads through the file that it holds, since a mandatory lock refuses any other.
    """
    with open(path, "rb", buffering=0) if held is None else contextlib.nullcontext(held) as file:
        synced = _read_header(path, file)
        size, end = os.fstat(file.fileno()).st_size, START
        if size < synced:
            raise refused(path, f"is damaged: it is truncated, to {size:,} of {synced:,} bytes")
        while end < size:
            payload = _read_payload(file, size - end)
            if payload is None:
                if end < synced:
                    raise refused(path, f"is damaged: the checksum fails at byte {end:,}")
                return
            end += FRAME.size + len(payload)
            with interpreting(path):
                frame = {**decode(payload)}
            yield frame, end


def _read_header(path: PathLike, file: BinaryIO) -> int:
    for _ in range(3):  # a running writer may be rewriting it at this moment
        file.seek(0)
        data = file.read(START)
        if not data:
            raise refused(path, "is empty")
        if not MAGIC.startswith(data[: len(MAGIC)]):
            raise refused(path, "is not a gnm file")
        if len(data) < START:
            raise refused(path, "is damaged: it is truncated within its header")
        _, version, synced = HEADER.unpack_from(data)
        if version > VERSION:
            raise refused(
                path,
                f"has format version {version}, but this gnm reads up to {VERSION}: "
                "it needs a newer gnm",
            )
        if version and data == header(synced, version):
            return synced
    raise refused(path, "is damaged: the checksum of its header fails")


def _read_payload(file: BinaryIO, room: int) -> bytes | None:
    """The next payload, or None if it is not whole."""
    head = file.read(FRAME.size)
    if len(head) < FRAME.size:
        return None
    length, expected = FRAME.unpack(head)
    if not 8 < length <= room - FRAME.size:
        return None
    if length <= _PIECE:
        payload = file.read(length)
        return payload if zlib.crc32(payload) == expected else None

    def pieces() -> Iterator[bytes]:
        file.seek(start)
        return (file.read(min(_PIECE, length - done)) for done in range(0, length, _PIECE))

    # Check before keeping anything: an altered length must not decide how much memory we take.
    start, crc = file.tell(), 0
    for piece in pieces():
        crc = zlib.crc32(piece, crc)
    return b"".join(pieces()) if crc == expected else None
