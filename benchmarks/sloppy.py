"""Does the plain call converge on sloppy models, is it right, and how do its peers do?

    python -m benchmarks.sloppy --jobs 2 --seeds 3
    python -m benchmarks.sloppy --jobs 2 --peers
    python -m benchmarks.sloppy --jobs 2 --references 8e6

Every sampler starts in the middle of the bounds, or from the prior. A reference pools two long runs
of parallel tempering, and counts only if they agree. ESS is what a sampler claims, and "accuracy"
is the number of independent draws that would match the reference as well, at most that claim.
"""

from __future__ import annotations

import argparse
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

import gnm
from benchmarks import common, scoring, tempering
from benchmarks.calibration_cases import Case, generator
from benchmarks.calibration_references import in_parallel, summarise
from benchmarks.calibration_verdict import LEVELS, Reference, share_gaps, z_limit, z_scores
from benchmarks.models.model import Array
from benchmarks.sloppy_models import MODELS, SET_ASIDE, TUNING, make_case

PATH = Path(__file__).with_name("sloppy_references.json")
LARGEST_ERROR = 0.1  # that of 100 independent draws
ESS, CALLS = 400, 500_000


def load_reference(name: str) -> Reference | None:
    entry = json.loads(PATH.read_text(encoding="utf-8")).get(name)
    if entry is None or max(entry["error"]) > LARGEST_ERROR:
        return None
    return Reference(*(np.array(entry[key]) for key in ("quantiles", "sd", "error")))


def make_reference(task: tuple[str, int]) -> tuple[str, dict[str, Any]]:
    name, calls = task
    rngs = (generator(name, 0, f"reference {run}") for run in range(2))
    runs = [tempering.sample(make_case(name), rng, calls, 32).swapaxes(0, 1) for rng in rngs]
    entry = {key: value.round(5).tolist() for key, value in vars(summarise(*runs)).items()}
    return name, entry | {"calls": calls}


def fit(name: str, seed: int = 0, **options: Any) -> gnm.Posterior:
    model, case = MODELS[name], make_case(name)
    options = {"ess": ESS, "max_calls": CALLS, "vectorized": True, "progress": False} | options
    start = (model.low + model.high) / 2
    return gnm.fit(
        model.f, model.x, case.y, start, model.noise, bounds=case.bounds, seed=seed, **options
    )


def largest_z(name: str, post: gnm.Posterior) -> float:
    """The largest error at the reference's quantiles, in standard errors; NaN without one."""
    if (reference := load_reference(name)) is None:
        return np.nan
    draws = MODELS[name].canonical(post.draws.reshape(-1, len(post.names)))
    sizes = (np.full_like(own, own.min()) for own in (post.ess, post.tail_ess))
    return float(np.abs(z_scores(draws, *sizes, reference)).max())


def with_pypesto(case: Case, seed: int) -> tuple[Array, float, int]:
    """Adaptive parallel tempering with ten chains. The first third is warm-up."""
    import pypesto
    from pypesto import sample

    logging.disable(logging.WARNING)
    np.random.seed(seed)
    meter, (low, high) = common.Meter(lambda x: -case.log_p(x[None])[0]), case.bounds
    # It copies an object, but not a function.
    problem = pypesto.Problem(pypesto.Objective(fun=lambda x: meter(x)), low, high)
    quiet = {"show_progress": False}
    sampler = sample.AdaptiveParallelTemperingSampler(
        sample.AdaptiveMetropolisSampler(options=quiet), n_chains=10, options=quiet
    )
    sampler.initialize(problem, [(low + high) / 2] * 10)
    sampler.sample(CALLS // 10)
    draws = case.model.canonical(sampler.get_samples().trace_x[0, CALLS // 30 :])
    return draws, scoring.smallest_ess(draws[None]), meter.points


def with_dynesty(case: Case, seed: int) -> tuple[Array, float, int]:
    """Static nested sampling at its defaults, stopped at twice the calls."""
    import dynesty

    meter, (low, high) = common.Meter(lambda x: case.log_p(x[None])[0]), case.bounds
    rng = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(
        meter, lambda u: low + (high - low) * u, len(low), sample="rwalk", rstate=rng
    )
    sampler.run_nested(maxcall=2 * CALLS, print_progress=False)
    draws, weights = sampler.results.samples_equal(rng), sampler.results.importance_weights()
    return case.model.canonical(draws), 1 / (weights @ weights), meter.points


PEERS = {"pyPESTO": with_pypesto, "dynesty": with_dynesty}


def measure(task: tuple[str, str, int]) -> list[Any]:
    name, sampler, seed = task
    case, verdict = make_case(name), common.MISSING
    if sampler == "gnm":
        post, seconds = common.timed(fit, name, seed)
        draws = case.model.canonical(post.draws.reshape(-1, case.model.size))
        ess, calls, z = post.ess.min(), post.call_count, largest_z(name, post)
        verdict = "WRONG" if z > z_limit(case.model.size) else "yes"
        verdict = f"{verdict if post.converged else 'no'} (z {z:.1f})"
    else:
        (draws, ess, calls), seconds = common.timed(PEERS[sampler], case, seed)
    accuracy = np.nan
    if (reference := load_reference(name)) is not None:
        gaps = share_gaps((draws[..., None] < reference.quantiles).mean(axis=0), LEVELS)
        excess = (np.mean(gaps**2, axis=1) - reference.error**2).max()
        accuracy = 1 / max(excess, 1 / ess)
    figures = map(common.number, (calls, seconds, ess, accuracy, 1e5 * accuracy / calls))
    return [name, case.model.size, sampler, seed, verdict, *figures]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--part", choices=["tuning", "aside", "all"], default="all")
    add("--models", nargs="+", choices=MODELS, default=MODELS, metavar="NAME")
    add("--seeds", type=common.count, default=1)
    add("--jobs", type=common.count, default=1)
    add("--peers", nargs="*", choices=PEERS, help="run these, or all, in place of gnm")
    add("--references", type=common.count, metavar="CALLS", help="make them, from runs so long")
    args = parser.parse_args()
    part = {"tuning": TUNING, "aside": SET_ASIDE, "all": TUNING + SET_ASIDE}[args.part]
    names = [model.name for model in part if model.name in args.models]
    if args.references:
        tasks = [(name, args.references) for name in names]
        for name, entry in in_parallel(make_reference, tasks, args.jobs):
            entries = json.loads(PATH.read_text(encoding="utf-8")) | {name: entry}
            lines = (f'"{key}":{json.dumps(entries[key])}' for key in sorted(entries))
            PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
            print(name, "has an error of", max(entry["error"]), flush=True)
        return
    samplers = ["gnm"] if args.peers is None else args.peers or list(PEERS)
    runs = [(name, own, seed) for name in names for own in samplers for seed in range(args.seeds)]
    header = ["Model", "Parameters", "Sampler", "Seed", "Converged", "Calls", "Seconds", "ESS"]
    header += ["Accuracy", "For 100,000 calls"]
    common.print_table("Sloppy models", header, in_parallel(measure, runs, args.jobs))


if __name__ == "__main__":
    main()
