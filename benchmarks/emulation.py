"""`emulate=True` on the calibration models, from the guess: its calls, and its errors.

    python -m benchmarks.emulation --part aside --datasets 2 --jobs 2
    python -m benchmarks.emulation --twelve --datasets 4

The reference is gnm's exact run, with ten times the draws. Errors include the Monte Carlo error of
both, which is about 0.025 sd in a mean and 2% in an sd.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gnm
from benchmarks import common
from benchmarks.calibration_cases import make_case
from benchmarks.calibration_references import in_parallel
from benchmarks.calibration_runs import SMALL, Record
from benchmarks.common import number, print_table
from benchmarks.models import MODELS, SET_ASIDE, TUNING
from benchmarks.models.model import Array, gaussian, unchanged

TWELVE = "twelve"


def three_peaks(x: Array, *p: Any) -> Array:
    """Overlapping peaks on a decaying background."""
    peaks = sum(gaussian(x, *p[i : i + 3]) for i in (0, 3, 6))
    return peaks + p[9] * np.exp(-p[10] * x) + p[11]


def call_of(name: str, dataset: int) -> dict[str, Any]:
    """The arguments of `gnm.fit`."""
    if name != TWELVE:
        case = make_case(name, dataset)
        return {
            "f": case.model.f,
            "xdata": case.model.x,
            "ydata": case.y,
            **case.arguments("guess"),
        }
    rng, x = np.random.default_rng(dataset), np.linspace(0, 10, 150)
    truth = np.array([3, 3, 0.5, 2, 4.6, 0.6, 2.5, 7.5, 0.7, 4, 0.6, 1]) * rng.uniform(
        0.95, 1.05, 12
    )
    y, p0 = rng.normal(three_peaks(x, *truth), 0.1), truth * rng.uniform(0.95, 1.05, 12)
    return {"f": three_peaks, "xdata": x, "ydata": y, "p0": p0, "sigma": 0.1, "bounds": (0, 12)}


def moments(name: str, draws: Array) -> Array:
    fold = MODELS[name].canonical if name in MODELS else unchanged
    x = fold(draws.reshape(-1, draws.shape[-1]))
    return np.array([x.mean(axis=0), x.std(axis=0)])


def errors(ours: Array, exact: Array) -> dict[str, float]:
    """The largest of a mean, in sds, and of an sd, as a share."""
    return {
        "mean": float(np.abs((ours[0] - exact[0]) / exact[1]).max()),
        "sd": float(np.abs(ours[1] / exact[1] - 1).max()),
    }


def reference(name: str, dataset: int) -> Array | None:
    post = gnm.fit(**call_of(name, dataset), ess=20_000, max_calls=300_000, vectorized=True, seed=2)
    return moments(name, post.draws) if post.ess.min() > 2000 else None


def record(name: str, dataset: int) -> Record:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        post = gnm.fit(**call_of(name, dataset), emulate=True, seed=1, progress=False)
        result = {"model": name, "dataset": dataset, "converged": post.converged}
        result |= {"calls": post.call_count, "seconds": round(time.perf_counter() - began, 1)}
        exact = reference(name, dataset) if post.converged else None
    return result if exact is None else result | errors(moments(name, post.draws), exact)


def report(records: list[Record]) -> None:
    judged = [r for r in records if "sd" in r]
    row = [len(records), sum(r["converged"] for r in records), len(judged)]
    row += [
        sum(r["mean"] < 0.1 and r["sd"] < 0.05 for r in judged),
        sum(r["sd"] > 0.15 for r in judged),
    ]
    calls, seconds = ([r[key] for r in records] for key in ("calls", "seconds"))
    row += [number(np.median(calls)), number(np.median(seconds)), number(max(seconds))]
    header = ["Runs", "Converged", "With a reference", "Within 0.1 sd and 5%", "15% off"]
    print_table("Emulated fits", [*header, "Median calls", "Median seconds", "Most seconds"], [row])


def _call(task: Callable[[], Record]) -> Record:
    return task()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--part", choices=["tuning", "aside"], default="aside")
    parser.add_argument("--models", nargs="+", choices=MODELS, metavar="NAME")
    parser.add_argument("--twelve", action="store_true", help="a model of 12 parameters instead")
    parser.add_argument("--datasets", type=common.count, default=2)
    parser.add_argument("--jobs", type=common.count, default=1)
    parser.add_argument("--each", action="store_true", help="print each run")
    args, records = parser.parse_args(), []
    part = TUNING if args.part == "tuning" else SET_ASIDE
    names = args.models or [name for name, model in part.items() if model.size <= SMALL]
    tasks = [
        partial(record, n, d)
        for d in range(args.datasets)
        for n in ([TWELVE] if args.twelve else names)
    ]
    for result in in_parallel(_call, tasks, args.jobs):
        records.append(result)
        if args.each:
            print(
                {k: round(v, 3) if isinstance(v, float) else v for k, v in result.items()},
                flush=True,
            )
    report(records)


if __name__ == "__main__":
    main()
