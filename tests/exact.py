"""Targets that can be drawn from exactly, and a test that a move leaves them unchanged.

    case = CASES["banana"]
    before = case.draw(rng, 100_000)
    after = ...  # any number of steps of a move on case.target(), one chain per row
    assert largest_z(before, after) < z_limit(case.n)

`assert_invariant` makes that comparison, and also checks that the chains moved. A `Target`
expects NumPy's floating-point warnings to be off.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from statistics import NormalDist

import numpy as np

import gnm
from gnm._density.gaussian_prior import gaussian_prior
from gnm._model.functions import ThesisFunction
from gnm._model.model import Model
from gnm._thesis.chains import thesis_target

FALSE_ALARM = 1e-4  # the chance that an exact move fails one comparison
_LEVELS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)


@dataclass(frozen=True)
class Case:
    """A vectorised thesis-style model under a proper Gaussian prior."""

    model: Callable
    mean: tuple
    precision: tuple

    @property
    def n(self):
        return len(self.mean)

    def target(self):
        """A fresh `Target`, with its number of residuals known and no calls counted."""
        model = Model(ThesisFunction(self.model, None, True))
        model.evaluate(self.draw(np.random.default_rng(0), 1), True)
        return thesis_target(model.uncounted(), gaussian_prior(self.mean, self.precision, self.n))

    def sampler(self, x_0, seed, vectorized=True):
        """A `gnm.sampler` with this prior, and one chain on each row of `x_0`."""
        model = self.model if vectorized else self.one_point
        jagger = gnm.sampler(x_0, model, chains=len(x_0), vectorized=vectorized, seed=seed)
        jagger.prior(self.mean, self.precision)
        return jagger

    def one_point(self, x, args):
        """The model, not vectorised."""
        chi, f, J = self.model(x[None], args)
        return bool(np.all(chi)), f[0], J[0]

    def draw(self, rng, k):
        """Independent draws (k, n): the prior's, each kept with probability exp(-|f|^2 / 2)."""
        root = np.linalg.cholesky(np.linalg.inv(self.precision))
        parts, found = [], 0
        while found < k:
            x = self.mean + rng.standard_normal((min(8 * k + 64, 2**15), self.n)) @ root.T
            chi, f, _ = self.model(x, None)
            parts.append(x[chi & (0.5 * (f * f).sum(axis=1) < rng.standard_exponential(len(x)))])
            found += len(parts[-1])
        return np.concatenate(parts)[:k]


def _jacobian(x, *rows):
    """(k, m, n) from rows whose entries are numbers or arrays (k,)."""
    J = np.empty((len(x), len(rows), x.shape[1]))
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            J[:, i, j] = entry
    return J


def well(x, args):
    return True, (x**2 - 1) / 0.5, (2 * x / 0.5)[:, :, None]


def edge(x, args):
    return x[:, 0] > 0, 2 * np.expm1(x), 2 * np.exp(x)[:, :, None]


def hole(x, args):
    """The gap takes in the mode, so the density is high on both of its sides."""
    return np.abs(x[:, 0] - 0.4) > 0.2, x + x**3 - 0.5, (1 + 3 * x**2)[:, :, None]


def banana(x, args):
    a, b = x.T
    return True, ((b - a**2) / 0.3)[:, None], _jacobian(x, [-2 * a / 0.3, 1 / 0.3])


def fold(x, args):
    """Roots at a = -0.6 and 0.6, with a singular Jacobian on the line between them."""
    a, b = x.T
    f = np.stack([(a**2 - 0.36) / 0.3, (b - 0.5 * a) / 0.5], axis=1)
    return True, f, _jacobian(x, [2 * a / 0.3, 0], [-1, 2])


def edge_and_hole(x, args):
    """A half-space without a ball."""
    a, b, c = x.T
    chi = (a > 0) & (((x - [0.5, 0.2, 0.0]) ** 2).sum(axis=1) > 0.45**2)
    f = np.stack([np.expm1(a) - b, 2 * (c - a * b), 1.5 * np.sin(b + c)], axis=1)
    wave = 1.5 * np.cos(b + c)
    return chi, f, _jacobian(x, [np.exp(a), -1, 0], [-2 * b, -2 * a, 2], [0, wave, wave])


CASES = {
    "well": Case(well, (0.0,), ((1.0,),)),
    "edge": Case(edge, (0.0,), ((1.0,),)),
    "hole": Case(hole, (0.0,), ((1.0,),)),
    "banana": Case(banana, (0.0, 0.5), ((1.0, 0.0), (0.0, 0.5))),
    "fold": Case(fold, (0.1, 0.0), ((1.0, 0.3), (0.3, 1.0))),
    "edge_and_hole": Case(
        edge_and_hole, (0.2, 0.0, 0.0), ((2.0, 0.4, 0.0), (0.4, 1.5, -0.3), (0.0, -0.3, 2.0))
    ),
}


def _statistics(x, reference):
    """Four moments and some tail indicators of each parameter, and three terms for each pair."""
    white = ((x - reference.mean(axis=0)) / reference.std(axis=0)).T
    for column, z, cuts in zip(x.T, white, np.quantile(reference, _LEVELS, axis=0).T, strict=True):
        yield from (z, z * z, z * z * z, (z * z) ** 2)
        yield from (1.0 * (column < cut) for cut in cuts)
    for a, b in combinations(white, 2):
        yield from (a * b, a * a * b, a * b * b)


def largest_z(before, after):
    """The largest change in the mean of a statistic, in standard errors; both are (k, n).

    Row i of `after` comes from row i of `before`. Pairing them removes the noise of the draws
    themselves, so that even a move with short steps shows its bias.
    """
    assert before.shape == after.shape and np.isfinite(after).all()
    largest = 0.0
    for old, new in zip(_statistics(before, before), _statistics(after, before), strict=True):
        change = new - old
        if change.any():
            largest = max(largest, abs(change.mean()) / change.std() * len(change) ** 0.5)
    return float(largest)


def normal_limit(statistics):
    """The |z| that the largest of so many passes with probability at most `FALSE_ALARM`."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (2 * statistics))


def z_limit(n):
    """The limit on `largest_z` for n parameters: 4.4 for one, 4.7 for three."""
    return normal_limit((4 + len(_LEVELS)) * n + 3 * n * (n - 1) // 2)


def assert_invariant(before, after, moved=0.1):
    """The law is unchanged, though at least the share `moved` of the chains are elsewhere."""
    share, z = (before != after).any(axis=1).mean(), largest_z(before, after)
    assert share >= moved, f"only {share:.1%} of the chains moved"
    assert z < z_limit(before.shape[1]), f"a statistic changed by {z:.1f} standard errors"
