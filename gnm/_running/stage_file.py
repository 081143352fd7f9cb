"""The engine's own records as plain trees for a checkpoint, and back, type for type.

Only resuming reads them: `gnm.load` passes over them, so they may change between releases. Any
named tuple of the engine's packages can be stored without being listed here.
"""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np

_PACKAGES = tuple(f"gnm.{name}." for name in ("_running", "_warmup", "_moves", "_target"))
_PLAIN = (str, int, float, bool, type(None), np.ndarray)


class OtherRelease(Exception):
    """A stored record is not one that this engine has."""


@functools.cache
def _record_types() -> dict[str, Any]:
    """The named tuples of the engine's modules. Nothing that a file names is ever imported."""
    return {
        _name(kind): kind
        for name, module in list(sys.modules.items())
        if name.startswith(_PACKAGES)
        for kind in vars(module).values()
        if isinstance(kind, type) and issubclass(kind, tuple) and kind.__module__ == name
    }


def _name(kind: type) -> str:
    return f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}"


def flatten(item: Any) -> Any:
    kind = type(item)
    if kind in _PLAIN:
        return item
    if kind is list:
        return [flatten(part) for part in item]
    if isinstance(item, np.generic):  # it divides by zero and inverts unlike Python's numbers
        return {"scalar": np.asarray(item)}
    if _record_types().get(_name(kind)) is not kind:
        raise TypeError(
            f"a checkpoint cannot hold {kind.__module__}.{kind.__qualname__}: a Stage may hold "
            "only lists, arrays, scalars, and named tuples defined in the engine's modules"
        )
    fields = {name: flatten(part) for name, part in item._asdict().items()}
    return {"type": _name(kind), "fields": fields}


def rebuild(item: Any) -> Any:
    if isinstance(item, list):
        return [rebuild(part) for part in item]
    if not isinstance(item, dict):
        return item
    if "scalar" in item:
        return item["scalar"][()]
    kind, fields = _record_types().get(item["type"]), item["fields"]
    if kind is None or set(fields) != set(kind._fields):
        raise OtherRelease(item["type"])
    return kind(**{name: rebuild(part) for name, part in fields.items()})
