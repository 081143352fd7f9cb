"""An emulated fit is close to the exact one, spends few calls, and says so where it is not."""

import pickle
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import noise_cases
import numpy as np
import pytest
from scipy import stats

import gnm
from exact import normal_limit
from monte_carlo import cells, on_grid

pytestmark = pytest.mark.filterwarnings("error::gnm.ConvergenceWarning", "ignore::UserWarning")
T = np.linspace(0.1, 3, 20)
BOUNDS = {"top": (0, 30), "half": (0, 20)}


def saturation(t, top, half):
    return top * t / (half + t)


Y = saturation(T, 5, 2.5) + np.random.default_rng(0).normal(0, 0.15, len(T))


def fit(f=saturation, **options):
    return gnm.fit(
        f, T, Y, [4, 2], 0.15, **{"bounds": BOUNDS, "emulate": True, "seed": 1} | options
    )


fitted = cache(fit)


def exact(log_prior=lambda top, half: 0):
    def log_p(top, half):
        terms = stats.norm.logpdf(Y, saturation(T, top[..., None], half[..., None]), 0.15)
        return terms.sum(axis=-1) + log_prior(top, half) - np.log(600)

    return on_grid(log_p, cells(2, 20, 600), cells(0, 14, 600))


def assert_close(post, known, names=None):
    """Within the promised 0.1 sd and 5%, beyond the Monte Carlo error of an sd."""
    assert post.converged
    for name, mean, sd in zip(names or post.names, known["mean"], known["sd"], strict=True):
        z = (post[name] - mean) / sd
        assert abs(z.mean()) < 0.1 and abs(z.std() - 1) < 0.05 + 2 * np.sqrt(np.var(z**2) / 8000)


def test_a_bent_ridge_takes_few_calls_and_none_twice():
    seen = []
    post = fit(lambda t, top, half: seen.append((top, half)) or saturation(t, top, half))
    assert_close(post, known := exact())
    value, error = post.log_evidence()
    assert abs(value - known["log_integral"]) < 0.1 + normal_limit(1) * error
    post.plot_fit()
    post.predict()
    assert len(seen) == len(set(seen)) == post.call_count < 250
    assert "approximate" in str(post) and "only the start's basin" in str(post)


def test_bands_come_from_the_emulator_and_a_new_x_asks_first():
    post = pickle.loads(pickle.dumps(fitted()))
    band, true = post.predict().curve_band, post.predict(T, draws=2000).curve_band
    np.testing.assert_allclose(band, true, atol=0.15 / 20)
    with pytest.raises(ValueError, match="pass draws="):
        post.predict([5.0])
    assert post.predict([5.0], draws=50).median > band[1, -1]


@pytest.mark.slow
def test_a_prior_and_a_bound_that_cuts_the_ridge():
    law = stats.lognorm(0.5, scale=4)
    post = fit(prior={"top": law}, bounds={"half": (0, 14), "top": (0, 5.6)})
    assert_close(post, exact(lambda top, half: np.where(top < 5.6, law.logpdf(top), -np.inf)))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["nan", "raise"])
def test_calls_that_fail_mark_the_domain(how):
    def fragile(t, top, half):
        if half > 3.5 and how == "raise":
            raise ValueError("no convergence")
        return saturation(t, top, half) * (np.nan if half > 3.5 else 1)

    post = fit(fragile)
    assert_close(post, exact(lambda top, half: np.where(half < 3.5, 0, -np.inf)))
    assert ("The model raised" if how == "raise" else "The model gave NaN") in str(post)


def rough(size):
    def model(t, top, half):
        rng = np.random.default_rng(zlib.crc32(np.array([top, half]).tobytes()))
        return saturation(t, top, half) + size * rng.normal(size=len(t))

    return model


@pytest.mark.slow
def test_small_errors_of_a_solver_are_smoothed():
    assert_close(fit(rough(3e-4)), exact())


def test_a_model_that_cannot_be_emulated_does_not_converge():
    with pytest.warns(gnm.ConvergenceWarning, match="emulator had not passed its check"):
        post = fit(rough(0.05), max_calls=150)
    assert not post.converged and post.call_count <= 150


@pytest.mark.parametrize("calls", [1, 5, 20, 40])
def test_it_keeps_to_any_budget(calls):
    with pytest.warns(gnm.ConvergenceWarning, match="max_calls"):
        post = fit(max_calls=calls)
    assert post.call_count <= calls and "NOT CONVERGED" in str(post)


@pytest.mark.slow
@pytest.mark.parametrize("name", noise_cases.KINDS)
def test_every_kind_of_noise(name):
    ranges = [noise_cases.RATE, *(limits for _, limits in noise_cases.KINDS[name].priors.values())]
    known = on_grid(
        noise_cases.log_posterior(name),
        *(cells(*r, 400 if len(ranges) < 3 else 80) for r in ranges),
    )
    post = noise_cases.fit(name, emulate=True)
    assert_close(post, known, ["rate", *noise_cases.KINDS[name].priors])
    assert post.call_count < 250 and np.isfinite(post.predict(draws=50).median).all()


@pytest.mark.parametrize("stop", [4, 25, 45])
def test_each_call_is_saved_at_once_and_a_resumed_run_repeats_only_the_start(stop, tmp_path):
    """To recognise the model, a resumed run also calls it beside the last stored point."""
    seen = []

    def model(t, top, half):
        if len(seen) == stop and not (tmp_path / "stopped").exists():
            (tmp_path / "stopped").touch()
            raise KeyboardInterrupt
        seen.append((top, half))
        return saturation(t, top, half)

    with pytest.raises(KeyboardInterrupt):
        fit(model, checkpoint=tmp_path / "a")
    assert not gnm.load(tmp_path / "a").converged
    post = fit(model, checkpoint=tmp_path / "a", seed=None)
    np.testing.assert_array_equal(post.draws, fitted().draws)
    assert len(seen) - 2 == len(set(seen)) - 1 == post.call_count
    assert str(gnm.load(tmp_path / "a")) == str(post)
    fit(model, checkpoint=tmp_path / "a")
    assert len(seen) == post.call_count + 4
    with pytest.raises(ValueError, match="another fit"):
        fit(checkpoint=tmp_path / "a", emulate=False)


def test_workers_give_the_same_draws_and_progress_counts_true_calls(capsys):
    with ThreadPoolExecutor(3) as pool:
        post = fit(executor=pool, progress=True)
    np.testing.assert_array_equal(post.draws, fitted().draws)
    assert capsys.readouterr().err.endswith(f" {post.call_count} calls\n")


def test_residuals_and_a_periodic_parameter():
    y = np.sin(3 * T + 3.1) + np.random.default_rng(0).normal(0, 0.2, len(T))
    post = gnm.fit_residuals(
        lambda p: (np.sin(3 * T + p[0]) - y) / 0.2, {"phase": 2.5}, periodic={"phase": 2 * np.pi},
        emulate=True, seed=1,
    )  # fmt: skip
    log_p = lambda p: -0.5 * (((np.sin(3 * T + p[:, None]) - y) / 0.2) ** 2).sum(axis=1)  # noqa: E731
    assert_close(post, on_grid(log_p, cells(2, 4.2, 500)))


@pytest.mark.slow
def test_an_improper_posterior_is_not_called_converged():
    """Only a + b is determined. With bounds the same budget is enough, so it is not to blame."""

    def ridge(**options):
        y = 2 * T + np.random.default_rng(0).normal(0, 0.15, len(T))
        options |= {"emulate": True, "max_calls": 400, "seed": 1}
        return gnm.fit(lambda t, a, b: (a + b) * t, T, y, [1, 1], 0.15, **options)

    assert ridge(bounds=(-3, 3)).converged
    with pytest.warns(gnm.ConvergenceWarning, match="a and b.*improper"):
        assert not ridge(prior="flat").converged
    with pytest.warns(UserWarning, match="do not determine a and b"):
        assert ridge().converged


def test_what_it_cannot_take_is_refused():
    with pytest.raises(ValueError, match="does not take by"):
        fit(by=T > 1)
    with pytest.raises(ValueError, match="at most 24 parameters"):
        gnm.fit_residuals(lambda x: x, np.ones(25), emulate=True)


@pytest.mark.slow
def test_a_phase_that_one_bound_cuts_is_found_again_at_the_other():
    def wave(t, height, phase):
        return height * np.cos(4 * t + phase)

    y = wave(T, 1, 0) + np.random.default_rng(0).normal(0, 0.15, len(T))
    post = gnm.fit(wave, T, y, [1, 0.1], 0.15, bounds=(0, [3, 2 * np.pi]), emulate=True, seed=1)
    heights, phases = np.meshgrid(cells(0.5, 1.5, 200), cells(-0.5, 0.5, 1000))
    p = np.exp(-0.5 * (((y - wave(T, heights[..., None], phases[..., None])) / 0.15) ** 2).sum(-1))
    share = p[phases < 0].sum() / p.sum()
    assert post.converged and 0.1 < share < 0.9
    error = np.sqrt(share * (1 - share) / post.ess[1])
    assert abs((post["phase"] > np.pi).mean() - share) < normal_limit(1) * error
