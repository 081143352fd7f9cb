"""Results built by hand from exact draws, so that these tests need no sampler."""

import numpy as np

from gnm._data.observations import Observations
from gnm._data.signature import read_arguments
from gnm._engine.record import Description, Mode, MoveUse, Record, Verdict
from gnm._noise.likelihood import IntegratedScales, Likelihood
from gnm._problem.problem import Term
from gnm._results.posterior import Posterior
from parts import build_curve


def line(x, a, b):
    return a + b * x


def record(mean=(1.0, 2.0), sd=0.1, size=(4, 1000), names=None, scales=None, **changes):
    """Independent normal draws. `scales` maps each group's label to its noise scale."""
    n = len(mean)
    draws = np.add(mean, np.multiply(sd, np.random.default_rng(1).standard_normal((*size, n))))
    about = Description(
        names or [*"abcdefghijklmnop"[:n]],
        changes.pop("fixed", {}),
        scales and list(scales),
        20,
        changes.pop("dropped", 0),
    )
    reasons = changes.pop("reasons", [])
    known = np.full(n, 1.0 if size[1] > 3 else np.nan)
    return Record(
        about,
        draws,
        scales and np.ones((*size, 1)) * list(scales.values()),
        np.array(mean, float),
        Verdict(3000 * known, 2500 * known, 1.002 * known, reasons),
        [],
        12345,
        [MoveUse("curved", 0.75, 0.9), MoveUse("mixture", 0.25, 0.6)],
        [Mode(np.array(mean, float), 1.0, 0.0)],
        0,
    )._replace(**changes)


def result(*args, **changes):
    return Posterior(record(*args, **changes))


def curve_result(f, x, y, mean, sd=0.1, sigma=None, groups=None, vectorized=False, **changes):
    parameters = read_arguments(f, mean, changes.get("fixed"))[0]
    curve = build_curve(f, None, Observations(x, y, sigma, groups), parameters, vectorized)
    curve(np.array([mean], float), False, None)
    scales = changes.get("scales")
    likelihood = IntegratedScales(np.arange(len(scales))) if scales else Likelihood()
    return Posterior(record(mean, sd, names=parameters.free, **changes), Term(curve, likelihood))
