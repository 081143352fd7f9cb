"""The labels of data sets and of groups, wherever they are given."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._messages import listing, warn
from .._types import Array
from .cells import cells, column_name, text_of

MISSING = ""


def label_text(label: Any) -> str:
    """A label as a person writes it. A column with gaps makes floats of whole numbers."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, np.datetime64 | datetime.datetime):
        return _trimmed(str(label).replace("T", " "))
    return MISSING if label is None else text_of(label)


def _trimmed(text: str) -> str:
    return re.sub(r"( 00:00(:00)?)?(\.0+)?$", "", text)


def read_labels(value: Any) -> Array:
    """An array of text, in the same shape."""
    plain = isinstance(getattr(value, "dtype", None), np.dtype) and not hasattr(value, "unmasked")
    if plain and value.dtype.kind != "O" and not np.ma.isMaskedArray(value):
        found, index = np.unique(np.asarray(value), return_inverse=True)  # each is read once
        return np.array(list(map(label_text, cells(found))), str)[index].reshape(np.shape(value))
    items = cells(value)
    return np.array(list(map(label_text, items.flat)), str).reshape(items.shape)


def check_labels(
    argument: str, value: Any, labels: Array, kept: Array, name: Callable[[int], str]
) -> None:
    """Refuse a missing label among those (m,) of the `kept` observations, and warn of doubts."""
    what = column_name(argument, value)
    for i in kept[labels[kept] == MISSING][:1]:
        raise ValueError(f"{what} has no label for {name(i)}")
    used, alike = np.unique(labels[kept]).tolist(), dict[str, list[str]]()
    for label in used:
        alike.setdefault(_plain(label), []).append(label)
    for twins in [own for own in alike.values() if len(own) > 1][:1]:
        warn(
            f"{what} has labels that look alike but differ, {listing(map(ascii, twins))}, so each "
            "counts by itself. If they mean the same, spell them the same"
        )
    if lost := sorted(set(np.unique(labels).tolist()) - {*used, MISSING}):
        warn(
            f"{what} has no usable observation of {listing(map(repr, lost))}, which the result "
            "therefore leaves out: find the others by their labels, not by their places"
        )


def number_labels(labels: Array, kept: Array | slice = slice(None)) -> tuple[list[str], Array]:
    """Those of the kept observations in order of first appearance, and each one's number or -1."""
    found, first = np.unique(labels[kept], return_index=True)
    order = np.argsort(first)
    places = np.searchsorted(found, labels).clip(max=len(found) - 1)
    return found[order].tolist(), np.where(found[places] == labels, np.argsort(order)[places], -1)


def find_label(label: Any, known: Collection[str]) -> str | None:
    """The known label that is meant, even in the spelling that an earlier release gave it."""
    text = label_text(label)
    spelt = re.sub(r"^b'(.*)'$", r"\1", _trimmed(re.sub(r"(?<=\d)T(?=\d\d:)", " ", text)))
    for own in (text, spelt):
        if own in known:
            return own
    alike = [
        own for own in known if _plain(own) == _plain(text) and own.casefold() != text.casefold()
    ]
    return alike[0] if len(alike) == 1 else None


def respelt(name: str, known: Collection[str]) -> str:
    """A parameter's name, such as "noise[1.0]", with the known label that it means."""
    base, bracket, rest = name.partition("[")
    label = find_label(rest[:-1], known) if bracket and rest.endswith("]") else None
    return name if label is None else f"{base}[{label}]"


def _plain(label: str) -> str:
    """Without what the eye misses. Single letters may well differ only in their case."""
    text = "".join(
        c for c in unicodedata.normalize("NFKC", label) if unicodedata.category(c) != "Cf"
    )
    text = " ".join(text.split())
    return text.casefold() if len(text) > 2 else text
