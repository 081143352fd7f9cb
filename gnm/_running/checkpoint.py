"""Save a run every few seconds, and resume it.

A save holds the run's state after its latest whole unit, and the journal of model calls since.
"""

from __future__ import annotations

import time
from typing import Any, NamedTuple

from .. import _checks
from .._storage.reader import interpreting, refused
from .._storage.writer import Frames, Writer
from .._types import Array, PathLike
from . import identity, run_file, saves, stage_file
from .journal import Journal
from .record import Record
from .run import Run, Stage
from .trace import Trace

SAVE_SECONDS = 2.0
_STAGE = "stage."


class _Snapshot(NamedTuple):
    """A run between two units. It copies nothing: records are immutable and traces only grow."""

    stage: Stage
    trace: Trace
    rows: Array
    counters: dict[str, Any]


class Checkpoint:
    """Holds the file while the run goes on. A file that exists puts the run where it had got to."""

    def __init__(self, path: PathLike, run: Run, marks: dict[str, Any]) -> None:
        self._run, self._model, self._name = run, run.job.target.model, path
        self._marks, self._compactor = marks, saves.Compactor()
        self._entries: list[Any] = []
        self._journal: Journal | None = None
        self._result: Record | None = None
        self._full = self._journaled = False
        self._writer = Writer(path)
        try:
            if self._writer.found:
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
            if not self._full:
                self._save()
        finally:
            self._writer.close()

    def _snapshot(self) -> _Snapshot:
        run, model = self._run, self._model
        counters = {
            "random": _checks.random_state(run.rng),
            "counts": [model.calls, model.not_finite],
        }
        return _Snapshot(run.stage, run.trace, run.trace.draws, counters)

    def _frames(self, new: _Snapshot, old: _Snapshot | None) -> Frames:
        """What has changed since `old`; everything, if that is None."""
        values = {"result": run_file.stored(self._result or self._run.outline()), **new.counters}
        if old is None:
            values.update(kind="run", identity=self._marks)
        for i, name in enumerate(Stage._fields):
            if old is None or new.stage[i] is not old.stage[i]:
                values[_STAGE + name] = stage_file.flatten(new.stage[i])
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
        run, name = self._run, self._name
        with interpreting(name):
            latest, trace, self._entries, end = saves.read(name, "run", journal=True)
            identity.compare(name, latest.get("identity"), len(trace.draws), self._marks)
            stage, self._marks = self._stage(latest), latest["identity"]
            job = run.job._replace(
                chains=len(trace.draws), warm_chains=int(self._marks["warm-up chains"])
            )
            rng = _checks.restore_generator(latest["random"])
            calls, not_finite = map(int, latest["counts"])
            now, check = stage.sampling or stage.warm, None
            if now is not None and stage.survey is not None:
                check = stage.survey.shape(job.target), now.state
        if check is not None:  # outside the block above, since it calls the user's model
            identity.compare_density(name, *check)
        self._writer.resume(end)
        run.job, run.stage, run.trace, run.rng = job, stage, trace, rng
        self._model.calls, self._model.not_finite = calls, not_finite

    def _stage(self, latest: dict[str, Any]) -> Stage:
        fields = {key[len(_STAGE) :]: latest[key] for key in latest if key.startswith(_STAGE)}
        try:
            return stage_file.rebuild({**stage_file.flatten(Stage()), "fields": fields})
        except stage_file.OtherRelease:
            raise refused(
                self._name,
                "was written by a release of gnm whose warm-up differs, so this one cannot go on "
                "with it. gnm.load opens its draws; to go on, use that release",
            ) from None
