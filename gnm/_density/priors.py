"""The prior of all the parameters, as a transform to w and a Gaussian on that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._messages import listing
from .._types import Array
from .gaussian_prior import GaussianPrior
from .marginal import Marginal
from .quantiles import Quantile, Square
from .transform import Transform


@dataclass(frozen=True)
class Prior:
    """It holds no matrix until `gaussian` is asked for, so it may have very many parameters."""

    names: list[str]
    low: Array  # (n,) bounds on x, the support of each prior included
    high: Array
    mean: Array  # (n,) of w
    roots: Array  # (n,) 1 / the sd of w; zero where it is flat or correlated
    transform: Transform  # with hard bounds
    joint: Array | None = None  # a root of the precision of the first w, if given as a matrix

    @classmethod
    def of(cls, names: list[str], each: Sequence[Marginal], joint: Array | None = None) -> Prior:
        columns = np.array([(*one[:4], *one.bounds) for one in each], float).reshape(-1, 6)
        low, high, mean, roots, w_low, w_high = columns.T.copy()
        quantiles = {j: one.quantile for j, one in enumerate(each) if one.quantile}
        periods = {j: one.period for j, one in enumerate(each) if one.period}
        transform = Transform(w_low, w_high, np.zeros(len(names)), quantiles, periods)
        return cls(names, low, high, mean, roots, transform, joint)

    def part(self, columns: Array) -> Prior:
        """Of some of the parameters. It must keep all those of `joint`."""
        arrays = (array[columns] for array in (self.low, self.high, self.mean, self.roots))
        names = [self.names[j] for j in columns]
        return Prior(names, *arrays, self.transform.of(columns), self.joint)  # type: ignore

    @cached_property
    def gaussian(self) -> GaussianPrior:
        rows, n = np.flatnonzero(self.roots)[:, None], len(self.names)
        root = self.roots[rows] * (np.arange(n) == rows)
        if self.joint is not None:
            given = self.joint.shape[1]
            root = np.vstack(
                [np.pad(self.joint, [(0, 0), (0, n - given)]), root[rows[:, 0] >= given]]
            )
        return GaussianPrior(self.mean, root)

    @property
    def independent(self) -> bool:
        return self.joint is None or self.gaussian.diagonal

    @cached_property
    def flat(self) -> Array:
        """Which w lie partly in a direction that the Gaussian leaves free."""
        return self.roots == 0 if self.joint is None else self.gaussian.flat()

    def limits(self) -> Array:
        """(2, n) the bounds on x. A periodic parameter has none."""
        limits = np.array([self.low, self.high])
        limits[:, list(self.transform.periods)] = [[-np.inf], [np.inf]]
        return limits

    def check_start(self, x: Array) -> None:
        outside = np.argwhere(np.atleast_2d((x < self.low) | (x > self.high)))
        if len(outside):
            i, j = outside[0]
            raise ValueError(
                f"the start {self.names[j]} = {np.atleast_2d(x)[i, j]} is outside "
                f"[{self.low[j]}, {self.high[j]}], where its bounds and prior allow it"
            )

    def centred(self, x: Array) -> Prior:
        """With the range of each periodic parameter centred on x (n,)."""
        return replace(self, transform=self.transform.centred(x))

    def to_w(self, x: Array) -> Array:
        """Starting points (k, n) in w. The edge of a prior's support is infinitely far there."""
        w, scored = self.transform.from_x(x), list(self.transform.quantiles)
        edge = np.isinf(w[:, scored])
        w[:, scored] = np.where(edge, 3 * np.sign(w[:, scored]), w[:, scored])
        return w

    def widths(self) -> Array:
        """Roughly how far the prior lets each w range; infinite where it is improper."""
        sd = 1 / np.where(self.flat, 1.0, self.roots)
        if self.joint is not None:
            root = self.gaussian.root
            scale = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), 1.0)
            sd = np.linalg.norm(np.linalg.pinv(root / scale), axis=1) / scale
        widths = self.transform.high - self.transform.low
        return np.where(self.flat, widths, np.minimum(widths, 3 * sd))

    def draw(self, rng: np.random.Generator, k: int) -> Array:
        """k points in w, spread over the prior as a Latin hypercube; NaN where it is improper."""
        from scipy.special import ndtri

        normal, root = self._normal()
        low, high, n = self.transform.low, self.transform.high, len(self.names)
        strata = rng.permuted(np.tile(np.arange(k), (n, 1)), axis=1).T
        shares = (strata + rng.uniform(1e-9, 1, (k, n))) / k
        w = np.where(np.isfinite(high - low), low + shares * (high - low), np.nan)
        if normal.any():
            normals = np.linalg.solve(root, ndtri(shares[:, normal]).T).T
            w[:, normal] = self.mean[normal] + normals
        for j in np.flatnonzero(normal & (np.isfinite(low) | np.isfinite(high))):
            from scipy.stats import norm

            marginal = norm(self.mean[j], self._sd(normal, root)[j])
            outside = (w[:, j] < low[j]) | (w[:, j] > high[j])
            w[outside, j] = Quantile(marginal, low[j], high[j]).value(
                rng.standard_normal(outside.sum())
            )
        return w

    def log_constant(self) -> float:
        """The log of the factor that makes exp(-|prior residuals|^2 / 2) a density on w."""
        self.require_proper("the evidence needs a proper prior")
        normal, low, high = ~self.flat, self.transform.low.copy(), self.transform.high.copy()
        for j, quantile in self.transform.quantiles.items():
            if isinstance(quantile, Square):  # it is flat in x, not in w
                low[j], high[j] = self.low[j], self.high[j]
        constant = -np.log((high - low)[~normal]).sum() - normal.sum() / 2 * np.log(2 * np.pi)
        cut = normal & (np.isfinite(low) | np.isfinite(high))
        low, high = (low - self.mean)[cut], (high - self.mean)[cut]
        if self.joint is None:
            mass = log_normal_mass(low * self.roots[cut], high * self.roots[cut]).sum()
            return float(constant + np.log(self.roots[normal]).sum() - mass)
        from scipy.stats import multivariate_normal

        root = self._normal()[1]
        constant += np.linalg.slogdet(root)[1]
        if cut.any():
            sd = self._sd(normal, root)[cut]
            rows = np.linalg.inv(root)[cut[normal]] / sd[:, None]
            if np.allclose(rows @ rows.T, np.eye(len(sd))):
                return float(constant - log_normal_mass(low / sd, high / sd).sum())
            law = multivariate_normal(cov=rows @ rows.T, seed=0)
            constant -= np.log(law.cdf(high / sd, lower_limit=low / sd))
        return float(constant)

    def improper(self) -> Array:
        """Which parameters have no proper prior."""
        unbounded = np.isinf(self.transform.high - self.transform.low)
        if self.joint is not None:
            unbounded |= self.gaussian.root.any(axis=0)
        return self.flat & unbounded

    def require_proper(self, purpose: str) -> None:
        if (improper := self.improper()).any():
            names = listing(np.array(self.names)[improper])
            raise ValueError(
                f"{purpose}, but the prior on {names} is flat and unbounded: give each a prior, "
                "or both a lower and an upper bound"
            )

    def _normal(self) -> tuple[Array, Array]:
        """Which w are normal, and a square root of their precision."""
        normal = ~self.flat
        root = self.gaussian.root[:, normal]
        return normal, root if len(root) == normal.sum() else np.linalg.qr(root, mode="r")

    def _sd(self, normal: Array, root: Array) -> Array:
        sd = np.zeros(len(normal))
        sd[normal] = np.linalg.norm(np.linalg.inv(root), axis=1)
        return sd


def log_normal_mass(low: Array, high: Array) -> Array:
    """The log probability of each interval under a standard normal."""
    from scipy.special import log_ndtr

    # Mirrored into the lower tail, where the logarithms keep their digits.
    far, near = log_ndtr(np.where(low > 0, [-high, -low], [low, high]))
    return near + np.log(-np.expm1(far - near))
