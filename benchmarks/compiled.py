"""`jac="jax"` beside NumPyro's NUTS on the same JAX models, without and with compilation.

    python -m benchmarks.compiled

gnm starts from x0 and pays for its search, warm-up and diagnostics. NUTS starts at the optimum,
whitened by Laplace's approximation, and its warm-up is not timed.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import gnm
from benchmarks import common, extra_problems, laplace, problems, scoring
from benchmarks.common import number, print_table
from benchmarks.problems import Problem
from benchmarks.samplers import peer_numpyro

_DENSE = "dense 500"


def compiling(task: Callable[[], Any]) -> tuple[Any, float, float]:
    """Its result, its seconds, and those of them that JAX took to trace and compile."""
    import jax

    spans: list[tuple[float, float]] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            now = time.perf_counter()
            spans[:] = [span for span in spans if span[0] < now - seconds]  # traces are nested
            spans.append((now - seconds, now))

    jax.monitoring.register_event_duration_secs_listener(listen)
    result, seconds = common.timed(task)
    return result, seconds, sum(end - start for start, end in spans)


def measure(problem: Problem, ess: int, seconds: float) -> list[Any]:
    import jax.numpy as jnp

    def fit() -> gnm.Posterior:
        options = {"prior": (problem.m, problem.H), "ess": ess, "seed": 0, "progress": False}
        return gnm.fit_residuals(
            lambda x: problem.residual(x, jnp), problem.x0, jac="jax", **options
        )

    post, whole, ours = compiling(fit)
    start, reached = laplace.approximate(problem), scoring.smallest_ess(post.draws)
    nuts, _, theirs = compiling(lambda: peer_numpyro.measure(start, seconds))
    rates = reached / (whole - ours), nuts.ess_per_second
    counted = (theirs + reached / nuts.ess_per_second) / whole
    figures = *rates, rates[0] / rates[1], ours, theirs, counted
    return [*map(number, figures), "yes" if post.converged else "no", number(nuts.rhat, 3)]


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
        rows.append(
            [name, *measure(problem, args.ess // (5 if name == _DENSE else 1), args.seconds)]
        )
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "numpy"))
    header = ["Posterior", "gnm", "NUTS", "Ratio", "gnm compiles, s", "NUTS compiles, s"]
    header += ["Ratio with compilation", "gnm converged", "NUTS's R-hat"]
    print_table(f"ESS per second ({versions})", header, rows)


if __name__ == "__main__":
    main()
