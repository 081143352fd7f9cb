"""The model inside a pickled result. The draws must open even where it cannot."""

from __future__ import annotations

import io
import pickle
from typing import Any

# Where release 0.1 had the types of a curve.
_MOVED = {
    "gnm._target.curve": "gnm._model.curve",
    "gnm._target.observations": "gnm._data.observations",
    "gnm._target.signature": "gnm._data.signature",
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(_MOVED.get(module, module), name)


def pack(model: Any) -> bytes | None:
    import cloudpickle

    try:
        return cloudpickle.dumps(model)
    except Exception:  # whatever the model holds, the draws are still worth keeping
        return None


def unpack(payload: bytes | None) -> Any:
    try:
        return payload and _Unpickler(io.BytesIO(payload)).load()
    except (ImportError, AttributeError):  # the model's module is not to be found here
        return None
