"""The model inside a pickled result. The draws must open even where it cannot."""

from __future__ import annotations

import io
import opcode
import pickle
import sys
import types
from typing import Any

DROPPED = object()

# Where release 0.1 had the types of a curve.
_MOVED = {
    "gnm._target.curve": "gnm._model.curve",
    "gnm._target.observations": "gnm._data.observations",
    "gnm._target.signature": "gnm._data.signature",
}


_VERSION = f"{sys.implementation.name} {sys.version_info[0]}.{sys.version_info[1]}"


class _OtherPython(Exception):
    """The payload holds bytecode, which would crash any other version of Python."""


class _Unpickler(pickle.Unpickler):
    written_by: str | None = None  # unknown for release 0.1

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(_MOVED.get(module, module), name)
        if name != "_builtin_type" or self.written_by == _VERSION:
            return found
        return lambda kind: self._code if kind == "CodeType" else found(kind)

    def _code(self, *fields: Any) -> types.CodeType:
        bytecode = next(field for field in fields if isinstance(field, bytes))
        if self.written_by is not None or not _is_our_bytecode(bytecode):
            raise _OtherPython
        return types.CodeType(*fields)


def _is_our_bytecode(code: bytes) -> bool:
    """Whether each instruction is known, and has the empty cache entries that this Python needs."""
    caches, place, names = getattr(opcode, "_inline_cache_entries", {}), 0, set()
    while place < len(code):
        names.add(name := opcode.opname[code[place]])
        count = caches.get(name, 0) if isinstance(caches, dict) else caches[code[place]]
        if name.startswith(("<", "CACHE")) or any(code[place + 2 : place + 2 + 2 * count]):
            return False
        place += 2 + 2 * count
    return sys.version_info < (3, 11) or "RESUME" in names


def pack(model: Any) -> tuple[str, bytes] | None:
    import cloudpickle

    try:
        return _VERSION, cloudpickle.dumps(model)
    except Exception:  # whatever the model holds, the draws are still worth keeping
        return None


def unpack(packed: tuple[str, bytes] | bytes | None) -> Any:
    """The object, or `DROPPED` if it cannot be used here."""
    if packed is None:
        return None
    written_by, payload = packed if isinstance(packed, tuple) else (None, packed)
    reader = _Unpickler(io.BytesIO(payload))
    reader.written_by = written_by
    try:
        return reader.load()
    except Exception:  # another Python, or a module that is missing or has changed
        return DROPPED
