"""What runs in a worker. A model reaches each worker once, and tasks then name it by a token."""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import socket
import sys
import threading
import time
import traceback
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .functions import Function, Output, join
from .model import InProcess

_KEPT = 4  # a cluster's workers outlive many runs
_installed: dict[str, bytes] = {}  # the pickled functions of the latest runs
_thread = threading.local()
_installing = threading.Lock()


class Done(NamedTuple):
    output: Output
    seconds: float


class Missing(NamedTuple):
    """This worker has not been sent the function."""

    worker: str


class Raised(NamedTuple):
    """An exception, carried as data: executors break on one that does not pickle."""

    pickled: bytes
    line: str
    notes: list[str]
    traceback: str


def start_local(token: str, payload: bytes, parent: int) -> None:
    """Set up a worker of our own, which leaves Ctrl-C to the run and must not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    install(token, payload)


def install(token: str, payload: bytes, pause: float = 0.0, number: int = 0) -> None:
    with _installing:
        _installed.setdefault(token, payload)
    time.sleep(pause)


def evaluate(function: Function, x: Array, jacobian: bool, m: int | None) -> Done:
    start = time.perf_counter()
    with np.errstate(all="ignore"):
        output = join(InProcess(function).run(x, jacobian, m))
    return Done(output, time.perf_counter() - start)


def gnm_task(
    token: str, payload: bytes | None, x: Array, jacobian: bool, m: int | None, number: int
) -> Done | Missing | Raised:
    """`number` makes each task unique, since Dask reuses the result of an equal one."""
    try:
        function = _function(token, payload)
        if function is None:
            return Missing(f"{socket.gethostname()}:{os.getpid()}")
        return evaluate(function, x, jacobian, m)
    except Exception as error:
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(error)
        except Exception:  # the text below stands in for it
            pickled = b""
        notes = list(map(str, getattr(error, "__notes__", [])))
        return Raised(pickled, f"{type(error).__name__}: {error}", notes, traceback.format_exc())
    finally:
        with contextlib.suppress(Exception):  # a worker that is killed would lose what it printed
            sys.stdout.flush()


def gnm_call(token: str, payload: bytes, task: Any, *arguments: Any) -> Any:
    return task(_function(token, payload), *arguments)


def _function(token: str, payload: bytes | None) -> Function | None:
    """Each thread has a copy of its own, since a model may keep state."""
    with _installing:
        payload = _installed.pop(token, payload)
        if payload is None:
            return None
        _installed[token] = payload  # now the latest
        for old in list(_installed)[:-_KEPT]:
            del _installed[old]
        copies = vars(_thread)
        for old in copies.keys() - _installed.keys():
            del copies[old]
        if token not in copies:
            copies[token] = _loaded(payload)
        return copies[token]


def _loaded(payload: bytes) -> Function:
    try:
        return pickle.loads(payload)
    except Exception as error:
        remedy = "it needs the same packages as this process, and the module that defines the model"
        if isinstance(error, AttributeError) and "get attribute" in str(error):
            remedy = (
                "the model uses an object that is sent by its name alone, such as a script's "
                "function under lru_cache. Move that into a module, or leave out its decorator"
            )
        raise RuntimeError(f"a worker could not load the model ({error!r}): {remedy}") from error
