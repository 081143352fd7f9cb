"""Terms that can swap places, as in a sum of exponentials, and the order in which they are kept.

With k such terms under the same priors, the posterior is k! images of one part. Where the images
are joined, and too many to cover, an order defines that part: of the images of each point, it holds
the one with the largest key.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._density.curvature import Curvature
from .._density.target import Target
from .._types import Array
from .optimiser import Optima

_MOST_SWAPS = 3000
_FEWEST_IMAGES, _MOST_IMAGES = 6, 720  # of three terms, and of six


class Ordering(NamedTuple):
    images: Array  # (G, n) permutations; the first changes nothing
    key: Array  # (n,) weights of the parameters

    @property
    def columns(self) -> Array:
        """Those that are kept in rising order."""
        return np.argsort(self.key)[-np.count_nonzero(self.key >= 1) :]

    def _best(self, u: Array) -> Array:
        return (u @ self.key[np.argsort(self.images, axis=1)].T).argmax(axis=1)

    def breaks(self, u: Array) -> Array:
        return self._best(u) > 0

    def sorted(self, u: Array) -> Array:
        return np.take_along_axis(u, self.images[self._best(u)], axis=1)

    def sorted_optima(self, optima: Optima) -> Optima:
        images = self.images[self._best(optima.u)]
        u, R = self.sorted(optima.u), np.take_along_axis(optima.curvature.R, images[:, None], 2)
        return optima._replace(u=u, curvature=Curvature.of(R, u))


def swaps(n: int, pairs: list[tuple[int, int]], count: int) -> Array:
    """The permutations (k, n) that swap so many of the pairs; none if they are too many."""
    found = []
    for chosen in itertools.combinations(pairs, count):
        if len(set(itertools.chain(*chosen))) == 2 * count:
            order, (left, right) = np.arange(n), np.transpose(chosen)
            order[left], order[right] = right, left
            found.append(order)
            if len(found) > _MOST_SWAPS:
                return np.zeros((0, n), int)
    return np.array(found, int).reshape(-1, n)


def find_ordering(target: Target, probes: Array, known: Optima, start: Array) -> Ordering | None:
    """From the swaps of two or three pairs that keep the density at points from the prior.

    The terms are ordered as in `start`, by the parameter that tells them apart best at the `known`
    points. It is not a linear one: when a height vanishes, its term may go anywhere.
    """
    (low, high), n, state = target.transform.hard_bounds, target.n, target.density(probes)
    probes, levels = probes[state.log_p > -np.inf][:6], state.log_p[state.log_p > -np.inf][:6]

    def kept(images: Array) -> Array:
        for probe, level in zip(probes, levels, strict=True):
            if len(images):
                change = np.abs(target.density(probe[images]).log_p - level)
                images = images[change < 1e-10 * (1 + abs(level))]
        return images

    # Two parameters that can swap by themselves, as in a product, are no terms.
    pairs = [(i, j) for j in range(n) for i in range(j) if (low[i], high[i]) == (low[j], high[j])]
    pairs = [pair for pair in pairs if len(probes) > 2 and not len(kept(swaps(n, [pair], 1)))]
    found = kept(swaps(n, pairs, 2))
    found = found if len(found) else kept(swaps(n, pairs, 3))
    images = [tuple(range(n))]
    for image in images:  # the list grows until it is a group
        images += sorted({tuple(swap[list(image)].tolist()) for swap in found} - set(images))
        if len(images) > _MOST_IMAGES:
            return None
    if len(images) < _FEWEST_IMAGES:
        return None

    def separation(columns: list[int]) -> tuple[bool, float]:
        values, sd = np.sort(known.u[:, columns], axis=1), known.curvature.sd[0, columns]
        gap = np.ptp(values.mean(axis=0)) / (values.std(axis=0).sum() + sd.min())
        return not _is_linear(target, probes[:2], columns[0]), float(gap)

    orbits = sorted({tuple(sorted(set(column))) for column in zip(*images, strict=True)})
    columns = max((list(own) for own in orbits if len(own) > 1), key=separation)
    key, sd = np.zeros(n), probes.std(axis=0)
    key[:] = 1e-9 * np.arange(n) * np.minimum(sd[columns[0]] / sd, 1e6)  # settles any tie
    key[columns] = 1 + np.argsort(np.argsort(start[columns], kind="stable"))
    return Ordering(np.array(images), key)


def _is_linear(target: Target, probes: Array, j: int) -> bool:
    """In x, whatever map its prior has."""
    x, other = target.to_x(probes)
    points = np.tile(x, (3, 1))
    points[:, j] = np.linspace(x[j], other[j], 3)
    near, middle, far = target.model.evaluate(points, False).f
    return bool(np.linalg.norm(near + far - 2 * middle) < 1e-4 * np.linalg.norm(far - near))
