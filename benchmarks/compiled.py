"""`jac="jax"` beside NumPyro's NUTS on the same JAX models, with compilation left out for both.

    python -m benchmarks.compiled

gnm starts from x0 and pays for its search, warm-up and diagnostics. NUTS starts at the optimum,
whitened by Laplace's approximation, and its warm-up is not timed.
"""

from __future__ import annotations

import time
from importlib.metadata import version
from typing import Any

import gnm
from benchmarks import common, extra_problems, laplace, problems, scoring
from benchmarks.common import number, print_table
from benchmarks.problems import Problem
from benchmarks.samplers import peer_numpyro

_DENSE = "dense 500"


def measure(problem: Problem, ess: int) -> tuple[float, float, bool]:
    """ESS per second without compilation, the seconds of that, and whether it converged."""
    import jax

    spent: list[float] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spent.append(seconds)

    def fit(ess: int) -> gnm.Posterior:
        options = {"prior": (problem.m, problem.H), "ess": ess, "seed": 0, "progress": False}
        return gnm.fit_residuals(
            lambda x: problem.residual(x, jax.numpy), problem.x0, jac="jax", **options
        )

    jax.monitoring.register_event_duration_secs_listener(listen)
    began, post = time.perf_counter(), fit(ess)
    seconds = time.perf_counter() - began - sum(spent)
    return scoring.smallest_ess(post.draws) / seconds, sum(spent), post.converged


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--problems", nargs="+", default=[*problems.NAMES, _DENSE])
    parser.add_argument("--ess", type=common.count, default=10_000)
    parser.add_argument("--seconds", type=common.positive, default=1.0, help="for each run of NUTS")
    args, rows = parser.parse_args(), []
    common.one_core()
    gnm.fit_residuals(lambda x: x, [1.0], jac="jax", ess=100)  # pays for the imports
    for name in args.problems:
        problem = (
            extra_problems.near_linear(500, 1000)
            if name == _DENSE
            else common.load_problems([name], args.nist)[0]
        )
        ours, compiling, converged = measure(problem, args.ess // (5 if name == _DENSE else 1))
        theirs = peer_numpyro.measure(laplace.approximate(problem), args.seconds)
        figures = ours, theirs.ess_per_second, ours / theirs.ess_per_second, compiling
        rows.append([name, *map(number, figures), converged, number(theirs.rhat, 3)])
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "numpy"))
    header = [
        "Posterior",
        "gnm",
        "NUTS",
        "Ratio",
        "gnm's compilation, s",
        "gnm converged",
        "NUTS's R-hat",
    ]
    print_table(f"ESS per second ({versions})", header, rows)


if __name__ == "__main__":
    main()
