"""Kills, full disks and second runs, on real processes."""

import errno
import os
import signal

import numpy as np
import pytest
from long_cases import (
    assert_same,
    assert_same_chains,
    chains,
    finish,
    fit,
    posix,
    start,
    wait_for,
)

import gnm
from gnm._files import checkpoint, lock, writer

pytestmark = posix

# Each victim is a fork of one process, which spares a hundred imports. It saves without pause,
# so that kills land in appends, syncs and rewrites, and it reports each save that it completes.
KILLER = """
import signal, warnings
from gnm._engine.dense import run
from gnm._files import checkpoint, journal, saves, thesis_file, writer

checkpoint.SAVE_SECONDS = thesis_file._SAVE_SECONDS = saves._SPARE = 0
journal._PIECE_SECONDS, writer._SYNC_SECONDS = -1, 0.005
warnings.simplefilter("ignore")
{job}

def victim(seed, pipe):
    append = writer.Writer.append

    def reporting(self, frames):
        append(self, frames := list(frames))
        if "draws" in frames[-1]:
            os.write(pipe, b"%d " % (frames[-1]["at"] + frames[-1]["draws"].shape[1]))

    writer.Writer.append = reporting
    status = 1
    try:
        work(seed, "run.gnm")
        status = 0
    finally:
        os._exit(status)

rng, kills, seed, with_draws = np.random.default_rng(0), 0, 0, 0
restarts, back_to = [], run.DenseEngine._back_to
run.DenseEngine._back_to = (
    lambda s, *a: restarts.extend([1] * bool(s.trace.length)) or back_to(s, *a)
)
work(0, None)
while kills < 100:
    seed, length, restarts = seed + 1, 0, []
    clock = time.perf_counter()
    expected = work(seed, None)
    seconds = time.perf_counter() - clock
    for attempt in range(1, 1000):
        out, into = os.pipe()
        if not (pid := os.fork()):
            victim(seed, into)
        os.close(into)
        time.sleep(rng.uniform(0, seconds * (0.3 + 0.03 * attempt)))
        os.kill(pid, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        with os.fdopen(out) as pipe:
            saved = [int(word) for word in pipe.read().split()]
        if status == 0:
            break
        assert status == -signal.SIGKILL
        kills += 1
        if saved or os.path.exists("run.gnm"):
            draws = opened("run.gnm").draws
            if not restarts:  # a return to warm-up drops the draws on purpose
                assert draws.shape[1] >= max([length, *saved])
                length = draws.shape[1]
                assert np.array_equal(draws, expected.draws[:, :length])
                with_draws += length > 0
    same(opened("run.gnm"), expected)
    assert os.listdir() == ["run.gnm"]
    os.remove("run.gnm")
print(kills, with_draws)
"""
JOBS = {
    "checkpoint": """
opened, same = gnm.load, assert_same

def work(seed, path):
    return fit("noise groups", seed=seed, ess=2000, checkpoint=path)
""",
    "safe": """
same = assert_same_chains

def opened(path):
    jagger = chains(4)
    jagger.load(path)
    return jagger

def work(seed, path):
    jagger = opened(path) if path and os.path.exists(path) else chains(4, seed)
    jagger.sample(200 - jagger.draws.shape[1], divs=200, safe=path)
    return jagger
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_a_hundred_kills_lose_no_finished_save(job, tmp_path):
    out, _ = finish(start(KILLER.format(job=JOBS[job]), tmp_path))
    kills, with_draws = map(int, out.split())
    assert kills >= 100 and with_draws >= 10


HELD = """
from gnm._files import checkpoint
checkpoint.SAVE_SECONDS = 0
watch, at = Watch(), fit().call_count - 1

def hold():
    watch()
    if watch.calls == at:
        {before}
        Path("held").touch()
        sys.stdin.readline()

fit(watch=hold, checkpoint="run.gnm")
"""


def held_run(folder, before="pass"):
    """A run that waits, near its end, for a line on its input."""
    process = start(HELD.format(before=before), folder, stdin=-1)
    wait_for(lambda: (folder / "held").exists() or process.poll() is not None)
    (folder / "held").unlink()
    return process


@pytest.mark.slow
def test_a_running_checkpoint_can_be_read_but_not_written(tmp_path):
    path, process, expected = tmp_path / "run.gnm", held_run(tmp_path), fit()
    try:
        before, early = path.read_bytes(), gnm.load(path)
        assert early.draws.size and not early.converged
        np.testing.assert_array_equal(early.draws, expected.draws[:, : early.draws.shape[1]])
        (tmp_path / "link").symlink_to(path)
        for second in (
            lambda: fit(checkpoint=path),
            lambda: fit(checkpoint=tmp_path / "link"),
            lambda: early.save(path),
            lambda: chains().save(path),
            lambda: chains().sample(2, safe=path),
        ):
            with pytest.raises(RuntimeError, match="is in use by another run"):
                second()
        assert path.read_bytes() == before
    finally:
        finish(process)
    assert_same(gnm.load(path), expected)
    assert sorted(os.listdir(tmp_path)) == ["link", "run.gnm"]


@pytest.mark.slow
def test_a_killed_run_frees_its_path_though_a_forked_child_lives(tmp_path):
    process = held_run(tmp_path, "os.fork() or os._exit(len(sys.stdin.read()))")
    try:
        process.kill()
        process.wait()
        assert os.listdir(tmp_path) == ["run.gnm"]
        assert_same(fit(checkpoint=tmp_path / "run.gnm"), fit())
    finally:
        finish(process, -signal.SIGKILL)


def test_of_two_runs_that_begin_at_once_one_is_refused(tmp_path):
    first, second = writer.Writer(tmp_path / "a"), writer.Writer(tmp_path / "a")
    first.create([{"kind": "run"}])
    before = (tmp_path / "a").read_bytes()
    with pytest.raises(RuntimeError, match="in use"):
        second.create([{"kind": "sampler"}])
    first.close()
    assert (tmp_path / "a").read_bytes() == before and os.listdir(tmp_path) == ["a"]


def test_a_file_system_without_locks_still_gets_its_checkpoint(tmp_path, monkeypatch):
    def unsupported(file, locked):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(lock, "_set", unsupported)
    post = fit(checkpoint=tmp_path / "run.gnm")
    assert_same(gnm.load(tmp_path / "run.gnm"), post)


@pytest.mark.slow
def test_a_write_that_the_system_refuses_loses_nothing_that_was_saved(tmp_path):
    """A limit on file size makes the kernel cut a write short and fail, as a full disk does."""
    code = """
        import contextlib, resource
        from gnm._files import checkpoint
        checkpoint.SAVE_SECONDS = 0

        @contextlib.contextmanager
        def room(size):
            old = resource.getrlimit(resource.RLIMIT_FSIZE)
            resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), old[1]))
            with pytest.raises(OSError, match="last complete save is kept: 'a'") as caught:
                yield caught
            resource.setrlimit(resource.RLIMIT_FSIZE, old)
            assert os.listdir() == ["a"]

        # What a run saves on the way depends on the clock, so without that the sizes repeat.
        from gnm._files import journal
        journal.Journal.unsaved = property(lambda self: [], lambda self, value: None)
        expected = fit(checkpoint="a")
        size = os.path.getsize("a")
        for share in (0.3, 0.97):
            os.remove("a")
            with room(share * size) as caught:
                fit(checkpoint="a")
            draws = gnm.load("a").draws
            assert np.array_equal(draws, expected.draws[:, : draws.shape[1]])
            assert caught.value.posterior.draws.shape[1] >= draws.shape[1]
            assert_same(fit(checkpoint="a"), expected)
        assert draws.size
        with room(1000):
            expected.save("a")
        assert_same(gnm.load("a"), expected)

        os.remove("a")
        jagger, loaded, whole = chains(), chains(), chains()
        with room(5000):
            jagger.sample(100, divs=20, safe="a")
        loaded.load("a")
        assert len(loaded.chain) == len(jagger.chain) - 5 > 0
        jagger.sample(100 - len(jagger.chain), safe="a")
        loaded.load("a")
        whole.sample(100)
        assert_same_chains(loaded, whole)
        assert os.listdir() == ["a"]
    """
    finish(start(code, tmp_path))


def test_a_disk_that_reports_being_full_only_at_the_sync(tmp_path, monkeypatch):
    """Network file systems accept a write, and fail later."""
    path, syncs = tmp_path / "run.gnm", iter(range(6))

    def sync(descriptor):
        if next(syncs, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        patch.setattr(checkpoint, "SAVE_SECONDS", 0)
        patch.setattr(writer, "_SYNC_SECONDS", -1)
        with pytest.raises(OSError, match=r"No space left.*run\.gnm") as caught:
            fit(checkpoint=path)
    assert caught.value.errno == errno.ENOSPC and not gnm.load(path).converged
    assert_same(fit(checkpoint=path), fit())


def test_safe_saves_the_steps_before_an_exception(tmp_path):
    def fail():
        if jagger is not None and jagger.call_count > 50:
            raise KeyboardInterrupt

    jagger = None
    jagger, loaded = chains(2, watch=fail), chains()
    with pytest.raises(KeyboardInterrupt):
        jagger.sample(100, safe=tmp_path / "chain.dat")
    loaded.load(tmp_path / "chain.dat")
    assert_same_chains(loaded, jagger)
    assert 0 < loaded.n_samples < 200
