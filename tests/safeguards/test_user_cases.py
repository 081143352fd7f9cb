"""Safeguards that once held in one engine or for one form of input, and that the table lacks."""

import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from engine_cells import ENGINES, decay
from scipy import special, stats

import gnm
from exact import normal_limit
from monte_carlo import cells, z_of_mean

T = np.linspace(0, 3, 20)


def noise(sd, size):
    return np.random.default_rng(0).normal(0, sd, size)


TWO_THREADS = """
import itertools, os, sys, threading, time
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import gnm

folder, first = sys.argv[1], sys.argv[2] == "first"
t, calls = np.linspace(0, 3, 20), itertools.count()
y = 2 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.1, 20)

def f(t, a, k):
    if next(calls) >= 20 and first and not slow.locked() and slow.acquire(False):
        time.sleep(1.5)  # the other thread finishes the batch meanwhile
        os._exit(9)
    with open(os.path.join(folder, sys.argv[2]), "a") as file:
        file.write(f"{float(a).hex()},{float(k).hex()}\\n")
    return a * np.exp(-k * t)

slow = threading.Lock()
with ThreadPoolExecutor(2) as pool:
    options = {"executor": pool, "checkpoint": os.path.join(folder, "run.gnm"), "ess": 400}
    assert gnm.fit(f, t, y, [1, 1], 0.1, bounds=(0, 5), emulate=True, seed=1, **options).converged
"""


@pytest.mark.slow
def test_a_kill_loses_no_emulated_call_that_finished_behind_a_slow_one(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(gnm.__file__).parents[1])}
    for name, code in ("first", 9), ("second", 0):
        command = [sys.executable, "-c", TWO_THREADS, tmp_path, name]
        assert subprocess.run(command, env=environment, timeout=120).returncode == code
    first, second = ((tmp_path / name).read_text().split() for name in ("first", "second"))
    assert len(first) > 21  # some finished after the slow one had begun
    assert set(first) & set(second) == {first[0]}


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.3, 0.3 + np.pi])
def test_each_of_25_sets_has_both_modes_of_its_phase(start, driven):
    """Half a turn changes only the weak fundamental, by about the noise."""

    def wave(t, phase):
        return np.sin(2 * (t + phase)) + 0.03 * np.sin(t + phase)

    t, by = np.tile(cells(0, 2 * np.pi, 12), 25), np.repeat(np.arange(25), 12)
    y = wave(t, np.linspace(-3, 3, 25)[by]) + noise(0.1, len(t))
    options = {"by": by, "local": ["phase"], "periodic": {"phase": 2 * np.pi}}
    post = gnm.fit(wave, t, y, [start], 0.1, **options, vectorized=True, seed=1)
    assert post.converged and driven == [ENGINES["blocks"]]

    phases, z, shares = cells(-np.pi, np.pi, 2000), [], []
    for i in range(25):
        log_p = stats.norm.logpdf(y[by == i], wave(t[by == i], phases[:, None]), 0.1).sum(axis=1)
        top = phases[log_p.argmax()]
        shares.append(special.softmax(log_p)[np.cos(phases - top) > 0].sum())
        near = np.cos(post[f"phase[{i}]"] - top).reshape(post.draws.shape[:2]) > 0
        assert near.any() and not near.all(), i
        z.append(z_of_mean(near, shares[-1]))
    assert min(shares) < 0.6 and max(shares) > 0.95
    assert np.abs(z).max() < normal_limit(50)


@pytest.mark.parametrize("sets", [3, pytest.param(13, marks=pytest.mark.slow)])
def test_lmfit_derives_a_width_for_each_set_and_the_checkpoint_keeps_it(sets, tmp_path, driven):
    model = pytest.importorskip("lmfit.models").GaussianModel()
    x, by = np.tile(np.linspace(-3, 3, 20), sets), np.repeat(np.arange(sets), 20)
    y = 3 * stats.norm.pdf(x, 0.2, np.linspace(0.6, 1.2, sets)[by]) + noise(0.03, len(x))
    options = {"by": by, "local": ["sigma", "amplitude"], "checkpoint": tmp_path / "run.gnm"}
    p0 = {"amplitude": 2.5, "center": 0, "sigma": 1}
    post = gnm.fit(model, x, y, p0, 0.03, **options, ess=400, starts=0, seed=1)
    assert driven == [ENGINES["dense" if sets == 3 else "blocks"]]
    for result in post, gnm.load(tmp_path / "run.gnm"):
        assert result["fwhm"].shape == (len(post["center"]), sets)
        for i in range(sets):
            widths = np.sqrt(8 * np.log(2)) * post[f"sigma[{i}]"]
            np.testing.assert_allclose(result[f"fwhm[{i}]"], widths, rtol=1e-6)


@pytest.mark.slow
def test_values_with_units_are_converted_to_those_of_an_astropy_model():
    u, models = pytest.importorskip("astropy.units"), pytest.importorskip("astropy.modeling.models")
    model = models.Lorentz1D(2 * u.Jy, 1.39 * u.GHz, 0.1 * u.GHz)
    x = np.linspace(1.2, 1.6, 30) * u.GHz
    y = models.Lorentz1D(2 * u.Jy, 1.4 * u.GHz, 0.1 * u.GHz)(x) + noise(0.05, 30) * u.Jy

    def fit(**options):
        return gnm.fit(model, x, y, sigma=0.05 * u.Jy, ess=400, starts=0, seed=1, **options)

    bare = fit(fixed={"x_0": 1.4}, p0={"fwhm": 0.125}, bounds={"fwhm": (0.1, 0.25)})
    post = fit(
        fixed={"x_0": 1400 * u.MHz},
        p0={"fwhm": 125 * u.MHz},
        bounds={"fwhm": (100 * u.MHz, 250 * u.MHz)},
    )
    assert post.fixed == pytest.approx({"x_0": 1.4}) and post.converged
    np.testing.assert_allclose(post.mode, bare.mode, rtol=1e-4)
    assert 0.1 <= post["fwhm"].min() < 0.1001
    for option in "fixed", "p0":
        with pytest.raises(TypeError, match="x_0 is in 'kg', which does not convert to 'GHz'"):
            fit(**{option: {"x_0": 1.4 * u.kg}})


def test_the_noise_is_converted_to_the_unit_of_the_data():
    u = pytest.importorskip("astropy.units")
    y = (decay(T, 2, 0.7) + noise(0.05, 20)) * u.V

    def fit(**options):
        return gnm.fit(decay, T, y, [2, 1], ess=400, starts=0, seed=1, **options)

    assert fit(fixed={"noise": 50 * u.mV}).fixed == pytest.approx({"noise": 0.05})
    cut = fit(bounds={"noise": (50 * u.mV, 60 * u.mV)})["noise"]
    assert 0.05 <= cut.min() < 0.051 and 0.059 < cut.max() <= 0.06


@pytest.mark.slow
def test_log_likelihood_of_a_pooled_fit_with_a_covariance():
    pytest.importorskip("arviz")
    t, by = np.tile(T[::4], 4), np.repeat(np.arange(4), 5)
    covariance = np.kron(np.eye(4), 0.01 * 0.6 ** np.abs(np.subtract.outer(range(5), range(5))))
    y = decay(t, np.linspace(1.5, 2.5, 4)[by], 0.7) + np.linalg.cholesky(covariance) @ noise(1, 20)
    post = gnm.fit(
        decay,
        t,
        y,
        [2, 1],
        covariance,
        by=by,
        pooled=["a"],
        bounds={"a.sd": (0, 2)},
        ess=400,
        seed=1,
    )
    terms = post.to_arviz(log_likelihood=True).log_likelihood["y"].values.reshape(-1, 20)
    errors = y - decay(t, post["a"][:, by], post["k"][:, None])
    precision = np.linalg.inv(covariance)
    sd = precision.diagonal() ** -0.5  # of each observation given the others
    np.testing.assert_allclose(terms, stats.norm.logpdf(errors @ precision * sd**2, 0, sd))


# Sizes. A refusal comes before the search, and before memory is taken for the problem.


def test_too_many_sets_are_refused_before_the_search(driven):
    by, calls = np.repeat(np.arange(70_000), 4), []

    def parabola(x, a, b, c):
        calls.append(1)
        return a + b * x + c * x * x

    x = np.tile(np.arange(4.0), 70_000)
    with pytest.raises(ValueError, match="210,000 parameters is past the limit"):
        gnm.fit(parabola, x, x, [1, 1, 1], 0.1, by=by, local=["a", "b", "c"])
    assert len(calls) <= 2 and not driven


def test_jitter_for_too_many_groups_is_refused(driven):
    groups, t = np.repeat(np.arange(6000), 3), np.tile(T[:3], 6000)
    with pytest.raises(ValueError, match="past the limit"):
        gnm.fit(decay, t, noise(1, len(t)), [1, 1], 0.1, noise="jitter", groups=groups)
    assert not driven


def test_too_many_starts_are_refused(driven):
    with pytest.raises(ValueError, match="1,000,000,000 starts is past the limit"):
        gnm.fit(decay, T, decay(T, 2, 0.7), [1, 1], 0.1, bounds=(0, 5), starts=10**9)
    assert not driven


@pytest.mark.parametrize("door", ["fit", "fit_residuals"])
def test_too_many_residuals_are_refused_before_they_are_copied(door):
    huge = np.broadcast_to(1.0, 100_000_001)
    arguments = (lambda x, a: x, huge, huge, [1]) if door == "fit" else (lambda x: huge, [1])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"100,000,001 .* past the limit"):
            getattr(gnm, door)(*arguments)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < huge.size  # an eighth of one copy
