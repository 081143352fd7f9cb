"""Files of the thesis sampler: `save`, `load` and `safe=True`."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._moves.backoff import BackOff
from .._moves.gaussian import Gaussian
from .._storage.log import Reader, Writer, interpreting, set_aside
from .._target.gaussian_prior import GaussianPrior
from .._target.model import Model
from .._target.target import State
from .._types import Array, PathLike
from .thesis import Chains, thesis_target
from .trace import assemble, pieces

_LARGEST_JSON = 2**30


def _settings(chains: Chains) -> dict[str, Any]:
    prior, rule = chains.target.prior, chains.rule
    return {"kind": "sampler", "prior": [prior.mean, prior.root], "rule": list(rule)}


def _progress(chains: Chains) -> dict[str, Any]:
    """What changes with each step, kept small since a run may save it 10,000 times."""
    model, point = chains.target.model, chains.point
    columns = [chains.x]
    if point is not None:
        R = point.R.reshape(len(chains.x), -1)
        columns += [point.log_p[:, None], point.log_det[:, None], point.c, R]
    return {
        "points": np.concatenate(columns, axis=1),
        "counts": [model.calls, model.not_finite, *chains.counts],
        "random": _checks.random_state(chains.rng),
    }


def _frames(chains: Chains, start: int, first: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The draws from `start` on. Only the last frame has the state, which makes them count."""
    *others, last = pieces(chains.trace.draws[:, start:])
    for piece in others:
        yield {"draws": piece}
    yield {"draws": last, **first, **_progress(chains)}


def _whole(chains: Chains) -> Iterator[dict[str, Any]]:
    yield _settings(chains)
    yield from _frames(chains, 0, {})


def _stamp(path: Path) -> tuple[Any, ...]:
    status = path.stat()
    return path, status.st_ino, status.st_size, status.st_mtime_ns


class ChainFile:
    """A sampler's link to the file that it last wrote or read, so that it can append to it."""

    def __init__(self) -> None:
        self._stamp: tuple[Any, ...] | None = None
        self._end = 0
        self._saved = 0  # stored steps that the file has
        self._burned = 0  # steps that the file still has, and the sampler does not
        self._writer: Writer | None = None

    def burn(self, steps: int) -> None:
        self._burned += min(steps, self._saved)
        self._saved = max(0, self._saved - steps)

    def open(self, path: PathLike, chains: Chains, keep_other: bool) -> None:
        """Bring the file at `path` up to date, and hold it until `close`."""
        writer = Writer(path)
        try:
            exists = writer.path.exists()
            if keep_other and exists and _stamp(writer.path) == self._stamp:
                writer.resume(self._end)
                for frame in _frames(
                    chains, self._saved, {**_settings(chains), "burn": self._burned}
                ):
                    writer.append(frame)
            else:
                if keep_other and exists:
                    set_aside(writer.path)
                writer.create(_whole(chains))
        except BaseException:
            writer.close()
            raise
        self._writer, self._end = writer, writer.end
        self._saved, self._burned = chains.trace.length, 0

    def append(self, chains: Chains) -> None:
        assert self._writer is not None
        if chains.trace.length > self._saved:
            for frame in _frames(chains, self._saved, {}):
                self._writer.append(frame)
            self._saved, self._end = chains.trace.length, self._writer.end

    def close(self) -> None:
        assert self._writer is not None
        writer, self._writer = self._writer, None
        writer.close()
        self._stamp = _stamp(writer.path) if self._end == writer.end else None

    def load(self, path: PathLike, current: Chains) -> Chains:
        """The chains in a file, with the model of `current`, which is left as it is."""
        with open(path, "rb") as file:
            foreign = file.read(64).lstrip().startswith(b"{")
        model = current.target.model.uncounted()
        if foreign:
            chains = _load_json(os.fspath(path), current, model)
            self._stamp = None
            return chains
        stamp, reader = _stamp(Path(os.path.realpath(path))), Reader(path)
        with interpreting(path):
            content, parts, burned, end = read(reader)
            chains = _restore(content, parts, burned, model)
        _check_model(os.fspath(path), chains, current.target.n)
        # Appending after an unfinished save would cut the file short of its synced length.
        self._stamp, self._end = stamp if end == reader.end else None, end
        self._saved, self._burned = chains.trace.length, 0
        return chains


def read(reader: Reader) -> tuple[dict[str, Any], list[Array], int, int]:
    """The latest value of each key, the pieces of the draws, the steps burned, and the end."""
    content: dict[str, Any] = {}
    parts: list[Array] = []
    complete = burned = end = 0
    for frame in reader:
        if "draws" in frame:
            parts.append(frame.pop("draws"))
        burned += frame.pop("burn", 0)
        content.update(frame)
        if content["kind"] != "sampler":
            raise ValueError(f"{reader.path} holds a Posterior, not a sampler: use gnm.load")
        if "points" in frame:
            complete, end = len(parts), reader.end
    return content, parts[:complete], burned, end


def _restore(content: dict[str, Any], parts: list[Array], burned: int, model: Model) -> Chains:
    trace = assemble(parts)
    k, _, n = trace.draws.shape
    if not 0 <= burned <= trace.length:
        raise ValueError("more steps are burned than stored")
    if burned:
        trace.drop(burned)
    mean, root = content["prior"]
    model.calls, model.not_finite, *counts = map(int, content["counts"])
    rng = _checks.restore_generator(content["random"])
    points = content["points"].reshape(k, -1)
    target = thesis_target(model, GaussianPrior(mean.reshape(n), root.reshape(-1, n)))
    max_steps, step_size = content["rule"]
    if not (0 <= max_steps <= 10**6 and (step_size is None or 0 < step_size <= 1)):
        raise ValueError("the back-off is not valid")
    rule = BackOff(int(max_steps), step_size)
    chains = Chains(target, rng, points[:, :n].reshape(k, n).copy(), trace, rule, counts)
    if points.shape[1] > n:
        log_p, log_det, c, R = np.split(points[:, n:], [1, 2, n + 2], axis=1)
        where = State(chains.x, log_p[:, 0].copy(), np.full((k, 1), np.nan))
        chains.point = Gaussian(where, R.reshape(k, n, n).copy(), c.copy(), log_det[:, 0].copy())
    return chains


def _check_model(path: str, chains: Chains, n: int) -> None:
    if chains.target.n != n:
        raise ValueError(f"{path} holds a chain of {chains.target.n} parameters, not {n}")
    if chains.point is None:
        return
    uncounted = chains.target.model.uncounted()
    log_p = replace(chains.target, model=uncounted).density(chains.x[:4]).log_p
    if not np.allclose(log_p, chains.point.log_p[:4], rtol=1e-6, atol=1e-4):
        raise ValueError(
            f"{path} belongs to another model or other data: the density at its last point differs"
        )


def _load_json(path: str, current: Chains, model: Model) -> Chains:
    """A file of the thesis author's package. It has no prior, back-off or random state."""
    content = None
    with interpreting(path):
        if os.path.getsize(path) <= _LARGEST_JSON:
            content = json.loads(Path(path).read_bytes())
        if content is None or not {"chain", "step_count", "n_samples", "x"} <= content.keys():
            raise ValueError(f"{path} is not a gnm file. It was left as it is.")
        x, n = np.array(content["x"], float).reshape(1, -1), current.target.n
        if x.size != n:
            raise ValueError(f"{path} holds a chain of {x.size} parameters, not {n}")
        draws = np.array(content["chain"], float).reshape(1, -1, n)
        accepted = [int(number) for number in np.ravel(content["step_count"])[1:]]
        # That package clears step_count when the back-off is set, but not its other counters.
        accepted[0] += int(content["n_accepted"]) - sum(accepted)
        counts = [int(content["n_samples"]) - sum(accepted), *accepted]
        f = np.array(content["f"], float).ravel()
        if min(counts) < 0 or not np.isfinite(draws).all():
            raise ValueError("its counters or draws are not valid")
    output = model.evaluate(x, True)
    same = output.inside[0] and output.f[0].shape == f.shape
    if not (same and np.allclose(output.f[0], f, rtol=1e-6, atol=1e-6)):
        raise ValueError(f"{path} belongs to another model or other data: f differs at its x")
    target = thesis_target(model, current.target.prior)
    return Chains(target, current.rng, x, assemble([draws]), current.rule, counts, output=output)
