"""The back-off rules that both implementations of the thesis are tried with."""

from __future__ import annotations

from typing import Any

# A method of the sampler, then its arguments.
BackOff = tuple[Any, ...]

BACK_OFFS: tuple[BackOff, ...] = (
    ("static", 0, 0.1),
    ("static", 1, 0.1),
    ("static", 2, 0.25),
    ("dynamic", 2),
)


def apply(back_off: BackOff, sampler: Any) -> None:
    getattr(sampler, back_off[0])(*back_off[1:])


def describe(back_off: BackOff) -> str:
    return f"{back_off[0]}({', '.join(map(str, back_off[1:]))})"
