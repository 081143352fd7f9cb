"""`gnm.fit(f, x, y, p0)` with no bounds: the default prior, open ends, copies and far failures."""

import pickle
import re
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import gnm
from gnm._density.flat_top import FlatTop
from gnm._settings import SETTINGS
from monte_carlo import assert_matches, of_distributions, z_of_mean

T = np.linspace(0, 4, 30)
slow = pytest.mark.slow


def noise(sd, x):
    return np.random.default_rng(0).normal(0, sd, len(x))


def fit(*arguments, function=gnm.fit, **options):
    """The result, and gnm's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = function(*arguments, **{"seed": 1} | options)
    return post, [str(w.message) for w in caught if issubclass(w.category, UserWarning)]


def quiet(*arguments, **options):
    post, said = fit(*arguments, **options)
    assert post.converged and not said and not post.open_ends, str(post)
    return post


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def saturation(x, top, k):
    return top * x / (k + x)


def unsaturated(scale=1.0, **options):
    x = np.linspace(0.1, 2, 20)
    y = saturation(x, 100, 200) + noise(0.05, x)
    return fit(saturation, x * scale, y / scale, [1 / scale, scale], **options)


def test_the_map_makes_a_flat_top_with_tails_of_the_inverse_square():
    top = FlatTop(np.array([[-1.0], [2.0]]), np.array([[0.5], [3.0]]), np.zeros(1), np.zeros(1))
    w = np.linspace(*top.bounds, 1001)
    x = top.value(w)
    np.testing.assert_allclose(top.score(x), w, atol=1e-12)
    density = np.where(x < -1, (1 - (x + 1) / 0.5) ** -2, (1 + np.maximum(x - 2, 0) / 3) ** -2)
    np.testing.assert_allclose(1 / top.slope(w), density)
    inner = w[100:-100]
    slope = (top.value(inner + 1e-7) - top.value(inner - 1e-7)) / 2e-7
    np.testing.assert_allclose(slope, top.slope(inner), rtol=1e-5)


@pytest.mark.parametrize("points", [4, 5, 30])
def test_a_line_has_the_posterior_of_a_flat_prior(points):
    """Its intercept is near zero, and with few points its tails are heavy."""
    x = np.arange(float(points))
    y = x + noise(0.3, x)
    best, covariance = np.polyfit(x, y, 1, cov=True)
    post = quiet(lambda x, b, a: a + b * x, x, y, ess=8000)
    for j, draws in enumerate(post.draws.transpose(2, 0, 1)):
        law = stats.t(points - 2, best[j], np.sqrt(covariance[j, j]))
        for level in (0.025, 0.5, 0.975):
            assert abs(z_of_mean(draws < law.ppf(level), level)) < 4


def test_a_parameter_with_no_effect_follows_its_stated_prior():
    post, _ = fit(lambda t, a, idle: a + 0 * idle * t, T, noise(0.1, T), [1, 2], ess=8000)
    assert post.open_ends == {"idle": "both"}
    stated = re.fullmatch(
        r"flat from 0 to (.*), and falling off above", post.default_priors["idle"]
    )
    top = float(stated[1])
    scale = SETTINGS.tail_length * (top - 2)  # the tail holds 95% of this length
    whole = top + 0.95 * scale
    for edge, length in (top / 2, top / 2), (top, top), (top + scale, top + scale / 2):
        assert abs(z_of_mean(post.draws[:, :, 1] < edge, length / whole)) < 4


def test_data_with_no_saturation_give_a_limit_and_the_slope():
    post, (said,) = unsaturated()
    assert post.converged and post.open_ends == {"top": "upper", "k": "upper"}
    assert "do not determine top and k" in said and "only a combination" in said
    assert 5 < post.interval()[0, 1] < 60
    slope = post.derive(lambda top, k: top / k)
    assert abs(slope.mean() - 0.5) < 3 * slope.std() < 0.06
    assert np.ptp(post.predict([1.0]).curve_band) < 0.05


def test_a_limit_is_all_that_the_tables_show(tmp_path):
    post = unsaturated()[0]
    post.save(tmp_path / "a.gnm")
    for result in post, gnm.load(tmp_path / "a.gnm"), pickle.loads(pickle.dumps(post)):
        lines = str(result).splitlines()
        assert lines[0].startswith("Converged, but the data do not determine top and k")
        _, mean, sd, low, high, *_ = next(line for line in lines if line[:2] == "k ").split()
        assert (mean, sd, high) == ("-", "-", "open") and float(low) > 5
        assert (result.open_ends, result.default_priors) == (post.open_ends, post.default_priors)
    row = post.summary().to_pandas().loc["k"]
    assert np.isnan([row["mean"], row["sd"]]).all() and row["97.5%"] == np.inf
    assert f"k & -- & $> {low}$" in post.summary().to_latex()


def assert_same_limit(post, draws):
    assert abs(z_of_mean(draws < post.interval()[0, 1], 0.025, post.tail_ess[1])) < 4


def test_a_limit_does_not_depend_on_the_seed():
    post, other = unsaturated()[0], unsaturated(seed=2)[0]
    assert other.default_priors == post.default_priors
    assert_same_limit(post, other.draws[:, :, 1])


@pytest.mark.xfail(reason="rounding picks the bisection's bracket, and so can move a limit by 15%")
def test_a_limit_does_not_depend_on_the_units():
    assert_same_limit(unsaturated()[0], unsaturated(1e6)[0].draws[:, :, 1] / 1e6)


def test_flat_refuses_an_improper_posterior_and_the_evidence_needs_a_prior():
    post, (said,) = unsaturated(prior="flat")
    assert not post.converged and "improper" in said and not post.default_priors
    with pytest.raises(ValueError, match="evidence needs a proper prior"):
        unsaturated()[0].log_evidence()
    with pytest.raises(ValueError, match='prior must be "flat"'):
        unsaturated(prior="uniform")


def test_a_checkpoint_keeps_its_prior(tmp_path):
    path, whole = tmp_path / "a.gnm", unsaturated()[0]
    assert not unsaturated(checkpoint=path, max_calls=whole.call_count * 2 // 3)[0].converged
    with pytest.raises(ValueError, match='differs in its prior \\("flat"'):
        unsaturated(checkpoint=path, prior="flat")
    post = unsaturated(checkpoint=path)[0]
    assert post.converged and post.default_priors == whole.default_priors


def test_the_priors_of_the_noise_are_stated():
    post = quiet(decay, T, decay(T, 2, 1, 0) + noise(0.1, T), [2, 1, 0], 0.1, noise="jitter")
    assert post.default_priors["jitter"] == "half-Cauchy of scale 0.1"
    assert list(post.default_priors) == ["a", "k", "c", "jitter"]


@pytest.mark.parametrize("join", [np.add, np.multiply], ids=["straight", "curved"])
def test_a_flat_direction_is_named_and_the_rest_is_right(join):
    y = decay(T, 3, 0.8, 0) + noise(0.1, T)
    post, (said,) = fit(lambda t, a, b, k: decay(t, join(a, b), k, 0), T, y, [1, 1, 1])
    assert post.converged and post.open_ends == {"a": "both", "b": "both"}
    assert "Of a and b, only a combination" in said
    known = quiet(lambda t, a, k: decay(t, a, k, 0), T, y, [1, 1], ess=10_000)
    height = post.derive(lambda a, b: join(a, b)).reshape(post.draws.shape[:2])
    assert abs(z_of_mean(height, known.mean[0], 10_000)) < 4


def test_residuals_get_the_default_prior_and_a_density_does_not():
    y = decay(T, 1, 50, 0.2) + noise(0.05, T)
    residuals = lambda p: (decay(T, *p) - y) / 0.05  # noqa: E731
    post, _ = fit(residuals, [1, 5, 0], names=["a", "k", "c"], function=gnm.fit_residuals)
    assert post.converged and post.open_ends == {"k": "upper"}
    jagger = gnm.sampler([1.0, 1.0], lambda x, args: (True, [x[0] + x[1]], [[1.0, 1.0]]))
    assert "improper" in fit(function=jagger.run)[1][0]


def test_pure_noise_gives_an_amplitude_that_may_be_zero():
    post, said = fit(decay, T, noise(0.1, T), [1, 1, 0], vectorized=True)
    low, high = post.interval()[:, 0]
    assert post.converged and low < 0 < high and "k" in post.open_ends and len(said) == 1


@slow
def test_one_flat_set_spoils_none_of_the_others():
    t, by = np.tile(np.linspace(0, 5, 20), 12), np.repeat(np.arange(12), 20)
    y = decay(t, 2.0 * (by != 3), 1, 0.5) + noise(0.1, t)
    post, _ = fit(decay, t, y, [1, 1, 0], by=by, local=["a", "k", "c"], vectorized=True)
    assert post.converged and "k[3]" in post.open_ends
    assert all(name.endswith("[3]") for name in post.open_ends)
    rates = np.delete(post["k"], 3, axis=1)
    assert (abs(rates.mean(axis=0) - 1) < 4 * rates.std(axis=0)).all() and rates.std() < 0.2


def test_a_logistic_whose_plateau_is_hardly_reached():
    def logistic(x, top, bottom, ec50, slope):
        return bottom + (top - bottom) / (1 + (x / ec50) ** slope)

    x, p0 = np.repeat(np.geomspace(1e-9, 1e-5, 9), 3), [95, 3, 1.2e-6, 1.1]
    y = logistic(x, 100, 5, 1e-6, 1) + noise(4, x)
    post, (best, covariance) = fit(logistic, x, y, p0)[0], optimize.curve_fit(logistic, x, y, p0)
    assert post.converged and abs(np.median(post["ec50"]) - best[2]) < covariance[2, 2] ** 0.5


# Copies and modes


def test_one_copy_of_a_damped_wave():
    def wave(x, a, r, w, phase):
        return a * np.exp(-r * x) * np.cos(w * x + phase)

    x = np.linspace(0, 10, 60)
    post = quiet(wave, x, wave(x, 1.6, 0.8, 1.6, -2.6) + noise(0.15, x), [2, 0.5, 1, -1])
    assert abs(abs(post.mean[0]) - 1.55) < 0.1 and post.std[0] < 0.25


def test_one_copy_of_an_oral_dose():
    def oral(t, ka, ke, V):
        return 100 / V * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))

    t = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 18, 24, 36])
    y = oral(t, 1.3, 0.25, 20) * np.exp(noise(0.1, t))
    options = {"noise": "lognormal", "censored": {"upper": y < 0.15}}
    post = quiet(oral, t, np.maximum(y, 0.15), [1, 0.1, 10], **options)
    assert abs(post["ke"].mean() - 0.257) < 0.01 and post["ke"].std() < 0.02


def test_the_prior_chooses_the_copy():
    y, prior = 4 + noise(0.1, T), {"a": stats.norm(1.5, 1)}
    assert abs(quiet(lambda t, a: a * a + 0 * t, T, y, [-1], prior=prior).mean[0] - 2) < 0.02


def test_far_epochs_are_not_chased():
    def orbit(t, P, t0, k, c, s, level):
        u = 2 * np.pi * (t - t0) / P
        return k * np.sin(u) + c * np.cos(2 * u) + s * np.sin(2 * u) + level

    t = 2_450_000 + np.sort(np.random.default_rng(1).uniform(0, 7000, 200))
    truth = [1200, 2_456_780, 7, 0.3, 0.3, 0]
    post = quiet(orbit, t, orbit(t, *truth) + noise(3, t), truth)
    assert post.call_count < 6000 and (abs(post.mean - truth) < 4 * post.std).all()


def test_mixed_modes_are_in_the_first_line():
    post, (said,) = fit(lambda t, a: a * a + 0 * t, T, 4 + noise(0.1, T), [2], starts=[[-2]])
    assert str(post).startswith("Converged, but the table mixes 2 modes") and "select_mode" in said
    assert str(post.select_mode(0)).startswith("Converged: ")


def test_a_mean_off_a_bent_ridge_is_in_the_first_line():
    def banana(x):
        return [x[0], 30 * (x[1] - x[0] ** 2)]

    post, (said,) = fit(banana, [0.5, 0], function=gnm.fit_residuals)
    assert str(post).startswith("Converged, but the means together are a poor fit")
    assert "post.mode" in said and abs(z_of_mean(post.draws[:, :, 1], 1)) < 4


# Failures far from the fit


@pytest.mark.parametrize("starts", [None, 0])
@pytest.mark.slow
def test_a_solver_that_raises_far_away(starts):
    def velocity(t, K, e, w):
        anomaly = [optimize.newton(lambda E, M=M: E - e * np.sin(E) - M, M, maxiter=12) for M in t]
        return K * (np.cos(np.add(anomaly, w)) + e * np.cos(w))

    t = np.linspace(0.3, 6, 8)
    y = velocity(t, 5, 0.3, 1) + noise(0.1, t)
    post = fit(velocity, t, y, [5, 0.3, 1], 0.1, starts=starts, ess=100)[0]
    assert post.converged and abs(post["e"].mean() - 0.3) < 4 * post["e"].std()


@pytest.mark.parametrize("vectorized", [False, True])
def test_any_exception_far_away_is_outside_the_domain(vectorized):
    def peak(t, height, width):
        if np.any(width < 0.7):
            raise KeyError("no table for this width")
        return height * np.exp(-((t / width) ** 2))

    post = quiet(peak, T, peak(T, 2, 1) + noise(0.05, T), [1, 1], vectorized=vectorized)
    assert "KeyError" in str(post) and abs(post.mean[1] - 1) < 0.1


def test_complex_values_far_away_are_outside_the_domain():
    def shape(t, height, width):
        return height * float(width - 0.7) ** 0.7 / (t * t + width**2)

    assert "complex" in str(quiet(shape, T, shape(T, 2, 1) + noise(0.02, T), [1, 1]))


def test_such_an_exception_within_the_posterior_is_raised():
    def line(t, slope):
        return slope * t if slope < 1 else {}[slope]

    with pytest.raises(KeyError):
        gnm.fit(line, T, T + noise(0.1, T), [0.5], seed=1)


def test_an_exception_beside_the_start_is_raised_at_once():
    calls = []
    with pytest.raises(KeyError):
        gnm.fit(lambda t, a: calls.append(a) or {1: t}[a], T, 2 * T + noise(0.1, T), [1], seed=1)
    assert len(calls) < 20_000


# No guess


def test_breaks_in_calendar_years():
    def broken(x, a, b, c, d, t1, t2):
        return a + b * x + c * np.maximum(x - t1, 0) + d * np.maximum(x - t2, 0)

    x = np.arange(1900.0, 2020)
    post = fit(broken, x, broken(x, -19, 0.01, -0.012, 0.02, 1942, 1975) + noise(0.05, x))[0]
    assert post.converged and abs(np.sort(post.mean[4:]) - [1942, 1975]).max() < 5


@slow
def test_a_missed_fit_gets_advice_about_the_start():
    def curve(x, b0, b1, p):
        return np.exp(b0 * np.exp(b1 * x**p))

    x = np.linspace(500, 2700, 40)
    post, said = fit(curve, x, curve(x, 5.5, -0.002, 0.73) + noise(3, x))
    assert "improper" not in str(post) and "Give a start nearer" in " ".join(said)


@pytest.mark.parametrize("unit", [1e9, pytest.param(1e-9, marks=slow)])
def test_the_eight_schools_in_any_units(unit):
    y, sd = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]) * unit
    post = quiet(
        lambda x, effect: effect + 0 * x, 0 * y, y, None, sd, by=range(8), pooled=["effect"]
    )
    tau = np.linspace(0, 400, 40_001) * unit  # the mean and the effects integrate out
    weights = 1 / (sd**2 + tau[:, None] ** 2)
    mean = weights @ y / weights.sum(axis=1)
    log_p = (np.log(weights) - weights * (y - mean[:, None]) ** 2).sum(axis=1)
    p = np.exp((log_p - np.log(weights.sum(axis=1)) - log_p[0] + np.log(weights[0].sum())) / 2)
    assert abs(z_of_mean(post["effect.sd"].reshape(16, -1), p @ tau / p.sum())) < 4


def test_a_constant_model_is_not_told_that_it_is_one():
    y = 3 + noise(0.1, T)
    post = quiet(lambda t, level: level + 0 * t, T, y, sigma=0.1)
    assert_matches(post, of_distributions(stats.norm(y.mean(), 0.1 / np.sqrt(len(T)))))


def test_starts_from_a_circle_and_bounds():
    y = 2 * np.sin(3 * T + 1) + noise(0.1, T)
    options = {"periodic": {"phase": 2 * np.pi}, "bounds": {"a": (0, 5)}, "starts": 30}
    assert quiet(lambda t, a, phase: a * np.sin(3 * t + phase), T, y, **options).std[0] < 0.1


@pytest.mark.parametrize("offset", [0, 2000, 60_000])
def test_a_limit_moves_with_the_origin_of_x(offset):
    """The step lies beyond the last x. Its chi-square has risen by 49 at 10, and by 0.01 at 13."""
    x, y = np.linspace(0, 10, 40), 0.1 * np.random.default_rng(1).normal(size=40)
    step = lambda x, t0, c: c + 1 / (1 + np.exp(-(x - t0) / 0.5))  # noqa: E731
    post, _ = fit(step, x + offset, y, [offset + 11, 0], 0.1)
    assert post.converged and post.open_ends == {"t0": "upper"}
    assert 10 < post.interval()[0, 0] - offset < 13


def test_a_parameter_that_the_data_bound_is_not_open_for_its_neighbour():
    x, y = np.linspace(0, 10, 40), 1 + 0.1 * np.random.default_rng(1).normal(size=40)
    post, _ = fit(lambda x, a, log_b: a + 10**log_b * x, x, y, [1, -2], 0.1)
    assert post.converged and post.open_ends == {"log_b": "lower"}
    assert -2.8 < post.interval()[1, 1] < -2
