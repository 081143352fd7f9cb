"""``post.log_evidence()`` beside dynesty.

Calls are counted outside both packages, as points at which the residual was evaluated; gnm's
include the fit and its warm-up. gnm is also given the Jacobian, which dynesty cannot use.
dynesty's calls grow as 1 / error^2, so the last column scales them to gnm's stated error.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace

from benchmarks import common
from benchmarks.common import MISSING, number
from benchmarks.nist import Array
from benchmarks.problems import Problem
from benchmarks.samplers import automatic, peer_dynesty

_PROBLEMS = ("banana", "decay", "Bennett5", "MGH09")


@dataclass
class _Counted:
    """A function of one point or a stack, that counts the points."""

    function: Callable[[Array], Array]
    points: int = 0

    def __call__(self, x: Array) -> Array:
        self.points += len(x) if x.ndim == 2 else 1
        return self.function(x)


def _row(problem: Problem, args: argparse.Namespace) -> list[str]:
    ours, jacobian, theirs = map(_Counted, (problem.residual, problem.jacobian, problem.residual))
    counted = replace(problem, residual=ours, jacobian=jacobian)
    post, _ = common.timed(automatic.fit, counted, ess=args.ess, seed=args.seed)
    value, error = post.log_evidence()
    rival, rival_error, finished = peer_dynesty.log_evidence(
        replace(problem, residual=theirs), args.live_points, args.max_calls, args.seed
    )
    ratio = theirs.points * (rival_error / error) ** 2 / ours.points
    return [
        problem.name,
        f"{value:.3f} ± {error:.3f}",
        number(ours.points),
        number(jacobian.points),
        f"{rival:.2f} ± {rival_error:.2f}" if finished else "unfinished",
        number(theirs.points),
        number(ratio, 2) if finished else MISSING,
    ]


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=_PROBLEMS, default=_PROBLEMS, help="default: all")
    add("--ess", type=common.count, default=2000, help="gnm's (default: %(default)s)")
    add("--live-points", type=common.count, default=500, help="dynesty's (default: %(default)s)")
    add("--max-calls", type=common.count, default=10**6, help="dynesty's (default: %(default)s)")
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
