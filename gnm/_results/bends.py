"""Whether the curve is straight enough over the errors on x, which enter through its slope."""

from __future__ import annotations

import numpy as np

from .._density.likelihood import Likelihood
from .._density.scoring import SLOPE_STEP, Scored
from .._engine.record import Record
from .._messages import warn
from .._model.curve import Curve
from . import statistics

# The bend may shift the data by this many noise sds, in all and at any one point. The first bounds
# the shift of a parameter in its own sds.
_WHOLE, _SINGLE = 1.0, 0.5


def check_bends(record: Record, curve: Curve, likelihood: Likelihood) -> None:
    """Warn, and add a note to the record, if the curve bends too much."""
    assert isinstance(likelihood, Scored)
    data, point = curve.data, record.mode[None]
    if not record.draws.size:
        return

    def at(shift: float | np.ndarray) -> np.ndarray:
        return data.of_kept(curve.values(point, curve.x + shift, data.called_shape, [])[1], 1)[0]

    with np.errstate(all="ignore"):
        x = np.append(point, np.median(statistics.pooled(record.rows), axis=0)[point.size :])
        mu, log_sd, *_ = likelihood.channels(curve(point, False, len(data.kept)).f, x[None])
        sd = np.exp(log_sd) * (mu if likelihood.noise.kind == "lognormal" else 1)
        shifts = [shift.reshape(curve.x.shape) / SLOPE_STEP for shift in curve.shifts]
        # The mean of the curve over an error on x is off by half its second difference.
        bias = np.abs(np.nansum([(at(s) + at(-s)) / 2 - mu[0] for s in shifts], axis=0) / sd[0])
    if np.linalg.norm(bias) > _WHOLE or bias.max() > _SINGLE:
        worst = data.name(data.kept[bias.argmax()])
        message = (
            f"The curve bends too much over sigma_x, most at {worst}, "
            f"where that shifts it by {bias.max():.2g} of the noise. Errors on x enter through the "
            "slope alone, so the result may be biased. To avoid that, make each true x a "
            "parameter in fit_residuals."
        )
        record.notes.append(message)
        warn(message)
