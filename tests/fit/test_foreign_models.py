"""The models of lmfit and astropy mean in gnm what they mean in their own libraries."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import lmfit
import numpy as np
import pandas as pd
import pytest
from astropy.modeling import fitting
from astropy.modeling import models as astropy_models
from lmfit.models import ConstantModel, ExpressionModel, Gaussian2dModel, GaussianModel
from scipy import stats

import gnm
from gnm._data.foreign import adapt
from monte_carlo import assert_matches, cells, on_grid

X = np.linspace(0.2, 10, 60)
T = np.cos(3 * X)
E = np.random.default_rng(0).normal(size=len(X))
PEAK = lmfit.lineshapes.gaussian(X, 3, 4.5, 0.9) + 0.01 * E
QUICK = {"seed": 1, "ess": 50, "starts": 0}


def at_start(model, x, y=PEAK, p0=None):
    """The adapter, and its values at its start."""
    f, _ = adapt(model, p0, x, y)
    return f, f(x, *((f.fixed | f.p0).get(name, 1.0) for name in f.names))


@pytest.mark.parametrize("prefix", ["", "a_"])
@pytest.mark.parametrize("summed", [False, True])
def test_hints_outrank_the_guess(prefix, summed):
    model = lmfit.models.PseudoVoigtModel(prefix=prefix)
    model.set_param_hint("center", value=4, vary=False)
    model.set_param_hint("sigma", min=1.5, max=3)
    model.set_param_hint("fraction", expr=f"{prefix}sigma / 4")
    f, _ = at_start(model + ConstantModel() if summed else model, X)
    assert f.fixed == {prefix + "center": 4} and f.bounds[prefix + "sigma"] == (1.5, 3)
    assert prefix + "fraction" in f.computed and f.p0[prefix + "amplitude"] != 1
    model.set_param_hint("amplitude", value=7)
    assert at_start(model, X)[0].p0[prefix + "amplitude"] == 7


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda v: pd.Series(v, index=np.arange(len(v)) * 2 + 100),
        lambda v: np.append(v, np.nan),
        lambda v: np.ma.masked_equal(np.append(v, 1e9), 1e9),
        lambda v: v[::-1] * u.m,
        lambda v: v.reshape(6, 10),
    ],
)
def test_the_guess_takes_data_in_any_form(form):
    expected = adapt(GaussianModel(), None, X, PEAK)[0].p0
    assert adapt(GaussianModel(), None, form(X), form(PEAK))[0].p0 == pytest.approx(expected)


def test_a_variable_of_another_name_and_a_gap_in_x():
    model = lmfit.Model(lambda t, a, b: a * t + b)
    with pytest.warns(UserWarning, match="left out 1"):
        post = gnm.fit(model, [np.nan, *X[1:]], list(2 * X + 1 + 0.01 * E), **QUICK)
    np.testing.assert_allclose(post.mode, [2, 1], atol=0.02)


@pytest.mark.parametrize(
    "limit",
    [{"bounds": {"amplitude": (2.9, 3.1)}}, {"prior": {"amplitude": stats.uniform(2.9, 0.2)}}],
)
def test_the_guess_gives_way_to_bounds_and_priors(limit):
    post = gnm.fit(GaussianModel(), X, PEAK, **limit, **QUICK)
    np.testing.assert_allclose(post.mode, [3, 4.5, 0.9], atol=0.03)


def plane(x, t, a=2.0, b=3.0):
    return a * x + b * t


def test_several_variables_never_swap():
    model = lmfit.Model(plane, independent_vars=["x", "t"])
    table = pd.DataFrame({"t": T, "other": E, "x": X})
    named = [{"t": T, "x": X}, table, table.to_records()]
    for x in [(X, T), np.array([X, T]), *named]:
        np.testing.assert_allclose(at_start(model, x)[1], plane(X, T))
    for whole in (model + ConstantModel(), ConstantModel() + model):
        for x in named:
            np.testing.assert_allclose(at_start(whole, x)[1], plane(X, T))
        with pytest.raises(TypeError, match="give it as a dict"):
            gnm.fit(whole, (X, T), PEAK)
    for x in (X, (X, T, E), np.array([X, T]).T, table[["x", "other"]]):
        with pytest.raises(TypeError, match=r"xdata must hold .* \{'x': \.\.\., 't': \.\.\.\}"):
            gnm.fit(model, x, PEAK)


@pytest.mark.parametrize("model", [Gaussian2dModel(), Gaussian2dModel() + ConstantModel()])
def test_an_image_on_a_pair_of_grids(model):
    x, y = np.meshgrid(np.linspace(-3, 3, 10), np.linspace(-2, 4, 6))
    z = lmfit.lineshapes.gaussian2d(x, y, 5, 0.3, 1, 0.8, 1.2) + 1e-3 * E.reshape(6, 10)
    post = gnm.fit(model, (x, y), z, **QUICK)
    np.testing.assert_allclose(post.mode[:5], [5, 0.3, 1, 0.8, 1.2], atol=0.03)


def test_a_table_is_one_variable_or_holds_it():
    table = pd.DataFrame({"x": X, "t": T})
    reader = lmfit.Model(lambda x, a=2.0: a * x["x"] + x["t"])
    np.testing.assert_allclose(at_start(reader, table)[1], 2 * X + T)
    post = gnm.fit(GaussianModel(), table, PEAK, **QUICK)
    np.testing.assert_allclose(post.mode, [3, 4.5, 0.9], atol=0.03)


def test_what_lmfit_would_take_in_silence():
    with pytest.raises(ValueError, match="'sigma', which would replace"):
        gnm.fit(GaussianModel(), {"x": X, "sigma": E}, PEAK)
    with pytest.warns(UserWarning, match="holds the model's sigma"):
        at_start(GaussianModel(), X, p0=lmfit.create_params(amplitude=1, center=2))
    with pytest.warns(UserWarning, match="holds the model's y"):
        at_start(Gaussian2dModel(), {"x": X, "Y": T})


def test_a_chain_of_expressions_reaches_a_function_of_keywords():
    params = lmfit.create_params(a=1, c=0, b={"expr": "2 * a"})
    params["c"].expr = "2 * b"
    f, _ = adapt(lmfit.Model(lambda x, **k: k["c"] * x), params, X, PEAK)
    np.testing.assert_allclose(f(X, 5.0), 20 * X)


def test_threads_do_not_share_the_values_of_an_expression_model():
    f, _ = at_start(ExpressionModel("sin(x) * 0 + a"), np.arange(1e5))
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda a: f(np.arange(1e5), a)[0], range(40))
    assert list(found) == list(range(40))


def mixture(x, f1, f2, f3):
    return f1 * x + f2 * np.cos(3 * x) + f3


def fractions(start):
    own = {"value": start, "min": 0, "max": 1}
    return lmfit.create_params(f1=dict(own), f2=dict(own), f3={"expr": "1 - f1 - f2", "min": 0})


@pytest.mark.slow
@pytest.mark.parametrize(("start", "objective"), [(0.3, False), (0.8, False), (0.8, True)])
def test_a_bound_on_an_expression_cuts_the_prior(start, objective):
    y, options = mixture(X, 0.6, 0.45, -0.05) + 0.3 * E, {"seed": 1, "ess": 500}
    if objective:
        fun = lambda p: (mixture(X, **p.valuesdict()) - y) / 0.3  # noqa: E731
        post = gnm.fit_residuals(fun, fractions(start), **options)
    else:
        post = gnm.fit(lmfit.Model(mixture), X, y, fractions(start), 0.3, **options)

    def log_p(a, b):
        mu = mixture(X, a[..., None], b[..., None], (1 - a - b)[..., None])
        return np.where(a + b <= 1, -0.5 * (((mu - y) / 0.3) ** 2).sum(axis=-1), -np.inf)

    assert post["f3"].min() > 0
    assert_matches(post, on_grid(log_p, cells(0.55, 0.65, 301), cells(0.1, 0.5, 400)), 3)


def test_a_start_moves_within_the_bounds_of_an_expression_or_is_refused():
    f, _ = adapt(mixture, fractions(0.8), X, PEAK)
    assert np.isnan(f(X, 0.8, 0.8))
    for p0 in (None, [0.9, 0.7], {"f1": 1, "f2": 1}):
        assert 0.8 < sum(f.options(p0, None, None)[0].values()) < 1
    with pytest.raises(ValueError, match="p0 must keep f3 = 1 - f1 - f2 within"):
        gnm.fit(mixture, X, PEAK, fractions(0.8), fixed={"f1": 0.9}, bounds={"f2": (0.5, 1)})


def test_an_objective_with_a_jacobian_and_a_bound_on_an_expression():
    y, J = mixture(X, 0.6, 0.45, -0.05) + 0.3 * E, np.array([X - 1, T - 1]).T / 0.3
    fun = lambda p: (mixture(X, **p.valuesdict()) - y) / 0.3  # noqa: E731
    post = gnm.fit_residuals(fun, fractions(0.3), jac=lambda p: J, **QUICK)
    assert post.converged and post["f3"].min() > 0


def test_an_old_pickle_lacks_the_newer_attributes():
    model = lmfit.Model(plane, independent_vars=["x", "t"]) + ConstantModel()
    f, _ = adapt(model, model.make_params(), {"x": X, "t": T}, PEAK)
    del f._variables, f._limits
    np.testing.assert_allclose(f((T, X), 2, 3, 0), plane(X, T))


def lines(count, x_unit=1, y_unit=1):
    parts = (astropy_models.Gaussian1D(y_unit * 1, x_unit * 3, x_unit * 0.5) for _ in range(count))
    return sum(parts, next(parts))


@pytest.mark.parametrize("y_unit", [u.Jy, u.mJy])
def test_a_tie_on_a_model_with_units_means_what_it_does_to_astropy(y_unit):
    model = lines(2, u.um, u.Jy)
    model.mean_1.tied = lambda m: m.mean_0 + 2
    model.amplitude_1.tied = lambda m: m.amplitude_0 / 2 + 0.1
    model.stddev_1.tied = lambda m: m.stddev_0
    x = (X * u.um).to(u.nm)
    y = (np.exp(-2 * (X - 3) ** 2) + np.exp(-2 * (X - 5) ** 2) / 2 + 0.01 * E) * u.Jy
    best = fitting.TRFLSQFitter()(model, x, y.to(y_unit), estimate_jacobian=True)
    f, _ = adapt(model, None, x, y.to(y_unit))
    values = [getattr(best, name).quantity.to_value(f.units[name]) for name in f.names]
    assert u.allclose(f(x, *values), best(x), rtol=1e-6)


@pytest.mark.slow
def test_a_fit_with_ties_that_need_units_and_ties_that_refuse_them():
    model = lines(2, u.um, u.Jy)
    model.mean_1.tied = lambda m: m.mean_0 + 2
    model.stddev_1.tied = lambda m: m.stddev_0 + 100 * u.nm
    y = (np.exp(-2 * (X - 3) ** 2) + np.exp(-((X - 5) ** 2) / 0.72) + 0.01 * E) * u.Jy
    post = gnm.fit(model, X * u.um, y, **QUICK)
    np.testing.assert_allclose(post["mean_1"], post["mean_0"] + 2)
    np.testing.assert_allclose(post["stddev_1"], post["stddev_0"] + 0.1)
    assert abs(pickle.loads(pickle.dumps(post)).predict([5.0], draws=5).median - 1) < 0.05


def test_a_tie_whose_meaning_depends_on_the_unit_warns():
    model = lines(2, u.um, u.Jy)
    model.amplitude_1.tied = lambda m: 500
    with pytest.warns(UserWarning, match="its result is in 'mJy'"):
        f, _ = adapt(model, None, X * u.um, PEAK * u.mJy)
    assert f.compute(list(f.p0.values())) == pytest.approx([0.5])


def test_ties_hold_in_any_order_or_are_refused():
    model = lines(3)
    model.mean_0.tied, model.mean_1.tied = lambda m: m.mean_1 - 1, lambda m: m.mean_2 - 1
    f, _ = adapt(model, None, X, PEAK)
    for mean in (7.0, 4.0):
        assert f.compute(list((f.p0 | {"mean_2": mean}).values())) == [mean - 2, mean - 1]
    model.mean_2.tied = lambda m: m.mean_0
    with pytest.raises(ValueError, match="depend on themselves"):
        gnm.fit(model, X, PEAK)


def test_the_inputs_of_astropy_go_by_name_and_its_other_constraints_warn():
    model = astropy_models.Planar2D(2, 3, 0)
    for x in ({"y": T, "x": X}, pd.DataFrame({"y": T, "x": X}), (X, T)):
        np.testing.assert_allclose(at_start(model, x)[1], plane(X, T))
    with pytest.warns(UserWarning, match="ineqcons are not applied"):
        at_start(astropy_models.Linear1D(ineqcons=[lambda p: p[0]]), X)


# The truth, and a start beside it, for every built-in model.
OF_LMFIT = {
    **{"amplitude": 3, "center": 4.5, "sigma": 0.9, "gamma": 0.3, "fraction": 0.4, "beta": 2},
    **{"expon": 2, "skew": 0.6, "q": 2, "sigma_r": 1.4, "decay": 2, "exponent": 0.7, "kt": 0.8},
    **{"center1": 3, "center2": 7, "sigma1": 0.5, "sigma2": 0.7, "frequency": 1.3, "shift": 1},
    **{"centerx": 4.5, "centery": 4, "sigmax": 1.5, "sigmay": 2},
}
OF_ASTROPY = {
    **dict.fromkeys(["mean", "x_0", "x_mean", "x_break"], 4.5),
    **{"amplitude": 3, "y_0": 4, "y_mean": 4, "x_stddev": 1.5, "y_stddev": 2, "theta": 0.4},
    **{"ellip": 0.3, "r_eff": 2, "r_core": 2, "r_tide": 12, "alpha_2": 2, "x_cutoff": 4, "tau": 4},
    **{"width": 2.3, "x_width": 3.3, "y_width": 4.3, "R_0": 2.6, "radius": 3, "a": 3, "b": 2},
    **{"delta": 0.3, "frequency": 0.2, "phase": 0.1, "m_star": 5, "r_in": 1.5, "c": 0.3},
    **{"temperature": 5000, "mass": 2e15, "concentration": 8, "redshift": 0.6},
}
GRID = np.mgrid[0.2:10:12j, 0.2:9:10j].reshape(2, -1)
ASTROPY = [  # without base classes, and those that have no parameters
    name
    for name, kind in vars(astropy_models).items()
    if isinstance(kind, type)
    and getattr(kind, "fittable", None) is True
    and name not in ("Identity", "Mapping", "Spline1D", "OrthoPolynomialBase", "PolynomialModel")
]


def noisy(mu):
    errors = np.random.default_rng(0).normal(size=(2, len(mu)))
    return mu + 0.01 * np.abs(mu).max() * (
        errors[0] + 1j * errors[1] if mu.dtype.kind == "c" else errors[0]
    )


def lmfit_case(name, started, summed):
    options = {
        "Polynomial": {"degree": 3},
        "Spline": {"xknots": np.linspace(0, 10.5, 6)},
        "Expression": {"expr": "amplitude * exp(-x / decay)"},
    }
    model = lmfit.models.lmfit_models[name](**options.get(name, {}))
    model = model + ConstantModel(prefix="floor_") if summed else model
    x = dict(zip("xy", GRID, strict=True)) if "y" in model.independent_vars else {"x": X}
    true = OF_LMFIT | ({"center": -0.5} if name.startswith(("Bose", "Thermal")) else {})
    true |= {"center": 1, "sigma": 0.4} if name.startswith("Log") else {}
    free = [key for key, p in model.make_params().items() if not p.expr]
    y = noisy(model.eval(model.make_params(**{k: true.get(k, 0.5) for k in free}), **x))
    p0 = model.make_params(**{k: 1.1 * true.get(k, 0.5) for k in free}) if started else None
    try:
        own = p0 or (model.make_params() if summed else model.guess(y, **x))
        best = model.fit(y, own, **x).best_fit
    except (TypeError, ValueError, NotImplementedError):
        best = np.inf
    return model, tuple(x.values()) if len(x) > 1 else X, y, p0, best


def astropy_case(name, started, summed):
    kind = getattr(astropy_models, name)
    degrees = {"degree": 2}
    if name[:-2] in ("Chebyshev", "Hermite", "Legendre") and name.endswith("2D"):
        degrees = {"x_degree": 1, "y_degree": 2}
    polynomial = name[:-2] in ("Chebyshev", "Hermite", "Legendre", "Polynomial")

    def made(factor):
        model = kind(**degrees) if polynomial else kind()
        for key in model.param_names if factor else ():
            getattr(model, key).value = factor * OF_ASTROPY.get(key, 0.7)
        if name.startswith("Arc") and factor:
            model.amplitude = 12 * factor
        if not summed:
            return model
        alone = model(*x)
        floor = 0.5 * (factor or 2) * getattr(alone, "unit", 1)
        return model + (astropy_models.Const1D, astropy_models.Const2D)[len(x) - 1](floor)

    x = [*GRID] if kind.n_inputs == 2 else [X]
    x = {"BlackBody": [X * 1e14 * u.Hz], "NFW": [100 * X * u.kpc]}.get(name, x)
    y = made(1)(*x)
    y, model = noisy(y) if not hasattr(y, "unit") else noisy(y.value) * y.unit, made(1.1 * started)
    best = []
    for fitter in (fitting.TRFLSQFitter(), fitting.LinearLSQFitter()):
        try:
            best.append(fitter(model, *x, y)(*x))
        except Exception:
            continue
    best = min(best, key=lambda mu: np.sum(abs(mu - y) ** 2), default=np.inf * y)
    return model, tuple(x) if len(x) > 1 else x[0], y, None, best


# Names, and whether they are in a sum, whose search takes many calls when it has no start.
SEARCHED = 0.9  # the share of max_calls that a search may take
LONG = {("Thermal Distribution", True), ("AiryDisk2D", True), ("Schechter1D", False)}
LONG |= {("GeneralSersic2D", False)}


def at_mode(model, post, x):
    """By the model's own library."""
    values = post.fixed | dict(zip(post.names, post.mode, strict=True))
    x = x if isinstance(x, tuple) else (x,)
    if isinstance(model, lmfit.Model):
        params = model.make_params(**values)
        return model.eval(params, **dict(zip("xy", x, strict=False)))
    model = model.copy()
    model.parameters = [values[name] for name in model.param_names]
    return model(*x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*lmfit.models.lmfit_models, *ASTROPY])
def test_each_built_in_model_fits_as_well_as_in_its_own_library(name):
    case = astropy_case if name in ASTROPY else lmfit_case
    for started, summed in itertools.product([True, False], repeat=2):
        model, x, y, p0, best = case(name, started, summed)
        if not started and name in ("ArcSine1D", "ArcCosine1D"):  # undefined at their defaults
            with pytest.raises(ValueError, match="give a p0 at which it is defined"):
                gnm.fit(model, x, y)
            continue
        calls = 500 if name in ("BlackBody", "NFW") else 1500
        calls = 400 if started and name != "Tangent1D" else calls
        calls = 20_000 if not started and (name, summed) in LONG else calls
        post = gnm.fit(model, x, y, p0, seed=1, ess=50, max_calls=round(calls / SEARCHED))
        found, own = (np.sum(abs(mu - y) ** 2) for mu in (at_mode(model, post, x), best))
        # From its guess, the search stops on the bound gamma = 0, where the slope vanishes.
        missed = (name, started, summed) == ("Damped Harmonic Oscillator", False, False)
        assert found < (1.05 if missed else 1.01) * own, (started, summed)
