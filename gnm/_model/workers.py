"""Evaluating the model on other processes, through any `concurrent.futures.Executor`.

A batch is cut into tasks whose results are joined in order, and workers draw no random numbers,
so the draws depend neither on the executor nor on the clock that sizes the tasks.
"""

from __future__ import annotations

import contextlib
import importlib.util
import os
import pickle
import queue
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
)
from typing import Any

import numpy as np

from .. import _checks
from .._messages import add_note
from .._types import Array
from .functions import Function, Output
from .model import Model
from .worker_side import Done, Missing, Raised, evaluate, gnm_call, gnm_task, install, start_local

_TASK_SECONDS = 0.25  # longer tasks balance the load badly and lose more when they are killed
_SHORTEST_TASK_SECONDS = 0.005  # shorter ones are mostly overhead
_ASSUMED_SIZE = 64  # of a pool that does not say
_MOST_TASKS = 4096
_SMALL_PAYLOAD = 2**14  # bytes of a pickled function that may as well go with every task
_COPY_SECONDS = 0.2
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


# Gets points and their output as soon as they are done, in any order. Each call is then a task.
Keep = Callable[[Array, Output], None]


class WorkerTraceback(Exception):
    """The cause of an exception that the model raised in another process."""


class WorkerPool:
    """A `Runner` on an executor, or on so many local workers if that is None."""

    def __init__(
        self, function: Function, executor: Executor | None, workers: int, keep: Keep | None = None
    ) -> None:
        self._function, self._own, self._keep = function, executor is None, keep
        self._threads = isinstance(executor, ThreadPoolExecutor)
        self._token, self._submitted = uuid.uuid4().hex, 0
        self._payload = b"" if self._threads else _pickled(function)
        self._seconds: dict[bool, float] = {}  # per point, without and with the Jacobian
        self._executor: Any = self._local_executor(workers) if executor is None else executor
        # mpi4py's pool, the standard library's and loky's tell their size; Dask's can change.
        self._size: int | None = getattr(self._executor, "num_workers", None) or getattr(
            self._executor, "_max_workers", None
        )
        self._misses: Counter[str] = Counter()
        self._copies: list[Future[None]] = []
        self._running: dict[Future[Any], int] = {}  # the tasks of the latest batch
        if not self._own and len(self._payload) > _SMALL_PAYLOAD:
            dask: Any = getattr(executor, "_client", None)
            if hasattr(dask, "run_on_scheduler"):  # it can reach each worker directly
                dask.run(install, self._token, self._payload, on_error="return")
            else:
                self._spread(self._size or 0)

    def _local_executor(self, workers: int) -> Executor:
        import loky

        share = max(1, loky.cpu_count() // workers)
        limits = {name: os.environ.get(name, "") for name in _THREAD_VARIABLES}
        executor = loky.ProcessPoolExecutor(
            workers,
            initializer=start_local,
            initargs=(self._token, self._payload, os.getpid()),
            env={
                name: str(min(int(own) or share, share) if own.isdecimal() else share)
                for name, own in limits.items()
            },
        )
        executor.submit(int)  # starts them, while this process imports its optimiser
        return executor

    @property
    def size(self) -> int:
        return self._size or _ASSUMED_SIZE

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """`task(function, *arguments)`, on a worker's own copy of the function."""
        if self._threads:
            future = self._executor.submit(task, self._function, *arguments)
        else:
            future = self._executor.submit(gnm_call, self._token, self._payload, task, *arguments)
        self._running = {own: 0 for own in [*self._running, future] if not own.done()}
        return future

    def close(self) -> None:
        """Idle workers end by themselves, and so flush what they have printed."""
        for future in [*self._copies, *self._running]:
            future.cancel()
        if not self._own:
            return
        busy = not all(future.done() for future in self._running)
        if busy and not (
            shutil.which("pgrep") or importlib.util.find_spec("psutil") or os.name == "nt"
        ):
            # loky needs one of those to kill a worker, and would wait for ever without.
            processes = self._executor._processes
            for process in [processes.popitem()[1] for _ in range(len(processes))]:
                process.terminate()
                process.join()
        self._executor.shutdown(wait=True, kill_workers=busy)

    def run(self, x: Array, jacobian: bool, m: int | None) -> Iterable[Output]:
        parts = np.array_split(x, self._tasks(len(x), jacobian) if m else 1)
        running = self._running = {}
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        results: dict[int, Done] = {}
        # A worker that lacks the function would send back task after task at once. So one part
        # carries the function on its account, and the others wait until that one is done.
        carriers: dict[str, int] = {}
        waiting: dict[int, list[int]] = {}

        def submit(i: int, carry: bool = False) -> None:
            future = self._submit(parts[i], jacobian, m, carry)
            running[future] = i
            future.add_done_callback(finished.put)

        def collect() -> None:
            future = finished.get()
            i, result = running.pop(future), future.result()
            if isinstance(result, Raised):
                raise _rebuilt(result) from WorkerTraceback(f"\n{result.traceback}")
            if not isinstance(result, Missing):
                results[i] = result
                if self._keep:
                    self._keep(parts[i], result.output)
                for j in waiting.pop(i, []):
                    submit(j)
            elif carriers.get(result.worker) in waiting:
                waiting[carriers[result.worker]].append(i)
            else:
                carriers[result.worker], waiting[i] = i, []
                self._spread(self._misses[result.worker])  # the last carrier went elsewhere
                self._misses[result.worker] += 1
                submit(i, carry=True)

        try:
            for i in range(len(parts)):
                submit(i)
            seconds = 0.0
            for i in range(len(parts)):
                while i not in results:
                    collect()
                seconds += results[i].seconds
                yield results.pop(i).output
            # Slow to fall: a few quick points outside the domain say little about the rest.
            self._seconds[jacobian] = max(seconds / len(x), self._seconds.get(jacobian, 0) / 2)
        except Exception as error:
            if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                raise RuntimeError(
                    "a worker died while it evaluated the model: the model crashed its process, "
                    "or it ran out of memory. Run without workers to see why"
                ) from error
            if isinstance(error, CancelledError) or type(error).__name__.endswith("CancelledError"):
                raise RuntimeError(
                    "the executor cancelled a task: its cluster was restarted or shut down during "
                    "the run. Make the call again; with checkpoint=, it resumes"
                ) from error
            raise

    def _spread(self, copies: int) -> None:
        """No task can be aimed at a worker, but each copy keeps its worker from the next one."""
        for _ in range(copies):
            self._submitted += 1
            arguments = self._token, self._payload, _COPY_SECONDS, self._submitted
            self._copies.append(self._executor.submit(install, *arguments))

    def _tasks(self, points: int, jacobian: bool) -> int:
        size = self._size or _ASSUMED_SIZE
        if self._function.vectorized:  # it may round by the size of its batch: use no clock
            return min(points, size)
        if self._keep:
            return points
        if jacobian not in self._seconds:
            return min(points, 4 * size)
        seconds = points * self._seconds[jacobian]
        tasks = size * (1 + int(seconds / (size * _TASK_SECONDS)))
        if self._size is None or size > 4:
            tasks = min(tasks, 2 + int(seconds / _SHORTEST_TASK_SECONDS))
        return min(points, tasks, _MOST_TASKS)

    def _submit(self, x: Array, jacobian: bool, m: int | None, carry: bool) -> Future[Any]:
        if self._threads:
            return self._executor.submit(evaluate, self._function, x, jacobian, m)
        self._submitted += 1
        carry = carry or (not self._own and len(self._payload) <= _SMALL_PAYLOAD)
        payload = self._payload if carry else None
        return self._executor.submit(
            gnm_task, self._token, payload, x, jacobian, m, self._submitted
        )


def _rebuilt(raised: Raised) -> BaseException:
    """The model's exception, or a stand-in if its type cannot be rebuilt from its pickle."""
    try:
        error = pickle.loads(raised.pickled)
    except Exception:
        error = RuntimeError(f"the model raised {raised.line}")
    for note in raised.notes:
        if note not in getattr(error, "__notes__", []):
            add_note(error, note)
    return error


def _pickled(function: Function) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError, RuntimeError, ValueError) as error:
        raise TypeError(
            f"the model or its data cannot be sent to other processes ({error}): open files and "
            "connections inside the model, or use executor=ThreadPoolExecutor()"
        ) from error


def check_workers(workers: Any, executor: Any) -> int:
    workers = _checks.count("workers", workers, 1)
    usable = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not usable:
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r:.80}")
    if executor is not None and workers > 1:
        raise ValueError("give workers or executor, not both")
    return workers


@contextlib.contextmanager
def parallel(
    model: Model, workers: int, executor: Executor | None, keep: Keep | None = None
) -> Iterator[None]:
    """Evaluate the model on workers within this block. The user's executor stays open."""
    if workers == 1 and executor is None:
        yield
        return
    if executor is not None and not isinstance(executor, Executor):
        executor = getattr(executor, "get_executor", lambda: executor)()  # a Dask client
    serial, pool = model.runner, WorkerPool(model.function, executor, workers, keep)
    model.runner = pool
    try:
        yield
    finally:
        model.runner = serial
        pool.close()
