"""Modes that the noise or a population makes, errors on x, and options that meet."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import gnm
from monte_carlo import assert_matches, cells, on_grid, z_of_mean

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def noise(sd, x, seed=0):
    return np.random.default_rng(seed).normal(0, sd, len(x))


def fit(*arguments, **options):
    return gnm.fit(*arguments, **{"seed": 1, "vectorized": True} | options)


def share(post, flags):
    return flags.reshape(post.draws.shape[:2])


def line(x, a, b):
    return a + b * x


def instruments(count=2):
    x, loud = np.tile(np.linspace(1, 10, 10), count), np.repeat(np.arange(count), 10) % 2
    return x, x * np.where(loud, 2.4, 2) + noise(1, x) * np.where(loud, 0.2, 0.1)


@pytest.mark.parametrize("emulate", [False, True])
@pytest.mark.parametrize("start", [2.0, 2.4])
def test_two_groups_that_disagree(start, emulate):
    (x, y), groups = instruments(), np.repeat([0, 1], 10)
    options = {"groups": groups, "bounds": (0, 10), "emulate": emulate}
    post = fit(lambda x, b: b * x, x, y, [start], **options)

    def log_p(b):
        return sum(-5 * np.log(((b[:, None] * x - y)[:, groups == g] ** 2).sum(1)) for g in (0, 1))

    b = cells(1.5, 3, 6000)
    assert special.softmax(log_p(b))[b > 2.1].sum() < 1e-3
    assert_matches(post, on_grid(log_p, b[b < 2.1]), 4)


@slow
@pytest.mark.parametrize("start", [2.0, 2.4])
def test_two_groups_that_disagree_among_many_sets(start):
    (x, y), by = instruments(26), np.repeat(np.arange(26), 10)
    options = {"by": by, "local": ["a"], "groups": by % 2, "bounds": {"b": (0, 10)}}
    post = fit(line, x, y, [0, start], **options)
    assert post.converged and abs(post["b"].mean() - 2) < 0.02


def test_outliers_with_leverage():
    x = np.append(np.linspace(-1, 1, 20), np.linspace(3.9, 4.1, 5))
    y = np.where(x < 2, 2 * x, -2) + noise(0.1, x)
    post = fit(line, x, y, noise="student", bounds=(-10, 10))
    assert post.converged and abs(np.median(post["b"]) - 2) < 0.1


@pytest.mark.parametrize(("odd", "ess"), [(8.3, 2000), pytest.param(9, 2000, marks=slow)])
@pytest.mark.slow
def test_one_odd_study(odd, ess):
    y, sd = np.append(noise(0.01, range(8)), odd), np.append(np.full(8, 0.01), 1)
    post = fit(lambda x, a: a + 0 * x, 0 * y, y, None, sd, by=range(9), pooled=["a"], ess=ess)
    tau = np.geomspace(1e-6, 1e3, 20_000)
    weights = 1 / (sd**2 + tau[:, None] ** 2)
    mean = weights @ y / weights.sum(axis=1)
    log_p = (np.log(weights) - weights * (y - mean[:, None]) ** 2).sum(axis=1)
    p = special.softmax((log_p - np.log(weights.sum(axis=1))) / 2 + np.log(tau))
    assert post.converged and len(post.modes) == 2 and "mixes 2 modes" in str(post)
    assert abs(z_of_mean(share(post, post["a.sd"] > 0.3), p[tau > 0.3].sum())) < 4


@pytest.mark.parametrize(("tilt", "mixed"), [(0.012, False), pytest.param(0.001, True, marks=slow)])
@pytest.mark.slow
def test_a_shared_parameter_is_searched_through_small_sets(tilt, mixed):
    def f(x, level, c):
        return level + c * c * x + tilt * c * x * x

    x, by = np.tile([0.0, 1, 3], 26), np.repeat(np.arange(26), 3)
    y = f(x, 0.1 * by, -2) + noise(0.03, x)
    post = fit(f, x, y, [0, 1], 0.03, by=by, local=["level"], bounds={"c": (-3, 3)})
    c = cells(-3, 3, 60_000)
    errors = (y - f(x, 0, c[:, None])).reshape(-1, 26, 3)
    p = special.softmax(-3 * errors.var(axis=2).sum(axis=1) / (2 * 0.03**2))
    assert post.converged and (0.02 < p[c > 0].sum() < 0.98) == mixed
    assert abs(z_of_mean(share(post, post["c"]), p @ c)) < 4


def test_no_search_is_claimed_that_was_not_made():
    x, by = np.arange(30.0), np.arange(30)
    options = {"by": by, "local": ["a"], "prior": {"a": stats.norm(0, 1)}, "ess": 100}
    post = fit(line, x, 2 * x + noise(1, x), [0, 1], 0.1, **options)
    assert "shared parameters were not searched" in " ".join(str(post).split())


@slow
def test_an_emulator_does_not_lose_a_plateau():
    def decay(t, a, k):
        return a * np.exp(-k * t)

    t, bounds = np.linspace(0, 4, 12), {"a": (0, 5), "k": (0, 200)}
    y = decay(t, 1, 2.9) + noise(0.1, t)
    a, k = cells(0, 5, 200)[:, None, None], cells(0, 200, 4000)[:, None]
    p = special.softmax(-((decay(t, a, k) - y) ** 2).sum(axis=2) / 0.02).sum(axis=0)
    far = p[k.ravel() > 20].sum()
    post = fit(decay, t, y, [1, 2], 0.1, bounds=bounds, emulate=True, max_calls=150)
    assert far > 0.01 and (not post.converged or abs(np.mean(post["k"] > 20) / far - 1) < 0.3)


def test_each_groups_jitter_takes_its_scale_from_its_own_sigma():
    x, groups = np.arange(20.0), np.repeat(["fine", "rough"], 10)
    sigma = np.where(groups == "fine", 0.01, 10)
    post = fit(line, x, sigma * noise(1, x), [0, 0], sigma, noise="jitter", groups=groups, ess=50)
    assert post.default_priors["jitter[fine]"] == "half-Cauchy of scale 0.01"
    assert post.default_priors["jitter[rough]"] == "half-Cauchy of scale 10"


@pytest.mark.parametrize("count", [10, pytest.param(30, marks=slow)])
def test_jitter_for_many_groups(count):
    x, groups = np.tile(np.linspace(0, 1, 10), count), np.repeat(np.arange(count), 10)
    y = 2 * x + noise(1, x) * np.hypot(0.1, 0.05 * (groups % 5))
    post = fit(lambda x, b: b * x, x, y, [1], 0.1, noise="jitter", groups=groups)
    jitter = 0.1 * np.tan(np.pi / 2 * cells(0, 1, 400))[:, None]

    def log_p(b):
        squares = ((b[:, None] * x - y) ** 2).reshape(len(b), 1, count, 10).sum(axis=3)
        variance = 0.01 + jitter**2
        return special.logsumexp(-squares / variance / 2 - 5 * np.log(variance), axis=1).sum(axis=1)

    assert_matches(post, on_grid(log_p, cells(1.8, 2.2, 400)), 2)
    assert post.call_count < 15_000


@pytest.mark.slow
def test_a_new_member_of_a_population_of_counts():
    by, y = np.repeat(np.arange(8), 3), np.repeat([0, 1, 0, 9, 14, 2, 0, 5], 3)
    post = fit(lambda x, mu: mu + 0 * x, 0.0 * by, y, by=by, pooled=["mu"], noise="poisson", ess=50)
    new = post.predict([0.0], by="new")
    assert new.curve_band.min() >= 0 and new.observation_band[0] == 0 < new.observation_band[1]


# Errors on x


def measured(f, truth, x, sigma_x, sigma, seed=0, **options):
    y, seen = f(x, *truth) + noise(sigma, x, [seed, 1]), x + noise(sigma_x, x, [seed, 2])
    return fit(f, seen, y, truth, sigma, sigma_x=sigma_x, **{"ess": 400} | options), seen, y


def step(x, c, k):
    return np.tanh((x - c) / k)


def test_a_slope_is_that_of_orthogonal_regression():
    post, x, y = measured(line, [0, 1], noise(4, range(500)), 2, 2)
    (xx, xy), (_, yy) = np.cov(x, y)
    orthogonal = (yy - xx + np.hypot(yy - xx, 2 * xy)) / (2 * xy)
    assert abs(post.mean[1] - orthogonal) < post.std[1] < 0.04 and xy / xx < 0.9
    assert abs(post["x.sd"].mean() - 4) < 3 * post["x.sd"].std()


def test_a_line_against_the_exact_integral():
    post, x, y = measured(line, [0, 1], noise(4, range(60)), 2, 2, fixed={"a": 0}, ess=4000)

    def log_p(b, mean, sd):
        u, v = x - mean[..., None], y - (b * mean)[..., None]
        xx, xy, yy = sd**2 + 4, b * sd**2, (b * sd) ** 2 + 4
        squares = yy * (u * u).sum(-1) - 2 * xy * (u * v).sum(-1) + xx * (v * v).sum(-1)
        return -squares / (xx * yy - xy**2) / 2 - 30 * np.log(xx * yy - xy**2)

    known = on_grid(log_p, cells(0.5, 1.7, 60), cells(-2.5, 3, 30), cells(2, 6, 30))
    assert_matches(post, {key: value[:1] for key, value in known.items() if np.ndim(value)})


def test_a_curve_against_quadrature_over_each_true_x():
    """The noise on y is far below the slope times sigma_x, so each integrand is narrow."""
    post, x, y = measured(step, [0.5, 1], noise(2, range(25)), 1 / 3, 0.03, ess=2000)
    true = x + cells(-5, 5, 400)[:, None] / 3
    weights = stats.norm.pdf(true, x, 1 / 3) * stats.norm.pdf(true, x.mean(), post["x.sd"].mean())

    def log_p(c, k):
        z = (step(true, c[..., None, None], k[..., None, None]) - y) / 0.03
        return np.log((weights * np.exp(-z * z / 2)).sum(axis=-2)).sum(axis=-1)

    assert_matches(post, on_grid(log_p, cells(0, 1, 30), cells(0.6, 1.5, 30)))


@slow
@pytest.mark.parametrize(
    ("f", "size", "runs"), [(line, 30, 150), (line, 3000, 40), (step, 30, 60), (step, 3000, 3)]
)
def test_coverage(f, size, runs):
    covered, truth = [], np.array([0.5, 1])
    for seed in range(runs):
        x = np.random.default_rng(seed).uniform(-4, 4, size)
        errors = (1, 0.5) if f is line else (1 / 3, 0.05)
        low, high = measured(f, truth, x, *errors, seed, ess=200)[0].interval()
        covered.append((low < truth) & (truth < high))
    assert np.sum(covered, axis=0).min() >= stats.binom.ppf(0.002, runs, 0.95)


@pytest.mark.parametrize("x_errors", ["set", "measured"])
def test_small_errors_on_large_times(x_errors):
    t = np.linspace(0, 1, 30)
    y = 1000 * (t + noise(1e-4, t)) + noise(0.01, t, 1)
    near, far = (
        fit(lambda x, b, t0=t0: b * (x - t0), t0 + t, y, [1], 0.01, sigma_x=1e-4, x_errors=x_errors)
        for t0 in (0, 1.7e9)
    )
    assert abs(far.std[0] / near.std[0] - 1) < 4 / np.sqrt(far.ess[0])


def test_a_prior_that_errors_on_x_change_is_named():
    x = np.linspace(0, 1, 20)
    assert "noise is half-Cauchy" in str(fit(line, x, x + noise(0.1, x), sigma_x=1e-9, ess=50))


def test_a_model_that_does_not_work_point_by_point_is_refused():
    x = np.linspace(0, 1, 20)
    for f in lambda x, a: a * np.cumsum(x), lambda x, a: a * np.convolve(x, [1, 2, 1], "same"):
        with pytest.raises(ValueError, match="does not depend on the other x"):
            gnm.fit(f, x, f(x, 1), [1], 0.1, sigma_x=0.01)
    with pytest.raises(ValueError, match='x_errors must be "measured" or "set"'):
        gnm.fit(line, x, x, sigma_x=0.1, x_errors="berkson")
    with pytest.raises(ValueError, match="but that is not given"):
        gnm.fit(line, x, x, x_errors="set")


def test_nodes_outside_the_models_domain_have_no_weight():
    x = np.linspace(0.5, 4, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        post = measured(lambda x, a: a * np.sqrt(x), [2], x, 0.15, 0.05)[0]
    assert post.converged and abs(post.mean[0] - 2) < 4 * post.std[0]
