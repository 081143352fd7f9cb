"""The thesis algorithm on real data, against references computed without gnm.

Each error is the largest over the parameters, in Monte Carlo standard errors, the reference's
own included. With 4 to 8 parameters, values up to about 3 are chance.
"""

from __future__ import annotations

import numpy as np

from benchmarks import common, laplace, scoring
from benchmarks.common import number
from benchmarks.problems import Problem
from benchmarks.samplers.thesis_move import spread_sampler

_PROBLEMS = ("MGH09", "Thurber", "Gauss3")


def _row(problem: Problem, chains: int, samples: int, seed: int) -> list[str]:
    jagger = spread_sampler(laplace.approximate(problem), chains, seed)
    burned = samples // 10
    _, seconds = common.timed(jagger.sample, burned + samples)
    jagger.burn(burned)
    draws, known = jagger.draws, common.reference(problem.name)
    statistics = {
        "mean": (draws.mean((0, 1)), {"method": "mean"}),
        "sd": (draws.std((0, 1)), {"method": "sd"}),
        "q05": (np.quantile(draws, 0.05, axis=(0, 1)), {"method": "quantile", "prob": 0.05}),
        "q95": (np.quantile(draws, 0.95, axis=(0, 1)), {"method": "quantile", "prob": 0.95}),
    }
    errors = []
    for key, (value, method) in statistics.items():
        # The reference's standard error is ours, scaled by the ratio of effective sizes.
        inflation = np.sqrt(1 + scoring.diagnose("ess", draws, **method) / known["ess"])
        standard_error = inflation * scoring.diagnose("mcse", draws, **method)
        errors.append(f"{np.max(abs(value - known[key]) / standard_error):.1f}")
    return [
        problem.name,
        f"{jagger.accept_rate:.2f}",
        number(scoring.smallest_ess(draws)),
        f"{scoring.largest_rhat(draws):.3f}",
        *errors,
        number(jagger.call_count),
        number(seconds, 2),
    ]


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--chains", type=common.count, default=64, help="default: %(default)s")
    add("--samples", type=common.count, default=5000, help="per chain (default: %(default)s)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    args = parser.parse_args()
    suite = common.load_problems(_PROBLEMS, args.nist)
    common.one_core()
    errors = [f"error of {name}" for name in ("mean", "sd", "5%", "95%")]
    common.print_table(
        "`sample` against the reference, errors in Monte Carlo standard errors",
        ["problem", "acceptance", "ESS", "R-hat", *errors, "calls", "seconds"],
        (_row(problem, args.chains, args.samples, args.seed) for problem in suite),
    )


if __name__ == "__main__":
    main()
