"""Is the default call right, and what does it cost, on 54 models with truths from their priors?

    python -m benchmarks.calibration --jobs 2 --out runs.jsonl
    python -m benchmarks.calibration --report runs.jsonl --part tuning --failures --by-model
    python -m benchmarks.calibration --settings fair rough none --datasets 2
    python -m benchmarks.calibration --emcee --datasets 1

The settings:

    guess   bounds, and p0 off by up to 10% or three posterior sds, whichever is less
    bounds  bounds and no p0
    fair    the same p0, with no bounds and no sigma
    rough   no bounds and no sigma, and each value of p0 off by a factor of up to two
    none    the function and the data alone

To look at one fit, `run("sinusoid", 3, "bounds")` gives its post, case, p0 and reference.
"""

from __future__ import annotations

import argparse
import ast
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import common
from benchmarks.calibration_cases import BOUNDED, DATASETS, SETTINGS
from benchmarks.calibration_emcee import race
from benchmarks.calibration_references import in_parallel
from benchmarks.calibration_report import print_failures, print_report
from benchmarks.calibration_runs import SMALL, Record, record, run
from benchmarks.models import MODELS, SET_ASIDE, TUNING

__all__ = ["record", "run"]

PARTS = {"tuning": TUNING, "aside": SET_ASIDE, "all": MODELS}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--settings", nargs="+", choices=SETTINGS, help="default: guess and bounds")
    add("--models", nargs="+", choices=MODELS, default=MODELS, metavar="NAME")
    add("--part", choices=PARTS, default="all")
    add("--datasets", type=common.count, default=DATASETS, metavar="N", help="for each model")
    add("--seed", type=int, default=0, help="changes gnm's draws, not the data or the starts")
    add("--jobs", type=common.count, default=1)
    add("--max-calls", type=common.count, help="passed to gnm")
    add("--out", type=Path, metavar="FILE", help="append a line of JSON for each run")
    add("--report", type=Path, metavar="FILE", help="print the tables of such a file; run nothing")
    add("--failures", action="store_true", help="list each run that failed")
    add("--by-model", action="store_true", help="add a row for each model")
    add("--emcee", action="store_true", help="race emcee on the small models, from the guess")
    add("--option", nargs="+", default=[], metavar="NAME=VALUE", help="passed to gnm.fit")
    add("--set", nargs="+", default=[], metavar="NAME=VALUE", help="change the engine's settings")
    return parser.parse_args()


def _values(pairs: list[str]) -> dict[str, Any]:
    return {name: ast.literal_eval(text) for name, _, text in (p.partition("=") for p in pairs)}


def _call(changes: list[str], task: Callable[[], Record]) -> Record:
    for name, value in _values(changes).items():
        from gnm._settings import SETTINGS as ENGINE

        getattr(ENGINE, name)  # a misspelt name must not pass
        object.__setattr__(ENGINE, name, value)
    return task()


def _measure(args: argparse.Namespace, names: list[str]) -> list[Record]:
    job, settings = record, args.settings or BOUNDED
    if args.emcee:
        job, settings = race, ["guess"]
        names = [name for name in names if MODELS[name].size <= SMALL]
    options = _values(args.option) | ({"max_calls": args.max_calls} if args.max_calls else {})
    tasks = [
        partial(job, name, dataset, setting, args.seed, **options)
        for dataset in range(args.datasets)
        for name in names
        for setting in settings
    ]
    records = []
    for result in in_parallel(partial(_call, args.set), tasks, args.jobs):
        records.append(result)
        if args.out:
            with args.out.open("a", encoding="utf-8") as file:
                print(json.dumps(result), file=file)
    return records


def _read(args: argparse.Namespace, names: list[str]) -> list[Record]:
    records = map(json.loads, args.report.read_text(encoding="utf-8").splitlines())
    return [
        r
        for r in records
        if r["model"] in names
        and r["dataset"] < args.datasets
        and (not args.settings or r["setting"] in args.settings)
    ]


def main() -> None:
    args = _arguments()
    names = [name for name in args.models if name in PARTS[args.part]]
    records = _read(args, names) if args.report else _measure(args, names)
    print_report(records, args.by_model)
    if args.failures:
        print_failures(records)


if __name__ == "__main__":
    main()
