"""What a run has to tell, as codes with their facts. `wording` makes sentences of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from .._settings import SETTINGS
from .._types import Array
from .record import Mode


class Status(Enum):
    RUNNING = auto()
    FINISHED = auto()  # the engine has no more to do
    OUT_OF_CALLS = auto()
    HOPELESS = auto()  # the driver gave up on a poor fit, short of `max_calls`


class Code(Enum):
    # Why a run has not converged.
    NO_DRAWS = auto()
    FEW_DRAWS = auto()
    NOT_JUDGED = auto()
    BULK_ESS = auto()
    TAIL_ESS = auto()
    RHAT = auto()
    LONG_STAY = auto()
    LONG_STAY_OF_SET = auto()
    HEAVY_TRIAL = auto()
    FEW_CROSSINGS = auto()
    UNSAMPLED_MODE = auto()
    EMULATOR_FAILED = auto()
    EMULATOR_SPREADS = auto()
    # What qualifies the table of a converged run.
    OPEN_ENDS = auto()
    COMBINATION = auto()
    MIXED_MODES = auto()
    MIXED_SETS = auto()
    POOR_MEAN = auto()
    # Warnings and notes.
    WRONG_JACOBIAN = auto()
    UNUSED_JACOBIAN = auto()
    ROUNDING = auto()
    CUT_OFF = auto()
    BENDS = auto()
    COPIES = auto()
    ORDERED = auto()
    LOOKS_PERIODIC = auto()
    NOT_FINITE = auto()
    IMPOSSIBLE = auto()
    RAISED = auto()
    AT_EDGE = auto()
    HEAVY_TAILS = auto()
    EMULATED = auto()


class Remark(NamedTuple):
    code: Code
    facts: Mapping[str, Any]  # `names` is a list of them, and `point` a dict of values by name


def remark(code: Code, **facts: Any) -> Remark:
    return Remark(code, facts)


def point(names: Any, x: Array) -> dict[str, float]:
    return dict(zip(names, x, strict=False))


class Test(NamedTuple):
    factor: float  # by which the run must grow to pass; at most 1 if it passes
    failure: Remark


class Judgement(NamedTuple):
    figures: tuple[Array, Array, Array]  # bulk ESS, tail ESS and R-hat of each column
    tests: list[Test]
    modes: list[Mode] | None = None  # None where there is one
    labels: Array | None = None  # (chains, length) the mode of each draw
    faults: Sequence[Remark] = ()  # failures that no further draws would mend
    mixed: Sequence[str] = ()  # the parameters of sets whose draws lie in several modes

    @property
    def failures(self) -> list[Remark]:
        return [*(test.failure for test in self.tests if not test.factor <= 1), *self.faults]

    @property
    def shortfall(self) -> float:
        return max(math.inf if math.isnan(factor) else factor for factor, _ in self.tests)


def mixing(names: Any, wanted: int, ess: Array, tail: Array, rhat: Array) -> list[Test]:
    """The tests that the draws of every engine must pass."""
    names, limit = np.array(names), SETTINGS.rhat

    def size(code: Code, values: Array, wanted: float) -> Test:
        short, least = names[~(values >= wanted)], values.min()
        return Test(wanted / least, remark(code, names=short, found=np.floor(least), wanted=wanted))

    disagree = remark(Code.RHAT, names=names[~(rhat <= limit)], found=rhat.max(), wanted=limit)
    return [
        size(Code.BULK_ESS, ess, wanted),
        size(Code.TAIL_ESS, tail, wanted / 2),
        Test((rhat.max() - 1) / (limit - 1), disagree),
    ]
