"""Progress: one bar on a terminal or in a notebook, a few whole lines in a log."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable
from typing import Any

from .._model.functions import Output
from .._types import Array
from .engine import Engine
from .record import Verdict

_BAR_SECONDS, _LINE_SECONDS = 0.1, 30.0


def interactive() -> bool:
    ipython = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(ipython, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


def _size() -> dict[str, Any]:
    """tqdm draws nothing on a terminal that claims to have no size, as a container's can."""
    try:
        known = all(os.get_terminal_size(sys.stderr.fileno()))
    except (OSError, ValueError, AttributeError):
        known = True  # no terminal, which tqdm copes with
    return {} if known else {"ncols": 79, "nrows": 24}


class Progress:
    """Stands between the model and its `Runner`, so that it moves while a slow unit goes on."""

    def __init__(self, run: Engine) -> None:
        self._run, self._model = run, run.job.problem.model
        self._inner, self._model.runner = self._model.runner, self
        self._bar: Any = None
        self._phase, self._due, self._wait = "", 0.0, _LINE_SECONDS
        if interactive():
            # The text bar, since the notebook's own needs widgets that may not be installed.
            from tqdm import tqdm

            layout = "{desc}: {bar}| ESS {n:,.0f} of {total:,.0f}{postfix} [{elapsed}]"
            self._bar = tqdm(total=run.job.ess, desc=run.phase, bar_format=layout, **_size())

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        for output in self._inner.run(x, jacobian, m):
            if self._run.phase != self._phase or time.monotonic() > self._due:
                self._show(self._run.phase, self._run.ess)
            yield output

    def _show(self, phase: str, ess: float) -> None:
        calls, wanted = self._model.calls, self._run.job.ess
        if self._bar is None:
            print(
                f"gnm: {phase}, ESS {ess:,.0f} of {wanted:,}, {calls:,} calls",
                file=sys.stderr,
                flush=True,
            )
            self._wait *= 1.5 if phase == self._phase else 1
        else:
            self._bar.n, self._bar.desc = min(ess, wanted), phase
            self._bar.set_postfix_str(f"{calls:,} calls")
        self._phase = phase
        self._due = time.monotonic() + (self._wait if self._bar is None else _BAR_SECONDS)

    def finish(self, verdict: Verdict) -> None:
        ess = verdict.ess.min()
        self._show("not converged" if verdict.reasons else "converged", ess if ess > 0 else 0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
