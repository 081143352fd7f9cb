"""White noise plus a Gaussian process, at a cost linear in m (Foreman-Mackey et al. 2017).

With the covariance K = L D L', the innovations L^-1 (y - mu) are independent, of variance D. So
each observation is normal given those before it in time, and its channels are that mean and sd.
Each group and each data set is a series of its own.
"""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import noise as settings
from .._arrays.batch import rows_of_each
from .._arrays.linalg import root_mean_square
from .._data.columns import are_dates, read_times
from .._data.observations import Observations
from .._data.units import unit_of
from .._messages import add_note, optional
from .._types import Array
from .gaussian import Normal
from .noise import Sizes, Values
from .priors import HalfCauchy, LogUniform
from .scoring import Scored

_SPLIT = 1e-3  # of the Matern kernel's double root. The kernel is off by about its square.
_LENGTHS, _PEAKS, _STARTS = 10, 6, 3  # that are tried for a start, and the starts that are kept
_MOST_FREQUENCIES = 2**20


def _matern32(gp_sd: float, gp_timescale: float) -> Any:
    eps = _SPLIT / gp_timescale  # celerite2's own is in the user's unit of time
    return _celerite().terms.Matern32Term(sigma=gp_sd, rho=gp_timescale, eps=eps)


def _exponential(gp_sd: float, gp_timescale: float) -> Any:
    return _celerite().terms.RealTerm(a=gp_sd**2, c=1 / gp_timescale)


def _oscillator(gp_sd: float, gp_period: float, gp_quality: float) -> Any:
    return _celerite().terms.SHOTerm(sigma=gp_sd, rho=gp_period, Q=gp_quality)


KERNELS: dict[Any, Any] = {
    "matern32": _matern32,
    "exponential": _exponential,
    "oscillator": _oscillator,
}


def _celerite() -> Any:
    return optional("celerite2", "GaussianProcess")


class Innovations(NamedTuple):
    """Of one series. Below its diagonal L is U W', decayed at the rates c over each gap."""

    z: Array
    variance: Array
    c: Array
    U: Array
    W: Array


def innovations(term: Any, times: Array, white: Array, errors: Array) -> Innovations | None:
    """None if the covariance is not positive definite. Only this uses celerite2's own driver."""
    driver = _celerite().driver
    c, a, U, V = term.get_celerite_matrices(times, white)
    if not ((c >= 0).all() and math.isfinite(a[0])):
        return None
    try:
        variance, W = driver.factor(times, c, a, U, V, a, V)
    except driver.LinAlgError:
        return None
    z = errors[:, None].copy()
    return Innovations(driver.solve_lower(times, c, U, W, z, z)[:, 0], variance, c, U, W)


class ProcessLikelihood(Scored):
    noise: Process

    def _series(self, f: Array, x: Array) -> Iterator[tuple[int, Array, Innovations | None]]:
        """Each point with each series: its rows in order of time, and their innovations."""
        table, errors, noise = (
            self.link(x[:, x.shape[1] - self.link.count :]),
            self.y - f,
            self.noise,
        )
        for rows in noise.series:
            times, own = noise.times[rows], errors[:, rows]
            given = np.broadcast_to(self.sigma, self.y.shape)[rows] ** 2
            for i, values in enumerate(table[:, self.group[rows[0]]].tolist()):
                term, factor = noise.term(values)
                yield i, rows, term and innovations(term, times, factor * given, own[i])

    def channels(self, f: Array, x: Array) -> list[Array]:
        z, variance = np.full((2, *f.shape), np.nan)
        for i, rows, found in self._series(f, x):
            if found is not None:
                z[i, rows], variance[i, rows] = found[:2]
        return [self.y - z, np.log(variance) / 2]

    def squares_of_output(self, f: Array, x: Array) -> Array:
        squares = np.full((len(f), 1), len(self.y) * math.log(2 * math.pi))
        for i, _, found in self._series(f, x):
            if found is None:
                squares[i] = np.nan
            else:
                squares[i] += found.z @ (found.z / found.variance) + np.log(found.variance).sum()
        return squares

    def left_out(self, f: Array, x: Array) -> Array:
        """A backward pass gives K^-1 (y - mu) and the diagonal of K^-1."""
        terms, every = np.empty(f.shape), list(self._series(f, x))
        for start in range(0, len(every), len(f)):
            rows, found = every[start][1], [own for *_, own in every[start : start + len(f)] if own]
            rank = max(len(own.c) for own in found)
            z, d = (np.array([own[i] for own in found]) for i in (0, 1))
            c, U, W = (
                np.array(
                    [
                        np.pad(np.atleast_2d(own[i]), [(0, 0), (0, rank - len(own.c))])
                        for own in found
                    ]
                )
                for i in (2, 3, 4)
            )
            gaps = np.diff(self.noise.times[rows], prepend=self.noise.times[rows[0]])
            later, N = np.zeros((len(f), rank)), np.zeros((len(f), rank, rank))
            for j in reversed(range(len(rows))):
                u, w, decay = U[:, j], W[:, j], np.exp(-c[:, 0] * gaps[j])
                pulled = (N @ w[:, :, None])[:, :, 0]
                precision = 1 / d[:, j] + (w * pulled).sum(axis=1)
                score = z[:, j] / d[:, j] - (w * later).sum(axis=1)
                terms[:, rows[j]] = (np.log(precision / (2 * np.pi)) - score**2 / precision) / 2
                later, cross = decay * (later + u * score[:, None]), u[:, :, None] * pulled[:, None]
                N += (
                    precision[:, None, None] * u[:, :, None] * u[:, None]
                    - cross
                    - cross.swapaxes(1, 2)
                )
                N *= decay[:, :, None] * decay[:, None]
        return terms

    def start(self, f: Array) -> Array:
        return self.starts(f)[0]

    def starts(self, f: Array) -> Array:
        """The best few of many timescales, or of the periods at which the residuals have power."""
        noise, errors, theta = self.noise, self.y - f[0], super().start(f)
        name = next((k for k in noise.timescales if k in noise.parameters), None)
        if name is None or noise.is_custom or not len(columns := self._columns(name)):
            return theta[None]
        lengths = np.geomspace(2 * noise.gap, noise.span, _LENGTHS)
        if name == "gp_period":
            lengths = np.append(
                lengths, _strongest_periods(noise.times, errors, noise.shortest / 2)
            )
        points = np.tile(theta, (2, len(lengths), 1))
        points[:, :, columns] = lengths[:, None]
        points[1][:, self._columns("gp_quality")] = 20
        points = np.unique(np.concatenate(points), axis=0)
        squares = self.squares_of_output(np.broadcast_to(f, (len(points), f.shape[1])), points)[
            :, 0
        ]
        kept = list[int]()
        for i in np.argsort(squares):
            if (np.abs(np.log(points[kept, columns[0]] / points[i, columns[0]])) > 0.2).all():
                kept.append(i)
        return points[kept[:_STARTS]]

    def _columns(self, name: str) -> Array:
        columns = self.link.columns[:, np.array(self.link.names) == name]
        return columns[columns >= 0]


def _strongest_periods(times: Array, errors: Array, gap: float) -> Array:
    """From the Fourier transform of the errors, summed into even bins of time."""
    width = max(gap / 2, 4 * np.ptp(times) / _MOST_FREQUENCIES)
    bins = np.bincount(((times - times.min()) / width).astype(int), errors - errors.mean())
    power, periods = (
        np.abs(np.fft.rfft(bins, 4 * len(bins))),
        1 / np.fft.rfftfreq(4 * len(bins), width)[1:-1],
    )
    peaks = (power[1:-1] > np.maximum(power[:-2], power[2:])) & (periods > 2 * gap)
    return periods[peaks][np.argsort(-power[1:-1][peaks])[:_PEAKS]]


class Process(Normal):
    name, named, setting = "Gaussian-process", False, settings.GaussianProcess
    likelihood, takes = ProcessLikelihood, ("residuals",)
    follows_curve, independent = True, False
    conditioned = (
        False  # whether the process is part of the curve, so that only white noise is left
    )

    def __init__(self, given: Any = None, has_sigma: bool = True) -> None:
        super().__init__(given, has_sigma)
        self.is_custom, self.kernel = (
            callable(given.kernel),
            KERNELS.get(given.kernel, given.kernel),
        )
        arguments = inspect.signature(self.kernel).parameters.values()
        own = [a for a in arguments if a.default is a.empty or type(a.default) in (int, float)]
        if any(
            a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) or a.name == "noise"
            for a in own
        ):
            raise TypeError('the kernel must name each of its arguments, and none "noise"')
        self.suggested = {a.name: a.default for a in own if a.default is not a.empty}
        self.arguments = [a.name for a in own]
        self.parameters = (*self.arguments, *["noise"] * (not has_sigma))
        self.timescales = ("gp_timescale", "gp_period")
        self.shapes = (*self.timescales, "gp_quality")
        self.signed = self.arguments if self.is_custom else ()
        kind = "the given kernel" if self.is_custom else f"the {given.kernel} kernel"
        self.text = f"white, plus a Gaussian process with {kind}"
        _celerite()

    def attach(self, data: Observations | None, series: Array) -> None:
        shape, kept = (
            ((len(series),), np.arange(len(series))) if data is None else (data.shape, data.kept)
        )
        times = read_times(self.given.times, shape, kept)
        self.origin, self.spread = times.min(), 1.0 if data is None else float(np.std(data.y[kept]))
        self._arrange(times - self.origin, np.unique(series, return_inverse=True)[1])
        gaps = np.concatenate([np.diff(self.times[rows]) for rows in self.series])
        if not gaps.any():
            raise ValueError("a Gaussian process needs two different times in a series, at least")
        self.gap, self.span = float(np.median(gaps[gaps > 0])), float(np.ptp(times))
        self.shortest = 2 * float(np.quantile(gaps[gaps > 0], 0.1))  # period that the times resolve
        if self.is_custom:
            self.term([self.suggested.get(name, 1.0) for name in self.parameters], tolerant=False)

    def _arrange(self, times: Array, numbers: Array) -> None:
        self.times, self.numbers = times, numbers
        self.series = [
            rows[np.argsort(times[rows], kind="stable")]
            for rows in rows_of_each(numbers)
            if len(rows)
        ]

    def of_set(self, rows: Array) -> Process:
        other = copy.copy(self)
        other._arrange(self.times[rows], self.numbers[rows])
        other.groups = self.groups[rows]
        return other

    def term(self, values: list[float], tolerant: bool = True) -> tuple[Any, float]:
        """The kernel, or None where it has none, and the factor on the white noise's variance."""
        try:
            term = self.kernel(**dict(zip(self.arguments, values, strict=False)))
        except (ValueError, ArithmeticError):
            return None, 1.0
        except Exception as error:
            add_note(error, "The kernel of the GaussianProcess raised this.")
            raise
        if not (tolerant or hasattr(term, "get_celerite_matrices")):
            raise TypeError(f"the kernel must return a term of celerite2, got {term!r:.80}")
        return term, 1.0 if self.has_sigma else values[-1] ** 2

    def variance_terms(self, mu: Array, values: Values) -> list[Any]:
        """For new observations that know nothing of the data's."""
        if self.conditioned:
            return []
        if not self.is_custom:
            return [values["gp_sd"] ** 2]
        table = np.stack(
            np.broadcast_arrays(np.zeros((1, 1)), *(values[k] for k in self.arguments)), axis=-1
        )
        rows, index = np.unique(table.reshape(-1, table.shape[-1]), axis=0, return_inverse=True)
        variances = np.array(
            [self.term([*row[1:], 1.0])[0].get_value(np.zeros(1))[0] for row in rows]
        )
        return [variances[index].reshape(table.shape[:-1])]

    def unit(self, name: str, of_y: Any) -> Any:
        if name in self.signed:
            return None
        if name in self.timescales:
            return "s" if are_dates(self.given.times) else unit_of(self.given.times)
        return "" if name == "gp_quality" else of_y

    def default_prior(self, name: str, sizes: Sizes, low: float, high: float) -> Any:
        if name in self.signed:
            return None
        ranges = {
            "gp_timescale": (self.gap, self.span),
            "gp_period": (self.shortest, self.span),
            "gp_quality": (0.5, 100),
        }
        if name in ranges:
            least, most = ranges[name]
            return LogUniform.within(least, max(most, 2 * least), low, high)
        return HalfCauchy(max(self.spread, sizes.sigma) if self.has_sigma else sizes.spread)

    def guess(self, name: str, y: Array, mu: Array, sigma: Array) -> float:
        if name in self.signed:
            return self.suggested.get(name, 1.0)
        errors = y - mu
        if name == "noise":  # from neighbours, if these are all the observations
            order = np.concatenate(self.series) if len(y) == len(self.times) else np.arange(len(y))
            return root_mean_square(np.diff(errors[order], prepend=0)) / 2
        return {"gp_sd": root_mean_square(errors), "gp_quality": 2.0}.get(name, 4 * self.gap)
