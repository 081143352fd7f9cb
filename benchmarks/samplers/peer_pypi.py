"""gnm 1.1.0, the thesis author's package, with its Numba kernels.

It has our import name, so it runs under another interpreter, driven through `pypi_worker`.
"""

from __future__ import annotations

import json
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.laplace import Laplace
from benchmarks.samplers.back_offs import BACK_OFFS, BackOff, describe
from benchmarks.samplers.tournament import Advance, best_score, in_blocks, in_quarters
from benchmarks.scoring import Run, Score

# Its gnm is imported before the repository, which holds ours, joins the path.
_BOOT = (
    "import sys, gnm; sys.path.append(sys.argv[1]); "
    "from benchmarks.samplers.pypi_worker import serve; serve(*sys.argv[2:])"
)


@dataclass(frozen=True)
class Peer:
    """The other process. Its times are taken there, without the traffic."""

    process: subprocess.Popen[str]
    draws_file: Path

    def reply(self) -> Any:
        assert self.process.stdout is not None
        line = self.process.stdout.readline()
        if not line:
            raise SystemExit("The --peer-python process stopped; its error is above.")
        return json.loads(line)

    def ask(self, command: str, *arguments: object) -> Any:
        print(json.dumps([command, *arguments]), file=self.process.stdin, flush=True)
        return self.reply()

    def create(self, start: Laplace, back_off: BackOff, tune: bool = False) -> int:
        """Set up and warm up a sampler at the optimum; return its number."""
        return self.ask("create", start.problem.name, start.optimum.tolist(), back_off, tune)

    def sample(self, sampler: int, steps: int) -> Run:
        """Carry a sampler on."""
        calls, seconds = self.ask("sample", sampler, steps)
        return Run(np.load(self.draws_file)[None], calls, seconds)


@contextmanager
def connect(python: str, nist_dir: Path | None) -> Iterator[Peer]:
    """Start the other interpreter, once it has shown that it holds the right package."""
    root = Path(__file__).resolve().parents[2]
    with tempfile.TemporaryDirectory() as folder:
        draws_file = Path(folder) / "draws.npy"
        # -I keeps the working directory and PYTHONPATH, and so our gnm, off its path.
        command = [python, "-I", "-c", _BOOT, str(root), str(draws_file), str(nist_dir or "")]
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
        except OSError as error:
            raise SystemExit(f"Cannot run --peer-python {python}: {error.strerror}.") from error
        with process:
            peer = Peer(process, draws_file)
            peer.reply()
            yield peer


def measure(peer: Peer, start: Laplace, seconds: float) -> Score:
    """The score at the best back-off, with or without its own tuning of the first step."""

    def chain(back_off: BackOff, tune: bool) -> Advance:
        sampler = peer.create(start, back_off, tune)
        return in_quarters(in_blocks(lambda: peer.sample(sampler, 500)))

    settings = {describe(back_off): chain(back_off, False) for back_off in BACK_OFFS}
    settings["dynamic(1), tuned"] = chain(("dynamic", 1), True)
    return best_score(start.problem.name, settings, seconds)
