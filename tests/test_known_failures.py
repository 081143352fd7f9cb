"""The failures that docs/benchmarks.md lists. One that begins to pass must leave both places."""

import pytest

import gnm
from benchmarks import calibration_noise, combined, planets, sloppy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gnm.ConvergenceWarning")]


def fails(reason):
    """Only the verdict may fail: an exception is a new fault.

    Rounding differs between processors, and on some a run of these has the luck to pass.
    """
    return pytest.mark.xfail(reason=reason, raises=AssertionError)


@fails("too thin a web of sheets, or too many loose rates, for local Gaussians to cover")
@pytest.mark.parametrize("name", ["bisubstrate", "photocycle", "ladder", "compartments"])
def test_a_sloppy_model_converges(name):
    assert sloppy.fit(name).converged


@fails("the chains seldom visit a thin tail to high eccentricity")
def test_two_planets_converge_in_the_calls_that_other_data_sets_take():
    post = gnm.fit(**planets.problem(10), seed=10, vectorized=True, max_calls=72_000)
    assert post.converged


@fails("under a likelihood with a kink, the chains seldom cross between a weak signal's modes")
def test_a_likelihood_function_with_a_kink_converges():
    post, *_ = calibration_noise.fit_pair("function with a kink", "ramsey", 1, max_calls=100_000)
    assert post.converged


TAIL = pytest.mark.xfail(reason="the sweep reaches the far tail of a shared parameter only by luck")
SHORT = pytest.mark.xfail(reason="one seed in about 20 cuts a heavy tail a little short")


@pytest.mark.parametrize(
    "index",
    [
        pytest.param(15, marks=TAIL),
        pytest.param(123, marks=TAIL),
        pytest.param(109, marks=SHORT),
        151,
    ],
)
def test_a_combined_problem_is_not_wrong(index):
    assert not combined.record(index, max_calls=60_000).get("wrong")


@fails("the sweep seldom crosses to a mode in which one group's jitter is small")
def test_two_jitters_and_a_population_converge():
    assert combined.record(147, max_calls=30_000)["converged"]
