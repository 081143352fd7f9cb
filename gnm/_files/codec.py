"""Trees of plain values and arrays as bytes, and back. Decoding runs no code.

The bytes are the length of a JSON text (8 bytes, little-endian), that text, and the arrays' data
in the order in which the text names them. An array stands in the text as
{"$array": dtype, "shape": [...]}.
"""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

_DTYPES = ("<f8", "<f4", "<i8", "<i4", "<u8", "|b1")


def encode(tree: Any) -> list[Any]:
    """The encoding, as a list of buffers, so that large arrays are not copied to join them."""
    arrays: list[Any] = []

    def describe(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if not isinstance(item, np.ndarray):
            raise TypeError(f"a file cannot hold {item!r:.80}")
        dtype = item.dtype.newbyteorder("<").str
        if dtype not in _DTYPES:
            raise TypeError(f"a file cannot hold an array of {item.dtype}")
        arrays.append(np.ascontiguousarray(item, dtype).reshape(-1).view(np.uint8))
        return {"$array": dtype, "shape": item.shape}

    text = json.dumps(tree, separators=(",", ":"), default=describe).encode()
    return [len(text).to_bytes(8, "little"), text, *arrays]


def decode(data: bytes) -> Any:
    offset = 8 + int.from_bytes(data[:8], "little")
    text = data[8:offset].decode()

    def rebuild(item: dict[str, Any]) -> Any:
        nonlocal offset
        if "$array" not in item:
            return item
        dtype, shape = item["$array"], item["shape"]
        if dtype not in _DTYPES or not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError("an array has an unknown type or shape")
        array = np.frombuffer(data, dtype, math.prod(shape), offset)
        offset += array.nbytes
        return array.reshape(shape).copy()

    return json.loads(text, object_hook=rebuild)
