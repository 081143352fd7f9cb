"""Trees of plain values and arrays as bytes, and back. Decoding runs no code.

The bytes are the length of a JSON text (8 bytes, little-endian), that text, and the arrays' data
in the order in which the text names them. An array stands in the text as
{"$array": dtype, "shape": [...]}, and a named tuple as {"$record": name, "fields": {...}}.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_PLAIN = (str, int, float, bool, type(None))


def encode(tree: Any) -> list[Any]:
    """The encoding, as a list of buffers, so that large arrays are not copied to join them."""
    arrays: list[Any] = []

    def flatten(item: Any) -> Any:
        kind = type(item)
        if kind in _PLAIN:
            return item
        if kind is dict:
            return {key: flatten(value) for key, value in item.items()}
        if kind is np.ndarray:
            dtype = _DTYPES[item.dtype.kind]
            arrays.append(np.ascontiguousarray(item, dtype).reshape(-1).view(np.uint8))
            return {"$array": dtype, "shape": item.shape}
        if isinstance(item, np.generic):
            return item.item()
        if hasattr(item, "_asdict"):
            return {"$record": kind.__name__, "fields": flatten(item._asdict())}
        return [flatten(value) for value in item]

    text = json.dumps(flatten(tree), separators=(",", ":"), check_circular=False).encode()
    return [len(text).to_bytes(8, "little"), text, *arrays]


def decode(data: bytes | bytearray, records: Iterable[type] = ()) -> Any:
    """The tree. Named tuples of the types `records` are rebuilt; any other becomes a dict."""
    offset = 8 + int.from_bytes(data[:8], "little")
    text, known = data[8:offset], {kind.__name__: kind for kind in records}

    def rebuild(item: dict[str, Any]) -> Any:
        nonlocal offset
        if "$record" in item:
            return known.get(item["$record"], dict)(**item["fields"])
        if "$array" not in item:
            return item
        if item["$array"] not in _DTYPES.values() or min(item["shape"], default=0) < 0:
            raise ValueError("an array has an unknown type or shape")
        array = np.frombuffer(data, item["$array"], math.prod(item["shape"]), offset)
        offset += array.nbytes
        return array.reshape(item["shape"]).copy()

    return json.loads(text, object_hook=rebuild)
