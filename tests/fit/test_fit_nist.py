"""A plain `gnm.fit` on NIST's 27 files: no Jacobian, no bounds and inferred noise."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

import gnm
from benchmarks import nist
from exact import normal_limit
from gnm._arrays import diagnostics
from monte_carlo import assert_matches, cells, on_grid, z_of_mean

IMPROPER = {
    "BoxBOD": "b2",
    "MGH09": "b2, b3 and b4",
    "MGH17": "b2 and b3",
    "Rat43": "b2, b3 and b4",
}
NEAR_GAUSSIAN = (
    *("Chwirut1", "Chwirut2", "DanWood", "Eckerle4", "Gauss1", "Gauss2", "Gauss3", "Hahn1"),
    *("Kirby2", "Lanczos2", "MGH10", "Misra1a", "Misra1b", "Misra1c", "Misra1d", "Roszman1"),
)
SLOW = ("ENSO", "Lanczos3", "Thurber")


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in nist.NAMES]
)
@pytest.mark.slow
def test_certified_values(name, start, nist_dir):
    data = nist.read(nist_dir, name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = gnm.fit(data.f, data.x, data.y, data.starts[start], seed=0)
    said = " ".join(str(warning.message) for warning in caught)

    if name == "Lanczos1":
        assert "limit of double precision" in said
        return
    assert np.abs((post.mode - data.certified) / data.certified_sd).max() < 0.02
    assert post.converged
    if name in IMPROPER:
        with pytest.warns(gnm.ConvergenceWarning, match=f"improper.* {IMPROPER[name]}"):
            flat = gnm.fit(data.f, data.x, data.y, data.starts[start], prior="flat", seed=0)
        assert flat.call_count < 60_000
    else:  # the means of a bent posterior lie off its ridge
        assert not post.open_ends and (not said or said.startswith("The means, taken together"))
    if name in NEAR_GAUSSIAN:
        width = data.certified_sd * np.sqrt(data.dof / (data.dof - 2))
        if data.dof > 8:
            squares = ((post.draws - post.mean) / width) ** 2
            assert max(abs(z_of_mean(z, 1)) for z in squares.transpose(2, 0, 1)) < 4.5
        else:  # the sample variance of so heavy a tail has no standard error
            within = np.abs(post.draws - data.certified) < data.certified_sd
            mass = 1 - 2 * stats.t.sf(1, data.dof)
            assert max(abs(z_of_mean(z, mass)) for z in within.transpose(2, 0, 1)) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "factor"),
    [(name, factor) for name in IMPROPER for factor in (5, 30)],
)
def test_improper_fits_converge_with_bounds(name, factor, nist_dir):
    data = nist.read(nist_dir, name)
    bounds = np.sort([0 * data.certified, factor * data.certified], axis=0)
    post = gnm.fit(data.f, data.x, data.y, data.certified, bounds=bounds, vectorized=True, seed=0)
    assert post.converged


@pytest.mark.parametrize("highest", [2, 20, 200])
def test_plateau_between_bounds_gets_its_share(highest, nist_dir):
    data = nist.read(nist_dir, "BoxBOD")

    def log_p(b1, b2):
        return -3 * np.log(
            sum((data.f(x, b1, b2) - y) ** 2 for x, y in zip(data.x, data.y, strict=True))
        )

    exact = on_grid(log_p, cells(0, 400, 400), cells(0, highest, 6000))
    post = gnm.fit(data.f, data.x, data.y, data.starts[1], bounds=(0, [400, highest]), seed=0)
    assert_matches(post, exact, runs=3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_thurber_agrees_from_both_starts_or_says_why_not(seed, nist_dir):
    data = nist.read(nist_dir, "Thurber")
    first = gnm.fit(data.f, data.x, data.y, data.starts[0], seed=seed)
    second = gnm.fit(data.f, data.x, data.y, data.starts[1], seed=seed + 10)
    errors = []
    for post in (first, second):
        squares = ((post.draws - post.mean) / post.std) ** 2
        errors.append(
            [z.std() / np.sqrt(4 * diagnostics.ess(z)) for z in squares.transpose(2, 0, 1)]
        )
    agree = np.abs(np.log(first.std / second.std)) < 4 * np.hypot(*errors)
    assert first.converged and second.converged
    said = " ".join([*str(first).split(), *str(second).split()])
    heavy = " ".join(re.findall(r"The posterior of ([^.]*) has heavy tails", said))
    assert set(np.array(first.names)[~agree]) <= set(re.findall(r"b\d", heavy))

    # Heavy tails excuse an sd, but no quantile.
    both, z = np.vstack([first.draws.reshape(-1, 7), second.draws.reshape(-1, 7)]), []
    for level in np.quantile(both, [0.05, 0.5, 0.95], axis=0):
        for j in range(7):
            below, other = (post.draws[..., j] < level[j] for post in (first, second))
            z.append(z_of_mean(below, other.mean(), diagnostics.ess(diagnostics.split(other))))
    assert np.abs(z).max() < normal_limit(3 * len(z))
