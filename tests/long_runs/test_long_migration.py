"""What release 0.1 wrote opens whole and goes on, and no stored draw is destroyed."""

import json
import pickle
import runpy
import shutil

import numpy as np
import pytest
from long_cases import ROOT, Stop, Watch, assert_same, thesis_banana

import gnm
from monte_carlo import assert_matches, cells, on_grid

DATA = ROOT / "tests" / "data"
OLD = runpy.run_path(str(DATA / "make_checkpoints.py"))


def copy_of(name, tmp_path):
    path = tmp_path / "run.gnm"
    shutil.copy(DATA / f"0.1_{name}.gnm", path)
    return path, gnm.load(path)


def exact():
    def log_p(height, rate):
        curve = height[..., None] * np.exp(-rate[..., None] * OLD["T"])
        return -6 * np.log(((curve - OLD["Y"]) ** 2).sum(axis=-1))

    return on_grid(log_p, cells(2, 4, 300), cells(0.4, 0.8, 300))


def assert_begins_with(post, old):
    np.testing.assert_array_equal(post.draws[:, : old.draws.shape[1]], old.draws)
    np.testing.assert_array_equal(post.noise[:, : old.draws.shape[1]], old.noise)


def test_a_finished_checkpoint_returns_its_draws_and_is_left_as_it_is(tmp_path):
    (path, old), watch = copy_of("finished", tmp_path), Watch()
    post = OLD["decay"](watch, checkpoint=path)
    assert_same(post, old)
    assert post.converged and watch.calls == 2
    assert path.read_bytes() == (DATA / "0.1_finished.gnm").read_bytes()
    assert post.log_evidence()[0] == pytest.approx(
        OLD["decay"](ess=2000).log_evidence()[0], abs=0.1
    )


@pytest.mark.parametrize("name", ["finished", "optimising", "warming_up", "sampling"])
def test_a_checkpoint_goes_on_to_a_right_result(name, tmp_path):
    path, old = copy_of(name, tmp_path)
    assert bool(old.draws.size) == (name in ("finished", "sampling"))
    post = OLD["decay"](checkpoint=path, ess=2000)
    assert_matches(post, exact(), runs=4)
    assert_begins_with(post, old)
    assert post.call_count > old.call_count
    assert_same(gnm.load(path), post)
    assert [file.name for file in tmp_path.iterdir()] == ["run.gnm"]


@pytest.mark.parametrize("call", [3, 100, 700, 1500])
def test_a_migration_that_is_stopped_keeps_the_draws(call, tmp_path):
    path, old = copy_of("sampling", tmp_path)
    with pytest.raises(Stop):
        OLD["decay"](Watch(call), checkpoint=path, ess=2000)
    assert_begins_with(gnm.load(path), old)
    post = OLD["decay"](checkpoint=path, ess=2000)
    assert post.converged
    assert_begins_with(post, old)


def test_draws_of_a_wrong_mode_are_set_aside(tmp_path):
    path, old = copy_of("wrong_mode", tmp_path)
    with pytest.warns(UserWarning, match=r"disagree .* kept in .*run\.1\.gnm"):
        post = OLD["wave"](checkpoint=path, ess=1000)
    assert post.converged and abs(post.draws - 1.7).max() < 0.001 < abs(old.draws - 1.7).min()
    np.testing.assert_array_equal(gnm.load(tmp_path / "run.1.gnm").draws, old.draws)
    assert_same(gnm.load(path), post)


def test_the_checkpoint_of_another_fit_is_still_refused(tmp_path):
    path, _ = copy_of("sampling", tmp_path)
    with pytest.raises(ValueError, match="differs in its noise or groups"):
        OLD["decay"](checkpoint=path, groups=[0, 1] * 6)


@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
def test_a_pickled_result_opens_with_its_curve():
    post = pickle.loads((DATA / "0.1_posterior.pickle").read_bytes())
    assert post.converged and "neighbourhood" in str(post)
    assert post.predict([3]).median == pytest.approx(3 * np.median(post.draws))


@pytest.mark.parametrize(
    ("case", "last"), json.loads((DATA / "0.1_chains.json").read_text()).items()
)
def test_the_thesis_sampler_gives_the_same_chain(case, last):
    jagger = gnm.sampler([0.5, 0.5], thesis_banana, chains=len(last), seed=7)
    jagger.prior([0, 0], np.eye(2))
    jagger.static(2, 0.3) if "static" in case else jagger.dynamic(2)
    jagger.sample(40)
    np.testing.assert_allclose(jagger.draws[:, -1], last, rtol=1e-8)
