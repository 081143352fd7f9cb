"""The model inside a pickled result. The draws must open even where it cannot."""

from __future__ import annotations

import importlib
import io
import opcode
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any

DROPPED = object()

# The strings in these two tables are in users' files, so they follow no renaming.
# Modules whose objects open as they are: a record's parts, and wrappers of the user's callables.
_UNCHANGED = (
    "gnm._running.record",
    "gnm._engine.record",
    "gnm._data.sets",
    "gnm._data.foreign",
    "gnm._data.forms",
    "gnm._data.units",
    "gnm._density.tabulated",
)
# What a sampler of release 0.1, and then one of 0.2, names to the user's own unpickler.
_IN_A_SAMPLER = {
    "gnm._moves.backoff": "BackOff",
    "gnm._moves.gaussian": "Gaussian",
    "gnm._running.saves": "Compactor",
    "gnm._running.thesis": "Chains",
    "gnm._running.thesis_file": "ChainFile _Held",
    "gnm._running.trace": "Trace",
    "gnm._target.coordinates": "Coordinates",
    "gnm._target.functions": "Output ThesisFunction",
    "gnm._target.gaussian_prior": "GaussianPrior",
    "gnm._target.model": "Model Serial",
    "gnm._target.noise": "Noise",
    "gnm._target.target": "State Target",
    "gnm._arrays.trace": "Trace",
    "gnm._density.curvature": "Curvature",
    "gnm._density.gaussian_prior": "GaussianPrior",
    "gnm._density.likelihood": "KnownNoise Likelihood",
    "gnm._density.target": "State Target",
    "gnm._density.transform": "Transform",
    "gnm._files.saves": "Compactor",
    "gnm._files.thesis_file": "ChainFile _Held",
    "gnm._model.functions": "Output ThesisFunction",
    "gnm._model.model": "Model Serial",
    "gnm._thesis.backoff": "BackOff",
    "gnm._thesis.chains": "Chains",
    "gnm._thesis.gaussian": "Gaussian",
}

_VERSION = f"{sys.implementation.name} {sys.version_info[0]}.{sys.version_info[1]}"


class Inert:
    """An object of a released class: its attributes or a tuple's fields, and no behaviour."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> Inert:
        self = super().__new__(cls)
        self.fields = fields
        return self

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fields)


def admit_released_samplers() -> None:
    """Let each name in a released sampler's pickle be found, as an `Inert` class if it is gone."""
    for path, names in _IN_A_SAMPLER.items():
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = types.ModuleType(path)
        for name in names.split():
            vars(module).setdefault(name, type(name, (Inert,), {}))


class _OtherPython(Exception):
    """The payload holds bytecode, which would crash any other version of Python."""


class _Unpickler(pickle.Unpickler):
    written_by: str | None = None  # unknown for release 0.1
    released = False

    def find_class(self, module: str, name: str) -> Any:
        if self.released and module.startswith("gnm._") and module not in _UNCHANGED:
            return type(name, (Inert,), {})
        found = super().find_class(module, name)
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


def unpack(packed: tuple[str, bytes] | bytes | None, released: bool = False) -> Any:
    """The object, or `DROPPED` if it cannot be used here. One that was `released` is `Inert`."""
    if packed is None:
        return None
    written_by, payload = packed if isinstance(packed, tuple) else (None, packed)
    reader = _Unpickler(io.BytesIO(payload))
    reader.written_by, reader.released = written_by, released
    try:
        return reader.load()
    except Exception:  # another Python, or a module that is missing or has changed
        return DROPPED
