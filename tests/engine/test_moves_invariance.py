"""Started on exact draws, each move leaves the law unchanged, and a broken one does not."""

from dataclasses import replace

import numpy as np
import pytest

import exact
from exact import assert_invariant, largest_z, z_limit
from gnm._moves import curved, hamiltonian
from gnm._moves.backoff import BackOff
from gnm._moves.curved import Curved
from gnm._moves.gauss_newton import GaussNewton
from gnm._moves.hamiltonian import Hamiltonian
from gnm._moves.mixture import Mixture
from gnm._moves.proposal import Layer, Logs, Proposal, students
from gnm._target.coordinates import Coordinates
from gnm._target.functions import ResidualFunction
from gnm._target.gaussian_prior import gaussian_prior
from gnm._target.model import Model
from gnm._target.noise import Noise
from gnm._target.target import Target
from gnm._warmup.proposals import affine_patch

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
    return kind(x.mean(axis=0) + 0.1, axes, np.linalg.inv(axes), 0.6, 64)


def proposal_for(x):
    """A poor proposal that uses every part: two patches, logarithms, and both kinds of layer."""
    rng, n = np.random.default_rng(5), x.shape[1]
    means, roots = 0.5 * rng.standard_normal((2, n)), np.array([np.eye(n), 0.6 * np.tri(n)])
    base = students(np.array([0.7, 0.3]), means, roots, np.array([4.0, 30.0]))

    def layer(inner_side):
        coefficients = 0.15 * rng.standard_normal((n, 2, n + 1))
        coefficients *= np.tri(n, n + 1)[:, None, :]
        skew = np.zeros(n) if inner_side else 0.2 * rng.standard_normal(n)
        clip = np.tile([-2.0, 2.0], (n, 1))
        return Layer(
            np.zeros(n + 1, int), np.arange(1, n + 2), coefficients, skew, clip, inner_side
        )

    plain = affine_patch(x.mean(axis=0), np.diag(1 / x.std(axis=0)), base)
    logs = Logs(np.array([0]), np.ones((1, 1)), np.full((1, 1), 0.3), np.full((1, 1), 1.5))
    patches = [plain._replace(layers=[layer(True), layer(False)]), plain._replace(logs=logs)]
    return Proposal(patches, np.array([0.6, 0.4]), np.zeros(2, int))


MOVES = {
    "curved": lambda x: Curved(),
    "short curved": lambda x: Curved(t=0.2),
    "Hamiltonian": hamiltonian_for,
    "mixture": lambda x: Mixture(proposal_for(x)),
    "Gauss-Newton": lambda x: GaussNewton(BackOff(1, 0.1)),
}


def advance(move, target, u, steps=2):
    rng = np.random.default_rng(1)
    if isinstance(move, Mixture):
        jumps = move.steps(rng, target, target.density(u), steps)
        return jumps.points.u[jumps.visited[-1]]
    point = move.start(target, u.copy())
    for _ in range(steps):
        point, _ = move.step(rng, target, point)
    return point.state.u


def draws(name, k=K):
    return CASES[name].draw(np.random.default_rng(0), k)


@pytest.mark.parametrize("k", [K, pytest.param(10 * K, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("move", ["curved", "short curved", "Hamiltonian", "mixture"])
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


@pytest.mark.parametrize("differences", [False, True], ids=["jacobian", "differences"])
@pytest.mark.parametrize("walls", [0.0, 0.15], ids=["bounds", "walls"])
@pytest.mark.parametrize("move", ["curved", "Hamiltonian", "mixture", "Gauss-Newton"])
def test_law_is_unchanged_with_inferred_noise_and_bounds(move, walls, differences):
    rng, groups = np.random.default_rng(0), np.arange(7) % 2
    x = rng.uniform(LOW, HIGH, (600_000, 2))
    squares = decay_residuals(x) ** 2
    log_p = -2 * np.log(squares[:, ::2].sum(axis=1)) - 1.5 * np.log(squares[:, 1::2].sum(axis=1))
    log_p -= 0.5 * ((x - 1) ** 2).sum(axis=1)
    x = x[log_p.max() - log_p < rng.standard_exponential(len(x))]

    model = Model(ResidualFunction(decay_residuals, decay_jacobian, (), True))
    model.evaluate(x[:1], False)
    coordinates = Coordinates(LOW, HIGH, np.full(2, walls))
    target = Target(model, gaussian_prior([1, 1], np.eye(2), 2), coordinates, Noise(groups))
    if differences:
        target = replace(target, probes=1e-5 * np.array([[1.0, 0.5], [0.0, 1.0]]))
    u = coordinates.from_w(x)
    assert_invariant(x, target.to_x(advance(MOVES[move](u), target, u)))


def assert_biased(move, name):
    x = draws(name)
    assert largest_z(x, advance(move, CASES[name].target(), x)) > 1.5 * z_limit(x.shape[1])


def test_curved_move_needs_its_reverse_check():
    class Unchecked(Curved):
        def _returns(self, target, z, x):
            return np.ones(len(x.R), bool)

    assert_biased(Unchecked(), "waves")


def test_curved_move_needs_its_determinant(monkeypatch):
    monkeypatch.setattr(curved.np.linalg, "slogdet", lambda A: (1, np.zeros(len(A))))
    assert_biased(Curved(), "banana")


def test_hamiltonian_move_needs_its_kinetic_energy(monkeypatch):
    monkeypatch.setattr(hamiltonian, "dot", lambda a, b: np.zeros(len(a)))
    assert_biased(hamiltonian_for(draws("banana")), "banana")


def test_hamiltonian_move_is_exact_with_a_wrong_gradient():
    class Misled(Hamiltonian):
        def start(self, target, u):
            point = super().start(target, u)
            return point._replace(gradient=point.gradient * [1.3, 0.7])

    x = draws("banana")
    assert_invariant(x, advance(hamiltonian_for(x, Misled), CASES["banana"].target(), x))


@pytest.mark.parametrize("part", [Layer, Logs])
def test_mixture_move_needs_each_determinant(part, monkeypatch):
    inward = part.inward
    monkeypatch.setattr(part, "inward", lambda s, u: (inward(s, u)[0], 0 * inward(s, u)[1]))
    assert_biased(Mixture(proposal_for(draws("banana"))), "banana")


@pytest.mark.parametrize("move", ["curved", "Hamiltonian"])
def test_linear_model_always_accepts(move):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((6, 3))
    model = Model(ResidualFunction(lambda x: x @ A.T, lambda x: A, (), True))
    model.evaluate(np.ones((1, 3)), False)
    target = Target(model, gaussian_prior(np.zeros(3), np.eye(3), 3), Coordinates.plain(3))
    R = np.linalg.cholesky(A.T @ A + np.eye(3)).T
    kernel = Curved() if move == "curved" else Hamiltonian(np.zeros(3), np.linalg.inv(R), R, 2, 9)
    assert kernel.step(rng, target, kernel.start(target, rng.standard_normal((500, 3))))[1].all()
