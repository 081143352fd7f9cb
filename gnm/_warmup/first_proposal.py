"""The mixture move's proposal before any chain has moved."""

from __future__ import annotations

import numpy as np

from .._moves.proposal import Proposal, students
from .._target.priors import Prior
from .._target.target import Target
from .._types import Array
from .modes import Peak
from .proposals import affine_patch, mode_weights, standard, with_heavy_tail

_NEAR_PRIOR = 300.0  # standard deviations; trials across a wider prior could upset the model
_PRIOR_SHARE = 0.4  # of the outer patch


def first_proposal(
    target: Target, prior: Prior, peaks: list[Peak], outposts: list[Peak]
) -> Proposal:
    """The Gaussian of each mode, or its Student-t with inferred noise, and an outer patch.

    The outer patch holds the scouts' outposts and the prior. Where a signal is weak enough to
    vanish, the other parameters go free, and a low floor of mass fills the prior.
    """
    n, m = target.n, target.m
    dof, scale = max(200.0, 20 * n), 1.0
    if target.noise.inferred:
        dof = float(np.clip(target.noise.sizes.min() * (m - n) / m, 1, 200))
        scale = np.sqrt(m / (m - n))
    base = with_heavy_tail(standard(n, dof, scale), 0.08)
    patches = [affine_patch(own.u, own.R, base) for own in peaks]
    weights = mode_weights(_masses(peaks))

    outer, shares = list(outposts), mode_weights(_masses(outposts)) if outposts else np.zeros(0)
    widths, first = prior.widths(), peaks[0]
    near = widths < _NEAR_PRIOR * first.sd
    if near.any() and (outposts or len(target.coordinates.walled)):
        sd = np.where(near, widths / 3, 3 * first.sd)
        outer.append(Peak(np.where(near, prior.centre(), first.u), 0.0, np.diag(1 / sd)))
        shares = np.append(shares * (1 - _PRIOR_SHARE), _PRIOR_SHARE)
    if outer:
        means = np.array([first.R @ (post.u - first.u) for post in outer])
        roots = np.array([scale * first.R @ np.linalg.inv(post.R) for post in outer])
        base = students(shares, means, roots, np.full(len(outer), 4.0))
        masses = _masses([first, *outposts])
        share = np.clip(2 * masses[1:].sum() / masses.sum(), 0.1 if outposts else 0.03, 0.5)
        patches.append(patches[0]._replace(base=base))
        weights = np.append(weights * (1 - share), share)
    return Proposal(patches, weights, np.arange(len(patches)) % len(peaks))


def _masses(peaks: list[Peak]) -> Array:
    log_masses = np.array([own.log_mass for own in peaks])
    return np.exp(log_masses - log_masses.max())
