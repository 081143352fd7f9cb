"""A periodic parameter lives on a circle, and nothing is cut at its seam."""

import numpy as np
import pytest
from scipy import stats

import gnm
from monte_carlo import assert_matches, cells, on_grid

T = np.linspace(0, 6, 20)
TURN = {"phase": 2 * np.pi}


def wave(t, phase):
    return np.cos(t + phase)


def data(phase, sigma):
    return wave(T, phase) + np.random.default_rng(0).normal(0, sigma, len(T))


def exact(y, sigma, centre, log_prior=lambda phase: -np.log(2 * np.pi)):
    def log_p(phase):
        return stats.norm.logpdf(y, wave(T, phase[:, None]), sigma).sum(axis=1) + log_prior(phase)

    return on_grid(log_p, cells(centre - np.pi, centre + np.pi, 20_000))


@pytest.mark.filterwarnings("ignore:The fit is hardly better")
@pytest.mark.parametrize("sigma", [0.1, 3.0])
@pytest.mark.parametrize("bounds", [None, (-np.pi, np.pi)])
def test_a_phase_at_the_seam(bounds, sigma):
    y = data(np.pi, sigma)
    post = gnm.fit(wave, T, y, [0], sigma, bounds=bounds, periodic=TURN, seed=0)
    reference = exact(y, sigma, post.mode[0])
    assert_matches(post, reference, runs=4)
    assert len(post.modes) == 1 and abs(post.mode[0]) < np.pi + 0.2
    assert "looks periodic" not in str(post)
    assert post.log_evidence()[0] == pytest.approx(reference["log_integral"], abs=0.05)


@pytest.mark.parametrize("jac", [None, lambda t, phase: -np.sin(t + phase)[:, None]])
@pytest.mark.slow
def test_a_prior_on_the_circle(jac):
    y, prior = data(np.pi, 0.6), stats.vonmises(1.5, loc=0.2)
    post = gnm.fit(wave, T, y, [0], 0.6, jac=jac, prior={"phase": prior}, periodic=TURN, seed=0)
    reference = exact(y, 0.6, post.mode[0], prior.logpdf)
    assert_matches(post, reference, runs=2)
    assert post.log_evidence()[0] == pytest.approx(reference["log_integral"], abs=0.05)


def test_residuals_and_a_checkpoint(tmp_path):
    def fit(period):
        y, path = data(3.0, 0.1), tmp_path / "run.gnm"
        return gnm.fit_residuals(
            lambda x: (wave(T, np.radians(x[0])) - y) / 0.1,
            {"angle": 0},
            periodic=period,
            seed=0,
            checkpoint=path,
        )

    post = fit({"angle": 360})
    assert post.converged and post.mean[0] == pytest.approx(np.degrees(3), abs=5)
    np.testing.assert_array_equal(fit({"angle": 360}).draws, post.draws)
    with pytest.raises(ValueError, match="differs in its periodic parameters"):
        fit(None)


def test_bounds_of_one_period_earn_a_hint_and_both_ends_are_sampled():
    y = data(np.pi, 0.3)
    post = gnm.fit(wave, T, y, [3], 0.3, bounds=(-np.pi, np.pi), seed=0)
    assert_matches(post, exact(y, 0.3, 0))
    assert "phase looks periodic" in str(post)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"periodic": ["phase"]}, TypeError, "dict of periods"),
        ({"periodic": {"angle": 1}}, ValueError, "periodic names 'angle'"),
        ({"periodic": {"phase": 0}}, ValueError, "period of phase must be positive"),
        ({"periodic": {"phase": 360}}, ValueError, "check the period's units"),
        ({"periodic": TURN, "bounds": (0, 1)}, ValueError, "hold less than its period"),
        ({"periodic": TURN, "prior": ([0], [[1]])}, ValueError, "by name"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        gnm.fit(wave, T, data(1, 0.1), [0.5], 0.1, seed=0, **options)


@pytest.mark.parametrize("phase", [1.0, 2.0, 3.1])
@pytest.mark.parametrize("sigma", [0.2, None])
def test_the_circle_is_centred_on_the_copy_that_is_sampled(phase, sigma):
    """The copy of negative height lies half a turn away."""
    t = np.linspace(0, 10, 40)
    y = 2 * np.sin(1.3 * t + phase) + np.random.default_rng(0).normal(0, 0.2, 40)
    post = gnm.fit(
        lambda t, height, speed, phase: height * np.sin(speed * t + phase),
        *(t, y, [1, 1.2, phase - 0.1], sigma),
        **{"periodic": {"phase": 2 * np.pi}, "ess": 100, "seed": 1},
    )
    assert abs(post.mean[2] - phase) < 4 * post.std[2] < 0.3
