"""The weights of the modes, from the time that the chains spend in each."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import diagnostics
from .._settings import SETTINGS
from .._types import Array
from .outcomes import Code, Test, point, remark
from .record import Mode


def weigh_modes(
    names: list[str], ess: int, labels: Array, locations: Array, expected: Array
) -> tuple[list[Mode], Array | None, Test]:
    """The modes with their weights, the number of each draw's mode, and a test of crossings.

    `labels` (chains, length) index the `locations`. A mode must be reached if its `expected` share
    is heavy.
    """
    count = len(locations)
    weights = np.bincount(labels.ravel(), minlength=count) / labels.size
    errors, needs = np.full(count, 1 / ess), np.zeros(count)
    listed = np.argsort(-weights)[: np.count_nonzero(weights >= SETTINGS.slight_share)]
    for i in np.union1d(listed, np.flatnonzero(expected > SETTINGS.mode_share)):
        inside = labels == i
        if 0 < weights[i] < 1:
            size = diagnostics.ess(diagnostics.split(inside))
            errors[i] = math.sqrt(weights[i] * (1 - weights[i]) / size)
            needs[i] = ess / 2 / size * (min(weights[i], 1 - weights[i]) > SETTINGS.mode_share)
        if min(expected[i], 1 - expected[i], 1 - weights[i]) > SETTINGS.mode_share:
            arrivals = (inside[:, 1:] & ~inside[:, :-1]).sum()
            needs[i] = max(needs[i], SETTINGS.crossings / max(arrivals, 1))
    modes = [Mode(locations[i], float(weights[i]), float(errors[i])) for i in listed]
    failure = remark(Code.FEW_CROSSINGS, point=point(names, locations[needs.argmax()]))
    numbers = np.full(count, -1, np.int32)
    numbers[listed] = range(len(listed))
    return modes, numbers[labels] if len(listed) > 1 else None, Test(needs.max(), failure)
