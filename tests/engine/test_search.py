"""Each part of the search, by itself."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from gnm._data.observations import Observations
from gnm._data.overview import overview
from gnm._density.target import Target
from gnm._model.functions import ResidualFunction
from gnm._model.model import Model
from gnm._noise.likelihood import IntegratedScales, Likelihood
from gnm._problem.parameters import default_names
from gnm._problem.region import Region
from gnm._search import copies, goodness, jacobian, linear, profiles, screening
from gnm._search.optimiser import FINE, FULL, Scales, descend
from parts import build_prior

T = np.linspace(0, 5, 30)
NOISE = np.random.default_rng(0).standard_normal(len(T))


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def problem(fun, start, bounds=None, jac=None, infer=False):
    """A target, its region and its scales."""
    start, model = np.array(start, float), Model(ResidualFunction(fun, jac, (), False))
    prior, n = build_prior(default_names(len(start)), bounds, None), len(start)
    model.evaluate(start[None], False)
    noise = IntegratedScales(np.zeros(model.m, int)) if infer else Likelihood()
    target = Target(model, prior.gaussian, prior.transform, noise, None if jac else np.eye(n))
    region = Region(prior, start, np.ones(n, bool), None)
    return target, region, Scales.of(region)


def decay(x):
    return (x[0] * np.exp(-x[1] * T) + x[2] - 2 * np.exp(-0.7 * T) - 1) / 0.05 + NOISE


@pytest.mark.parametrize("infer", [False, True])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, 0, 0], [9, 0.5, 9])])
def test_descents_reach_scipys_optimum_together(bounds, infer):
    target, _, scales = problem(decay, [1, 0.3, 0.5], bounds, infer=infer)
    starts = np.random.default_rng(0).uniform(0.1, 0.5, (6, 3))
    best = least_squares(decay, [1, 0.3, 0.5], bounds=bounds, xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(descend(target, starts, scales, FULL).u, [best] * 6, atol=1e-4)


def test_a_descent_follows_a_thin_bent_valley_and_gives_its_gaussian():
    target, _, scales = problem(lambda x: [1 - x[0], 1e3 * (x[1] - x[0] ** 2)], [-1.2, 1])
    end = descend(target, np.array([[-1.2, 1]]), scales, FINE)
    assert end.u[0] == pytest.approx([1, 1], abs=0.03)
    assert end.curvature.sd[0] == pytest.approx([1, 2], rel=0.05)


def test_a_descent_holds_parameters_slides_along_an_edge_and_skips_bad_starts():
    target, _, scales = problem(lambda x: x - [0, 5] + 0 * np.sqrt(x[0] - 1), [2, 1])
    held = np.array([[False, False], [False, True], [False, False]])
    ends = descend(target, np.array([[2.0, 1], [2, 1], [0, 1]]), scales, FINE, held=held)
    np.testing.assert_allclose(ends.u[:2], [[1, 5], [1, 1]], atol=0.02)
    assert ends.log_p[2] == -np.inf


def test_linear_parameters_are_found_and_solved_for():
    target, _, scales = problem(decay, [1, 0.7, 3])
    scales = scales._replace(linear=linear.find_linear(target, np.array([1, 0.7, 3]), scales))
    assert scales.linear.tolist() == [True, False, True]
    (solved,), (log_p,) = linear.solve_linear(target, np.array([[1, 0.7, 3]]), scales)
    best = least_squares(lambda v: decay([v[0], 0.7, v[1]]), [1, 1])
    assert solved[[0, 2]] == pytest.approx(best.x) and log_p == pytest.approx(-best.cost)


def test_of_a_product_only_one_factor_is_linear():
    target, _, scales = problem(lambda x: x[0] * x[1] * T + x[2], [1, 2, 3])
    assert linear.find_linear(target, np.array([1.0, 2, 3]), scales).tolist() == [True, False, True]


def test_screening_covers_the_decades_of_wide_bounds_and_widens_around_a_guess():
    _, region, _ = problem(lambda x: x, [5, 5], ([1e-6, -np.inf], [1e3, np.inf]))
    near, far = (region.draw(np.random.default_rng(0), 2000, level) for level in (0, 5))
    assert np.histogram(np.log10(near[:, 0]), np.arange(-6, 4))[0].min() > 40
    assert near[:, 1].min() >= 2 and near[:, 1].max() <= 12.5
    assert far[:, 1].max() > 1e4 and (far[:, 1] < 0).any()


def test_screening_stops_soon_when_descents_agree():
    target, region, scales = problem(decay, [1, 1, 1], (0, 5))
    first = descend(target, region.start[None], scales)
    found, _ = screening.screen(np.random.default_rng(0), target, region, first, scales)
    assert len(found.u) == 5 and target.model.calls < 400


@pytest.mark.parametrize(
    ("residuals", "sd", "plausible", "poor"),
    [(NOISE, 1, True, False), (NOISE, 0.3, False, False), (NOISE + 6 * np.sin(T), 3, False, True)],
)
def test_goodness(residuals, sd, plausible, poor):
    target, *_ = problem(lambda x: residuals / sd + 0 * x, [1])
    found = goodness.assess(target, np.ones(1), None)
    assert (found.plausible, found.poor) == (plausible, poor)


def test_structure_is_judged_in_the_order_of_x():
    order = np.random.default_rng(0).permutation(len(T))
    target, *_ = problem(lambda x: 3 * np.sin(T[order]) + 0 * x, [1])
    data = overview(Observations(T[order], 9 * T[order]))
    assert goodness.assess(target, np.ones(1), data).poor
    assert not goodness.assess(target, np.ones(1), None).poor


def classified(fun, starts, near, bounds=None):
    target, _, scales = problem(fun, near, bounds)
    optima = copies.distinct(descend(target, np.array(starts, float), scales, FINE))
    return copies.classify(target, optima, scales, np.array(near, float))


def test_the_copy_nearest_the_start_is_kept():
    modes = classified(lambda x: 10 * (x**2 - 4), [[2], [-2], [2.01]], [-1])
    assert modes.optima.u.round(2).tolist() == [[-2]] and modes.copies.u.round(2).tolist() == [[2]]
    assert modes.in_copy(np.array([[-2.5], [0], [1.9]])).tolist() == [False, False, True]


def test_optima_with_other_predictions_or_a_shallow_valley_are_no_copies():
    other = classified(lambda x: [10 * (x[0] ** 2 - 4), 0.3 * x[0] + 0.1], [[2], [-2]], [1])
    assert other.parents.tolist() == [0, 1] and not len(other.copies.u)
    joined = classified(lambda x: 1.2 * (x**2 - 1), [[1], [-1]], [1])
    assert joined.parents.tolist() == [0, 0] and not len(joined.copies.u)


def test_part_of_a_copy_that_a_bound_has_cut_off_is_a_copy():
    modes = classified(lambda x: 10 * (x**2 - 4), [[2], [-1.9]], [1], (-1.97, 5))
    assert modes.copies.u.tolist() == [[-1.97]]


def test_periods_are_found_but_not_mistaken_for_symmetry():
    def fun(x):
        return np.sin(T + x[0]) + np.cos(2 * (T + x[1])) + x[2] ** 2 * T

    target, _, scales = problem(fun, [1, 1, 1], ([-np.inf, -np.inf, -2], [np.inf, np.inf, 2]))
    assert copies.find_periods(target, np.ones(3), scales) == pytest.approx([2 * np.pi, np.pi, 0])


def scanned(fun, start, bounds=None):
    target, region, scales = problem(fun, start, bounds)
    mode = descend(target, region.start[None], scales, FULL)
    return profiles.scan(target, mode, scales), mode, target


def test_a_scan_skips_a_gaussian():
    found, _, target = scanned(lambda x: x - 1, [2, 3])
    assert not len(found.tails.u) and not found.improper.any() and target.model.calls < 50


@pytest.mark.parametrize(("bounds", "improper"), [(None, True), ((0, 1000), False)])
def test_a_scan_finds_a_plateau_and_its_mass(bounds, improper):
    found, mode, _ = scanned(lambda x: 3 * (1 - np.exp(1 - x)), [1.2], bounds)
    assert found.improper.tolist() == [improper]
    if not improper:
        mass = np.exp(found.tails.log_mass).sum() * np.sqrt(2 * np.pi)
        assert mass == pytest.approx(1000 * np.exp(-4.5), rel=0.3)
        assert mass > 10 * np.exp(mode.log_mass[0])


def test_a_scan_follows_a_bent_ridge():
    found, *_ = scanned(lambda x: [x[0], 100 * (x[1] - x[0] ** 2)], [0.1, 0.1])
    a, b = found.tails.u.T
    assert a.min() < -1.9 < 1.9 < a.max() and np.abs(b - a * a).max() < 0.02


def test_wrong_columns_are_named_only_where_they_are_wrong():
    def jac(x):
        return np.diag([1.0, 1.0 if x[0] < 2 else 3.0])

    target, *_ = problem(lambda x: x, [1, 1], jac=jac)
    for u, wrong in [([[1, 1]], [False, False]), ([[1, 1], [3, 1]], [False, True])]:
        assert jacobian.wrong_columns(target, np.array(u, float), np.ones(2)).tolist() == wrong
