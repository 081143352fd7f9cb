"""The models of lmfit and astropy, quantities, pandas columns and SciPy's distributions."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import lmfit
import numpy as np
import pandas as pd
import pint
import pytest
from astropy.modeling import models as astropy_models
from astropy.table import MaskedColumn
from scipy import stats

import gnm
from exact import normal_limit
from monte_carlo import assert_matches, cells, on_grid, z_of_mean
from parts import build_prior

X = np.linspace(0.2, 10, 200)
E = np.random.default_rng(0).normal(size=len(X))
REGISTRY = pint.get_application_registry()
TRUE = {
    **{"amplitude": 3, "center": 4.5, "sigma": 0.9, "gamma": 0.3, "fraction": 0.4, "beta": 2},
    **{"expon": 2, "skew": 0.6, "q": 2, "sigma_r": 1.4, "decay": 2, "exponent": 0.7, "kt": 0.8},
    **{"center1": 3, "center2": 7, "sigma1": 0.5, "sigma2": 0.7, "frequency": 1.3, "shift": 1},
}
BUILT_IN = {
    name: kind
    for name, kind in lmfit.models.lmfit_models.items()
    if name not in ("Spline", "Expression", "Gaussian-2D")
}


def assert_like_lmfit(post, result):
    assert post.converged
    for name, parameter in result.params.items():
        draws = post[name].reshape(post.draws.shape[:2])
        if parameter.stderr and draws.std():
            pairs = (z := (draws - parameter.value) / parameter.stderr, 0), (z * z, 1)
            # A Student-t of 195 degrees of freedom is 1% wider, and no model is quite linear.
            assert all(
                abs(z_of_mean(*pair, reference_size=3000)) < normal_limit(500) for pair in pairs
            ), name


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (n not in ("Voigt", "Linear", "Step")))
        for n in BUILT_IN
    ],
)
def test_each_built_in_model_gives_the_values_and_errors_of_lmfit(name):
    model = BUILT_IN[name](
        **{"Polynomial": {"degree": 3}, "Step": {"form": "erf"}, "Rectangle": {"form": "erf"}}.get(
            name, {}
        )
    )
    params = model.make_params()
    for key, parameter in params.items():
        if not parameter.expr:
            parameter.value = TRUE.get(key, 1)
    x = X + 1 if name.startswith("Bose") else X
    if name.startswith("Bose"):
        params["center"].value = 0.2
    if name.startswith("Thermal"):  # its centre only scales its amplitude, so lmfit gives no errors
        params["center"].vary = False
    mu = model.eval(params, x=x)
    y = mu + 1e-4 * np.abs(mu).max() * (E + 1j * E[::-1] if np.iscomplexobj(mu) else E)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_like_lmfit(gnm.fit(model, x, y, params, seed=1), model.fit(y, params, x=x))


def test_a_composite_model_with_prefixes_constraints_and_bounds(tmp_path):
    model = (
        lmfit.models.GaussianModel(prefix="a_")
        + lmfit.models.GaussianModel(prefix="b_")
        + lmfit.models.ConstantModel()
    )
    params = model.make_params(a_amplitude=3, a_center=3, a_sigma=0.6, b_amplitude=2, c=0.5)
    params.add("gap", 4, min=3, max=5)
    params["b_center"].expr, params["b_sigma"].expr, params["c"].vary = (
        "a_center + gap",
        "a_sigma",
        False,
    )
    y, before = model.eval(params, x=X) + 0.01 * E, params.dumps()
    post = gnm.fit(model, X, y, params, seed=1, ess=500)
    assert params.dumps() == before and post.fixed == {"c": 0.5} and "b_center" not in post.names
    assert_like_lmfit(post, model.fit(y, params, x=X))
    np.testing.assert_allclose(post["b_center"], post.derive(lambda a_center, gap: a_center + gap))
    post.save(tmp_path / "a")
    np.testing.assert_array_equal(gnm.load(tmp_path / "a")["a_fwhm"], post["a_fwhm"])
    assert (
        "\na_fwhm" in str(post)
        and pickle.loads(pickle.dumps(post)).predict([3.0], draws=20).median > 2
    )
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(
            gnm.fit(model, X, y, params, seed=1, ess=500, executor=pool).draws, post.draws
        )


def test_a_model_of_lmfit_with_a_dict_or_no_parameters_and_its_objective():
    model = lmfit.models.GaussianModel()
    params = model.make_params(amplitude=3, center=4, sigma=1)
    y = model.eval(params, x=X) + 0.01 * E
    result, options = model.fit(y, params, x=X), {"seed": 1, "ess": 300}
    for p0 in (None, params.valuesdict()):
        assert_like_lmfit(gnm.fit(model, X, y, p0, **options), result)
    assert_like_lmfit(gnm.fit(lmfit.lineshapes.gaussian, X, y, params, **options), result)
    objective = lambda p, x: model.eval(p, x=x) - y  # noqa: E731
    assert_like_lmfit(
        gnm.fit_residuals(objective, params, args=(X,), noise="infer", **options), result
    )


def test_a_model_of_lmfit_with_two_predictors():
    model, (x, y) = lmfit.models.Gaussian2dModel(), np.mgrid[-3:3:15j, -3:3:15j].reshape(2, -1)
    params = model.make_params(amplitude=5, centerx=0.2, centery=-0.3, sigmax=1, sigmay=0.7)
    z = np.random.default_rng(0).normal(model.eval(params, x=x, y=y), 1e-3)
    assert_like_lmfit(
        gnm.fit(model, {"x": x, "y": y}, z, params, seed=1, ess=300), model.fit(z, params, x=x, y=y)
    )


@pytest.mark.slow
def test_a_model_of_astropy_with_units_and_fixed_tied_and_bounded_parameters():
    model = astropy_models.Gaussian1D(2 * u.Jy, 3 * u.um, 0.5 * u.um) + astropy_models.Gaussian1D(
        1 * u.Jy, 6 * u.um, 0.5 * u.um
    )
    model.mean_1.fixed, model.amplitude_1.bounds = True, (0, 0.9)
    model.stddev_1.tied = lambda own: own.stddev_0
    y = (model(X * u.um) + 0.02 * E * u.Jy).to(u.mJy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = gnm.fit(model, 1000 * X * u.nm, y, seed=1, ess=200)
    assert (
        post.names == ["amplitude_0", "mean_0", "stddev_0", "amplitude_1"]
        and model.mean_0 == 3 * u.um
    )
    assert abs(post["mean_0"].mean() - 3) < normal_limit(1) * post["mean_0"].std() < 0.02
    assert post[
        "amplitude_1"
    ].max() <= 0.9 and "sets an end of the interval of amplitude_1 (0.9)" in " ".join(
        str(post).split()
    )
    np.testing.assert_allclose(post["stddev_1"], post["stddev_0"])


Y = 3 * np.exp(-0.5 * X) + 0.05 * E


def decay(t, a, k):
    return a * np.exp(-k * t)


@pytest.fixture(scope="module")
def plain():
    return gnm.fit(decay, X, Y, [1, 1], 0.05, seed=1, ess=100)


@pytest.mark.parametrize(
    ("s", "ms", "volt", "mV"),
    [(u.s, u.ms, u.V, u.mV), (REGISTRY.s, REGISTRY.ms, REGISTRY.V, REGISTRY.mV)],
)
def test_units_are_converted(plain, s, ms, volt, mV):
    models = (
        decay,
        lambda t, a, k: 1000 * decay(t, a, k) * mV,
        lambda t, a, k: a * volt * np.exp(-k / s * t),
    )
    for f in models:
        post = gnm.fit(f, X * s, Y * volt, [1, 1], 50 * mV, seed=1, ess=100)
        np.testing.assert_allclose(post.mode, plain.mode, rtol=1e-6)
        ahead = post.predict(np.array([500.0]) * ms, sigma=50 * mV, draws=200)
        np.testing.assert_allclose(
            ahead.observation_band, plain.predict([0.5], draws=200).observation_band, rtol=0.01
        )
    top, bottom = post.plot_fit().axes
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("x (s)", "y (V)")
    for call in (
        lambda: post.predict(1 * volt),
        lambda: gnm.fit(decay, X, Y * volt, sigma=1 * s),
        lambda: gnm.fit(lambda t, a: a * np.ones(len(X)) * s, X * s, Y * volt),
    ):
        with pytest.raises(TypeError, match="does not convert to"):
            call()


def test_an_error_bar_in_another_scale_of_temperature_ignores_its_offset(plain):
    y, sigma = REGISTRY.Quantity(Y, "kelvin"), REGISTRY.Quantity(0.05, "degC")
    np.testing.assert_allclose(
        gnm.fit(decay, X, y, [1, 1], sigma, seed=1, ess=100).std, plain.std, rtol=1e-3
    )


def test_columns_give_their_names_units_and_masks():
    y = MaskedColumn(Y, "flux $a_$", mask=X > 9.99, unit="Jy")
    with pytest.warns(UserWarning, match="left out 1 of"):
        figure = gnm.fit(decay, pd.Series(X, name="time"), y, ess=100).plot_fit()
    figure.canvas.draw()
    assert (figure.axes[1].get_xlabel(), figure.axes[0].get_ylabel()) == ("time", "flux $a_$ (Jy)")


def test_a_model_that_needs_a_series_or_integers_gets_them(plain):
    for f, x in (
        (lambda t, a, k: decay(t.values, a, k), pd.Series(X)),
        (lambda i, a, k: decay(X[i], a, k), range(len(X))),
        (lambda t, a, k: decay(t[:, None], a, k)[:, 0], pd.Series(X)),
    ):
        post = gnm.fit(f, x, Y, [1, 1], 0.05, seed=1, ess=100)
        np.testing.assert_allclose(post.mode, plain.mode, rtol=1e-6)
        post.plot_fit()


def test_a_model_may_return_residuals_against_a_ydata_of_zero(plain):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        post = gnm.fit(lambda t, a, k: decay(t, a, k) - Y, X, 0, [1, 1], 0.05, seed=1, ess=100)
    np.testing.assert_allclose(post.mode, plain.mode, rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, pd.Series, pd.DatetimeIndex])
def test_an_infinite_sigma_and_a_missing_date_are_left_out(form):
    dates = np.datetime64("2020-01-01") + (X * 1e9).astype("m8[ns]")
    dates[5] = np.datetime64("NaT")

    def model(t, a, k):
        return decay(np.asarray((t - np.datetime64("2020-01-01")) / np.timedelta64(1, "s")), a, k)

    with pytest.warns(UserWarning, match="left out 2 of"):
        post = gnm.fit(
            model, form(dates), Y, [1, 1], np.where(X == 10, np.inf, 0.05), seed=1, ess=100
        )
    rows = ~np.isin(np.arange(200), [5, 199])
    np.testing.assert_allclose(
        post.mode, gnm.fit(decay, X[rows], Y[rows], [1, 1], 0.05, ess=100).mode, rtol=1e-6
    )


@pytest.mark.parametrize("outside", [np.nan, np.inf, np.float32("nan"), np.array([np.inf])])
def test_one_number_that_is_not_finite_is_a_rejection(outside):
    post = gnm.fit_residuals(
        lambda x: [x[0], x[0]] if x[0] > 0 else outside, [1.0], seed=1, ess=100
    )
    assert post.converged and post.draws.min() > 0


def newer(name, **parameters):
    skip = pytest.mark.skipif(not hasattr(stats, name), reason="it needs a newer SciPy")
    return pytest.param(getattr(stats, name, dict)(**parameters), (-3, 9), marks=skip, id=name)


@pytest.mark.parametrize(
    ("law", "bounds"),
    [
        (stats.vonmises(0.5), (2, 4)),
        (stats.vonmises(2, loc=2.5), None),
        (stats.foldnorm(1.5), None),
        (stats.exponnorm(2), (2.5, 20)),
        newer("Normal", mu=1, sigma=2),
        newer("Uniform", a=2, b=3.5),
        newer("Logistic"),
    ],
)
def test_a_prior_has_its_density(law, bounds):
    post = gnm.fit(lambda x, a: a + x, [0], [3], [3], 1, prior={"a": law}, bounds=bounds, seed=1)
    turn = getattr(getattr(law, "dist", None), "name", "") == "vonmises"
    limits = bounds or ((2.5 - np.pi, 2.5 + np.pi) if turn else (0, 12))
    axis = cells(*limits, 24_000)
    known = on_grid(lambda a: law.logpdf(a) + stats.norm.logpdf(3, a), axis)
    assert_matches(post, known, 7)
    value, error = post.log_evidence()
    assert (
        abs(value - known["log_integral"] + on_grid(law.logpdf, axis)["log_integral"])
        < normal_limit(7) * error
    )


@pytest.mark.parametrize(
    "law",
    [
        stats.exponnorm(1.5, 1e6, 1e-2),
        stats.foldcauchy(3),
        stats.geninvgauss(2, 1.5),
        stats.argus(1),
        stats.recipinvgauss(0.6),
    ],
)
def test_a_table_takes_the_place_of_a_search_for_each_quantile(law, monkeypatch):
    w = np.linspace(-4, 4, 9)
    expected, quantile = (
        law.ppf(stats.norm.cdf(w)),
        build_prior(["a"], None, {"a": law}).transform.quantiles[0],
    )
    monkeypatch.setattr(type(law.dist), "_ppf", None)
    np.testing.assert_allclose(quantile.score(expected), w, atol=1e-3)
    np.testing.assert_allclose(quantile.score(quantile.value(w)), w, atol=1e-5)
