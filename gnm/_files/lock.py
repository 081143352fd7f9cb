"""An exclusive lock on a data file itself.

The system drops it when its process ends, however that happens, so there is no lock file to
leave behind. Readers take no lock and are not held up.
"""

from __future__ import annotations

import contextlib
import errno
import io
import os
import sys
import weakref
from pathlib import Path

_BUSY = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_held: weakref.WeakSet[io.FileIO] = weakref.WeakSet()

if sys.platform == "win32":
    import msvcrt

    def _set(file: io.FileIO, locked: bool) -> None:
        file.seek(2**40)  # these locks stop readers too, so take a byte far past the data
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set(file: io.FileIO, locked: bool) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)

    def _disown() -> None:
        """A forked worker that outlives a killed run must not keep its file locked."""
        for file in list(_held):
            file.close()

    os.register_at_fork(after_in_child=_disown)


def acquire(path: Path, create: bool = False) -> io.FileIO:
    """Open a file for writing. Raises `BlockingIOError` if it has a writer already."""
    flags = os.O_CREAT if create else 0
    file = io.FileIO(path, "r+", opener=lambda name, mode: os.open(name, mode | flags, 0o666))
    try:
        try:
            _set(file, True)
        except OSError as error:
            # Some cluster file systems have no locks. A run there is still worth saving.
            if error.errno in _BUSY:
                raise BlockingIOError from None
        if not is_at(file, path):  # its writer has just put another file in its place
            raise BlockingIOError
    except BaseException:
        file.close()
        raise
    _held.add(file)
    return file


def is_at(file: io.FileIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def release(file: io.FileIO | None) -> None:
    if file is not None and not file.closed:
        with file, contextlib.suppress(OSError):
            _set(file, False)
