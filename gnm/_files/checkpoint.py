"""Save a run every few seconds, and resume it.

A save holds the run's state after its latest whole unit, and the journal of model calls since.
"""

from __future__ import annotations

import math
import os
import time
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._arrays.trace import Trace, assemble
from .._engine import report
from .._engine.dense.run import Stage
from .._engine.engine import SamplingEngine
from .._engine.record import Record
from .._messages import warn
from .._problem.options import Options
from .._types import Array
from . import engine_state, identity, migration, run_file, saves
from .journal import Journal
from .reader import interpreting
from .writer import Frames, Writer

SAVE_SECONDS = 2.0


class DenseCheckpoint(Exception):
    """The file holds a run without blocks, which must go on as one."""


def begun_by_a_release(path: Any) -> bool:
    """Whether a file holds a run that began before format version 4, under other defaults."""
    if path is None or not os.path.isfile(path):
        return False
    try:
        return identity.is_old(saves.read(path, "run")[0].get("identity"))
    except Exception:  # resuming says what is wrong with it
        return False


class _Snapshot(NamedTuple):
    """A run between two units. It copies nothing: records are immutable and traces only grow."""

    stage: Any
    trace: Trace
    rows: Array
    counters: dict[str, Any]


class Checkpoint:
    """Holds the file while the run goes on. A file that exists puts the run where it had got to."""

    def __init__(self, run: Any, options: Options, anew: bool) -> None:
        """With `anew`, it replaces a file of this same call."""
        self._run: SamplingEngine = run
        self._model, self._name = run.job.problem.model, options.checkpoint
        self._keys, self._compactor = engine_state.KEYS[type(run.stage)], saves.Compactor()
        self._identity = identity.identity(run, options)
        self._entries: list[Any] = []
        self._journal: Journal | None = None
        self._result: Record | None = None
        self._full = self._journaled = self._outdated = False
        self._writer = Writer(self._name)
        try:
            if self._writer.found and not anew:
                self._resume()
            else:
                self._writer.create(self._frames(self._snapshot(), None))
        except BaseException:
            self._writer.close()
            raise
        self._latest = self._written = self._snapshot()
        self._due = time.monotonic() + SAVE_SECONDS

    def attach(self) -> None:
        """Put the journal between the model and whatever evaluates it."""
        with interpreting(self._name):
            self._journal = Journal(self._model.runner, self._entries, self._save_if_due)
        self._model.runner, self._entries = self._journal, []

    def unit_done(self) -> None:
        assert self._journal is not None
        self._journal.clear()
        self._latest = self._snapshot()
        self._save_if_due()

    def finish(self, record: Record) -> None:
        """Note the verdict. The state stays that after the last whole unit."""
        self._result = record

    def close(self) -> None:
        try:
            if not self._full and self._run.finished is None:
                self._save()
        finally:
            self._writer.close()

    def _snapshot(self) -> _Snapshot:
        run, model = self._run, self._model
        counters = {
            "random": _checks.random_state(run.rng),
            "counts": [model.calls, model.not_finite],
            "errors": [model.raised, model.first_error],
            "engine.cut_off": run.cut_off,
            "engine.mean_fall": run.mean_fall,
        }
        return _Snapshot(run.stage, run.trace, run.trace.draws, counters)

    def _frames(self, new: _Snapshot, old: _Snapshot | None) -> Frames:
        """What has changed since `old`; everything, if that is None."""
        values = {
            "result": run_file.stored(self._result or report.provisional(self._run).record),
            **new.counters,
        }
        if old is None:
            values.update(kind="run", identity=self._identity)
        for i, key in enumerate(self._keys):
            if old is None or new.stage[i] is not old.stage[i]:
                values[key] = engine_state.flatten(new.stage[i])
        at = old.rows.shape[1] if old is not None and old.trace is new.trace else 0
        return saves.frames(new.rows[:, at:], at, values)

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            try:
                self._save()
            except OSError:
                self._full = True
                raise
            self._due = time.monotonic() + SAVE_SECONDS

    def _save(self) -> None:
        new, writer, journal = self._latest, self._writer, self._journal
        old, kept = self._written, self._written.stage.kept
        # The draws of a finished result are never written over.
        dropped = new.trace is not old.trace and not np.array_equal(
            new.rows[:, :kept], old.rows[:, :kept]
        )
        if dropped or (self._outdated and (new is not self._written or self._result)):
            aside = writer.create(self._frames(new, None), keep_old=dropped)
            self._written, self._outdated = new, False
            if aside:
                warn(
                    f"The draws in {self._name} disagree with the posterior that this run has "
                    f"found, so it has begun again. They are kept in {aside}."
                )
        if new is not self._written or self._result is not None:
            # A converged run needs no journal, and a model that has one is far slower than this.
            tidy = self._journaled and self._result is not None and not self._result.verdict.reasons
            if not self._compactor.rewrite(writer, new.rows, lambda: self._frames(new, None), tidy):
                writer.append(self._frames(new, self._written))
            self._written = new
        if journal is not None and journal.unsaved:
            writer.append([{"calls": journal.unsaved}])
            journal.unsaved, self._journaled = [], True

    def _resume(self) -> None:
        run, name, model = self._run, self._name, self._model
        with interpreting(name):
            latest, trace, self._entries, end = saves.read(name, "run", True, self._writer.file)
            structure = run.job.problem.structure
            guessed = structure is not None and not (
                structure.trusted and structure.owners.max() >= 0
            )
            if guessed and "identity" in latest and self._keys[0] not in latest:
                raise DenseCheckpoint
            identity.compare(name, latest.get("identity"), len(trace.draws), self._identity)
            self._identity = identity.carried_over(latest["identity"], self._identity)
            job = run.job._replace(chains=len(trace.draws))
            rng = _checks.restore_generator(latest["random"])
            calls, not_finite = map(int, latest["counts"])
            raised, first_error = latest.get("errors", [0, ""])
            errors, finished, check = (int(raised), str(first_error)), None, None
            self._outdated = self._keys[0] not in latest
            cut_off = float(engine_state.rebuild(latest.get("engine.cut_off", math.nan)))
            mean_fall = float(latest.get("engine.mean_fall", math.nan))
            if self._outdated:
                trace = assemble([trace.draws[:, :, : run.trace.draws.shape[2]]])  # no mode numbers
                stage, check = Stage(kept=trace.length), migration.chains_of(latest, job.target)
                stored = run_file.restored(latest["result"], trace.draws)
                finished = stored if migration.meets(stored, job.ess) else None
            else:
                stage = type(run.stage)(*(engine_state.rebuild(latest[key]) for key in self._keys))
                if stage.found is not None and (now := stage.sampling or stage.warm):
                    check = stage.found.shape(job.target), now.chains
        if check is not None:  # outside the block above, since it calls the user's model
            identity.compare_density(name, *check)
        if finished is None:
            self._writer.resume(end)
        run.job, run.stage, run.trace, run.rng, run.finished = job, stage, trace, rng, finished
        run.cut_off, run.mean_fall = cut_off, mean_fall
        model.calls, model.not_finite, (model.raised, model.first_error) = calls, not_finite, errors
