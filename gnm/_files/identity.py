"""What tells one fit from another, so that a checkpoint is resumed only by its own.

The model is judged by its values, within rounding: its code may change, or run on another machine.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._density.set_target import SetTarget
from .._density.target import Target
from .._engine.engine import Engine, Job
from .._problem.options import Options
from .._types import Array, PathLike
from .reader import refused

_RESIDUALS = "model or data"
_SEARCH, _PERIODS = "starts (given or not)", "periodic parameters"
_KIND, _DATA = "kind of noise", "data or noise"
_FLAT = 'prior ("flat" or the default)'
_FROM_FILE = ("seed", "chains")  # where a later call leaves them out


def identity(engine: Engine, options: Options) -> dict[str, Any]:
    job, about, seed = engine.job, engine.description, options.seed
    prior, likelihood, f = job.prior, job.target.likelihood, job.problem.output
    n, grid = len(about.names), np.array([-2.0, 0.0, 1.0])
    root = prior.gaussian.root if job.problem.structure is None else np.zeros((0, len(job.x0)))
    starts = job.starts[:, :n] if isinstance(job.starts, np.ndarray) else job.starts
    values = {q: q.value(grid) for q in set(prior.transform.quantiles.values())}
    quantiles = [[j, *values[q]] for j, q in sorted(prior.transform.quantiles.items())]
    return {
        "parameter names": about.names,
        "start": job.x0[:n],
        "fixed parameters": [list(pair) for pair in sorted(about.fixed.items())],
        "noise or groups": _digest(likelihood.group + 1.0) if len(likelihood.sizes) else None,
        _KIND: None if likelihood.least_squares else about.noise_text,
        _DATA: _data(job, f),
        "emulate": True if options.emulate else None,
        "data sets": _sets(job.target),
        "bounds": np.array([prior.low, prior.high]),
        "prior": np.concatenate([prior.mean, *_precision(root), np.ravel(quantiles)]),
        _RESIDUALS: _digest(f),
        "Jacobian (given or not)": job.target.model.function.has_jacobian,
        "starts": np.ravel(0 if starts is None else starts).astype(float),
        _SEARCH: job.starts is None,
        _PERIODS: [list(pair) for pair in sorted(prior.transform.periods.items())],
        _FLAT: bool(job.defaulted.any()),
        "seed": int(seed) if isinstance(seed, int | np.integer) else None,
        "chains": options.chains,
    }


def _data(job: Job, f: Array) -> Array | None:
    """Where f holds predictions and no data, the log likelihood of each observation."""
    likelihood = job.target.likelihood
    if likelihood.least_squares:
        return None
    return np.append(_digest(likelihood.pointwise(f[None], job.x0[None])[0]), _digest(likelihood.y))


def _sets(target: Target | SetTarget) -> Array | None:
    if isinstance(target, Target):
        return None
    parts = target.blocks.sets + 1.0, target.blocks.slots.ravel() + 1.0, target.prior.roots
    return np.concatenate([_digest(part) for part in parts])


def _precision(root: Array) -> list[Array]:
    """Sums of squares that do not depend on which root of the precision this is."""
    scale = np.linalg.norm(root, axis=0)
    mixed = (root / np.where(scale > 0, scale, 1.0)) @ np.cos(
        np.outer(np.arange(root.shape[1]), [1, 2])
    )
    return [scale, (mixed * mixed).sum(axis=0)]


def _digest(values: Array) -> Array:
    """The length, and a few hundred weighted sums of squares that any change shows in."""
    weights = 2 + np.cos(np.arange(len(values)))
    edges = np.unique(np.linspace(0, len(values), 500, endpoint=False).astype(int))
    return np.append(
        len(values), np.add.reduceat(weights * values * (np.abs(values) + values / 2), edges)
    )


def is_old(stored: dict[str, Any] | None) -> bool:
    return stored is not None and _FLAT not in stored


def carried_over(stored: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
    """The identity of a file that is written again. An old one stays old."""
    return {what: value for what, value in ours.items() if what != _FLAT} | stored


def compare(
    path: PathLike, stored: dict[str, Any] | None, chains: int, ours: dict[str, Any]
) -> None:
    """Raise unless the identity of a file, which has this many chains, is `ours`."""
    if stored is None:
        raise refused(
            path,
            "is a saved Posterior, not a checkpoint: open it with gnm.load, or choose another path",
        )
    for what, new in ours.items():
        if what in _FROM_FILE and new is None:
            continue
        # Version 1 had no search and no periodic parameters, and version 2 only Gaussian noise.
        # A run that began before version 4 goes on under the flat prior, whichever is asked for.
        lacking = {_SEARCH: ours[_SEARCH], _PERIODS: [], _FLAT: ours[_FLAT]}
        old: Any = {**lacking, **stored, "chains": chains}.get(what)
        if isinstance(new, np.ndarray):
            rtol, atol = 1e-11, 0.0
            if what in (_RESIDUALS, _DATA):  # differences of nearly equal numbers round badly
                rtol, atol = 1e-8, 1e-10 * float(np.median(np.abs(new)))
            same = np.shape(old) == new.shape and np.allclose(old, new, rtol, atol, equal_nan=True)
        else:
            same = not isinstance(old, np.ndarray) and old == new
        if not same:
            raise _foreign(path, what)


def compare_density(path: PathLike, target: Target | SetTarget, state: Any) -> None:
    """Two models can agree at the start alone, so look where a chain stands as well."""
    target, u = replace(target, model=target.model.uncounted()), state.u[:1]
    if not isinstance(target, Target):
        found, stored = target.terms(u), state.terms[:1]
    else:
        found, stored = target.density(u).log_p, state.log_p[:1]
    if not np.allclose(found, stored, rtol=1e-9, atol=1e-3):
        raise _foreign(path, _RESIDUALS)


def compare_output(path: PathLike, found: Array, stored: Array) -> None:
    """The same for the model's output at a stored point."""
    if not np.linalg.norm(found - stored) <= 1e-4 * np.linalg.norm(stored) + 1e-9:
        raise _foreign(path, _RESIDUALS)


def _foreign(path: PathLike, what: str) -> ValueError:
    return refused(
        path,
        f"is the checkpoint of another fit: it differs in its {what}. Choose another path, or "
        "delete it to start again",
    )
