"""NumPyro's NUTS in float64, whitened by the Laplace approximation.

The kernel runs inside one compiled loop, so that neither compilation nor the bookkeeping of
``numpyro.infer.MCMC`` is timed. A call is one leapfrog step. It is one chain with a diagonal
metric: on one core, vectorised chains and a dense metric cost more time than they save.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.laplace import Laplace
from benchmarks.samplers.tournament import Advance, best_score, in_blocks, in_quarters
from benchmarks.scoring import Run, Score

_WARM_UP = 500
_STEP_FACTORS = (0.5, 1.0, 1.3, 1.6)
_LARGEST_BLOCK = 1000
_LEAPFROGS_PER_BLOCK = 10_000


def measure(start: Laplace, seconds: float) -> Score:
    """The score at the best multiple of the adapted step size."""
    state, loop = _compile(start)
    state, _, leapfrogs = loop(state, _WARM_UP)
    # Long enough to hide the cost of dispatch, short enough to keep to the time on deep trees.
    length = int(np.clip(_LEAPFROGS_PER_BLOCK * _WARM_UP / int(leapfrogs), 8, _LARGEST_BLOCK))

    def chain(state: Any, factor: float) -> Advance:
        tuned = state.adapt_state
        state = state._replace(adapt_state=tuned._replace(step_size=factor * tuned.step_size))

        def block() -> Run:
            nonlocal state
            (state, z, calls), used = common.timed(loop, state, length)
            draws = start.optimum + np.asarray(z)[:length] @ start.factor.T
            return Run(draws[None], int(calls), used)

        return in_quarters(in_blocks(block, min_draws=32))

    settings = {f"{factor:g} x adapted step": chain(state, factor) for factor in _STEP_FACTORS}
    return best_score(start.problem.name, settings, seconds)


def _compile(start: Laplace) -> tuple[Any, Callable[[Any, int], Any]]:
    """The first state, and ``loop(state, length) -> (state, whitened draws, leapfrog steps)``."""
    import jax
    from numpyro.infer import NUTS

    jax.config.update("jax_enable_x64", True)
    jnp, n = jax.numpy, len(start.optimum)
    kernel = NUTS(
        potential_fn=lambda z: -start.problem.log_density(start.optimum + start.factor @ z, jnp)
    )

    def step(i: Any, carried: Any) -> Any:
        state, z, leapfrogs = carried
        state = kernel.sample(state, (), {})
        return state, z.at[i].set(state.z), leapfrogs + state.num_steps

    def loop(state: Any, length: int) -> Any:
        return jax.lax.fori_loop(0, length, step, (state, jnp.zeros((_LARGEST_BLOCK, n)), 0))

    state = jax.jit(lambda key: kernel.init(key, _WARM_UP, np.zeros(n)))(jax.random.PRNGKey(0))
    # Compiled ahead of time: a change of type then raises, where jit would compile on the clock.
    compiled = jax.jit(loop).lower(state, 1).compile()
    return state, lambda state, length: jax.block_until_ready(compiled(state, length))
