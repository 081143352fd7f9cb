"""What `sample` costs with an ordinary, unvectorised model, on the problem decay.

One chain: time per model call, beside gnm 1.1.0 with Numba on the same model and back-off.
64 chains: the share of the time that is spent outside the model. Each figure is a median over
repeats, and the two packages take turns, so that drift in the machine's speed hits both alike.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

import gnm
from benchmarks import common, laplace, problems
from benchmarks.common import MISSING, number
from benchmarks.laplace import Laplace
from benchmarks.samplers import peer_pypi
from benchmarks.samplers.back_offs import BACK_OFFS, BackOff, apply, describe

_CHAINS = 64


def _sampler(start: Laplace, model: Callable[..., Any], rule: BackOff, chains: int) -> gnm.sampler:
    jagger = gnm.sampler(start.optimum, model, chains=chains, seed=0)
    jagger.prior(start.problem.m, start.problem.H)
    apply(rule, jagger)
    common.timed(jagger.sample, 50)
    return jagger


def _one_chain(
    start: Laplace, rule: BackOff, peer: peer_pypi.Peer | None, samples: int, repeats: int
) -> list[str]:
    jagger = _sampler(start, start.problem.model, rule, 1)
    rival = peer.create(start, rule) if peer else 0
    ours, theirs = [], []
    for _ in range(repeats):
        before = jagger.call_count
        _, seconds = common.timed(jagger.sample, samples)
        ours.append(1e6 * seconds / (jagger.call_count - before))
        if peer:
            run = peer.sample(rival, samples)
            theirs.append(1e6 * run.seconds / run.calls)
    if not peer:
        return [number(np.median(ours)), MISSING, MISSING]
    return [number(np.median(values)) for values in (ours, theirs, np.divide(ours, theirs))]


def _many_chains(start: Laplace, rule: BackOff, samples: int, repeats: int) -> list[str]:
    meter = common.Meter(start.problem.model)
    # The meter's own work lies outside its clock, so it counts against gnm.
    jagger, figures = _sampler(start, meter, rule, _CHAINS), []
    for _ in range(repeats):
        meter.seconds, before = 0.0, jagger.call_count
        _, seconds = common.timed(jagger.sample, max(2 * samples // _CHAINS, 1))
        figures.append((1e6 * seconds / (jagger.call_count - before), 1 - meter.seconds / seconds))
    per_call, share = np.median(figures, axis=0)
    return [number(per_call), f"{share:.0%}"]


def main() -> None:
    parser = common.parser(__doc__, peer=True)
    add = parser.add_argument
    add("--samples", type=common.count, default=5000, help="per repeat (default: %(default)s)")
    add("--repeats", type=common.count, default=7, help="default: %(default)s")
    args = parser.parse_args()
    common.one_core()
    start, size = laplace.approximate(problems.load("decay")), (args.samples, args.repeats)
    with peer_pypi.connect(args.peer_python, None) if args.peer_python else nullcontext() as peer:
        common.print_table(
            "One chain: microseconds per model call, the model included",
            ["back-off", "gnm", "gnm 1.1.0 with Numba", "ratio"],
            ([describe(rule), *_one_chain(start, rule, peer, *size)] for rule in BACK_OFFS),
        )
    common.print_table(
        f"{_CHAINS} chains",
        ["back-off", "microseconds per call", "share outside the model"],
        ([describe(rule), *_many_chains(start, rule, *size)] for rule in BACK_OFFS),
    )


if __name__ == "__main__":
    main()
