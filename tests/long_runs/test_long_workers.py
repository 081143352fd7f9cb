"""`workers=k`: real local processes."""

import os
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
from long_cases import (
    CASES,
    alive,
    assert_same,
    assert_same_chains,
    banana,
    chains,
    environment,
    finish,
    fit,
    linux,
    start,
    wait_for,
)

import gnm

slow = pytest.mark.slow


def signs_in(folder):
    """A closure that leaves a file for each process that calls it."""
    return lambda: Path(folder, f"{os.getpid()}.pid").touch()


def workers_in(folder, parent=None):
    return {int(path.stem) for path in Path(folder).glob("*.pid")} - {parent or os.getpid()}


@linux
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[] if case == "noise groups" else [slow]) for case in CASES]
)
def test_workers_run_closures_give_the_serial_draws_and_end(case, tmp_path):
    assert_same(fit(case, signs_in(tmp_path), workers=2), fit(case))
    pids = workers_in(tmp_path)
    assert 1 <= len(pids) <= 2 and not any(map(alive, pids))


@slow
def test_the_thesis_sampler_on_workers(tmp_path):
    serial, shared = chains(6), chains(6, watch=signs_in(tmp_path))
    serial.sample(60)
    shared.sample(30, divs=3, safe=tmp_path / "chain.dat", workers=3)
    shared.sample(30)
    assert_same_chains(shared, serial)
    assert workers_in(tmp_path)


@slow
def test_both_workers_are_busy_at_once_with_difference_probes(tmp_path):
    """The survey moves no chain, so only its probes can meet here."""
    parent = os.getpid()

    def meet():
        if os.getpid() != parent:
            signs_in(tmp_path)()
            for _ in range(50):
                if len(workers_in(tmp_path, parent)) == 2:
                    raise LookupError("met")
                threading.Event().wait(0.02)

    with pytest.raises(LookupError, match="met") as caught:
        fit(watch=meet, workers=2)
    assert not hasattr(caught.value, "posterior")


@slow
def test_a_model_from_a_notebook_or_a_script_without_a_main_guard(tmp_path):
    code = """
        class Model:
            def __call__(self, x):
                return scale * banana(x)

        scale = 2.0
        for model in (Model(), lambda x: Model()(x)):
            runs = [gnm.fit_residuals(model, [0, 0], ess=100, seed=1, workers=k) for k in (1, 2)]
            assert_same(*runs)

        class Own(Exception):
            pass

        class Awkward(Exception):
            def __init__(self, code, text):
                super().__init__(f"{code}: {text}")

        parent = os.getpid()

        def failing(error):
            def model(x):
                if os.getpid() != parent:
                    raise error()
                return banana(x)
            gnm.fit_residuals(model, [0, 0], workers=2)

        with pytest.raises(Own):
            failing(Own)
        with pytest.raises(RuntimeError, match="raised Awkward: 7: stiff") as caught:
            failing(lambda: Awkward(7, "stiff"))
        assert "at parameters" in str(caught.value.__notes__)
    """
    assert finish(start(code, tmp_path)) == ("", "")


class Ballast:
    """Data that note each time that they are packed or unpacked."""

    def __init__(self, folder, size, data=None):
        self.folder, self.data = folder, np.ones(size // 8) if data is None else data
        if data is not None:
            self.note("unpacked")

    def note(self, what):
        with open(self.folder / what, "a") as file:
            print(os.getpid(), file=file)

    def __reduce__(self):
        self.note("packed")
        return Ballast, (self.folder, 0, self.data)


def written_bytes():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


@slow
@linux
def test_a_hundred_megabytes_go_to_each_worker_once(tmp_path):
    before = written_bytes() if Path("/proc/self/io").exists() else None
    post = gnm.fit_residuals(
        lambda x, ballast: banana(x) * ballast.data[-1],
        [0, 0],
        args=(Ballast(tmp_path, 10**8),),
        ess=100,
        seed=1,
        workers=2,
    )
    unpacked = (tmp_path / "unpacked").read_text().split()
    assert post.converged and len((tmp_path / "packed").read_text().split()) == 1
    assert 1 <= len(unpacked) == len(set(unpacked)) <= 2
    assert before is None or written_bytes() - before < 2.1e8


@slow
@pytest.mark.parametrize("setting", [None, "64"])
def test_workers_share_the_cores_between_their_blas_threads(setting, tmp_path):
    code = """
        import loky, threadpoolctl
        parent, share = os.getpid(), max(1, loky.cpu_count() // 2)

        def report():
            if os.getpid() != parent:
                threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
                raise Stop([*threads, int(os.environ["OMP_NUM_THREADS"])])

        with pytest.raises(Stop) as caught:
            fit(watch=report, workers=2)
        assert max(caught.value.args[0]) == share
    """
    env = {name: value for name, value in environment().items() if "_NUM_THREADS" not in name}
    if setting:
        env.update(OMP_NUM_THREADS=setting, OPENBLAS_NUM_THREADS=setting)
    finish(start(code, tmp_path, env=env))


def at_the_last_point(action, folder):
    """A model that acts at the last point that an unbroken run asks for, and that run."""
    points = []
    expected = gnm.fit_residuals(lambda x: points.append(x) or banana(x), [0, 0], ess=300, seed=1)
    last, sign_in = points[-1], signs_in(folder)

    def model(x):
        sign_in()
        if np.array_equal(x, last):
            action()
        return banana(x)

    return model, last, expected


@slow
@linux
@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        # One that came again at that point would only put it outside the domain.
        (lambda once=[0]: once and [][once.pop()], IndexError, "out of range"),
        (lambda: os._exit(3), RuntimeError, "a worker died"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), RuntimeError, "a worker died"),
    ],
)
def test_a_failure_in_a_worker_leaves_a_usable_checkpoint(action, error, message, tmp_path):
    model, last, expected = at_the_last_point(action, tmp_path)
    options = {"ess": 300, "seed": 1, "checkpoint": tmp_path / "run.gnm"}
    with pytest.raises(error, match=message) as caught:
        gnm.fit_residuals(model, [0, 0], workers=2, **options)
    if error is IndexError:
        assert f"at parameters {last.tolist()}" in str(caught.value.__notes__)
        assert "in model" in str(caught.value.__cause__)
    assert caught.value.posterior.draws.size and not any(map(alive, workers_in(tmp_path)))
    np.testing.assert_array_equal(
        gnm.load(options["checkpoint"]).draws, caught.value.posterior.draws
    )
    assert_same(gnm.fit_residuals(banana, [0, 0], **options), expected)


@slow
def test_a_dead_worker_leaves_the_thesis_sampler_able_to_go_on(tmp_path):
    parent, calls = os.getpid(), []

    def die():
        if os.getpid() != parent:
            calls.append(0)
            if len(calls) > 40:
                os._exit(1)

    jagger, whole = chains(4, watch=die), chains(4)
    with pytest.raises(RuntimeError, match="a worker died"):
        jagger.sample(100, safe=tmp_path / "chain.dat", workers=2)
    jagger.load(tmp_path / "chain.dat")
    assert jagger.draws.size
    jagger.sample(100 - jagger.draws.shape[1])
    whole.sample(100)
    np.testing.assert_array_equal(jagger.draws, whole.draws)


HANGS = """
import signal
from test_long_workers import at_the_last_point
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN

def hang():
    Path("hanging").touch()
    time.sleep(3600)

model = at_the_last_point(hang, ".")[0]
try:
    gnm.fit_residuals(model, [0, 0], ess=300, seed=1, workers=2, checkpoint="run.gnm")
except KeyboardInterrupt as error:
    print(error.posterior.draws.size)
"""


@slow
@linux
@pytest.mark.parametrize("how", ["Ctrl-C", "interrupt in a notebook", "kill"])
def test_stopping_a_run_ends_its_workers_in_the_middle_of_a_call(how, tmp_path):
    process = start(HANGS, tmp_path)
    try:
        wait_for(lambda: (tmp_path / "hanging").exists() or process.poll() is not None)
        send = os.killpg if how == "Ctrl-C" else os.kill
        send(process.pid, signal.SIGKILL if how == "kill" else signal.SIGINT)
    finally:
        out, err = finish(process, -signal.SIGKILL if how == "kill" else 0)
    pids = workers_in(tmp_path, process.pid)
    assert pids and wait_for(lambda: not any(map(alive, pids)))
    if how != "kill":
        assert gnm.load(tmp_path / "run.gnm").draws.size == int(out) > 0 and not err
    options = {"ess": 300, "seed": 1}
    resumed = gnm.fit_residuals(banana, [0, 0], checkpoint=tmp_path / "run.gnm", **options)
    assert_same(resumed, gnm.fit_residuals(banana, [0, 0], **options))


def test_a_model_that_cannot_be_sent_says_what_to_do():
    with pytest.raises(TypeError, match=r"cannot be sent .*ThreadPoolExecutor"):
        fit(watch=threading.Lock().locked, workers=2)


@slow
def test_a_model_that_a_worker_cannot_load_says_why():
    class Fragile:
        def __call__(self):
            pass

        def __reduce__(self):
            return __import__, ("a_module_of_the_parent_alone",)

    with pytest.raises(RuntimeError, match=r"could not load the model .*of_the_parent_alone"):
        fit(watch=Fragile(), workers=2)
