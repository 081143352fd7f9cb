"""The data of a curve fit: cleaned once, with missing observations left out, and whitened.

Observations are numbered along ydata, flattened. Three sets of them matter: all; those for
which the model returns a value (`called`); and those that enter the fit (`kept`). The model
keeps its whole x where it can, since a convolution or an ODE may need every point.

With a covariance C = L L', the residuals are L^-1 (f - y). Complex data count as two parts, real
and imaginary, each with that covariance.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from .._messages import listing, warn
from .._types import Array
from . import predictors
from .cells import read_numbers
from .labels import check_labels, read_labels


def _entry(name: str, index: int, shape: tuple[int, ...]) -> str:
    """An entry as its owner would write it: "sigma[2, 3]"."""
    return f"{name}[{', '.join(map(str, np.unravel_index(index, shape)))}]" if shape else name


def lined_up(array: Array, shape: tuple[int, ...]) -> Array | None:
    """One entry for each observation, flat; None if the shapes disagree.

    A row or column stands for a vector, and a vector for a flattened image. A transposed image
    has the right size, but is refused.
    """
    sizes, expected = array.squeeze().shape, tuple(size for size in shape if size != 1)
    if array.size == math.prod(shape) and (sizes == expected or 1 in (len(sizes), len(expected))):
        return array.ravel()
    stretches = array.ndim == len(shape) > 1 and all(
        size in (1, full) for size, full in zip(array.shape, shape, strict=True)
    )
    if stretches or array.size == 1:
        return np.broadcast_to(array.squeeze() if array.size == 1 else array, shape).ravel()
    return None


def spread_over(name: str, array: Array, shape: tuple[int, ...]) -> Array | None:
    """As `lined_up`. A vector may also have an entry for each column or each row of a table."""
    flat = lined_up(array, shape)
    if flat is not None or array.ndim != 1 or len(shape) != 2 or len(array) not in shape:
        return flat
    if shape[0] == shape[1]:
        raise ValueError(
            f"{name} has {len(array)} entries, which could be for the rows or the columns of "
            f"ydata: give it the shape {(1, len(array))} for columns, or {(len(array), 1)} for rows"
        )
    return lined_up(array[None] if len(array) == shape[1] else array[:, None], shape)


def read_sigma(
    sigma: Any, shape: tuple[int, ...], used: Array, counts: bool = False
) -> tuple[Array, Array | None]:
    """The sd (m,) of each observation, NaN where missing, and the covariance if that was given.

    Only the entries of the `used` (m,) observations have to be positive. `counts` says
    that the data could be counts, with some zeros.
    """
    m = math.prod(shape)
    given = read_numbers("sigma", sigma)
    if given.dtype.kind == "c":
        raise TypeError("sigma must be real: it applies to the real and the imaginary part alike")
    matrix = m > 1 and given.shape == (m, m)
    values = given.diagonal() if matrix else spread_over("sigma", given, shape)
    if values is None:
        raise ValueError(
            f"sigma must be a number, an array of shape {shape} or a covariance matrix of shape "
            f"{(m, m)}, got shape {given.shape}"
        )
    values = np.where(values == np.inf, np.nan, values)  # a weight of zero
    bad = values <= 0
    if (bad & used).any():
        value = values[np.argmax(bad & used)]
        if matrix or given.size == m:
            index = int(np.argmax(bad & used)) * (m + 1 if matrix else 1)
        else:
            index = int(np.argmax(given == value))
        advice = "To leave an observation out, make it NaN"
        if value == 0 and counts:
            advice = (
                'If ydata holds counts, leave out sigma and use noise="poisson": dropping the '
                "empty bins would bias the fit"
            )
        raise ValueError(
            f"sigma must be positive, but {_entry('sigma', index, given.shape)} is "
            f"{value}. {advice}"
        )
    values = np.where(bad, np.nan, values)
    return (np.sqrt(values), given) if matrix else (values, None)


def read_groups(groups: Any, shape: tuple[int, ...]) -> Array:
    """The label (m,) of each observation."""
    given = read_labels(groups)
    labels = spread_over("groups", given, shape)
    if labels is None:
        raise ValueError(
            f"groups must have one label for each observation, shape {shape}, got {given.shape}"
        )
    return labels.copy()


def _inverse_root(covariance: Array, sd: Array, kept: Array, labels: Array | None) -> Array:
    """The inverse of the Cholesky factor of the kept observations' correlation matrix."""
    from scipy.linalg import lapack

    correlation = covariance[np.ix_(kept, kept)] / sd[kept] / sd[kept, None]

    def refuse(flags: Array, problem: str) -> None:
        if flags.any():
            i, j = kept[np.argwhere(flags)[0]]
            raise ValueError(f"{problem}, but sigma[{i}, {j}] is {covariance[i, j]}")

    refuse(~np.isfinite(correlation), "the covariance matrix sigma must be finite")
    lopsided = abs(correlation - correlation.T) > 1e-6  # float32 rounding passes
    refuse(lopsided, "the covariance matrix sigma must equal its transpose")
    if labels is not None:
        across = labels[kept, None] != labels[kept]
        refuse(across & (correlation != 0), "different groups must have independent noise")
    root, failed = lapack.dpotrf(correlation, lower=True)
    # A singular matrix can pass with a pivot that is nothing but rounding.
    empty = root.diagonal() ** 2 < len(kept) * np.finfo(float).eps
    if failed or empty.any():
        i = kept[failed - 1 if failed else np.argmax(empty)]
        raise ValueError(
            f"the covariance matrix sigma must be positive definite, but sigma[{i}, {i}] = "
            f"{covariance[i, i]} is too small for the covariances in its row"
        )
    return np.ascontiguousarray(lapack.dtrtri(root, lower=True)[0])


class Observations:
    """xdata, ydata, sigma and groups after cleaning. It warns of what it leaves out."""

    units: tuple[Any, Any] = (None, None)  # of x and y
    axis_labels = ("x", "y")

    def __init__(self, xdata: Any, ydata: Any, sigma: Any = None, groups: Any = None) -> None:
        y = read_numbers("ydata", ydata)
        if not y.size:
            raise ValueError("ydata is empty")
        self._given_shape = y.shape
        self.shape: tuple[int, ...] = y.squeeze().shape or (1,)
        self.y = y.ravel()
        self.parts = 2 if y.dtype.kind == "c" else 1
        self.whole_x = self.x = predictors.clean(xdata)
        missing = {"xdata": predictors.gaps(self.x, self.shape), "ydata": np.isnan(self.y)}
        used = ~(missing["xdata"] | missing["ydata"])
        self.has_sigma = sigma is not None
        counts = self.has_sigma and self.parts == 1 and self.y[used].min(initial=1) == 0
        given = sigma if self.has_sigma else 1.0
        self.sd, covariance = read_sigma(given, self.shape, used, bool(counts))
        missing["sigma"] = np.isnan(self.sd) & used
        self.kept = np.flatnonzero(used & ~missing["sigma"])
        self.dropped = y.size - len(self.kept)
        self.labels = None if groups is None else read_groups(groups, self.shape)
        self._check_kept()
        if self.labels is not None:
            check_labels("groups", groups, self.labels, self.kept, self.name)
        self._inverse_root = None
        if covariance is not None:
            self._inverse_root = _inverse_root(covariance, self.sd, self.kept, self.labels)

        self.called, self.called_shape = np.arange(y.size), self.shape
        if missing["xdata"].any() and len(self.shape) == 1:
            present = ~missing["xdata"]
            x = predictors.take(self.x, np.flatnonzero(present), len(present))
            if not predictors.gaps(x, self.shape).any():  # a grid cannot lose single points
                self.x, self.called = x, np.flatnonzero(present)
                self.called_shape = self.called.shape
        whole = len(self.kept) == len(self.called)
        self._rows = None if whole else np.searchsorted(self.called, self.kept)
        self._y, self._sd = self.y[self.kept], self.sd[self.kept]
        if self.dropped:
            self._report(missing)

    def _check_kept(self) -> None:
        if not len(self.kept):
            raise ValueError("every observation is NaN or masked in xdata, ydata or sigma")
        infinite = self.kept[np.isinf(self.y[self.kept])]
        if len(infinite):
            raise ValueError(
                f"ydata must be finite, but {self.name(infinite[0])} is {self.y[infinite[0]]}. "
                "To leave an observation out, make it NaN"
            )

    def _report(self, missing: dict[str, Array]) -> None:
        sources = listing(name for name, flags in missing.items() if flags.any())
        first = np.argmax(np.any(list(missing.values()), axis=0))
        warn(
            f"left out {self.dropped:,} of {len(self.y):,} observations for NaN or masked entries "
            f"in {sources}; the first is that of {self.name(first)}"
        )

    def name(self, index: Any) -> str:
        """An observation by its place in the user's ydata."""
        return _entry("ydata", int(index), self._given_shape)

    def part(self, rows: Array) -> Observations:
        """Some observations of data with one axis."""
        y = np.where(np.isin(rows, self.kept), self.y[rows], np.nan)
        sigma = self.sd[rows] if self.has_sigma else None
        groups = None if self.labels is None else self.labels[rows]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the whole has warned of what is left out
            part = Observations(predictors.take(self.whole_x, rows, len(self.y)), y, sigma, groups)
        part.units = self.units
        return part

    @property
    def residuals(self) -> int:
        return self.parts * len(self.kept)

    @property
    def has_covariance(self) -> bool:
        return self._inverse_root is not None

    def joins(self, sets: Array) -> bool:
        """Whether the covariance correlates kept observations of different sets."""
        root = self._inverse_root
        return root is not None and bool(root[sets[:, None] != sets].any())

    @property
    def residual_labels(self) -> Array | None:
        return None if self.labels is None else np.tile(self.labels[self.kept], self.parts)

    @property
    def log_constant(self) -> float:
        """The logarithm of the factor that normalises exp(-|residuals|^2 / 2) over the data."""
        log_root = np.log(self._sd).sum()
        if self._inverse_root is not None:
            log_root -= np.log(self._inverse_root.diagonal()).sum()
        return float(-self.residuals / 2 * math.log(2 * math.pi) - self.parts * log_root)

    def of_kept(self, values: Array, axis: int) -> Array:
        """The entries of the kept observations, from an axis over the called ones."""
        return values if self._rows is None else values.take(self._rows, axis)

    def as_parts(self, values: Array) -> Array:
        """(k, residuals) from values (k, kept): real parts, then any imaginary ones."""
        return values if self.parts == 1 else np.hstack([values.real, values.imag])

    def predictions(self, f: Array, whitened: bool) -> Array:
        """The values (k, kept) from the result of `whiten`, or else of `as_parts`."""
        parts = f.reshape(len(f), self.parts, -1)
        if whitened and self._inverse_root is not None:
            parts = parts @ np.linalg.inv(self._inverse_root).T
        values = parts[:, 0] if self.parts == 1 else parts[:, 0] + 1j * parts[:, 1]
        return self._y + self._sd * values if whitened else values

    def given_the_others(self, residuals: Array) -> tuple[Array, Array]:
        """Each residual (k, parts, kept) in its conditional sd, and 1 / that sd (kept,)."""
        r = residuals.reshape(len(residuals), self.parts, -1)
        precision = np.ones(r.shape[2])
        if self._inverse_root is not None:
            r, precision = r @ self._inverse_root, np.square(self._inverse_root).sum(axis=0)
        return r / np.sqrt(precision), np.sqrt(precision) / self._sd

    def whiten(self, values: Array) -> Array:
        """Residuals (k, residuals) from the model's values (k, called), which it overwrites."""
        r = self.of_kept(values, 1)
        r -= self._y
        if self.parts == 2:
            r = np.stack([r.real, r.imag], axis=1)
        if not self.has_sigma:
            return r.reshape(len(r), self.residuals)
        return self._scale(r[..., None]).reshape(len(r), self.residuals)

    def whiten_one(self, values: Any) -> Any:
        """The same for one point's values (called,), with no writing in place, as JAX needs."""
        r = ((values if self._rows is None else values[self._rows]) - self._y) / self._sd
        return r if self._inverse_root is None else r @ self._inverse_root.T

    def whiten_jacobian(self, J: Array, scaled: bool = True) -> Array:
        """(k, residuals, n) from the model's Jacobian (k, parts * called, n), likewise."""
        k, _, n = J.shape
        J = self.of_kept(J.reshape(k, self.parts, len(self.called), n), 2)
        return (self._scale(J) if self.has_sigma and scaled else J).reshape(k, self.residuals, n)

    def _scale(self, columns: Array) -> Array:
        columns /= self._sd[:, None]
        # One product for each point, so that rounding does not depend on the size of the batch.
        return columns if self._inverse_root is None else self._inverse_root @ columns


def observation_name(data: Observations | None, residual: Any) -> str:
    """As its owner would write it. Plain residuals have no `data`."""
    if data is None:
        return f"residual {residual}"
    return data.name(data.kept[residual % len(data.kept)])
