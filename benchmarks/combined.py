"""Is gnm right when its options are combined at random, on well-behaved and on awkward data?

    python -m benchmarks.combined --count 1000 --jobs 2 --out runs.jsonl
    python -m benchmarks.combined --report runs.jsonl --part tuning --failures
    python -m benchmarks.combined --first 17 --count 1 --failures

Problem i draws a model, a kind of noise, groups, limits, errors on x, sets, an engine and units
from the seed i. Those with i % 3 == 2 are set aside: their failures are listed only with
`--part aside`, so that nothing is tuned to them.

To look at one problem, `run(17)` gives its case, the arguments of `gnm.fit` and the Posterior, and
`answer(case)` gives its reference.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gnm
from benchmarks import combined_restated, common
from benchmarks.calibration_references import in_parallel
from benchmarks.calibration_verdict import FALSE_ALARMS, z_limit, z_scores
from benchmarks.combined_cases import Case, is_aside, make_case
from benchmarks.combined_reference import Answer, answer, unwrapped
from benchmarks.models.model import Array

Record = dict[str, Any]

EMULATOR_SLACK = 0.1  # in posterior sds
EVIDENCE_LIMIT = 4.0  # standard errors
BLOCK_EVIDENCE_CALLS = 16_000  # The default budget can take longer than the fit.


class Run(NamedTuple):
    case: Case
    arguments: dict[str, Any]
    post: gnm.Posterior


def run(index: int, restated: bool = False, **options: Any) -> Run:
    """Fit one problem as the benchmark does. Further options go to `gnm.fit`."""
    case = make_case(index)
    given = combined_restated.arguments(case) if restated else case.arguments()
    arguments = given | {"seed": index, "progress": False} | options
    with np.errstate(all="ignore"):
        return Run(case, arguments, gnm.fit(**arguments))


def errors(case: Case, post: gnm.Posterior, known: Answer) -> Array:
    """The z-scores (parameters, 5) of the draws, at the reference's quantiles."""
    each = [
        combined_restated.draws(case, post, k) if case.restated else (post[k], k)
        for k in known.names
    ]
    draws = unwrapped(np.column_stack([own for own, _ in each]), known.names, known.cut)
    table, reference = post.summary().to_pandas().loc[[row for _, row in each]], known.reference
    ess, tail_ess = table[["ESS", "tail ESS"]].to_numpy(float).T
    slack = case.emulate * EMULATOR_SLACK * reference.sd[:, None]
    least, most = (
        z_scores(draws, ess, tail_ess, replace(reference, quantiles=reference.quantiles + shift))
        for shift in (-slack, slack)
    )
    return np.maximum(least, 0) + np.minimum(most, 0)


def _evidence(case: Case, post: gnm.Posterior, known: Answer) -> Record:
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        value, error = post.log_evidence(BLOCK_EVIDENCE_CALLS if case.engine == "blocks" else None)
    if any("copies" in str(warning.message) for warning in caught):
        return {}
    gap = value - known.log_evidence
    z = gap / np.hypot(error, known.evidence_error)
    return {
        "evidence_gap": round(float(gap), 4),
        "evidence_z": round(float(z), 2),
        "evidence_wrong": not abs(z) <= EVIDENCE_LIMIT,
    }


def record(index: int, restated: bool = False, **options: Any) -> Record:
    """Run one problem and score it. An exception from gnm is a result like any other."""
    case, start = make_case(index), time.perf_counter()
    case.restated = restated
    known = answer(case)
    result = {
        "index": index,
        "case": str(case),
        "awkward": bool(case.awkward),
        "engine": combined_restated.form_of(case) if restated else case.engine,
        "has_reference": known is not None,
        "reference_seconds": round(time.perf_counter() - start, 2),
    }
    try:
        (_, _, post), seconds = common.timed(run, index, restated, **options)
        result |= {
            "converged": bool(post.converged),
            "calls": int(post.call_count),
            "seconds": round(seconds, 2),
        }
        if known and post.converged:
            z = np.abs(errors(case, post, known)).max(axis=1)
            result |= {"z": round(float(z.max()), 2), "worst": known.names[z.argmax()]}
            result["wrong"] = not z.max() <= z_limit(len(z))
            if case.proper and result["engine"] != "mixed":  # whose reference has no constant
                result |= _evidence(case, post, known)
    except Exception as error:
        result["error"] = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
    return result


def _row(label: str, records: list[Record]) -> list[object]:
    def total(key: str, value: bool = True) -> int:
        return sum(r.get(key) is value for r in records)

    calls = [r["calls"] for r in records if "calls" in r]
    return [
        label,
        len(records),
        total("has_reference", False),
        total("wrong"),
        common.number(FALSE_ALARMS * sum("wrong" in r for r in records), 2),
        total("converged", False),
        sum("error" in r for r in records),
        f"{total('evidence_wrong')} of {sum('evidence_wrong' in r for r in records)}",
        common.number(float(np.median(calls)) if calls else None),
    ]


def print_report(records: list[Record]) -> None:
    parts = {
        "all": records,
        "well-behaved": [r for r in records if not r["awkward"]],
        "awkward": [r for r in records if r["awkward"]],
    }
    for engine in sorted({r["engine"] for r in records}):
        parts[engine] = [r for r in records if r["engine"] == engine]
    header = ["Problems", "Runs", "No reference", "Converged but wrong", "Expected by chance"]
    header += ["Unconverged", "Exceptions", "Evidence outside 4 errors", "Median calls"]
    common.print_table("Options combined", header, [_row(*part) for part in parts.items()])


def print_failures(records: list[Record]) -> None:
    for r in sorted(records, key=lambda r: r["index"]):
        faults = [
            r.get("error"),
            not r["has_reference"] and "no reference",
            r.get("converged") is False and f"unconverged after {r['calls']:,} calls",
            r.get("wrong") and f"wrong, z = {r['z']} in {r['worst']}",
            r.get("evidence_wrong") and f"evidence {r['evidence_gap']:+}, z = {r['evidence_z']}",
        ]
        if any(faults):
            print(f"{r['index']} ({r['engine']}; {r['case']}): {'; '.join(filter(None, faults))}")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--first", type=int, default=0, metavar="I", help="the number of the first problem")
    add("--count", type=common.count, default=1000, metavar="N", help="before --part chooses")
    add("--part", choices=("tuning", "aside", "all"), default="all")
    add(
        "--restated",
        action="store_true",
        help="pose those that allow it as mixed, joint or process fits",
    )
    add("--jobs", type=common.count, default=1)
    add("--max-calls", type=common.count, help="passed to gnm")
    add("--out", type=Path, metavar="FILE", help="append a line of JSON for each run")
    add("--report", type=Path, metavar="FILE", help="print the table of such a file; run nothing")
    add("--failures", action="store_true", help="list each run that failed")
    args = parser.parse_args()
    if args.first < 0:
        parser.error(f"--first cannot be negative, got {args.first}")
    return args


def main() -> None:
    args = _arguments()
    aside = args.part == "aside"
    chosen = range(args.first, args.first + args.count)
    indices = [i for i in chosen if args.part == "all" or is_aside(i) == aside]
    if args.restated:
        indices = [i for i in indices if combined_restated.form_of(make_case(i))]
    if args.report:
        lines = args.report.read_text(encoding="utf-8").splitlines()
        latest = {r["index"]: r for r in map(json.loads, lines)}
        records = [latest[i] for i in indices if i in latest]
    else:
        records = []
        for result in in_parallel(
            partial(record, restated=args.restated, max_calls=args.max_calls), indices, args.jobs
        ):
            records.append(result)
            if args.out:
                with args.out.open("a", encoding="utf-8") as file:
                    print(json.dumps(result), file=file)
    print_report(records)
    if args.failures:
        print_failures([r for r in records if is_aside(r["index"]) == aside])


if __name__ == "__main__":
    main()
