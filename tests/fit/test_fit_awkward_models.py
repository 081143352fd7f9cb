"""Awkward units, starts and models give the same posterior as tidy ones, or a plain refusal."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gnm
from monte_carlo import assert_matches, cells, on_grid

RUNS = 30
T = np.linspace(0, 4, 25)
SIGMA = 0.05
Y = np.exp(-0.8 * T) + SIGMA * np.random.default_rng(0).standard_normal(len(T))


def decay(t, a, k):
    return a * np.exp(-k * t)


def log_likelihood(a, k):
    return -0.5 * (((decay(T, a[..., None], k[..., None]) - Y) / SIGMA) ** 2).sum(axis=-1)


EXACT = on_grid(log_likelihood, cells(0.7, 1.3, 200), cells(0.5, 1.2, 200))


def scaled(reference, scale, shift=0.0):
    moved = {key: reference[key] * scale + shift for key in ("mean", "q05", "q95")}
    return {**moved, "sd": reference["sd"] * scale}


@pytest.mark.parametrize("start", [[0, 0], [1e-9, 1e-9], [1, 0], [0, 1], [1e3, 5], [-1, 1e-300]])
def test_any_start(start):
    assert_matches(gnm.fit(decay, T, Y, start, SIGMA, seed=0), EXACT, RUNS)


@pytest.mark.parametrize("units", [(1e-12, 1e9), (1e9, 1e-12), (1e-30, 1e-30), (1e40, 1e20)])
def test_any_units(units):
    a, k = units
    post = gnm.fit(decay, T / k, Y * a, [2 * a, 2 * k], SIGMA * a, seed=0)
    assert_matches(post, scaled(EXACT, np.array(units)), RUNS)


@pytest.mark.parametrize("origin", [0.0, 2_459_000.0])
def test_narrow_peak_far_from_zero(origin):
    t = np.linspace(-0.05, 0.05, 60)

    def peak(t, centre, width):
        return np.exp(-0.5 * ((t - centre) / width) ** 2)

    y = peak(t, 0, 0.01) + 0.03 * np.random.default_rng(1).standard_normal(len(t))
    exact = on_grid(
        lambda c, w: -0.5 * (((peak(t, c[..., None], w[..., None]) - y) / 0.03) ** 2).sum(axis=-1),
        cells(-0.002, 0.002, 200),
        cells(0.008, 0.012, 200),
    )
    post = gnm.fit(peak, t + origin, y, [origin + 0.005, 0.02], 0.03, seed=0)
    assert_matches(post, scaled(exact, 1, np.array([origin, 0])), RUNS)


def test_single_precision():
    def single(t, a, k):
        return np.float32(a) * np.exp(-np.float32(k) * t.astype(np.float32))

    assert_matches(gnm.fit(single, T, Y, [2, 2], SIGMA, seed=0), EXACT, RUNS)


@pytest.mark.slow
def test_ode_solved_to_a_tolerance():
    def solved(t, a, k):
        return solve_ivp(lambda _, y: -k * y, (0, 4), [a], t_eval=t, rtol=1e-6, atol=1e-6).y[0]

    assert_matches(gnm.fit(solved, T, Y, [2, 2], SIGMA, ess=1000, seed=0), EXACT, RUNS)


@pytest.mark.parametrize("error", [1e-7, 1e-5])
def test_model_with_erratic_last_digits(error):
    def rough(t, a, k):
        return decay(t, a, k) * (1 + error * np.sin(1e13 * (a + 3 * k) * (1 + t)))

    assert_matches(gnm.fit(rough, T, Y, [2, 2], SIGMA, seed=0), EXACT, RUNS)


@pytest.mark.parametrize("edge", [0.74, 0.82, 0.95])
def test_nan_in_part_of_the_space(edge):
    def partial(t, a, k):
        return decay(t, a, k) + 0 * np.sqrt(k - edge)

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        post = gnm.fit(partial, T, Y, [1, 1], SIGMA, seed=0)
    exact = on_grid(log_likelihood, cells(0.7, 1.4, 200), cells(edge, 1.2, 400))
    assert_matches(post, exact, RUNS)
    assert "NaN" in str(post)


@pytest.mark.parametrize("sigma", [SIGMA, None])
@pytest.mark.parametrize(
    ("model", "culprits"),
    [
        (lambda t, a, k, idle: decay(t, a, k), "idle"),
        (lambda t, left, right, k: decay(t, left * right, k), "left and right"),
        (lambda t, left, right, k: decay(t, left + right, k), "left and right"),
    ],
    ids=["no effect", "product", "sum"],
)
def test_parameters_that_the_data_cannot_fix(model, culprits, sigma):
    with pytest.warns(
        gnm.ConvergenceWarning, match=f"improper.* of {culprits}, .*bounds or a prior"
    ):
        post = gnm.fit(model, T, Y, [1, 1, 1], sigma, prior="flat", seed=0)
    assert not post.converged
    assert post.call_count < 30_000
    with pytest.warns(UserWarning, match=f"do not determine {culprits}:"):
        post = gnm.fit(model, T, Y, [1, 1, 1], sigma, seed=0)
    assert post.converged and post.call_count < 30_000


def test_bounds_make_an_idle_parameter_uniform():
    post = gnm.fit(
        lambda t, a, k, idle: decay(t, a, k),
        T,
        Y,
        [1, 1, 1],
        SIGMA,
        bounds={"idle": (0, 10)},
        seed=0,
    )
    uniform = {"mean": 5, "sd": 10 / np.sqrt(12), "q05": 0.5, "q95": 9.5}
    assert_matches(post, {key: np.append(EXACT[key], uniform[key]) for key in uniform}, RUNS)


@pytest.mark.slow
def test_bounds_make_a_product_proper():
    post = gnm.fit(
        lambda t, left, right: decay(t, left * right, 0.8),
        *(T, Y, [1, 1], SIGMA),
        bounds=(0.1, 10),
        vectorized=True,
        seed=0,
    )
    grid = cells(0.1, 10, 3000)
    shape = np.exp(-0.8 * T) / SIGMA
    exact = on_grid(
        lambda a, b: a * b * (shape @ Y / SIGMA - a * b * (shape @ shape) / 2), grid, grid
    )
    assert_matches(post, exact, RUNS)
