"""What the releases pickled opens whole, and gives the answers that it gave then."""

import copy
import functools
import json
import os
import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import released_cases as cases
from releases import COMMITS, DATA, ROOT, contents, source, stored

import gnm
from exact import normal_limit

pytestmark = pytest.mark.filterwarnings(
    "error:the pickled result has opened without",
    "ignore:numpy.core:DeprecationWarning",
    "ignore:the evidence counts one copy",
)

STORED = [("0.1", name) for name in cases.FIRST]
STORED += [("0.2", name) for name in cases.FIRST | cases.SECOND]
LIVE = [("0.1", name) for name in cases.FIRST_LIVE]
LIVE += [("0.2", name) for name in cases.FIRST_LIVE | cases.SECOND_LIVE]


def opened(archive, name):
    return pickle.loads(archive[f"{name}.pickle"])


def assert_whole(archive, name, post):
    then, now = json.loads(archive[f"{name}.json"]), cases.answers(post)
    assert post.names[0].partition("[")[0] in post.summary()
    for question in ("mean", "log likelihood", "bands", "new bands"):
        if then[question] is not None:
            np.testing.assert_allclose(now[question], then[question], 1e-6, 1e-9, err_msg=question)
    if then["evidence"] is not None:
        (old, old_error), (new, error) = then["evidence"][::2], now["evidence"][::2]
        assert abs(new - old) < normal_limit(len(STORED + LIVE)) * np.hypot(error, old_error)
    assert np.isfinite(now["log likelihood"]).all()
    assert then["bands"] or then["evidence"]
    return then


def assert_plots(post):
    try:
        assert post.plot_fit().axes
    finally:
        plt.close("all")


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_result_gives_its_answers(release, name):
    assert_whole(stored(release), name, opened(stored(release), name))


@pytest.mark.parametrize(("release", "name"), [("0.1", "groups"), ("0.2", "local")])
def test_a_result_plots_and_can_be_pickled_and_saved_again(release, name, tmp_path):
    post = pickle.loads(pickle.dumps(opened(stored(release), name)))
    assert_whole(stored(release), name, post)
    assert_plots(post)
    post.save(tmp_path / "post.gnm")
    assert gnm.load(tmp_path / "post.gnm").summary() == post.summary()


def test_the_first_release_gains_a_log_likelihood():
    post = opened(stored("0.1"), "known")
    curves = cases.decay(cases.T, post["height"][:, None], post["rate"][:, None])
    expected = cases.stats.norm(curves, 0.1).logpdf(cases.Y).mean(axis=0)
    np.testing.assert_allclose(cases.answers(post)["log likelihood"][::2], expected)


@pytest.mark.parametrize("release", COMMITS)
def test_the_draws_open_where_the_model_is_missing(release, monkeypatch):
    monkeypatch.delattr(cases, "decay")
    with pytest.warns(UserWarning, match="opened without its model"):
        post = opened(stored(release), "known")
    assert post.draws.size and "height" in post.summary()


@pytest.mark.parametrize("name", cases.SAMPLERS)
@pytest.mark.parametrize("release", COMMITS)
def test_a_sampler_goes_on_as_if_it_had_never_been_pickled(release, name):
    jagger = opened(stored(release), f"sampler {name}")
    twin = pickle.loads(pickle.dumps(jagger))
    expected = cases.go_on(cases.SAMPLERS[name]())
    np.testing.assert_allclose(cases.go_on(jagger), expected, rtol=1e-7)
    np.testing.assert_allclose(cases.go_on(twin), expected, rtol=1e-7)


@pytest.mark.parametrize("release", COMMITS)
def test_a_sampler_runs_and_saves(release, tmp_path):
    jagger, other = opened(stored(release), "sampler one"), cases.sampler(steps=0)
    jagger.sample(5, safe=tmp_path / "chain.gnm")
    other.load(tmp_path / "chain.gnm")
    np.testing.assert_array_equal(other.draws, jagger.draws)
    assert jagger.run(ess=100).converged


@pytest.mark.parametrize("release", COMMITS)
def test_a_function_tests_its_jacobian(release):
    function = opened(stored(release), "thesis function")
    twin, expected = copy.deepcopy(function), cases.function().Jtest([0, 0], [1, 1])
    assert function.Jtest([0, 0], [1, 1]) == twin.Jtest([0, 0], [1, 1]) == expected > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["known", "sampler many", "thesis function"])
@pytest.mark.parametrize("release", COMMITS)
def test_a_pickle_opens_in_a_process_that_has_imported_nothing(release, name, tmp_path):
    (path := tmp_path / "pickle").write_bytes(stored(release)[f"{name}.pickle"])
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    run(["-W", "error::UserWarning", "-c", script, path], ROOT)


def run(arguments, package):
    path = os.pathsep.join(map(str, [package, ROOT / "tests" / "released"]))
    environment = os.environ | {"PYTHONPATH": path}
    command = [sys.executable, *arguments]
    result = subprocess.run(command, cwd=package, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@functools.cache
def written_now(release):
    path = source(release) / "live.tar.xz"
    run([DATA / "make_released.py", path, "live"], source(release))
    return contents(path)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), LIVE + STORED)
def test_every_kind_of_result_opens_whole_and_plots(release, name):
    archive = written_now(release) if (release, name) in LIVE else stored(release)
    if f"{name}.pickle" not in archive:
        pytest.skip(f"the library for {name} is not installed")
    post = opened(archive, name)
    if assert_whole(archive, name, post)["bands"]:
        assert_plots(post)
