"""A small problem under each kind of noise, with its log likelihood written apart from gnm's."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import gnm
from gnm.noise import Binomial, Correlated, NegativeBinomial, Student

T = np.sort(np.random.default_rng(1).uniform(0, 3, 14))
RATE = (0.05, 2.5)
SIGMA = np.linspace(0.4, 0.9, len(T))
TRIALS = np.arange(len(T)) % 3 + 6


def decay(t, rate):
    return 12 * np.exp(-rate * t)


def decay_jacobian(t, rate):
    return (-t * decay(t, rate))[..., None]


def chance(t, rate):
    return decay(t, rate) / 13


def logistic(y, mu, width):
    return -2 * np.logaddexp((y - mu) / width / 2, (mu - y) / width / 2) - np.log(width)


class Kind(NamedTuple):
    y: np.ndarray
    options: dict
    log_likelihood: object  # of mu and the noise's parameters; an entry for each observation
    priors: dict = {}  # noqa: RUF012  their densities on the ranges that the options give
    f: object = decay


def _kinds():
    rng, mu = np.random.default_rng(2), decay(T, 0.8)
    e, norm, log_uniform = rng.normal(size=len(T)), stats.norm.logpdf, stats.loguniform
    y, counts, successes = mu + e, rng.poisson(mu), rng.binomial(TRIALS, mu / 13)
    spread, positive = rng.negative_binomial(4, 4 / (4 + mu)), mu * np.exp(0.2 * e)
    wild = y + 9 * (np.arange(len(T)) == 4)
    low, high, few = y < 2.5, y > 10, counts <= 2
    clipped, sides = np.clip(y, 2.5, 10), high * 1 - low * 1

    def half_cauchy(scale, high):
        law = stats.halfcauchy(scale=scale)
        return lambda x: law.logpdf(x) - np.log(law.cdf(high)), (0, high)

    def scale(low, high):
        return log_uniform(low, high).logpdf, (low, high)

    def limits(law):
        return np.where(low, law.logcdf(clipped), np.where(high, law.logsf(clipped), law.logpdf(y)))

    def serial(mu, noise, timescale):
        covariance = np.exp(-np.abs(T - T[:, None]) / timescale[0, 0, :, :, None])
        root = np.linalg.cholesky(covariance)
        z = np.einsum("tij,rj->rti", np.linalg.inv(root), (y - mu)[:, 0, 0])[:, None] / noise
        return norm(z) - np.log(noise * root.diagonal(axis1=1, axis2=2))

    return {
        "infer with a prior": Kind(
            y,
            {"prior": {"noise": stats.uniform(0.3, 2.7)}},
            lambda mu, noise: norm(y, mu, noise),
            {"noise": (stats.uniform(0.3, 2.7).logpdf, (0.3, 3))},
        ),
        "jitter": Kind(
            y,
            {"sigma": SIGMA, "noise": "jitter"},
            lambda mu, jitter: norm(y, mu, np.hypot(SIGMA, jitter)),
            {"jitter": half_cauchy(np.median(SIGMA), 4)},
        ),
        "proportional": Kind(
            y,
            {"sigma": 0.7, "noise": "proportional"},
            lambda mu, fraction: norm(y, mu, np.hypot(0.7, fraction * mu)),
            {"fraction": half_cauchy(1, 0.8)},
        ),
        "proportional without sigma": Kind(
            y,
            {"noise": "proportional"},
            lambda mu, fraction, noise: norm(y, mu, np.hypot(noise, fraction * mu)),
            {"fraction": half_cauchy(1, 0.6), "noise": half_cauchy(y.std(), 3)},
        ),
        "lognormal": Kind(
            positive,
            {"noise": "lognormal"},
            lambda mu, noise: stats.lognorm.logpdf(positive, noise, scale=mu),
            {"noise": scale(0.05, 0.8)},
        ),
        "student": Kind(
            wild,
            {"noise": "student"},
            lambda mu, noise, dof: stats.t.logpdf(wild, dof, mu, noise),
            {"noise": scale(0.2, 4), "dof": scale(1, 12)},
        ),
        "student of given dof": Kind(
            wild,
            {"sigma": SIGMA, "noise": Student(dof=3)},
            lambda mu, noise: stats.t.logpdf(wild, 3, mu, noise * SIGMA),
            {"noise": scale(0.3, 7)},
        ),
        "poisson": Kind(counts, {"noise": "poisson"}, lambda mu: stats.poisson.logpmf(counts, mu)),
        "negative binomial": Kind(
            spread,
            {"noise": NegativeBinomial()},
            lambda mu, a: stats.nbinom.logpmf(spread, 1 / a, 1 / (1 + a * mu)),
            {"dispersion": half_cauchy(1, 2)},
        ),
        "binomial": Kind(
            successes,
            {"noise": Binomial(TRIALS)},
            lambda p: stats.binom.logpmf(successes, TRIALS, p),
            f=chance,
        ),
        "correlated": Kind(
            y,
            {"noise": Correlated(T)},
            serial,
            {"noise": scale(0.4, 4), "timescale": scale(0.01, 0.3)},
        ),
        "function": Kind(
            y,
            {"noise": logistic},
            lambda mu, width: stats.logistic.logpdf(y, mu, width),
            {"width": (stats.uniform(0.1, 1.9).logpdf, (0.1, 2))},
        ),
        "limits": Kind(
            clipped,
            {"censored": {"upper": low, "lower": high}},
            lambda mu, noise: limits(stats.norm(mu, noise)),
            {"noise": scale(0.2, 4)},
        ),
        "limits of a student": Kind(
            clipped,
            {"censored": sides, "noise": Student(4), "fixed": {"noise": 1}},
            lambda mu: limits(stats.t(4, mu)),
        ),
        "limits of counts": Kind(
            np.maximum(counts, 2),
            {"censored": np.where(few, "upper", ""), "noise": "poisson"},
            lambda mu: np.where(few, stats.poisson.logcdf(2, mu), stats.poisson.logpmf(counts, mu)),
        ),
        "errors on x": Kind(
            y,
            {"sigma": SIGMA, "sigma_x": 0.08, "x_errors": "set"},
            lambda mu: norm(y, mu, np.hypot(SIGMA, 0.08 * mu * np.log(12 / mu) / T)),
        ),
    }


KINDS = _kinds()


def fit(name, **more):
    kind = KINDS[name]
    bounds = {"rate": RATE} | {key: limits for key, (_, limits) in kind.priors.items()}
    options = {"bounds": bounds, "seed": 1, **kind.options, **more}
    return gnm.fit(kind.f, T, kind.y, [1.0], **options)


def log_posterior(name):
    """On a grid of the rate and the noise's parameters."""
    kind = KINDS[name]

    def log_p(rate, *own):
        if own:  # sparse, since the likelihood broadcasts
            axes = range(1 + len(own))
            rate, *own = (
                values[tuple(slice(None) if i == j else slice(1) for i in axes)]
                for j, values in enumerate([rate, *own])
            )
        terms = kind.log_likelihood(kind.f(T, rate[..., None]), *(v[..., None] for v in own))
        priors = [density(v) for (density, _), v in zip(kind.priors.values(), own, strict=True)]
        return terms.sum(axis=-1) + sum(priors) - np.log(np.ptp(RATE))

    return log_p
