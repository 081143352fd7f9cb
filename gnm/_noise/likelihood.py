"""The density of the data, given the model's output f.

A likelihood expands f into rows F, and gives each row a weight w and a misfit r for which the
score is -w r. With G the Jacobian of F, the gradient is then -G' w r and the Gauss-Newton matrix
G' w^2 G. For least squares the rows are the whitened residuals themselves, and r = w f.

Gaussian noise has a scale that is known to be one, or unknown and integrated out. With a 1/s prior
on the scale s of a group of m residuals whose sum of squares is S,

    integral of s^-m exp(-S / 2s^2) ds / s  =  Gamma(m/2) (S/2)^(-m/2) / 2,

and s^2 given the parameters is S over a chi-square variate with m degrees of freedom. So the
chains never carry s: the moves see the integral, and s is drawn exactly for each stored draw.
The parameters of any other noise follow the model's in x. Those kinds are in `scoring`.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays.linalg import dot
from .._model.link import Link
from .._types import Array
from .gaussian import Inferred, Known
from .noise import Noise, Values

SQUARES_FLOOR = 1e-290  # a sum of squares is raised to this, since a fit may be perfect


class Likelihood:
    """Gaussian noise of unit variance, from which the other kinds depart."""

    noise: Noise = Known()
    link = Link.none()  # from the noise's free parameters to the values of each group
    group = np.zeros(1, int)  # of each observation
    limits: Array | None = None  # -1 where y is an upper limit, 1 where a lower one, else 0
    least_squares = True  # the rows are f, and the misfit is w f
    free_scale = False  # whether the size of the noise is fitted
    parameters = 0  # of the noise, that the chains carry
    sizes: Array = np.zeros(0)  # the number of residuals for each integrated scale

    def shape(self, outputs: int) -> tuple[int, int]:
        """The numbers of observations and of rows. The first rows are the predictions."""
        return outputs, outputs

    def values(self, x: Array, group: Array) -> Values:
        """The noise's parameters at observations of these groups. Points x end with them."""
        table = self.link(x[:, x.shape[1] - self.link.count :]).transpose(2, 0, 1)
        return {
            name: values if values.shape[1] == 1 else values[:, group]
            for name, values in zip(self.link.names, table, strict=True)
        }

    def pointwise(self, f: Array, x: Array) -> Array:
        """The log density (k, m) of each observation."""
        channels = self.noise.channels(f, 1.0, self.values(x, self.group))
        return self.noise.log_density(np.zeros(1), *channels)

    def left_out(self, f: Array, x: Array) -> Array:
        """The same, given all the other observations, where `pointwise` is not already."""
        return self.pointwise(f, x)

    def normal_scores(self, f: Array, x: Array) -> Array:
        """Residuals (m,) at one point, which are standard normal if the noise is as stated."""
        return -self.weigh(f, np.maximum(self.squares(f), SQUARES_FLOOR))[1][0]

    def start(self, f: Array) -> Array:
        """Rough values of the parameters that the chains carry, given the output (1, outputs)."""
        return np.zeros(0)

    def starts(self, f: Array) -> Array:
        """Several such (k, parameters), if those have modes of their own."""
        return np.zeros((0, self.parameters))

    def expand(self, f: Array, J: Array | None, x: Array) -> tuple[Array, Array | None]:
        """The rows at the points x (k, n), and their Jacobian if that of f is given."""
        return f, J

    def squares(self, F: Array) -> Array:
        """All that the density needs of the rows, (k, at least 1): sums of squares."""
        return dot(F, F)[:, None]

    def squares_of_output(self, f: Array, x: Array) -> Array:
        """The same from the model's output, which may be quicker."""
        return self.squares(f)

    def log_density(self, squares: Array) -> Array:
        """(k,), less `log_constant`."""
        return -0.5 * squares[:, 0]

    def log_constant(self) -> float:
        return 0.0

    def weigh(self, F: Array, squares: Array) -> tuple[Array | None, Array]:
        """The weights, or None where all are one, and the misfit; each (k, rows)."""
        return None, F

    def least_squares_near(self, F: Array, squares: Array) -> tuple[Array | None, Array]:
        """The same for a least-squares problem that is near this one, however poor the fit."""
        return self.weigh(F, squares)

    def draw_scales(self, rng: np.random.Generator, squares: Array) -> Array:
        """The integrated scales (k, len(sizes)), given the parameters."""
        return squares[:, :0]


class IntegratedScales(Likelihood):
    noise, free_scale = Inferred(), True

    def __init__(self, groups: Array) -> None:
        self.group = groups
        self.sizes = np.bincount(groups).astype(float)
        columns = np.arange(len(self.sizes))[:, None]
        self.link = Link(["noise"], columns, np.ones(columns.shape))
        self._order = np.argsort(groups, kind="stable")
        self._starts = (np.cumsum(self.sizes) - self.sizes).astype(int)

    def squares(self, F: Array) -> Array:
        if len(self.sizes) == 1:
            return dot(F, F)[:, None]
        return np.add.reduceat((F * F).take(self._order, axis=1), self._starts, axis=1)

    def log_density(self, squares: Array) -> Array:
        return -0.5 * np.log(squares) @ self.sizes

    def log_constant(self) -> float:
        return sum(math.lgamma(m / 2) + (m / 2 - 1) * math.log(2) for m in self.sizes)

    def weigh(self, F: Array, squares: Array) -> tuple[Array | None, Array]:
        weights = np.sqrt(self.sizes / squares)[:, self.group]
        return weights, F * weights

    def draw_scales(self, rng: np.random.Generator, squares: Array) -> Array:
        return np.sqrt(squares / rng.chisquare(self.sizes, squares.shape))
