"""A JAX model gives the same posterior, and is compiled once for each shape."""

import pickle

import noise_cases
import numpy as np
import pytest

import gnm
from exact import normal_limit
from gnm._density.target import Target
from gnm._model.compiled import Compiled
from gnm._model.model import Model
from gnm._noise.likelihood import IntegratedScales
from monte_carlo import assert_matches, cells, on_grid, z_scores
from parts import build_prior

jax = pytest.importorskip("jax")
jnp = jax.numpy
T = np.linspace(0, 3, 20)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.2, 20)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def known(rows=...):
    def log_p(height, rate):
        errors = height[..., None] * np.exp(-rate[..., None] * T[rows]) - Y[rows]
        return -0.5 * ((errors / 0.2) ** 2).sum(axis=-1)

    return on_grid(log_p, cells(2, 4, 200), cells(0.3, 1.5, 200))


def test_a_curve_in_double_precision_that_leaves_the_settings_alone():
    traced = []

    def model(t, height, rate):
        traced.append(height.dtype)
        return decay(t, height, rate)

    post = gnm.fit(model, T, Y, [1, 1], 0.2, jac="jax", seed=1)
    assert_matches(post, known())
    assert set(traced) == {np.dtype(float)} and len(traced) <= 12 and jnp.ones(1).dtype == "float32"
    again = pickle.loads(pickle.dumps(post)).predict([1.0, 2.0]).median
    np.testing.assert_allclose(again, post.predict([1.0, 2.0]).median)
    post.plot_fit()


@pytest.mark.slow
def test_residuals_missing_data_fixed_parameters_and_other_noise():
    post = gnm.fit_residuals(
        lambda p, y: (decay(T, *p) - y) / 0.2, [1, 1], args=(Y,), jac="jax", seed=1
    )
    assert_matches(post, known(), 3)
    with pytest.warns(UserWarning, match="left out 1"):
        post = gnm.fit(
            lambda t, height, rate, floor: decay(t, height, rate) + floor, T,
            np.where(T == 0, np.nan, Y), [1, 1], 0.2, fixed={"floor": 0}, jac="jax", seed=1,
        )  # fmt: skip
    assert_matches(post, known(T > 0), 3)
    kind = noise_cases.KINDS["errors on x"]
    post = gnm.fit(
        lambda t, rate: decay(t, 12, rate), noise_cases.T, kind.y, jac="jax", seed=1, **kind.options
    )
    assert_matches(post, on_grid(noise_cases.log_posterior("errors on x"), cells(0.1, 2, 500)), 3)


@pytest.mark.slow
def test_complex_data():
    y = np.exp(2j * T) + np.random.default_rng(0).normal(0, 0.01, (20, 2)) @ [1, 1j]
    post = gnm.fit(lambda t, w: jnp.exp(1j * w * t), T, y, [1.9], jac="jax", seed=1)
    assert abs(post.mean[0] - 2) < 5 * post.std[0] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("sets", "searched"), [(2, "wide"), (25, "sets")])
def test_complex_data_and_many_sets(sets, searched):
    """Each height enters linearly, so the posterior of the frequency has a closed form."""
    t, by = np.tile(T, sets), np.repeat(np.arange(sets), len(T))
    errors = np.random.default_rng(0).normal(0, 0.1, (len(t), 2)) @ [1, 1j]
    y = np.linspace(1, 2, sets)[by] * np.exp(2j * t) + errors

    def wave(t, height, w):
        return height * jnp.exp(1j * w * t)

    def log_p(height, w):
        sums = (np.exp(-1j * w[..., None] * T) @ y.reshape(sets, -1).T).real
        first = height * sums[..., 0] - len(T) * height**2 / 2
        return (first + (sums[..., 1:] ** 2).sum(axis=-1) / (2 * len(T))) / 0.1**2

    post = gnm.fit(wave, t, y, [1, 1.9], 0.1, by=by, local="height", jac="jax", seed=1)
    assert post.converged and post._record.searched == searched
    draws = np.stack([post[name].reshape(post.draws.shape[:2]) for name in ("height[0]", "w")], 2)
    z = z_scores(draws, on_grid(log_p, cells(0.8, 1.2, 200), cells(1.94, 2.06, 400)))
    assert np.abs(z).max() < normal_limit(2 * z.size)


@pytest.mark.parametrize("groups", [np.zeros(20, int), np.arange(20) % 2])
def test_reverse_mode_gives_the_gradient(groups):
    model, prior = Model(Compiled(lambda p: decay(T, *p) - Y)), build_prior(["a", "b"], None, None)
    u = np.array([[3.0, 0.7], [2.5, 1.0]])
    model.evaluate(u, False)
    target = Target(model, prior.gaussian, prior.transform, IntegratedScales(groups))
    misfit, G = target.linearise(u).weighted()
    np.testing.assert_allclose(target.gradient(u)[1], -np.einsum("kij,ki->kj", G, misfit))


@pytest.mark.parametrize("f", [lambda t, a: np.exp(a * t), lambda t, a: a * t if a > 0 else t])
def test_a_model_that_cannot_be_traced_says_what_to_change(f):
    with pytest.raises(TypeError, match="JAX cannot trace the model"):
        gnm.fit(f, T, Y, jac="jax")


def by_odeint(t, height, rate):
    from jax.experimental.ode import odeint

    return odeint(lambda y, _, k: -k * y, height, jnp.asarray(t), rate, mxstep=1000)


def by_diffrax(t, height, rate):
    diffrax = pytest.importorskip("diffrax")
    term, saved = diffrax.ODETerm(lambda _, y, k: -k * y), diffrax.SaveAt(ts=t)
    steps = diffrax.PIDController(1e-7, 1e-9)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 3, 0.1, height, rate, saveat=saved, stepsize_controller=steps
    ).ys


@jax.custom_vjp
def own_exp(z):
    return jnp.exp(z)


own_exp.defvjp(lambda z: (jnp.exp(z),) * 2, lambda value, slope: (value * slope,))


def by_custom_vjp(t, height, rate):
    return height * own_exp(-rate * t)


def by_while_loop(t, height, rate):
    step = lambda state: (state[0] + 1, state[1] * jnp.exp(-rate * t / 2))  # noqa: E731
    return jax.lax.while_loop(lambda state: state[0] < 2, step, (0, height + 0 * t))[1]


@pytest.mark.slow
@pytest.mark.parametrize("f", [by_odeint, by_diffrax, by_custom_vjp, by_while_loop])
def test_a_model_with_only_one_mode_of_differentiation(f):
    points, weights = np.array([[3.0, 0.7], [2.5, 1.0]]), np.ones((2, 1))
    own, plain = (Compiled(lambda p, g=g: g(T, *p)) for g in (f, decay))
    np.testing.assert_allclose(own(points, True, 20).J, plain(points, True, 20).J, atol=1e-4)
    np.testing.assert_allclose(*(g.gradient(points, weights)[1] for g in (own, plain)), rtol=1e-4)
    assert_matches(gnm.fit(f, T, Y, [1, 1], 0.2, jac="jax", seed=1, ess=100), known(), 4)


def test_a_model_with_neither_mode_is_refused():
    with pytest.raises(TypeError, match="JAX cannot differentiate"):
        gnm.fit(lambda t, a: by_while_loop(t, own_exp(a), a), T, Y, jac="jax")


@pytest.mark.slow
def test_a_solver_that_gives_up_rejects_only_its_own_point():
    function, points = Compiled(lambda p: by_diffrax(T, *p)), np.ones((5, 2))
    points[3, 1] = 1e9
    output = function(points, False, 20)
    assert output.inside.tolist() == [True, True, True, False, True] and len(output.errors) == 1
    assert np.isnan(function.gradient(points, np.ones((5, 1)))[1][:, 0]).tolist() == [0, 0, 0, 1, 0]
    with pytest.raises(Exception, match="maximum number of solver steps"):
        function(points[3:4], False, None)


GROUP = np.arange(20) % 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "x"),
    [
        (lambda i, a, k: decay(T[i], a, k), np.arange(20)),
        (lambda i, a, k: decay(T, a, k)[i], list(range(20))),
        (lambda x, a, k: decay(x[1], jnp.array([a, a])[x[0]], k), (GROUP, T)),
        (lambda x, a, k: decay(x["t"], jnp.array([a, a])[x["g"]], k), {"g": GROUP, "t": T}),
    ],
)
def test_whole_numbers_in_x_may_be_an_index(f, x):
    post = gnm.fit(f, x, Y, [1, 1], 0.2, jac="jax", seed=1, ess=100)
    assert_matches(post, known(), 4)
    np.testing.assert_allclose(post.predict(x).median, decay(T, *post.mode), atol=0.05)
