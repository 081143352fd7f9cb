"""The JSON files of the thesis author's package. They hold no prior, back-off or random state."""

from __future__ import annotations

import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays.trace import assemble
from .._thesis.chains import Chains, thesis_target
from .._types import PathLike
from .reader import interpreting, refused

_KEYS = ("chain", "step_count", "n_samples", "n_accepted", "x", "f")
_PIECE = 2**20


def is_json(path: PathLike) -> bool:
    with open(path, "rb") as file:
        start = file.read(1024)
    return start.decode(json.detect_encoding(start), "ignore").lstrip().startswith("{")


def load_json(path: PathLike, current: Chains) -> Chains:
    """The file's one chain, with the model and settings of `current`."""
    n, model = current.target.n, current.target.model.uncounted()
    with interpreting(path):
        content = _parse(path)
        x, f = np.array(content["x"], float).reshape(1, -1), np.array(content["f"], float).ravel()
        if x.size != n:
            raise refused(path, f"holds a chain of {x.size} parameters, not {n}")
        draws = np.array([] if content["chain"] is None else content["chain"], float)
        if draws.size != n * len(draws) or not (np.isfinite(draws).all() and np.isfinite(x).all()):
            raise ValueError(f"its chain must be rows of {n} finite numbers")
        accepted = [int(number) for number in np.ravel(content["step_count"])[1:]] or [0]
        # Its step_count need not cover the whole run, as the other counters do.
        accepted[0] += int(content["n_accepted"]) - sum(accepted)
        counts = [int(content["n_samples"]) - sum(accepted), *accepted]
        if min(counts) < 0 or sum(counts) >= 2**63:
            raise ValueError("its counters contradict each other")
    output = model.evaluate(x, True)
    same = output.inside[0] and output.f[0].shape == f.shape
    if not (same and np.allclose(output.f[0], f, rtol=1e-6, atol=1e-6)):
        raise refused(path, "belongs to another model or other data: f differs at its x")
    target, trace = thesis_target(model, current.target.prior), assemble([draws.reshape(1, -1, n)])
    return Chains(target, current.rng, x, trace, current.rule, counts, output=output)


def _parse(path: PathLike) -> dict[str, Any]:
    """Look before parsing, so that a huge file of another kind is never held in memory."""
    pieces = _pieces(path)
    first = next(pieces, b"")
    missing = [key for key in _KEYS if f'"{key}"'.encode() not in first]
    if len(missing) == len(_KEYS):
        raise refused(path, "is not a gnm file")
    if not next(_pieces(path, -_PIECE), b"").rstrip().endswith(b"}"):
        raise refused(path, "is damaged: it is truncated")
    for before, piece in itertools.pairwise(itertools.chain([first], pieces)):
        missing = [key for key in missing if f'"{key}"'.encode() not in before[-20:] + piece]
    if missing:
        raise refused(path, f"is not a gnm file: its JSON lacks the key {missing[0]!r}")
    return json.loads(Path(path).read_bytes())


def _pieces(path: PathLike, start: int = 0) -> Iterator[bytes]:
    """The text without zero bytes, in which UTF-16 and UTF-32 spell the keys as ASCII does."""
    with open(path, "rb") as file:
        file.seek(start if start >= 0 else max(0, os.path.getsize(path) + start))
        while piece := file.read(_PIECE):
            yield piece.replace(b"\0", b"")
