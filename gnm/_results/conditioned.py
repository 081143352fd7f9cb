"""A curve with its Gaussian process, conditioned on the data.

Each draw of the parameters gets one draw of the process, by Matheron's rule: draw the process and
the noise from their prior, and add the conditional mean of what those leave of the residuals.
"""

from __future__ import annotations

import copy
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.columns import are_dates, read_times
from .._data.units import magnitude, unit_of
from .._messages import optional
from .._model.functions import Output
from .._noise.process import ProcessLikelihood
from .._problem.curve import Curve
from .._types import Array
from .members import Member


def conditioned(member: Member, times: Any = None) -> Member:
    """The record's draws gain the noise's parameters, which the curve now needs."""
    record, curve, likelihood = member
    if not isinstance(likelihood, ProcessLikelihood):
        raise ValueError("process=True needs a fit with noise=gnm.noise.GaussianProcess(...)")
    if len(likelihood.noise.times) != len(curve.data.kept) or type(curve.data.whole_x) is object:
        raise ValueError("process=True needs the data of the curve: name a known data set with by")
    white, rows = copy.copy(likelihood.noise), record.rows
    white.conditioned = True
    mode = np.append(record.mode, [np.median(own) for own in rows.T[len(record.mode) :]])
    whole = _Conditioned(curve, likelihood, len(record.mode), times)
    return Member(record._replace(draws=rows, mode=mode), whole, replace(likelihood, noise=white))


class _Conditioned(Curve):
    def __init__(self, curve: Curve, likelihood: ProcessLikelihood, n: int, times: Any) -> None:
        super().__init__(curve.function, curve.data, curve.raw)
        self.curve, self.likelihood, self.n, self.times, self.x = (
            curve,
            likelihood,
            n,
            times,
            curve.x,
        )

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        return self.curve(x[:, : self.n], jacobian, m)

    def output_shape(self, point: Array, x: Any) -> tuple[int, ...]:
        return self.curve.output_shape(point[: self.n], x)

    def _times_of(self, x: Any, size: int) -> Array:
        noise, own = self.likelihood.noise, self.likelihood.noise.given.times
        if len(noise.series) > 1:
            raise ValueError(
                "each group or set has its own process, which a new x does not belong to: leave "
                "out x, or after a fit with by name one set"
            )
        if self.times is None:
            if not self.one_predictor or not np.array_equal(
                self.data.of_kept(self.x, 0) - noise.origin, noise.times
            ):
                raise ValueError(
                    "xdata was not the times of the process: pass times= for the new x"
                )
            return x - noise.origin
        if are_dates(own):
            if not are_dates(self.times):
                raise TypeError(
                    f"times must be dates, as those of the process were, got {self.times!r:.80}"
                )
            both = np.append(np.ravel(own), np.ravel(self.times))
            seconds = read_times(both, both.shape, np.arange(len(both)))
            return (
                read_times(seconds[np.size(own) :], (size,), np.arange(size))
                - seconds[: np.size(own)].min()
                - noise.origin
            )
        return (
            read_times(magnitude("times", self.times, unit_of(own)), (size,), np.arange(size))
            - noise.origin
        )

    def values(
        self, points: Array, x: Any, shape: tuple[int, ...], errors: list[str] | None = None
    ) -> tuple[Array, Array]:
        data, noise, link = self.data, self.likelihood.noise, self.likelihood.link
        inside, mu = self.curve.values(points[:, : self.n], self.x, data.called_shape, errors)
        residuals, new = data.y[data.kept] - data.of_kept(mu, 1), None
        if x is self.x:
            values, places = np.full(mu.shape, np.nan), np.searchsorted(data.called, data.kept)
            values[:, places] = mu[:, places]
        else:
            inside, values = self.curve.values(points[:, : self.n], x, shape, errors)
            new = self._times_of(x, len(values.T))
        for i, table in enumerate(link(points[:, points.shape[1] - link.count :])):
            rng = np.random.default_rng(zlib.crc32(points[i].tobytes()))  # the same in every pass
            for rows in noise.series:
                term, factor = noise.term(table[noise.groups[rows[0]]].tolist())
                sd, times = np.sqrt(factor) * data.sd[data.kept[rows]], noise.times[rows]
                own = _draw(rng, term, times, sd, residuals[i, rows], times if new is None else new)
                values[i, places[rows] if new is None else slice(None)] += own
        return inside, values


def _draw(
    rng: np.random.Generator, term: Any, times: Array, sd: Array, residuals: Array, new: Array
) -> Array:
    """Of the process at the `new` times."""
    celerite = optional("celerite2", "GaussianProcess")
    every, index = np.unique(np.append(times, new), return_inverse=True)
    process, variance = celerite.GaussianProcess(term), term.get_value(np.zeros(1))[0]
    for share in 10.0 ** np.arange(-12, 0, 2):  # a smooth process is singular by itself
        process.compute(every, diag=share * variance, quiet=True)
        if np.isfinite(process.log_likelihood(0 * every)):
            break
    prior, own = process.dot_tril(rng.standard_normal(len(every))), index[: len(times)]
    process.compute(times, yerr=sd)
    left = residuals - prior[own] - sd * rng.standard_normal(len(times))
    return (prior + process.predict(left, t=every))[index[len(times) :]]
