"""The benchmark's problems are what they claim to be; other tests lean on them."""

import os

import numpy as np
import pytest

from benchmarks import extra_problems, nist, problems

ALL = (*problems.NAMES, *extra_problems.NAMES)


def nist_dir():
    return os.environ.get("GNM_NIST_DIR") or pytest.skip("GNM_NIST_DIR is not set")


def load(name):
    if name == "near_linear":
        return extra_problems.near_linear(3, 7)
    if name in extra_problems.NAMES:
        return extra_problems.load(name)
    return problems.load(name, nist_dir() if name in nist.NAMES else None)


def points_near_start(problem):
    scale = np.where(problem.x0 == 0, 1, problem.x0)
    return problem.x0 + 0.05 * scale * np.random.default_rng(0).standard_normal((4, len(scale)))


@pytest.mark.parametrize("name", [*ALL, "near_linear"])
def test_jacobian_matches_differences(name):
    problem = load(name)
    for x in points_near_start(problem):
        h = 1e-6 * np.maximum(abs(x), abs(problem.x0) + (problem.x0 == 0))
        change = problem.residual(x + np.diag(h)) - problem.residual(x - np.diag(h))
        J = problem.jacobian(x)
        assert np.all(abs(change.T / (2 * h) - J) <= 1e-6 * abs(J).max(0))


@pytest.mark.parametrize("name", [*ALL, "near_linear"])
def test_a_stack_of_points_equals_one_at_a_time(name):
    problem = load(name)
    x = points_near_start(problem)
    for function in (problem.residual, problem.jacobian, problem.log_density):
        singly = np.array([function(point) for point in x])
        np.testing.assert_allclose(function(x), singly, rtol=0, atol=1e-12 * abs(singly).max())
        assert function(x).shape == singly.shape


@pytest.mark.parametrize("name", ALL)
def test_reference_describes_every_parameter(name):
    shape = load(name).x0.shape
    known = (problems if name in problems.NAMES else extra_problems).reference(name)
    assert all(known[key].shape == shape for key in ("mean", "sd", "q05", "q95"))
    assert np.all((known["q05"] < known["mean"]) & (known["mean"] < known["q95"]))
    assert known["ess"] > 50_000


@pytest.mark.parametrize("name", extra_problems.NAMES)
def test_exact_draws_follow_the_density(name):
    # Integration by parts: with g = -grad log p, E[g] = 0 and E[g (x - c)'] = I for any c.
    problem, x = load(name), extra_problems.exact_draws(name, 20_000)
    g = np.einsum("km,kmn->kn", problem.residual(x), problem.jacobian(x))
    g += (x - problem.m) @ problem.H
    products = g[:, :, None] * (x - x.mean(0))[:, None, :] - np.eye(x.shape[1])
    zeros = np.hstack([g, products.reshape(len(x), -1)])
    assert np.all(abs(zeros.mean(0)) < 4.5 * zeros.std(0) / np.sqrt(len(x)))


def test_epidemic_solves_its_differential_equation():
    from scipy.integrate import solve_ivp

    def infected(beta, gamma):
        def slope(t, y):
            return [-beta * y[0] * y[1], (beta * y[0] - gamma) * y[1]]

        return solve_ivp(slope, (0, 10), [0.99, 0.01], t_eval=range(1, 11), rtol=1e-10, atol=0).y[1]

    a, b = load("epidemic").residual(np.log([[0.5, 0.2], [0.7, 0.3]]))
    np.testing.assert_allclose(a - b, (infected(0.5, 0.2) - infected(0.7, 0.3)) / 0.01, atol=1e-3)


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist_model_gives_the_certified_sum_of_squares(name):
    data = nist.read(nist_dir(), name)
    r = data.f(data.x, *data.certified) - data.y
    # Parameters certified to 11 digits cannot reach Lanczos1's sum of 1e-25.
    assert r @ r == pytest.approx(data.residual_sum, rel=1e-9, abs=1e-20)
    assert data.dof * data.residual_sd**2 == pytest.approx(data.residual_sum, rel=1e-9, abs=0)


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist_model_broadcasts_over_parameter_columns(name):
    data = nist.read(nist_dir(), name)
    singly = [data.f(data.x, *start) for start in data.starts]
    np.testing.assert_allclose(data.f(data.x, *data.starts.T[:, :, None]), singly, rtol=1e-12)


def test_bad_requests_name_their_cause(monkeypatch):
    monkeypatch.delenv("GNM_NIST_DIR", raising=False)
    with pytest.raises(ValueError, match="GNM_NIST_DIR"):
        problems.load("Thurber")
    for loader in (problems.load, extra_problems.load, lambda name: nist.read(".", name)):
        with pytest.raises(ValueError, match="'nope'; choose from"):
            loader("nope")
