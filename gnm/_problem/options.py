"""The options of `run`, `fit` and `fit_residuals`, checked."""

from __future__ import annotations

import difflib
import numbers
import os
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._density.target import BATCH_SIZE
from .._messages import listing
from .._model.workers import check_workers
from .._settings import SETTINGS
from .._types import Array
from .curve import SetCurve
from .problem import Problem

# R-hat exceeds 1 by about chains / ESS even when all is well, so each chain must be worth this.
ESS_PER_CHAIN = 125
_FEWEST_CHAINS, _ENOUGH_CHAINS, _MOST_CHAINS = 8, 32, 256


class Options(NamedTuple):
    ess: Any = 2000
    max_calls: Any = None
    chains: Any = None
    starts: Any = None
    seed: Any = None
    progress: Any = None
    checkpoint: Any = None
    workers: Any = 1
    executor: Any = None
    emulate: Any = False

    def chain_counts(self, size: int) -> tuple[int, int]:
        """The chains that sample and that explore. Each may hold `size` numbers of a Jacobian."""
        most = max(4, BATCH_SIZE // size)
        # Past a few dozen, more chains save little time, and a margin on R-hat is worth more.
        chains = max(min(self.ess // ESS_PER_CHAIN, _ENOUGH_CHAINS), self.ess // 200)
        chains = self.chains or min(int(np.clip(chains, _FEWEST_CHAINS, _MOST_CHAINS)), most)
        return chains, min(max(chains // 2, SETTINGS.explorers), most)


def check_options(given: dict[str, Any]) -> Options:
    """What can be checked before the model is called."""
    for name in given.keys() - set(Options._fields):
        close = difflib.get_close_matches(name, Options._fields, 1)
        hint = f"did you mean {close[0]}?" if close else f"they are {listing(Options._fields, 20)}"
        raise TypeError(f"{name} is not an option: {hint}")
    options = Options(**given)
    if not isinstance(options.checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a path or None, got {options.checkpoint!r:.80}")
    options = options._replace(
        ess=_checks.count("ess", options.ess, 1),
        max_calls=_optional_count("max_calls", options.max_calls),
        chains=_optional_count("chains", options.chains),
        workers=check_workers(options.workers, options.executor),
    )
    if not isinstance(options.emulate, bool | np.bool_):
        raise TypeError(f"emulate must be True or False, got {options.emulate!r:.80}")
    return options


def _optional_count(name: str, value: Any) -> int | None:
    return None if value is None else _checks.count(name, value, 1)


def for_problem(options: Options, problem: Problem) -> Options:
    """With the checks that need the parameters. An array of `starts` gains those of the noise."""
    prior = problem.own.prior
    if options.emulate and len(prior.names) > _checks.MAX_EMULATED:
        raise ValueError(
            f"emulate=True takes at most {_checks.MAX_EMULATED} parameters, got "
            f"{len(prior.names):,}: an emulator of more would need as many calls as the exact run"
        )
    draws = max(options.ess, ESS_PER_CHAIN * (options.chains or 0))
    _checks.stored_size(draws, len(prior.names), "lower ess or chains")
    return options._replace(starts=_starts(options.starts, problem))


def _starts(starts: Any, problem: Problem) -> Array | int | None:
    if starts is None:
        return None
    if isinstance(starts, numbers.Number):
        if count := _checks.count("starts", starts):
            _checks.starts_size(count)
            problem.prior.require_proper("starts as a number draws from the prior")
        return count
    x, rows, n = _checks.real_array("starts", starts), problem.own.rows, len(problem.x0)
    if x.shape[-1:] == (len(rows),) and not isinstance(problem.term.curve, SetCurve):
        x = x[..., [row.prior is not None for row in rows]]
    x = x.reshape(-1, n) if x.ndim == 1 and n in (1, len(x)) else x
    if x.ndim != 2 or x.shape[1] != n:
        raise ValueError(f"starts must be a number or have shape (k, {n}), got {x.shape}")
    _checks.starts_size(len(x))
    problem.own.prior.check_start(x)
    return np.hstack([x, np.tile(problem.start[n:], (len(x), 1))])
