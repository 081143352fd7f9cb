"""Each kind of noise gives the posterior, the evidence and the bands that quadrature gives."""

import pickle
import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest
from noise_cases import KINDS, RATE, SIGMA, TRIALS, T, decay, decay_jacobian, fit, log_posterior
from scipy import stats

import gnm
from benchmarks import planets
from exact import normal_limit
from gnm.noise import Correlated
from monte_carlo import cells, on_grid, z_of_mean, z_scores

pytestmark = pytest.mark.filterwarnings("error::gnm.ConvergenceWarning", "ignore::UserWarning")
fitted = cache(fit)


@cache
def reference(name):
    ranges = [RATE, *(limits for _, limits in KINDS[name].priors.values())]
    counts = [400] * len(ranges) if len(ranges) < 3 else [160, 80, 80]
    return on_grid(log_posterior(name), *map(cells, *zip(*ranges, strict=True), counts))


def assert_right(post, name):
    assert post.converged
    rows = np.stack([post[key] for key in ["rate", *KINDS[name].priors]], axis=-1)
    z = z_scores(rows.reshape(*post.draws.shape[:2], -1), reference(name))
    assert np.abs(z).max() < normal_limit(len(KINDS) * z.size), z.round(1)


@pytest.mark.parametrize("name", KINDS)
def test_posterior_and_evidence_match_quadrature(name):
    post = fitted(name)
    assert_right(post, name)
    assert post.names == ["rate"] and post.mean.shape == post.mode.shape == post.ess.shape == (1,)
    value, error = post.log_evidence()
    assert abs(value - reference(name)["log_integral"]) < normal_limit(len(KINDS)) * error


@pytest.mark.parametrize("name", [name for name in KINDS if name != "binomial"])
@pytest.mark.slow
def test_with_a_jacobian_and_a_vectorised_model(name):
    post = fit(name, jac=decay_jacobian, vectorized=True)
    assert_right(post, name)
    assert "Jacobian is wrong" not in str(post)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_with_many_draws(name):
    assert_right(fit(name, vectorized=True, ess=20_000), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_a_result_saves_pickles_and_plots(name, tmp_path):
    post = fitted(name)
    post.save(tmp_path / "a")
    assert str(gnm.load(tmp_path / "a")) == str(post)
    again = pickle.loads(pickle.dumps(post))
    bands = [own.predict(draws=100).observation_band for own in (post, again)]
    np.testing.assert_array_equal(*bands)
    assert list(post.to_pandas()) == ["rate", *KINDS[name].priors]
    assert post.plot_fit().axes[1].get_ylabel() == "normal score"


@pytest.mark.parametrize("name", ["student", "poisson", "correlated", "function", "errors on x"])
def test_a_checkpoint_resumes_to_the_same_draws(name, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(name, checkpoint=tmp_path / "a", max_calls=50)
    np.testing.assert_array_equal(fit(name, checkpoint=tmp_path / "a").draws, fitted(name).draws)


@pytest.mark.parametrize(
    "change",
    [{"noise": "lognormal"}, {"ydata": KINDS["poisson"].y + 2}, {"censored": 1 * (T[0] == T)}],
)
def test_a_checkpoint_of_other_noise_or_counts_is_refused(change, tmp_path):
    call = {"ydata": KINDS["poisson"].y + 1, "noise": "poisson", "checkpoint": tmp_path / "a"}
    gnm.fit(decay, T, p0=[1], ess=100, **call)
    with pytest.raises(ValueError, match="checkpoint of another fit"):
        gnm.fit(decay, T, p0=[1], ess=100, **call | change)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jitter", "function", "errors on x"])
def test_workers_give_the_same_draws(name):
    np.testing.assert_array_equal(fit(name, workers=2).draws, fitted(name).draws)


LAWS = {
    "jitter": lambda mu, p: stats.norm(mu, np.hypot(SIGMA[:, None], p["jitter"])),
    "proportional": lambda mu, p: stats.norm(mu, np.hypot(0.7, p["fraction"] * mu)),
    "lognormal": lambda mu, p: stats.lognorm(p["noise"], scale=mu),
    "student": lambda mu, p: stats.t(p["dof"], mu, p["noise"]),
    "correlated": lambda mu, p: stats.norm(mu, p["noise"]),
    "function": lambda mu, p: stats.logistic(mu, p["width"]),
    "poisson": lambda mu, p: stats.poisson(mu),
    "negative binomial": lambda mu, p: stats.nbinom(1 / (a := p["dispersion"]), 1 / (1 + a * mu)),
    "binomial": lambda mu, p: stats.binom(TRIALS[:, None], mu / 13),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_the_band_of_new_observations_has_its_level(name):
    post = fitted(name)
    law, band = LAWS[name](decay(T[:, None], post["rate"]), post), post.predict(level=0.8)
    error = normal_limit(2 * len(T) * len(LAWS)) * np.sqrt(0.1 * 0.9 / 2000)
    step = hasattr(law, "pmf")
    for edge, level in zip(band.observation_band[:, :, None], (0.1, 0.9), strict=True):
        assert (law.cdf(edge).mean(axis=1) > level - error).all()
        assert (law.cdf(edge - step).mean(axis=1) < level + error).all()


def test_binomial_bands_at_a_new_x_need_the_trials():
    post = fitted("binomial")
    with pytest.raises(ValueError, match="pass trials="):
        post.predict([1.0]).observation_band  # noqa: B018
    ahead = post.predict([1.0], trials=1000)
    low, high = ahead.observation_band
    assert low < 1000 * ahead.curve_band[0] < 1000 * ahead.curve_band[1] < high


def test_a_noise_function_without_its_constants_has_no_band():
    post = gnm.fit(decay, T, KINDS["jitter"].y, [1], noise=lambda y, mu: -((y - mu) ** 2) / 2)
    with pytest.raises(ValueError, match="does not integrate to one"):
        post.predict().observation_band  # noqa: B018


def test_the_default_scale_has_the_evidence_of_inferred_noise():
    """So a Student-t that is all but normal can be compared with noise="infer"."""
    y, residuals = KINDS["jitter"].y, lambda p: decay(T, p[0]) - KINDS["jitter"].y
    for call in (
        lambda **more: gnm.fit(decay, T, y, [1], **more),
        lambda **more: gnm.fit_residuals(residuals, [1], **more),
    ):
        (a, first), (b, second) = (
            call(noise=noise, bounds=RATE, seed=1).log_evidence()
            for noise in ("infer", gnm.noise.Student(1e6))
        )
        assert abs(a - b) < normal_limit(2) * np.hypot(first, second)


@pytest.mark.parametrize("name", ["student", "correlated"])
def test_residuals_take_the_kinds_that_need_no_prediction(name):
    kind = KINDS[name]
    bounds = {"rate": RATE} | {key: limits for key, (_, limits) in kind.priors.items()}
    post = gnm.fit_residuals(
        lambda p: decay(T, p[0]) - kind.y, {"rate": 1}, bounds=bounds, seed=1, **kind.options
    )
    assert_right(post, name)


def test_errors_on_two_predictors_are_exact_for_a_plane():
    rng = np.random.default_rng(0)
    x, sigma_x = rng.uniform(0, 5, (2, 20)), np.array([0.3, 0.1])
    y = [2, -3] @ rng.normal(x, sigma_x[:, None]) + rng.normal(0, 0.2, 20)
    post = gnm.fit(
        lambda x, a, b: a * x[0] + b * x[1],
        x,
        y,
        sigma=0.2,
        sigma_x=sigma_x,
        x_errors="set",
        seed=1,
    )

    def log_p(a, b):
        a, b = a[..., None], b[..., None]
        sd = np.sqrt(0.04 + (0.3 * a) ** 2 + (0.1 * b) ** 2)
        return stats.norm.logpdf(y, a * x[0] + b * x[1], sd).sum(axis=-1)

    z = z_scores(post.draws, on_grid(log_p, cells(1, 3, 200), cells(-4, -2, 200)))
    assert np.abs(z).max() < normal_limit(z.size) and "bends" not in str(post)


def test_each_group_has_its_own_parameters_and_each_can_be_addressed():
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 300)
    labels, jitter = np.tile(["a", "b", "c"], 100), np.tile([0.5, 1.0, 2.0], 100)
    y = rng.normal(decay(t, 0.8), np.hypot(0.3, jitter))
    post = gnm.fit(
        *(decay, t, y, {"rate": 1, "jitter[a]": 0.1}, 0.3),
        noise="jitter",
        groups=labels,
        bounds={"jitter": (0.01, 10), "jitter[c]": (0, 1.5)},
        fixed={"jitter[b]": 1},
        seed=1,
    )
    assert abs(post["jitter[a]"].mean() - 0.5) < normal_limit(1) * post["jitter[a]"].std()
    assert (post["jitter[b]"] == 1).all() and 1.4 < np.median(post["jitter[c]"]) < 1.5
    assert post.noise is None and post.groups == ["a", "b", "c"]


def test_a_prior_on_the_noise_of_one_group_is_used():
    y, labels = KINDS["jitter"].y, np.tile(["a", "b"], 7)
    post = gnm.fit(decay, T, y, groups=labels, prior={"noise[a]": stats.norm(3, 0.01)}, seed=1)
    assert abs(post["noise[a]"].mean() - 3) < 0.01 and post["noise[b]"].std() > 0.1
    assert post.noise.shape == (*post.draws.shape[:2], 2)


def test_a_parameter_of_the_model_keeps_its_name():
    post = gnm.fit(
        lambda t, fraction: decay(t, fraction),
        *(T, KINDS["jitter"].y, {"fraction": 1}, 0.7),
        noise="proportional",
        bounds={"fraction_": (0, 0.01)},
    )
    assert post["fraction"].min() > 0.1 > post["fraction_"].max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["known", "infer", "covariance", "student", "poisson", "correlated"]
)
def test_loo_agrees_with_refits_that_leave_a_point_out(name):
    arviz = pytest.importorskip("arviz")
    y, i = KINDS["poisson" if name == "poisson" else "jitter"].y, 6
    covariance = np.exp(-np.abs(T - T[:, None]) / 0.05)
    options = {
        "known": {"sigma": SIGMA + 0.5},
        "infer": {"groups": np.tile(["a", "b"], 7)},
        "covariance": {"sigma": covariance},
        "student": {"noise": "student"},
        "poisson": {"noise": "poisson"},
        "correlated": {"noise": Correlated(T), "fixed": {"timescale": 0.05, "noise": 1}},
    }[name] | {"bounds": RATE, "seed": 1, "vectorized": True, "ess": 8000}
    data = gnm.fit(decay, T, y, **options).to_arviz(log_likelihood=True)
    result = arviz.loo(data, pointwise=True)
    estimate = float(np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)[i])

    refit = gnm.fit(decay, T, np.where(T[i] == T, np.nan, y), **options)
    mu, precision = decay(T[:, None], refit["rate"]), np.linalg.inv(covariance)
    serial = stats.norm.pdf(precision[i] @ (y[:, None] - mu), 0, precision[i, i] ** 0.5)
    density = {
        "known": lambda: stats.norm.pdf(y[i], mu[i], SIGMA[i] + 0.5),
        "infer": lambda: stats.norm.pdf(y[i], mu[i], refit["noise[a]"]),
        "student": lambda: stats.t.pdf(y[i], refit["dof"], mu[i], refit["noise"]),
        "poisson": lambda: stats.poisson.pmf(y[i], mu[i]),
    }.get(name, lambda: serial * precision[i, i])()
    z = z_of_mean(density.reshape(refit.draws.shape[:2]), np.exp(estimate), reference_size=2000)
    assert abs(z) < normal_limit(6)


@pytest.mark.slow
def test_correlated_noise_takes_memory_linear_in_the_points():
    from scipy.signal import lfilter

    peaks = []
    for m in (10_000, 100_000):
        t = np.arange(float(m))
        y = 2 + lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=m))
        tracemalloc.start()
        post = gnm.fit(lambda t, a: a + 0 * t, t, y, noise=Correlated(t), ess=200, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        z = (post["timescale"].mean() + 1 / np.log(0.8)) / post["timescale"].std()
        assert abs(z) < normal_limit(2)
    assert peaks[1] < 10 * peaks[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_two_planets_converge_within_100_000_calls(seed):
    _, converged, calls, *_ = planets.run(seed)
    assert converged and calls <= 100_000
