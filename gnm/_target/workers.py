"""Evaluating the model on other processes, through any `concurrent.futures.Executor`.

A batch is cut into tasks whose results are joined in order, and workers draw no random numbers,
so the draws depend neither on the executor nor on the clock that sizes the tasks.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import time
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from .functions import Function, Output
from .model import Model, Serial, join

_TASK_SECONDS = 0.25  # longer tasks balance the load badly and lose more when they are killed
_SHORTEST_TASK_SECONDS = 0.01  # shorter ones are mostly overhead
_MOST_TASKS = 4096
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_installed: dict[str, Function] = {}  # in a worker: the functions of the latest runs


def _install(token: str, payload: bytes) -> None:
    _installed[token] = pickle.loads(payload)
    for old in list(_installed)[:-4]:
        _installed.pop(old, None)


def _start_worker(token: str, payload: bytes, parent: int) -> None:
    """Install the function in a local worker, which must not outlive a killed run."""
    import threading

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    _install(token, payload)


def _task(
    function: Function | tuple[str, bytes | None], x: Array, jacobian: bool, m: int | None, _: int
) -> tuple[Output, float] | None:
    """The output and the time taken, or None if this worker lacks the function.

    The last argument makes each task unique, since Dask reuses the result of an equal one.
    """
    if isinstance(function, tuple):
        token, payload = function
        if token not in _installed:
            if payload is None:
                return None
            _install(token, payload)
        function = _installed[token]
    start = time.perf_counter()
    with np.errstate(all="ignore"):
        output = join(Serial(function).run(x, jacobian, m))
    return output, time.perf_counter() - start


class Pool:
    """A `Runner` on an executor. `size` is its number of workers, where that is known."""

    def __init__(self, function: Function, executor: Executor | None, size: int | None) -> None:
        self._function, self._size = function, size
        self._token, self._payload = uuid.uuid4().hex, b""
        self._seconds: float | None = None  # per point
        self._submitted = 0
        self._threads, self._own = isinstance(executor, ThreadPoolExecutor), executor is None
        if not self._threads:
            self._payload = _pickled(function)
        self._executor: Any = executor or self._local_executor()

    def _local_executor(self) -> Executor:
        import loky

        threads = str(max(1, loky.cpu_count() // (self._size or 1)))
        return loky.ProcessPoolExecutor(
            self._size,
            initializer=_start_worker,
            initargs=(self._token, self._payload, os.getpid()),
            env={name: os.environ.get(name, threads) for name in _THREAD_VARIABLES},
        )

    def close(self) -> None:
        if self._own:
            self._executor.shutdown(wait=True, kill_workers=True)

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        parts = np.array_split(x, self._tasks(len(x)) if m else 1)
        futures: list[Future[Any]] = []
        try:
            futures += [self._submit(part, jacobian, m, None) for part in parts]
            resent = set()
            for i, part in enumerate(parts):
                while (result := futures[i].result()) is None:
                    # Send the function with every task that has come back without it so far.
                    for j in range(i, len(parts)):
                        done = j not in resent and futures[j].done()
                        if done and not futures[j].exception() and futures[j].result() is None:
                            futures[j] = self._submit(parts[j], jacobian, m, self._payload)
                            resent.add(j)
                self._seconds = max(result[1] / len(part), 1e-9)
                yield result[0]
        except BrokenExecutor as error:
            raise RuntimeError(
                "a worker died while it evaluated the model: the model crashed its process, ran "
                "out of memory, or could not be loaded there. Run with workers=1 to see why"
            ) from error
        finally:
            for future in futures:
                future.cancel()

    def _tasks(self, points: int) -> int:
        if self._seconds is None:
            return min(points, self._size or _MOST_TASKS)
        seconds = points * self._seconds
        if self._size is None:
            return int(np.clip(seconds / _SHORTEST_TASK_SECONDS, 1, min(points, _MOST_TASKS)))
        rounds = 1 + int(seconds / (self._size * _TASK_SECONDS))
        return min(points, self._size * rounds, _MOST_TASKS)

    def _submit(
        self, x: Array, jacobian: bool, m: int | None, payload: bytes | None
    ) -> Future[Any]:
        self._submitted += 1
        function = self._function if self._threads else (self._token, payload)
        return self._executor.submit(_task, function, x, jacobian, m, self._submitted)


def _pickled(function: Function) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"the model or its data cannot be sent to other processes ({error}): open files and "
            "connections inside the model, or use executor=ThreadPoolExecutor()"
        ) from error


def check_workers(workers: Any, executor: Any) -> int:
    workers = _checks.count("workers", workers, 1)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r:.80}")
    if executor is not None and workers > 1:
        raise ValueError("give workers or executor, not both")
    return workers


@contextlib.contextmanager
def parallel(model: Model, workers: int, executor: Executor | None) -> Iterator[None]:
    """Evaluate the model on workers within this block. The user's executor stays open."""
    if workers == 1 and executor is None:
        yield
        return
    if executor is not None and not isinstance(executor, Executor):
        executor = getattr(executor, "get_executor", lambda: executor)()  # a Dask client
    serial, pool = model.runner, Pool(model.function, executor, None if executor else workers)
    model.runner = pool
    try:
        yield
    finally:
        model.runner = serial
        pool.close()
