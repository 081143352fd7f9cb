"""Noise that does not suit the data is refused or remarked on, and the right noise is not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gnm
from gnm.noise import Binomial, Correlated, NegativeBinomial, Student

X = np.linspace(0, 10, 40)
COUNTS = np.random.default_rng(0).poisson(5 + 2 * X)


def line(x, a, b):
    return a + b * x


def peak(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def noise(sd, size=40, seed=0):
    return np.random.default_rng(seed).normal(0, sd, size)


def remarks(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return " ".join(gnm.fit(*args, seed=1, ess=100, **options)._record.notes)


def changed(values, i, value):
    return np.where(np.arange(len(values)) == i, value, values)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (changed(COUNTS, 3, -1), {"noise": "poisson"}, r"ydata\[3\] is -1"),
        (changed(COUNTS, 5, 2.5), {"noise": NegativeBinomial()}, r"ydata\[5\] is 2.5"),
        (changed(COUNTS, 7, 0), {"noise": "lognormal"}, r"positive data, but ydata\[7\]"),
        (changed(COUNTS, 2, 99), {"noise": Binomial(50)}, r"outnumber.*ydata\[2\]"),
        (COUNTS, {"noise": Binomial(50.5)}, "trials must be whole"),
        (COUNTS, {"noise": Binomial([50, 60])}, "trials must have an entry for each"),
        (COUNTS, {"noise": Binomial(50)}, r"predicts 1 for ydata\[0\]"),
        (COUNTS, {"noise": "poisson", "p0": [-1, 1]}, r"predicts -1 for ydata\[0\]"),
        (COUNTS, {"noise": "poisson", "sigma": 1}, "takes no sigma"),
        (COUNTS, {"noise": "poisson", "groups": X > 5}, "poisson noise has none"),
        (COUNTS, {"noise": "jitter"}, "jitter adds to sigma"),
        (COUNTS, {"noise": "jitter", "sigma": np.eye(40)}, "cannot be a covariance"),
        (COUNTS + 1j, {"noise": "lognormal"}, "needs real ydata"),
        (COUNTS, {"noise": "poison"}, "did you mean 'poisson'"),
        (COUNTS, {"noise": "negative_binomial"}, "did you mean gnm.noise.NegativeBinomial"),
        (COUNTS, {"noise": stats.t(3)}, "noise must be one of"),
        (COUNTS, {"noise": Student}, "not its class"),
        (COUNTS, {"noise": Student(3), "bounds": {"dof": (1, 5)}}, "holds dof"),
        (COUNTS, {"noise": "student", "fixed": {"dof": 0}}, "must be positive"),
        (COUNTS, {"groups": X > 5, "prior": {"noise[x]": stats.expon()}}, r"are noise\[False\]"),
        (COUNTS, {"noise": Correlated(X.round())}, r"ydata\[0\] and ydata\[1\] have the same"),
        (COUNTS, {"noise": Correlated(changed(X, 4, np.nan))}, "entry 4 is nan"),
        (COUNTS, {"noise": Correlated(X), "censored": 1 * (X > 9)}, "censored needs"),
        (COUNTS, {"censored": X > 9}, "which kind of limit"),
        (COUNTS, {"censored": ["left"] * 40}, "entry 0 of censored is 'left'"),
        (COUNTS, {"censored": {"upper": X > 9, "lower": X > 8}}, "both limits"),
        (COUNTS, {"sigma_x": changed(X, 6, -1)}, r"that of ydata\[6\] is -1"),
        (COUNTS, {"sigma_x": [1, 2, 3]}, "shape of xdata"),
        (COUNTS, {"sigma_x": 0.1, "noise": "poisson"}, "does not allow"),
        (COUNTS, {"noise": lambda y, mu: -np.sum((y - mu) ** 2)}, "leave out the sum"),
        (COUNTS, {"noise": lambda r: -(r**2)}, "must take y, mu"),
        (1 + 2 * X, {"noise": "lognormal"}, "the fit is perfect"),
    ],
)
def test_a_combination_that_makes_no_sense_says_why(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gnm.fit(line, X, y, **{"p0": [1, 1]} | options)


def test_residuals_refuse_a_kind_that_needs_predictions():
    with pytest.raises(ValueError, match="residuals hold only their difference"):
        gnm.fit_residuals(lambda p: p - 1, [0], noise="poisson")


def test_a_start_that_the_noise_cannot_have_is_changed_if_the_user_gave_none():
    post = gnm.fit(lambda x, a, b: a - b * x, X, COUNTS[::-1], noise="poisson", seed=1)
    assert post.converged and abs(post.mean[1] - 2) < 4 * post.std[1]


def test_missing_observations_leave_their_trials_times_and_limits_out_too():
    y, keep = changed(COUNTS, 3, np.nan), np.arange(40) != 3
    for options in (
        lambda rows: {"noise": Correlated(changed(X, 3, np.nan)[rows])},
        lambda rows: {"censored": changed(1.0 * (X > 9), 3, np.nan)[rows]},
        lambda rows: {"sigma_x": changed(X / 100, 3, np.nan)[rows]},
    ):
        with pytest.warns(UserWarning, match="left out 1"):
            post = gnm.fit(line, X, y, seed=1, ess=100, **options(...))
        same = gnm.fit(line, X[keep], y[keep], seed=1, ess=100, **options(keep))
        np.testing.assert_allclose(post.mode, same.mode, rtol=1e-4)


def test_times_may_be_dates():
    dates = pd.Series(pd.date_range("2020-01-01", periods=40, freq="min", tz="UTC"))
    posts = [
        gnm.fit(line, X, COUNTS, noise=Correlated(times), seed=1, ess=100)
        for times in (dates, 60.0 * np.arange(40))
    ]
    np.testing.assert_array_equal(posts[0]["timescale"], posts[1]["timescale"])


def test_a_histogram_with_empty_bins_is_sent_to_poisson_noise():
    counts, edges = np.histogram(noise(1, 300), 30, (-4, 4))
    x = (edges[1:] + edges[:-1]) / 2
    with pytest.raises(ValueError, match='noise="poisson"'):
        gnm.fit(peak, x, counts, [30, 0, 1], np.sqrt(counts))
    for sigma in (None, np.sqrt(np.maximum(counts, 1)), np.where(counts, counts**0.5, np.nan)):
        assert 'noise="poisson"' in remarks(peak, x, counts, [30, 0, 1], sigma)
    width = gnm.fit(peak, x, counts, [30, 0, 1], noise="poisson", seed=1)["width"]
    assert (round(width.mean(), 2), round(width.std(), 2)) in [(1.02, 0.04), (1.03, 0.04)]


def test_outliers_are_named_and_student_noise_ignores_them():
    y = 2 * X + noise(0.2)
    y[[30, 34, 38]] -= 8
    note = remarks(line, X, y)
    assert all(f"ydata[{i}]" in note for i in (30, 34, 38)) and note.count("ydata") == 3
    assert 'noise="student"' in note
    slope = gnm.fit(line, X, y, noise="student", seed=1)["b"]
    assert slope.std() < 0.012 and abs(slope.mean() - 2) < 4 * slope.std()


def test_a_chi_square_that_is_too_large_warns_and_every_summary_has_a_figure():
    x = np.linspace(0, 10, 402)
    with pytest.warns(UserWarning, match='with 400 degrees.*noise="jitter"'):
        post = gnm.fit(line, x, x + noise(1.5, 402), sigma=1, seed=1)
    chi_square = np.sum((line(x, *post.mode) - x - noise(1.5, 402)) ** 2)
    assert f"chi-square {chi_square:.1f} with 400 degrees of freedom" in str(post)
    assert f"a and b {np.corrcoef(post['a'], post['b'])[0, 1]:+.2f}" in str(post)
    assert "Best fit: rms residual" in str(gnm.fit(line, X, X + noise(1), seed=1))
    assert "Best fit: deviance" in str(gnm.fit(line, X, COUNTS, noise="poisson", seed=1))


def test_each_symptom_names_its_option():
    x, rng = np.linspace(0, 10, 200), np.random.default_rng(0)
    wandering = np.convolve(noise(1, 202), np.ones(3), "valid")
    assert "gnm.noise.Correlated" in remarks(line, x, 20 * x + wandering)
    assert 'noise="proportional"' in remarks(line, x, (1 + 5 * x) * (1 + noise(0.1, 200)))
    spread = rng.negative_binomial(5, 5 / (5 + 10 + 3 * x))
    assert "NegativeBinomial()" in remarks(line, x, spread, [5, 1], noise="poisson")


def test_a_curve_that_bends_over_sigma_x_warns():
    y = peak(X, 10, 5, 0.7) + noise(0.1)
    with pytest.warns(UserWarning, match="bends too much over sigma_x"):
        gnm.fit(peak, X, y, [10, 5, 1], 0.1, sigma_x=0.3, x_errors="set", ess=100, seed=1)
    assert "bends" not in remarks(peak, X, y, [10, 5, 1], 0.1, sigma_x=0.01, x_errors="set")


@pytest.mark.slow
def test_fewer_than_2_percent_of_right_models_get_a_note():
    rng, noted = np.random.default_rng(0), []
    for i in range(600):
        x = np.linspace(0, 10, (12, 30, 100, 400)[i % 4])
        mu, e = line(x, 20, 8), rng.normal(size=len(x))
        y, options = [
            (mu + e, {}),
            (mu + e, {"sigma": 1}),
            (np.round(mu + 3 * e), {}),
            (rng.poisson(mu / 10), {"noise": "poisson"}),
            (mu * np.exp(0.1 * e), {"noise": "lognormal"}),
        ][i % 5]
        note = remarks(line, x, y, [10, 5], starts=0, vectorized=True, **options)
        noted.append(any(word in note for word in ("try", "Try", "outlier", "Chi-square")))
    assert np.mean(noted) < 0.02
