"""A plain ``gnm.fit(f, x, y, p0)`` on NIST's 27 files, from both starts, beside lmfit's emcee.

No Jacobian, no vectorising, flat priors and inferred noise. The mode's error is the largest over
the parameters, in certified sds. Width is the range over the parameters of the posterior sd over
the certified sd times the Student-t factor sqrt(dof / (dof - 2)); it is 1 for a linear model.
lmfit starts at the certified values with a free warm-up, and runs only where gnm converges: some
of the other posteriors are improper. A star marks its R-hat above 1.05.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np

import gnm
from benchmarks import common, nist, scoring
from benchmarks.common import MISSING, number
from benchmarks.nist import Array, Dataset
from benchmarks.samplers import peer_lmfit

_HEADER = (
    "file", "start", "mode error", "width", "converged", "calls", "seconds",
    "ESS per second", "lmfit's", "ratio",
)  # fmt: skip


def _fit(data: Dataset, start: Array, **options: int) -> tuple[gnm.Posterior, float]:
    return common.timed(gnm.fit, data.f, data.x, data.y, start, progress=False, **options)


def _rows(data: Dataset, args: argparse.Namespace, ratios: list[float]) -> Iterator[list[object]]:
    """A row for each start. A ratio to a converged run of lmfit is appended to `ratios`."""
    options = {key: getattr(args, key) for key in ("ess", "max_calls") if getattr(args, key)}
    expected_sd = data.certified_sd * np.sqrt(data.dof / (data.dof - 2))
    rival = None
    for index, start in enumerate(data.starts, 1):
        try:
            post, seconds = _fit(data, start, seed=args.seed, **options)
        except ValueError as error:
            refusal = f"refused: {' '.join(str(error).split())}".replace("|", "\\|")
            yield [data.name, index, MISSING, MISSING, refusal, *[MISSING] * 5]
            continue
        width, speeds = post.std / expected_sd, [MISSING] * 3
        if post.converged:
            rival = rival or _lmfit_speed(data, args.lmfit_steps)
            ours, (theirs, mark) = scoring.smallest_ess(post.draws) / seconds, rival
            ratio = ours / theirs if theirs else np.inf
            speeds = [number(ours), number(theirs) + mark, number(ratio) + mark]
            if not mark:
                ratios.append(ratio)
        yield [
            data.name,
            index,
            number(np.max(abs(post.mode - data.certified) / data.certified_sd), 1),
            f"{number(width.min())} to {number(width.max())}",
            "yes" if post.converged else "no",
            number(post.call_count),
            number(seconds, 2),
            *speeds,
        ]


def _lmfit_speed(data: Dataset, steps: int) -> tuple[float, str]:
    run = peer_lmfit.run(data, steps)
    mark = scoring.mark(scoring.largest_rhat(run.draws))
    return scoring.smallest_ess(run.draws) / run.seconds, mark


def main() -> None:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--files", nargs="+", choices=nist.NAMES, default=nist.NAMES, help="default: all")
    add("--ess", type=common.count, help="default: that of gnm.fit")
    add("--max-calls", type=common.count, help="default: that of gnm.fit")
    add("--lmfit-steps", type=common.count, default=2000, help="default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")
    args = parser.parse_args()
    common.require_nist(args.files, args.nist)
    common.one_core()
    files, ratios = [nist.read(args.nist, name) for name in args.files], []
    # Discarded: it pays for the imports that gnm defers to first use.
    common.timed(gnm.fit, lambda x, a: a * x, np.arange(9.0), np.arange(9.0) ** 2, progress=False)
    rows = (row for data in files for row in _rows(data, args, ratios))
    common.print_table("`gnm.fit` on NIST's files", _HEADER, rows)
    if ratios:
        print(
            f"In {len(ratios)} fits both converged. Ratio to lmfit: at least "
            f"{number(min(ratios))}, geometric mean {number(np.exp(np.log(ratios).mean()))}."
        )


if __name__ == "__main__":
    main()
