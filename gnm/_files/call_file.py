"""The checkpoint of an emulated run: its random state at the start, and every true call."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._emulation.run import EmulatedRun
from .._engine.record import Record
from .._types import Array, PathLike
from . import identity, run_file, saves
from .reader import interpreting
from .writer import Writer


class CallFile:
    def __init__(self, path: PathLike, run: EmulatedRun, marks: dict[str, Any]) -> None:
        self._writer, self._model = Writer(path), run.job.target.model
        try:
            if self._writer.found:
                self._resume(path, run, marks)
            else:
                state = {"kind": "run", "identity": marks, "random": _checks.random_state(run.rng)}
                self._writer.create(self._frames(run.record(), state))
        except BaseException:
            self._writer.close()
            raise
        run.ledger.save = self._save

    def _resume(self, path: PathLike, run: EmulatedRun, marks: dict[str, Any]) -> None:
        with interpreting(path):
            latest, trace, _, end = saves.read(path, "run", True, self._writer.file)
            identity.compare(path, latest.get("identity"), len(trace.draws), marks)
            run.rng = _checks.restore_generator(latest["random"])
            for x, f in latest.get("true_calls", []):
                run.ledger.restore(x.reshape(-1, run.n), f.reshape(-1, self._model.m))
                self._model.calls += len(x)
            self._model.first_error = str(latest.get("errors", [0, ""])[1])
        self._writer.resume(end)

    @staticmethod
    def _frames(record: Record, more: dict[str, Any]) -> Any:
        columns = len(record.description.names) + len(record.description.of_noise)
        rows = record.rows if record.draws.size else np.zeros((len(record.draws), 0, columns))
        return saves.frames(rows, 0, {"result": run_file.stored(record), **more})

    def _save(self, x: Array, f: Array) -> None:
        errors = [self._model.raised, self._model.first_error]
        self._writer.append([{"true_calls": [[x, f]], "errors": errors}])

    def finish(self, record: Record) -> None:
        self._writer.append(self._frames(record, {}))

    def close(self) -> None:
        self._writer.close()
