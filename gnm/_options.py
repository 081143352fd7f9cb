"""The options of `run`, `fit` and `fit_residuals`, checked."""

from __future__ import annotations

import difflib
import numbers
import os
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._density.priors import Prior
from ._density.target import BATCH_SIZE
from ._messages import listing
from ._model.workers import check_workers
from ._settings import SETTINGS
from ._types import Array

# R-hat exceeds 1 by about chains / ESS even when all is well, so each chain must be worth this.
_ESS_PER_CHAIN = 125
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

    def budget(self, n: int, has_jacobian: bool) -> int:
        """`max_calls`, by default enough for 2 ESS per 1,000 Jacobians."""
        if self.max_calls is not None:
            return int(self.max_calls)
        if self.emulate:
            return 250 * max(n, 4)
        return 500 * max(self.ess, 2000) * (1 if has_jacobian else 1 + n // 4)

    def sets_budget(self) -> int:
        """The same for many sets, where a sweep takes two calls however many there are."""
        return int(self.max_calls or 150 * max(self.ess, 2000))

    def chain_counts(self, m: int, n: int) -> tuple[int, int]:
        """The chains that sample and that explore. Each may hold a Jacobian, which bounds them."""
        most = max(4, BATCH_SIZE // ((m + n) * n))
        # Past a few dozen, more chains save little time, and a margin on R-hat is worth more.
        chains = max(min(self.ess // _ESS_PER_CHAIN, _ENOUGH_CHAINS), self.ess // 200)
        chains = self.chains or min(int(np.clip(chains, _FEWEST_CHAINS, _MOST_CHAINS)), most)
        return chains, min(max(chains // 2, SETTINGS.explorers), most)


def check_options(given: dict[str, Any], prior: Prior) -> Options:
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
        starts=_starts(options.starts, prior),
        workers=check_workers(options.workers, options.executor),
    )
    if not isinstance(options.emulate, bool | np.bool_):
        raise TypeError(f"emulate must be True or False, got {options.emulate!r:.80}")
    if options.emulate and len(prior.names) > _checks.MAX_EMULATED:
        raise ValueError(
            f"emulate=True takes at most {_checks.MAX_EMULATED} parameters, got "
            f"{len(prior.names):,}: an emulator of more would need as many calls as the exact run"
        )
    draws = max(options.ess, _ESS_PER_CHAIN * (options.chains or 0))
    _checks.stored_size(draws, len(prior.names), "lower ess or chains")
    return options


def _optional_count(name: str, value: Any) -> int | None:
    return None if value is None else _checks.count(name, value, 1)


def _starts(starts: Any, prior: Prior) -> Array | int | None:
    if starts is None:
        return None
    if isinstance(starts, numbers.Number):
        count = _checks.count("starts", starts)
        if count:
            prior.require_proper("starts as a number draws from the prior")
        return count
    x, n = _checks.real_array("starts", starts), len(prior.names)
    x = x.reshape(-1, n) if x.ndim == 1 and n in (1, len(x)) else x
    if x.ndim != 2 or x.shape[1] != n:
        raise ValueError(f"starts must be a number or have shape (k, {n}), got {x.shape}")
    prior.check_start(x)
    return x
