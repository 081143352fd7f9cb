"""Gaussian-process noise against a dense Cholesky factor, quadrature and coverage."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import gnm
from exact import normal_limit
from gnm.noise import GaussianProcess
from monte_carlo import cells, on_grid, z_scores

terms = pytest.importorskip("celerite2").terms
slow = pytest.mark.slow
T = np.random.default_rng(0).uniform(0, 20, 40)


def matern32(lag, sd, length):
    return sd**2 * (1 + 3**0.5 * lag / length) * np.exp(-(3**0.5) * lag / length)


def oscillator(lag, sd, period, quality):
    w, eta = 2 * np.pi / period, np.sqrt(1 - 0.25 / quality**2)
    turn = np.cos(eta * w * lag) + np.sin(eta * w * lag) / (2 * eta * quality)
    return sd**2 * np.exp(-w * lag / (2 * quality)) * turn


def exponential(lag, sd, length):
    return sd**2 * np.exp(-lag / length)


def given(size, rate):
    return terms.RealTerm(a=size**2, c=rate)


KERNELS = {
    "matern32": (matern32, {"gp_sd": 1.0, "gp_timescale": 2.0}),
    "exponential": (exponential, {"gp_sd": 1.0, "gp_timescale": 2.0}),
    "oscillator": (oscillator, {"gp_sd": 1.0, "gp_period": 3.0, "gp_quality": 4.0}),
    given: (lambda lag, size, rate: exponential(lag, size, 1 / rate), {"size": 1.0, "rate": 0.5}),
}


def lags(a, b):
    return np.abs(a[:, None] - b)


def simulate(kernel="matern32", t=T, seed=0):
    k, values = KERNELS[kernel]
    K = k(lags(t, t), *values.values()) + 0.04 * np.eye(len(t))
    return 0.3 * t + np.linalg.cholesky(K) @ np.random.default_rng(seed).standard_normal(len(t)), K


def slope(t, a):
    return a * t


def fit(y, kernel="matern32", t=T, **options):
    return gnm.fit(
        slope,
        t,
        y,
        noise=GaussianProcess(t, kernel),
        **{"vectorized": True, "seed": 1, "ess": 400} | options,
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_terms_and_predictions_against_dense_algebra(kernel):
    (y, K), (k, fixed), new = simulate(kernel), KERNELS[kernel], np.array([25.0, 3.3, T[5]])
    post = fit(y, kernel, sigma=0.2, fixed=fixed, ess=1000)
    likelihood, r, inverse = post._term.likelihood, y - 0.25 * T, np.linalg.inv(K)
    f, x = 0.25 * T[None], np.zeros((1, 1))
    expected = stats.multivariate_normal(cov=K).logpdf(r)
    np.testing.assert_allclose(
        [likelihood.pointwise(f, x).sum(), -likelihood.squares_of_output(f, x)[0, 0] / 2],
        expected,
        atol=1e-3,
    )
    left_out = stats.norm.logpdf(inverse @ r / inverse.diagonal(), 0, inverse.diagonal() ** -0.5)
    np.testing.assert_allclose(likelihood.left_out(f, x)[0], left_out, atol=1e-4)

    gains, variance = k(lags(new, T), *fixed.values()) @ inverse, 1 / (T @ inverse @ T)
    a, lever = variance * T @ inverse @ y, new - gains @ T
    sd = np.sqrt(1 - (gains @ K * gains).sum(axis=1) + lever**2 * variance)
    found, error = (
        post.predict(new, 0.6827, process=True, draws=600),
        1.5 * normal_limit(48) / np.sqrt(600),
    )
    for band, width in (found.curve_band, sd), (found.observation_band, np.hypot(sd, 0.2)):
        assert (np.abs((band - lever * a - gains @ y) / width - [[-1], [1]]) < error).all()
    alone = post.predict(new, 0.6827).observation_band
    assert (
        np.abs((alone - a * new) / np.sqrt(1.04 + variance * new**2) - [[-1], [1]]) < error
    ).all()


@pytest.mark.parametrize("unit", [1.0, pytest.param(1e6, marks=slow)])
def test_posterior_and_evidence_against_quadrature(unit):
    y, gap = simulate()[0], np.median(np.diff(np.sort(T)))
    law, names = stats.norm(0, 1 / unit), ["gp_sd", "gp_timescale"]
    post = fit(y, t=unit * T, sigma=0.2, prior={"a": law}, ess=1000)

    def log_p(log_sd, log_length):
        sd, length = np.exp([log_sd, log_length])[..., None, None]
        K = matern32(lags(T, T), sd, length) + 0.04 * np.eye(40) + np.outer(T, T)
        own = (
            -(np.linalg.solve(K, y[:, None])[..., 0] @ y + np.linalg.slogdet(2 * np.pi * K)[1]) / 2
        )
        return (
            own
            + stats.halfcauchy.logpdf(sd[..., 0, 0], scale=y.std())
            + log_sd
            - np.log(np.log(np.ptp(T) / gap))
        )

    known = on_grid(log_p, cells(-2, 3.5, 70), cells(np.log(gap), np.log(np.ptp(T)), 70))
    draws = np.log(
        np.stack([post[k].reshape(post.draws.shape[:2]) for k in names], axis=2) / [1, unit]
    )
    assert post.converged and np.abs(z_scores(draws, known)).max() < normal_limit(16)
    value, error = post.log_evidence(4000)
    assert abs(value - known["log_integral"]) < normal_limit(2) * error


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ranks_of_truths_from_the_prior_are_uniform():
    prior = {
        "a": stats.norm(0, 1),
        "gp_sd": stats.lognorm(0.5),
        "gp_timescale": stats.lognorm(0.5, scale=2),
        "noise": stats.lognorm(0.5, scale=0.2),
    }
    ranks = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a, sd, length, noise = truth = [law.rvs(random_state=rng) for law in prior.values()]
        y = rng.multivariate_normal(a * T, matern32(lags(T, T), sd, length) + noise**2 * np.eye(40))
        post = fit(y, prior=prior, ess=100, max_calls=2500, starts=0, seed=seed)
        ranks.append(
            [np.mean(post[name] < value) for name, value in zip(prior, truth, strict=True)]
        )
    assert min(stats.kstest(own, "uniform").pvalue for own in np.transpose(ranks)) > 0.001 / 4


@slow
@pytest.mark.parametrize("period", [0.9, 7.0])
def test_the_plain_call_finds_the_period(period):
    t, rng = np.linspace(0, 60, 400), np.random.default_rng(0)
    y = rng.multivariate_normal(
        50 + 0.1 * t, oscillator(lags(t, t), 1, period, 10) + 0.09 * np.eye(400)
    )
    post = gnm.fit(
        lambda t, a, b: a + b * t, t, y, noise=GaussianProcess(t, "oscillator"), seed=1, ess=400
    )
    assert post.converged and abs(np.log(post["gp_period"] / period).mean()) < 0.1
    assert len(post.plot_fit(process=True).axes) == 2
    plt.close("all")


@slow
@pytest.mark.parametrize("sharing", ["local", "pooled", "effects"])
def test_each_set_is_a_series(sharing):
    t, by = np.tile(T[:15], 5), np.repeat(range(5), 15)
    y = np.concatenate([simulate(t=T[:15], seed=i)[0] for i in range(5)])
    options = (
        {"effects": {"a": "(1 | g)"}, "data": {"g": by}}
        if sharing == "effects"
        else {"by": by, sharing: ["a"]}
    )
    post = fit(y, t=t, sigma=0.2, ess=100, **options)
    assert (
        post.converged
        and abs(np.log(post["gp_timescale"] / 2).mean()) < 3 * np.log(post["gp_timescale"]).std()
    )
    assert (
        np.abs(post.predict(T[:15], by=3, process=True, draws=100).median - y[by == 3]).max() < 0.6
    )


def test_a_kernel_of_ones_own_and_other_times():
    y, dates = simulate(given)[0], np.datetime64("2020-01-01") + (1e3 * T).astype("timedelta64[ms]")
    options = {"p0": {"a": 1}, "bounds": {"size": (0, 5), "rate": (0.01, 5)}, "ess": 100, "seed": 1}
    post = gnm.fit(slope, T + 1, y, sigma=0.2, noise=GaussianProcess(dates, given), **options)
    assert post.converged and "rate" in post
    with pytest.raises(ValueError, match="pass times="):
        post.predict([1, 2], process=True)
    assert (
        abs(post.predict([T[3] + 1], process=True, times=dates[3:4], draws=100).median[0] - y[3])
        < 0.4
    )


def test_mistakes_are_named():
    y = simulate()[0]
    with pytest.raises(ValueError, match="kernel must be"):
        GaussianProcess(T, "rbf")
    with pytest.raises(TypeError, match="must return a term"):
        fit(y, lambda size: size)
    with pytest.raises(ValueError, match="censored needs"):
        fit(y, censored={"upper": y < 2})
    with pytest.raises(ValueError, match="needs a fit with noise"):
        gnm.fit(slope, T, 2 * T + np.cos(99 * T), ess=50).predict(process=True)
