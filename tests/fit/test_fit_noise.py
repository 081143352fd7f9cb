"""Inferred noise, and noise that was given wrongly."""

import numpy as np
import pytest
from scipy import stats

import gnm
from monte_carlo import assert_matches, cells, of_distributions, on_grid, z_of_mean


def line(x, a, b):
    return a + b * x


def data(m, sigma=0.5, seed=0):
    x = np.linspace(0, 5, m)
    return x, line(x, 1, 2) + sigma * np.random.default_rng(seed).standard_normal(m)


@pytest.mark.parametrize("m", [3, 5, 12, 300])
def test_linear_model_has_the_student_t_posterior(m):
    x, y = data(m)
    post = gnm.fit(line, x, y, [0, 0], seed=0)
    A = np.column_stack([np.ones(m), x])
    best, (squares,), *_ = np.linalg.lstsq(A, y, rcond=None)
    scales = np.sqrt(squares / (m - 2) * np.diag(np.linalg.inv(A.T @ A)))
    assert post.converged
    np.testing.assert_allclose(post.mode, best, atol=1e-3 * scales.min())
    # Few degrees of freedom leave no variance, so compare the masses below quantiles.
    ranks = [stats.t.cdf((post.draws[..., j] - best[j]) / scales[j], m - 2) for j in range(2)]
    ranks.append(stats.chi2.cdf(squares / post.noise[..., 0] ** 2, m - 2))
    z = [z_of_mean(rank < q, q) for rank in ranks for q in (0.025, 0.16, 0.5, 0.84, 0.975)]
    assert np.abs(z).max() < 4.5


def test_groups_have_a_scale_each():
    rng = np.random.default_rng(2)
    x = np.linspace(0, 2, 24)
    labels = np.tile(["fine", "rough", "fine", "poor"], 6)
    sigma = np.select([labels == "fine", labels == "rough"], [0.02, 0.1], 3.0)
    y = 2 * np.exp(-x) + sigma * rng.standard_normal(len(x))
    names = ["fine", "rough", "poor"]

    def squares(a, k, name):
        own = labels == name
        return ((a[..., None] * np.exp(-k[..., None] * x[own]) - y[own]) ** 2).sum(axis=-1)

    def log_p(a, k):
        return sum(-(labels == name).sum() / 2 * np.log(squares(a, k, name)) for name in names)

    post = gnm.fit_residuals(
        lambda p: p[0] * np.exp(-p[1] * x) - y, [1, 2], noise="infer", groups=labels, seed=0
    )
    assert_matches(post, on_grid(log_p, cells(1.8, 2.2, 300), cells(0.8, 1.2, 300)))
    assert list(post.groups) == names
    for g, name in enumerate(names):
        ratio = squares(*post.draws.transpose(2, 0, 1), name) / post.noise[..., g] ** 2
        assert abs(z_of_mean(ratio, (labels == name).sum())) < 4


def test_covariance_matrix_gives_generalised_least_squares():
    x = np.linspace(0, 5, 15)
    cov = 0.25 * np.exp(-np.abs(x[:, None] - x))
    y = line(x, 1, 2) + np.linalg.cholesky(cov) @ np.random.default_rng(0).standard_normal(15)
    A = np.column_stack([np.ones(15), x])
    variance = np.linalg.inv(A.T @ np.linalg.solve(cov, A))
    best = variance @ A.T @ np.linalg.solve(cov, y)
    post = gnm.fit(line, x, y, [0, 0], cov, seed=0)
    assert_matches(post, of_distributions(*map(stats.norm, best, np.sqrt(np.diag(variance)))))


@pytest.mark.parametrize(("factor", "word"), [(0.1, "too small"), (10, "too large")])
def test_wrong_sigma_runs_and_warns(factor, word):
    x, y = data(30)
    with pytest.warns(UserWarning, match=f'per degree of freedom.*{word}.*noise="infer"') as caught:
        post = gnm.fit(line, x, y, [0, 0], 0.5 * factor, seed=0)
    assert post.converged and "per degree of freedom" in str(post)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_right_sigma_gives_no_warning():
    assert gnm.fit(line, *data(30), [0, 0], 0.5, seed=0).noise is None


@pytest.mark.parametrize(("m", "sigma"), [(2, 0.5), (1, 0.5), (20, 0.0)])
def test_noise_that_cannot_be_inferred(m, sigma):
    with pytest.raises(ValueError, match="noise cannot be inferred"):
        gnm.fit(line, *data(m, sigma), [0, 0], seed=0)


def test_perfect_nonlinear_fit():
    x = np.linspace(0, 3, 20)
    with pytest.raises(ValueError, match="noise cannot be inferred"):
        gnm.fit(lambda x, a, k: a * np.exp(-k * x), x, 2.5 * np.exp(-1.3 * x), seed=0)


def test_group_that_the_model_can_fit_exactly():
    x, y = data(10)
    with pytest.raises(ValueError, match="one of the groups cannot be inferred"):
        gnm.fit(line, x, y, groups=[0] * 8 + [1] * 2, seed=0)
