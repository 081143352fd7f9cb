"""From the option `noise` to its kind."""

from __future__ import annotations

import difflib
from typing import Any

# Importing a module adds its kinds to `KINDS`.
from . import correlated, counts, function, gaussian, process, student  # noqa: F401
from .noise import KINDS, Noise


def read_noise(given: Any, has_sigma: bool) -> Noise:
    settings = {kind.setting: name for name, kind in KINDS.items() if kind.setting}
    if isinstance(given, type) and given in settings:
        raise TypeError(f"noise must be an object, not its class: write {given.__name__}(...)")
    for kind in KINDS.values():
        if kind.is_meant_by(given):
            return kind(given, has_sigma)
    named = {name: repr(name) for name, kind in KINDS.items() if kind.named}
    spellings = {name: f"gnm.noise.{own.__name__}(...)" for own, name in settings.items()} | named
    near = difflib.get_close_matches(str(given).lower(), spellings, 1)
    raise ValueError(
        f"noise must be one of {', '.join(named.values())}, an object from gnm.noise, or a "
        f"function log_likelihood(y, mu, ...), got {given!r:.80}"
        + (f"; did you mean {spellings[near[0]]}?" if near else "")
    )
