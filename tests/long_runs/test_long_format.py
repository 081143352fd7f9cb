"""What users have stored opens, whole."""

import json
import re
import runpy
import shutil

import numpy as np
import pytest
from long_cases import ROOT, assert_same_chains, chains, fit, frames_of

import gnm
from gnm._engine import record
from gnm._files import engine_state, layout, run_file

DATA = ROOT / "tests" / "data"
MAKER = runpy.run_path(str(DATA / "make_files.py"))
VERSIONS = range(1, layout.VERSION + 1)
EXPECTED = {v: json.loads((DATA / f"v{v}_expected.json").read_text()) for v in VERSIONS}
PACKAGE = json.loads((DATA / "thesis_package.json").read_text())


def assert_values(found, expected):
    found = json.loads(json.dumps(found, default=lambda array: array.tolist()))
    assert found == {name: expected[name] for name in found}


def test_the_present_version_has_its_files():
    assert len(list(DATA.glob(f"v{layout.VERSION}_*"))) == 5


@pytest.mark.parametrize("version", VERSIONS[3:])
def test_stored_maps_open(version):
    found = MAKER["fits_values"](gnm.load(DATA / f"v{version}_fits.gnm"))
    assert_values(found, EXPECTED[version]["fits"])


@pytest.mark.parametrize("version", VERSIONS)
def test_a_chain_opens_and_goes_on(version, tmp_path):
    expected, jagger = EXPECTED[version]["chain"], gnm.sampler([0, 0], MAKER["banana"])
    path = shutil.copy(DATA / f"v{version}_chain.gnm", tmp_path)
    jagger.load(path)
    values = MAKER["chain_values"](jagger)
    assert values.pop("density") == pytest.approx(expected["density"], rel=1e-12)
    assert_values(values, expected)
    jagger.sample(1, safe=path)
    np.testing.assert_allclose(jagger.draws[:, -1], expected["next_step"], rtol=1e-9)
    again = chains()
    again.load(path)
    assert_same_chains(again, jagger)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_posterior_opens(version):
    expected, post = EXPECTED[version]["posterior"], gnm.load(DATA / f"v{version}_posterior.gnm")
    values, own = MAKER["posterior_values"](post), post._record
    values.update(ess=post.ess, tail_ess=post.tail_ess, rhat=post.rhat)
    values["log_evidence"] = post.log_evidence()
    values["summary"] = [own.description[3:5], own.notes, own.moves, own.starts]
    assert_values(values, expected)
    assert values.keys() == expected.keys()
    assert len(post.modes) == 2 and post.noise.size and "slope" in str(post)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_checkpoint_opens_without_the_engine(version, monkeypatch):
    monkeypatch.delattr("gnm._files.engine_state.rebuild")
    expected, post = EXPECTED[version]["checkpoint"], gnm.load(DATA / f"v{version}_checkpoint.gnm")
    values = MAKER["posterior_values"](post)
    assert_values({name: values[name] for name in expected}, expected)
    assert post.draws.size and np.isfinite(post.ess).all() and "had not finished" in str(post)


def test_a_file_holds_every_field_of_a_result():
    """A new field needs a key in `run_file`, a default for older files, and a row in the docs."""
    fields = [kind._fields for kind in (record.Record, record.Description, record.Verdict)]
    stored = run_file.stored(gnm.load(DATA / "v1_posterior.gnm")._record)
    elsewhere = {"description", "verdict", "draws", "noise"}
    assert set().union(*fields) - elsewhere == stored.keys() - {"call_count"} | {"calls"}
    assert len(record.Mode._fields) == len(record.MoveUse._fields) == 3


def test_the_docs_name_every_key_and_their_reader_works(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "format.md").read_text()
    chains().save(tmp_path / "a")
    fit(checkpoint=tmp_path / "b")
    frames = frames_of(tmp_path / "a") + frames_of(tmp_path / "b")
    keys = {key for frame in frames for key in [*frame, *frame.get("result", [])]}
    assert not [key for key in keys if f"`{key}`" not in page]
    for name, (_, fields) in engine_state.RECORDS.items():
        assert f"| `{name}` | {', '.join(f'`{key}`' for key in fields.split())} |" in page

    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["read_draws"](DATA / "v1_chain.gnm").tolist() == EXPECTED[1]["chain"]["draws"]
    draws = names["read_draws"](DATA / "v1_checkpoint.gnm")
    assert draws[:, :, :1].tolist() == EXPECTED[1]["checkpoint"]["draws"]


@pytest.mark.parametrize("before", ["any step", "a new prior"])
def test_a_sampler_saved_before_it_has_its_gaussians(before, tmp_path):
    jagger, loaded = chains(2), chains(seed=9)
    if before == "a new prior":
        jagger.sample(3)
        jagger.prior([1, 1], np.eye(2))
    jagger.save(tmp_path / "a")
    loaded.load(tmp_path / "a")
    jagger.sample(5)
    loaded.sample(5)
    assert_same_chains(loaded, jagger)


@pytest.mark.parametrize("steps", [0, 3, None])
def test_the_chain_of_another_model_is_refused(steps, tmp_path):
    path, jagger = DATA / "thesis_package.json", chains()
    if steps is not None:
        jagger.sample(steps)
        jagger.save(path := tmp_path / "a")
    for x_0, message in [([0, 0], "another model"), ([0, 0, 0], "2 parameters, not 3")]:
        other = gnm.sampler(x_0, lambda x, _: (True, x, np.eye(len(x))), seed=1)
        other.sample(2)
        with pytest.raises(ValueError, match=message):
            other.load(path)
        assert len(other.chain) == 2


@pytest.mark.parametrize(
    ("encoding", "layout"),
    [("ascii", None), ("utf-8-sig", {"indent": 2}), ("utf-16", {"sort_keys": True})],
)
def test_a_json_file_of_the_thesis_package_loads_and_goes_on(encoding, layout, tmp_path):
    path, jagger = tmp_path / "chain.dat", chains()
    text = (DATA / "thesis_package.json").read_text()
    path.write_text(
        text if layout is None else f"\r\n{json.dumps(PACKAGE, **layout)}\r\n", encoding
    )
    before = path.read_bytes()
    jagger.load(path)
    assert jagger.chain.tolist() == PACKAGE["chain"] and len(jagger.chain) == 10
    assert (jagger.n_samples, jagger.n_accepted) == (12, 10)
    assert jagger.step_count.tolist() == PACKAGE["step_count"] == [2, 8, 1, 1]

    fresh = gnm.sampler(np.ravel(PACKAGE["x"]), MAKER["banana"], seed=3)
    fresh.prior([0, 0], np.eye(2))
    fresh.sample(5)
    jagger.sample(5, safe=path)
    np.testing.assert_array_equal(jagger.chain[10:], fresh.chain)
    assert jagger.n_samples == 17 and (tmp_path / "chain.1.dat").read_bytes() == before


def test_a_json_file_from_before_the_first_step(tmp_path):
    empty = {"chain": [], "step_count": [], "n_samples": 0, "n_accepted": 0}
    (tmp_path / "a").write_text(json.dumps({**PACKAGE, **empty}))
    jagger = chains()
    jagger.load(tmp_path / "a")
    jagger.sample(3)
    assert jagger.n_samples == len(jagger.chain) == 3


@pytest.mark.parametrize("cut", [100, -1])
def test_a_truncated_json_file_is_refused(cut, tmp_path):
    (tmp_path / "a").write_bytes((DATA / "thesis_package.json").read_bytes()[:cut])
    with pytest.raises(ValueError, match="truncated"):
        chains().load(tmp_path / "a")
