"""What a second worker gains, and what saving costs. Needs two idle cores.

The model is small and unvectorised, with a loop of pure Python added to set its cost. Times
include starting the workers. The share spent saving is the share of a run's time that the same
run without saving does not need; each time is the best of the repeats, so noise can make it
slightly negative.
"""

from __future__ import annotations

import tempfile
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import gnm
from benchmarks import common, extra_problems, problems
from benchmarks.common import number
from benchmarks.nist import Array
from benchmarks.problems import Problem
from benchmarks.samplers import automatic

_COSTS_MS = (0.03, 0.1, 0.3, 1, 3)
_PARTS = ("workers", "checkpoint", "safe")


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


def _workers_row(milliseconds: float, ess: int) -> list[str]:
    problem = _costly(milliseconds)
    # Cheap models run longer, as nobody would start workers for a fraction of a second.
    ess = round(ess * max(1, 1 / milliseconds))
    (alone, one), (shared, two) = (
        common.timed(automatic.fit, problem, vectorized=False, ess=ess, workers=workers)
        for workers in (1, 2)
    )
    figures = (_milliseconds_per_call(problem), ess, alone.call_count, one, two, one / two)
    return [*map(number, figures), "yes" if np.array_equal(alone.draws, shared.draws) else "no"]


def _saving_row(label: str, run: Callable[[Path | None], object], repeats: int) -> list[str]:
    """Time ``run(None)`` against ``run(path)``, with a new file each time so that none resumes."""
    pairs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            pairs.append([common.timed(run, path)[1] for path in (None, Path(folder) / "run.dat")])
    plain, saving = np.min(pairs, axis=0)
    return [label, number(plain), number(saving), f"{1 - plain / saving:.1%}"]


def _checkpointed(problem: Problem, ess: int, path: Path | None) -> None:
    automatic.fit(problem, vectorized=False, ess=ess, checkpoint=path)


def _safe(samples: int, divs: int, path: Path | None) -> None:
    problem = problems.load("decay")
    jagger = gnm.sampler(problem.x0, problem.model, seed=0)
    jagger.prior(problem.m, problem.H)
    jagger.sample(samples, divs=divs, safe=path or False)


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=_PARTS, default=_PARTS, help="default: all")
    add("--costs", nargs="+", type=common.positive, default=_COSTS_MS, help="ms per model call")
    add("--ess", type=common.count, default=2000, help="the usual length (default: %(default)s)")
    add("--samples", type=common.count, default=50_000, help="with safe (default: %(default)s)")
    add("--divs", type=common.count, default=10_000, help="with safe (default: %(default)s)")
    add("--repeats", type=common.count, default=2, help="of saving runs (default: %(default)s)")
    args = parser.parse_args()
    common.one_thread()
    if {"workers", "checkpoint"} & set(args.parts):
        # Discarded: it pays for the imports that gnm defers to first use.
        common.timed(automatic.fit, _costly(0), ess=100, vectorized=False)
    if "workers" in args.parts:
        common.print_table(
            "Two workers against one",
            ["ms per call", "ess", "calls", "seconds, 1", "seconds, 2", "speed-up", "same draws"],
            (_workers_row(cost, args.ess) for cost in args.costs),
        )
    runs: dict[str, Callable[[Path | None], object]] = {}
    if "checkpoint" in args.parts:
        for ess in (args.ess, 10 * args.ess):
            runs[f"`checkpoint`, ess={ess}, 0.1 ms a call"] = partial(
                _checkpointed, _costly(0.1), ess
            )
    if "safe" in args.parts:
        label = f"`sample({args.samples}, divs={args.divs}, safe=path)`, decay"
        runs[label] = partial(_safe, args.samples, args.divs)
    if runs:
        common.print_table(
            "The cost of saving",
            ["run", "seconds without", "seconds with", "share spent saving"],
            (_saving_row(label, run, args.repeats) for label, run in runs.items()),
        )


if __name__ == "__main__":
    main()
