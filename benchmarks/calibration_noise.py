"""Is each kind of noise calibrated, and what does it cost beside Gaussian noise?

    python -m benchmarks.calibration_noise --jobs 2

It takes the real-valued models with up to six parameters, from the guess within bounds. The truth
is drawn from the prior, the noise's parameters too, so its rank among the draws must be uniform.
Each fit has a twin: the same curve under known Gaussian noise of about the same size.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import gnm
from benchmarks import common
from benchmarks.calibration_cases import Case, generator, make_case
from benchmarks.calibration_references import in_parallel
from benchmarks.calibration_runs import SMALL, Record
from benchmarks.common import number, print_table
from benchmarks.models import MODELS, SET_ASIDE, TUNING
from benchmarks.models.model import Array

_REMARKS = ("outlier", "structure", "spread of", "overdispersed", "like counts", "Chi-square")
_FEWEST_COUNTS = 3.0


class Data(NamedTuple):
    f: Callable[..., Array]
    y: Array
    sd: Any  # of the Gaussian twin
    options: dict[str, Any]
    truth: dict[str, float]  # of the noise's parameters
    bounds: dict[str, tuple[float, float]]


@cache
def _range(name: str) -> tuple[float, float]:
    """The centre and the spread of a model's predictions under its prior."""
    model = MODELS[name]
    points = generator(name, 0, "range").uniform(model.low, model.high, (200, model.size))
    low, high = np.quantile([model.f(model.x, *point) for point in points], [0.01, 0.99])
    return float(low), float(high - low)


def _positive(case: Case) -> Callable[..., Array]:
    """The model in units of its noise, lifted to be positive."""
    low, unit = _range(case.model.name)[0], case.model.noise
    return lambda x, *p: _FEWEST_COUNTS + np.logaddexp(0, (case.model.f(x, *p) - low) / unit)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _half_cauchy(rng: np.random.Generator, scale: float, high: float) -> float:
    return float(scale * np.tan(rng.uniform(0, np.arctan(high / scale))))


def logistic(y: Array, mu: Array, scale: float) -> Array:
    z = (y - mu) / scale
    return -2 * np.logaddexp(z, -z) - np.log(scale / 2)


def laplace(y: Array, mu: Array, scale: float) -> Array:
    return -np.abs(y - mu) / scale - np.log(2 * scale)


def simulate(kind: str, case: Case, rng: np.random.Generator) -> Data:
    f, x, unit = case.model.f, case.model.x, case.model.noise
    mu = f(x, *case.truth)
    e, wide = rng.normal(size=len(mu)), (unit / 2, 2 * unit)
    s, lifted = _log_uniform(rng, *wide), _positive(case)
    level = lifted(x, *case.truth)
    if kind == "infer":
        return Data(f, mu + s * e, s, {}, {"noise": s}, {"noise": wide})
    if kind == "jitter":
        sigma = unit * np.linspace(0.5, 1.5, len(mu))[rng.permutation(len(mu))]
        sd = np.hypot(sigma, jitter := _half_cauchy(rng, np.median(sigma), 2 * unit))
        options = {"sigma": sigma, "noise": kind}
        return Data(f, mu + sd * e, sd, options, {kind: jitter}, {kind: (0, 2 * unit)})
    if kind == "proportional":
        most = 3 * unit / np.abs(_range(case.model.name)).sum()
        sd = np.hypot(unit, (fraction := _half_cauchy(rng, 1, most)) * mu)
        options = {"sigma": unit, "noise": kind}
        return Data(f, mu + sd * e, sd, options, {"fraction": fraction}, {"fraction": (0, most)})
    if kind == "lognormal":
        s = _log_uniform(rng, 0.02, 0.1)
        y = level * np.exp(s * e)
        return Data(lifted, y, s * level, {"noise": kind}, {"noise": s}, {"noise": (0.02, 0.1)})
    if kind == "student":
        y = mu + s * rng.standard_t(dof := _log_uniform(rng, 1, 100), len(mu))
        sd = s * np.sqrt((dof + 3) / (dof + 1))
        return Data(f, y, sd, {"noise": kind}, {"noise": s, "dof": dof}, {"noise": wide})
    if kind == "correlated":
        times = np.sort(rng.uniform(0, len(mu), len(mu)))
        phi = np.exp(-np.diff(times) / (timescale := _log_uniform(rng, 0.3, 5)))
        for i, own in enumerate(phi):
            e[i + 1] = own * e[i] + np.sqrt(1 - own**2) * e[i + 1]
        covariance = s**2 * np.exp(-np.abs(times - times[:, None]) / timescale)
        truth, bounds = {"noise": s, "timescale": timescale}, {"noise": wide, "timescale": (0.3, 5)}
        return Data(
            f, mu + s * e, covariance, {"noise": gnm.noise.Correlated(times)}, truth, bounds
        )
    if kind == "function":
        y = rng.logistic(mu, (scale := rng.uniform(*wide)) / 2)
        return Data(f, y, 0.87 * scale, {"noise": logistic}, {"scale": scale}, {"scale": wide})
    if kind == "function with a kink":
        y = rng.laplace(mu, scale := rng.uniform(*wide))
        return Data(f, y, scale, {"noise": laplace}, {"scale": scale}, {"scale": wide})
    if kind == "censored":
        floor, y = _range(case.model.name)[0] + unit, mu + unit * e
        options = {"sigma": unit, "censored": {"upper": y < floor}}
        return Data(f, np.maximum(y, floor), unit, options, {}, {})
    if kind == "binomial":
        low, spread = _range(case.model.name)

        def chance(x: Array, *p: Any) -> Array:
            return special.expit(6 * (f(x, *p) - low) / spread - 3)

        trials, p = int(np.ceil((spread / unit) ** 2 / 9)), chance(x, *case.truth)
        y, options = rng.binomial(trials, p), {"noise": gnm.noise.Binomial(trials)}
        return Data(chance, y, np.sqrt(np.maximum(p * (1 - p), 1e-3) / trials), options, {}, {})

    def counts(x: Array, *p: Any) -> Array:
        return lifted(x, *p) ** 2 / 4  # its root has an sd of a half

    mean = counts(x, *case.truth)
    if kind == "poisson":
        return Data(counts, rng.poisson(mean), np.sqrt(mean), {"noise": kind}, {}, {})
    dispersion = _half_cauchy(rng, 1, 0.03)
    y = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, len(mu)))
    sd, options = np.sqrt(mean + dispersion * mean**2), {"noise": gnm.noise.NegativeBinomial()}
    return Data(counts, y, sd, options, {"dispersion": dispersion}, {"dispersion": (0, 0.03)})


KINDS = [
    *("infer", "jitter", "proportional", "lognormal", "student", "poisson"),
    *(
        "negative binomial",
        "binomial",
        "correlated",
        "censored",
        "function",
        "function with a kink",
    ),
]


def fit_pair(kind: str, name: str, dataset: int, **options: Any) -> tuple[Any, Any, Data, Case]:
    """The fit under a kind of noise, and that of its Gaussian twin."""
    case, rng = make_case(name, dataset), generator(name, dataset, kind)
    data, model = simulate(kind, case, rng), case.model
    names = [f"p[{j}]" for j in range(model.size)]
    box = dict(zip(names, zip(*case.bounds, strict=True), strict=True))
    mu, e = data.f(model.x, *case.truth), rng.normal(size=len(data.y))
    twin = mu + (np.linalg.cholesky(data.sd) @ e if np.ndim(data.sd) == 2 else data.sd * e)

    def fit(y: Array, **own: Any) -> Any:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            own |= {"seed": int(rng.integers(2**32)), "progress": False, **options}
            return gnm.fit(lambda x, *p: data.f(x, *p), model.x, y, case.p0("guess"), **own)

    ours = fit(data.y, bounds=box | data.bounds, **data.options)
    return ours, fit(twin, sigma=data.sd, bounds=box), data, case


def record(kind: str, name: str, dataset: int, **options: Any) -> Record:
    result: Record = {"kind": kind, "model": name, "dataset": dataset}
    try:
        post, twin, data, case = fit_pair(kind, name, dataset, **options)
    except Exception as error:
        return result | {"error": f"{type(error).__name__}: {error}"}
    fold, summary = case.model.canonical, " ".join(str(post).split())
    draws = fold(post.draws.reshape(-1, case.model.size))
    return result | {
        "converged": post.converged,
        "calls": post.call_count,
        "ratio": post.call_count / twin.call_count,
        "ranks": (draws < fold(case.truth)).mean(axis=0).tolist() if draws.size else [],
        "noise_ranks": [float(np.mean(post[key] < value)) for key, value in data.truth.items()],
        "remark": [word for word in _REMARKS if word in summary],
    }


def _uniformity(records: list[Record], field: str, seed: int) -> str:
    """Of one rank from each run, so that they are independent."""
    rng = np.random.default_rng(seed)
    ranks = [rng.choice(r[field]) for r in records if r["converged"] and r[field]]
    return number(stats.kstest(ranks, "uniform").pvalue, 2) if ranks else "-"


def report(records: list[Record]) -> None:
    header = ["Noise", "Runs", "Unconverged", "Exceptions", "Median calls", "Against Gaussian"]
    rows = []
    for kind in dict.fromkeys(r["kind"] for r in records):
        own = [r for r in records if r["kind"] == kind]
        good = [r for r in own if "error" not in r]
        rows.append(
            [
                *(kind, len(own), sum(not r["converged"] for r in good), len(own) - len(good)),
                number(np.median([r["calls"] for r in good])),
                number(np.median([r["ratio"] for r in good]), 2),
                *(_uniformity(good, field, 0) for field in ("ranks", "noise_ranks")),
                sum(bool(r["remark"]) for r in good),
            ]
        )
    print_table("Kinds of noise", [*header, "Ranks' p", "Noise ranks' p", "With a note"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--part", choices=["tuning", "aside", "all"], default="all")
    parser.add_argument("--without", nargs="+", choices=MODELS, default=[], metavar="MODEL")
    parser.add_argument("--datasets", type=common.count, default=4)
    parser.add_argument("--jobs", type=common.count, default=1)
    parser.add_argument("--failures", action="store_true", help="list each run that failed")
    args = parser.parse_args()
    part = {"tuning": TUNING, "aside": SET_ASIDE, "all": MODELS}[args.part]
    names = [
        n for n, model in part.items() if model.size <= SMALL and np.isrealobj(make_case(n, 0).y)
    ]
    tasks = [
        partial(record, kind, name, dataset, max_calls=100_000)
        for kind in args.kinds
        for name in names
        if name not in args.without
        for dataset in range(args.datasets)
    ]
    records = list(in_parallel(_call, tasks, args.jobs))
    report(sorted(records, key=lambda r: KINDS.index(r["kind"])))
    for r in records if args.failures else []:
        extreme = any(
            not 5e-4 < rank < 1 - 5e-4 for rank in r.get("ranks", []) + r.get("noise_ranks", [])
        )
        if not r.get("converged") or r["remark"] or extreme:
            print(r)


def _call(task: Callable[[], Record]) -> Record:
    return task()


if __name__ == "__main__":
    main()
