"""A run that is stopped and resumed gives the draws of one that never stopped."""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from long_cases import CASES, Stop, T, Watch, Y, assert_same, banana, decay, fit, frames_of

import gnm
from gnm._engine import driver
from gnm._engine.dense import run
from gnm._files import checkpoint, codec, engine_state, journal, saves, writer

PHASES = ["optimising", "warming up", "sampling"]


@functools.cache
def unbroken(case):
    """The result, and the phase of the run at each call of the model."""
    phases, runs, units = [], [], driver.units
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "units", lambda self: runs.append(self) or units(self))
        post = fit(case, lambda: phases.append(runs[0].phase if runs else "starting"))
    assert post.converged
    return post, np.array(phases)


def call_in(case, phase, share=0.7):
    calls = np.flatnonzero(unbroken(case)[1] == phase)
    return 1 + calls[int(share * (len(calls) - 1))]


def stop(case, path, at, error=Stop, **options):
    with pytest.raises(error) as caught:
        fit(case, Watch(at, error), checkpoint=path, **options)
    return caught.value


@pytest.fixture
def eager(monkeypatch):
    """Save at every chance and journal every call, as a run with a slow model does."""
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(journal, "_PIECE_SECONDS", -1.0)


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] if c == "scipy priors" else []) for c in CASES],
)
def test_resuming_gives_the_unbroken_run(case, phase, tmp_path):
    path, (expected, _) = tmp_path / "run.gnm", unbroken(case)
    stop(case, path, call_in(case, phase))
    assert phase in str(gnm.load(path))
    assert_same(fit(case, checkpoint=path), expected)
    assert_same(gnm.load(path), expected)
    assert [file.name for file in tmp_path.iterdir()] == ["run.gnm"]


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("case", ["differences", "vectorized"])
def test_a_slow_model_repeats_no_call_that_was_saved(case, phase, tmp_path, eager, monkeypatch):
    monkeypatch.setattr("gnm._model.pacing._PIECE_SECONDS", 0.0)
    path, (expected, calls), at = tmp_path / "run.gnm", unbroken(case), call_in(case, phase)
    stop(case, path, at)
    watch = Watch()
    assert_same(fit(case, watch, checkpoint=path), expected)
    # Beside the call that failed, it evaluates the start and one chain to identify the model.
    assert watch.calls <= len(calls) - at + 3


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("spare", [0, 2**22])
def test_a_run_that_is_stopped_again_and_again(case, spare, tmp_path, eager, monkeypatch):
    monkeypatch.setattr(saves, "_SPARE", spare)
    monkeypatch.setattr("gnm._model.pacing._PIECE_SECONDS", 0.0)
    path, (expected, calls), stops = tmp_path / "run.gnm", unbroken(case), 0
    for stops in range(30):  # noqa: B007
        try:
            post = fit(case, Watch(len(calls) // 15 + 3), checkpoint=path)
            break
        except Stop:
            assert not gnm.load(path).converged
    assert 5 < stops < 29
    assert_same(post, expected)


def test_a_return_to_warm_up_is_saved_and_resumed(tmp_path, eager, monkeypatch):
    check = run.DenseEngine._check

    def return_once(self):
        _, warm, _, now, *_ = self.stage
        if len(warm.seen.counts) > 3 or not self._adapt(warm, now.trials, 0.1):
            check(self)

    monkeypatch.setattr(run.DenseEngine, "_check", return_once)
    watch = Watch()
    expected = fit("jacobian", watch)
    for share in (0.6, 0.95):
        path = tmp_path / f"{share}.gnm"
        stop("jacobian", path, int(share * watch.calls))
        assert_same(fit("jacobian", checkpoint=path), expected)
        assert_same(gnm.load(path), expected)


@pytest.mark.parametrize("method", ["append", "create"])
def test_ctrl_c_just_after_a_write_does_no_harm(method, tmp_path, eager, monkeypatch):
    path, (expected, _) = tmp_path / "run.gnm", unbroken("jacobian")
    write, lengths = getattr(writer.Writer, method), []

    def interrupted(self, frames):
        frames = list(frames)
        write(self, frames)
        lengths.extend(f["draws"].shape[1] for f in frames if "draws" in f and f["draws"].size)
        if len(lengths) == 2:
            lengths.append(0)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(writer.Writer, method, interrupted)
        if method == "create":
            patch.setattr(saves, "_SPARE", -(2**40))
            rewrite = saves.Compactor.rewrite
            patch.setattr(saves.Compactor, "rewrite", lambda *a: len(lengths) < 2 and rewrite(*a))
        with pytest.raises(KeyboardInterrupt):
            fit("jacobian", checkpoint=path)
    assert_same(fit("jacobian", checkpoint=path), expected)
    assert_same(gnm.load(path), expected)


def test_the_same_call_on_a_finished_run_samples_nothing(tmp_path):
    path, watch = tmp_path / "run.gnm", Watch()
    first = fit("bounds", checkpoint=path)
    again = fit("bounds", watch, checkpoint=path)
    assert_same(again, first)
    assert watch.calls == 2
    assert again.log_evidence() == first.log_evidence() == unbroken("bounds")[0].log_evidence()


def test_a_larger_ess_extends_a_finished_run(tmp_path):
    path, watch = tmp_path / "run.gnm", Watch()
    short = fit("noise groups", checkpoint=path)
    long = fit("noise groups", watch, checkpoint=path, ess=3000)
    assert long.converged and short.ess.min() < 3000 <= long.ess.min()
    np.testing.assert_array_equal(long.draws[:, : short.draws.shape[1]], short.draws)
    assert watch.calls == long.call_count - short.call_count + 2
    assert_same(gnm.load(path), long)
    assert_same(fit("noise groups", checkpoint=path), long)  # a smaller one drops nothing


@pytest.mark.parametrize("budget", [10, 400, 900])
def test_a_larger_budget_goes_on_with_a_run_that_ran_out(budget, tmp_path):
    path = tmp_path / "run.gnm"
    with pytest.warns(gnm.ConvergenceWarning):
        cut = fit(checkpoint=path, ess=1000, max_calls=budget)
        assert_same(gnm.load(path), cut)
        assert_same(fit(checkpoint=path, ess=1000, max_calls=budget), cut)
    assert fit(checkpoint=path, ess=1000).converged


def test_without_a_seed_the_file_gives_the_random_state(tmp_path):
    stop("jacobian", tmp_path / "run.gnm", call_in("jacobian", "optimising"))
    post = fit("jacobian", checkpoint=tmp_path / "run.gnm", seed=None)
    assert_same(post, unbroken("jacobian")[0])


@pytest.mark.parametrize("error", [Stop, KeyboardInterrupt])
def test_an_exception_carries_the_draws_so_far(error, tmp_path):
    path, (expected, _) = tmp_path / "run.gnm", unbroken("differences")
    raised = stop("differences", path, call_in("differences", "sampling", 1.0), error)
    length = raised.posterior.draws.shape[1]
    assert length and not raised.posterior.converged
    np.testing.assert_array_equal(raised.posterior.draws, expected.draws[:, :length])
    np.testing.assert_array_equal(gnm.load(path).draws, raised.posterior.draws)
    assert ("raised this at parameters [" in str(raised.__notes__)) == (error is Stop)


def test_a_checkpoint_opens_in_every_phase(tmp_path, eager):
    path, seen, watch = tmp_path / "run.gnm", [], Watch()
    moments = [call_in("noise groups", phase, 1.0) for phase in PHASES]

    def look():
        watch()
        if watch.calls in moments:
            seen.append(gnm.load(path))

    post = fit("noise groups", look, checkpoint=path)
    assert_same(post, unbroken("noise groups")[0])
    for early, phase in zip(seen, PHASES, strict=True):
        length = early.draws.shape[1]
        assert not early.converged and phase in str(early) and early.names == post.names
        np.testing.assert_array_equal(early.draws, post.draws[:, :length])
        np.testing.assert_array_equal(early.noise, post.noise[:, :length])
    assert length and np.isfinite(early.ess).all()


def other_y():
    y = Y.copy()
    y[7] += 1e-4
    return y


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"ydata": other_y()}, "model or data"),
        ({"xdata": T[:-1], "ydata": Y[:-1]}, "model or data"),
        ({"sigma": 0.11}, "model or data"),
        ({"f": lambda t, height, rate: height / (1 + rate * t)}, "model or data"),
        # This one agrees with the first at the start.
        ({"f": lambda t, height, rate: decay(t, height**2, rate)}, "model or data"),
        ({"f": lambda t, a, b: decay(t, a, b)}, "parameter names"),
        ({"p0": [2, 1]}, "start"),
        ({"noise": "infer"}, "noise or groups"),
        ({"bounds": (0, 10)}, "bounds"),
        ({"prior": ([0, 0], np.eye(2))}, "prior"),
        ({"starts": [[2, 2]]}, "starts"),
        ({"starts": 0}, r"starts \(given or not\)"),
        ({"seed": 2}, "seed"),
        ({"chains": 5}, "chains"),
    ],
)
def test_the_checkpoint_of_another_fit_is_refused_and_left(change, what, tmp_path):
    path = tmp_path / "run.gnm"
    call = {"f": decay, "xdata": T, "ydata": Y, "p0": [1, 1], "sigma": 0.1, "seed": 1, "ess": 100}
    first = gnm.fit(**call, vectorized=True, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.gnm .* differs in its {what}\."):
        gnm.fit(**{**call, **change}, checkpoint=path)
    assert path.read_bytes() == before
    same = gnm.fit(**call, checkpoint=path, chains=len(first.draws))
    np.testing.assert_array_equal(same.draws, first.draws)


def test_a_model_that_differs_by_rounding_resumes(tmp_path):
    path, watch = tmp_path / "run.gnm", Watch()
    first = gnm.fit_residuals(banana, [-1, 2], ess=100, seed=1, checkpoint=path)
    again = gnm.fit_residuals(
        lambda x: watch() or banana(x) * (1 + 1e-14), [-1, 2], ess=100, checkpoint=path
    )
    np.testing.assert_array_equal(again.draws, first.draws)
    assert watch.calls == 2


def assert_identical(new, old, where="Stage"):
    assert type(new) is type(old), f"{where} comes back as {type(new)}, not {type(old)}"
    if dataclasses.is_dataclass(old):
        assert_identical(list(vars(new).values()), list(vars(old).values()), where)
    elif isinstance(old, tuple | list):
        names = getattr(old, "_fields", range(len(old)))
        for name, a, b in zip(names, new, old, strict=True):
            assert_identical(a, b, f"{where}.{name}")
    else:
        np.testing.assert_array_equal(new, old, err_msg=where, strict=True)
        assert getattr(old, "flags", None) is None or old.flags.c_contiguous, where


def through_a_file(stage):
    stored = b"".join(codec.encode(engine_state.flatten(list(stage))))
    return run.Stage(*engine_state.rebuild(codec.decode(stored)))


def funnel(x):
    return np.column_stack([x[:, 0], x[:, 1:] * np.exp(-x[:, :1]), np.exp(x[:, 0] / 2)])


def many(x):
    return np.concatenate([x + 0.3 * np.sin(x), np.tanh(x[:, 1:] - x[:, :-1])], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: fit("starts"),
        lambda: fit("jacobian", ess=2000),
        lambda: gnm.fit_residuals(funnel, np.ones(3), vectorized=True, seed=1, max_calls=30_000),
        lambda: gnm.fit_residuals(many, np.ones(30), vectorized=True, seed=1, ess=100),
    ],
)
def test_every_stage_survives_a_file_and_is_never_changed_later(make, monkeypatch):
    """A save may come long after its unit, so later units must not write into its arrays."""
    units, stages = driver.units, []

    def checked(self):
        for _ in units(self):
            stages.append((through_a_file(self.stage), self.stage))
            yield

    monkeypatch.setattr(driver, "units", checked)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        make()
    assert stages[-1][1].sampling is not None
    for copy, stage in stages:
        assert_identical(copy, stage)


def test_a_record_from_outside_the_engine_is_named():
    class Stranger(NamedTuple):
        size: int

    with pytest.raises(TypeError, match=r"cannot hold .*Stranger"):
        engine_state.flatten([Stranger(1)])


def test_old_journals_do_not_pile_up_in_the_file(tmp_path, eager, monkeypatch):
    last, path, sizes = [], tmp_path / "run.gnm", []
    for spare in (2**40, 0):
        monkeypatch.setattr(saves, "_SPARE", spare)
        post = fit("vectorized", lambda: sizes.append(size_of(path)), checkpoint=path, ess=20_000)
        assert_same(gnm.load(path), post)
        assert not any("calls" in frame for frame in frames_of(path))
        last.append(sizes[-1])
        path.unlink()
    assert last[1] < last[0]


def size_of(path):
    return path.stat().st_size if path.exists() else 0
