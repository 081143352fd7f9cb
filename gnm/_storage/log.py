"""An append-only file of checksummed frames. docs/format.md describes it.

The header says up to which byte the file is known to be on disk. Everything before that byte
must be whole, or the file is refused as damaged. Frames after it count as far as they are
whole, so a writer that is killed, or is still writing, leaves a file that opens.
"""

from __future__ import annotations

import contextlib
import os
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .._types import PathLike
from .codec import decode, encode

MAGIC = b"\x89GNM\r\n\x1a\n"
VERSION = 1
_HEADER = struct.Struct("<8sIQ")  # magic, version, synced length; then their CRC-32
_FRAME = struct.Struct("<QI")  # length and CRC-32 of the payload that follows
_START = _HEADER.size + 4
_SYNC_SECONDS = 1.0
_PIECE = 2**24


def _header(length: int) -> bytes:
    fields = _HEADER.pack(MAGIC, VERSION, length)
    return fields + zlib.crc32(fields).to_bytes(4, "little")


def damaged(path: PathLike, cause: object) -> ValueError:
    return ValueError(f"{os.fspath(path)} is damaged: {cause}. It was left as it is.")


@contextlib.contextmanager
def interpreting(path: PathLike) -> Iterator[None]:
    """Report frames that are whole but do not hold what the format says as a damaged file."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        if str(error).startswith(os.fspath(path) + " "):
            raise
        raise damaged(path, f"its content is not as expected ({error!r:.120})") from error
    except RecursionError:
        raise damaged(path, "its content is nested too deeply") from None


class Reader:
    """Iterates over the frames of a file. `end` is the byte after the last frame read."""

    def __init__(self, path: PathLike, records: Iterable[type] = ()) -> None:
        self.path, self.records, self.end = os.fspath(path), tuple(records), _START

    def __iter__(self) -> Iterator[dict[str, Any]]:
        with open(self.path, "rb", buffering=0) as file:
            synced = self._read_header(file)
            size = os.fstat(file.fileno()).st_size
            if size < synced:
                raise damaged(self.path, f"it is truncated, to {size:,} of {synced:,} bytes")
            self.end = _START
            while self.end < size:
                payload = _read_frame(file, size - self.end)
                if payload is None:
                    if self.end < synced:
                        raise damaged(self.path, f"the checksum fails at byte {self.end:,}")
                    return
                self.end += _FRAME.size + len(payload)
                with interpreting(self.path):
                    frame = dict(decode(payload, self.records))
                yield frame

    def _read_header(self, file: BinaryIO) -> int:
        for _ in range(3):  # a running writer may be rewriting it at this moment
            file.seek(0)
            data = file.read(_START)
            if not data.startswith(MAGIC):
                if data and MAGIC.startswith(data):
                    raise damaged(self.path, "it is truncated within its header")
                raise ValueError(f"{self.path} is not a gnm file. It was left as it is.")
            if len(data) < _START:
                raise damaged(self.path, "it is truncated within its header")
            _, version, synced = _HEADER.unpack_from(data)
            if version > VERSION:
                raise ValueError(
                    f"{self.path} has format version {version}, but this gnm reads up to "
                    f"{VERSION}: it needs a newer gnm. It was left as it is."
                )
            if data == _header(synced):
                return synced
        raise damaged(self.path, "the checksum of its header fails")


def _read_frame(file: BinaryIO, room: int) -> bytes | None:
    """The next payload, or None if it is not whole."""
    head = file.read(_FRAME.size)
    if len(head) < _FRAME.size:
        return None
    length, expected = _FRAME.unpack(head)
    if not 8 < length <= room - _FRAME.size:
        return None
    if length > _PIECE:  # an altered length must not decide how much memory we take
        start, crc = file.tell(), 0
        for done in range(0, length, _PIECE):
            crc = zlib.crc32(file.read(min(_PIECE, length - done)), crc)
        if crc != expected:
            return None
        file.seek(start)
    payload = file.read(length)
    return payload if zlib.crc32(payload) == expected else None


class Writer:
    """The one writer of a path. It holds a lock on it from creation to `close`."""

    def __init__(self, path: PathLike) -> None:
        from filelock import FileLock, Timeout

        self.path = Path(os.path.realpath(path))
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {os.fspath(path)}: its folder does not exist")
        if self.path.is_dir():
            raise IsADirectoryError(f"cannot write {os.fspath(path)}: it is a folder")
        self._lock = FileLock(f"{self.path}.lock", timeout=0, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise RuntimeError(
                f"{os.fspath(path)} is in use by another run: wait for it, or choose another path"
            ) from None
        self._file: BinaryIO | None = None
        self.end = self._synced = 0
        self._sync_time = time.monotonic()

    def create(self, frames: Iterable[dict[str, Any]]) -> None:
        """Put a new file with these frames at the path, all at once or not at all."""
        temporary = self.path.with_name(self.path.name + ".tmp")
        self._file, self.end = open(temporary, "wb", buffering=0), _START  # noqa: SIM115
        try:
            for frame in frames:
                self._write(frame)
            self._sync()
            os.fsync(self._file.fileno())
            self._file.close()
            os.replace(temporary, self.path)
        except BaseException:
            self._file.close()
            self._file = None
            temporary.unlink(missing_ok=True)
            raise
        self.resume(self.end)

    def resume(self, end: int) -> None:
        """Go on after byte `end`, dropping whatever a killed writer left there."""
        self._file = open(self.path, "r+b", buffering=0)  # noqa: SIM115
        self._file.truncate(end)
        self.end = self._synced = end

    def append(self, frame: dict[str, Any]) -> None:
        self._write(frame)
        if time.monotonic() > self._sync_time + _SYNC_SECONDS:
            self._sync()

    def close(self) -> None:
        try:
            if self._file is not None:
                with self._file:
                    if self.end > self._synced:
                        self._sync()
        finally:
            self._file = None
            self._lock.release()

    def _write(self, frame: dict[str, Any]) -> None:
        buffers, crc = encode(frame), 0
        length = sum(map(len, buffers))
        if length < _PIECE:
            buffers = [b"".join(buffers)]
        for buffer in buffers:
            crc = zlib.crc32(buffer, crc)
        self._write_at(self.end, [_FRAME.pack(length, crc) + buffers[0], *buffers[1:]])
        self.end += _FRAME.size + length

    def _write_at(self, offset: int, buffers: list[Any]) -> None:
        assert self._file is not None
        try:
            self._file.seek(offset)
            for buffer in buffers:
                view = memoryview(buffer)
                while len(view):
                    view = view[self._file.write(view) :]
        except OSError as error:
            raise OSError(
                error.errno, f"{error.strerror}. The last complete save is kept", str(self.path)
            ) from None

    def _sync(self) -> None:
        assert self._file is not None
        os.fsync(self._file.fileno())
        self._write_at(0, [_header(self.end)])
        self._synced, self._sync_time = self.end, time.monotonic()


def set_aside(path: Path) -> None:
    """Rename chain.dat to chain.1.dat, or to the first such name that is free."""
    number = 1
    while (other := path.with_name(f"{path.stem}.{number}{path.suffix}")).exists():
        number += 1
    path.rename(other)
