"""Kinds of noise that have settings. Pass one as `noise=` to `gnm.fit`."""

from __future__ import annotations

import dataclasses as _dataclasses
import typing as _typing

from . import _checks

__all__ = ["Binomial", "Correlated", "GaussianProcess", "NegativeBinomial", "Student"]


@_dataclasses.dataclass(frozen=True)
class Student:
    """Student-t noise around the curve, which outliers hardly move.

    Its parameters are the scale `noise`, which multiplies `sigma` if that is given, and `dof`.

    Parameters
    ----------
    dof : float, optional
        Holds the degrees of freedom at this value. By default they are sampled.

    Examples
    --------
    >>> import numpy as np, gnm
    >>> y = np.random.default_rng(0).normal(5, 0.1, 30)
    >>> y[3] = 50
    >>> post = gnm.fit(lambda x, level: level, None, y, noise=gnm.noise.Student(dof=3), seed=1)
    >>> post.mean.round(1)
    array([5.])
    """

    dof: float | None = None

    def __post_init__(self) -> None:
        if self.dof is not None:
            _checks.positive("dof", self.dof)


@_dataclasses.dataclass(frozen=True)
class NegativeBinomial:
    """Counts of mean `mu` and variance ``mu + dispersion * mu**2``. `dispersion` is sampled.

    Examples
    --------
    >>> import gnm
    >>> cases = [12, 31, 7, 22, 45, 16, 9, 27, 19, 38]
    >>> noise = gnm.noise.NegativeBinomial()
    >>> post = gnm.fit(lambda x, rate: rate, None, cases, noise=noise, bounds=(0, 100), seed=1)
    >>> "dispersion" in post
    True
    """


@_dataclasses.dataclass(frozen=True, eq=False)
class Binomial:
    """Numbers of successes. The model returns the probability of a success.

    Parameters
    ----------
    trials : int or array
        The number of trials: one for all observations, or in the shape of `ydata`.

    Examples
    --------
    >>> import gnm
    >>> noise = gnm.noise.Binomial(100)
    >>> post = gnm.fit(lambda x, p: p, None, [28, 33, 29], noise=noise, bounds=(0, 1), seed=1)
    >>> post.mean.round(1)
    array([0.3])
    """

    trials: _typing.Any


@_dataclasses.dataclass(frozen=True, eq=False)
class Correlated:
    """Gaussian noise whose correlation decays as ``exp(-lag / timescale)``.

    Its parameters are the sd `noise`, which multiplies `sigma` if that is given, and `timescale`.
    With `groups`, each group is an independent series.

    Parameters
    ----------
    times : array
        The time of each observation, in any order and at any spacing. With dates, `timescale` is
        in seconds.

    Examples
    --------
    >>> import numpy as np, gnm
    >>> t = np.arange(200.0)
    >>> y = 0.1 * t + np.convolve(np.random.default_rng(0).normal(size=203), [1, 1, 1, 1], "valid")
    >>> post = gnm.fit(lambda t, slope: slope * t, t, y, noise=gnm.noise.Correlated(t), seed=1)
    >>> post.mean.round(1)
    array([0.1])
    """

    times: _typing.Any


@_dataclasses.dataclass(frozen=True, eq=False)
class GaussianProcess:
    """White noise plus a smooth or oscillating process. It needs the package celerite2.

    The white noise is `sigma` if that is given, and otherwise the parameter `noise`. With `groups`
    or `by`, each group or data set is an independent series.

    Parameters
    ----------
    times : array
        The time of each observation, in any order and at any spacing. Dates count in seconds.
    kernel : {"matern32", "exponential", "oscillator"} or callable
        The first two have the parameters `gp_sd` and `gp_timescale`, and the third has `gp_sd`,
        `gp_period` and `gp_quality`. A function returns a term of celerite2, and its arguments
        are sampled as those of the model are.

    Examples
    --------
    >>> import numpy as np, gnm
    >>> t = np.arange(100.0)
    >>> y = t + np.sin(t / 3) + np.random.default_rng(0).normal(0, 0.1, 100)
    >>> noise = gnm.noise.GaussianProcess(t)
    >>> post = gnm.fit(lambda t, slope: slope * t, t, y, noise=noise, ess=200, seed=1)
    >>> post.mean.round(1)
    array([1.])
    """

    times: _typing.Any
    kernel: _typing.Any = "matern32"

    def __post_init__(self) -> None:
        named = isinstance(self.kernel, str) and self.kernel in (
            "matern32",
            "exponential",
            "oscillator",
        )
        if not named and (not callable(self.kernel) or isinstance(self.kernel, type)):
            raise ValueError(
                'kernel must be "matern32", "exponential", "oscillator", or a function of its '
                f"parameters that returns a term of celerite2, got {self.kernel!r:.80}"
            )
