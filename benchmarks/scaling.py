"""Time and peak memory as a fit grows, and the cost of ``import gnm``. Needs Linux or macOS.

Each case is a dense, mildly nonlinear model, vectorised and with its Jacobian, fitted in a process
of its own. Memory is the rise of that process's peak over what it held after a small first fit
and building the model. Own time is the time outside the model.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np

from benchmarks import common, extra_problems
from benchmarks.common import MISSING, number
from benchmarks.samplers import automatic

_USUAL_ESS = 2000
_SWEEPS = ("parameters", "residuals", "draws", "import")
_HEADER = (
    "parameters", "residuals", "ess", "converged", "calls", "seconds",
    "own microseconds per call", "peak MB", "draws MB",
)  # fmt: skip


def _peak_megabytes() -> float:
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def _measure(n: int, m: int, ess: int) -> list[str]:
    """Fit one case in this process."""
    common.timed(automatic.fit, extra_problems.near_linear(2, 10), ess=100)
    problem = extra_problems.near_linear(n, m)
    residual, jacobian = common.Meter(problem.residual), common.Meter(problem.jacobian)
    problem = replace(problem, residual=residual, jacobian=jacobian)
    before = _peak_megabytes()
    post, seconds = common.timed(automatic.fit, problem, ess=ess)
    own = 1e6 * (seconds - residual.seconds - jacobian.seconds) / post.call_count
    figures = (post.call_count, seconds, own, _peak_megabytes() - before, post.draws.nbytes / 1e6)
    return ["yes" if post.converged else "no", *map(number, figures)]


def _python(*arguments: object, timeout: float | None = None) -> str:
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=timeout)
    return done.stdout


def _row(case: tuple[int, int, int], timeout: float) -> list[str]:
    try:
        cells = json.loads(_python("-m", "benchmarks.scaling", "--case", *case, timeout=timeout))
    except subprocess.TimeoutExpired:
        cells = [MISSING, MISSING, f"over {timeout:g}", MISSING, MISSING, MISSING]
    return [*(f"{size:,}" for size in case), *cells]


def _print_import_times(repeats: int = 9) -> None:
    """`import gnm` alone defers everything, so each way in is timed too. All include NumPy."""
    code = "from time import perf_counter as now; t = now(); import numpy; {}; print(now() - t)"
    lines = ("import numpy", "import gnm", "from gnm import sampler", "from gnm import fit")
    seconds = [[float(_python("-c", code.format(line))) for line in lines] for _ in range(repeats)]
    times = 1000 * np.median(seconds, axis=0)
    common.print_table(
        "Import",
        ["statement", "milliseconds", "ratio to NumPy"],
        (
            [f"`{line}`", number(t), number(t / times[0])]
            for line, t in zip(lines, times, strict=True)
        ),
    )


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--sweeps", nargs="+", choices=_SWEEPS, default=_SWEEPS, help="default: all")
    add("--ess", type=common.count, default=400, help="in sweeps of size (default: %(default)s)")
    add("--max-parameters", type=common.count, default=500, help="default: %(default)s")
    add("--max-residuals", type=common.count, default=10**6, help="default: %(default)s")
    add("--timeout", type=common.positive, default=90, help="per case (default: %(default)s s)")
    add("--case", nargs=3, type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    common.one_core()
    if args.case:
        print(json.dumps(_measure(*args.case)))
        return
    parameters = [n for n in (2, 10, 50, 200, 500) if n <= args.max_parameters]
    residuals = [10**k for k in range(1, 7) if 10**k <= args.max_residuals]
    sweeps = {
        "parameters": [(n, 2 * n, args.ess) for n in parameters],
        "residuals": [(3, m, args.ess) for m in residuals],
        "draws": [(n, 2 * n, k * _USUAL_ESS) for n in (10, 50) for k in (1, 10)],
    }
    for sweep, cases in sweeps.items():
        if sweep in args.sweeps:
            common.print_table(f"More {sweep}", _HEADER, (_row(c, args.timeout) for c in cases))
    if "import" in args.sweeps:
        _print_import_times()


if __name__ == "__main__":
    main()
