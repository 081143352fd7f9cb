"""Walk the profile of each weakly constrained parameter outward, to see how far the mass goes.

A rate that tends to infinity, or two parameters that matter only as a product, leave a plateau.
Under a flat prior it makes the posterior improper; between wide bounds it may hold most of the
mass. Chains can miss it for a long time while they look converged, so it is sought on purpose:
each scout steps its parameter out, minimises over the others, and stops when the density has
fallen for good.
"""

from __future__ import annotations

from typing import NamedTuple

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
    higher: list[tuple[float, Array]]  # log p and u of places above the peak


def scout(target: Target, peak: Peak, widths: Array) -> Report:
    """`widths` are those of the prior, and infinite where it is improper."""
    sd, report = peak.sd, Report(np.zeros(target.n, bool), [], [])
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
    size = max(1, BATCH_SIZE // (target.m * target.n))
    for part in (rows[start : start + size] for start in range(0, len(rows), size)):
        _walk(target, peak, j[part], tangent[part], depth[part], np.isinf(widths), report)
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


def _walk(
    target: Target, peak: Peak, j: Array, tangent: Array, depth: Array, free: Array, report: Report
) -> None:
    k, sd = len(j), peak.sd[j]
    sign, (low, high) = np.sign(tangent[np.arange(k), j]), hard_bounds(target)
    edge = np.where(sign > 0, high[j], low[j])
    base, stride = np.tile(peak.u, (k, 1)), 2 * sd  # the last point on the profile
    u, tries = base.copy(), np.full(k, -1)
    last, going = np.full(k, -np.inf), np.ones(k, bool)
    for _ in range(_ITERATIONS):
        rows = np.flatnonzero(going)
        if not len(rows):
            return
        fresh = rows[tries[rows] < 0]
        stride[fresh] = np.minimum(stride[fresh], 0.9 * np.abs(edge - base[np.arange(k), j])[fresh])
        u[fresh] = np.clip(base[fresh] + stride[fresh, None] * tangent[fresh], low, high)
        tries[rows] += 1
        log_p, R, c, slope, G = _conditional(target, u[rows], j[rows])
        gain = 0.5 * linalg.dot(c, c)
        correction = linalg.solve_upper(R, c)

        for at, i in enumerate(rows):
            distance = abs(u[i, j[i]] - peak.u[j[i]])
            if log_p[at] > -np.inf and gain[at] < 0.1:
                drop = peak.log_p - log_p[at]
                log_mass = log_p[at] - np.log(R[at].diagonal()).sum() + np.log(stride[i])
                if drop < -1:
                    report.higher.append((log_p[at], u[i].copy()))
                weighty = log_mass - peak.log_mass > np.log(_SLIGHT)
                if weighty and distance > 4 * sd[i] and (drop < depth[i] or not free.any()):
                    tether = np.eye(target.n)[[j[i]]] * 2 / stride[i]
                    root = linalg.factor(np.concatenate([G[at], tether])[None], u[[i]])[0][0]
                    report.outposts.append(Peak(u[i].copy(), log_p[at], root))
                arrived = distance > FAR * sd[i] and free[j[i]] and np.isinf(edge[i])
                report.flat[j[i]] |= arrived and weighty and drop < depth[i]
                at_edge = abs(edge[i] - u[i, j[i]]) < 0.15 * distance
                going[i] = drop < depth[i] and not arrived and not at_edge
                base[i], tangent[i] = u[i] - correction[at], sign[i] * slope[at]
                stride[i], tries[i] = (
                    min(2 * distance, stride[i] * (4 if tries[i] < 3 else 1.3)),
                    -1,
                )
            elif (
                log_p[at] > -np.inf
                and tries[i] < _CORRECTIONS
                and (tries[i] < 2 or log_p[at] > last[i])
            ):
                u[i], last[i] = np.clip(u[i] - correction[at], low, high), log_p[at]
            else:
                stride[i], tries[i] = stride[i] / 4, -1
                going[i] = stride[i] > 1e-2 * max(sd[i], abs(base[i, j[i]] - peak.u[j[i]]))


def _conditional(target: Target, u: Array, j: Array) -> tuple[Array, Array, Array, Array, Array]:
    """With u[j] held: log p, the Gaussian (R, c) of the others, the profile's tangent, and G."""
    linear = target.linearise(u)
    F, G = linear.weighted()
    held = np.eye(target.n)[j]
    column = linalg.apply(G, held)
    others = np.concatenate([G * (1 - held[:, None, :]), held[:, None, :]], axis=1)
    R = linalg.factor(others, u)[0]

    def project(v: Array) -> Array:
        return linalg.solve_upper_transposed(R, linalg.apply_transposed(others[:, :-1], v))

    return linear.state.log_p, R, project(F), held - linalg.solve_upper(R, project(column)), G
