"""The far end of `peer_pypi`. Here, and only here, ``gnm`` is version 1.1.0 from PyPI.

Each line of input is a JSON list, a command and its arguments; each gets one line of reply.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import gnm
from benchmarks import common
from benchmarks.samplers import back_offs

_WARM_UP = 500


def serve(draws_file: str, nist_dir: str) -> None:
    """Answer commands until the input closes."""
    if gnm.__version__ != "1.1.0" or not hasattr(gnm, "_numba_kernels"):
        raise SystemExit(f"Expected gnm 1.1.0 from PyPI, got {gnm.__version__} at {gnm.__file__}.")
    if not gnm._numba_kernels.HAS_NUMBA:
        raise SystemExit("gnm 1.1.0 is much slower without Numba: install it in that environment.")
    # The package reports by printing, which must not get into the replies.
    replies, sys.stdout = sys.stdout, sys.stderr
    samplers: list[Any] = []

    def create(name: str, x0: list[float], back_off: back_offs.BackOff, tune: bool) -> int:
        (problem,) = common.load_problems([name], Path(nist_dir) if nist_dir else None)
        np.random.seed(0)
        sampler = gnm.sampler(x0, problem.model, None)
        sampler.prior(problem.m, problem.H)
        back_offs.apply(back_off, sampler)
        if tune:
            common.timed(sampler.tune)
        samplers.append(sampler)
        sample(len(samplers) - 1, _WARM_UP)
        return len(samplers) - 1

    def sample(index: int, steps: int) -> tuple[int, float]:
        sampler = samplers[index]
        before = sampler.call_count
        _, seconds = common.timed(sampler.sample, steps)
        np.save(draws_file, sampler.chain[-steps:])
        calls = int(sampler.call_count - before)
        sampler.burn(len(sampler.chain) - 1)
        return calls, seconds

    commands = {"create": create, "sample": sample}
    print(json.dumps("ready"), file=replies, flush=True)
    for line in sys.stdin:
        command, *arguments = json.loads(line)
        print(json.dumps(commands[command](*arguments)), file=replies, flush=True)
