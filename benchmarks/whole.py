"""The cost of a joint fit, and Gaussian-process noise beside emcee on celerite2.

python -m benchmarks.whole
"""

from __future__ import annotations

import argparse
import resource
import warnings
from typing import Any

import numpy as np

import gnm
from benchmarks import common
from benchmarks.common import number
from benchmarks.models.model import Array
from gnm._arrays.diagnostics import diagnose

TRUTH = {"level": 1.0, "gp_sd": 1.0, "gp_period": 5.0, "gp_quality": 3.0, "noise": 0.3}


def _joint(seed: int) -> list[int]:
    """The calls of a joint fit with two kinds of noise, and of the same curves with one kind."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 40)
    f = {
        "a": lambda t, height, rate: height * np.exp(-rate * t),
        "b": lambda t, top, rate, floor: floor + top * (1 - np.exp(-rate * t)),
    }
    y = {"a": rng.poisson(f["a"](t, 80, 0.7)), "b": rng.normal(f["b"](t, 60, 0.7, 5), 4)}
    p0, options = {"height": 60, "rate": 1, "top": 50, "floor": 3}, {"seed": seed}

    def both(t: Array, height: float, rate: float, top: float, floor: float) -> Array:
        return np.append(f["a"](t, height, rate), f["b"](t, top, rate, floor))

    kinds = {"noise": {"a": "poisson", "b": "jitter"}, "sigma": {"b": 3}}
    sigma = np.append(np.sqrt(f["a"](t, 80, 0.7)), np.full(40, 3))
    joint = gnm.fit(f, dict.fromkeys(f, t), y, p0, **kinds, **options)
    one = gnm.fit(both, t, np.append(*y.values()), p0, sigma, noise="jitter", **options)
    return [joint.call_count, one.call_count]


def _star(points: int, seed: int) -> tuple[Array, Array, gnm.Posterior, float]:
    import celerite2

    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, points / 5, points))
    process = celerite2.GaussianProcess(
        celerite2.terms.SHOTerm(sigma=1.0, rho=5.0, Q=3.0), t, yerr=0.3
    )
    y, noise = (
        1 + process.dot_tril(rng.standard_normal(points)),
        gnm.noise.GaussianProcess(t, "oscillator"),
    )
    return t, y, *common.timed(gnm.fit, lambda t, level: level, t, y, noise=noise, seed=seed)


def _beside_emcee(seed: int) -> list[Any]:
    """emcee starts on the posterior, in the logarithms, with its better move."""
    import celerite2
    import emcee

    t, y, post, seconds = _star(1000, seed)

    def log_p(x: Array) -> float:
        sd, period, quality, noise = np.exp(x[1:])
        term = celerite2.terms.SHOTerm(sigma=sd, rho=period, Q=quality)
        return celerite2.GaussianProcess(term, t, mean=x[0], yerr=noise).log_likelihood(y)

    start = np.column_stack([post["level"], *(np.log(post[name]) for name in list(TRUTH)[1:])])
    rates = []
    for move in (emcee.moves.StretchMove(), emcee.moves.DEMove()):
        sampler = emcee.EnsembleSampler(32, 5, log_p, moves=move)
        own = common.timed(sampler.run_mcmc, start[:: len(start) // 32][:32], 1000)[1]
        rates.append(diagnose(sampler.get_chain().swapaxes(0, 1))[0].min() / own)
    ours = post.summary().to_pandas()["ESS"].min() / seconds
    return [
        post.converged,
        f"{post.call_count:,}",
        number(seconds),
        *(number(ours / own, 2) for own in rates),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", nargs="+", type=common.count, default=[10_000, 100_000])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    calls = np.median([_joint(seed) for seed in range(9)], axis=0)
    common.print_table("Median calls", ["Joint fit", "One fit"], [list(map(number, calls))])
    header = ["Converged", "Calls", "Seconds", "ESS per second over emcee's stretch", "Over its DE"]
    common.print_table("1,000 points", header, [_beside_emcee(seed) for seed in range(2)])
    rows = []
    for points in sorted(args.points):
        *_, post, seconds = _star(points, 0)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append(
            [
                f"{points:,}",
                post.converged,
                f"{post.call_count:,}",
                number(seconds),
                number(memory, 2),
            ]
        )
    common.print_table("Scaling", ["Points", "Converged", "Calls", "Seconds", "GB"], rows)


if __name__ == "__main__":
    main()
