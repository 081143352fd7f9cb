"""Writing frames so that a kill or a full disk at any moment leaves the last whole save."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import shutil
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .._types import PathLike
from . import lock
from .codec import encode
from .layout import FRAME, START, header

Frames = Iterable[dict[str, Any]]

_SYNC_SECONDS = 1.0
_JOINED = 2**20  # bytes of a frame that is written in one call


class Writer:
    """The one writer of a path, from its creation to `close`. `end` is where its saves end."""

    def __init__(self, path: PathLike) -> None:
        self._name, self.path = os.fspath(path), Path(os.path.realpath(path))
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {self._name}: its folder does not exist")
        if self.path.is_dir():
            raise IsADirectoryError(f"cannot write {self._name}: it is a folder")
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"cannot write {self._name}: it is not a regular file")
        self._draft = self.path.with_name(f".{self.path.name}.gnm-draft")
        self._file: io.FileIO | None = None
        self.end = self._synced = 0
        self._failed = False
        self._sync_time = time.monotonic()
        if self.path.exists():
            with self._reporting():
                self._file = lock.acquire(self.path)

    @property
    def file(self) -> Any:
        """The file that it holds, if there is one."""
        return self._file

    @property
    def found(self) -> bool:
        """Whether there is a file at the path, and it is not empty."""
        return self._file is not None and os.fstat(self._file.fileno()).st_size > 0

    def create(self, frames: Frames, keep_old: bool = False) -> Path | None:
        """Put a new file with these frames at the path, all at once or not at all.

        With `keep_old`, a file that is there gets a numbered name, which is returned.
        """
        aside = _numbered(self.path) if keep_old and self.found else None
        with self._reporting():
            draft = lock.acquire(self._draft, create=True)
            try:
                if self._file is None and self.path.exists():  # two runs began at once
                    raise BlockingIOError
                draft.truncate(0)
                end = _write_frames(draft, START, frames)
                _write(draft, 0, header(end))
                _to_disk(draft)
                self._install(draft, end, aside)
            finally:
                if draft is not self._file:
                    if sys.platform == "win32":  # which unlinks no open file
                        lock.release(draft)
                    with contextlib.suppress(OSError):
                        self._draft.unlink()
                    lock.release(draft)
        return aside

    def _install(self, draft: io.FileIO, end: int, aside: Path | None) -> None:
        old = self._file
        with contextlib.suppress(OSError):
            shutil.copymode(self.path, self._draft)
        if sys.platform == "win32":  # which renames no open file
            lock.release(old)
            lock.release(draft)
        try:
            if aside:
                self.path.rename(aside)
            os.replace(self._draft, self.path)
        finally:  # Ctrl-C may come just after the renaming
            if not self._draft.exists():
                self._file, self.end, self._synced, self._failed = draft, end, end, False
                lock.release(old)
            if draft.closed and self.path.exists():
                self._file = lock.acquire(self.path)
        with contextlib.suppress(OSError):  # not every system can sync a folder
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def resume(self, end: int) -> None:
        """Go on after byte `end`, dropping whatever a killed writer left there or beside it."""
        assert self._file is not None
        self.end = end
        with self._reporting():
            self._sync()
            self._file.truncate(end)
        with contextlib.suppress(OSError):
            self._draft.unlink()

    def append(self, frames: Frames) -> None:
        """Add one save. After an exception, the next one takes its place."""
        assert self._file is not None
        with self._reporting():
            if self._failed:
                raise OSError(errno.EIO, "An earlier write did not reach the disk")
            try:
                self.end = _write_frames(self._file, self.end, frames)
            except BaseException:
                with contextlib.suppress(OSError):
                    self._file.truncate(self.end)
                raise
            if time.monotonic() > self._sync_time + _SYNC_SECONDS:
                self._sync()

    def close(self) -> None:
        try:
            if self.end > self._synced and not self._failed:
                with self._reporting():
                    self._sync()
        finally:
            lock.release(self._file)

    def _sync(self) -> None:
        assert self._file is not None
        try:
            _to_disk(self._file)
        except OSError:
            # The system may have dropped the bytes, and would report success the next time. So
            # the file ends at the last good sync, and this writer adds nothing more.
            self.end, self._failed = self._synced or self.end, True
            with contextlib.suppress(OSError):
                self._file.truncate(self.end)
            raise
        _write(self._file, 0, header(self.end))
        self._synced, self._sync_time = self.end, time.monotonic()

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except BlockingIOError:
            raise RuntimeError(
                f"{self._name} is in use by another run: wait for it, or choose another path"
            ) from None
        except OSError as error:
            kept = ". The last complete save is kept" if self.found else ""
            raise OSError(error.errno, f"{error.strerror}{kept}", self._name) from None


def _to_disk(file: io.FileIO) -> None:
    if sys.platform == "darwin":  # where fsync stops at the drive's cache
        import fcntl

        with contextlib.suppress(OSError):  # not every file system has it
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    os.fsync(file.fileno())


def _write_frames(file: io.FileIO, offset: int, frames: Frames) -> int:
    for frame in frames:
        buffers, crc = encode(frame), 0
        for buffer in buffers:
            crc = zlib.crc32(buffer, crc)
        length = sum(map(len, buffers))
        buffers.insert(0, FRAME.pack(length, crc))
        for buffer in [b"".join(buffers)] if length < _JOINED else buffers:
            _write(file, offset, buffer)
            offset += len(buffer)
    return offset


def _write(file: io.FileIO, offset: int, buffer: Any) -> None:
    file.seek(offset)
    view = memoryview(buffer)
    while len(view):
        view = view[file.write(view) :]


def _numbered(path: Path) -> Path:
    """chain.1.dat for chain.dat, or the first such name that is free."""
    number = 1
    while (other := path.with_name(f"{path.stem}.{number}{path.suffix}")).exists():
        number += 1
    return other
