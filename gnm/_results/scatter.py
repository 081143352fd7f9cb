"""The noise of new observations: at which points it is known, and its quantiles there."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.columns import are_counts, read_trials
from .._data.labels import find_label
from .._data.observations import read_groups, read_sigma
from .._data.units import as_sd, magnitude
from .._engine.record import Record
from .._messages import listing
from .._noise.function import NoiseFunction
from .._noise.likelihood import Likelihood
from .._noise.noise import Noise, Values
from .._types import Array
from . import statistics

if TYPE_CHECKING:
    from .._problem.curve import Curve

_GRID, _GRID_DRAWS = 401, 100  # values of y and draws, at which a noise function is evaluated
_REACH = 8.0  # the grid spans sinh of this, in typical errors


@dataclass(frozen=True)
class Scatter:
    """The noise at some points, flattened."""

    noise: Noise
    sigma: Array
    group: Array
    theta: Array  # (draws, p) of the noise's parameters
    likelihood: Likelihood
    ignored: str = ""  # a parameter of the noise that does not apply

    def values(self, theta: Array, group: Array) -> Values:
        return {k: v for k, v in self.likelihood.values(theta, group).items() if k != self.ignored}

    def typical(self, mu: Array) -> Array:
        """The scale of Gaussian noise at the median of its parameters."""
        values = self.values(np.median(self.theta, axis=0)[None], self.group)
        return np.exp(self.noise.channels(mu[None], self.sigma[None], values)[1][0])

    def observations(self, mu: Array, draws: Array, points: Array) -> Array:
        """A new observation for each of the curve's values (draws, points).

        The deviates are evenly spaced quantiles in a fixed, shuffled order, shared by all points.
        A band is then smooth, repeatable, and more exact than random deviates would make it.
        """
        if mu.dtype.kind == "c":
            real, imaginary = (
                self.observations(part, draws, points) for part in (mu.real, mu.imag)
            )
            return real + 1j * imaginary
        rng, values = (
            np.random.default_rng(0),
            self.values(self.theta[draws], self.group[points]),
        )
        p = rng.permutation((np.arange(len(draws)) + 0.5) / len(draws))[:, None]
        channels = self.noise.channels(mu, self.sigma[points], values)
        return self.noise.of(points).draw(rng, p, *channels)


def scatter_at(
    record: Record,
    curve: Curve,
    likelihood: Likelihood,
    shape: tuple[int, ...],
    at_data: bool,
    sigma: Any = None,
    groups: Any = None,
    trials: Any = None,
) -> Scatter | str:
    """The noise at points of this shape, or the reason why it is not known."""
    data, size, names = curve.data, math.prod(shape), record.description.groups or []
    noise, ignored, lacking = likelihood.noise, "", []
    theta = statistics.pooled(record.rows)[:, record.draws.shape[2] :]

    def carried_over(name: str, whole: Array) -> Array:
        known = whole[data.kept]
        if not at_data and (known != known[0]).any():
            lacking.append(name)
        return whole if at_data else np.full(size, known[0])

    if sigma is None:
        sd = carried_over("sigma", data.sd)
    elif noise.without_sigma:
        raise ValueError(
            f"predict() takes no sigma for this noise: {record.description.noise_text}"
        )
    else:
        sigma = magnitude("sigma", as_sd(sigma), data.units[1], True)
        sd = read_sigma(sigma, shape or (1,), np.ones(size, bool))[0]
        if not data.has_sigma:  # the inferred scale is then in units of y, and no factor
            ignored, names = "noise", names if set(noise.parameters) - {"noise"} else []
    if noise.trials is not None:
        whole, noise = np.full(len(data.y), np.nan), copy.copy(noise)
        whole[data.kept] = noise.trials
        given = None if trials is None else read_trials(trials, shape or (1,), np.arange(size))
        noise.trials = carried_over("trials", whole) if given is None else given
    elif trials is not None:
        raise ValueError("predict() takes trials only for binomial noise")

    group = np.zeros(size, int)
    if groups is None and data.labels is not None and len(set(data.labels[data.kept])) == 1:
        groups = data.labels[data.kept[0]]  # as in one data set of many
    if len(names) > 1 and groups is None and not at_data:
        lacking.append("groups")
    elif len(names) > 1:
        labels = data.labels if groups is None else read_groups(groups, shape or (1,))
        assert labels is not None
        number = {name: i for i, name in enumerate(names)}
        found, index = np.unique(labels, return_inverse=True)
        known = [find_label(own, number) or find_label(f"{own}.0", number) for own in found]
        group = np.array([-1 if own is None else number[own] for own in known])[index]
        if groups is not None and (group < 0).any():
            raise ValueError(
                f"groups holds {labels.tolist()[np.argmin(group)]!r}, but the fit's groups are "
                f"{listing(map(repr, names))}"
            )
        sd = np.where(group < 0, np.nan, sd)  # a group that was left out altogether
    if lacking:
        return (
            "the noise differed between the observations, so it is not known at a new x: pass "
            f"{listing(f'{name}=' for name in lacking)} to predict() for an observation_band"
        )
    return Scatter(noise, sd, group, theta, likelihood, ignored)


def band_by_quadrature(
    scatter: Scatter, y: Array, mu: Array, draws: Array, levels: Sequence[float]
) -> Array | str:
    """Quantiles (levels, points) under a noise function, from the curves mu (draws, *shape).

    `y` holds the data, which show how far the noise reaches and whether it is counts.
    """
    assert isinstance(scatter.noise, NoiseFunction)
    chosen, shape = statistics.thinned(len(draws), _GRID_DRAWS), mu.shape[1:]
    values = scatter.values(scatter.theta[draws[chosen]], scatter.group).values()
    centre, unit = np.median(mu, axis=0).ravel(), np.median(np.abs(np.diff(y))) or np.std(y) or 1.0
    grid = centre + unit / 20 * np.sinh(np.linspace(-_REACH, _REACH, _GRID))[:, None]
    if discrete := bool(are_counts(y).all()):
        grid = np.maximum(np.round(grid), -1)
    density = np.zeros(grid.shape)
    try:
        for i, curve in enumerate(mu[chosen]):
            own = [v[i, 0] if v.shape[1] == 1 else v[i].reshape(shape) for v in values]
            for row, total in zip(grid, density, strict=True):
                terms = scatter.noise.call(row.reshape(shape), curve, own)
                total += np.nan_to_num(np.exp(terms), posinf=0) / len(chosen)
    except Exception as error:
        return f"there is no observation_band, since the noise function raised {error!r:.200}"
    density *= grid >= 0 if discrete else 1
    steps = (density[1:] + density[:-1]) / 2 * np.diff(grid, axis=0)
    below = np.vstack([0 * centre, np.cumsum(steps, axis=0)]) + discrete * density / 2
    known = np.isfinite(centre)
    if not (np.abs(below[-1] - 1)[known] < 0.03).all():
        return (
            "there is no observation_band, since the noise function does not integrate to one "
            "over y: it must keep all its constants"
        )
    band = np.full((len(levels), len(centre)), np.nan)
    for j in np.flatnonzero(known):
        if discrete:
            band[:, j] = grid[np.searchsorted(below[:, j] / below[-1, j], levels), j]
        else:
            band[:, j] = np.interp(levels, below[:, j] / below[-1, j], grid[:, j])
    return band
