"""`executor=`: threads, the standard process pool, Dask and MPI give the serial draws."""

import importlib.util
import multiprocessing
import os
import runpy
import shutil
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from long_cases import (
    CASES,
    ROOT,
    Stop,
    Watch,
    assert_same,
    assert_same_chains,
    chains,
    environment,
    finish,
    fit,
    require,
    start,
)

import gnm
from gnm._model import worker_side, workers

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[slow] if case == "scipy priors" else []) for case in CASES]
)
def test_threads_give_the_serial_draws(case):
    lock, threads = threading.Lock(), set()

    def watch():
        with lock:  # which cannot be pickled
            threads.add(threading.get_ident())

    with ThreadPoolExecutor(3) as pool:
        assert_same(fit(case, watch, executor=pool), fit(case))
        assert pool.submit(int).result() == 0  # it is the user's to close
    assert len(threads) > 2


@pytest.mark.parametrize("m", [9, 20_001])
def test_the_size_of_the_tasks_changes_no_rounding(m):
    t = np.linspace(0, 1, m)
    y = t + np.random.default_rng(0).normal(size=m)
    options = {"f": lambda t, a, b: a + b * t, "xdata": t, "ydata": y, "ess": 50, "seed": 1}
    with ThreadPoolExecutor(64) as pool:
        assert_same(gnm.fit(**options, executor=pool), gnm.fit(**options))


@pytest.mark.parametrize("count", [1, 5])
def test_the_thesis_sampler_on_threads(count):
    serial, shared = chains(count), chains(count)
    serial.sample(30)
    with ThreadPoolExecutor(2) as pool:
        shared.sample(30, executor=pool)
    assert_same_chains(shared, serial)


def test_a_run_goes_on_under_another_executor(tmp_path):
    expected = fit()
    with ThreadPoolExecutor(2) as pool, pytest.raises(Stop):
        fit(watch=Watch(expected.call_count // 2), executor=pool, checkpoint=tmp_path / "run.gnm")
    assert_same(fit(checkpoint=tmp_path / "run.gnm"), expected)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": "2"}, TypeError, "workers"),
        ({"executor": 4}, TypeError, "executor"),
        ({"executor": ThreadPoolExecutor}, TypeError, "executor"),
        ({"executor": Executor(), "workers": 2}, ValueError, "not both"),
        ({"checkpoint": True}, TypeError, "checkpoint must be a path"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)


class Cluster(Executor):
    """Workers with memories of their own, which take tasks in turn, in this process."""

    def __init__(self, size):
        self.memories, self.tasks, self.payloads = [{} for _ in range(size)], 0, 0

    def submit(self, function, *args):
        future, worker = Future(), self.tasks % len(self.memories)
        self.tasks, self.payloads = self.tasks + 1, self.payloads + (args[1] is not None)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(worker_side, "_installed", self.memories[worker])
            patch.setattr(os, "getpid", lambda: worker)
            future.set_result(function(*args))
        return future


@pytest.mark.parametrize("size", [2, 7, 8])
def test_large_data_stop_travelling_once_each_worker_has_them(size, monkeypatch):
    monkeypatch.setattr(workers, "_COPY_SECONDS", 0)
    told, silent, data, sent = Cluster(size), Cluster(size), np.zeros(10**5), []
    told.num_workers = size
    assert_same(fit(watch=lambda: data[0], executor=told), fit())
    assert told.payloads == size

    submit = silent.submit
    silent.submit = lambda *args: sent.append(silent.payloads) or submit(*args)
    assert_same(fit(watch=lambda: data[0], executor=silent), fit())
    assert all(silent.memories) and sent[-1] == sent[-len(sent) // 4]


@pytest.mark.parametrize("case", ["differences", "jacobian"])
@pytest.mark.parametrize(("ess", "size"), [(2000, 16), pytest.param(20_000, 64, marks=slow)])
def test_the_default_chains_keep_a_large_pool_busy(case, ess, size, monkeypatch):
    """A model of a second a call, on a pool that does not tell its size, on a simulated clock."""
    rounds, run, evaluate = [], workers.WorkerPool.run, worker_side.evaluate
    monkeypatch.setattr(
        worker_side, "evaluate", lambda *args: evaluate(*args)._replace(seconds=len(args[1]))
    )

    class Timed(Executor):
        def submit(self, function, *args):
            rounds[-1][np.argmin(rounds[-1])] += len(args[2])
            future = Future()
            future.set_result(function(*args))
            return future

    monkeypatch.setattr(
        workers.WorkerPool, "run", lambda *a: rounds.append(np.zeros(size)) or run(*a)
    )
    post = fit(case, ess=ess, executor=Timed())
    busy = post.call_count / (size * np.max(rounds, axis=1).sum())
    assert busy > 0.6


@slow
def test_the_standard_process_pool_runs_closures_and_reports_a_death():
    parent = os.getpid()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(fit(executor=pool), fit())
        assert_same(fit("jacobian", executor=pool), fit("jacobian"))
        with pytest.raises(RuntimeError, match="a worker died"):
            fit(watch=lambda: os.getpid() == parent or os._exit(1), executor=pool)


ON_A_CLUSTER = """
def check(executor):
    data, parent = np.zeros(10**6), os.getpid()

    def sign_in():
        Path(f"{os.getpid() + data[0]:.0f}.pid").touch()

    assert_same(fit("noise groups", sign_in, executor=executor), fit("noise groups"))
    assert len(list(Path().glob("*.pid"))) == 3
    assert_same(fit("jacobian", executor=executor, checkpoint="run.gnm"), fit("jacobian"))
    serial, shared = chains(4), chains(4)
    serial.sample(10)
    shared.sample(10, executor=executor)
    assert_same_chains(shared, serial)
    with pytest.raises(ZeroDivisionError) as caught:
        fit(watch=lambda: 1 / (os.getpid() == parent), executor=executor)
    assert "at parameters" in str(caught.value.__notes__)
    print("checked")
"""


def need_dask():
    require(importlib.util.find_spec("distributed"), "Dask's distributed package")


def under_mpi(arguments, folder):
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    require(mpiexec and importlib.util.find_spec("mpi4py"), "mpi4py and mpiexec")
    # These let Open MPI run as root and on fewer cores than ranks. MPICH needs nothing.
    env = environment(
        OMPI_ALLOW_RUN_AS_ROOT="1",
        OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
        OMPI_MCA_rmaps_base_oversubscribe="1",
        PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
    )
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", *arguments]
    return run(command, folder, env)


def run(command, folder, env):
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@slow
def test_a_dask_cluster(tmp_path):
    need_dask()
    code = """
import dask, distributed
dask.config.set({"distributed.scheduler.allowed-failures": 0})
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
    check(client.get_executor())
    assert_same(fit(executor=client), fit())
    parent = os.getpid()
    with pytest.raises(RuntimeError, match="a worker died"):
        fit(watch=lambda: os.getpid() == parent or os._exit(1), executor=client, checkpoint="b")
    assert_same(fit(checkpoint="b"), fit())
"""
    assert finish(start(ON_A_CLUSTER + code, tmp_path))[0] == "checked\n"


@slow
def test_an_mpi_pool(tmp_path):
    code = """
if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as executor:
        check(executor)
"""
    (tmp_path / "job.py").write_text("from long_cases import *\n" + ON_A_CLUSTER + code)
    assert under_mpi(["job.py"], tmp_path).strip() == "checked"


@slow
@pytest.mark.parametrize("name", ["dask_job", "mpi_job"])
def test_the_example_jobs_give_the_serial_draws(name, tmp_path):
    script = str(ROOT / "examples" / f"{name}.py")
    assert "--seed" in run([sys.executable, script, "-h"], tmp_path, environment())
    if name == "mpi_job":
        out = under_mpi([script], tmp_path)
    else:
        need_dask()
        out = run([sys.executable, script], tmp_path, environment())
    decay, t = runpy.run_path(script)["decay"], np.linspace(0, 4, 50)
    y = decay(t, 3.0, 0.8) + np.random.default_rng(0).normal(0, 0.05, len(t))
    serial = gnm.fit(decay, t, y, [1, 1], 0.05, ess=1000, seed=0)
    assert str(serial) in out
    assert_same(gnm.load(tmp_path / f"{name}.gnm"), serial)


def test_an_exception_takes_back_the_tasks_that_have_not_begun():
    futures = []

    class Stalling(Executor):
        """Is interrupted at its third task, with the first two still in its queue."""

        def submit(self, function, *args):
            if len(futures) == 2:
                raise KeyboardInterrupt
            futures.append(Future())
            return futures[-1]

    with pytest.raises(KeyboardInterrupt):
        chains(4).sample(1, executor=Stalling())
    assert [future.cancelled() for future in futures] == [True, True]
