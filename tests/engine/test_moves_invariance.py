"""Started on exact draws, each move leaves the law unchanged, and a broken one does not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import exact
from exact import assert_invariant, largest_z, z_limit
from gnm._approximation.approximation import Approximation, Component
from gnm._approximation.maps import TriangularMap
from gnm._approximation.student import student_mixture
from gnm._density.gaussian_prior import gaussian_prior
from gnm._density.target import Target
from gnm._density.transform import Transform
from gnm._kernels import crank_nicolson, curved, hamiltonian
from gnm._kernels.crank_nicolson import CrankNicolson
from gnm._kernels.curved import Curved
from gnm._kernels.hamiltonian import Hamiltonian
from gnm._kernels.independence import Independence
from gnm._kernels.random_walk import RandomWalk
from gnm._model.functions import ResidualFunction
from gnm._model.link import Link
from gnm._model.model import Model
from gnm._noise.likelihood import IntegratedScales
from gnm._noise.scoring import Scored
from gnm._noise.student import Student

K = 40_000


def waves(x, args):
    """A model that folds again and again, so that Newton's method often changes branch."""
    return True, 1.5 * np.sin(3 * x) + x, (4.5 * np.cos(3 * x) + 1)[:, :, None]


CASES = {**exact.CASES, "waves": exact.Case(waves, (0.3,), ((0.5,),))}


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def hamiltonian_for(x, kind=Hamiltonian):
    """With a metric that is rough on purpose."""
    axes = 0.8 * np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))
    return kind(x.mean(axis=0) + 0.1, axes, np.linalg.inv(axes), 0.6)


def approximation_for(x):
    """A poor one that uses every part: two components, two terms, and both kinds of map."""
    rng, n = np.random.default_rng(5), x.shape[1]
    means, roots = 0.5 * rng.standard_normal((2, n)), np.array([np.eye(n), 0.6 * np.tri(n)])
    base = student_mixture(np.array([0.7, 0.3]), means, roots, np.array([4.0, 30.0]))

    def bend(inner_side):
        coefficients = 0.15 * rng.standard_normal((n, 2, n + 1))
        coefficients *= np.tri(n, n + 1)[:, None, :]
        skew = np.zeros(n) if inner_side else 0.2 * rng.standard_normal(n)
        clip = np.tile([-2.0, 2.0], (n, 1))
        return TriangularMap(
            np.zeros(n + 1, int), np.arange(1, n + 2), coefficients, skew, clip, inner_side
        )

    plain = Component.affine(x.mean(axis=0), np.diag(1 / x.std(axis=0)), base)
    components = [plain._replace(maps=[bend(True), bend(False)]), plain]
    return Approximation(components, np.array([0.6, 0.4]), 1.3 * x[:50])


MOVES = {
    "curved": lambda x: Curved(),
    "short curved": lambda x: Curved(t=0.2),
    "Hamiltonian": hamiltonian_for,
    "mixture": lambda x: Independence(approximation_for(x)),
    "Crank-Nicolson": lambda x: CrankNicolson(approximation_for(x)),
    "random walk": lambda x: RandomWalk(approximation_for(x).components[-1], 1.0),
}


def advance(move, target, u, steps=2):
    return move.walk(np.random.default_rng(1), target, target.density(u), steps).end.u


def draws(name, k=K):
    return CASES[name].draw(np.random.default_rng(0), k)


@pytest.mark.parametrize("k", [K, pytest.param(10 * K, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("move", MOVES)
def test_law_is_unchanged(move, name, k):
    x = draws(name, 5 * k if move == "mixture" else k)  # its steps cost a fifth as much
    assert_invariant(x, advance(MOVES[move](x), CASES[name].target(), x))


X = np.linspace(0, 1.5, 7)
Y = np.array([1.1, 0.6, 0.7, 0.3, 0.5, 0.1, 0.35])
LOW, HIGH = np.array([0.9, 0.0]), np.array([2.0, 1.2])


def decay_residuals(p):
    return p[:, :1] * np.exp(-p[:, 1:] * X) - Y


def decay_jacobian(p):
    shape = np.exp(-p[:, 1:] * X)
    return np.stack([shape, -p[:, :1] * X * shape], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("differences", [False, True], ids=["jacobian", "differences"])
@pytest.mark.parametrize("scale", [0.0, 0.15], ids=["hard bounds", "transformed bounds"])
@pytest.mark.parametrize("move", [name for name in MOVES if name != "short curved"])
def test_law_is_unchanged_with_inferred_noise_and_bounds(move, scale, differences):
    rng, groups = np.random.default_rng(0), np.arange(7) % 2
    x = rng.uniform(LOW, HIGH, (600_000, 2))
    squares = decay_residuals(x) ** 2
    log_p = -2 * np.log(squares[:, ::2].sum(axis=1)) - 1.5 * np.log(squares[:, 1::2].sum(axis=1))
    log_p -= 0.5 * ((x - 1) ** 2).sum(axis=1)
    x = x[log_p.max() - log_p < rng.standard_exponential(len(x))]

    model = Model(ResidualFunction(decay_residuals, decay_jacobian, (), True))
    model.evaluate(x[:1], False)
    transform = Transform(LOW, HIGH, np.full(2, scale))
    target = Target(
        model, gaussian_prior([1, 1], np.eye(2), 2), transform, IntegratedScales(groups)
    )
    if differences:
        target = replace(target, steps=1e-5 * np.array([[1.0, 0.5], [0.0, 1.0]]))
    u = transform.from_w(x)
    assert_invariant(x, target.to_x(advance(MOVES[move](u), target, u)))


@cache
def robust_target():
    """Student-t noise of free scale, with its last observation an upper limit; and exact draws."""
    rng, limits = np.random.default_rng(0), -1 * (X[-1] == X)
    x = rng.normal([1, 1, 0.2], [0.3, 0.5, 0.1], (500_000, 3))
    x = x[x[:, 2] > 0.02]
    law = stats.t(3, decay_residuals(x[:, :2]) + Y, x[:, 2:])
    log_p = np.where(limits, law.logcdf(Y), law.logpdf(Y)).sum(axis=1)
    x = x[log_p.max() - log_p < rng.standard_exponential(len(x))]

    model = Model(ResidualFunction(lambda p: decay_residuals(p) + Y, decay_jacobian, (), True), 2)
    model.evaluate(x[:1], False)
    link = Link.of(["noise", "dof"], [["noise", "dof"]], ["noise"], {"dof": 3.0})
    prior = gaussian_prior([1, 1, 0.2], np.diag([0.3**-2, 4, 100]), 3)
    transform = Transform(np.array([-np.inf, -np.inf, 0.02]), np.full(3, np.inf), np.zeros(3))
    return Target(
        model, prior, transform, Scored(Student(), link, Y, 1.0, np.zeros(7, int), limits)
    ), x


@pytest.mark.slow
@pytest.mark.parametrize("move", MOVES)
def test_law_is_unchanged_under_a_likelihood_that_is_not_gaussian(move):
    target, x = robust_target()
    assert_invariant(x, advance(MOVES[move](x), target, x))


@pytest.mark.slow
def test_curved_move_needs_the_same_origin_in_its_proposal_density():
    class Uncentred(Curved):
        def _log_proposal(self, x, z):
            return super()._log_proposal(x._replace(origin=x.origin + 0.5), z)

    target, x = robust_target()
    assert largest_z(x, advance(Uncentred(), target, x)) > 1.5 * z_limit(3)


def assert_biased(move, name, k=K):
    x = draws(name, k)
    assert largest_z(x, advance(move, CASES[name].target(), x)) > 1.5 * z_limit(x.shape[1])


def test_curved_move_needs_its_reverse_check():
    class Unchecked(Curved):
        def _returns(self, target, z, x):
            return np.ones(len(x.Qt), bool)

    assert_biased(Unchecked(), "waves")


def test_curved_move_needs_its_determinant(monkeypatch):
    monkeypatch.setattr(curved.np.linalg, "slogdet", lambda A: (1, np.zeros(len(A))))
    assert_biased(Curved(), "banana")


def test_hamiltonian_move_needs_its_kinetic_energy(monkeypatch):
    monkeypatch.setattr(hamiltonian, "dot", lambda a, b: np.zeros(len(a)))
    assert_biased(hamiltonian_for(draws("banana")), "banana")


def test_hamiltonian_move_is_exact_with_a_wrong_gradient():
    class Misled(Hamiltonian):
        def init(self, target, u):
            point = super().init(target, u)
            return point._replace(gradient=point.gradient * [1.3, 0.7])

    x = draws("banana")
    assert_invariant(x, advance(hamiltonian_for(x, Misled), CASES["banana"].target(), x))


@pytest.mark.parametrize("move", ["mixture", "Crank-Nicolson"])
def test_moves_from_the_approximation_need_its_determinant(move, monkeypatch):
    inward = TriangularMap.inward
    monkeypatch.setattr(
        TriangularMap, "inward", lambda s, u: (inward(s, u)[0], np.zeros(u.shape[1]))
    )
    assert_biased(MOVES[move](draws("banana")), "banana", 5 * K)


def test_crank_nicolson_move_needs_the_ratio_of_weights(monkeypatch):
    monkeypatch.setattr(crank_nicolson, "log_sum_exp", lambda terms: 0)
    assert_biased(MOVES["Crank-Nicolson"](draws("banana")), "banana")


def test_the_random_walk_needs_the_shares_of_its_terms(monkeypatch):
    def stale(self, target, u):
        return self.resume(target, target.density(u))._replace(log_shares=np.zeros((len(u), 2)))

    monkeypatch.setattr(RandomWalk, "init", stale)
    assert_biased(MOVES["random walk"](draws("banana")), "banana")


def test_hamiltonian_move_is_exact_on_a_tempered_target():
    x = draws("banana")
    case = exact.Case(
        lambda u, a: (lambda c, f, J: (c, f * 2, J * 2))(*exact.banana(u, a)),
        (0.0, 0.5),
        ((4.0, 0.0), (0.0, 2.0)),
    )
    assert_invariant(
        x,
        advance(hamiltonian_for(x / 2 + x.mean(axis=0) / 2), replace(case.target(), power=0.25), x),
    )


@pytest.mark.parametrize("move", ["curved", "Hamiltonian"])
def test_linear_model_always_accepts(move):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((6, 3))
    model = Model(ResidualFunction(lambda x: x @ A.T, lambda x: A, (), True))
    model.evaluate(np.ones((1, 3)), False)
    target = Target(model, gaussian_prior(np.zeros(3), np.eye(3), 3), Transform.plain(3))
    R = np.linalg.cholesky(A.T @ A + np.eye(3)).T
    kernel = Curved() if move == "curved" else Hamiltonian(np.zeros(3), np.linalg.inv(R), R, 2)
    assert kernel.step(rng, target, kernel.init(target, rng.standard_normal((500, 3))))[1].all()
