"""`sample` on NIST's data, against references that were computed without gnm."""

import numpy as np
import pytest

import gnm
from benchmarks import laplace, problems
from exact import normal_limit


@pytest.mark.parametrize("steps", [200, pytest.param(2500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["MGH09", "Thurber", "Gauss3"])
def test_the_posterior_matches_the_reference(name, steps, nist_dir):
    problem, known, chains = problems.load(name, nist_dir), problems.reference(name), 64
    start = laplace.approximate(problem).optimum
    jagger = gnm.sampler(start, problem.model, chains=chains, vectorized=True, seed=0)
    jagger.prior(problem.m, problem.H)
    jagger.static(2, 0.25)
    jagger.sample(100 + steps)
    jagger.burn(100)

    # Under the reference each of these has mean zero: the mean, the sd and both quantiles.
    x = jagger.draws
    white = (x - known["mean"]) / known["sd"]
    terms = np.concatenate(
        [white, white**2 - 1, (x < known["q05"]) - 0.05, (x > known["q95"]) - 0.05], axis=2
    )
    # The chains are independent, so their scatter gives the error whatever the autocorrelation.
    means = terms.mean(axis=1)
    variance = means.var(axis=0, ddof=1) / chains + terms.var(axis=(0, 1)) / known["ess"]
    assert np.abs(means.mean(axis=0) / np.sqrt(variance)).max() < normal_limit(len(variance))
    assert np.sqrt(variance[: len(start)]).max() < 0.05, "too imprecise to show an error"
