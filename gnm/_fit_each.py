"""`gnm.fit_each`: one model, fitted to every curve of an array by itself."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from . import _checks
from ._data import foreign, units
from ._data.signature import argument_names
from ._each.chunk import fit_one
from ._each.fits import Fits
from ._each.grid import Chunk, Grid
from ._each.plan import Call, Plan, make_plan
from ._each.run import chunk_size, run
from ._each.table import Columns, Status
from ._engine import checks
from ._fit import fit
from ._messages import ConvergenceWarning, add_note, silenced, unused, warn
from ._noise.kinds import read_noise
from ._problem.options import check_options
from ._results.posterior import Posterior
from ._settings import SETTINGS
from ._types import PathLike

_TRIED = 20  # fits from which to read the plan, before their error stands for all


def fit_each(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    *,
    axis: int | str = -1,
    fixed: Mapping[str, Any] | None = None,
    bounds: Any = None,
    prior: Any = None,
    periodic: Mapping[str, float] | None = None,
    noise: Any = None,
    censored: Mapping[str, Any] | None = None,
    derive: Mapping[str, Callable[..., Any]] | None = None,
    vectorized: bool | None = None,
    ess: float = 400,
    max_calls: float | None = None,
    seed: int | np.random.Generator | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    **refused: Any,
) -> Fits:
    """Sample the posterior of every curve in an array, such as the pixels of an image stack.

    The fits are independent, and are advanced together. The arguments are those of `fit`, except
    as follows.

    Parameters
    ----------
    f, xdata
        The model of one curve, and the predictors that all the curves share.
    ydata : array
        Real observations along `axis`. The other axes are the grid. It may be masked, mapped to
        memory, a Dask array or an xarray DataArray, and is read a chunk at a time.
    p0, fixed, bounds
        Each value may be an array over the grid. `p0` and each side of `bounds` may also be one
        array (..., n).
    sigma : float or array, optional
        One number, one for each observation, one for each fit, or an array like `ydata`.
    axis : int or str
        That of the observations; for a DataArray also its name, by default that of `xdata`.
    censored : dict, optional
        ``{"upper": mask, "lower": mask}``, each mask in a shape that `sigma` may have.
    derive : dict, optional
        ``{name: function}`` for further maps. Its arguments name the parameters that it gets.
    vectorized : bool, optional
        By default `f` gets batches if its values then agree with those of single calls.
    max_calls : int, optional
        The budget of each fit that the fast path cannot vouch for, and that goes to `fit`. By
        default those fits share a budget, and the ones that it does not reach stay unconverged.
    checkpoint, workers, executor
        Each chunk of a few hundred fits is one task, and is saved when it is done.

    Returns
    -------
    Fits

    Examples
    --------
    >>> import numpy as np, gnm
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> t, rates = np.linspace(0, 4, 50), np.array([[0.5], [1.0], [2.0]])
    >>> y = np.random.default_rng(0).normal(decay(t, 3, rates), 0.02)
    >>> gnm.fit_each(decay, t, y, p0=[1, 1], seed=1)["rate"].round(1)
    array([0.5, 1. , 2. ])
    """
    _refuse(f, xdata, refused, censored, derive)
    given = {"ess": ess, "max_calls": max_calls, "seed": seed, "progress": progress}
    options = check_options(
        given | {"checkpoint": checkpoint, "workers": workers, "executor": executor}
    )
    grid = Grid(ydata, axis, xdata)
    if sigma is not None:
        grid.add_data("sigma", sigma)
    for side in ("upper", "lower") if censored else ():
        grid.add_data(side, (censored or {}).get(side, 0))
    kind = read_noise(noise or ("infer" if sigma is None else "known"), sigma is not None)
    own = {"p0": p0, "fixed": fixed, "bounds": bounds, "prior": prior, "periodic": periodic}
    own |= grid.add_options(f, own, [unused(name, argument_names(f)) for name in kind.parameters])
    entropy = int(_checks.generator(seed).integers(2**53))
    call = Call(
        f, xdata, own | {"noise": noise}, derive or {}, options.ess, options.max_calls, entropy
    )
    with np.errstate(all="ignore"):
        plan, template = _plan(call, grid, vectorized)
        checks.check_repeats(plan.problem, plan.problem.model)
        checks.check_periods(plan.problem, plan.problem.model, plan.problem.start)
        plan, stored = run(plan, grid, template, options)

    def refit(place: int, max_calls: int | None = None) -> Posterior:
        return fit_one(plan, grid.chunk(place, 1), 0, Columns(stored.rows[[place]]), max_calls)

    notes = _notes(Columns(stored.rows), grid.shape, refit)
    fits = Fits(stored._replace(about=stored.about._replace(notes=notes)), refit)
    if doubts := fits._doubts():
        failed = (fits.status == "not converged").any()
        message = " ".join(["Not every fit has a plain result: see fits.status.", *doubts])
        warn(message, ConvergenceWarning if failed else UserWarning)
    return fits


def _notes(
    maps: Columns, shape: tuple[int, ...], refit: Callable[[int, int], Posterior]
) -> list[str]:
    """What `fit` has to say of the best-determined curve, where a fault of the model shows most."""
    if not len(places := np.flatnonzero(maps.status <= Status.POOR)):
        return []
    ranks = maps.std[places].argsort(axis=0).argsort(axis=0).sum(axis=1)
    place = int(places[np.argmin(ranks + np.where(maps.confirmed[places], 0, ranks.max() + 1))])
    try:
        with silenced():
            notes = refit(place, SETTINGS.each_calls // 4)._record.notes
    except (ValueError, ArithmeticError) as error:
        notes = [f"{error}."]
    index = [int(i) for i in np.unravel_index(place, shape)]
    return [f"Note on the fit at {index}: {note}" for note in notes]


def _refuse(f: Any, xdata: Any, keywords: Mapping[str, Any], censored: Any, derive: Any) -> None:
    if foreign.is_model(f):
        raise TypeError("fit_each needs a plain function, such as an lmfit model's func")
    _checks.function("f", f)
    if units.unit_of(xdata) is not None:
        raise TypeError("fit_each converts no units: give xdata and the rest as bare numbers")
    for name in keywords:
        if name in inspect.signature(fit).parameters:
            raise TypeError(
                f"fit_each does not take {name}, which its fast path has no use or room for. Leave "
                "it out, or call gnm.fit for each curve"
            )
        raise TypeError(f"fit_each has no option {name}")
    if censored is not None and not (
        isinstance(censored, Mapping) and {*censored} <= {"upper", "lower"}
    ):
        raise ValueError('for fit_each, censored must be {"upper": mask, "lower": mask}')
    if not isinstance(derive, Mapping | None):
        raise TypeError(f"derive must be a dict of functions by name, got {derive!r:.80}")
    for name, function in (derive or {}).items():
        _checks.function(f"derive[{name!r}]", function)


def _plan(call: Call, grid: Grid, vectorized: bool | None) -> tuple[Plan, Chunk]:
    """From the first fit that has data and no fault of its own."""
    errors: list[ValueError] = []
    for first in range(0, grid.size, size := chunk_size(grid)):
        chunk = grid.chunk(first, size)
        usable = np.isfinite(chunk.y) & np.isfinite(chunk.arrays.get(("sigma", ""), 1.0))
        gaps = [np.isnan(own) for (option, _), own in chunk.arrays.items() if own.ndim == 1]
        usable[np.any([np.zeros(len(usable), bool), *gaps], axis=0)] = False
        spread = np.ptp(np.ma.array(chunk.y, mask=~usable).filled(0), axis=1)
        ranked = np.lexsort((spread == 0, -usable.sum(axis=1)))
        for i in ranked[: min(usable.any(axis=1).sum(), _TRIED)]:
            try:
                with silenced(bool(errors)):
                    return make_plan(call, chunk, i, vectorized), chunk.rows([i])
            except ValueError as error:
                place = [int(j) for j in np.unravel_index(first + i, grid.shape)]
                add_note(
                    error, f"This is from the fit at {place}. Those tried after it failed too."
                )
                errors.append(error)
        if len(errors) >= 5 * _TRIED:
            break
    if errors and np.shape(call.xdata) != (grid.m,):
        for axis in (i for i, size in enumerate(grid.whole) if np.shape(call.xdata) == (size,)):
            add_note(errors[0], f"If the observations lie along axis {axis}, pass axis={axis}.")
    raise errors[0] if errors else ValueError("ydata has no curve with any data")
