"""Save a run every few seconds, and resume it.

A save holds the run's state after its latest unit. With a slow model one unit can take hours, so
the file also keeps the model's outputs since then. A resumed run repeats the unit with the same
random numbers, asks for the same points, and finds them in this journal.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._arrays.batch import take
from .._moves import backoff, curved, gauss_newton, hamiltonian, mixture, proposal
from .._storage.log import Reader, Writer, interpreting
from .._target.functions import Output
from .._target.model import Runner, Serial
from .._target.target import State
from .._types import Array, PathLike
from .._warmup import modes, plan, pool, rounds, survey
from . import identity, run_file
from .record import Record
from .run import Run, Stage
from .sampling import Sampling

SAVE_SECONDS = 2.0
# Outputs that the model makes faster than this are cheaper to make again than to store.
_JOURNAL_RATE = 1e6  # bytes per second
_JOURNAL_CALL = 5e-4  # seconds per point
_PIECE_SECONDS = 0.25

_RECORDS = (
    *run_file.RECORDS,
    *(State, Output, Sampling, survey.Survey, modes.Peak, pool.Pool),
    *(rounds.Warmup, rounds.Option, plan.Plan),
    *(mixture.Mixture, proposal.Proposal, proposal.Patch, proposal.Layer, proposal.Students),
    *(hamiltonian.Hamiltonian, curved.Curved, gauss_newton.GaussNewton, backoff.BackOff),
)


class _Snapshot(NamedTuple):
    stage: Stage
    rows: Array
    record: Record
    counters: dict[str, Any]


class Checkpoint:
    """Holds the file while the run goes on, and is the model's `Runner` meanwhile."""

    def __init__(self, path: PathLike, run: Run, marks: dict[str, Any]) -> None:
        self._run, self._model, self._name = run, run.job.target.model, path
        self._journal: dict[str, Output] = {}  # read from the file
        self._unsaved: list[Any] = []  # made since the last save
        self._waiting: _Snapshot | None = None
        self._written: tuple[Stage, int] = (Stage(), 0)
        self._seconds, self._failed = np.inf, False  # per point
        self._inner: Runner = self._model.runner
        self._writer = Writer(path)
        try:
            if self._writer.path.exists() and self._writer.path.stat().st_size:
                self._resume(marks)
            else:
                first = {"kind": "run", "identity": marks}
                self._writer.create([first, *self._frames(self._snapshot())])
        except BaseException:
            self._writer.close()
            raise
        self._due = time.monotonic() + SAVE_SECONDS

    def attach(self) -> None:
        """Put the journal between the model and whatever evaluates it."""
        self._inner, self._model.runner = self._model.runner, self

    def unit_done(self) -> None:
        self._waiting, self._unsaved, self._journal = self._snapshot(), [], {}
        self._save_if_due()

    def finish(self, record: Record) -> None:
        """Save the verdict. The state stays that after the last whole unit."""
        waiting = self._waiting or self._last
        self._waiting = waiting._replace(record=record)

    def close(self) -> None:
        try:
            if not self._failed:
                self._save()
        finally:
            self._writer.close()

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        start = 0
        while self._journal and start < len(x):
            known = self._journal.get(_key(x[start], jacobian))
            if known is None or start + len(known.f) > len(x):
                break
            end = start + len(known.f)
            if self._journal.get(_key(x[start:end], jacobian)) is not known:
                break
            yield take(known, np.arange(len(known.f)))
            start = end
        # A loop over a slow model hands back nothing until it ends, so give it short batches.
        looped = isinstance(self._inner, Serial) and not self._model.function.vectorized
        while start < len(x):
            size = int(max(1, _PIECE_SECONDS / self._seconds)) if looped else len(x)
            clock = time.perf_counter()
            for output in self._inner.run(x[start : start + size], jacobian, m):
                points, seconds = x[start : start + len(output.f)], time.perf_counter() - clock
                self._seconds = max(seconds / len(points), 1e-9) if looped else self._seconds
                self._note(points, output, seconds)
                start += len(points)
                yield output
                clock = time.perf_counter()

    def _note(self, x: Array, output: Output, seconds: float) -> None:
        size = output.f.nbytes + (0 if output.J is None else output.J.nbytes)
        # Workers finish side by side, so one piece's wait says little: judge by a running mean.
        cost = seconds / max(_JOURNAL_CALL * len(x), size / _JOURNAL_RATE)
        self._costly = cost if cost > self._costly else 0.95 * self._costly + 0.05 * cost
        if self._costly > 1:
            jacobian = output.J is not None
            copy = take(output, np.arange(len(x)))
            self._unsaved.append([_key(x[0], jacobian), _key(x, jacobian), copy])
        self._save_if_due()

    _costly = 0.0

    def _snapshot(self) -> _Snapshot:
        run, model = self._run, self._model
        counters = {
            "random": _checks.random_state(run.rng),
            "counts": [model.calls, model.not_finite],
        }
        self._last = _Snapshot(run.stage, run.trace.draws, run.outline(), counters)
        return self._last

    def _frames(self, snapshot: _Snapshot) -> Iterable[dict[str, Any]]:
        """What has changed since the last save."""
        (old, length), new = self._written, snapshot.stage
        restart = new.restarts != old.restarts or not length
        changed = {
            f"stage.{name}": part
            for name, part, before in zip(new._fields, new, old, strict=True)
            if part is not before
        }
        rows = snapshot.rows[:, 0 if restart else length :]
        return run_file.frames(
            rows, snapshot.record, restart=restart, **changed, **snapshot.counters
        )

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._save()
            self._due = time.monotonic() + SAVE_SECONDS

    def _save(self) -> None:
        self._failed = True  # a save that stops half way must not be followed by another
        if self._waiting is not None:
            for frame in self._frames(self._waiting):
                self._writer.append(frame)
            self._written = self._waiting.stage, self._waiting.rows.shape[1]
        if self._unsaved:
            self._writer.append({"calls": self._unsaved})
        self._waiting, self._unsaved, self._failed = None, [], False

    def _resume(self, marks: dict[str, Any]) -> None:
        run = self._run
        with interpreting(self._name):
            latest, trace, calls, end = run_file.read(Reader(self._name, _RECORDS))
            identity.compare(self._name, latest.get("identity"), marks)
            stage = Stage(**{key[6:]: latest[key] for key in latest if key.startswith("stage.")})
            rng = _checks.restore_generator(latest["random"])
            counts = [int(count) for count in latest["counts"]]
            for first, whole, output in calls:
                self._journal[first] = self._journal[whole] = Output(*output)
            now = stage.sampling or stage.warm
            if now is not None and stage.survey is not None:
                target, state = stage.survey.shape(run.job.target), State(*now.state)
        if now is not None:
            identity.compare_density(self._name, target, state)
        run.stage, run.trace, run.rng = stage, trace, rng
        run.job = run.job._replace(
            chains=len(trace.draws), warm_chains=latest["identity"]["warm chains"]
        )
        self._model.calls, self._model.not_finite = counts
        self._written = stage, trace.length
        self._snapshot()
        self._writer.resume(end)


def _key(x: Array, jacobian: bool) -> str:
    return hashlib.blake2b(x.tobytes() + bytes([jacobian]), digest_size=12).hexdigest()
