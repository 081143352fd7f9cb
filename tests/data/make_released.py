"""Write a release's pickles and checkpoints, and the answers that they must give, to one archive.

    PYTHONPATH=<the release>:tests/released python tests/data/make_released.py <archive> [live]

0.1_released.tar.xz was written by commit 844dbe5 and 0.2_released.tar.xz by 7427996, under Python
3.10 with NumPy 1.26.0 and SciPy 1.11.1, whose pickles all later versions read. They are never
written again. With `live` it writes the cases that the slow tests make for themselves.
"""

import contextlib
import io
import json
import pickle
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import released_cases as cases

import gnm

SECOND = hasattr(gnm, "noise")


def posteriors(makers):
    for name, make in makers.items():
        try:
            post = make()
        except ImportError:
            continue
        yield f"{name}.pickle", pickle.dumps(post, protocol=4)
        yield f"{name}.json", json.dumps(cases.answers(post, pointwise=SECOND)).encode()


def samplers():
    for name, make in cases.SAMPLERS.items():
        yield f"sampler {name}.pickle", pickle.dumps(make(), protocol=4)
    yield "thesis function.pickle", pickle.dumps(cases.function(), protocol=4)


def checkpoints(folder):
    for name, make in cases.CHECKPOINTS.items():
        path, calls = Path(folder, f"{name} finished.gnm"), []
        cases.WATCHERS[:] = [lambda calls=calls: calls.append(None)]
        assert make(checkpoint=path).converged
        yield path.name, path.read_bytes()
        for stage, stop in [("early", len(calls) // 3), ("late", len(calls) - 1)]:
            path, left = Path(folder, f"{name} {stage}.gnm"), iter(range(stop - 1))
            cases.WATCHERS[:] = [lambda left=left: next(left, None) is None and interrupt()]
            with contextlib.suppress(KeyboardInterrupt):
                make(checkpoint=path)
            yield path.name, path.read_bytes()


def interrupt():
    raise KeyboardInterrupt


def main(path, live=False):
    warnings.simplefilter("ignore")
    first, second = (cases.FIRST_LIVE, cases.SECOND_LIVE) if live else (cases.FIRST, cases.SECOND)
    files = dict(posteriors(first | second if SECOND else first))
    if not live:
        files |= samplers()
    if SECOND and not live:
        with tempfile.TemporaryDirectory() as folder:
            files |= checkpoints(folder)
    with tarfile.open(path, "w:xz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


if __name__ == "__main__":
    main(*sys.argv[1:])
