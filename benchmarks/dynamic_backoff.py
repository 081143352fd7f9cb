"""Effective samples per 1,000 model calls, for choices of the dynamic back-off's constants.

The first table varies the interval to which the dilation factor is clipped. The second varies
the fallback, which matters where trials leave the domain, so there each problem is cut off at its
optimum in the first two parameters. The last column is the geometric mean over the problems,
relative to the first row, with its standard error over independent groups of chains. Bennett5 and
Lanczos3 are left out: no back-off mixes on them. Nothing depends on the clock.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from unittest import mock

import numpy as np

import gnm
from benchmarks import common, laplace, scoring
from benchmarks.nist import Array
from benchmarks.problems import Problem
from benchmarks.samplers import back_offs
from gnm._thesis import backoff

_GROUPS = 8
# Chains and steps: more where the chains are slow and calls are cheap.
_SIZES = {
    "banana": (256, 10_000),
    "decay": (256, 4000),
    "MGH09": (256, 500),
    "Thurber": (256, 1000),
    "Gauss3": (64, 200),
    "field": (32, 800),
}
_INTERVALS = ((0.02, 0.1), (0.05, 0.2), (0.05, 0.5), (0.1, 0.3), (0.2, 0.5))
_FALLBACKS = (0.1, 0.2, 0.5, 0.8)
_CUT = ("decay", "MGH09", "Thurber", "Gauss3")

# A label, a back-off, and the constants of `gnm._thesis.backoff` that it runs with.
Setting = tuple[str, back_offs.BackOff, dict[str, float]]


@dataclass
class Trial:
    """Warmed-up chains on x[:2] >= corner, from which every setting starts."""

    problem: Problem
    corner: Array
    x: Array
    steps: int
    seed: int

    def model(self, x: Array, args: object) -> tuple[Array, Array, Array]:
        return (x[:, :2] >= self.corner).all(axis=1), *self.problem.model(x)[1:]

    def run(self, rule: back_offs.BackOff, steps: int, seed: int) -> gnm.sampler:
        jagger = gnm.sampler(self.x, self.model, chains=len(self.x), vectorized=True, seed=seed)
        jagger.prior(self.problem.m, self.problem.H)
        back_offs.apply(rule, jagger)
        common.timed(jagger.sample, steps)
        return jagger

    def log_rates(self, setting: Setting) -> Array:
        """The log of the ESS per 1,000 calls, for each group of chains."""
        with mock.patch.dict(vars(backoff), setting[2]):
            jagger = self.run(setting[1], self.steps, self.seed + 1)
        ess = [scoring.smallest_ess(draws) for draws in np.split(jagger.draws, _GROUPS)]
        return np.log(1000 * _GROUPS / jagger.call_count * np.array(ess))


def _trial(problem: Problem, cut: bool, length: float, seed: int) -> Trial:
    start, (chains, steps) = laplace.approximate(problem), _SIZES[problem.name]
    corner = start.optimum[:2] if cut else np.full(2, -np.inf)
    x = start.spread(100 * chains, np.random.default_rng(seed))
    x = x[(x[:, :2] >= corner).all(axis=1)][:chains]
    trial = Trial(problem, corner, x, max(20, int(length * steps)), seed)
    trial.x = trial.run(("static", 2, 0.2), trial.steps // 2, seed).draws[:, -1]
    return trial


def _rows(trials: Sequence[Trial], settings: Sequence[Setting]) -> Iterator[list[str]]:
    first = None
    for setting in settings:
        logs = np.array([trial.log_rates(setting) for trial in trials])
        first = logs.mean() if first is None else first
        ratio = np.exp(logs.mean() - first)
        error = ratio * np.sqrt(logs.var(axis=1, ddof=1).mean() / logs.size)
        cells = [common.number(rate) for rate in np.exp(logs.mean(axis=1))]
        yield [setting[0], *cells, f"{ratio:.2f} ± {error:.2f}"]


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--depth", type=common.count, default=1, help="back-offs (default: %(default)s)")
    add("--length", type=common.positive, default=1, help="a factor on the length of the runs")
    add("--only", choices=("interval", "fallback"), help="print one table")
    add("--seed", type=int, default=0, help="default: %(default)s")
    args = parser.parse_args()
    common.one_thread()

    dynamic = ("dynamic", args.depth)
    static: list[Setting] = [
        (back_offs.describe(rule), rule, {})
        for rule in (("static", args.depth, 0.1), ("static", 0, 0.1))
    ]
    intervals = [(f"[{a}, {b}]", dynamic, {"FLOOR": a, "CEILING": b}) for a, b in _INTERVALS]
    fallbacks = [(f"fallback {s}", dynamic, {"FALLBACK": s}) for s in _FALLBACKS]
    tables = {"interval": (tuple(_SIZES), intervals), "fallback": (_CUT, fallbacks)}
    for kind, (names, settings) in tables.items():
        if args.only in (None, kind):
            suite = common.load_problems(names, args.nist)
            trials = [_trial(p, kind == "fallback", args.length, args.seed) for p in suite]
            common.print_table(
                f"ESS per 1,000 calls by {kind}, with dynamic({args.depth})",
                ["setting", *names, "mean"],
                _rows(trials, [*static, *settings]),
            )


if __name__ == "__main__":
    main()
