"""The two bands, against the closed form for a line with independent normal parameters."""

import tracemalloc

import numpy as np
import pytest
from built_results import curve_result, line

from gnm._results import prediction

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
X = np.arange(6.0)
Y = line(X, 1, 2)
NEW = np.array([-1.0, 0.5, 8.0])
Z, DENSITY = 1.959964, 0.058445  # the 97.5% point of the normal, and its density there


def assert_band(band, x, noise=0.0, part=1.0, draws=2000):
    sd = np.sqrt(part**2 * 0.01 * (1 + x**2) + noise**2)
    error = np.sqrt(0.025 * 0.975 / draws) / DENSITY
    expected = part * line(x, 1, 2) + np.multiply.outer([-Z, Z], sd)
    assert band.shape == expected.shape
    assert (abs(band - expected) < 4 * error * sd).all()


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("x", [None, NEW, 3.0, NEW[:, None], np.ones((2, 2))])
def test_both_bands(x, vectorized):
    bands = curve_result(line, X, Y, [1, 2], sigma=0.5, vectorized=vectorized).predict(x)
    x = X if x is None else np.asarray(x)
    assert np.array_equal(bands.x, x) and bands.median.shape == x.shape
    assert_band(bands.curve_band, x)
    assert_band(bands.observation_band, x, 0.5)


def test_inferred_noise_multiplies_sigma():
    plain = curve_result(line, X, Y, [1, 2], scales={"": 0.7})
    assert_band(plain.predict(NEW).observation_band, NEW, 0.7)
    scaled = curve_result(line, X, Y, [1, 2], sigma=2.0, scales={"": 0.7})
    assert_band(scaled.predict(NEW).observation_band, NEW, 1.4)


@pytest.mark.parametrize("form", [lambda sd: sd, lambda sd: np.diag(sd**2) * 1.0])
def test_uneven_sigma_is_known_only_at_the_data(form):
    sd = 0.5 + X
    post = curve_result(line, X, Y, [1, 2], sigma=form(sd))
    assert_band(post.predict().observation_band, X, sd)
    assert_band(post.predict(list(X)).observation_band, X, sd)
    bands = post.predict(NEW)
    assert_band(bands.curve_band, NEW)
    with pytest.raises(ValueError, match="pass sigma="):
        _ = bands.observation_band
    assert_band(post.predict(NEW, sigma=sd[:3]).observation_band, NEW, sd[:3])
    with pytest.raises(ValueError, match=r"sigma\[1\]"):
        post.predict(NEW, sigma=[1, -1, 1])


def test_groups():
    post = curve_result(line, X, Y, [1, 2], groups=[7, 3] * 3, scales={"3": 0.3, "7": 2.0})
    assert_band(post.predict().observation_band, X, np.array([2.0, 0.3] * 3))
    assert_band(post.predict(NEW, groups=7).observation_band, NEW, 2.0)
    with pytest.raises(ValueError, match="pass groups="):
        _ = post.predict(NEW).observation_band
    with pytest.raises(ValueError, match="'3' and '7'"):
        post.predict(NEW, groups=[3, 7, 5])


def test_complex_parts_have_bands_of_their_own():
    post = curve_result(lambda x, a, b: (1 - 3j) * line(x, a, b), X, (1 - 3j) * Y, [1, 2], sigma=1)
    bands = post.predict(NEW)
    assert_band(bands.observation_band.real, NEW, 1.0)
    assert_band(bands.observation_band.imag, NEW, 1.0, part=-3.0)
    assert_band(bands.curve_band.imag, NEW, part=-3.0)


@pytest.mark.parametrize("vectorized", [False, True])
def test_images(vectorized):
    def ramp(grids, a, b):
        return line(grids[0] + grids[1], a, b)

    grids, other = np.meshgrid(X, X[:4]), np.meshgrid(NEW, X[:2])
    post = curve_result(ramp, grids, ramp(grids, 1, 2), [1, 2], sigma=1, vectorized=vectorized)
    assert_band(post.predict().observation_band, sum(grids), 1.0)
    assert_band(post.predict(other).observation_band, sum(other), 1.0)


def test_observations_that_were_left_out_keep_their_places():
    x, y = X.copy(), Y.copy()
    x[1] = y[4] = np.nan
    with pytest.warns(UserWarning, match="left out 2"):
        bands = curve_result(line, x, y, [1, 2], sigma=1).predict()
    assert np.isnan(bands.median).tolist() == [False, True, False, False, False, False]
    assert_band(np.delete(bands.observation_band, 1, 1), np.delete(X, 1), 1.0)


def test_a_constant_model_fills_new_x():
    post = curve_result(lambda x, a: a, X, Y, [1.0])
    assert post.predict(NEW).median.shape == (3,)


def test_repeatable_and_the_same_in_several_passes(monkeypatch):
    x = np.linspace(0, 1, 8000)
    post = curve_result(line, x, line(x, 1, 2), [1, 2], sigma=1)
    whole = post.predict(draws=100)
    monkeypatch.setattr(prediction, "_HELD", 2**17)
    monkeypatch.setattr(prediction, "_BATCH", 2**15)
    tracemalloc.start()
    pieces = post.predict(draws=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(whole.observation_band, pieces.observation_band)
    assert peak < 100 * x.nbytes / 2


def test_no_draws():
    with pytest.raises(ValueError, match="needs draws"):
        curve_result(line, X, Y, [1, 2], size=(2, 0)).predict()
