"""Make the calibration benchmark's references, each from two runs of sequential Monte Carlo.

    python -m benchmarks.calibration_references --jobs 2
    python -m benchmarks.calibration_references --jobs 2 --effort 2

A case is skipped if it has a reference, or has failed at this effort or more. So the command
resumes, and a larger effort retries only the failures. Delete the file to start afresh.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import common, smc
from benchmarks.calibration_cases import DATASETS, generator, make_case
from benchmarks.calibration_verdict import LEVELS, MISSED_MODE, Reference, share_gaps
from benchmarks.models import MODELS
from benchmarks.models.model import Array

PATH = Path(__file__).with_suffix(".json")
# The largest error of a reference that counts, that of 400 independent draws.
LARGEST_ERROR = 0.05


@cache
def stored() -> dict[str, dict[str, Any]]:
    """The file's entries, by case."""
    return json.loads(PATH.read_text(encoding="utf-8")) if PATH.exists() else {}


def load_reference(key: str) -> Reference | None:
    """The reference of a case, if it has one."""
    entry = stored().get(key, {})
    if "quantiles" not in entry:
        return None
    return Reference(*(np.array(entry[name]) for name in ("quantiles", "sd", "error")))


def summarise(first: Array, second: Array) -> Reference:
    """Pool two runs (snapshots, particles, n).

    The error is the larger of what their disagreement and the spread of their particles imply.
    """
    both = np.concatenate([first, second], axis=1)
    quantiles = np.quantile(both, LEVELS, axis=(0, 1)).T
    shares = (both[..., None] < quantiles).mean(axis=0)
    variance = shares.var(axis=0) / (LEVELS * (1 - LEVELS))
    within = np.sqrt(variance.max(axis=1) / len(shares))
    gaps = share_gaps(*(half.mean(axis=0) for half in np.split(shares, 2))) / 2
    between = np.sqrt((gaps**2).mean(axis=1))
    return Reference(quantiles, both.std(axis=(0, 1)), np.maximum(within, between))


def make_entry(task: tuple[str, int, int]) -> tuple[str, dict[str, Any]]:
    """The key and the entry of a (model, data set, effort)."""
    name, dataset, effort = task
    case = make_case(name, dataset)
    options = {
        "particles": 1500 * effort,
        "rounds": (case.model.size + 2) // 2 * effort,
        "fold": case.model.canonical,
    }
    runs = []
    for run in range(2):
        rng = generator(name, dataset, f"reference {effort} {run}")
        runs.append(smc.sample(case.log_p, *case.bounds, rng, **options))
        if case.truth_excess(np.concatenate(runs[-1][-2:])) > MISSED_MODE:
            return case.key, {"effort": effort, "failure": "missed the truth's mode"}
    reference = summarise(*runs)
    if reference.error.max() > LARGEST_ERROR:
        return case.key, {"effort": effort, "failure": "the runs disagree"}
    return case.key, {
        "effort": effort,
        "quantiles": _rounded(reference.quantiles, np.concatenate(runs)),
        "sd": [float(f"{value:.3g}") for value in reference.sd],
        "error": reference.error.round(4).tolist(),
    }


def _rounded(quantiles: Array, draws: Array) -> list[list[float]]:
    """Keep the digits that fix the share of draws below each quantile to about 0.0003."""
    below, above = (np.quantile(draws, LEVELS + d, axis=(0, 1)).T for d in (-0.003, 0.003))
    spans = np.maximum(np.minimum(above - quantiles, quantiles - below), 1e-12)
    digits = np.ceil(-np.log10(spans / 5)).astype(int)
    return [
        list(map(round, *pair)) for pair in zip(quantiles.tolist(), digits.tolist(), strict=True)
    ]


def in_parallel(function: Callable[[Any], Any], tasks: Sequence[Any], jobs: int) -> Iterator[Any]:
    """The results of the tasks, as they finish, from processes of one thread each."""
    common.one_thread()
    if jobs == 1:
        yield from map(function, tasks)
        return
    with Pool(jobs) as pool:
        yield from pool.imap_unordered(function, tasks)


def _save(entries: dict[str, dict[str, Any]]) -> None:
    lines = [
        f'"{key}":{json.dumps(entries[key], separators=(",", ":"))}' for key in sorted(entries)
    ]
    partial = PATH.with_suffix(".partial")
    partial.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    partial.replace(PATH)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, metavar="NAME")
    parser.add_argument("--datasets", type=common.count, default=DATASETS)
    parser.add_argument("--effort", type=common.count, default=1, help="scales particles and moves")
    parser.add_argument("--jobs", type=common.count, default=1)
    parser.add_argument("--redo", nargs="+", metavar="MODEL/DATASET", help="only these, anew")
    args = parser.parse_args()
    entries = dict(stored())
    tasks = [
        (name, dataset, args.effort)
        for dataset in range(args.datasets)
        for name in args.models
        if load_reference(f"{name}/{dataset}") is None
        and entries.get(f"{name}/{dataset}", {}).get("effort", 0) < args.effort
    ]
    if args.redo:
        tasks = [(key.split("/")[0], int(key.split("/")[1]), args.effort) for key in args.redo]
    for key, entry in in_parallel(make_entry, tasks, args.jobs):
        entries[key] = entry
        _save(entries)
        print(key, entry.get("failure", "done"), flush=True)


if __name__ == "__main__":
    main()
