"""Kriging, the emulator and the ledger of true calls, each alone and against closed forms."""

import numpy as np
import pytest

from gnm._engine.emulated.emulator import Domain, Emulator
from gnm._engine.emulated.kriging import Coordinates, Kriging, Shape, distinct, tune
from gnm._engine.emulated.ledger import Ledger
from gnm._model.functions import Output
from gnm._model.model import Model

MEAN, ROOT = np.array([10.0, 0.5]), np.array([[1.0, 0.04], [0, 0.03]])
POOL, X, NEW = np.split(MEAN + np.random.default_rng(0).normal(size=(450, 2)) @ ROOT, [400, 430])
ONES, SHORT = np.ones(len(X)), Shape.first(2)._replace(lengths=np.ones(2))
ANY = (-np.inf, np.inf)


@pytest.fixture(autouse=True)
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def bumpy(x):
    return np.column_stack([np.sin(x[:, 0]), np.cos(20 * x[:, 1])])


@pytest.mark.parametrize("logarithmic", [False, True])
def test_rotated_coordinates_whiten_the_posterior(logarithmic):
    shape = SHORT._replace(rotated=True, logarithmic=np.array([logarithmic, False]))
    t = Coordinates.of(shape, POOL)(POOL)
    np.testing.assert_allclose(t.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(t.T @ t / len(t), np.eye(2), atol=1e-12)


@pytest.mark.parametrize("smoothness", range(3))
def test_kriging_passes_through_its_points_and_reproduces_a_quadratic(smoothness):
    def quadratic(x):
        return (1 + x[:, 0] * x[:, 1] - 3 * x[:, 1] ** 2)[:, None]

    shape = SHORT._replace(smoothness=smoothness, quadratic=True)
    np.testing.assert_allclose(Kriging.fit(shape, POOL, X, bumpy(X), ONES)(X), bumpy(X), atol=1e-5)
    fitted = Kriging.fit(shape, POOL, X, quadratic(X), ONES)
    np.testing.assert_allclose(fitted(NEW), quadratic(NEW), atol=1e-6)


def test_left_out_errors_are_those_of_fits_without_each_point():
    y, errors = bumpy(X), []
    for i in range(len(X)):
        rest = (np.delete(a, i, axis=0) for a in (X, y, ONES))
        errors.append(np.linalg.norm(Kriging.fit(SHORT, POOL, *rest)(X[[i]]) - y[i]))
    np.testing.assert_allclose(Kriging.fit(SHORT, POOL, X, y, ONES).left_out(), errors, rtol=1e-5)


def test_the_next_points_are_far_from_the_known_ones_and_from_each_other():
    fitted = Kriging.fit(SHORT, POOL, X, bumpy(X), ONES)
    x = np.vstack([X[:2], MEAN + np.array([[6, 0], [6.001, 0], [-5, 0]])])
    assert sorted(fitted.most_uncertain(x, np.ones(5), 2)) == [3, 4]
    assert fitted.most_uncertain(x, np.array([1, 1, 10, 10, 1]), 1) == [4]


def test_the_points_of_a_difference_count_once():
    x = MEAN + np.array([[0, 0], [1e-6, 0], [1, 0], [0, 1e-6], [0, 1]]) @ ROOT
    assert distinct(x, POOL).tolist() == [0, 2, 4]


def test_tuning_lowers_the_error_at_new_points():
    def error(shape):
        return np.median(np.abs(Kriging.fit(shape, POOL, X, bumpy(X), ONES)(NEW) - bumpy(NEW)))

    poor = SHORT._replace(lengths=np.full(2, 0.3), smoothness=0)
    assert error(tune(poor, POOL, X, 100 * bumpy(X), ONES, np.ones(2, bool), 0)) < error(poor) / 10


def emulator(f, limits=ANY):
    weights = np.full(f.shape[1], 100.0)
    return Emulator.fit(X, f, ONES, POOL, weights, limits, np.full(2, -np.inf), Shape.first(2), 0)


def test_a_linear_model_has_a_component_for_each_parameter_and_no_error():
    design = np.array([np.ones(15), np.linspace(-9, 9, 15)])
    fitted = emulator(X @ design)
    output = fitted(NEW)
    assert fitted.basis.shape == (2, 15) and output.inside.all() and not fitted.linked
    np.testing.assert_allclose(output.f, NEW @ design, atol=1e-5)


@pytest.mark.parametrize(
    ("inverse", "highest"), [(np.exp, np.inf), (lambda z: 1 / (1 + np.exp(-z)), 1)]
)
def test_predictions_near_their_limit_are_emulated_through_the_link(inverse, highest):
    def model(x):
        return inverse((x - MEAN) @ np.array([[1, 2, -1], [5, 0, 10]]))

    fitted = emulator(model(X), (0, highest))
    assert fitted.linked
    np.testing.assert_allclose(fitted(NEW).f, model(NEW), rtol=1e-4)


def test_failures_mark_the_domain():
    worked, clear = X[:, 0] < 10.3, np.abs(NEW[:, 0] - 10.3) > 0.5
    np.testing.assert_allclose(Domain.fit(POOL, X, worked)(X), np.where(worked, 1, -1), atol=1e-5)
    output = emulator(np.where(worked[:, None], X, np.nan))(NEW[clear])
    np.testing.assert_array_equal(output.inside, NEW[clear, 0] < 10.3)
    np.testing.assert_allclose(output.f, NEW[clear], atol=1e-5)


class Root:
    """A function that lists its calls, and is NaN below zero."""

    vectorized = has_jacobian = False

    def __init__(self):
        self.seen = []

    def __call__(self, x, jacobian, m):
        self.seen += x[:, 0].tolist()
        return Output(np.ones(len(x), bool), np.sqrt(x), None)


def ask(ledger, *points):
    (output,) = ledger.run(np.array(points, float)[:, None], False, 1)
    return output


def test_the_ledger_calls_and_saves_each_point_once():
    ledger, saved = Ledger(Model(root := Root(), 1)), []
    ledger.save = lambda x, f: saved.extend(x[:, 0])
    assert ask(ledger, 4, 9, 4).f.ravel().tolist() == [2, 3, 2]
    assert ask(ledger, -1, 9, -1).inside.tolist() == [False, True, False]
    assert root.seen == saved == [4, 9, -1] and ledger.model.not_finite == 1
    np.testing.assert_array_equal(np.hstack(ledger.entries), [[4, 2], [9, 3], [-1, np.nan]])


def test_stored_calls_stay_hidden_until_the_run_asks_for_them_or_goes_another_way():
    ledger, x = Ledger(Model(root := Root(), 1)), np.array([[4.0], [9.0]])
    ledger.restore(x, np.sqrt(x))
    assert ask(ledger, 4).f == 2 and not root.seen
    assert ledger.has(x).tolist() == [True, False]
    assert ask(ledger, 16).f == 4 and root.seen == [16] and ledger.has(x).all()
