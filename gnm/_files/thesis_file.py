"""Files of the thesis sampler: `save`, `load` and `safe=True`."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._density.curvature import Curvature
from .._density.gaussian_prior import GaussianPrior
from .._density.target import State
from .._model.model import Model
from .._thesis.backoff import BackOff
from .._thesis.chains import Chains, thesis_target
from .._thesis.gaussian import Gaussian
from .._types import Array, PathLike
from . import saves
from .reader import interpreting, refused
from .thesis_json import is_json, load_json
from .writer import Frames, Writer

# With more divisions than this, those that take only moments together share a save.
_ALWAYS_SAVED = 100
_SAVE_SECONDS = 0.02


class _Held(NamedTuple):
    """Which of the sampler's steps a file has."""

    burned: int = 0  # steps that the file still has, and the sampler does not
    saved: int = 0  # the sampler's first steps, which follow those


class ChainFile:
    """A sampler's link to the file that it last wrote or read, so that it can append to it."""

    def __init__(self) -> None:
        self._stamp: tuple[Any, ...] | None = None
        self._end, self._held, self._compactor = 0, _Held(), saves.Compactor()
        self._writer: Writer | None = None

    def burn(self, steps: int) -> None:
        burned, saved = self._held
        self._held = _Held(burned + steps, saved - steps) if steps < saved else _Held()

    def open(self, path: PathLike, chains: Chains, keep_other: bool) -> None:
        """Bring the file at `path` up to date, and hold it until `close`."""
        writer, stamp, self._stamp = Writer(path), self._stamp, None
        try:
            if keep_other and writer.found and _stamp(writer.path) == stamp:
                writer.resume(self._end)
                writer.append(_frames(chains, self._held, _settings(chains)))
                self._held = self._held._replace(saved=chains.trace.length)
            else:
                writer.create(_whole(chains), keep_old=keep_other)
                self._held = _Held(0, chains.trace.length)
        except BaseException:
            writer.close()
            raise
        self._writer = writer

    def sample(self, chains: Chains, steps: int, divs: int, visual: bool) -> None:
        """Take steps in divisions, and save after each, or after a few if they are very short."""
        divs = min(divs, steps)
        if divs <= _ALWAYS_SAVED:
            chains.sample(steps, divs, visual, lambda: self.append(chains))
            return
        done, together, bar = 0, 1, None
        with contextlib.ExitStack() as stack:
            if visual:
                from tqdm.auto import tqdm

                bar = stack.enter_context(tqdm(total=steps, desc="sampling", unit="step"))
            while done < divs:
                goal, clock = min(done + together, divs), time.monotonic()
                size = goal * steps // divs - done * steps // divs
                chains.sample(size, 1, False, None)
                affordable = together * _SAVE_SECONDS / max(time.monotonic() - clock, 1e-9)
                self.append(chains)
                if bar is not None:
                    bar.update(size)
                done, together = goal, int(max(1, min(affordable, 2 * together)))

    def append(self, chains: Chains) -> None:
        writer, held, length = self._writer, self._held, chains.trace.length
        assert writer is not None
        if length > held.saved:
            self._held = _Held()  # if this save is cut short, the next one holds everything
            if self._compactor.rewrite(writer, chains.trace.draws, lambda: _whole(chains)):
                held = _Held()
            else:
                try:
                    writer.append(_frames(chains, held, {}))
                except OSError:
                    self._held = held
                    raise
            self._held = held._replace(saved=length)

    def close(self) -> None:
        writer, self._writer = self._writer, None
        assert writer is not None
        writer.close()
        self._stamp, self._end = _stamp(writer.path), writer.end

    def load(self, path: PathLike, current: Chains) -> Chains:
        """The chains in a file, with the model of `current`, which is left as it is."""
        if is_json(path):
            chains, self._stamp = load_json(path, current), None
            return chains
        stamp = _stamp(Path(os.path.realpath(path)))
        with interpreting(path):
            content = saves.read(path, "sampler")
            chains = _restore(content, current.target.model.uncounted())
            burned, f = int(content.latest["burned"]), content.latest["f"]
            f = None if f is None else f.astype(float).ravel()
        _check_model(path, chains, current.target.n, f)
        self._stamp, self._end = stamp, content.end
        self._held = _Held(burned, chains.trace.length)
        return chains


def _stamp(path: Path) -> tuple[Any, ...] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return path, status.st_ino, status.st_size, status.st_mtime_ns


def _settings(chains: Chains) -> dict[str, Any]:
    prior, rule = chains.target.prior, chains.rule
    return {
        "kind": "sampler",
        "prior": [prior.mean, prior.root],
        "rule": [rule.max_steps, rule.step_size],
    }


def _frames(chains: Chains, held: _Held, values: dict[str, Any]) -> Frames:
    model, point, output = chains.target.model, chains.point, chains.output
    values = {
        **values,
        "burned": held.burned,
        "x": chains.x,
        "gaussian": None
        if point is None
        else [point.log_p, point.c, point.curvature.R, point.log_det],
        "f": None if output is None else output.f[0],
        "call_count": model.calls,
        "not_finite": model.not_finite,
        "step_count": chains.counts,
        "random": _checks.random_state(chains.rng),
    }
    return saves.frames(chains.trace.draws[:, held.saved :], held.burned + held.saved, values)


def _whole(chains: Chains) -> Frames:
    return _frames(chains, _Held(), _settings(chains))


def _restore(content: saves.Content, model: Model) -> Chains:
    latest, trace = content.latest, content.trace
    k, length, n = trace.draws.shape

    def shaped(value: Array, *shape: int) -> Array:
        if value.dtype != np.float64 or not np.isfinite(value).all():
            raise ValueError("an array is not of finite doubles")
        return value.reshape(shape)

    counters = [latest[key] for key in ("burned", "call_count", "not_finite")]
    max_steps, step_size = latest["rule"]
    numbers = [max_steps, *counters, *latest["step_count"]]
    if not all(type(number) is int and 0 <= number < 2**62 for number in numbers):
        raise ValueError("a count is not valid")
    burned, model.calls, model.not_finite = counters
    if burned > length or max_steps > 10**4 or not (step_size is None or 0 < step_size <= 1):
        raise ValueError("the burn or the back-off is not valid")
    if burned:
        trace.drop(burned)
    mean, root = latest["prior"]
    chains = Chains(
        thesis_target(model, GaussianPrior(shaped(mean, n), shaped(root, -1, n))),
        _checks.restore_generator(latest["random"]),
        shaped(latest["x"], k, n),
        trace,
        BackOff(max_steps, None if step_size is None else float(step_size)),
        list(latest["step_count"]),
    )
    if latest["gaussian"] is not None:
        log_p, c, R, log_det = latest["gaussian"]
        where = State(chains.x, shaped(log_p, k), np.full((k, 1), np.nan))
        curvature = Curvature(R.reshape(k, n, n))
        chains.point = Gaussian(where, curvature, c.reshape(k, n), log_det.reshape(k))
    return chains


def _check_model(path: PathLike, chains: Chains, n: int, f: Array | None) -> None:
    """`f` is the residuals of the first chain, where it has not taken a step."""
    if chains.target.n != n:
        raise refused(path, f"holds a chain of {chains.target.n} parameters, not {n}")
    uncounted, same = chains.target.model.uncounted(), True
    if chains.point is not None:
        log_p = replace(chains.target, model=uncounted).density(chains.x[:4]).log_p
        same = np.allclose(log_p, chains.point.log_p[:4], rtol=1e-6, atol=1e-4)
    elif f is not None:
        chains.output = uncounted.evaluate(chains.x, True)
        same = chains.output.f[0].shape == f.shape and np.allclose(chains.output.f[0], f, 1e-6)
    if not same:
        raise refused(
            path, "belongs to another model or other data: the density at its last point differs"
        )
