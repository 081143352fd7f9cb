"""The checkpoints of release 0.2 go on. Those of 0.1 are in long_runs/test_long_migration.py."""

import numpy as np
import pytest
import released_cases as cases
from releases import stored

import gnm
from exact import normal_limit


@pytest.fixture
def copy_of(tmp_path):
    def copy_of(name):
        path = tmp_path / f"{name}.gnm"
        path.write_bytes(stored("0.2")[path.name])
        return path

    return copy_of


@pytest.mark.parametrize("engine", cases.CHECKPOINTS)
def test_a_finished_checkpoint_returns_its_draws(engine, copy_of):
    path = copy_of(f"{engine} finished")
    old = gnm.load(path)
    post = cases.CHECKPOINTS[engine](checkpoint=path)
    for result in (post, gnm.load(path)):
        assert result.converged
        np.testing.assert_array_equal(result.draws, old.draws)
        np.testing.assert_array_equal(result.noise, old.noise)
    assert np.isfinite([*post.log_evidence(max_calls=2000), *post.predict(draws=50).median]).all()


@pytest.mark.parametrize("stage", [pytest.param("early", marks=pytest.mark.slow), "late"])
@pytest.mark.parametrize("engine", cases.CHECKPOINTS)
def test_an_unfinished_checkpoint_goes_on_to_the_same_posterior(engine, stage, copy_of):
    path = copy_of(f"{engine} {stage}")
    old, finished = gnm.load(path), gnm.load(copy_of(f"{engine} finished"))
    assert not old.converged
    post = cases.CHECKPOINTS[engine](checkpoint=path)
    assert post.converged
    error = finished.std * np.sqrt(1 / post.ess + 1 / finished.ess)
    assert (abs(post.mean - finished.mean) < normal_limit(6 * len(error)) * error).all()
    np.testing.assert_array_equal(gnm.load(path).draws, post.draws)
