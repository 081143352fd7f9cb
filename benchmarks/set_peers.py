"""NumPyro's NUTS and emcee on the problems of many data sets, under gnm's default priors."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.models.model import Array
from benchmarks.set_problems import concentration, wave


class Result(NamedTuple):
    draws: dict[str, Array]  # (chains, length, ...) by gnm's bare names
    calls: int  # gradients, for NUTS
    seconds: float  # compilation included


def _model(call: dict[str, Any], centred: bool) -> Any:
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    sets = call["by"].max() + 1
    t, y = call["xdata"].reshape(sets, -1), call["ydata"].reshape(sets, -1)

    def flat(name: str, shape: tuple[int, ...] = (), positive: bool = False) -> Any:
        support = dist.constraints.positive if positive else dist.constraints.real
        return numpyro.sample(name, dist.ImproperUniform(support, (), shape))

    def waves() -> None:
        shared = [flat(name) for name in ("rate", "frequency", "chirp")]
        own = [flat(name, (sets,))[:, None] for name in call["local"]]
        numpyro.sample("y", dist.Normal(wave(t, *shared, *own, jnp), call["sigma"]), obs=y)

    def subjects() -> None:
        own = []
        for name in call["pooled"]:
            mean, sd = flat(f"{name}.mean"), flat(f"{name}.sd", positive=True)
            if centred:
                own.append(numpyro.sample(name, dist.Normal(mean, sd).expand([sets])))
            else:
                z = numpyro.sample(f"{name}.z", dist.Normal().expand([sets]))
                own.append(numpyro.deterministic(name, mean + sd * z))
        noise = numpyro.deterministic("noise", jnp.exp(flat("log noise")))
        mu = concentration(t, *(values[:, None] for values in own), jnp)
        numpyro.sample("y", dist.Normal(mu, noise), obs=y)

    return waves if call["f"] is wave else subjects


def nuts(
    call: dict[str, Any], start: dict[str, Any], draws: int, centred: bool = False, seed: int = 0
) -> Result:
    """Four chains of so many draws each, after 1,000 of warm-up, from `start`."""
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    with jax.enable_x64():
        start = start | {f"{name}.z": 0 * start[name] for name in call.get("pooled", [])}
        start = {
            name: jax.numpy.asarray(value) for name, value in (start | {"log noise": 0.0}).items()
        }
        kernel = NUTS(_model(call, centred), init_strategy=init_to_value(values=start))
        run = MCMC(
            kernel,
            num_warmup=1000,
            num_samples=draws,
            num_chains=4,
            chain_method="vectorized",
            progress_bar=False,
        )
        began = time.perf_counter()
        run.run(jax.random.PRNGKey(seed), extra_fields=("num_steps",))
        found = {name: np.asarray(v) for name, v in run.get_samples(group_by_chain=True).items()}
        seconds = time.perf_counter() - began
        steps = int(np.sum(run.get_extra_fields()["num_steps"]) * (1 + 1000 / draws))
    return Result(
        {k: v for k, v in found.items() if not k.endswith((".z", " noise"))}, steps, seconds
    )


def emcee_waves(call: dict[str, Any], start: Array, seconds: float) -> Result:
    """Differential evolution for so long, from draws of the posterior (walkers, n)."""
    import emcee

    sets = call["by"].max() + 1
    t, y = call["xdata"].reshape(sets, -1), call["ydata"].reshape(sets, -1)

    def log_p(x: Array) -> Array:
        own = x[:, 3:].reshape(len(x), 3, sets, 1).swapaxes(0, 1)
        errors = (wave(t, *x[:, :3].T[:, :, None, None], *own) - y) / call["sigma"]
        return -0.5 * np.square(errors).sum(axis=(1, 2))

    sampler = emcee.EnsembleSampler(*start.shape, log_p, moves=emcee.moves.DEMove(), vectorize=True)
    began, chain = time.perf_counter(), []
    for state in sampler.sample(
        start, iterations=10**9, store=False, skip_initial_state_check=True
    ):
        chain.append(state.coords[:, :6].copy())
        if time.perf_counter() - began > seconds:
            break
    return Result(
        {"x": np.stack(chain, axis=1)}, len(chain) * len(start), time.perf_counter() - began
    )
