"""What a run promises beside its draws: verdicts, warnings, counts, seeds and memory."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import gnm
from benchmarks import extra_problems, problems
from benchmarks.samplers.automatic import fit
from gnm._model.functions import ResidualFunction
from gnm._model.model import Model, OutOfCalls
from monte_carlo import assert_matches

BANANA, DECAY = problems.load("banana"), problems.load("decay")


def test_converged_means_what_it_says():
    post = fit(DECAY, ess=1500)
    assert post.converged
    assert post.ess.min() >= 1500 and post.tail_ess.min() >= 750 and post.rhat.max() <= 1.01


def test_same_seed_same_draws():
    first, again, other = (fit(BANANA, seed=seed).draws for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert first[0, 0, 0] != other[0, 0, 0]


def test_global_seed_makes_a_script_repeat():
    def draws():
        np.random.seed(3)
        return fit(BANANA, seed=None).draws

    np.testing.assert_array_equal(draws(), draws())


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("jac", [DECAY.jacobian, None], ids=["jacobian", "differences"])
def test_call_count_is_every_point_evaluated(jac, vectorized):
    seen = []

    def counted(x):
        seen.append(x.size // 4)
        return DECAY.residual(x)

    post = gnm.fit_residuals(
        counted, DECAY.x0, jac=jac, prior=(DECAY.m, DECAY.H), vectorized=vectorized, ess=200, seed=0
    )
    assert post.call_count == sum(seen)


@pytest.mark.parametrize("chains", [1, 2, 5, 100])
def test_any_number_of_chains(chains):
    post = fit(BANANA, chains=chains)
    assert len(post.draws) == chains
    assert_matches(post, problems.reference("banana"), runs=4)


WRONG = {
    "sign": lambda J, x: J * [1, -1],
    "factor": lambda J, x: J * [1, 1.05],
    "zero": lambda J, x: J * [1, 0],
    "right at the optimum": lambda J, x: (
        J * (1 + np.array([0, 0.3]) * (x[..., None, :] - 0.94) ** 2)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRONG)
def test_wrong_jacobian_is_named_and_does_no_harm(kind):
    problem = replace(BANANA, jacobian=lambda x: WRONG[kind](BANANA.jacobian(x), x))
    with pytest.warns(UserWarning, match="Jacobian is wrong .* with respect to beta:"):
        post = fit(problem, names=["alpha", "beta"])
    assert_matches(post, problems.reference("banana"), runs=len(WRONG))


@pytest.mark.filterwarnings("error", "ignore:The means, taken together")
def test_right_jacobian_gives_no_warning():
    assert fit(BANANA).converged


@pytest.mark.parametrize("max_calls", [1, 10, 60, 300, 2000])
def test_small_budget_is_kept_and_reported(max_calls):
    with pytest.warns(gnm.ConvergenceWarning, match="w1.*max_calls") as caught:
        post = fit(DECAY, max_calls=max_calls, names=["w1", "w2", "l1", "l2"])
    assert not post.converged and post.call_count <= max_calls
    assert "NOT CONVERGED" in str(post)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gnm.ConvergenceWarning")
def test_budget_may_end_at_any_call():
    for max_calls in range(1, 200):
        post = fit(BANANA, max_calls=max_calls)
        assert not post.converged and post.call_count <= max_calls


def test_improper_posterior_is_named():
    t = np.arange(1.0, 7)
    with pytest.warns(gnm.ConvergenceWarning, match="improper.* of rate,"):
        post = gnm.fit_residuals(
            lambda x: (x[0] * (1 - np.exp(-x[1] * t)) - [0.8, 1, 0.9, 1.1, 1, 1]) / 0.1,
            [1, 1],
            names=["level", "rate"],
            prior="flat",
            seed=0,
        )
    assert not post.converged and post.call_count < 20_000


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ess": 0}, ValueError, "ess"),
        ({"chains": 2.5}, ValueError, "chains"),
        ({"max_call": 5}, TypeError, "did you mean max_calls"),
        ({"ess": 1e12}, ValueError, "lower ess"),
        ({"starts": np.ones((3, 5))}, ValueError, r"starts.*\(k, 2\)"),
        ({"noise": "guess"}, ValueError, "noise must be"),
        ({"bounds": (0, 1)}, ValueError, "start x0 = -1.0 is outside"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        fit(BANANA, **options)


@pytest.mark.parametrize(("n", "m", "cause"), [(10**5, 1, "parameters"), (500, 10**7, "residuals")])
def test_problem_past_the_limits_is_refused_at_once(n, m, cause):
    calls = []
    with pytest.raises(ValueError, match=cause):
        gnm.fit_residuals(lambda x: calls.append(1) or np.ones(m), np.ones(n))
    assert len(calls) <= 1


def peak_memory(problem, **options):
    fit(BANANA, ess=100)  # the imports
    tracemalloc.start()
    try:
        post = fit(problem, **options)
        return post, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m", "ess"), [(3, 100_000, 2000), (10, 20, 1_000_000)])
def test_memory_is_twice_the_draws_and_a_bounded_batch(n, m, ess):
    post, peak = peak_memory(extra_problems.near_linear(n, m), ess=ess)
    assert post.converged
    assert peak < 2 * post.draws.nbytes + 150e6


@pytest.mark.slow
def test_heavy_tails_get_a_note():
    post = gnm.fit_residuals(
        lambda x: x[:1], {"tame": 0, "wild": 0}, prior={"wild": stats.cauchy()}, seed=0
    )
    assert post.converged and "posterior of wild has heavy tails" in str(post)
    assert "heavy tails" not in str(fit(DECAY))


def test_looking_for_overflow_keeps_to_the_budget():
    model = Model(ResidualFunction(lambda x: 1 / np.exp(x), None, (), False))
    model.limit = 2
    assert model.overflows(np.array([1000.0])) and not model.overflows(np.array([1.0]))
    with pytest.raises(OutOfCalls):
        model.overflows(np.array([1.0]))
    assert model.calls == 2


@pytest.mark.parametrize(
    "seed", [0, *[pytest.param(s, marks=pytest.mark.slow) for s in range(1, 30)]]
)
def test_jacobian_that_is_wrong_only_in_a_tail(seed):
    def jacobian(x):
        J = BANANA.jacobian(x)
        J[..., 1, 1] = np.where(x[..., 0] > 2, 30, 10)
        return J

    with pytest.warns(UserWarning, match="Jacobian is wrong"):
        post = fit(replace(BANANA, jacobian=jacobian), seed=seed)
    assert_matches(post, problems.reference("banana"), runs=30)


def test_a_budget_that_ends_in_the_search_reports_the_best_point_found():
    with pytest.warns(gnm.ConvergenceWarning, match="while it searched"):
        post = fit(DECAY, max_calls=12)
    assert DECAY.log_density(post.mode) > DECAY.log_density(DECAY.x0) + 100


@pytest.mark.parametrize(("own", "given", "most"), [(None, 1000, 1000), (8000, None, 8000)])
def test_the_evidence_keeps_to_a_budget(own, given, most):
    points = []
    counted = replace(DECAY, residual=lambda x: points.append(x.size // 4) or DECAY.residual(x))
    post = fit(counted, ess=300, max_calls=own)
    points.clear()
    value, error = post.log_evidence(given)
    assert 0 < sum(points) <= most
    assert value == pytest.approx(post.log_evidence(64_000)[0], abs=5 * error)


@pytest.mark.parametrize("seed", [None, 1])
def test_a_second_run_has_new_draws_unless_the_sampler_has_a_seed(seed):
    jagger = gnm.sampler([0.5], lambda x, _: (True, x, [[1.0]]), seed=seed)
    first, second = (jagger.run(ess=100).draws[0, -1] for _ in range(2))
    assert (first == second) == (seed is not None)


def test_a_search_that_runs_out_of_calls_leaves_draws_around_its_best_point(tmp_path):
    def f(t, *p):
        return np.exp(p[:5]) @ np.exp(-np.exp(p[5:])[:, None] * t)

    t, options = (
        np.geomspace(0.01, 10, 30),
        {"bounds": (-7, 7), "sigma": 0.01, "seed": 1, "ess": 400},
    )
    y = f(t, *np.zeros(5), *np.linspace(-2, 3, 5))
    with pytest.warns(gnm.ConvergenceWarning, match="draws only surround the best point"):
        post = gnm.fit(
            f, t, y, np.linspace(-1, 1, 10), max_calls=3000, checkpoint=tmp_path / "run", **options
        )
    squares = [np.sum((f(t, *x) - y) ** 2) / 1e-4 for x in post.draws[:, -1]]
    assert post.call_count <= 3000 and post.std.all() and max(squares) < 40
    assert not gnm.load(tmp_path / "run").converged
