"""With default settings, a run gives the right posterior, and gives it economically."""

import numpy as np
import pytest
from scipy import stats

import gnm
from benchmarks import extra_problems, problems
from benchmarks.samplers.automatic import fit
from exact import CASES, FALSE_ALARM
from monte_carlo import assert_matches, of_draws, z_scores

SEEDS = 20
ESS_PER_1000_CALLS = {
    "banana": 200,
    "decay": 150,
    "Bennett5": 150,
    "MGH09": 450,
    "Lanczos3": 100,
    "Thurber": 300,
    "Gauss3": 600,
    "field": 250,
}


@pytest.fixture(params=problems.NAMES + extra_problems.NAMES)
def problem(request):
    """A problem and its reference figures."""
    name = request.param
    if name in extra_problems.NAMES:
        return extra_problems.load(name), extra_problems.reference(name)
    return load(request, name), problems.reference(name)


def load(request, name):
    simulated = name in ("banana", "decay", "field")
    return problems.load(name, None if simulated else request.getfixturevalue("nist_dir"))


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("ridges", "Bennett5", "field")))
        for name in problems.NAMES + extra_problems.NAMES
    ],
    indirect=True,
)
def test_one_seed(problem):
    assert_matches(fit(problem[0]), problem[1], runs=12)


@pytest.mark.slow
def test_every_seed_and_all_of_them_pooled(problem):
    posts = [fit(problem[0], seed=seed) for seed in range(SEEDS)]
    for post in posts:
        assert_matches(post, problem[1], runs=12 * SEEDS)
    # Pooling shows a bias that one run's error hides.
    length = min(post.draws.shape[1] for post in posts)
    pooled = z_scores(np.concatenate([post.draws[:, :length] for post in posts]), problem[1])
    assert np.abs(pooled).max() < stats.norm.isf(FALSE_ALARM / 2 / pooled.size)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESS_PER_1000_CALLS)
def test_effective_draws_per_call(name, request):
    posts = [fit(load(request, name), ess=10_000, seed=seed) for seed in range(5)]
    rates = [1000 * post.ess.min() / post.call_count for post in posts]
    assert np.median(rates) >= ESS_PER_1000_CALLS[name]


@pytest.mark.slow
def test_an_easy_posterior_takes_few_calls(nist_dir):
    """The length of one run's search hangs on rounding, so this is a mean over many."""
    posts = [fit(problems.load("Gauss3", nist_dir), ess=1000, seed=seed) for seed in range(40)]
    assert all(post.converged for post in posts)
    assert np.mean([post.call_count for post in posts]) <= 4000


@pytest.mark.parametrize("seed", range(5))
def test_warm_up_scales_down(seed, nist_dir):
    post = fit(problems.load("Gauss3", nist_dir), ess=1000, seed=seed, starts=0)
    assert post.converged and post.call_count <= 3500


@pytest.mark.slow
def test_ranks_of_true_values_are_uniform():
    """Simulation-based calibration (Talts et al. 2018), on two exponentials."""
    problem, rng = problems.load("decay"), np.random.default_rng(0)
    mean, sd = np.array([2.0, 1.0, 0.5, 2.5]), np.array([0.6, 0.6, 0.15, 0.6])
    ranks = []
    for seed in range(300):
        truth = rng.normal(mean, sd)
        offset = problem.residual(truth) + rng.standard_normal(10)
        post = gnm.fit_residuals(
            lambda x, offset: problem.residual(x) - offset,
            mean,
            jac=lambda x, offset: problem.jacobian(x),
            args=(offset,),
            prior=(mean, np.diag(sd**-2)),
            vectorized=True,
            ess=1000,
            seed=seed,
        )
        assert post.converged
        x = np.concatenate([truth[None], post.draws.reshape(-1, 4)])
        # The misfit is sensitive to errors that leave every marginal right.
        x = np.column_stack([x, ((problem.residual(x) - offset) ** 2).sum(axis=1)])
        ranks.append((x[1:] < x[0]).mean(axis=0))
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 1e-3
        assert stats.chisquare(np.histogram(column, 10, (0, 1))[0]).pvalue > 1e-3


def test_thesis_sampler_runs_and_keeps_its_chain():
    problem = problems.load("banana")
    jagger, twin = (gnm.sampler(problem.x0, problem.model, seed=0) for _ in range(2))
    for sampler in (jagger, twin):
        sampler.prior(problem.m, problem.H)
        sampler.static(3, 0.1)
        sampler.sample(50)
    assert_matches(jagger.run(seed=1), problems.reference("banana"))
    assert jagger.call_count == twin.call_count
    for sampler in (jagger, twin):
        sampler.sample(50)
    np.testing.assert_array_equal(jagger.chain, twin.chain)


@pytest.mark.parametrize("name", ["edge", "hole", "edge_and_hole"])
def test_domains_with_edges_and_holes(name):
    x = CASES[name].draw(np.random.default_rng(0), 200_000)
    assert_matches(CASES[name].sampler(x[:1], seed=0).run(), of_draws(x), runs=3)
