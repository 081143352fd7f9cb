"""What a second worker gains, and what saving costs. Needs two idle cores.

The model is small and unvectorised, with a loop of pure Python added to set its cost. Times
include starting the workers. The break-even cost is interpolated between the rows on either side.

Saving is measured in two ways. "Extra time" is the share of a run that the same run without saving
does not need; each time is the best of the repeats, so noise can make it negative. "In saves" is
the share spent opening, writing, syncing and closing the file, which is steadier. Saving is linear
if neither that share nor the file's size per draw grows with the length of the run.
"""

from __future__ import annotations

import contextlib
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import gnm
from benchmarks import common, extra_problems, problems
from benchmarks.common import number
from benchmarks.nist import Array
from benchmarks.problems import Problem
from benchmarks.samplers import automatic
from gnm._files.checkpoint import Checkpoint
from gnm._files.thesis_file import ChainFile

_COSTS_MS = (0.03, 0.1, 0.3, 1, 3)
_PARTS = ("workers", "checkpoint", "safe")
_SAVING = {
    Checkpoint: ("__init__", "_save_if_due", "close"),
    ChainFile: ("open", "append", "close"),
}


def _costly(milliseconds: float) -> Problem:
    """A problem whose residual and Jacobian together take about this long."""
    problem = extra_problems.near_linear(4, 20)
    cheap = problem.residual

    # Work, not sleep: sleeping workers would overlap even on one core.
    def residual(x: Array, loops: int) -> Array:
        total = 0.0
        for i in range(loops):
            total += i * 0.5
        return cheap(x)

    base = _milliseconds_per_call(problem)
    trial = replace(problem, residual=partial(residual, loops=10_000))
    per_loop = (_milliseconds_per_call(trial) - base) / 10_000
    loops = max(round((milliseconds - base) / per_loop), 0)
    return replace(problem, residual=partial(residual, loops=loops))


def _milliseconds_per_call(problem: Problem) -> float:
    return 1000 * min(timeit.repeat(lambda: problem.model(problem.x0), number=10, repeat=5)) / 10


def _workers_row(milliseconds: float, ess: int, gains: dict[float, float]) -> list[str]:
    problem = _costly(milliseconds)
    # Cheap models run longer, as nobody would start workers for a fraction of a second.
    ess = round(ess * max(1, 1 / milliseconds))
    (alone, one), (shared, two) = (
        common.timed(automatic.fit, problem, vectorized=False, ess=ess, workers=workers)
        for workers in (1, 2)
    )
    cost = _milliseconds_per_call(problem)
    gains[cost] = one / two
    figures = (cost, ess, alone.call_count, one, two, one / two)
    return [*map(number, figures), "yes" if np.array_equal(alone.draws, shared.draws) else "no"]


def _break_even(gains: dict[float, float]) -> str:
    costs = sorted(gains)
    losing = [i for i, cost in enumerate(costs) if gains[cost] <= 1]
    if not losing:
        return f"Two workers paid at every cost tried, down to {number(costs[0], 2)} ms a call."
    pair = costs[losing[-1] : losing[-1] + 2]
    if len(pair) == 1:
        return f"Two workers did not pay at {number(pair[0], 2)} ms a call, the most tried."
    cost = np.exp(np.interp(1, [gains[cost] for cost in pair], np.log(pair)))
    return f"Two workers do not pay below about {number(cost, 1)} ms a call."


@contextlib.contextmanager
def _seconds_in_saves() -> Iterator[list[float]]:
    """The durations of the calls that handle a file within this block."""
    seconds: list[float] = []

    def timing(method: Callable[..., None]) -> Callable[..., None]:
        def timed(*args: object, **kwargs: object) -> None:
            start = time.perf_counter()
            method(*args, **kwargs)
            seconds.append(time.perf_counter() - start)

        return timed

    with contextlib.ExitStack() as stack:
        for owner, names in _SAVING.items():
            for name in names:
                stack.enter_context(mock.patch.object(owner, name, timing(getattr(owner, name))))
        yield seconds


def _saving_row(label: str, run: Callable[[Path | None], int], repeats: int) -> list[str]:
    """Time ``run(None)`` against ``run(path)``, with a new file each time so that none resumes."""
    rows = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            path, plain = Path(folder) / "run.dat", common.timed(run, None)[1]
            with _seconds_in_saves() as seconds:
                draws, saving = common.timed(run, path)
            rows.append([plain, saving, sum(seconds) / saving, path.stat().st_size / draws])
    plain, saving, share, size = np.min(rows, axis=0)
    shares = f"{1 - plain / saving:.1%}", f"{share:.1%}"
    return [label, number(plain), number(saving), *shares, number(size)]


def _checkpointed(problem: Problem, ess: int, path: Path | None) -> int:
    return automatic.fit(problem, vectorized=False, ess=ess, checkpoint=path).draws[..., 0].size


def _safe(samples: int, divs: int, path: Path | None) -> int:
    problem = problems.load("decay")
    jagger = gnm.sampler(problem.x0, problem.model, seed=0)
    jagger.prior(problem.m, problem.H)
    jagger.sample(samples, divs=divs, safe=path or False)
    return samples


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS, help="default: all")
    add("--costs", nargs="+", type=common.positive, default=_COSTS_MS, help="ms per model call")
    add("--ess", type=common.count, default=2000, help="the usual length (default: %(default)s)")
    add("--samples", type=common.count, default=10_000, help="with safe (default: %(default)s)")
    add("--divs", type=common.count, default=10_000, help="with safe (default: %(default)s)")
    add("--repeats", type=common.count, default=3, help="of saving runs (default: %(default)s)")
    args = parser.parse_args()
    common.one_thread()
    if {"workers", "checkpoint"} & set(args.parts):
        # Discarded: it pays for the imports that gnm defers to first use.
        common.timed(automatic.fit, _costly(0), ess=100, vectorized=False)
    if "workers" in args.parts:
        gains: dict[float, float] = {}
        common.print_table(
            "Two workers against one",
            ["ms per call", "ess", "calls", "seconds, 1", "seconds, 2", "speed-up", "same draws"],
            (_workers_row(cost, args.ess, gains) for cost in args.costs),
        )
        print(_break_even(gains), end="\n\n")
    runs: dict[str, Callable[[Path | None], int]] = {}
    if "checkpoint" in args.parts:
        problem = _costly(0.3)
        for ess in (args.ess, 10 * args.ess):
            runs[f"`checkpoint`, ess={ess}, 0.3 ms a call"] = partial(_checkpointed, problem, ess)
    if "safe" in args.parts:
        for samples, divs in [(args.samples, args.divs), (10 * args.samples, 10 * args.divs)]:
            label = f"`sample({samples}, divs={divs}, safe=path)`, decay"
            runs[label] = partial(_safe, samples, divs)
    if runs:
        common.print_table(
            "The cost of saving",
            ["run", "seconds without", "seconds with", "extra time", "in saves", "bytes per draw"],
            (_saving_row(label, run, args.repeats) for label, run in runs.items()),
        )


if __name__ == "__main__":
    main()
