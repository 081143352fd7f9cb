"""The checkpoint of an emulated run: its random state at the start, and every true call."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._engine import report
from .._engine.emulated.run import EmulatedEngine
from .._engine.record import Record
from .._problem.options import Options
from .._types import Array
from . import identity, migration, run_file, saves
from .reader import interpreting
from .writer import Writer

_NUDGE = 1e-11  # of the way to the start


class CallFile:
    """It has the methods of a `Checkpoint`, but saves after each call and not after each unit."""

    def __init__(self, run: Any, options: Options, anew: bool) -> None:
        self._run: EmulatedEngine = run
        self._name, self._model = options.checkpoint, run.job.problem.model
        self._writer, own = Writer(self._name), identity.identity(run, options)
        try:
            if self._writer.found:
                self._resume(own)
            else:
                state = {"kind": "run", "identity": own, "random": _checks.random_state(run.rng)}
                self._writer.create(self._frames(report.provisional(run).record, state))
        except BaseException:
            self._writer.close()
            raise
        run.ledger.save = self._save

    def _resume(self, own: dict[str, Any]) -> None:
        run, model, name = self._run, self._model, self._name
        with interpreting(name):
            latest, trace, _, end = saves.read(name, "run", True, self._writer.file)
            identity.compare(name, latest.get("identity"), len(trace.draws), own)
            calls = [(run.job.problem.x0[None], run.job.problem.output[None])]
            calls += [
                (x.reshape(-1, run.n), f.reshape(-1, model.m))
                for x, f in latest.get("true_calls", [])
            ]
            x, f = map(np.concatenate, zip(*calls, strict=True))
            rng, (raised, first_error) = (
                _checks.restore_generator(latest["random"]),
                latest.get("errors", [0, ""]),
            )
            stored = run_file.restored(latest["result"], trace.draws)
            failed, raised = int(np.isnan(f[:, 0]).sum()), int(raised)
        # Two models can agree at the start alone, so call this one next to the last stored point.
        # A model that caches its results would answer for that point itself from its cache.
        if last := int(np.flatnonzero(~np.isnan(f[:, 0]))[-1]):
            beside = x[[last]] + _NUDGE * (x[0] - x[last])
            identity.compare_output(name, model.uncounted().evaluate(beside, False).f[0], f[last])
        run.rng, run.finished = rng, stored if migration.meets(stored, run.job.ess) else None
        run.ledger.restore(x, f)
        model.calls, model.first_error = model.calls + len(x) - 1, str(first_error)
        model.raised, model.not_finite = raised, max(failed - raised, 0)
        if run.finished is None:
            self._writer.resume(end)

    def attach(self) -> None:
        pass

    def unit_done(self) -> None:
        pass

    @staticmethod
    def _frames(record: Record, more: dict[str, Any]) -> Any:
        columns = len(record.description.names) + len(record.description.of_noise)
        rows = record.rows if record.draws.size else np.zeros((len(record.draws), 0, columns))
        return saves.frames(rows, 0, {"result": run_file.stored(record), **more})

    def _save(self, x: Array, f: Array) -> None:
        errors = [self._model.raised, self._model.first_error]
        self._writer.append([{"true_calls": [[x, f]], "errors": errors}])

    def finish(self, record: Record) -> None:
        if self._run.finished is None:
            self._writer.append(self._frames(record, {}))

    def close(self) -> None:
        self._writer.close()
