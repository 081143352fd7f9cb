"""Run gnm and its peers side by side on one core.

gnm starts from x0 with default settings, and pays for its warm-up and diagnostics. The others
start about the optimum, with warm-up and compilation free, and each is scored at the best of
several settings. ArviZ computes every ESS and R-hat. A call is one point evaluated.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from benchmarks import common, compare_report, extra_problems, laplace, problems
from benchmarks.laplace import Laplace
from benchmarks.samplers import automatic, peer_emcee, peer_numpyro, peer_pypi, thesis_move
from benchmarks.scoring import Score


def _arguments() -> argparse.Namespace:
    parser = common.parser(__doc__, peer=True)
    add = parser.add_argument
    known = (*problems.NAMES, *extra_problems.NAMES)
    add("--problems", nargs="+", choices=known, default=problems.NAMES, help="default: the first 8")
    add("--samplers", nargs="+", choices=list(compare_report.LABELS), help="default: all")
    add("--ess", type=common.count, default=10_000, help="gnm's target (default: %(default)s)")
    add("--seeds", type=common.count, default=5, help="gnm's runs (default: %(default)s)")
    add("--seconds", type=common.positive, default=1.5, help="per peer run (default: %(default)s)")
    add("--json", type=Path, metavar="FILE", help="also write every figure here")
    add("--picture", type=Path, metavar="FILE", help="also draw the result here")
    args = parser.parse_args()
    if not args.peer_python and "pypi" in (args.samplers or ()):
        parser.error("the sampler pypi needs --peer-python")
    if not args.peer_python and not args.samplers:
        print("No --peer-python: leaving out gnm 1.1.0.", file=sys.stderr)
    return args


def _measure(args: argparse.Namespace) -> compare_report.Results:
    suite = common.load_problems(args.problems, args.nist)
    samplers: dict[str, Callable[[Laplace], Score]] = {
        "gnm": lambda start: automatic.measure(start.problem, args.ess, args.seeds),
        "thesis": lambda start: thesis_move.measure(start, args.seconds),
        "emcee": lambda start: peer_emcee.measure(start, args.seconds),
        "nuts": lambda start: peer_numpyro.measure(start, args.seconds),
    }
    chosen = args.samplers or compare_report.LABELS
    samplers = {name: measure for name, measure in samplers.items() if name in chosen}
    results: compare_report.Results = {}
    with ExitStack() as stack:
        if args.peer_python and "pypi" in chosen:
            peer = stack.enter_context(peer_pypi.connect(args.peer_python, args.nist))
            samplers["pypi"] = lambda start: peer_pypi.measure(peer, start, args.seconds)
        for problem in suite:
            start, results[problem.name] = laplace.approximate(problem), {}
            for name, measure in samplers.items():
                results[problem.name][name], seconds = common.timed(measure, start)
                print(f"{problem.name}, {name}: {seconds:.1f} s", file=sys.stderr)
    return results


def main() -> None:
    args = _arguments()
    common.one_core()
    results = _measure(args)
    compare_report.print_tables(results)
    if args.json:
        args.json.parent.mkdir(parents=True, exist_ok=True)
        args.json.write_text(json.dumps(results, default=asdict, indent=1) + "\n")
    if args.picture:
        compare_report.save_picture(results, args.picture)


if __name__ == "__main__":
    main()
