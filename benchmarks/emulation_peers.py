"""`emulate=True` beside PyVBMC and nautilus: the error that each has after its calls.

    pip install pyvbmc nautilus-sampler
    python -m benchmarks.emulation_peers

All three get the same bounds. gnm and PyVBMC start from the guess, and PyVBMC is also told a
plausible box of three posterior sds around it. Each stops by its own rule.
"""

from __future__ import annotations

import argparse
import time
import warnings

import numpy as np

import gnm
from benchmarks import common
from benchmarks.calibration_cases import Case, make_case
from benchmarks.common import number, print_table
from benchmarks.emulation import call_of, errors, moments, reference
from benchmarks.models.model import Array


def emulated(case: Case, sd: Array) -> tuple[Array, int]:
    post = gnm.fit(**call_of(case.model.name, 0), emulate=True, seed=1, progress=False)
    return post.draws, post.call_count


def pyvbmc(case: Case, sd: Array) -> tuple[Array, int]:
    from pyvbmc import VBMC

    np.random.seed(1)
    (low, high), x0 = case.bounds, case.p0("guess")
    near = (
        np.maximum(x0 - 3 * sd, (9 * low + x0) / 10),
        np.minimum(x0 + 3 * sd, (9 * high + x0) / 10),
    )
    box = (values[None] for values in (x0, low, high, *near))
    run = VBMC(lambda x: case.log_p(np.atleast_2d(x))[0], *box, options={"display": "off"})
    posterior, result = run.optimize()
    return posterior.sample(20_000)[0], result["func_count"]


def nautilus(case: Case, sd: Array) -> tuple[Array, int]:
    from nautilus import Sampler

    low, high = case.bounds
    run = Sampler(
        lambda u: low + (high - low) * u, case.log_p, len(low), vectorized=True, n_live=1000, seed=1
    )
    run.run(n_eff=2000)
    x, log_w, _ = run.posterior()
    return np.random.default_rng(0).choice(
        x, 20_000, p=np.exp(log_w) / np.exp(log_w).sum()
    ), run.n_like


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = ["michaelis_menten", "dose_response", "two_exponentials", "faint_line"]
    parser.add_argument("--models", nargs="+", default=default)
    common.one_thread()
    warnings.simplefilter("ignore")
    rows = []
    for name in parser.parse_args().models:
        case, exact = make_case(name, 0), reference(name, 0)
        for label, sampler in (("gnm", emulated), ("PyVBMC", pyvbmc), ("nautilus", nautilus)):
            began = time.perf_counter()
            draws, calls = sampler(case, exact[1])
            off = errors(moments(name, draws), exact)
            rows.append(
                [
                    name,
                    label,
                    f"{calls:,}",
                    f"{off['mean']:.2f}",
                    f"{off['sd']:.0%}",
                    number(time.perf_counter() - began, 2),
                ]
            )
    print_table(
        "Error against calls", ["Model", "Sampler", "Calls", "Mean, in sds", "sd", "Seconds"], rows
    )


if __name__ == "__main__":
    main()
