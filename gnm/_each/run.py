"""The loop over chunks, with its workers, checkpoint and progress."""

from __future__ import annotations

import contextlib
import queue
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.progress import interactive
from .._files.reader import refused
from .._files.writer import Writer
from .._model.workers import WorkerPool
from .._problem.options import Options
from . import file
from .chunk import fit_chunk
from .density import Density
from .grid import Chunk, Grid
from .plan import Plan
from .table import figure_name

_MOST_NUMBERS = 2**19  # of the data in a chunk


def chunk_size(grid: Grid) -> int:
    """It follows from the data alone, so that the result does not depend on the workers."""
    return max(1, min(256 if grid.size < 4096 else 512, _MOST_NUMBERS // grid.m))


def run(plan: Plan, grid: Grid, template: Chunk, options: Options) -> tuple[Plan, file.Stored]:
    """`template` is the fit that the plan was read from. A checkpoint may set the plan's seed."""
    from tqdm import tqdm

    about = file.About(
        *(plan.names, plan.noise_names, list(plan.call.derive), grid.shape, grid.dims, grid.coords),
        *(plan.noise.text, figure_name(plan), plan.call.entropy),
    )
    with contextlib.ExitStack() as stack:
        writer, stored = None, None
        if options.checkpoint is not None:
            writer = stack.enter_context(contextlib.closing(Writer(options.checkpoint)))
            identity = _identity(plan, grid, template, options)
            if writer.found:
                stored = file.read(options.checkpoint, writer.file)
                _check(options.checkpoint, stored, identity, grid)
                writer.resume(stored.end)
            else:
                writer.create([file.head(about, identity)])
        stored = stored or file.Stored(about, about.blank(), [], None, {}, 0)
        plan = replace(plan, call=replace(plan.call, entropy=stored.about.entropy))
        size = chunk_size(grid)
        left = [first for first in range(0, grid.size, size) if first not in stored.digests]
        shown = interactive() if options.progress is None else options.progress
        pace = {"mininterval": 0.1 if interactive() else 30, "file": sys.stderr}
        initial = min(size * len(stored.digests), grid.size)
        bar = tqdm(total=grid.size, initial=initial, unit=" fits", disable=not shown, **pace)
        stack.enter_context(bar)
        results = _results(plan, (grid.chunk(first, size) for first in left), grid.size, options)
        for done in stack.enter_context(contextlib.closing(results)):
            if writer is not None:
                writer.append([done._asdict()])
            stored.rows[done.first : done.first + len(done.rows)] = done.rows
            stored.errors.extend(done.errors)
            bar.update(len(done.rows))
    return plan, stored


def _results(plan: Plan, chunks: Iterator[Chunk], total: int, options: Options) -> Any:
    """Each chunk's, as soon as it is done. Only a few are read ahead."""
    if options.executor is None and options.workers == 1:
        yield from (fit_chunk(plan, chunk, len(chunk.y) / total) for chunk in chunks)
        return
    with contextlib.closing(WorkerPool(plan, options.executor, options.workers)) as pool:  # type: ignore
        finished, running = queue.SimpleQueue[Any](), 0
        while True:
            while running < 2 * pool.size and (chunk := next(chunks, None)) is not None:
                pool.submit(fit_chunk, chunk, len(chunk.y) / total).add_done_callback(finished.put)
                running += 1
            if not running:
                return
            yield finished.get().result()
            running -= 1


def _identity(plan: Plan, grid: Grid, template: Chunk, options: Options) -> dict[str, Any]:
    """One fit's density at a few points tells the model, the noise and the prior from others."""
    density, rows, points = Density(plan, template), np.zeros(1, int), plan.probes()
    w = plan.prior.to_w(points[:, plan.columns]).T[None]
    values = dict(zip(plan.problem.prior.names, points.T[:, None], strict=True))
    values = dict.fromkeys(plan.noise_names, np.ones((1, len(points)))) | values
    return {
        "names": [plan.outputs, plan.noise.text],
        "shape": [*grid.whole, grid.axis],
        "model or start": plan.curves(points),
        "bounds": np.array([plan.prior.low, plan.prior.high]),
        "data, noise or prior": density(rows, density.to_v(rows, w)).log_p,
        'prior ("flat" or the default)': plan.problem.default_prior,
        "derive": np.ravel(plan.derived(values)).astype(float),
        "ess or max_calls": [plan.call.ess, plan.call.max_calls],
        "seed": int(options.seed) if isinstance(options.seed, int | np.integer) else None,
    }


def _check(path: Any, stored: file.Stored, identity: dict[str, Any], grid: Grid) -> None:
    if stored.identity is None:
        raise refused(path, "is a saved result, not a checkpoint: open it with gnm.load")

    def same(old: Any, new: Any) -> bool:
        if not isinstance(new, np.ndarray):
            return not isinstance(old, np.ndarray) and old == new
        return np.shape(old) == new.shape and np.allclose(old, new, 1e-8, 0, equal_nan=True)

    others = [what for what, new in identity.items() if not same(stored.identity.get(what), new)]
    size = chunk_size(grid)
    if others or any(grid.chunk(i, size).digest() != own for i, own in stored.digests.items()):
        raise refused(
            path,
            f"is the checkpoint of another fit: it differs in its {[*others, 'data'][0]}. Choose "
            "another path, or delete it to start again",
        )
