"""Give a sampler its best setting: try each briefly, then score a fresh run of the winner."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from benchmarks import common, scoring
from benchmarks.scoring import Run, Score

# Carries a warmed-up sampler on for about the given seconds, and returns the new draws alone.
Advance = Callable[[float], Run]

_TRIAL_SHARE = 0.15
_HOPELESS_RHAT = 1.5


def best_score(problem: str, settings: Mapping[str, Advance], seconds: float) -> Score:
    """Score the setting with the most ESS per second, on a run of about `seconds`."""

    def speed(setting: str) -> float:
        run = settings[setting](_TRIAL_SHARE * seconds)
        return scoring.smallest_ess(run.draws) / run.seconds

    best = max(settings, key=speed)
    unknown = problem.startswith("near_linear")  # it comes in any size, with no reference
    reference = {"mean": np.nan, "sd": np.nan} if unknown else common.reference(problem)
    result = scoring.score(settings[best](seconds), best, reference)
    if scoring.RHAT_LIMIT < result.rhat < _HOPELESS_RHAT:
        # A run that is merely short understates ESS too. R-hat^2 - 1 falls as 1 / length.
        longer = np.clip((result.rhat**2 - 1) / (1.04**2 - 1), 2, 4)
        result = scoring.score(settings[best](longer * seconds), best, reference)
    return result


def in_blocks(block: Callable[[], Run], min_draws: int = 8) -> Advance:
    """Advance by repeating `block`, until the time is used and ArviZ has enough draws."""

    def advance(seconds: float) -> Run:
        parts, draws, calls, used = [], 0, 0, 0.0
        while used < seconds or draws < min_draws:
            run = block()
            parts.append(run.draws)
            draws, calls, used = draws + run.draws.shape[1], calls + run.calls, used + run.seconds
        return Run(np.concatenate(parts, axis=1), calls, used)

    return advance


def in_quarters(advance: Advance) -> Advance:
    """Cut a lone chain into four, because R-hat needs several."""

    def cut(seconds: float) -> Run:
        run = advance(seconds)
        chain = run.draws[0, run.draws.shape[1] % 4 :]
        return Run(chain.reshape(4, -1, chain.shape[-1]), run.calls, run.seconds)

    return cut
