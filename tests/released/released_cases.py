"""Calls whose pickles and checkpoints the releases wrote. It must run on the releases too.

The stored pickles name this module and its functions, and the checkpoints identify their calls, so
a case is never changed. The models are importable, which keeps bytecode out of the pickles.
"""

import numpy as np
from scipy import stats

import gnm

T = np.linspace(0.1, 4, 24)
CURVE = 3 * np.exp(-0.8 * T)
Y = CURVE + np.random.default_rng(0).normal(0, 0.1, len(T))
COUNTS = np.random.default_rng(1).poisson(20 * CURVE)
HALVES = ["b", "a"] * 12
BOX = {"height": (0, 10), "rate": (0, 3)}
SHORT = {"ess": 20, "chains": 2, "seed": 1}
WATCHERS = []  # each is called when a model is


def decay(t, height, rate):
    for watcher in WATCHERS:
        watcher()
    return height * np.exp(-rate * t)


def decay_jacobian(t, height, rate):
    return np.stack([np.exp(-rate * t), -t * height * np.exp(-rate * t)], axis=-1)


def by_keyword(t, height, unused="text", *, rate, offset):
    return decay(t, height, rate) + offset


def of_column(t, height, rate):
    return decay(t[:, 0], height, rate)


def of_integers(i, height, rate):
    return decay(T[i], height, rate)


def spiral(t, height, rate):
    return height * np.exp((1j - rate) * t)


def wave(t, height, phase):
    return height * np.cos(t + phase)


def squared(t, root, rate):
    return decay(t, root**2, rate)


def share(t, height, rate):
    return decay(t, height, rate) / 10


def fragile(t, height, rate):
    return decay(t, height, rate) if rate < 0.85 else np.full(len(t), np.nan)


def laplace(y, mu, width=0.1):
    return -np.abs(y - mu) / width - np.log(2 * width)


def residuals(x, y):
    return (decay(T, *x) - y) / 0.1


def offsets(x, y):
    return (x[0] * T[:3] + x[1:, None] - y).ravel()


def banana(x, width):
    return True, [1 - x[0], width * (x[1] - x[0] ** 2)], [[-1, 0], [-2 * width * x[0], width]]


def fit(f=decay, x=T, y=Y, p0=(2, 0.5), **options):
    return gnm.fit(f, x, y, p0, **{"bounds": BOX, **SHORT, **options})


def fit_residuals(**options):
    options = {"args": (Y,), "bounds": (0, 10), **SHORT, **options}
    return gnm.fit_residuals(residuals, [2, 0.5], **options)


def fit_sets(count, f=decay, column=False, **options):
    rng, t, by = np.random.default_rng(2), np.tile(T[::6], count), np.repeat(range(count), 4)
    y = decay(t, rng.normal(3, 0.5, count)[by], 0.8) + rng.normal(0, 0.1, len(t))
    return fit(f, t[:, None] if column else t, y, by=by, **options)


def fit_pooled(**options):
    fixed = {"height.sd": 0.5}
    return fit_sets(6, pooled="height", sigma=0.1, fixed=fixed, vectorized=True, **options)


def sampler(chains=1, steps=20):
    jagger = gnm.sampler([0.5, 0.5], banana, 3, chains=chains, seed=1)
    jagger.prior([0, 1], [[1, 0.5], [0.5, 2]])
    jagger.dynamic(2)
    if steps:
        jagger.sample(steps)
        jagger.burn(5)
    return jagger


def go_on(jagger):
    """What a sampler gives after more steps."""
    jagger.sample(20)
    counts = [jagger.call_count, *jagger.step_count, jagger.posterior([0.2, 0.3])]
    return np.append(jagger.draws, counts)


def function():
    return gnm.function(wrong_banana, 3, seed=1)


def wrong_banana(x, width):
    return *banana(x, width)[:2], [[-1, 0], [-x[0], width]]


def _covariance():
    return 0.01 * 0.5 ** np.abs(np.subtract.outer(range(24), range(24)))


def _with_gaps():
    x, y = T.copy(), Y.copy()
    x[2], y[5] = np.nan, np.nan
    return {"x": x, "y": y}


def _limits():
    return {"y": np.maximum(Y, 0.3), "censored": np.where(Y < 0.3, "upper", "")}


SAMPLERS = {"one": sampler, "many": lambda: sampler(3), "unstarted": lambda: sampler(2, 0)}

# What both releases can do.
FIRST = {
    "known": lambda: fit(sigma=0.1, jac=decay_jacobian),
    "groups": lambda: fit(groups=HALVES, vectorized=True, **_with_gaps()),
    "covariance": lambda: fit(
        sigma=_covariance(), noise="infer", prior=([3, 1], [[1, 0.5], [0.5, 2]]), **_with_gaps()
    ),
    "keywords": lambda: fit(by_keyword, p0={"height": 2, "rate": 1}, fixed={"offset": 0}),
    "column": lambda: fit(of_column, T[:, None], sigma=0.1, bounds=(0, [10, 0.8])),
    "residuals": lambda: fit_residuals(noise="infer", groups=HALVES),
    "run": lambda: sampler().run(**SHORT),
}
# What release 0.2 added.
SECOND = {
    "jitter": lambda: fit(sigma=0.05, noise="jitter", groups=HALVES, fixed={"jitter[a]": 0.1}),
    "student": lambda: fit(noise=gnm.noise.Student(dof=4), **_limits()),
    "binomial": lambda: fit(share, y=COUNTS, noise=gnm.noise.Binomial(200)),
    "correlated": lambda: fit(noise=gnm.noise.Correlated(T)),
    "function": lambda: fit(noise=laplace, bounds={**BOX, "width": (0.01, 1)}),
    "sigma_x": lambda: fit(sigma=0.1, sigma_x=0.02),
    "copies": lambda: fit(squared, sigma=0.1, bounds=(-5, 5)),
    "local": lambda: fit_sets(3, local="height", fixed={"height[1]": 3}, sigma=0.1),
    "pooled": fit_pooled,
    "emulated": lambda: fit(fragile, sigma=0.1, emulate=True),
}
# Each takes `checkpoint`.
CHECKPOINTS = {
    "dense": lambda **options: fit(noise="student", **options),
    "blocks": fit_pooled,
    "emulated": lambda **options: fit(sigma=0.1, emulate=True, **options),
}


def _jax_decay(t, height, rate):
    import jax.numpy as jnp

    return height * jnp.exp(-rate * t)


def _lmfit_parameters():
    import lmfit

    limited = {
        "height": {"value": 2, "min": 0, "max": 9},
        "life": {"value": 1, "min": 0.1, "max": 9},
    }
    return lmfit.create_params(**limited, rate={"expr": "1 / life"})


def _lmfit_model():
    import lmfit

    return fit(lmfit.Model(decay), p0=_lmfit_parameters(), bounds=None)


def _lmfit_objective():
    def objective(p):
        return residuals([p["height"].value, p["rate"].value], Y)

    return gnm.fit_residuals(objective, _lmfit_parameters(), **SHORT)


def _astropy_model():
    from astropy.modeling.models import Exponential1D

    return fit(Exponential1D(2, -1), p0=None, bounds={"amplitude": (0, 9), "tau": (-9, -0.1)})


def _astropy_units():
    from astropy import units

    return fit(x=T * units.s, y=Y * units.V, sigma=100 * units.mV)


def _pint_units():
    import pint

    return fit(x=pint.Quantity(T, "s"), y=pint.Quantity(Y, "V"))


def _pandas_series():
    import pandas as pd

    return fit(lambda t, height, rate: decay(t.values, height, rate), pd.Series(T, name="time"))


def _sparse():
    y = np.random.default_rng(3).normal(size=(26, 3))
    return gnm.fit_residuals(offsets, np.zeros(27), args=(y,), bounds=(-9, 9), **SHORT)


def _interrupted():
    calls = iter(range(fit().call_count - 50))

    def watcher():
        if next(calls, None) is None:
            raise KeyboardInterrupt

    WATCHERS.append(watcher)
    try:
        fit()
    except KeyboardInterrupt as error:
        return error.posterior
    finally:
        WATCHERS.clear()


# These hold bytecode or another library's objects, or are large, so no file stores them.
FIRST_LIVE = {
    "lambda": lambda: fit(lambda t, height, rate: height * np.exp(-rate * t)),
    "priors": lambda: fit(prior={"height": stats.lognorm(1, scale=2), "rate": stats.norm(1, 1)}),
    "complex": lambda: fit(spiral, y=Y * np.exp(1j * T)),
    "image": lambda: fit(x=T.reshape(4, 6), y=Y.reshape(4, 6), sigma=np.full((4, 6), 0.1)),
    "modes": lambda: fit(squared, sigma=0.1, bounds=(-5, 5), starts=[[-2, 1]]),
}
SECOND_LIVE = {
    "proportional": lambda: fit(noise="proportional"),
    "proportional with sigma": lambda: fit(noise="proportional", sigma=0.1),
    "lognormal": lambda: fit(y=np.abs(Y), noise="lognormal"),
    "student with dof": lambda: fit(noise="student", groups=HALVES),
    "poisson": lambda: fit(y=COUNTS, noise="poisson", bounds=(0, 100)),
    "negative binomial": lambda: fit(y=COUNTS, noise=gnm.noise.NegativeBinomial(), bounds=(0, 100)),
    "covariance with a prior": lambda: fit(
        sigma=_covariance(), noise="infer", prior={"noise": stats.lognorm(1)}
    ),
    "student residuals": lambda: fit_residuals(noise="student"),
    "periodic": lambda: fit(
        wave,
        y=np.cos(T) + Y - CURVE,
        bounds={"height": (0, 5)},
        periodic={"phase": 2 * np.pi},
        prior={"phase": stats.vonmises(1)},
    ),
    "tabulated": lambda: fit(prior={"rate": stats.exponnorm(1.5)}),
    "integers": lambda: fit(of_integers, np.arange(24)),
    "local columns": lambda: fit_sets(3, of_column, column=True, local="height"),
    "local blocks": lambda: fit_sets(26, local="height", sigma=0.1, jac=decay_jacobian),
    "pooled with sd": lambda: fit_sets(8, pooled="height", vectorized=True, chains=8),
    "pooled with priors": lambda: fit_sets(
        4, pooled="height", noise="student", prior={"height.sd": stats.halfnorm()}, max_calls=8000
    ),
    "sparse": _sparse,
    "emulated counts": lambda: fit(y=COUNTS, noise="poisson", bounds=(0, 100), emulate=True),
    "emulated residuals": lambda: fit_residuals(emulate=True),
    "jax": lambda: fit(_jax_decay, jac="jax"),
    "jax sets": lambda: fit_sets(3, _jax_decay, local="height", jac="jax"),
    "jax residuals": lambda: gnm.fit_residuals(
        lambda x: (_jax_decay(T, *x) - Y) / 0.1, [2, 1], jac="jax", bounds=(0, 9), **SHORT
    ),
    "lmfit model": _lmfit_model,
    "lmfit objective": _lmfit_objective,
    "astropy model": _astropy_model,
    "astropy units": _astropy_units,
    "pint units": _pint_units,
    "pandas series": _pandas_series,
}
FIRST_LIVE["interrupted"] = _interrupted


def answers(post, pointwise=True):
    """What a result says by way of its model. None stands for what it cannot say."""

    def attempt(question):
        try:
            return np.asarray(question()).astype(complex).view(float).ravel().tolist()
        except ValueError:
            return None

    def bands(*x, **options):
        found = post.predict(*x, draws=200, **options)
        parts = found.median, found.curve_band, found.observation_band
        return np.concatenate([np.ravel(part) for part in parts if part is not None])

    def log_likelihood():
        (terms,) = post.to_arviz(log_likelihood=True).log_likelihood.data_vars.values()
        return terms.mean(("chain", "draw"))

    label = {"by": post.labels[0]} if getattr(post, "labels", None) else {}
    return {
        "mean": attempt(lambda: post.mean),
        "bands": attempt(bands),
        "new bands": attempt(lambda: bands(np.array([[1.0], [2.0]]), **label)),
        "log likelihood": attempt(log_likelihood) if pointwise else None,
        "evidence": attempt(post.log_evidence),
    }
