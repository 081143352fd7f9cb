"""The fit is found from a rough guess or none, and a poor one never passes in silence."""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import gnm

pytestmark = pytest.mark.filterwarnings("error")


def noise(sd, x):
    return np.random.default_rng(0).normal(0, sd, len(x))


def words(post):
    return " ".join(str(post).split())


def assert_estimate(post, name, mean, sd):
    """To the two digits of the sd that are given, and the Monte Carlo error."""
    assert post.converged
    assert abs(post[name].mean() - mean) < 0.15 * sd
    assert post[name].std() == pytest.approx(sd, rel=0.12)


def sine(x, w):
    return np.sin(w * x)


X = np.linspace(0, 80, 240)
SINE = sine(X, 1.7) + noise(0.05, X)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bounds", [(0.5, 3), None])
def test_a_frequency_among_many_local_optima(bounds, seed):
    assert_estimate(gnm.fit(sine, X, SINE, [1], bounds=bounds, seed=seed), "w", 1.70011, 0.0001)


def test_no_search_gives_a_warning_with_advice():
    with pytest.warns(UserWarning, match="hardly better than a constant.*leave out starts"):
        post = gnm.fit(sine, X, SINE, [1], bounds=(0.5, 1.5), starts=0, seed=0)
    assert abs(post.mode[0] - 1.7) > 0.05


@pytest.mark.parametrize("seed", range(3))
def test_one_copy_of_a_wave_is_sampled(seed):
    t = np.linspace(0, 50, 100)
    y = np.cos(0.5 * t) + noise(0.1, t)
    post = gnm.fit(lambda t, a, w, phase: a * np.cos(w * t + phase), t, y, [1, 0.7, 0], seed=seed)
    assert_estimate(post, "w", 0.50014, 0.00093)
    assert post.mode[0] > 0 and abs(post.mode[2]) < 0.1
    assert "periodic={'phase': 6.283" in words(post)


def test_an_amplitude_that_is_nine_decades_off():
    def peak(x, height, centre, width):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    x = np.linspace(1, 2, 100)
    post = gnm.fit(peak, x, peak(x, 1.2e9, 1.4, 0.11) + noise(1e8, x), [1, 1.4, 0.11], seed=0)
    assert_estimate(post, "centre", 1.4041, 0.0026)
    assert post.call_count < 10_000


@pytest.mark.parametrize("seed", range(3))
def test_a_cooling_curve_with_no_start(seed):
    def cooling(t, first, tau, last):
        return last + (first - last) * np.exp(-t / tau)

    t = np.linspace(50, 3000, 150)
    post = gnm.fit(cooling, t, cooling(t, 90, 420, 18) + noise(0.2, t), seed=seed)
    assert_estimate(post, "tau", 420.3, 1.0)
    assert post.call_count < 10_000


@pytest.mark.parametrize("seed", range(3))
def test_an_angle_stays_near_its_start(seed):
    def spot(xy, height, x0, y0, long, short, angle):
        x, y, cos, sin = xy[0] - x0, xy[1] - y0, np.cos(angle), np.sin(angle)
        return height * np.exp(
            -(((cos * x + sin * y) / long) ** 2 + ((cos * y - sin * x) / short) ** 2) / 2
        )

    xy = np.mgrid[:17, :17].astype(float)
    image = spot(xy, 10, 8, 8, 3, 1.5, 0.5) + noise(0.2, range(289)).reshape(17, 17)
    post = gnm.fit(spot, xy, image, [8, 8, 8, 2, 2, 0], seed=seed)
    assert post.converged
    np.testing.assert_allclose(post.mean, [10, 8, 8, 3, 1.5, 0.5], atol=0.15)


def test_an_exponent_that_overflows_at_the_default_start():
    years = np.linspace(0, 2000, 40)
    y = 5 * np.exp(0.001 * years) + noise(0.2, years)
    post = gnm.fit(lambda t, a, k: a * np.exp(k * t), years, y, seed=0)
    assert post.converged and post.mode == pytest.approx([5, 0.001], rel=0.02)
    with pytest.raises(ValueError, match="at the start"):
        gnm.fit(lambda t, a, k: a * np.exp(k * t), years, y, [1, 1], seed=0)


T = np.linspace(1, 10, 30)
DECAY = 2 * np.exp(-0.3 * (T - 1)) + noise(0.05, T)


def test_a_model_that_changes_a_dict_of_arrays():
    def shifted(data, rate, zero):
        data["t"] -= zero
        return 2 * np.exp(-rate * data["t"])

    post = gnm.fit(shifted, {"t": T}, DECAY, [0.2, 0.5], seed=0)
    assert post.converged and post.mode == pytest.approx([0.3, 1], rel=0.1)


def test_a_model_that_changes_an_object_is_refused():
    class Data:
        t = T.copy()

    def shifted(data, rate, zero):
        data.t -= zero
        return 2 * np.exp(-rate * data.t)

    with pytest.raises(ValueError, match="changes its input in place"):
        gnm.fit(shifted, Data(), DECAY, [0.2, 0.5], seed=0)


def root(t, D):
    return math.sqrt(D) * np.sqrt(t)


def test_an_exception_in_a_far_tail_does_no_harm():
    post = gnm.fit(root, T, root(T, 0.04) + noise(0.1, T), [0.05], seed=0)
    assert_estimate(post, "D", 0.0379, 0.0026)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("error", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
def test_exceptions_that_cut_the_posterior_are_a_bound_with_a_warning(error, vectorized):
    def table(x):
        if (x > 0.5).any():
            raise error("beyond the table")
        return x

    with pytest.warns(UserWarning, match=r"exceptions cut off about \d+%"):
        post = gnm.fit_residuals(table, [0.0], vectorized=vectorized, seed=0)
    exact = stats.truncnorm(-np.inf, 0.5)
    assert_estimate(post, "x0", exact.mean(), exact.std())
    assert "The model raised at" in words(post) and "beyond the table" in words(post)


def test_an_exception_at_the_start_reaches_the_user():
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        gnm.fit(root, T, DECAY, [-1], seed=0)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("good_calls", [3, 20, 40])
def test_a_model_that_breaks_down_reaches_the_user(good_calls, vectorized):
    calls = []

    def licensed(x):
        calls.append(1)
        if len(calls) > good_calls * (1 if vectorized else 40):
            raise ValueError("the licence has expired")
        return x

    with pytest.raises(ValueError, match="licence"):
        gnm.fit_residuals(licensed, [1.0], vectorized=vectorized, ess=20_000, seed=0)


def test_other_exceptions_reach_the_user():
    with pytest.raises(KeyError):
        gnm.fit_residuals(lambda x: x * {True: 1}[x[0] < 1], [0.0], seed=0)


def test_the_thesis_loop_lets_every_exception_through_but_a_run_does_not():
    def model(x, args):
        return True, [math.sqrt(x[0]) * 0 + x[0] - 1], [[1.0]]

    with pytest.raises(ValueError):
        gnm.sampler([1.0], model, seed=0).sample(1000)
    with pytest.warns(UserWarning, match="cut off"):
        assert gnm.sampler([1.0], model, seed=0).run().converged


def two_peaks(x, a1, c1, a2, c2):
    return a1 * np.exp(-((x - c1) ** 2)) + a2 * np.exp(-((x - c2) ** 2))


PEAKS = two_peaks(T, 1, 3, 2, 7) + noise(0.05, T)
BOX = ([0, 1, 0, 1], [5, 10, 5, 10])


@pytest.mark.parametrize(("start", "first"), [([1, 4, 1, 6], 3), ([1, 6, 1, 4], 7)])
def test_swapped_terms_are_one_fit_and_the_evidence_says_so(start, first):
    post = gnm.fit(two_peaks, T, PEAKS, start, 0.05, bounds=BOX, seed=0)
    assert post.converged and len(post.modes) == 1 and abs(post["c1"] - first).max() < 0.3
    assert "has copies" in words(post) and "give them as starts" in words(post)
    with pytest.warns(UserWarning, match="evidence counts one copy"):
        one = post.log_evidence()[0]
    assert "without the copies" in words(post)

    with pytest.warns(UserWarning, match="mixes 2 modes"):
        both = gnm.fit(two_peaks, T, PEAKS, start, 0.05, bounds=BOX, starts=40, seed=0)
    assert [mode.weight for mode in both.modes] == pytest.approx([0.5, 0.5], abs=0.06)
    assert both.log_evidence()[0] == pytest.approx(one + math.log(2), abs=0.06)


def test_copies_whose_mass_overlaps_are_all_sampled():
    with pytest.warns(UserWarning, match="^The table mixes 2 modes"):
        post = gnm.fit_residuals(lambda x: (x**2 - 1) / 0.5, [1.0], seed=0)
    assert post.converged and (post.draws > 0).mean() == pytest.approx(0.5, abs=0.05)


def test_a_hopeless_start_ends_soon_and_is_named():
    def line(x, centre):
        return np.exp(-(((x - 1e-7 * centre - 3000) / 0.2) ** 2))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = gnm.fit(line, T, np.exp(-((T - 5) ** 2)) + noise(0.02, T), [1], seed=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert not post.converged and post.call_count <= 30_000
    assert "start is the likely cause" in said and "improper" not in said


def test_gross_structure_in_the_residuals_gives_a_warning():
    with pytest.warns(UserWarning, match="residuals have structure"):
        assert gnm.fit(lambda t, a, b: a + b * t, T, DECAY, seed=0).converged


def test_slight_structure_gets_a_note():
    post = gnm.fit(lambda t, a, b: a + b * t, T, 100 * T + DECAY, seed=0)
    assert "residuals have structure" in words(post)


def test_a_good_start_under_no_prior_stays_near_it():
    seen = []

    def decay(t, a, k):
        seen.append(k)
        return a * np.exp(-k * (t - 1))

    post, near = (gnm.fit(decay, T, DECAY, [2, 0.3], 0.05, starts=s, seed=0) for s in (None, 0))
    assert post.converged and near.converged and max(np.abs(seen)) < 10


def test_a_solver_that_gives_up_marks_a_point_outside_the_domain():
    def growth(t, rate, size):
        values = size / (1 + 19 * np.exp(-rate * t))
        return values[:30] if rate > 1.2 else values

    t = np.linspace(0, 10, 50)
    post = gnm.fit(growth, t, growth(t, 1, 10) + noise(0.3, t), [0.9, 9], seed=0)
    assert post.converged and abs(post.mean[0] - 1) < 0.05
    assert "only 30 values returned" in words(post)


def test_a_run_that_cannot_afford_its_last_checks_has_not_converged():
    def line(x, slope):
        if slope > 2:
            raise ValueError("beyond the table")
        return slope * x

    x = np.linspace(0, 1, 30)
    y = 2 * x + noise(0.1, x)
    with pytest.warns(UserWarning, match="cut off"):
        calls = gnm.fit(line, x, y, [1.9], seed=0).call_count
    with pytest.warns(UserWarning, match="max_calls"):
        assert not gnm.fit(line, x, y, [1.9], seed=0, max_calls=calls - 20).converged


@pytest.mark.slow
@pytest.mark.parametrize("p0", [[1, 1, 5, 1], None])
def test_a_near_period_is_preferred_to_its_alias(p0):
    def seasons(t, level, height, period, peak):
        return level + height * np.cos(2 * np.pi * (t - peak) / period)

    t = np.arange(50.0)
    y = seasons(t, 10, 3, 12, 7) + noise(0.5, t)
    periods = [gnm.fit(seasons, t, y, p0, seed=seed).mean[2] for seed in range(6)]
    assert periods == pytest.approx([12] * 6, abs=0.5)


@pytest.mark.parametrize(("guess", "expected"), [(None, 0.7), (1.5, 0.7), (7, 2 * np.pi + 0.7)])
@pytest.mark.slow
def test_an_alias_is_sampled_only_if_the_guess_is_near_it(guess, expected):
    def wave(t, height, frequency, phase):
        return height * np.cos(frequency * t + phase)

    t = np.arange(40.0)
    y = wave(t, 2, 0.7, 1) + noise(0.3, t)
    for seed in range(3):
        post = gnm.fit(wave, t, y, guess and {"frequency": guess}, seed=seed)
        assert abs(post.mean[1]) == pytest.approx(expected, abs=0.02)
