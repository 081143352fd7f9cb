"""A seeded part of the combined benchmark, and checks of its references."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.calibration_verdict import FALSE_ALARMS, LEVELS
from benchmarks.combined import record
from benchmarks.combined_cases import Case, is_aside, level, make_case
from benchmarks.combined_reference import answer
from benchmarks.combined_restated import form_of

pytestmark = pytest.mark.slow


def test_options_combined_at_random():
    # Fits by blocks take ten times as long as the rest, so there is one pooled and one local.
    indices = [i for i in range(72) if not is_aside(i) and make_case(i).engine != "blocks"]
    runs = [record(i, max_calls=40_000) for i in [*indices, 3, 25]]
    assert [run for run in runs if "error" in run] == []
    assert sum(not run["has_reference"] for run in runs) <= 2
    for verdict in ("wrong", "evidence_wrong"):
        failed = [run["index"] for run in runs if run.get(verdict)]
        assert len(failed) <= stats.binom.isf(0.01, len(runs), FALSE_ALARMS), (verdict, failed)
    assert sum(not run["converged"] for run in runs) <= stats.binom.isf(0.01, len(runs), 0.03)


@pytest.mark.parametrize("form", ["mixed", "joint", "process"])
def test_the_same_problems_in_other_forms(form):
    pytest.importorskip("formulae"), pytest.importorskip("celerite2")
    indices = [i for i in range(400) if not is_aside(i) and form_of(make_case(i)) == form]
    for index in indices[: 4 if form == "joint" else 2]:
        run = record(index, restated=True, max_calls=40_000)
        assert run.get("converged") and not run["wrong"] and not run.get("evidence_wrong"), run


def test_a_mixed_model_finds_the_mode_that_believes_the_other_group():
    assert not record(136, restated=True, max_calls=20_000).get("wrong")


def test_the_reference_weighs_a_narrow_mode_against_a_wide_one():
    """Two groups disagree on a level, and one is a thousand times as precise as the other."""
    y = np.array([2.0, 2.0006, 1.9995, 7.0, 7.4, 6.5, 7.9, 6.8, 7.2, 6.3, 7.6, 6.9])
    groups = np.repeat([0, 1], [3, 9])
    case = Case(0, level, "infer", "", "", "", False, False, np.arange(12.0), 0 * groups, groups)
    case.y, case.limits = y, 0 * groups
    noise = stats.loguniform(1e-6, 1e3)
    case.laws = {"height": stats.uniform(0, 10), "noise[0]": noise, "noise[1]": noise}
    known = answer(case)

    grid = np.linspace(0, 10, 1_000_001)
    log_p = -2 * np.log(2 * np.log(1e9)) - np.log(10)
    for own in (y[:3], y[3:]):
        squares = len(own) * (own.var() + (grid - own.mean()) ** 2)
        log_p = log_p + special.gammaln(len(own) / 2) - len(own) / 2 * np.log(np.pi * squares)
    below = np.cumsum(special.softmax(log_p))
    assert 0.1 < np.interp(4, grid, below) < 0.9
    assert np.interp(known.reference.quantiles[0], grid, below) == pytest.approx(LEVELS, abs=0.02)
    evidence = special.logsumexp(log_p) + np.log(grid[1])
    assert known.log_evidence == pytest.approx(evidence, abs=4 * known.evidence_error)
