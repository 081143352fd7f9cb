"""`by`, `local` and `pooled`: the data sets, and the names of their parameters."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from .._messages import listing
from .._types import Array
from .labels import check_labels, number_labels, read_labels
from .observations import Observations, lined_up


class Sets(NamedTuple):
    """What a result knows of them."""

    labels: list[str]
    local: list[str]
    pooled: list[str]

    def members(self, name: str) -> list[str]:
        return [f"{name}[{label}]" for label in self.labels]

    def addresses(self, name: str) -> bool:
        """Whether a name in an option is that of one set's parameter, or of a population's."""
        return name.startswith(tuple(k + sign for k in self.local + self.pooled for sign in "[."))


def read_by(by: Any, data: Observations) -> tuple[list[str], Array]:
    """The labels in order of first appearance, and the set of each observation; -1 for none."""
    if len(data.shape) > 1:
        raise ValueError(
            f"by needs ydata with one axis, got shape {data.shape}: flatten it, and repeat xdata "
            "and the labels to match"
        )
    given = read_labels(by)
    flat = lined_up(given, data.shape) if given.size > 1 or len(data.y) == 1 else None
    if flat is None:
        raise ValueError(
            f"by must have a label for each observation, shape {data.shape}, got {given.shape}"
        )
    check_labels("by", by, flat, data.kept, data.name)
    return number_labels(flat, data.kept)


def read_names(option: str, given: Any, known: Collection[str]) -> list[str]:
    names = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be a list of parameter names, got {given!r:.80}")
    for name in names:
        if known and name not in known:
            raise ValueError(
                f"{option} names {name!r}, but the parameters of f are {listing(map(repr, known))}"
            )
    return list(dict.fromkeys(names))
