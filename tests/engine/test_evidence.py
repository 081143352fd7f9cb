"""The evidence against closed forms and quadrature, and its stated error against its scatter."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import gnm
from benchmarks import problems
from benchmarks.samplers.automatic import fit
from monte_carlo import cells, on_grid


@pytest.mark.parametrize("n", [1, 3, 10, 50])
def test_linear_model(n):
    rng = np.random.default_rng(n)
    A, mean, root = rng.standard_normal((n + 5, n)), rng.standard_normal(n), np.tri(n) / n**0.5
    cov = root @ root.T
    y = A @ rng.multivariate_normal(mean, cov) + rng.standard_normal(n + 5)
    exact = stats.multivariate_normal(A @ mean, A @ cov @ A.T + np.eye(n + 5)).logpdf(y)
    post = gnm.fit_residuals(
        lambda x: x @ A.T - y,
        mean,
        jac=lambda x: A,
        prior=(mean, np.linalg.inv(cov)),
        vectorized=True,
        seed=0,
    )
    calls, (value, error) = post.call_count, post.log_evidence()
    assert value == pytest.approx(exact + (n + 5) / 2 * np.log(2 * np.pi), abs=0.05)
    assert 0 < error < 0.02
    assert post.log_evidence() == (value, error) and post.call_count == calls


def over_amplitudes(problem, linear, *axes):
    """The log evidence: closed form for the parameters that enter linearly, a grid for others."""
    n, sd = len(problem.m), np.diag(problem.H) ** -0.5
    rest = [j for j in range(n) if j not in linear]

    def log_marginal(*grids):
        x = np.tile(problem.m, (grids[0].size, 1))
        x[:, rest] = np.stack(grids, axis=-1).reshape(len(x), -1)
        f, B = problem.residual(x), problem.jacobian(x)[:, :, linear] * sd[linear]
        P = B.transpose(0, 2, 1) @ B + np.eye(len(linear))
        best = -np.linalg.solve(P, B.transpose(0, 2, 1) @ f[:, :, None])
        squares = ((f + (B @ best)[..., 0]) ** 2).sum(axis=1) + (best**2).sum(axis=(1, 2))
        log_prior = stats.norm.logpdf(x[:, rest], problem.m[rest], sd[rest]).sum(axis=1)
        return (log_prior - 0.5 * (squares + np.linalg.slogdet(P)[1])).reshape(grids[0].shape)

    return log_marginal if not axes else on_grid(log_marginal, *axes)["log_integral"]


def exact_log_evidence(name, request):
    if name == "banana":
        problem = problems.load(name)
        return problem, over_amplitudes(problem, [1], cells(-6, 8, 2000))
    if name == "decay":
        problem = problems.load(name)
        # The rates of the two terms can swap. The run sees both orders, which are joined.
        return problem, over_amplitudes(problem, [0, 1], cells(-0.8, 8, 440), cells(-0.8, 8, 440))
    problem = problems.load(name, request.getfixturevalue("nist_dir"))
    # The grid follows the ridge, which a rough run locates: c = ridge(b) + offset.
    _, b, c = fit(problem, seed=99).draws.reshape(-1, 3).T
    ridge, marginal = np.polynomial.Polynomial.fit(b, c, 4), over_amplitudes(problem, [0])
    across, along = 8 * np.std(c - ridge(b)), 6 * b.std()
    axes = cells(b.mean() - along, b.mean() + along, 150), cells(-across, across, 100)
    return problem, on_grid(lambda b, d: marginal(b, ridge(b) + d), *axes)["log_integral"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["banana", "decay", "Bennett5"])
def test_matches_quadrature(name, request):
    problem, exact = exact_log_evidence(name, request)
    assert fit(problem).log_evidence()[0] == pytest.approx(exact, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["banana", "decay", "Bennett5"])
def test_scatter_over_seeds_matches_the_stated_error(name, request):
    problem, exact = exact_log_evidence(name, request)
    values, errors = np.transpose([fit(problem, seed=seed).log_evidence() for seed in range(50)])
    z = (values - exact) / errors
    assert np.abs(values - exact).max() < 0.05
    assert abs(z.mean()) < 4 / np.sqrt(50)
    assert stats.chi2.ppf(1e-4, 50) < z @ z < stats.chi2.isf(1e-4, 50)


def test_inferred_noise_includes_the_constants_of_the_data():
    x = np.linspace(0, 2, 12)
    y = 2 * np.exp(-x) + 0.1 * np.random.default_rng(0).standard_normal(12)

    def log_p(a, k):
        squares = ((a[..., None] * np.exp(-k[..., None] * x) - y) ** 2).sum(axis=-1)
        return gammaln(6) - np.log(2) - 6 * np.log(np.pi * squares) - np.log(12)

    post = gnm.fit(lambda x, a, k: a * np.exp(-k * x), x, y, bounds=(0, [4, 3]), seed=0)
    exact = on_grid(log_p, cells(0, 4, 400), cells(0, 3, 400))["log_integral"]
    assert post.log_evidence()[0] == pytest.approx(exact, abs=0.05)


def test_improper_prior_is_refused_by_name():
    post = gnm.fit_residuals(
        lambda x: x, {"held": 0, "loose": 0}, bounds={"held": (-5, 5), "loose": (-5, None)}, seed=0
    )
    with pytest.raises(ValueError, match="prior on loose is flat"):
        post.log_evidence()


def test_unconverged_run_says_that_its_evidence_is_unreliable():
    with pytest.warns(gnm.ConvergenceWarning):
        post = fit(problems.load("decay"), ess=50_000, chains=8, max_calls=30_000)
    with pytest.warns(gnm.ConvergenceWarning, match="evidence is unreliable"):
        post.log_evidence()
