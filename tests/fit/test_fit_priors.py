"""Each kind of prior and bound, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import gnm
from monte_carlo import assert_matches, cells, of_distributions, of_draws, on_grid

T = np.linspace(0, 3, 8)
SIGMA = 0.3
Y = 1.2 * np.exp(-0.8 * T) + SIGMA * np.random.default_rng(1).standard_normal(len(T))


def decay(t, a, k):
    return a * np.exp(-k * t)


def decay_jacobian(t, a, k):
    return np.stack([np.exp(-k * t), -a * t * np.exp(-k * t)], axis=-1)


def log_likelihood(a, k):
    return sum(stats.norm.logpdf(y, decay(t, a, k), SIGMA) for t, y in zip(T, Y, strict=True))


def flat(low, high):
    return stats.uniform(low, high - low)


# The options, the prior that they mean for a and for k, and the range of the grid.
A, K = stats.norm(1, 1), stats.norm(1, 0.4)
KINDS = {
    "box": ({"bounds": ([0, 0], [3, 2])}, flat(0, 3), flat(0, 2), (0, 3, 0, 2)),
    "box that cuts the mode off": (
        {"bounds": {"a": (1.8, 3), "k": (0, 0.3)}},
        *(flat(1.8, 3), flat(0, 0.3), (1.8, 2.1, 0, 0.3)),
    ),
    "narrow box": (
        {"bounds": {"a": (1, 1.001), "k": (0, 3)}},
        *(flat(1, 1.001), flat(0, 3), (1, 1.001, 0, 3)),
    ),
    "wide box with a plateau": (
        {"bounds": ([0, 0], [4, 60])},
        *(flat(0, 4), flat(0, 60), (0, 4, 0, 60)),
    ),
    "normals": ({"prior": {"a": A, "k": K}}, A, K, (-1, 4, -1, 4)),
    "mean and precision": ({"prior": ([1, 1], np.diag([1, 6.25]))}, A, K, (-1, 4, -1, 4)),
    "normal cut by a bound": (
        {"prior": {"a": A, "k": K}, "bounds": {"k": (1, None)}},
        *(A, stats.halfnorm(1, 0.4), (-1, 4, 1, 4)),
    ),
    "uniform and log-uniform": (
        {"prior": {"a": flat(0, 3), "k": stats.loguniform(0.05, 5)}},
        *(flat(0, 3), stats.loguniform(0.05, 5), (0, 3, 0.05, 5)),
    ),
    "gamma and lognormal": (
        {"prior": {"a": stats.gamma(2), "k": stats.lognorm(0.5)}},
        *(stats.gamma(2), stats.lognorm(0.5), (0, 4, 0, 12)),
    ),
    "Cauchy and beta": (
        {"prior": {"a": stats.cauchy(), "k": stats.beta(2, 3)}},
        *(stats.cauchy(), stats.beta(2, 3), (-1, 4, 0, 1)),
    ),
    "exponential cut by a bound": (
        {"prior": {"a": A, "k": stats.expon()}, "bounds": {"k": (None, 1)}},
        *(A, stats.truncexpon(1), (-1, 4, 0, 1)),
    ),
    "prior far from the data": (
        {"prior": {"a": stats.laplace(3, 0.1), "k": stats.halfnorm(0, 2)}},
        *(stats.laplace(3, 0.1), stats.halfnorm(0, 2), (0, 4.5, 0, 12)),
    ),
}


@pytest.mark.parametrize("jac", [None, decay_jacobian], ids=["differences", "jacobian"])
@pytest.mark.parametrize("kind", KINDS)
def test_posterior_and_evidence_match_quadrature(kind, jac):
    options, prior_a, prior_k, (*a_range, k_low, k_high) = KINDS[kind]
    exact = on_grid(
        lambda a, k: log_likelihood(a, k) + prior_a.logpdf(a) + prior_k.logpdf(k),
        cells(*a_range, 200),
        cells(k_low, k_high, 1200 if k_high > 10 else 300),
    )
    start = [prior_a.median(), min(prior_k.median(), 1.5)]
    post = gnm.fit(decay, T, Y, start, SIGMA, jac=jac, vectorized=True, seed=0, **options)
    assert_matches(post, exact, runs=2 * len(KINDS))
    assert post.log_evidence()[0] == pytest.approx(exact["log_integral"], abs=0.05)


@pytest.mark.parametrize("bound", [-3.0, 0.0, 2.0, 30.0])
@pytest.mark.parametrize("side", [1, -1])
def test_one_flat_bound(bound, side):
    bounds = (bound, np.inf) if side > 0 else (-np.inf, -bound)
    post = gnm.fit_residuals(lambda x: x, [side * (bound + 1)], bounds=bounds, seed=0)
    assert_matches(post, of_distributions(stats.truncnorm(*bounds)), runs=8)
    assert post.mode[0] == pytest.approx(side * max(bound, 0), abs=1e-3)


@pytest.mark.parametrize("start", [[0.0, 0.0], [3.0, 2.0], [1.0, 0.0]])
@pytest.mark.parametrize("jac", [None, decay_jacobian], ids=["differences", "jacobian"])
def test_model_is_never_called_outside_its_bounds(start, jac):
    def guarded(t, a, k):
        if not (0 <= a <= 3 and 0 <= k <= 2):
            raise AssertionError("called outside the bounds")
        return decay(t, a, k)

    post = gnm.fit(guarded, T, Y, start, SIGMA, jac=jac, bounds=(0, [3, 2]), seed=0)
    assert_matches(post, on_grid(log_likelihood, cells(0, 3, 200), cells(0, 2, 200)), runs=6)
    assert np.isfinite(post.log_evidence()[0])


def pressed(seed, depth):
    """A linear fit of ten parameters, five of which the data would take below zero."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 10)) + 0.5 * rng.standard_normal((30, 1))
    sd = np.sqrt(np.diag(np.linalg.inv(A.T @ A)))
    return A, np.where(np.arange(10) < 5, -depth * sd, 2.0)


@pytest.mark.parametrize("depth", [0.0, 1.0, 3.0, 30.0])
def test_five_of_ten_parameters_on_their_bounds(depth):
    A, optimum = pressed(3, depth)
    post = gnm.fit_residuals(
        lambda x: (x - optimum) @ A.T,
        np.ones(10),
        jac=lambda x: A,
        bounds=(0, np.inf),
        vectorized=True,
        seed=0,
    )
    assert post.converged
    assert 1000 * post.ess.min() / post.call_count >= 30
    if depth == 0:  # deeper, too few draws of the uncut Gaussian fall inside
        x = stats.multivariate_normal(optimum, np.linalg.inv(A.T @ A), seed=0).rvs(400_000)
        assert_matches(post, of_draws(x[(x > 0).all(axis=1)]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_mode_is_the_highest_point_of_the_density(kind):
    options, prior_a, prior_k, _ = KINDS[kind]

    def log_p(a, k):
        return log_likelihood(a, k) + prior_a.logpdf(a) + prior_k.logpdf(k)

    start = [prior_a.median(), min(prior_k.median(), 1.5)]
    post = gnm.fit(decay, T, Y, start, SIGMA, vectorized=True, seed=0, **options)
    assert log_p(*post.mode) > log_p(*post.draws.T).max() - 0.01
