"""The inputs, outputs, files and workers of `fit_each`."""

import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray

import gnm
from gnm._each import run

T = np.linspace(0, 4, 12)
CUBE = np.random.default_rng(0).normal(3 * np.exp(-T), 0.05, (3, 4, len(T)))


def decay(t, a, k):
    return a * np.exp(-k * t)


def fit(y=CUBE, f=decay, **options):
    return gnm.fit_each(f, T, y, **{"p0": [2, 1], "seed": 1} | options)


def assert_same(one, other):
    np.testing.assert_array_equal(one._stored.rows, other._stored.rows)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(run, "_MOST_NUMBERS", 3 * len(T))


def test_shapes_and_derived_maps():
    derive = {"area": lambda a, k: a / k, "half": lambda k: math.log(2) / k}
    fits = fit(derive=derive)
    assert fits.names == ["a", "k"] and fits.converged.shape == (3, 4)
    assert fits.mean.shape == fits.std.shape == fits.mode.shape == (3, 4, 2)
    low, high = fits.interval(0.95)
    np.testing.assert_allclose(
        fits.interval(0.95, "half"), math.log(2) / np.array([high, low])[..., 1]
    )
    assert (low < fits.interval(0.93)[0]).all() and (low < fits.median).all()
    np.testing.assert_allclose(fits.derived["area"], fits["a"] / fits["k"], rtol=2e-3)
    assert fits[2, -1].mean == pytest.approx(fits.mean[2, 3], rel=0.01)
    assert fits.figure == pytest.approx(fits.noise["noise"], rel=0.25)


def test_a_derived_map_gets_a_default_of_the_model():
    fits = fit(f=lambda t, a, k, b=0.01: decay(t, a, k) + b, derive={"top": lambda a, b=5: a + b})
    np.testing.assert_allclose(fits["top"], fits["a"] + 0.01)


def test_a_fixed_value_outside_its_bounds_is_refused():
    with pytest.warns(gnm.ConvergenceWarning, match="fixed at 9.0, outside its bounds"):
        fits = fit(CUBE[0], p0=None, fixed={"a": np.array([3, 9, 3, 3])}, bounds={"a": (0, 5)})
    assert fits.converged.tolist() == [True, False, True, True]


def test_every_form_of_the_data_gives_the_same(tmp_path, small_chunks):
    fits = fit()
    np.save(tmp_path / "cube", CUBE)
    for y in CUBE.tolist(), np.ma.array(CUBE), np.load(tmp_path / "cube.npy", mmap_mode="r"):
        assert_same(fit(y), fits)
    assert_same(fit(np.moveaxis(CUBE, 2, 0), axis=0), fits)
    assert_same(fit(p0=np.tile([2, 1], (3, 4, 1))), fits)
    assert_same(fit(p0={"a": np.full((3, 4), 2), "k": 1}), fits)
    dask = pytest.importorskip("dask.array")
    assert_same(fit(dask.from_array(np.moveaxis(CUBE, 2, 0), chunks=2), axis=0), fits)


def test_every_form_of_sigma_gives_the_same():
    along, across = np.linspace(0.04, 0.06, 12), np.linspace(0.05, 0.08, 12).reshape(3, 4)
    turned = np.moveaxis(CUBE, 2, 0)
    assert_same(fit(turned, sigma=along, axis=0), fit(sigma=along + 0 * CUBE))
    assert_same(fit(turned, sigma=across, axis=0), fit(sigma=across[..., None]))


def test_a_masked_observation_is_left_out():
    spoilt = np.ma.masked_greater(np.where(np.arange(12) == 3, 1e6, CUBE), 100)
    assert_same(fit(spoilt), fit(np.where(np.arange(12) == 3, np.nan, CUBE)))


def test_a_data_array_keeps_its_coordinates_through_a_file(tmp_path):
    days = np.arange("2020-01-01", "2020-01-05", dtype="M8[D]").astype("M8[ns]")
    cube = xarray.DataArray(CUBE, {"well": ["A", "B", "$x^$"], "day": days, "t": T})
    sigma = xarray.DataArray([0.05, 0.06, 0.07], dims="well")
    fits = fit(cube.transpose("well", "t", "day"), axis="t", sigma=sigma)
    assert_same(fits, fit(sigma=sigma.values[:, None, None]))
    assert_same(gnm.fit_each(decay, cube.t, cube.transpose("t", ...), [2, 1], sigma, seed=1), fits)
    with pytest.raises(ValueError, match="other 'well' coordinates"):
        fit(cube, fixed={"a": cube[::-1, :, 0]})
    fits.save(tmp_path / "maps")
    for own in fits, gnm.load(tmp_path / "maps"), pickle.loads(pickle.dumps(fits)):
        assert_same(own, fits)
        assert own.to_xarray().k.sel(well="B", day="2020-01-03") == fits["k"][1, 2]
        assert own.to_pandas().k_sd["B", days[2]] == fits.std[1, 2, 1] and str(own) == str(fits)
    with pytest.raises(ValueError, match="no model or data"):
        own[0, 0]


@pytest.mark.parametrize("y", [CUBE, CUBE[0]])
def test_the_maps_are_drawn(y):
    figure = fit(y, derive={"$x^$": lambda a: a}).plot_maps(["k", "$x^$"])
    figure.canvas.draw()
    assert {"sd of k", "status"} <= {panel.get_title() for panel in figure.axes}
    plt.close(figure)


def test_a_model_that_mixes_a_batch_is_called_point_by_point():
    def scaled(t, a, k):
        return a * np.exp(-k * t) / np.exp(-k * t).sum()

    assert_same(fit(CUBE[0], scaled), fit(CUBE[0], scaled, vectorized=False))


def test_a_model_that_raises_for_some_points_loses_only_those():
    def strict(t, a, k):
        if np.any(k > 3):
            raise ValueError("too fast")
        return decay(t, a, k)

    np.testing.assert_allclose(fit(CUBE[0], strict)["k"], fit(CUBE[0])["k"], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": CUBE[0, 0]}, "For one curve, use gnm.fit"),
        ({"y": CUBE * 1j}, "needs real ydata"),
        ({"y": CUBE * np.nan}, "no curve with any data"),
        ({"axis": 0}, "xdata has 12 entries, but ydata has 3"),
        ({"y": CUBE.T}, "pass axis=0"),
        ({"axis": "t"}, "axis must be an axis of ydata"),
        ({"sigma": np.ones(5)}, r"sigma has shape \(5,\)"),
        ({"y": CUBE.reshape(12, 12), "sigma": np.ones(12)}, "each observation or for each fit"),
        ({"p0": {"a": np.ones(5)}}, r"p0\['a'\] has shape"),
        ({"noise": gnm.noise.Correlated(T)}, "needs independent observations"),
        ({"noise": "poisson"}, "raw counts"),
        ({"noise": lambda y, mu: -np.abs(y - mu) / np.abs(y - mu).mean()}, "each number by itself"),
        ({"sigma_x": 0.1}, "does not take sigma_x"),
        ({"bonds": 1}, "no option bonds"),
        ({"censored": CUBE > 1}, "censored must be"),
        ({"derive": {"k": lambda a: a}}, "a parameter already"),
        ({"derive": {"r": lambda p: p}}, "must take some of a, k"),
        ({"derive": {"r": lambda a, k: np.max([a, k])}}, "must work on each alone"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**options)


def test_a_stopped_job_resumes_and_repeats_no_chunk(tmp_path, small_chunks, monkeypatch):
    path, done, whole = tmp_path / "job", [], run.fit_chunk

    def stopping(plan, chunk, share):
        done.append(chunk.first)
        if len(done) == 3:
            raise KeyboardInterrupt
        return whole(plan, chunk, share)

    expected = fit()
    monkeypatch.setattr(run, "fit_chunk", stopping)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path)
    assert gnm.load(path).converged.sum() == 6
    assert_same(fit(checkpoint=path), expected)
    assert done == [0, 3, 6, 6, 9]

    changed, before = CUBE.copy(), path.read_bytes()
    changed[2, 3, 0] += 0.01
    others = [{"y": changed}, {"sigma": 0.05}, {"bounds": (0, 9)}, {"seed": 2}, {"ess": 100}]
    for other in [*others, {"f": lambda t, a, k: a * np.exp(-k * k * t)}]:
        with pytest.raises(ValueError, match="checkpoint of another fit"):
            fit(checkpoint=path, **other)
    with pytest.raises(ValueError, match="holds the maps of fit_each"):
        gnm.fit(decay, T, CUBE[0, 0], checkpoint=path)
    assert path.read_bytes() == before


def test_threads_change_nothing(small_chunks, capsys):
    with ThreadPoolExecutor(3) as threads:
        assert_same(fit(executor=threads, progress=True), fit())
    assert "12/12" in capsys.readouterr().err


@pytest.mark.slow
def test_workers_change_nothing(small_chunks):
    assert_same(fit(f=lambda t, a, k: a * np.exp(-k * t), workers=2), fit())


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "job.py").write_text("""
import distributed, numpy as np, gnm
if __name__ == "__main__":
    t = np.linspace(0, 1, 9)
    y = np.random.default_rng(0).normal(t, 0.1, (600, 9))
    fit = lambda **more: gnm.fit_each(lambda t, a: a * t, t, y, seed=1, **more).mean
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        print([np.array_equal(fit(executor=e), fit()) for e in (client, client.get_executor())])
""")
    result = subprocess.run([sys.executable, tmp_path / "job.py"], capture_output=True, text=True)
    assert result.stdout == "[True, True]\n", result.stderr
