"""Each part of warm-up and of the verdict, by itself."""

from types import SimpleNamespace

import numpy as np
import pytest

import gnm
from exact import CASES
from gnm._approximation.approximation import Approximation, Component
from gnm._approximation.fitting import fit
from gnm._approximation.sample import WeightedSample, thin
from gnm._approximation.student import standard
from gnm._arrays import diagnostics, linalg
from gnm._density.gaussian_prior import gaussian_prior
from gnm._density.target import State, Target
from gnm._density.transform import Transform
from gnm._engine.dense import importance, laplace, sampling, verdict, warmup
from gnm._engine.dense.exploration import Move, explore
from gnm._engine.dense.importance import Evaluations
from gnm._engine.outcomes import mixing
from gnm._engine.wording import say
from gnm._kernels.crank_nicolson import CrankNicolson
from gnm._kernels.curved import Curved
from gnm._kernels.hamiltonian import Hamiltonian
from gnm._kernels.independence import Independence
from gnm._kernels.kernel import Trials
from gnm._model.functions import ResidualFunction
from gnm._model.model import Model
from gnm._settings import SETTINGS


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gaussian(mean, sd, dof=1e6):
    mean = np.array(mean, float)
    component = Component.affine(mean, np.eye(len(mean)) / sd, standard(len(mean), dof))
    return Approximation([component], np.ones(1), mean + sd * np.eye(len(mean)))


def trials_of(rng, q, log_p, count):
    u = q.draw(rng, count)
    return Trials(u, log_p(u), q.log_density(u), np.ones(count), count)


def normal(u):
    return -0.5 * (u * u).sum(axis=1)


def equal(u, log_p):
    return WeightedSample(u, log_p, np.full(len(u), 1 / len(u)), np.ones(len(u)))


def test_trials_of_several_approximations_make_one_sample(rng):
    seen = Evaluations.empty(1)
    for q, count in [(gaussian([-1.5], 0.8), 9000), (gaussian([1.5], 0.8), 3000)] * 2:
        seen = seen.with_trials(rng, q, trials_of(rng, q, normal, count))
    sample = seen.sample()
    x, error = sample.u[:, 0], sample.size**-0.5
    assert len(x) <= 12_000 and sample.size > 2000
    assert abs(sample.weights @ x) < 4 * error and abs(sample.weights @ x**2 - 1) < 6 * error


def test_chains_stand_for_what_the_trials_miss(rng):
    def two_modes(u):
        return np.logaddexp(normal(u) + np.log(0.8), normal(u - 30) + np.log(0.2))

    q, chains = (
        gaussian([0], 1.2),
        rng.standard_normal((1000, 1)) + 30 * (np.arange(1000) < 200)[:, None],
    )
    seen = Evaluations.empty(1).with_trials(rng, q, trials_of(rng, q, two_modes, 3000))
    sample = seen.with_visits(State(chains, two_modes(chains), chains), np.ones(1000), 500).sample()
    assert sample.weights @ (sample.u[:, 0] > 15) == pytest.approx(0.2, abs=0.02)


def test_thinning_keeps_the_heavy_rows_and_the_total(rng):
    weights = np.append(rng.random(20_000), 1e6)
    rows, factors = thin(rng, weights, 1000)
    assert len(rows) < 1200 and rows[-1] == 20_000 and factors[-1] == 1
    assert (weights[rows] * factors)[:-1].sum() == pytest.approx(10_000, rel=4 / np.sqrt(1000))


def test_tempering_widens_a_gaussian_but_not_a_deep_plateau(rng):
    u = rng.standard_normal((100_000, 2))
    wider = equal(u, normal(u)).tempered(0.3, 1e-5)
    assert wider.weights @ u[:, 0] ** 2 == pytest.approx(1 / 0.7, rel=0.04)
    log_p = np.append(normal(u[1:]), -500)
    assert equal(u, log_p).tempered(0.3, 1e-3).weights[-1] < 1e-4


@pytest.mark.parametrize("sd", [1.0, 2.0, 4.0])
def test_the_predicted_ess_is_that_of_the_mixture_move(sd, rng):
    case = CASES["edge"]
    target, q, x = case.target(), gaussian([0.3], 0.3 * sd, 5), case.draw(rng, 1000)
    walk = Independence(q).walk(rng, target, target.density(x[:50]), 1000)
    log_w = target.density(x).log_p - q.log_density(x)
    measured = diagnostics.ess(walk.visited.u.reshape(1000, 50).T) / 50_000
    assert 0.6 < importance.predicted_ess(walk.trials, log_w, np.ones(1000)) / measured < 1.5


def efficiency(rng, q, log_p, allowed=lambda u: np.ones(len(u), bool)):
    u = q.draw(rng, 20_000)
    u = u[allowed(u)]
    w = np.exp(log_p(u) - q.log_density(u))
    return w.sum() ** 2 / (w @ w) / len(w)


def test_the_fit_follows_a_thin_bent_ridge(rng):
    def ridge(u):
        return -0.5 * u[:, 0] ** 2 - 0.5 * ((u[:, 1] - u[:, 0] ** 2) / 0.01) ** 2

    a, b = rng.standard_normal((2, 600))
    u, wide = np.column_stack([a, a * a + 0.01 * b]), gaussian([0, 0], 3, 3).components[0]
    q = fit(rng, equal(u, ridge(u)), np.zeros(600), wide, Transform.plain(2))
    assert efficiency(rng, q, ridge) > 0.75


def test_the_fit_fills_a_box_and_weighs_its_groups(rng):
    box, wide = (
        Transform(np.zeros(3), np.ones(3), np.zeros(3)),
        gaussian([0.5] * 3, 1, 3).components[0],
    )
    u = rng.random((600, 3))
    q = fit(rng, equal(u, np.zeros(600)), np.zeros(600), wide, box)
    assert efficiency(rng, q, lambda u: np.zeros(len(u)), box.within_bounds) > 0.7

    def two_modes(u):
        return np.logaddexp(normal(u) + np.log(3), normal(u - 20))

    groups = np.arange(800) < 200
    u = rng.standard_normal((800, 3)) + 20 * groups[:, None]
    q = fit(rng, equal(u, two_modes(u)), groups, wide, Transform.plain(3))
    assert efficiency(rng, q, two_modes) > 0.75


def test_a_local_gaussian_ends_where_the_ridge_bends():
    target, u = CASES["banana"].target(), np.array([[0.0, 0.1]])
    local = laplace.local_gaussians(target, u, np.ones(2), np.full(2, 10.0))
    along, across = local.curvature.sd[0]
    assert across == pytest.approx(0.3, rel=0.05)
    assert along == pytest.approx(np.sqrt(0.3 * SETTINGS.straight), rel=0.05)
    assert 0 < local.u[0, 1] < 0.05  # most of the way to the ridge


def test_exploring_finds_what_the_approximation_lacks_and_tunes_the_moves(rng):
    target, q = CASES["banana"].target(), gaussian([0, 0], 0.1)
    trials = trials_of(rng, q, lambda u: target.density(u).log_p, 300)
    seen = Evaluations.empty(2).with_trials(rng, q, trials)
    moves = [Move(CrankNicolson(q)), Move(Curved(t=0.05))]
    moves, seen = explore(rng, target, q, moves, seen, trials.u[:32], 0.01, 4000)
    sample = seen.sample()
    exact = np.mean(np.abs(CASES["banana"].draw(rng, 10_000)[:, 0]) > 0.7)
    assert sample.weights @ (np.abs(sample.u[:, 0]) > 0.7) == pytest.approx(exact, abs=0.15)
    assert moves[1].kernel.t > 0.5 and moves[1].ess > moves[0].ess


def test_the_hamiltonian_move_learns_a_gaussian_from_few_points(rng):
    model, sd = (
        Model(ResidualFunction(lambda x: 0 * x, lambda x: np.zeros((2, 2)), (), True)),
        [0.7, 1.5],
    )
    model.evaluate(np.ones((1, 2)), False)
    target = Target(
        model, gaussian_prior([1, 1], np.diag(np.power(sd, -2.0)), 2), Transform.plain(2)
    )
    kernel = Hamiltonian(np.zeros(2), np.eye(2), np.eye(2), 0.5)
    tuned = kernel.adapt(
        target, None, kernel.walk(rng, target, target.density(rng.normal(1, sd, (50, 2))), 4)
    )
    assert np.linalg.norm(tuned.axes, axis=1) == pytest.approx(sd, rel=0.05)
    assert tuned.centre == pytest.approx([1, 1], abs=0.05) and tuned.step_size > 0.5


@pytest.mark.parametrize(
    ("spent", "remaining", "before", "pays"),
    [
        (300, 2100, np.inf, True),  # there has been no fit yet
        (1000, 2300, 9000, False),  # little is left to gain
        (1000, 9000, 90_000, True),
        (5000, 9000, 9100, False),  # the last round gained nothing
        (5000, 90_000, 90_000, True),
    ],
)
def test_when_another_round_pays(spent, remaining, before, pays):
    job = SimpleNamespace(
        ess=2000, target=SimpleNamespace(model=SimpleNamespace(calls=0, limit=1e6))
    )
    assert warmup.pays(job, spent, remaining, before) == pays


@pytest.mark.slow
@pytest.mark.parametrize(("mixture_ess", "weighted"), [(0.8, True), (0.001, False)])
def test_both_moves_of_a_cycle_run(mixture_ess, weighted, rng):
    target, q = CASES["banana"].target(), gaussian([0, 0], 1, 3)
    local = [Move(CrankNicolson(q)), Move(Curved(), 0.5, 6.0)]
    cycle = sampling.choose_cycle(target, Move(Independence(q), mixture_ess), local, [0.03, 0.06])
    assert cycle.weighted == weighted and cycle.kernels[1].name == "curved"
    first = trials_of(rng, q, normal, 1)
    now = sampling.Sampling(
        target.density(np.zeros((4, 2))), first, 0, 0.0, 0, *np.zeros((2, 2), int)
    )
    for _ in range(200):
        now, rows = sampling.turn(rng, target, cycle, now, 3)
        assert rows.shape == (4, 3, 2)
    assert now.taken / cycle.thinning / 2400 == pytest.approx(cycle.shares, abs=0.002)
    assert now.taken.min() > 0


NAMES = np.array(["a", "b"])


def test_the_verdict_names_what_is_short():
    tests = mixing(NAMES, 2000, np.array([2547, 3000]), np.array([1500, 999.6]), np.ones(2))
    assert [say(failure) for factor, failure in tests if factor > 1] == [
        "b: too few effective draws in the tails (tail ESS 999 of 1,000 wanted)."
    ]


def test_a_long_stay_fails_though_r_hat_passes(rng):
    draws = rng.standard_normal((16, 500, 2))
    assert verdict.longest_stay(NAMES, draws, 0.005)[0] < 1
    draws[3, 100:150] = [0.25, 0.5]
    factor, failure = verdict.longest_stay(NAMES, draws, 0.005)
    assert diagnostics.diagnose(draws)[2].max() < 1.01 < factor
    assert "50 draws at a = 0.25 and b = 0.5" in say(failure)


def test_a_trial_of_outlying_weight_fails_though_the_chains_pass(monkeypatch):
    thinned = importance.thinned

    def with_an_outlier(rng, *batches):
        trials = thinned(rng, *batches)
        trials.log_q[0] = (
            trials.log_p[0] - np.logaddexp.reduce(trials.log_p[1:] - trials.log_q[1:]) + 2
        )
        return trials

    monkeypatch.setattr(sampling.importance, "thinned", with_an_outlier)
    monkeypatch.setattr(warmup, "pays", lambda *_: False)
    with pytest.warns(gnm.ConvergenceWarning, match="^Not converged. The trials seldom reach"):
        post = gnm.fit_residuals(lambda x: x, [1.0], max_calls=8000, seed=0)
    assert post.ess[0] > 2000 and post.rhat[0] < 1.01


def test_a_large_triangle_is_inverted_by_halves(rng):
    R = np.triu(rng.normal(size=(2, 150, 150))) + 20 * np.eye(150)
    np.testing.assert_allclose(linalg.inverse(R) @ R, [np.eye(150)] * 2, atol=1e-12)
