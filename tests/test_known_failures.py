"""The failures that docs/benchmarks.md lists. One that begins to pass must leave both places."""

import pytest

import gnm
from benchmarks import calibration_noise, calibration_runs, combined, planets

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gnm.ConvergenceWarning")]


def fails(reason):
    """Only the verdict may fail: an exception is a new fault.

    Rounding differs between processors, and on some a run of these has the luck to pass.
    """
    return pytest.mark.xfail(reason=reason, raises=AssertionError)


@fails("the chains mix slowly where three exponentials can trade their heights and lifetimes")
def test_three_exponentials_converge():
    run = calibration_runs.run("three_lifetimes", 0, max_calls=100_000, vectorized=True)
    assert run.post.converged


@fails("the chains mix slowly over six rates whose prior spans ten decades")
def test_the_ode_with_six_rates_converges():
    assert calibration_runs.run("six_rates", 0, max_calls=100_000).post.converged


@fails("the chains seldom visit a thin tail to high eccentricity")
def test_two_planets_converge_in_the_calls_that_other_data_sets_take():
    post = gnm.fit(**planets.problem(10), seed=10, vectorized=True, max_calls=72_000)
    assert post.converged


@fails("under a likelihood with a kink, the chains seldom cross between a weak signal's modes")
def test_a_likelihood_function_with_a_kink_converges():
    post, *_ = calibration_noise.fit_pair("function with a kink", "ramsey", 1, max_calls=100_000)
    assert post.converged


TAIL = pytest.mark.xfail(reason="the sweep reaches the far tail of a shared parameter only by luck")


@pytest.mark.parametrize(
    "index",
    [pytest.param(15, marks=TAIL), pytest.param(123, marks=TAIL), 151],
)
def test_a_combined_problem_is_not_wrong(index):
    assert not combined.record(index, max_calls=60_000).get("wrong")


@fails("the sweep seldom crosses to a mode in which one group's jitter is small")
def test_two_jitters_and_a_population_converge():
    assert combined.record(147, max_calls=30_000)["converged"]
