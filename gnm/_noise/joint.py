"""The likelihood of a joint fit: the product of those of its parts.

The output is that of one part after another. The rows are all the parts' locations, and then all
their other channels. The noise's parameters are in the order of the parts too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._types import Array
from .likelihood import Likelihood
from .noise import Noise


class JointLikelihood(Likelihood):
    least_squares = False

    def __init__(self, parts: Sequence[Likelihood], outputs: Sequence[int]) -> None:
        """`outputs` are the lengths of the parts' own."""
        self.parts, self._outputs = parts, np.cumsum(outputs)[:-1]
        sizes, rows = np.transpose([own.shape(m) for own, m in zip(parts, outputs, strict=True)])
        self._shape = int(sizes.sum()), int(rows.sum())
        order = np.split(np.arange(rows.sum()), np.cumsum([*sizes, *(rows - sizes)])[:-1])
        self._rows = [np.append(order[i], order[len(parts) + i]) for i in range(len(parts))]
        self._counts = np.cumsum([0, *(own.parameters for own in parts)])
        self.parameters, self.free_scale = (
            int(self._counts[-1]),
            any(own.free_scale for own in parts),
        )
        self.group, self.y = numbered_on(parts, sizes), np.concatenate([own.y for own in parts])  # type: ignore[attr-defined]
        self.noise = _Several([own.noise for own in parts])

    def shape(self, outputs: int) -> tuple[int, int]:
        return self._shape

    def _columns(self, width: int) -> list[Array]:
        """Of a point that each part takes: all the model's, and its own noise's."""
        n = width - self.parameters
        return [
            np.r_[:n, n + a : n + b] for a, b in zip(self._counts, self._counts[1:], strict=False)
        ]

    def _each(self, f: Array, x: Array) -> Iterator[tuple[Likelihood, Array, Array]]:
        own = zip(
            self.parts, np.split(f, self._outputs, axis=1), self._columns(x.shape[1]), strict=True
        )
        return ((part, output, x[:, columns]) for part, output, columns in own)

    def pointwise(self, f: Array, x: Array) -> Array:
        return np.hstack([part.pointwise(*own) for part, *own in self._each(f, x)])

    def normal_scores(self, f: Array, x: Array) -> Array:
        return np.concatenate([part.normal_scores(*own) for part, *own in self._each(f, x)])

    def squares_of_output(self, f: Array, x: Array) -> Array:
        return np.sum([part.squares_of_output(*own) for part, *own in self._each(f, x)], axis=0)

    def start(self, f: Array) -> Array:
        outputs = np.split(f, self._outputs, axis=1)
        return np.concatenate(
            [part.start(own) for part, own in zip(self.parts, outputs, strict=True)]
        )

    def starts(self, f: Array) -> Array:
        first, found = self.start(f), []
        for i, output in enumerate(np.split(f, self._outputs, axis=1)):
            for own in self.parts[i].starts(output):
                found.append(np.r_[first[: self._counts[i]], own, first[self._counts[i + 1] :]])
        return np.reshape(found, (len(found), self.parameters))

    def expand(self, f: Array, J: Array | None, x: Array) -> tuple[Array, Array | None]:
        F = np.empty((len(f), self._shape[1]))
        G = None if J is None else np.zeros((*F.shape, x.shape[1]))
        slopes = [None] * len(self.parts) if J is None else np.split(J, self._outputs, axis=1)
        every = zip(self._each(f, x), slopes, self._rows, self._columns(x.shape[1]), strict=True)
        for (part, output, own), slope, rows, columns in every:
            F[:, rows], found = part.expand(output, slope, own)
            if G is not None:
                G[:, rows[:, None], columns] = found
        return F, G

    def squares(self, F: Array) -> Array:
        own = zip(self.parts, self._rows, strict=True)
        return np.sum([part.squares(F[:, rows]) for part, rows in own], axis=0)

    def _weighed(self, method: str, F: Array, squares: Array) -> tuple[Array, Array]:
        weights, misfit = np.empty((2, *F.shape))
        for part, rows in zip(self.parts, self._rows, strict=True):
            weights[:, rows], misfit[:, rows] = getattr(part, method)(F[:, rows], squares)
        return weights, misfit

    def weigh(self, F: Array, squares: Array) -> tuple[Array, Array]:
        return self._weighed("weigh", F, squares)

    def least_squares_near(self, F: Array, squares: Array) -> tuple[Array, Array]:
        return self._weighed("least_squares_near", F, squares)


class _Several(Noise):
    """What the search asks of the noise as a whole."""

    def __init__(self, kinds: list[Noise]) -> None:
        super().__init__()
        vars(self)["robust"] = any(kind.robust for kind in kinds)
        for flag in ("has_quantiles", "independent"):
            vars(self)[flag] = all(getattr(kind, flag) for kind in kinds)


def numbered_on(parts: Sequence[Likelihood], sizes: Sequence[int]) -> Array:
    """The group of each observation, with those of each part after the last part's."""
    firsts = np.cumsum([0, *(own.group.max() + 1 for own in parts)])
    return np.concatenate(
        [
            np.resize(own.group, m) + first
            for own, m, first in zip(parts, sizes, firsts, strict=False)
        ]
    )
