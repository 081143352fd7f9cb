"""Walk the profile of each weakly constrained parameter outward, to see how far the mass goes.

A rate that tends to infinity, or two parameters that matter only as a product, leave a plateau.
Under a flat prior it makes the posterior improper; between wide bounds it may hold most of the
mass. Chains can miss it for a long time while they look converged, so it is sought on purpose:
each scout steps its parameter out, minimises over the others, and stops when the density has
fallen for good.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arrays import linalg
from .._target.target import BATCH_SIZE, Target
from .._types import Array
from .modes import Peak
from .optimise import hard_bounds

FAR = 1e4  # standard deviations that count as infinity
_SLIGHT = 1e-3  # a share of the mass that does not matter
_WEAK_PRIOR = 30.0  # a narrower prior than this many standard deviations is in the chains' reach
_ITERATIONS, _CORRECTIONS = 150, 6


class Report(NamedTuple):
    flat: Array  # (n,) the parameters that go to infinity
    outposts: list[Peak]  # Gaussians along the way, where mass lies outside the peak's own
    # For each scout that has gone uphill, log p and u at its highest place.
    leads: dict[tuple[int, bool], tuple[float, Array]]


def scout(target: Target, peak: Peak, widths: Array) -> Report:
    """`widths` are those of the prior, and infinite where it is improper."""
    sd, report = peak.sd, Report(np.zeros(target.n, bool), [], {})
    weak = np.flatnonzero(widths > _WEAK_PRIOR * sd)
    if not len(weak):
        return report
    j, sign = np.repeat(weak, 2), np.tile([-1.0, 1.0], len(weak))
    axes = np.linalg.inv(peak.R)
    tangent = axes[j] @ axes.T * (sign / sd[j] ** 2)[:, None]
    # A plateau at this depth holds a slight share of the mass, even if it runs all the way.
    ratio = np.where(np.isinf(widths), FAR, np.minimum(widths / sd, FAR**2))
    depth = (np.log(ratio) - np.log(_SLIGHT))[j]

    rows = np.flatnonzero(~_falls_as_gaussian(target, peak, tangent * sd[j, None], depth))
    low, high = hard_bounds(target)
    unbounded = np.isinf(widths[j]) & np.isinf(np.where(sign > 0, high[j], low[j]))
    scouts = [
        _Scout(
            j[i], depth[i], bool(unbounded[i]), peak.u, tangent[i], sd[j[i]], 2 * sd[j[i]], peak.u
        )
        for i in rows
    ]
    size = max(1, BATCH_SIZE // (target.m * target.n))
    for start in range(0, len(scouts), size):
        _walk(target, peak, scouts[start : start + size], bool(np.isfinite(widths).all()), report)
    return report


def _falls_as_gaussian(target: Target, peak: Peak, steps: Array, depth: Array) -> Array:
    """Where the model stays linear along `steps`, of one sd each, down to the depth."""
    reach = np.sqrt(2.4 * depth)
    if target.noise.inferred:
        reach = np.sqrt(target.m * np.expm1(reach**2 / target.m))
    here = target.linearise(peak.u[None])
    weights = 1.0 if here.weights is None else here.weights[0]
    misfit = []
    for part in np.array_split(reach[:, None] * steps, 1 + len(steps) * target.m // BATCH_SIZE):
        rise = part @ here.G[0].T * weights
        bend = (target.residuals(peak.u + part) - here.F) * weights - rise
        misfit.append(np.sqrt([linalg.dot(rise, rise), linalg.dot(bend, bend)]))
    # Where the peak's width was only a guess, the residuals do not rise as it says.
    rise, bend = np.concatenate(misfit, axis=1)
    return (bend < 0.08 * reach) & (rise > 0.9 * reach)


@dataclass
class _Scout:
    """One walk along the profile of parameter j."""

    j: int
    depth: float  # the fall in log p at which it turns back
    unbounded: bool  # no prior or bound ends its way
    base: Array  # the last point on the profile
    tangent: Array
    sd: float
    stride: float
    u: Array  # the point that it is correcting
    tries: int = 0
    last: float = -np.inf  # log p before the last correction
    drop: float = 0.0  # of log p at the last point on the profile
    steepness: float = 0.0  # its growth over the last stride
    deepest: float = 0.0  # the largest fall so far
    plateau: bool = False  # the last point on the profile was far out, and had weight
    going: bool = True


def _walk(target: Target, peak: Peak, scouts: list[_Scout], proper: bool, report: Report) -> None:
    low, high = hard_bounds(target)
    for _ in range(_ITERATIONS):
        if not (scouts := [one for one in scouts if one.going]):
            return
        for one in scouts:
            if not one.tries:
                one.stride = min(one.stride, 0.9 * _room(target, one, one.base))
                one.u = np.clip(one.base + one.stride * one.tangent, low, high)
        held = np.array([one.j for one in scouts])
        found = _conditional(target, np.array([one.u for one in scouts]), held)
        for one, here in zip(scouts, map(_Slice._make, zip(*found, strict=True)), strict=True):
            inside, plateau = here.log_p > -np.inf, one.plateau
            if inside and here.gain < 0.1:
                _arrive(target, peak, one, here, proper, report)
            elif inside and one.tries < _CORRECTIONS and (one.tries < 2 or here.log_p > one.last):
                one.u, one.last = np.clip(one.u - here.correction, low, high), here.log_p
                one.tries += 1
            else:
                one.stride, one.tries = one.stride / 4, 0
                distance = abs(one.base[one.j] - peak.u[one.j])
                one.going = one.stride > 1e-2 * max(one.sd, distance)
            # A plateau that only the range of floating point ends is endless in the formula.
            if plateau and not one.going and not report.flat[one.j]:
                report.flat[one.j] = _overflows(target, one.u) and not _overflows(target, peak.u)


def _arrive(
    target: Target, peak: Peak, one: _Scout, here: _Slice, proper: bool, report: Report
) -> None:
    """Note what a point on the profile shows, and aim at the next."""
    distance, drop = abs(one.u[one.j] - peak.u[one.j]), peak.log_p - here.log_p
    log_mass = here.log_p - np.log(here.R.diagonal()).sum() + np.log(one.stride)
    weighty, sds = log_mass - peak.log_mass > np.log(_SLIGHT), distance / one.sd
    one.deepest, way = max(one.deepest, drop), (one.j, bool(one.tangent[one.j] > 0))
    if drop < one.deepest - 1 and (weighty or drop < -1):
        highest = report.leads.get(way, (-np.inf, one.u))
        report.leads[way] = (here.log_p, one.u) if here.log_p > highest[0] else highest
    if weighty and sds > 4 and (drop < one.depth or proper):
        tether = np.eye(target.n)[[one.j]] * 2 / one.stride
        root = linalg.factor(np.concatenate([here.G, tether])[None], one.u[None])[0][0]
        report.outposts.append(Peak(one.u, here.log_p, root))
    one.plateau = one.unbounded and weighty and drop < one.depth and sds > _WEAK_PRIOR
    steepening = drop - one.drop > max(1.3 * one.steepness, 0.05)
    one.drop, one.steepness = drop, drop - one.drop
    arrived = one.unbounded and sds > (FAR**2 if steepening else FAR)
    report.flat[one.j] |= arrived and one.plateau
    one.going = drop < one.depth and not arrived and _room(target, one, one.u) >= 0.15 * distance
    one.base, one.tangent = one.u - here.correction, np.sign(one.tangent[one.j]) * here.tangent
    one.stride, one.tries = min(2 * distance, one.stride * (4 if one.tries < 3 else 1.3)), 0


def _room(target: Target, one: _Scout, u: Array) -> float:
    """From u to the bound that lies ahead."""
    return abs(hard_bounds(target)[int(one.tangent[one.j] > 0)][one.j] - u[one.j])


def _overflows(target: Target, u: Array) -> bool:
    return target.model.overflows(target.to_x(u[None])[0])


class _Slice(NamedTuple):
    """The other parameters, with one held."""

    log_p: Any
    R: Array  # of their Gaussian
    correction: Array  # the Gauss-Newton step towards the profile, reversed
    gain: Any  # in log p that it promises
    tangent: Array  # of the profile
    G: Array


def _conditional(target: Target, u: Array, j: Array) -> _Slice:
    """A batch of slices, with u[j] held in each."""
    linear = target.linearise(u)
    F, G = linear.weighted()
    held = np.eye(target.n)[j]
    column = linalg.apply(G, held)
    others = np.concatenate([G * (1 - held[:, None, :]), held[:, None, :]], axis=1)
    R = linalg.factor(others, u)[0]

    def project(v: Array) -> Array:
        return linalg.solve_upper_transposed(R, linalg.apply_transposed(others[:, :-1], v))

    c, tangent = project(F), held - linalg.solve_upper(R, project(column))
    return _Slice(linear.state.log_p, R, linalg.solve_upper(R, c), linalg.dot(c, c) / 2, tangent, G)
