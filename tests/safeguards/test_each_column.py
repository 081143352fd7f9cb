"""The column of `fit_each` in the table: every option of `fit`, and every safeguard."""

import inspect
import itertools

import numpy as np
import pytest

import gnm
from gnm._engine.outcomes import Code
from gnm._problem.options import Options

T = np.linspace(0, 4, 30)
Y = np.random.default_rng(0).normal(3 * np.exp(-T), 0.05, (3, len(T)))
OPTIONS = {*inspect.signature(gnm.fit).parameters, *Options._fields}


def decay(t, a, k):
    return a * np.exp(-k * t)


def summary(f=decay, y=Y, **options):
    return " ".join(str(gnm.fit_each(f, T, y, **{"p0": [2, 1], "seed": 1} | options)).split())


@pytest.mark.parametrize("name", sorted(OPTIONS - {*inspect.signature(gnm.fit_each).parameters}))
def test_an_option_that_it_lacks_is_refused(name):
    with pytest.raises(TypeError, match=f"does not take {name}"):
        summary(**{name: 1})


def raises_near_the_fit(t, a, k):
    if np.any(k > 1.01):
        raise ValueError("too fast")
    return decay(t, a, k)


def undefined_near_the_fit(t, a, k):
    return decay(t, a, k) + 0 * np.sqrt(1.01 - k)


def wave(t, a, phase):
    return a * np.sin(3 * t + phase)


CELLS = {
    Code.COPIES: ({"f": lambda t, a, k: decay(t, a, k * k), "bounds": (-9, 9)}, "has copies"),
    Code.CUT_OFF: ({"f": raises_near_the_fit, "p0": [2, 0.9]}, "cut off"),
    Code.RAISED: ({"f": raises_near_the_fit, "p0": [2, 0.9]}, "too fast"),
    Code.NOT_FINITE: ({"f": undefined_near_the_fit, "p0": [2, 0.9]}, "gave NaN"),
    Code.LOOKS_PERIODIC: ({"f": wave, "y": Y - decay(T, 3, 1) + wave(T, 2, 1)}, "looks periodic"),
    Code.OPEN_ENDS: ({"y": Y - decay(T, 3, 1), "bounds": (0, 9)}, "Only a limit: 3 of 3"),
}
# These reach the summary as those above do, from the ordinary run on one curve.
OF_ONE_CURVE = "ROUNDING IMPOSSIBLE HEAVY_TAILS POOR_MEAN COMBINATION ORDERED"
# These are a fit's status, which tests/each covers.
STATUS = """NO_DRAWS FEW_DRAWS NOT_JUDGED BULK_ESS TAIL_ESS RHAT LONG_STAY HEAVY_TRIAL FEW_CROSSINGS
    MIXED_MODES"""
# These belong to options that it refuses.
REFUSED = """LONG_STAY_OF_SET UNSAMPLED_MODE MIXED_SETS EMULATOR_FAILED EMULATOR_SPREADS EMULATED
    WRONG_JACOBIAN UNUSED_JACOBIAN BENDS AT_EDGE"""


@pytest.mark.filterwarnings("ignore:Not every fit")
@pytest.mark.parametrize("code", CELLS, ids=lambda code: code.name)
def test_a_safeguard_speaks(code):
    options, words = CELLS[code]
    assert words in summary(**options)


def test_every_code_has_a_cell():
    listed = " ".join([OF_ONE_CURVE, STATUS, REFUSED]).split()
    assert sorted([*listed, *(code.name for code in CELLS)]) == sorted(Code.__members__)


def test_a_model_with_a_state_is_refused():
    calls = itertools.count()
    with pytest.raises(ValueError, match="gave other values"):
        summary(lambda t, a, k: decay(t, a, k) + next(calls))


def test_a_wrong_period_is_refused():
    with pytest.raises(ValueError, match="check the period's units"):
        summary(wave, periodic={"phase": 360})


def test_the_notes_are_saved(tmp_path):
    fits = gnm.fit_each(undefined_near_the_fit, T, Y, [2, 0.9], seed=1)
    fits.save(tmp_path / "fits.gnm")
    assert "gave NaN" in str(fits) == str(gnm.load(tmp_path / "fits.gnm"))
