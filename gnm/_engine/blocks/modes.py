"""The further modes and the copies of each set, as the search meets them."""

from __future__ import annotations

import numpy as np

from ..._search.optimiser import FINE
from ..._settings import SETTINGS
from ..._types import Array
from .optimiser import SetOptimiser

_PLACES = (0.38, 0.53)  # of the way between two optima; a simple fraction is often a third one


class SetModes:
    """Each layer is a point, with flags for the sets that have a further mode in it."""

    def __init__(self, start: Array) -> None:
        self.start = start
        self.layers: list[tuple[SetOptimiser, Array]] = []
        self.copy: Array | None = None  # a point u in which one set is at a copy of its fit
        self.crowded: Array | None = None  # likewise, at a heavy mode that no layer had room for

    @property
    def count(self) -> int:
        return sum(int(flags.sum()) for _, flags in self.layers)

    def locations(self, point: SetOptimiser) -> Array:
        """(K, size), with NaN for a set that has fewer. There is one row at least."""
        u = np.full((max(len(self.layers), 1), len(point.u)), np.nan)
        for row, (layer, flags) in zip(u, self.layers, strict=False):
            columns = point.target.blocks.slots[flags]
            row[columns] = layer.u[columns]
        return u

    def merge(self, point: SetOptimiser, other: SetOptimiser, sds: Array) -> bool:
        """Keep the better fit of each set in `point`. Returns whether any is much better."""
        slots = point.target.blocks.slots
        other.wrap(point.u)
        known = [(point, other.settled), *self.layers]
        if any((flags & (p.gaps(other) < 1) & _apart(p, other, sds)).any() for p, flags in known):
            for p in (point, other):  # only close optima show whether they are copies
                p.each(SETTINGS.set_iterations, best=point.log_densities(), enough=FINE.gain)
        gain = other.log_densities() - point.log_densities()
        own, new = (
            np.linalg.norm(((p.u - self.start) / p.sizes)[slots], axis=1) for p in (point, other)
        )
        same = _are_copies(point, other)
        nearer = same & (gain > -SETTINGS.same_fit) & (new < own - 0.1)
        adopted = nearer | (gain > np.where(same, 1, SETTINGS.same_fit))
        old = point.copy()
        point.adopt(other, adopted)
        other.adopt(old, adopted)
        self._add(point, other, other.settled, sds)
        return bool((gain > 1).any())

    def renew(self, point: SetOptimiser, sds: Array) -> None:
        """Find each mode again under the shared parameters of `point`."""
        layers, self.layers, self.crowded = self.locations(point)[: len(self.layers)], [], None
        for u in layers:
            other = point.moved_to(np.where(np.isnan(u), point.u, u))
            other.each(SETTINGS.set_iterations)
            self.merge(point, other, sds)

    def _add(self, point: SetOptimiser, other: SetOptimiser, wanted: Array, sds: Array) -> None:
        slots, fall = point.target.blocks.slots, point.log_densities() - other.log_densities()
        distance, (low, high) = np.abs(other.u - point.u), point.target.bounds
        wanted = wanted & (fall < SETTINGS.empty_valley) & _apart(point, other, sds)
        twin = wanted & _are_copies(point, other)
        # At the two ends of an angle's range, the same point begins two different stretches.
        copy = twin & ~(distance > 0.9 * (high - low))[slots].any(axis=1)
        if copy.any():
            between = (point.moved_to(point.u + t * (other.u - point.u)) for t in _PLACES)
            valley = other.log_densities() - np.min([p.log_densities() for p in between], axis=0)
            if (copy := copy & (valley > SETTINGS.empty_valley)).any():
                self.copy = _with_one_set(point, other, copy)
        wanted &= ~copy
        for layer, flags in self.layers:
            wanted &= ~flags | (_apart(layer, other, sds) & (twin | ~_are_copies(layer, other)))
        for layer, flags in self.layers:
            light = point.log_densities() - layer.log_densities() > fall + SETTINGS.empty_valley
            room = wanted & (~flags | light)
            layer.adopt(other, room)
            flags |= room
            wanted &= ~room
        if wanted.any() and len(self.layers) < SETTINGS.most_set_modes:
            self.layers.append((other, wanted))
        elif (heavy := wanted & (fall < SETTINGS.empty_valley / 2)).any():
            self.crowded = _with_one_set(point, other, heavy)


def _apart(a: SetOptimiser, b: SetOptimiser, sds: Array) -> Array:
    """Which sets are at two optima, and not twice at one."""
    moved = (np.abs(a.u - b.u) > SETTINGS.apart / 2 * sds)[a.target.blocks.slots].any(axis=1)
    between = a.moved_to(a.u + _PLACES[0] * (b.u - a.u))  # at a fold, the sd is far too large
    return moved | ~(np.maximum(a.gaps(b), a.gaps(between)) < 1)


def _are_copies(a: SetOptimiser, b: SetOptimiser) -> Array:
    return a.gaps(b) < SETTINGS.copy_distance**2


def _with_one_set(point: SetOptimiser, other: SetOptimiser, flags: Array) -> Array:
    """NaN, except for the parameters in `other` of the first set that is flagged."""
    u, columns = np.full(len(point.u), np.nan), point.target.blocks.slots[flags.argmax()]
    u[columns] = other.u[columns]
    return u
