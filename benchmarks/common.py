"""What every script shares: arguments, one core, a stopwatch and Markdown tables."""

from __future__ import annotations

import argparse
import math
import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from benchmarks import extra_problems, nist, problems
from benchmarks.nist import Array
from benchmarks.problems import Problem

T = TypeVar("T")

MISSING = "-"


def parser(doc: str | None, *, peer: bool = False) -> argparse.ArgumentParser:
    """A script's parser, with the options that scripts share."""
    result = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--nist",
        type=Path,
        default=os.environ.get("GNM_NIST_DIR") or None,
        metavar="DIR",
        help="folder of NIST's .dat files, where the script needs them (default: GNM_NIST_DIR)",
    )
    if peer:
        result.add_argument(
            "--peer-python",
            metavar="PYTHON",
            help="interpreter of a separate environment that holds gnm 1.1.0 and Numba",
        )
    return result


def positive(text: str) -> float:
    """An argument that is a number above zero."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number above zero, got {text}")
    return float(text)


def count(text: str) -> int:
    """An argument that is a whole number above zero, such as 1e4."""
    if not positive(text).is_integer():
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text}")
    return int(float(text))


def require_nist(names: Iterable[str], folder: Path | None) -> None:
    """Stop now, not minutes into a run, if one of these problems lacks its file."""
    for name in names:
        if name in nist.NAMES and not (folder and (folder / f"{name}.dat").is_file()):
            raise SystemExit(f"{name} needs NIST's {name}.dat: give its folder with --nist DIR.")


def load_problems(names: Sequence[str], folder: Path | None) -> list[Problem]:
    """Load problems by name, from the eight or from the extra ones."""
    require_nist(names, folder)
    return [
        extra_problems.load(name) if name in extra_problems.NAMES else problems.load(name, folder)
        for name in names
    ]


def reference(name: str) -> dict[str, Array]:
    """The known answer to any problem that `load_problems` loads."""
    return (extra_problems if name in extra_problems.NAMES else problems).reference(name)


def one_thread() -> None:
    """Keep BLAS and XLA to one thread, here and in child processes."""
    from threadpoolctl import threadpool_limits

    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    # NumPy's BLAS is already loaded, and past reading the environment.
    threadpool_limits(1)


def one_core() -> None:
    """As `one_thread`, and pin this process and its children to a core where the system can."""
    one_thread()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(function: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Call a function; return its result and the seconds it took.

    Warnings are hidden, because the tables report convergence themselves.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        result = function(*args, **kwargs)
        return result, time.perf_counter() - start


@dataclass
class Meter:
    """Wraps a function of one point or a stack; counts its points and its time."""

    function: Callable[[Array], Any]
    points: int = 0
    seconds: float = 0.0

    def __call__(self, x: Array, args: object = None) -> Any:
        self.points += len(x) if x.ndim == 2 else 1
        start = time.perf_counter()
        result = self.function(x)
        self.seconds += time.perf_counter() - start
        return result


def number(value: float | None, digits: int = 3) -> str:
    """Round to significant digits, without an exponent at ordinary sizes."""
    if value is None or math.isnan(value):
        return MISSING
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e10 else f"{rounded:g}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as `rows` yields it."""
    print(f"### {title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
