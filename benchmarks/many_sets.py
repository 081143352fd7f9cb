"""Global and hierarchical fits: their cost beside NUTS and emcee, and their ranks.

    python -m benchmarks.many_sets --cases waves:100 residuals:100 subjects:12 --peers
    python -m benchmarks.many_sets --cases waves:1000 subjects:200 --vectorized
    python -m benchmarks.many_sets --ranks 100 --jobs 2

Each case runs in a process of its own, whose peak memory is reported.
"""

from __future__ import annotations

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy import stats

import gnm
from benchmarks import common, set_peers
from benchmarks.calibration_references import in_parallel
from benchmarks.common import number, print_table
from benchmarks.set_problems import DOSE_TIMES, concentration, subjects, wave_residuals, waves
from gnm._arrays.diagnostics import diagnose

_EMCEE_SECONDS = 20


def _row(case: str, sampler: str, result: set_peers.Result) -> list[Any]:
    draws = np.concatenate([v.reshape(*v.shape[:2], -1) for v in result.draws.values()], axis=2)
    ess, _, rhat = diagnose(draws)
    figures = result.calls, result.seconds, ess.min(), rhat.max(), 2000 * result.seconds / ess.min()
    return [case, sampler, *(number(value, 3 + (i == 3)) for i, value in enumerate(figures))]


def measure(case: str, vectorized: bool, peers: bool) -> list[list[Any]]:
    common.one_thread()
    kind, count = case.split(":")
    call, began = (subjects if kind == "subjects" else waves)(int(count))[0], time.perf_counter()
    if kind == "residuals":
        post = gnm.fit_residuals(**wave_residuals(int(count)), seed=1)
    else:
        post = gnm.fit(**call, vectorized=vectorized, seed=1)
    ours = set_peers.Result({"x": post._record.rows}, post.call_count, time.perf_counter() - began)
    memory = number(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 2)
    rows = [[*_row(case, "gnm", ours), memory]]
    if not peers or kind == "residuals":
        return rows
    names = {name.partition("[")[0] for name in post.names}
    start = {name: post[name].mean(axis=0) for name in names}
    forms = (
        {"NUTS, centred": True, "NUTS, non-centred": False}
        if kind == "subjects"
        else {"NUTS": True}
    )
    for label, centred in forms.items():
        rows.append([*_row(case, label, set_peers.nuts(call, start, 1000, centred)), ""])
    if kind == "waves":
        points = np.unique(post.draws.reshape(-1, len(post.names)), axis=0)
        walkers = np.random.default_rng(0).choice(points, 2 * len(post.names) + 2, replace=False)
        rows.append(
            [*_row(case, "emcee", set_peers.emcee_waves(call, walkers, _EMCEE_SECONDS)), ""]
        )
    return rows


def ranks(seed: int) -> tuple[bool, int, dict[str, float]]:
    """Draw a study from the priors, and rank each true value among the draws."""
    rng, count = np.random.default_rng(seed), (6, 12, 24)[seed % 3]
    priors = {
        "log_ka.mean": stats.norm(0.5, 0.3),
        "log_ka.sd": stats.halfnorm(scale=0.4),
        "log_v.mean": stats.norm(-0.7, 0.3),
        "log_v.sd": stats.halfnorm(scale=0.1),
        "log_ke": stats.norm(-2.4, 0.3),
        "noise": stats.lognorm(0.4, scale=0.7),
    }
    truth = {name: law.rvs(random_state=rng) for name, law in priors.items()}
    ka, v = (rng.normal(truth[f"{n}.mean"], truth[f"{n}.sd"], count) for n in ("log_ka", "log_v"))
    truth |= {"log_ka[0]": ka[0], "log_v[1]": v[1]}
    sizes = rng.integers(1, len(DOSE_TIMES) + 1, count)  # some sets are too small to fit alone
    by, t = (
        np.repeat(np.arange(count), sizes),
        np.concatenate([rng.permutation(DOSE_TIMES)[:k] for k in sizes]),
    )
    y = rng.normal(concentration(t, ka[by], truth["log_ke"], v[by]), truth["noise"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"prior": priors, "ess": 400, "vectorized": True, "seed": seed, "progress": False}
        post = gnm.fit(
            concentration, t, y, [0, -2, -1], by=by, pooled=["log_ka", "log_v"], **options
        )
    return (
        post.converged,
        post.call_count,
        {k: float(np.mean(post[k] < x)) for k, x in truth.items()},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", default=[], metavar="KIND:SETS")
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--vectorized", action="store_true")
    parser.add_argument("--ranks", type=common.count, metavar="STUDIES")
    parser.add_argument("--jobs", type=common.count, default=1)
    args, rows = parser.parse_args(), []
    for case in args.cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows += pool.submit(measure, case, args.vectorized, args.peers).result()
    if rows:
        header = ["Case", "Sampler", "Calls", "Seconds", "Least ESS", "R-hat"]
        print_table("Many sets", [*header, "Seconds for 2,000", "GB"], rows)
    if args.ranks:
        converged, calls, found = zip(
            *in_parallel(ranks, range(args.ranks), args.jobs), strict=True
        )
        tests = {k: stats.kstest([own[k] for own in found], "uniform").pvalue for k in found[0]}
        title = f"Ranks' p: {sum(converged)} converged, in a median of {np.median(calls):,.0f}"
        print_table(title, list(tests), [[number(p, 2) for p in tests.values()]])


if __name__ == "__main__":
    main()
