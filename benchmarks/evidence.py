"""``post.log_evidence()`` beside dynesty.

Calls are counted outside both packages, as points at which the residual was evaluated; gnm's
include the fit and its warm-up. gnm is also given the Jacobian, which dynesty cannot use.
dynesty's calls grow as 1 / error^2, so the last column scales them to gnm's stated error.
"""

from __future__ import annotations

import argparse
from dataclasses import replace

from benchmarks import common
from benchmarks.common import MISSING, number
from benchmarks.problems import Problem
from benchmarks.samplers import automatic, peer_dynesty

_PROBLEMS = ("banana", "decay", "Bennett5", "MGH09")


def _row(problem: Problem, args: argparse.Namespace) -> list[str]:
    ours, jacobian = common.Meter(problem.residual), common.Meter(problem.jacobian)
    counted = replace(problem, residual=ours, jacobian=jacobian)
    post, _ = common.timed(automatic.fit, counted, ess=args.ess, seed=args.seed)
    value, error = post.log_evidence()
    cells = [
        problem.name,
        f"{value:.3f} ± {error:.3f}",
        number(ours.points),
        number(jacobian.points),
    ]
    rival = peer_dynesty.best_estimate(problem, args.live_points, args.max_calls, args.seed)
    if rival is None:
        return [*cells, "unfinished", f"over {number(args.max_calls)}", MISSING]
    return [
        *cells,
        f"{rival.value:.2f} ± {rival.error:.2f} ({rival.method})",
        number(rival.calls),
        number(rival.calls * (rival.error / error) ** 2 / ours.points, 2),
    ]


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=_PROBLEMS, default=_PROBLEMS, help="default: all")
    add("--ess", type=common.count, default=2000, help="gnm's (default: %(default)s)")
    add("--live-points", type=common.count, default=200, help="dynesty's (default: %(default)s)")
    add("--max-calls", type=common.count, default=250_000, help="dynesty's (default: %(default)s)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    args = parser.parse_args()
    suite = common.load_problems(args.problems, args.nist)
    common.one_core()
    common.print_table(
        "Log evidence",
        [
            "problem",
            "gnm",
            "calls",
            "Jacobians",
            "dynesty",
            "calls",
            "its calls over gnm's, at equal error",
        ],
        (_row(problem, args) for problem in suite),
    )


if __name__ == "__main__":
    main()
