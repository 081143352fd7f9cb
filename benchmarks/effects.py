"""Mixed models, with no Jacobian and nothing tuned, beside NumPyro's NUTS in its better form.

python -m benchmarks.effects
python -m benchmarks.effects --sites 250 500 1000
"""

from __future__ import annotations

import argparse
import resource
import time
import warnings
from typing import Any

import numpy as np

import gnm
from benchmarks import common
from benchmarks.common import number
from benchmarks.effect_problems import STUDIES, Study, sites
from benchmarks.set_peers import Result
from gnm._arrays.diagnostics import diagnose


def _model(study: Study, post: gnm.Posterior, centred: bool) -> Any:
    """Flat priors, as gnm's are where the data lie."""
    import formulae
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    frame, designs = study.frame, {}
    for name, formula in study.effects.items():
        designs[name] = formulae.design_matrices(formula, frame).common.as_dataframe()
    levels = {k: frame.groupby(k.split(":"), sort=False).ngroup().to_numpy() for k in post.levels}

    def flat(name: str, positive: bool = False) -> Any:
        support = dist.constraints.positive if positive else dist.constraints.real
        return numpyro.sample(name, dist.ImproperUniform(support, (), ()))

    def model() -> None:
        values = {name: flat(name) for name in study.p0 if name not in designs}
        for name, X in designs.items():
            own = [flat(f"{name}.{'mean' if k == 'Intercept' else k}") for k in X]
            values[name] = X.to_numpy(float) @ jnp.stack(own)
        for factor, rows in levels.items():
            names = [name for name in designs if f"{name}.sd[{factor}]" in post]
            root = jnp.diag(jnp.stack([flat(f"{name}.sd[{factor}]", True) for name in names]))
            if study.correlated:
                root = root @ (
                    unit := numpyro.sample(f"_{factor}", dist.LKJCholesky(len(names), 1.0))
                )
                for i, j in zip(*np.tril_indices(len(names), -1), strict=True):
                    numpyro.deterministic(
                        f"{names[j]},{names[i]}.corr[{factor}]", unit[i] @ unit[j]
                    )
            law = dist.MultivariateNormal(scale_tril=root if centred else jnp.eye(len(names)))
            own = numpyro.sample(f"_{factor} effects", law.expand([rows.max() + 1]))
            for name, effects in zip(names, (own if centred else own @ root.T).T, strict=True):
                values[name] += numpyro.deterministic(f"{name}[{factor}]", effects)[rows]
        noise = numpyro.deterministic("noise", jnp.exp(flat("_log noise")))
        mu = study.f(frame.x.to_numpy(float), **values, xp=jnp)
        numpyro.sample("y", dist.Normal(mu, noise), obs=frame.y.to_numpy())

    return model


def nuts(study: Study, post: gnm.Posterior, centred: bool, draws: int = 1000) -> Result:
    """Four chains after as long a warm-up, started at gnm's medians. Compilation counts."""
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    with jax.enable_x64():
        start = {name: np.median(post[name]) for name in post.names}
        start["_log noise"] = np.log(np.median(post["noise"]))
        kernel = NUTS(_model(study, post, centred), init_strategy=init_to_value(values=start))
        options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        run, began = (
            MCMC(kernel, num_warmup=draws, num_samples=draws, **options),
            time.perf_counter(),
        )
        run.run(jax.random.PRNGKey(0), extra_fields=("num_steps",))
        found = {
            k: np.asarray(v) for k, v in run.get_samples(group_by_chain=True).items() if k[0] != "_"
        }
        steps = 2 * int(np.sum(run.get_extra_fields()["num_steps"]))
    return Result(found, steps, time.perf_counter() - began)


def disagreement(post: gnm.Posterior, peer: Result) -> float:
    """The largest z-score, of the share of gnm's draws below each of the peer's quartiles."""
    scores = []
    for name, draws in peer.draws.items():
        if draws.ndim == 2:
            ours = post[name].reshape(post.draws.shape[:2])
            sizes = np.array([np.min(diagnose(own[:, :, None])[:2]) for own in (ours, draws)])
            error = np.sqrt(np.sum(0.25 * 0.75 / sizes))
            scores += [abs(np.mean(ours < np.quantile(draws, p)) - p) / error for p in (0.25, 0.75)]
    return float(max(scores))


def _compare(name: str, seed: int) -> list[Any]:
    study = STUDIES[name](seed)
    post, seconds = common.timed(gnm.fit, **study.options(), seed=seed, progress=False)
    peers = []
    for centred in (False, True):
        peer = nuts(study, post, centred)
        rows = np.concatenate([own.reshape(*own.shape[:2], -1) for own in peer.draws.values()], 2)
        ess = diagnose(rows)[0].min()
        peers.append((peer.seconds * max(1, 0.5 + 1000 / ess), ess, peer))
    needed, ess, peer = min(peers, key=lambda own: own[0])
    ours = [post.converged, f"{post.call_count:,}", number(seconds)]
    return [
        f"{name} {seed}",
        *ours,
        number(peer.seconds),
        number(ess),
        number(needed / seconds, 2),
        number(disagreement(post, peer), 2),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--datasets", type=common.count, default=3)
    parser.add_argument("--sites", nargs="+", type=common.count, metavar="SUBJECTS")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.sites:
        rows = []
        for count in sorted(args.sites):
            post, seconds = common.timed(
                gnm.fit, **sites(0, count).options(), seed=0, vectorized=True
            )
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            rows.append(
                [count, post.converged, f"{post.call_count:,}", number(seconds), number(memory, 2)]
            )
        common.print_table(
            "Subjects in 20 sites", ["Subjects", "Converged", "Calls", "Seconds", "GB"], rows
        )
        return
    header = ["Study", "Converged", "Calls", "Seconds", "NUTS seconds", "NUTS least ESS"]
    header += ["NUTS time for ESS 2,000 over gnm's", "Largest z between them"]
    rows = [_compare(name, seed) for name in args.studies for seed in range(args.datasets)]
    common.print_table("Mixed models", header, rows)


if __name__ == "__main__":
    main()
