"""A seeded part of the calibration benchmark: the default call is right, converges and is cheap."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import no_signal
from benchmarks.calibration import record
from benchmarks.calibration_report import coverage
from benchmarks.calibration_runs import SMALL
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


@pytest.mark.parametrize(("setting", "share"), [("fair", 0.98), ("rough", 0.95), ("none", 0.9)])
def test_without_bounds_or_sigma(setting, share):
    runs = [record(name, 1, setting, max_calls=100_000) for name in MODELS]
    assert [run for run in runs if "error" in run] == []
    converged = [run for run in runs if run["converged"]]
    assert len(converged) >= stats.binom.ppf(0.01, len(runs), share)
    # The intervals of one fit miss together, so each fit counts as one trial.
    assert coverage(runs) > 0.93 - 2.33 * np.sqrt(0.05 * 0.95 / len(converged))
    assert [run["model"] for run in converged if run["silent_mean"]] == []
    assert np.median([run["calls"] for run in runs if run["parameters"] <= SMALL]) <= 8000


def test_pure_noise_gives_no_more_detections_than_chance():
    found = [no_signal.detection(name, i)[1] for name in no_signal.CURVES for i in range(5)]
    assert sum(found) <= stats.binom.isf(0.01, len(found), 0.05)
