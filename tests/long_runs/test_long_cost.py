"""A save costs in proportion to what is new. The measure is bytes written, not time."""

import os
import types

import numpy as np
import pytest
from long_cases import Watch, assert_same, assert_same_chains, chains, fit, frames_of, posix

import gnm
from gnm._files import checkpoint, journal, saves, thesis_file, writer
from gnm._model import pacing
from gnm._settings import SETTINGS


@pytest.fixture
def written(monkeypatch):
    """The size of each write."""
    sizes, write = [], writer._write
    monkeypatch.setattr(writer, "_write", lambda *a: sizes.append(len(a[2])) or write(*a))
    return sizes


def test_a_checkpoint_writes_each_draw_once(tmp_path, written, monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    monkeypatch.setattr(journal, "_PIECE_SECONDS", np.inf)
    per_byte = []
    for ess in (4000, 40_000):
        written.clear()
        post = fit("vectorized", ess=ess, chains=8, checkpoint=tmp_path / f"{ess}.gnm")
        assert len(written) > 8
        per_byte.append(sum(written) / post.draws.nbytes)
    assert per_byte[1] <= per_byte[0]

    written.clear()
    more = fit("vectorized", ess=60_000, checkpoint=tmp_path / "40000.gnm")
    new = more.draws.nbytes - post.draws.nbytes
    # Beside its draws, a save holds the chains and a bounded number of their trials.
    trials = 1.2 * SETTINGS.kept_trials * (2 + 3) * 8
    assert 0 < new < sum(written) < new + (2500 + trials) * len(written)
    frames = frames_of(tmp_path / "40000.gnm")
    assert sum(frame["draws"].nbytes for frame in frames if "draws" in frame) == more.draws.nbytes


def test_a_slow_run_is_saved_every_few_seconds_within_its_units(tmp_path, monkeypatch):
    """A tenth of a second a call, on a simulated clock. A copy of the file stands for a kill."""
    path, watch, expected, copies = tmp_path / "run.gnm", Watch(), fit(), {}
    clock = types.SimpleNamespace(monotonic=lambda: 0.1 * watch.calls)
    clock.perf_counter = clock.monotonic

    def look():
        watch()
        if watch.calls % (expected.call_count // 4) == 0:
            copies[watch.calls] = path.read_bytes()

    with monkeypatch.context() as patch:
        for module in (checkpoint, journal, pacing):
            patch.setattr(module, "time", clock)
        fit(watch=look, checkpoint=path)
    assert len(copies) == 4
    for calls, data in copies.items():
        path.write_bytes(data)
        assert_same(fit(watch=(again := Watch()), checkpoint=path), expected)
        assert 0.1 * (calls + again.calls - expected.call_count) < 3


def test_the_journal_takes_a_costly_model_and_not_a_cheap_one(tmp_path, monkeypatch):
    def stored_calls(seconds):
        clock = [0.0]

        def spend():
            clock[0] += seconds

        monkeypatch.setattr(journal.time, "perf_counter", lambda: clock[0])
        monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
        monkeypatch.setattr(saves.Compactor, "rewrite", lambda *args: False)
        post = fit(watch=spend, checkpoint=tmp_path / str(seconds))
        frames = frames_of(tmp_path / str(seconds))
        entries = [entry for frame in frames for entry in frame.get("calls", [])]
        return sum(len(entry[2]) for entry in entries) / (post.call_count - 1)

    assert stored_calls(1e-5) == 0 and stored_calls(0.01) == 1


@pytest.mark.parametrize("divs", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_safe_is_linear_when_it_saves_every_division(divs, tmp_path, written, monkeypatch):
    monkeypatch.setattr(thesis_file, "_SAVE_SECONDS", -1)
    totals = []
    for count in (divs, 10 * divs):
        written.clear()
        jagger, loaded = chains(), chains()
        jagger.sample(count, divs=count, safe=tmp_path / f"{count}.dat")
        assert len(written) > count
        totals.append(sum(written))
        loaded.load(tmp_path / f"{count}.dat")
        assert_same_chains(loaded, jagger)
    assert totals[1] < 11 * totals[0]


@pytest.mark.parametrize(("seconds", "least", "most"), [(1e-4, 5, 25), (0.02, 1000, 1100)])
def test_only_very_short_divisions_share_a_save(
    seconds, least, most, tmp_path, written, monkeypatch, capsys
):
    watch = Watch()
    clock = types.SimpleNamespace(monotonic=lambda: seconds * watch.calls)
    monkeypatch.setattr(thesis_file, "time", clock)
    jagger, loaded, whole = chains(watch=watch), chains(), chains()
    jagger.sample(1234, divs=1000, visual=True, safe=tmp_path / "chain.dat")
    assert least <= len(written) <= most and "1234/1234" in capsys.readouterr().err
    loaded.load(tmp_path / "chain.dat")
    whole.sample(1234)
    assert_same_chains(loaded, whole)


def test_further_calls_append_across_burns_and_changes(tmp_path, written):
    path, jagger = tmp_path / "chain.dat", chains(8)
    jagger.sample(200, safe=path)
    for change in (
        lambda: jagger.burn(50),
        lambda: jagger.dynamic(2),
        lambda: jagger.prior([1, 1], np.eye(2)),
        lambda: jagger.load(path),
        lambda: (jagger.sample(3), jagger.burn(jagger.draws.shape[1] - 1)),
    ):
        change()
        written.clear()
        jagger.sample(2, safe=path)
        assert sum(written) < 3000  # the first 200 steps alone are 25,600 bytes
        loaded = chains()
        loaded.load(path)
        assert_same_chains(loaded, jagger)
        assert loaded.step_size == jagger.step_size
        assert loaded.posterior([0, 1]) == jagger.posterior([0, 1])
    assert os.listdir(tmp_path) == ["chain.dat"]


def test_many_saves_of_a_large_state_do_not_swell_the_file(tmp_path):
    def build():
        return gnm.sampler(np.zeros(100), lambda x, _: (True, x, np.eye(100)), seed=1)

    jagger, loaded, path = build(), build(), tmp_path / "chain.dat"
    jagger.sample(100, divs=100, safe=path)  # 8 MB of states
    assert path.stat().st_size < 5e6
    loaded.load(path)
    assert_same_chains(loaded, jagger)


@posix
def test_saving_again_keeps_links_and_permissions(tmp_path):
    real, link, jagger = tmp_path / "real.dat", tmp_path / "link.dat", chains()
    jagger.save(real)
    real.chmod(0o600)
    link.symlink_to(real)
    jagger.sample(3)
    jagger.save(link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        jagger.save(tmp_path / "pipe")
