"""Files that are truncated, altered, foreign or too new get a clear error, and are left alone."""

import contextlib
import copy
import json
import pickle
import warnings
import zipfile

import numpy as np
import pytest
from long_cases import (
    ROOT,
    Stop,
    Watch,
    assert_same,
    assert_same_chains,
    chains,
    finish,
    fit,
    frames_of,
    linux,
    start,
    write_frames,
)

import gnm
from gnm._files import layout


def resume(path):
    return fit("noise groups", checkpoint=path)


def load_chains(path):
    jagger = chains(2, seed=0)
    jagger.load(path)
    return jagger


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    """The bytes of a file of each kind."""
    folder = tmp_path_factory.mktemp("good")
    resume(folder / "checkpoint").save(folder / "posterior")
    chains(2).sample(12, divs=3, safe=folder / "chain")
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]


DAMAGE = {
    "cut in the magic": (lambda data: data[:5], "truncated"),
    "cut in the header": (lambda data: data[:15], "truncated"),
    "cut after the header": (lambda data: data[: layout.START], "truncated"),
    "cut in half": (lambda data: data[: len(data) // 2], "truncated"),
    "last byte lost": (lambda data: data[:-1], "truncated"),
    "header altered": (lambda data: flipped(data, 13), "checksum"),
    "length altered": (lambda data: flipped(data, layout.START + 4), "checksum"),
    "draws altered": (lambda data: flipped(data, len(data) - 20), "checksum"),
    "sent as text": (lambda data: data.replace(b"\r\n", b"\n"), "not a gnm file"),
    "newer": (lambda data: data[:8] + b"\77" + data[9:], "version 63.* newer gnm"),
    "a table": (lambda data: b"t,y\n0,1.5\n", "not a gnm file"),
    "other JSON": (lambda data: b'{"cells": []}', "not a gnm file"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("kind", "use"), [("checkpoint", resume), ("posterior", gnm.load), ("chain", load_chains)]
)
def test_a_bad_file_is_refused_and_left(kind, use, damage, good, tmp_path):
    (spoil, message), path = DAMAGE[damage], tmp_path / "bad.gnm"
    path.write_bytes(data := spoil(good[kind]))
    with pytest.raises(ValueError, match=rf"bad\.gnm .*{message}"):
        use(path)
    assert path.read_bytes() == data and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("kind", "use", "message"),
    [
        ("chain", gnm.load, "sampler.load"),
        ("chain", resume, "sampler.load"),
        ("checkpoint", load_chains, "gnm.load"),
        ("posterior", resume, "not a checkpoint"),
    ],
)
def test_a_file_of_another_kind_says_what_opens_it(kind, use, message, good, tmp_path):
    path = tmp_path / "other.gnm"
    path.write_bytes(good[kind])
    with pytest.raises(ValueError, match=message):
        use(path)
    assert path.read_bytes() == good[kind]


def test_safe_keeps_a_damaged_file_under_another_name(good, tmp_path):
    path = tmp_path / "chain.dat"
    path.write_bytes(good["chain"][:-9])
    jagger = chains(2)
    jagger.sample(4, safe=path)
    assert (tmp_path / "chain.1.dat").read_bytes() == good["chain"][:-9]
    assert_same_chains(load_chains(path), jagger)


def test_an_empty_file_is_a_new_checkpoint_but_no_result(tmp_path):
    path = tmp_path / "run.gnm"
    path.touch()
    with pytest.raises(ValueError, match="is empty"):
        gnm.load(path)
    post = resume(path)
    assert_same(gnm.load(path), post)


def test_a_path_that_cannot_be_written_fails_before_any_work(tmp_path):
    for path, error in [(tmp_path / "no" / "a", FileNotFoundError), (tmp_path, IsADirectoryError)]:
        watch = Watch()
        with pytest.raises(error, match="cannot write"):
            fit(watch=watch, checkpoint=path)
        assert watch.calls == 1


def test_pickles_and_archives_are_not_opened(tmp_path):
    class Creates:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "a").write_bytes(pickle.dumps(Creates()))
    with zipfile.ZipFile(tmp_path / "b", "w") as archive:
        archive.writestr("draws.npy", pickle.dumps(Creates()))
    for name in "ab":
        for use in (gnm.load, load_chains, resume):
            with pytest.raises(ValueError, match="not a gnm file"):
                use(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_save_that_was_cut_anywhere_leaves_the_one_before(tmp_path, monkeypatch):
    """As a killed writer leaves it: the header has not been told of the last save."""
    monkeypatch.setattr("gnm._arrays.trace._FRAME_SIZE", 8)  # saves of several frames
    path, jagger = tmp_path / "chain.dat", chains(2)
    jagger.sample(5, safe=path)
    before = path.read_bytes()
    jagger.sample(5, safe=path)
    tail = path.read_bytes()[len(before) :]
    for cut in [*range(0, len(tail), 41), len(tail) - 1, len(tail)]:
        path.write_bytes(before + tail[:cut])
        loaded = load_chains(path)
        assert loaded.draws.shape[1] == (10 if cut == len(tail) else 5)
        loaded.sample(10 - loaded.draws.shape[1], safe=path)
        assert_same_chains(load_chains(path), jagger)
    assert list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_with_a_damaged_engine_state_loads_but_does_not_resume(tmp_path):
    path = tmp_path / "run.gnm"
    with pytest.raises(Stop):
        fit("noise groups", Watch(resume(None).call_count - 1), checkpoint=path)
    expected, frames = gnm.load(path), frames_of(path)
    for change in (
        lambda frame: frame["engine.cycle"].update(record="gone"),
        lambda frame: frame["engine.cycle"].pop("shares"),
    ):
        changed = copy.deepcopy(frames)
        change([frame for frame in changed if frame.get("engine.cycle")][-1])
        write_frames(path, changed)
        before = path.read_bytes()
        with pytest.raises(ValueError, match="is damaged"):
            resume(path)
        assert path.read_bytes() == before and expected.draws.size
        assert_same(gnm.load(path), expected)


@linux
@pytest.mark.slow
def test_huge_bad_files_are_refused_under_a_memory_cap(good, tmp_path):
    size, body = 2**30, good["posterior"][layout.START :]
    starts = {
        "foreign": b"PK\3\4",
        "json": b'{"rows": [1, 2',
        "cut json": b'{"step_count":0,"n_samples":0,"n_accepted":0,"x":0,"f":0,"chain":[[1',
        "length": layout.header(size) + layout.FRAME.pack(size - 100, 0) + body,
        "claim": layout.header(2**60) + body,
    }
    for name, data in starts.items():
        with open(tmp_path / name, "wb") as file:
            file.write(data)
            file.truncate(size)  # sparse: it takes no room on disk
    text = json.dumps({"kind": "run", "at": 0, "draws": {"$array": "<f8", "shape": [10**4] * 3}})
    write_frames(tmp_path / "shape", [len(text).to_bytes(8, "little") + text.encode()])
    text = "[" * 10**6
    write_frames(tmp_path / "deep", [len(text).to_bytes(8, "little") + text.encode()])
    code = """
        import resource
        fit()
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**27,) * 2)
        for path in Path().iterdir():
            before = path.stat()
            for use in (gnm.load, chains().load, lambda path: fit(checkpoint=path)):
                with pytest.raises(ValueError, match=f"^{path} .* left as it is"):
                    use(path)
            assert (path.stat().st_size, path.stat().st_mtime) == (before.st_size, before.st_mtime)
            print(path)
    """
    assert len(finish(start(code, tmp_path))[0].splitlines()) == 7


def mangled(rng, data):
    at, length = int(rng.integers(len(data))), int(rng.integers(1, 40))
    return [
        lambda: data[:at],
        lambda: data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :],
        lambda: data[:at] + rng.bytes(length) + data[at + length :],
        lambda: data[:at] + rng.bytes(length) + data[at:],
        lambda: data[:at] + data[at + length :],
        lambda: flipped(data, at % 40),
    ][rng.integers(6)]()


@pytest.mark.parametrize("rounds", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kind", "use"), [("checkpoint", gnm.load), ("posterior", gnm.load), ("chain", load_chains)]
)
def test_fuzzed_bytes_are_always_noticed(kind, use, rounds, good, tmp_path):
    rng, path = np.random.default_rng(rounds), tmp_path / "fuzz"
    for _ in range(rounds):
        path.write_bytes(data := mangled(rng, good[kind]))
        if not data.startswith(good[kind]):
            with pytest.raises(ValueError, match=r"fuzz .* left as it is"):
                use(path)


ODD = [None, True, -1, 0, 3, 10**30, 0.5, float("nan"), float("inf"), "", "run", [], [[]], {}]
ODD += [np.zeros(shape) for shape in [(), 0, 2, (2, 2), (0, 3, 2), (10**8, 0, 4), (1, 1, 1)]]
ODD += [np.ones(2, bool), np.ones((2, 4, 2), int), [1, 2], ["a", "b", "c"]]


def mutate(rng, tree, odd=ODD):
    """Replace or remove one node, outside the engine's own state."""
    while True:
        keys = range(len(tree)) if isinstance(tree, list) else list(tree)
        keys = [key for key in keys if not str(key).startswith("engine.")]
        key = keys[rng.integers(len(keys))]
        if not (isinstance(tree[key], list | dict) and tree[key] and rng.random() < 0.85):
            break
        tree = tree[key]
    if rng.random() < 0.15:
        del tree[key]
    else:
        tree[key] = copy.deepcopy(odd[rng.integers(len(odd))])


@contextlib.contextmanager
def refused_or_fine(outcomes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
            outcomes.add("opened")
        except ValueError as error:
            assert "fuzz " in str(error) and "left as it is" in str(error)
            outcomes.add("refused")


@pytest.mark.parametrize("rounds", [150, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["checkpoint", "posterior", "chain"])
def test_fuzzed_content_is_refused_or_usable(kind, rounds, good, tmp_path):
    """The checksums are right here, so the checks of the content are reached."""
    rng, path, outcomes = np.random.default_rng(rounds), tmp_path / "fuzz", set()
    path.write_bytes(good[kind])
    frames = frames_of(path)
    for _ in range(rounds):
        mutate(rng, changed := copy.deepcopy(frames))
        write_frames(path, changed)
        with refused_or_fine(outcomes):
            if kind == "chain":
                jagger = load_chains(path)
                assert jagger.chain.shape[1] == 2 and jagger.step_count.sum() == jagger.n_samples
            else:
                post = gnm.load(path)
                assert post.draws.shape[2] == len(post.names) and str(post)
    assert outcomes == {"opened", "refused"}


def test_fuzzed_json_is_refused_or_usable(tmp_path):
    rng, path, outcomes = np.random.default_rng(0), tmp_path / "fuzz", set()
    text = (ROOT / "tests" / "data" / "thesis_package.json").read_bytes()
    plain = [value for value in ODD if not isinstance(value, np.ndarray)]
    for i in range(400):
        mutate(rng, content := json.loads(text), plain)
        path.write_bytes(json.dumps(content).encode() if i % 2 else mangled(rng, text))
        with refused_or_fine(outcomes):
            jagger = load_chains(path)
            assert np.isfinite(jagger.chain).all() and jagger.step_count.min() >= 0
    assert outcomes == {"opened", "refused"}
