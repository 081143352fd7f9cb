"""Small fits, and ways to stop them, for the tests of long runs."""

import os
import subprocess
import sys
import textwrap
import time
import zlib
from pathlib import Path

import numpy as np
import pytest

import gnm
from gnm._files import codec, layout, reader

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
T = np.linspace(0, 4, 12)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.1, len(T))

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and Linux's limits")


class Stop(Exception):
    """What a watched model raises."""


class Watch:
    """Counts the calls of a model, and raises at one of them."""

    def __init__(self, stop_at=None, error=Stop):
        self.calls, self.stop_at, self.error = 0, stop_at, error

    def __call__(self):
        self.calls += 1
        if self.calls == self.stop_at:
            raise self.error


def nothing():
    pass


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def banana(x):
    return np.array([1 - x[0], 3 * (x[1] - x[0] ** 2)])


def banana_jacobian(x):
    return np.array([[-1, 0], [-6 * x[0], 3]])


def thesis_banana(x, watch):
    (watch or nothing)()
    return True, banana(x), banana_jacobian(x)


def chains(count=1, seed=3, watch=None):
    jagger = gnm.sampler([0.5, 0.5], thesis_banana, watch, chains=count, seed=seed)
    jagger.prior([0, 0], np.eye(2))
    return jagger


def _curve(watch, options, **own):
    def f(t, height, rate):
        watch()
        return decay(t, height, rate)

    return gnm.fit(f, T, **{"ydata": Y, "p0": [1, 1], **own, **options})


def _residuals(watch, options, fun=banana, **own):
    def watched(x):
        watch()
        return fun(x)

    return gnm.fit_residuals(watched, **{"x0": [-1, 1], **own, **options})


def _scipy_priors(watch, options):
    from scipy import stats

    prior = {"height": stats.lognorm(1.0, scale=2), "rate": stats.uniform(0, 3)}
    return _curve(watch, options, sigma=0.3, noise="infer", prior=prior)


def _sampler_run(watch, options):
    jagger = chains(seed=options.pop("seed"), watch=watch)
    jagger.dynamic(2)
    return jagger.run(**options)


CASES = {
    "differences": lambda w, o: _curve(w, o, sigma=0.1),
    "jacobian": lambda w, o: _residuals(w, o, jac=banana_jacobian),
    "bounds": lambda w, o: _curve(w, o, sigma=0.1, p0=[1, 0.5], bounds=([0, 0], [10, 0.8])),
    "noise groups": lambda w, o: _curve(w, o, groups=["a", "b"] * 6),
    "scipy priors": _scipy_priors,
    "starts": lambda w, o: _residuals(
        w, o, lambda x: [5 * (x[0] ** 2 - 4), x[1]], bounds=(-5, 5), starts=8
    ),
    "vectorized": lambda w, o: _curve(w, o, sigma=0.1, vectorized=True),
    "sampler.run": _sampler_run,
}


def fit(case="differences", watch=nothing, **options):
    return CASES[case](watch, {"ess": 300, "seed": 1, **options})


def assert_same(post, expected):
    np.testing.assert_array_equal(post.draws, expected.draws)
    np.testing.assert_array_equal(post.noise, expected.noise)
    assert post.call_count == expected.call_count
    assert str(post) == str(expected)


def assert_same_chains(jagger, expected):
    np.testing.assert_array_equal(jagger.draws, expected.draws)
    np.testing.assert_array_equal(jagger.step_count, expected.step_count)
    assert jagger.call_count == expected.call_count


def frames_of(path):
    return [frame for frame, _ in reader.read_frames(path)]


def write_frames(path, frames):
    """A file with right checksums, whatever its frames hold. A frame may be bytes."""
    body = b""
    for frame in frames:
        payload = frame if isinstance(frame, bytes) else b"".join(codec.encode(frame))
        body += layout.FRAME.pack(len(payload), zlib.crc32(payload)) + payload
    path.write_bytes(layout.header(layout.START + len(body)) + body)


def environment(**more):
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(HERE)]), **more}


def start(code, folder, **options):
    """Run code in a new process and process group, with this module's names at hand."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.Popen(
        [sys.executable, "-c", "from long_cases import *\n" + textwrap.dedent(code)],
        cwd=folder,
        text=True,
        start_new_session=True,
        **{"env": environment(), **options},
    )


def finish(process, status=0):
    """What the process printed. The timeout only keeps a hang from stopping the suite."""
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out, err


def wait_for(condition):
    for _ in range(6000):
        if result := condition():
            return result
        time.sleep(0.02)
    raise AssertionError("it never happened")


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def require(available, what):
    """CI installs everything, so there a missing package is a failure."""
    if not available:
        if os.environ.get("CI"):
            pytest.fail(f"{what} is missing")
        pytest.skip(f"needs {what}")
