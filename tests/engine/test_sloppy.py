"""Sloppy posteriors: the parts that cover them, and whole runs against references."""

import itertools

import numpy as np
import pytest
from scipy import stats

import gnm
from benchmarks import calibration_runs, sloppy
from benchmarks.calibration_verdict import z_limit
from exact import normal_limit
from gnm._approximation.student import student_mixture
from gnm._engine.dense import annealing, run
from gnm._search.ordering import Ordering
from monte_carlo import z_of_mean

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng
T = np.geomspace(0.02, 20, 30)


@pytest.fixture
def engines(monkeypatch):
    """The dense engines that have finished."""
    found, finish = [], run.DenseEngine._finish
    monkeypatch.setattr(run.DenseEngine, "_finish", lambda own: (found.append(own), finish(own)))
    return found


@pytest.mark.parametrize(("terms", "far"), [(3, 1), (60, 1), (60, 1e7)])
def test_a_mixture_has_its_density_however_it_is_computed(terms, far):
    rng = RNG(0)
    means, roots = far * rng.normal(size=(terms, 3)), np.triu(rng.uniform(0.5, 1, (terms, 3, 3)))
    mixture = student_mixture(rng.uniform(1, 2, terms), means, roots, np.full(terms, 5.0))
    y = mixture.draw(rng, 200)
    laws = (stats.multivariate_t(m, r @ r.T, 5) for m, r in zip(means, roots, strict=True))
    exact = mixture.weights @ [law.pdf(y.T) for law in laws]
    np.testing.assert_allclose(np.exp(mixture.log_density(y)), exact, rtol=1e-6)


def test_an_order_keeps_one_image_of_each_point():
    images = [np.arange(6).reshape(3, 2)[list(p)].ravel() for p in itertools.permutations(range(3))]
    ordering, u = Ordering(np.array(images), np.array([0, 2, 0, 1, 0, 3])), RNG(0).random((50, 6))
    assert (sum(~ordering.breaks(u[:, image]) for image in images) == 1).all()
    assert (np.diff(ordering.sorted(u)[:, ordering.columns]) > 0).all()
    assert ordering.columns.tolist() == [3, 1, 5]


def decays(t, a1, k1, a2, k2, a3, k3):
    return a1 * np.exp(-k1 * t) + a2 * np.exp(-k2 * t) + a3 * np.exp(-k3 * t)


def test_ordered_terms_have_the_law_of_sorted_exact_draws():
    y = RNG(0).normal(decays(T, 1, 0.3, 1, 1, 1, 2), 1)
    post = gnm.fit(decays, T, y, [1, 2, 1, 1, 1, 0.5], 1, bounds=(0, 3), vectorized=True, seed=1)
    assert post.converged and "in the order k3 < k2 < k1" in " ".join(str(post).split())
    x = RNG(1).uniform(0, 3, (200_000, 6))
    log_p = -np.square(decays(T, *x.T[..., None]) - y).sum(axis=1) / 2
    exact = np.sort(x[log_p.max() - log_p < RNG(2).standard_exponential(len(x)), 1::2])[:, ::-1]
    error = np.hypot(exact.std(axis=0) / np.sqrt(len(exact)), (post.std / post.ess**0.5)[1::2])
    assert (abs(post.mean[1::2] - exact.mean(axis=0)) < normal_limit(3) * error).all()
    with pytest.warns(UserWarning, match="the evidence counts one copy"):
        value, error = post.log_evidence()
    whole = np.log(np.exp(log_p).mean()) - len(T) / 2 * np.log(2 * np.pi)
    assert abs(value + np.log(6) - whole) < normal_limit(1) * np.hypot(error, 0.02)


def test_terms_are_not_ordered_by_a_height_that_has_a_prior():
    y, prior = RNG(0).normal(decays(T, 1, 0.3, 1, 1, 1, 2), 1), stats.expon()
    options = {"prior": dict.fromkeys(["a1", "a2", "a3"], prior), "vectorized": True, "ess": 200}
    bounds = dict.fromkeys(["k1", "k2", "k3"], (0, 3))
    post = gnm.fit(decays, T, y, sigma=1, bounds=bounds, seed=1, **options)
    assert "in the order k" in " ".join(str(post).split())


def test_terms_with_other_priors_have_no_order():
    y, bounds = RNG(0).normal(decays(T, 1, 0.3, 1, 1, 1, 2), 1), (0, [3, 3, 3, 3, 3, 4])
    post = gnm.fit(decays, T, y, sigma=1, bounds=bounds, vectorized=True, ess=400, seed=1)
    assert "in the order" not in str(post) and 0.3 < np.mean(post["k1"] < post["k2"]) < 0.7


def test_differences_work_everywhere_after_a_fit_in_a_corner(engines):
    A = np.array([[1, 1, 0], [0, 1, 1], [1, 1.2, 1]])
    gnm.fit_residuals(lambda x: A @ x + 3, [1, 1, 1], bounds=(0, 5), ess=100, seed=1)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            engines[0].target.linearise(np.full((1, 3), 2)).G[0], A, atol=1e-5
        )


def two_sheets(x):
    """Either x0 or x1 is near one, and x2 and x3 are equal. x4 is free."""
    return np.stack([(x[:, 0] - 1) * (x[:, 1] - 1) / 0.01, (x[:, 2] - x[:, 3]) / 0.01], axis=1)


def test_annealed_chains_reach_every_sheet(engines):
    options = {"bounds": (-3, 3), "vectorized": True, "starts": 0, "seed": 1}
    gnm.fit_residuals(lambda x: two_sheets(x) / 1e3, np.zeros(5), ess=100, **options)
    target = engines[0].target
    target.model.function.fun = two_sheets
    with np.errstate(all="ignore"):
        ends = annealing._anneal(
            RNG(0), target, RNG(1).uniform(-3, 3, (100, 5)), np.full(5, 1.7), -1
        )
    assert len(ends) > 80 and np.abs(two_sheets(ends)).max() < 5
    assert ((abs(ends[:, :2] - 1) > 0.5).mean(axis=0) > 0.15).all()


@pytest.mark.slow
def test_a_sloppy_run_is_exact_and_resumes(engines, tmp_path):
    options = {"bounds": (-3, 3), "vectorized": True, "seed": 1, "checkpoint": tmp_path / "a.gnm"}
    options |= {"fun": lambda x: np.hstack([two_sheets(x), two_sheets(x[:, 4:])])}
    gnm.fit_residuals(x0=np.zeros(8), ess=400, **options)
    post = gnm.fit_residuals(x0=np.zeros(8), ess=3000, **options)
    assert post.converged and engines[-1].stage.warm.scouts is not None and len(post.modes) == 1
    first = np.abs(post.draws[..., 0] - 1) < np.abs(post.draws[..., 1] - 1)
    assert abs(z_of_mean(first, 0.5)) < normal_limit(2)
    assert abs(z_of_mean(post.draws[..., 2] ** 2, 3)) < normal_limit(2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["channel", "four_exponentials"])
def test_a_sloppy_model_converges_to_its_reference(name):
    post = sloppy.fit(name)
    assert post.converged and sloppy.largest_z(name, post) < z_limit(len(post.names))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["three_lifetimes", "six_rates"])
def test_a_hard_calibration_model_converges(name):
    scores = calibration_runs.run(name, 0, max_calls=500_000, vectorized=True).scores()
    assert scores["converged"] and not scores["wrong"]
