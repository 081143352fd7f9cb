"""All the work on one chunk: the fast path, and then the ordinary engine for the doubtful fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._fit import fit
from .._messages import silenced
from .._settings import SETTINGS
from .._types import Array
from .density import Density
from .grid import Chunk
from .plan import Plan
from .sampling import sample
from .table import Columns, Status, Table

if TYPE_CHECKING:
    from .._results.posterior import Posterior


class Done(NamedTuple):
    first: int
    digest: int  # of the chunk's input
    rows: Array
    errors: list[tuple[int, str]]  # the first fit that the ordinary engine refused, and why


def fit_one(plan: Plan, chunk: Chunk, i: int, known: Columns, max_calls: int | None) -> Posterior:
    """`known` is its row so far. A start at that mode keeps to the copy that the maps show."""
    call, own = plan.call, plan.call.of(chunk, i)
    settled = known.status[0] in (Status.CONVERGED, Status.MODES) or not plan.prior.improper().any()
    if settled and np.isfinite(mode := known.mode[0, : len(plan.names)]).all():
        own["p0"] = dict(zip(plan.names, mode, strict=True))
    seed = np.random.default_rng([call.entropy, chunk.first + i, 1])
    return fit(**own, ess=call.ess, max_calls=max_calls, seed=seed, progress=False)


def fit_chunk(plan: Plan, chunk: Chunk, share: float) -> Done:
    """The chunk is this `share` of the grid. Its result depends on no other chunk."""
    rng, errors = np.random.default_rng([plan.call.entropy, chunk.first]), []
    with np.errstate(all="ignore"), silenced():
        table = Table(density := Density(plan, chunk))
        usable, plain = density.usable(), density.plain()
        table.status[~usable] = Status.NO_DATA
        if len(rows := np.flatnonzero(usable & plain)):
            sample(rng, density, rows, table)
        table.confirmed[:] = (table.status < Status.POOR) & ~table.poor

        doubtful = np.flatnonzero(usable & (table.confirmed == 0)).tolist()
        dead = (density.y == density.y[:, :1]).all(axis=1)
        budget = SETTINGS.each_budget * share + SETTINGS.each_extra * len(chunk.y)
        for i in sorted(doubtful, key=lambda i: (dead[i], table.status[i] < Status.POOR)):
            if plan.call.max_calls is None and (budget <= 0 or (dead[i] and share < 1)):
                break
            try:
                calls = plan.call.max_calls or SETTINGS.each_calls
                post = fit_one(plan, chunk, i, Columns(table.rows[[i]]), calls)
            except (ValueError, ArithmeticError) as error:
                errors.append((chunk.first + i, str(error)))
                table.status[i], budget = Status.UNCONVERGED, budget - SETTINGS.each_extra
                continue
            budget -= post.call_count
            _take(table, i, post)
        table.status[table.fills_bounds() & (table.status < Status.POOR)] = Status.LIMIT
        table.status[table.poor & (table.status < Status.POOR)] = Status.POOR
        failed = table.status >= Status.UNCONVERGED
        table.mean[failed] = table.std[failed] = table.quantiles[failed] = np.nan
    return Done(chunk.first, chunk.digest(), table.rows, errors[:1])


def _take(table: Table, i: int, post: Posterior) -> None:
    """Put the result of the ordinary engine in place of any other."""
    density, rows = table.density, np.array([i])
    table.status[i], table.ess[i] = Status.UNCONVERGED, post.ess.min()
    if not post.converged:
        return
    names, count = density.plan.problem.prior.names, len(post[post.names[0]])
    x = np.array([[np.broadcast_to(post.fixed.get(k, 0) + 0.0, count) for k in names]])
    for j in density.plan.columns:
        x[0, j] = post[names[j]]
    best = np.median(x, axis=2, keepdims=True)
    best[0, density.plan.columns[: len(post.names)], 0] = post.mode
    scale = post[density.plan.noise_names[0]][None] if density.plan.integrated else None
    table.summarise(rows, x, np.ones((1, count)), scale)
    table.describe(rows, best)
    several = sum(mode.weight > 0.05 for mode in post.modes) > 1
    table.status[i] = Status.LIMIT if post.open_ends else Status.MODES * several
    table.confirmed[i] = 1
