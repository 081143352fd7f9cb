"""Posteriors outside the benchmark's eight, so that tuning is not fitted to those.

========  ==  ==  ====================================================================
name      n   m   what is hard
========  ==  ==  ====================================================================
funnel    6   5   the effects' width shrinks as their common scale grows
epidemic  2   10  an ODE solved numerically; early data fix only a difference of rates
shell     3   1   fewer residuals than parameters; the mass lies on a closed surface
ridges    10  10  five bent ridges of different widths, along no axis
========  ==  ==  ====================================================================

Each comes with independent draws made without MCMC: by rejection, or from a fine grid over the
one or two parameters that are not Gaussian given the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType

import numpy as np

from benchmarks.nist import Array
from benchmarks.problems import Problem

NAMES = ("funnel", "epidemic", "shell", "ridges")

_Draw = Callable[[int, np.random.Generator], Array]


def load(name: str) -> Problem:
    """Build one of `NAMES`."""
    return _build(name)[0]


def exact_draws(name: str, size: int, seed: int = 0) -> Array:
    """Independent draws from the posterior, shape (size, n)."""
    return _build(name)[1](size, np.random.default_rng(seed))


def reference(name: str) -> dict[str, Array]:
    """The posterior's ``mean``, ``sd``, ``q05`` and ``q95``, from ``ess`` independent draws."""
    x = exact_draws(name, 200_000)
    q05, q95 = np.quantile(x, [0.05, 0.95], axis=0)
    ess = np.array(float(len(x)))
    return {"mean": x.mean(0), "sd": x.std(0, ddof=1), "q05": q05, "q95": q95, "ess": ess}


def near_linear(n: int, m: int) -> Problem:
    """A dense, mildly nonlinear fit of any size, whose posterior sds are about 0.1 or more."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n)) * (10 / np.sqrt(m))
    truth = rng.standard_normal(n)
    y = A @ (truth + 0.2 * np.sin(truth)) + rng.standard_normal(m)
    return Problem(
        f"near_linear({n}, {m})",
        np.zeros(n),
        np.zeros(n),
        np.eye(n),
        lambda x, xp=np: (x + 0.2 * xp.sin(x)) @ A.T - y,
        lambda x: A * (1 + 0.2 * np.cos(x))[..., None, :],
    )


def _build(name: str) -> tuple[Problem, _Draw]:
    builders = {"funnel": _funnel, "epidemic": _epidemic, "shell": _shell, "ridges": _ridges}
    if name not in builders:
        raise ValueError(f"Unknown problem {name!r}; choose from {', '.join(NAMES)}.")
    return builders[name]()


def _grid_draws(
    log_density: Callable[[Array], Array],
    low: Array,
    high: Array,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Draw from a density of one or two variables that is negligible outside a box."""

    def tabulate(low: Array, high: Array, cells: int) -> tuple[Array, Array, Array]:
        side = round(cells ** (1 / len(low)))
        width = (high - low) / side
        centres = low + width * (np.indices([side] * len(low)).reshape(len(low), -1).T + 0.5)
        with np.errstate(all="ignore"):
            log_p = np.nan_to_num(log_density(centres), nan=-np.inf)
        return centres, width, np.exp(log_p - log_p.max())

    # A coarse pass finds the mass, so that the fine pass spends its cells there.
    centres, width, p = tabulate(low, high, 20_000)
    mass = centres[p > 1e-9]
    centres, width, p = tabulate(mass.min(0) - width, mass.max(0) + width, 250_000)
    chosen = centres[rng.choice(len(p), size, p=p / p.sum())]
    return chosen + width * rng.uniform(-0.5, 0.5, chosen.shape)


def _funnel() -> tuple[Problem, _Draw]:
    """Observations of exp(v) z_i, with standard normal priors on v and on the effects z_i."""
    y, sigma = np.array([0.5, -0.3, 0.1, 0.4, -0.6]), 0.3
    n = len(y) + 1

    def residual(x: Array, xp: ModuleType = np) -> Array:
        return (xp.exp(x[..., :1]) * x[..., 1:] - y) / sigma

    def jacobian(x: Array) -> Array:
        scale = np.exp(x[..., :1, None]) / sigma
        return np.concatenate([scale * x[..., 1:, None], scale * np.eye(n - 1)], axis=-1)

    def log_marginal(v: Array) -> Array:
        variance = np.exp(2 * v) + sigma**2
        return -0.5 * (v * v + y @ y / variance + len(y) * np.log(variance))[:, 0]

    def draw(size: int, rng: np.random.Generator) -> Array:
        v = _grid_draws(log_marginal, np.array([-9.0]), np.array([9.0]), size, rng)
        variance = np.exp(2 * v) + sigma**2
        noise = sigma * rng.standard_normal((size, n - 1)) / np.sqrt(variance)
        return np.hstack([v, np.exp(v) * y / variance + noise])

    return Problem("funnel", np.full(n, 0.5), np.zeros(n), np.eye(n), residual, jacobian), draw


def _runge_kutta(slope: Callable[[Array], Array], state: Array, days: int) -> list[Array]:
    """The state at the end of each day, by classical RK4 in half-day steps."""
    h, path = 0.5, []
    for _ in range(2 * days):
        k1 = slope(state)
        k2 = slope(state + h / 2 * k1)
        k3 = slope(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + slope(state + h * k3))
        path.append(state)
    return path[1::2]


def _infected(x: Array, xp: ModuleType, sensitivities: bool) -> Array:
    """Solve the SIR model for log rates x: the daily infected share, or its Jacobian.

    RK4 on the sensitivity equations gives the exact derivative of RK4 on the state.
    """
    beta, gamma = xp.exp(x[..., 0]), xp.exp(x[..., 1])

    def slope(state: Array) -> Array:
        s, i = state[0], state[1]
        caught, cured = beta * s * i, gamma * i
        rates = [-caught, caught - cured]
        if sensitivities:
            s_b, i_b, s_g, i_g = state[2:]
            caught_b, caught_g = caught + beta * (s_b * i + s * i_b), beta * (s_g * i + s * i_g)
            rates += [-caught_b, caught_b - gamma * i_b, -caught_g, caught_g - cured - gamma * i_g]
        return xp.asarray(rates)

    start = [0.99, 0.01] + [0.0] * (4 if sensitivities else 0)
    state = xp.asarray([value * xp.ones_like(beta) for value in start])
    path = xp.stack(_runge_kutta(slope, state, days=10), axis=-1)
    return xp.stack([path[3], path[5]], axis=-1) if sensitivities else path[1]


def _epidemic() -> tuple[Problem, _Draw]:
    """Log rates of infection and recovery, from the first ten days of an outbreak."""
    sigma, m, sd = 0.01, np.array([-0.5, -1.5]), 0.7
    noise = sigma * np.random.RandomState(0).randn(10)
    y = _infected(np.log([0.5, 0.2]), np, False) + noise
    problem = Problem(
        "epidemic",
        m.copy(),
        m,
        np.eye(2) / sd**2,
        lambda x, xp=np: (_infected(x, xp, False) - y) / sigma,
        lambda x: _infected(x, np, True) / sigma,
    )
    return problem, lambda size, rng: _grid_draws(
        problem.log_density, m - 7 * sd, m + 7 * sd, size, rng
    )


def _shell() -> tuple[Problem, _Draw]:
    """One measurement of a quadratic form, which leaves a thin ellipsoidal shell."""
    weights, sigma, m = np.array([1.0, 2.0, 0.5]), 0.1, np.array([1.0, 0.5, -0.5])

    def residual(x: Array, xp: ModuleType = np) -> Array:
        return ((x * x) @ weights - 3)[..., None] / sigma

    def jacobian(x: Array) -> Array:
        return (2 * weights / sigma * x)[..., None, :]

    def draw(size: int, rng: np.random.Generator) -> Array:
        kept = np.empty((0, 3))
        while len(kept) < size:
            x = m + rng.standard_normal((500_000, 3))
            kept = np.vstack([kept, x[residual(x)[:, 0] ** 2 < 2 * rng.exponential(size=len(x))]])
        return kept[:size]

    return Problem("shell", m.copy(), m, np.eye(3), residual, jacobian), draw


def _ridges() -> tuple[Problem, _Draw]:
    """Five pairs (u, v) with v close to bend * u^2, mixed by a rotation."""
    bend = np.array([1.0, -0.5, 0.7, -1.2, 0.3])
    width = np.array([0.1, 0.02, 0.3, 0.05, 0.01])
    centre, prior_variance = 0.5, 9.0
    rotation = np.linalg.qr(np.random.RandomState(2).randn(10, 10))[0]
    U, V = rotation[:5], rotation[5:]

    def residual(x: Array, xp: ModuleType = np) -> Array:
        u, v = x @ U.T, x @ V.T
        return xp.concatenate([u - centre, (v - bend * u * u) / width], axis=-1)

    def jacobian(x: Array) -> Array:
        across = (V - (2 * bend * (x @ U.T))[..., None] * U) / width[:, None]
        return np.concatenate([np.broadcast_to(U, across.shape), across], axis=-2)

    def draw_pair(b: float, w: float, size: int, rng: np.random.Generator) -> Array:
        # The prior is isotropic, so the rotation leaves the pairs independent.
        total = prior_variance + w * w

        def log_marginal(u: Array) -> Array:
            return -0.5 * ((u - centre) ** 2 + u * u / prior_variance + (b * u * u) ** 2 / total)

        u = _grid_draws(lambda u: log_marginal(u[:, 0]), -np.full(1, 9), np.full(1, 9), size, rng)
        shrink = prior_variance / total
        return np.hstack([u, shrink * b * u * u + w * np.sqrt(shrink) * rng.normal(size=u.shape)])

    def draw(size: int, rng: np.random.Generator) -> Array:
        pairs = np.stack([draw_pair(b, w, size, rng) for b, w in zip(bend, width, strict=True)], -1)
        return pairs[:, 0] @ U + pairs[:, 1] @ V

    H = np.eye(10) / prior_variance
    return Problem("ridges", np.ones(10), np.zeros(10), H, residual, jacobian), draw
