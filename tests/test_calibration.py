"""A seeded part of the calibration benchmark: the default call is right, converges and is cheap."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.calibration import record
from benchmarks.calibration_runs import CHI_SQUARE_SLACK, SMALL
from benchmarks.calibration_verdict import FALSE_ALARMS
from benchmarks.models import MODELS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("setting", "dataset"), [("guess", 1), ("bounds", 2)])
def test_within_bounds(setting, dataset):
    runs = [record(name, dataset, setting, max_calls=300_000) for name in MODELS]
    assert [run for run in runs if "error" in run] == []
    wrong = [run["model"] for run in runs if run["wrong"]]
    assert len(wrong) <= stats.binom.isf(0.01, len(runs), FALSE_ALARMS), wrong
    assert sum(not run["converged"] for run in runs) <= stats.binom.isf(0.01, len(runs), 0.02)
    assert np.median([run["calls"] for run in runs if run["parameters"] <= SMALL]) <= 6000


def test_from_a_rough_guess_without_bounds():
    runs = [record(name, 1, "rough", max_calls=40_000) for name in MODELS]
    assert [run for run in runs if "error" in run] == []
    poor = [run for run in runs if run["chi_square_excess"] > CHI_SQUARE_SLACK]
    assert len(poor) <= 0.1 * len(runs)
    assert [run["model"] for run in poor if run["converged"] and not run["warnings"]] == []
