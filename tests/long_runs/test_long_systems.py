"""Slim containers, network file systems, other versions of Python and threads on a worker."""

import builtins
import errno
import os
import pickle
import sys
import threading
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
from long_cases import assert_same, environment, finish, fit, linux, start

import gnm
from gnm._files import checkpoint, run_file, saves, writer
from gnm._results import pickling

SLIM = """
    import sys
    sys.modules["psutil"] = None
    import importlib.util
    find = importlib.util.find_spec
    importlib.util.find_spec = lambda name, *more: None if name == "psutil" else find(name, *more)
    import loky.backend.utils
    loky.backend.utils.psutil = None
    os.environ["PATH"] = ""
"""


@linux
@pytest.mark.slow
@pytest.mark.parametrize("fails", [False, True])
def test_workers_end_without_psutil_or_pgrep(fails, tmp_path):
    code = f"""
    import time
    parent, first = os.getpid(), []

    def watch():
        if {fails} and os.getpid() != parent:
            try:
                first or first.append(os.open("first", os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                time.sleep(1000)
            time.sleep(1)
            raise KeyError("stop")

    try:
        gnm.fit_residuals(lambda x: watch() or x, [1.0], workers=2, ess=100)
    except KeyError:
        print("raised")
    """
    assert finish(start(SLIM + code, tmp_path))[0] == "raised\n" * fails


@pytest.mark.slow
def test_all_that_workers_print_arrives(tmp_path):
    code = """
    post = gnm.fit_residuals(lambda x: print("call") or x, [1.0], workers=2, ess=100)
    print(post.call_count)
    """
    process = start(code, tmp_path, env=environment(PYTHONUNBUFFERED=""))
    *_, count = (out := finish(process)[0]).split()
    assert out.count("call") == int(count)


def test_a_sync_that_fails_once_and_loses_its_bytes_leaves_the_last_good_save(
    tmp_path, monkeypatch
):
    path, sizes, real = tmp_path / "a", [], os.fsync

    def sync(descriptor):
        sizes.append(os.fstat(descriptor).st_size)
        if len(sizes) == 8:
            os.pwrite(descriptor, bytes(sizes[-1] - sizes[-2]), sizes[-2])
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        real(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        patch.setattr(checkpoint, "SAVE_SECONDS", 0)
        patch.setattr(writer, "_SYNC_SECONDS", -1)
        with pytest.raises(OSError, match="last complete save is kept"):
            fit(checkpoint=path)
    assert not gnm.load(path).converged
    assert_same(fit(checkpoint=path), fit())


def test_a_run_resumes_where_its_lock_refuses_a_second_descriptor(tmp_path, monkeypatch):
    path, real = tmp_path / "a", builtins.open
    expected = fit(checkpoint=path)

    def mandatory(name, *arguments, **options):
        if name == path:
            raise PermissionError(errno.EACCES, "locked")
        return real(name, *arguments, **options)

    monkeypatch.setattr(builtins, "open", mandatory)
    assert_same(fit(checkpoint=path), expected)


def test_draws_of_a_billion_empty_chains_are_refused(tmp_path):
    values = {"kind": "run", "result": run_file.stored(fit()._record._replace(labels=None))}
    file = writer.Writer(tmp_path / "a")
    file.create(saves.frames(np.empty((10**9, 0, 2)), 0, values))
    file.close()
    with pytest.raises(ValueError, match="wrong type or shape"):
        gnm.load(tmp_path / "a")


def test_a_lambda_from_another_python_is_dropped_and_the_draws_open(monkeypatch):
    post = gnm.fit(lambda x, a: a * x, [1, 2], [2, 4], sigma=0.1, ess=100)
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "_VERSION", "cpython 2.7")
        data = pickle.dumps(post)
    with pytest.warns(UserWarning, match="opened without its model"):
        opened = pickle.loads(data)
    np.testing.assert_array_equal(opened.draws, post.draws)
    with pytest.raises(ValueError, match="needs the curve"):
        opened.predict()


def test_bytecode_of_unknown_origin_is_known_by_its_instructions():
    """These are `lambda x, a: a * np.exp(x)`, as each version compiles it."""
    codes = {
        (3, 10): "7c017400a0017c00a10114005300",
        (3, 11): "97007c01740000000000000000000000a0010000000000000000000000000000000000"
        "0000007c00a6010000ab0100000000000000007a0500005300",
        (3, 12): "97007c01740000000000000000006a030000000000000000000000000000000000007c"
        "00ab010000000000007a0500005300",
        (3, 13): "950055015b000000000000000000520300000000000000000000000000000000000055"
        "0035010000000000002d0500002400",
    }
    for version, code in codes.items():
        if sys.version_info[:2] in codes:
            assert pickling._is_our_bytecode(bytes.fromhex(code)) == (
                version == sys.version_info[:2]
            )


class Threaded(Executor):
    """Like a Dask worker, it runs pickled tasks on several threads of one process."""

    def __init__(self, pool):
        self.submit = pool.submit


def test_each_thread_of_a_worker_has_its_own_model():
    class Stateful:
        owner = None

        def __call__(self, x):
            if threading.current_thread() is not threading.main_thread():
                self.owner = self.owner or threading.get_ident()
                assert self.owner == threading.get_ident()
            return x

    with ThreadPoolExecutor(3) as pool:
        post = gnm.fit_residuals(Stateful(), [1.0], executor=Threaded(pool), ess=100, seed=1)
    assert post.converged


def test_a_cluster_that_restarts_is_named_as_the_cause():
    class Restarted(Executor):
        def submit(self, *arguments):
            (future := Future()).set_exception(CancelledError())
            return future

    with pytest.raises(RuntimeError, match="restarted or shut down"):
        fit(executor=Restarted())


@pytest.mark.slow
def test_a_cached_helper_of_the_script_is_named_as_the_cause(tmp_path):
    code = """
    import functools

    @functools.lru_cache
    def helper():
        return 1.0

    with pytest.raises(RuntimeError, match="lru_cache"):
        gnm.fit_residuals(lambda x: x - helper(), [0.0], workers=2)
    """
    finish(start(code, tmp_path))
