"""The `bounds`, `prior` and `periodic` options, checked and made a transform and residuals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._messages import listing
from .._types import Array
from .gaussian_prior import GaussianPrior, flat_prior, gaussian_prior
from .quantiles import Quantile, Wrapped
from .tabulated import as_frozen
from .transform import Transform


@dataclass(frozen=True)
class Prior:
    names: list[str]
    low: Array  # (n,) bounds on x, the support of each prior included
    high: Array
    gaussian: GaussianPrior  # on w
    transform: Transform  # with hard bounds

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

    def joined(self, other: Prior | None) -> Prior:
        """With further parameters, which are independent of these."""
        if other is None:
            return self
        n, (a, b), (s, t) = (
            len(self.names),
            (self.gaussian, other.gaussian),
            (self.transform, other.transform),
        )
        root = np.zeros((len(a.root) + len(b.root), n + len(other.names)))
        root[: len(a.root), :n], root[len(a.root) :, n:] = a.root, b.root
        transform = Transform(
            np.append(s.low, t.low),
            np.append(s.high, t.high),
            np.append(s.scale, t.scale),
            s.quantiles | {n + j: quantile for j, quantile in t.quantiles.items()},
            s.periods | {n + j: period for j, period in t.periods.items()},
        )
        low, high = np.append(self.low, other.low), np.append(self.high, other.high)
        gaussian = GaussianPrior(np.append(a.mean, b.mean), root)
        return Prior([*self.names, *other.names], low, high, gaussian, transform)

    def inside(self, x: Array) -> Array:
        """The point (n,), moved to where the prior has mass if it is not there."""
        w, scored = (
            self.to_w(np.clip(x, self.low, self.high)[None])[0],
            list(self.transform.quantiles),
        )
        w[scored] = np.clip(np.nan_to_num(w[scored]), -3, 3)
        x = self.transform.to_x(w[None])[0]
        return np.where((x > self.low) & (x < self.high), x, self.default_start())

    def default_start(self) -> Array:
        """The middle of each prior or pair of bounds, or else 1, as in `curve_fit`."""
        low, high = self.transform.low, self.transform.high
        with np.errstate(all="ignore"):
            w = np.where(self.gaussian.root.any(axis=0), self.gaussian.mean, 1.0)
            near = np.where(np.isfinite(low), low + 1, high - 1)
            middle = np.where(np.isfinite(high - low), (low + high) / 2, near)
            flat_box = np.isfinite(high - low) & self.gaussian.flat()
            w = np.where((w <= low) | (w >= high) | flat_box, middle, w)
        return self.transform.to_x(w[None])[0]

    def to_w(self, x: Array) -> Array:
        """Starting points (k, n) in w. The edge of a prior's support is infinitely far there."""
        w, scored = self.transform.from_x(x), list(self.transform.quantiles)
        edge = np.isinf(w[:, scored])
        w[:, scored] = np.where(edge, 3 * np.sign(w[:, scored]), w[:, scored])
        return w

    def widths(self) -> Array:
        """Roughly how far the prior lets each w range; infinite where it is improper."""
        root, flat = self.gaussian.root, self.gaussian.flat()
        widths = self.transform.high - self.transform.low
        if not flat.all():
            scale = np.where(root.any(axis=0), np.linalg.norm(root, axis=0), 1.0)
            sd = np.linalg.norm(np.linalg.pinv(root / scale), axis=1) / scale
            widths = np.where(flat, widths, np.minimum(widths, 3 * sd))
        return widths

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
            w[:, normal] = self.gaussian.mean[normal] + normals
        for j in np.flatnonzero(normal & (np.isfinite(low) | np.isfinite(high))):
            from scipy.stats import norm

            marginal = norm(self.gaussian.mean[j], self._sd(normal, root)[j])
            outside = (w[:, j] < low[j]) | (w[:, j] > high[j])
            w[outside, j] = Quantile(marginal, low[j], high[j]).value(
                rng.standard_normal(outside.sum())
            )
        return w

    def log_constant(self) -> float:
        """The log of the factor that makes exp(-|prior residuals|^2 / 2) a density on w."""
        self.require_proper("the evidence needs a proper prior")
        normal, root = self._normal()
        low, high, mean = self.transform.low, self.transform.high, self.gaussian.mean
        constant = np.linalg.slogdet(root)[1] - len(root) / 2 * np.log(2 * np.pi)
        constant -= np.log((high - low)[~normal]).sum()
        cut = normal & (np.isfinite(low) | np.isfinite(high))
        if cut.any():
            sd = self._sd(normal, root)[cut]
            rows = np.linalg.inv(root)[cut[normal]] / sd[:, None]
            constant -= _log_mass((low - mean)[cut] / sd, (high - mean)[cut] / sd, rows @ rows.T)
        return float(constant)

    def improper(self) -> Array:
        """Which parameters have no proper prior."""
        unbounded = np.isinf(self.transform.high - self.transform.low)
        return self.gaussian.flat() & (self.gaussian.root.any(axis=0) | unbounded)

    def require_proper(self, purpose: str) -> None:
        if (improper := self.improper()).any():
            names = listing(np.array(self.names)[improper])
            raise ValueError(
                f"{purpose}, but the prior on {names} is flat and unbounded: give each a prior, "
                "or both a lower and an upper bound"
            )

    def _normal(self) -> tuple[Array, Array]:
        """Which w are normal, and a square root of their precision."""
        normal = ~self.gaussian.flat()
        root = self.gaussian.root[:, normal]
        return normal, root if len(root) == normal.sum() else np.linalg.qr(root, mode="r")

    def _sd(self, normal: Array, root: Array) -> Array:
        sd = np.zeros(len(normal))
        sd[normal] = np.linalg.norm(np.linalg.inv(root), axis=1)
        return sd


def _log_mass(low: Array, high: Array, correlation: Array) -> float:
    """The log probability of a box under a standard normal with these correlations."""
    from scipy.special import log_ndtr
    from scipy.stats import multivariate_normal

    if np.allclose(correlation, np.eye(len(low))):
        # Mirrored into the lower tail, where the logarithms keep their digits.
        far, near = log_ndtr(np.where(low > 0, [-high, -low], [low, high]))
        return float((near + np.log(-np.expm1(far - near))).sum())
    return float(np.log(multivariate_normal(cov=correlation, seed=0).cdf(high, lower_limit=low)))


def default_names(n: int) -> list[str]:
    return [f"x{j}" for j in range(n)]


def build_prior(
    names: list[str], bounds: Any, prior: Any, periodic: Any = None, mapped: bool = False
) -> Prior:
    """With `mapped`, even a normal or uniform prior becomes a map, so that no bound is met."""
    n = len(names)
    low, high = _bounds(names, bounds)
    periods = _periods(names, periodic, low, high)
    gaussian, quantiles = flat_prior(n), {}
    if isinstance(prior, GaussianPrior):
        gaussian = prior
    elif isinstance(prior, Mapping):
        mean, root = np.zeros(n), np.zeros(n)
        for name, distribution in prior.items():
            j = _index("prior", names, name)
            cut = (-np.inf, np.inf) if j in periods else (low[j], high[j])
            try:
                distribution = as_frozen(distribution, *cut)
            except ValueError:
                raise ValueError(f"the prior on {name} has no mass between its bounds") from None
            kind = _kind(name, distribution)
            if j in periods:
                wrapped = Wrapped(distribution, periods[j], distribution.ppf(0.5) - periods[j] / 2)
                quantiles[j], root[j] = Quantile(wrapped, -np.inf, np.inf), 1.0
                continue
            quantile = Quantile(distribution, low[j], high[j])
            if not (quantile.low < quantile.high and quantile.mass > 0):
                raise ValueError(f"the prior on {name} has no mass between its bounds")
            low[j], high[j] = quantile.low, quantile.high
            if kind == "norm" and not mapped:
                mean[j], root[j] = distribution.mean(), 1 / distribution.std()
            elif kind != "uniform" or mapped:
                quantiles[j], root[j] = quantile, 1.0
        rows = np.flatnonzero(root)[:, None]
        gaussian = GaussianPrior(mean, root[rows] * (np.arange(n) == rows))
    elif isinstance(prior, tuple | list) and len(prior) == 2:
        gaussian = gaussian_prior(prior[0], prior[1], n)
    elif prior is not None:
        raise TypeError(
            "prior must be (mean, precision matrix) or {name: frozen scipy.stats distribution}, "
            f"got {prior!r:.80}"
        )
    scored = np.isin(np.arange(n), list(quantiles))
    if any(gaussian.root[:, j].any() for j in periods if j not in quantiles):
        raise ValueError("give the prior of a periodic parameter by name, not as (mean, precision)")
    w_low, w_high = np.where(scored, -np.inf, low), np.where(scored, np.inf, high)
    transform = Transform(w_low, w_high, np.zeros(n), quantiles, periods)
    return Prior(names, low, high, gaussian, transform)


def _periods(names: list[str], periodic: Any, low: Array, high: Array) -> dict[int, float]:
    if not isinstance(periodic, Mapping | None):
        raise TypeError(f"periodic must be a dict of periods by name, got {periodic!r:.80}")
    periods = {}
    for name, period in (periodic or {}).items():
        j = _index("periodic", names, name)
        periods[j] = _checks.positive(f"the period of {name}", period)
        if high[j] - low[j] < 0.999 * periods[j]:
            raise ValueError(
                f"{name} is periodic, but its bounds [{low[j]}, {high[j]}] hold less than its "
                f"period, {period}: leave out one or the other"
            )
    return periods


def _kind(name: str, distribution: Any) -> str:
    """Which of SciPy's own families a distribution belongs to, if any, after checking it."""
    methods = ("ppf", "isf", "cdf", "sf", "logpdf", "support")
    unfrozen = hasattr(distribution, "freeze") and bool(getattr(distribution, "numargs", False))
    if unfrozen or not all(hasattr(distribution, method) for method in methods):
        raise TypeError(
            f"the prior on {name} must be a frozen, continuous scipy.stats distribution of one "
            f"variable, such as norm(0, 1), got {distribution!r:.80}"
        )
    median = distribution.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"the prior on {name} must have valid scalar arguments; its median is {median}"
        )
    family = type(getattr(distribution, "dist", None))
    return family.__name__.removesuffix("_gen") if family.__module__.startswith("scipy") else ""


def _index(option: str, names: list[str], name: str) -> int:
    if name not in names:
        raise ValueError(
            f"{option} names {name!r}, which is not a free parameter: they are {listing(names)}"
        )
    return names.index(name)


def _bounds(names: list[str], bounds: Any) -> tuple[Array, Array]:
    n = len(names)
    low, high = np.full(n, -np.inf), np.full(n, np.inf)
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            j = _index("bounds", names, name)
            if np.ndim(pair) != 1 or len(pair) != 2:
                raise ValueError(f"the bounds of {name} must be (low, high), got {pair!r:.80}")
            sides = [
                -np.inf if pair[0] is None else pair[0],
                np.inf if pair[1] is None else pair[1],
            ]
            low[j], high[j] = _checks.vector(f"bounds[{name!r}]", sides, 2, finite=False)
    elif bounds is not None:
        pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(
                f"bounds must be (lower, upper) or {{name: (low, high)}}, got {bounds!r:.80}"
            )
        for side, word, given in zip((low, high), ("lower", "upper"), pair, strict=True):
            if given is not None:
                size = 1 if np.size(given) == 1 else n
                side[:] = _checks.vector(f"the {word} bounds", given, size, finite=False)
    if (low >= high).any():
        j = int(np.argmax(low >= high))
        raise ValueError(
            f"the lower bound of {names[j]}, {low[j]}, is not below its upper bound, {high[j]}"
        )
    return low, high
