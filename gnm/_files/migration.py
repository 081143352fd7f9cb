"""Checkpoints of format version 1, whose engine state this release cannot use.

Their draws, counts and random state carry over. The run searches and warms up again, and then
adds to the draws.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._density.target import State, Target
from .._engine.outcomes import mixing
from .._engine.record import Record


def chains_of(latest: dict[str, Any], target: Target) -> tuple[Target, State] | None:
    """Where the file's chains stood, and the target in their coordinates; None before warm-up."""
    survey, now = latest["stage.survey"], latest["stage.sampling"] or latest["stage.warm"]
    if survey is None or now is None:
        return None
    transform = replace(target.transform, scale=survey["fields"]["softness"])
    state = now["fields"]["state"]["fields"]
    return replace(target, transform=transform), State(state["u"], state["log_p"], state["squares"])


def meets(record: Record, ess: int) -> bool:
    """Whether a stored result has converged, and is long enough for this ESS."""
    names, (bulk, tail, rhat, reasons) = record.description.names, record.verdict
    bulk, tail, rhat = (values[: len(names)] for values in (bulk, tail, rhat))
    return not reasons and all(factor <= 1 for factor, _ in mixing(names, ess, bulk, tail, rhat))
