"""Write checkpoints at several stages, and a pickled result, for the tests of migration.

    python tests/data/make_checkpoints.py

The files named 0.1 were written by commit 844dbe5, and are never written again.
The pickle was written under NumPy 1.26, which cannot read the pickles of NumPy 2.
"""

import contextlib
import operator
import pickle
import warnings
from pathlib import Path

import numpy as np

import gnm

T = np.linspace(0, 4, 12)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.1, len(T))
X = np.linspace(0, 80, 240)
WAVE = np.sin(1.7 * X) + np.random.default_rng(0).normal(0, 0.05, len(X))


def decay(look=lambda: None, **options):
    """Its rate is near a bound, so that the stored chains are in transformed coordinates."""

    def f(t, height, rate):
        look()
        return height * np.exp(-rate * t)

    options = {"ess": 100, "chains": 4, "seed": 1, **options}
    return gnm.fit(f, T, Y, [1, 0.5], bounds=(0, [10, 0.8]), **options)


def wave(**options):
    """Without a search it converges on a wrong frequency."""
    options = {"ess": 100, "chains": 4, "seed": 1, **options}
    return gnm.fit(lambda x, w: np.sin(w * x), X, WAVE, [1], bounds=(0.5, 3), **options)


def stop_at(call, path):
    def look():
        nonlocal call
        call -= 1
        if not call:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        decay(look, checkpoint=path)


def main():
    warnings.simplefilter("ignore")
    stem = Path(__file__).with_name("0.1")
    calls = decay(checkpoint=f"{stem}_finished.gnm").call_count
    for name, call in [("optimising", 10), ("warming_up", calls // 2), ("sampling", calls - 1)]:
        stop_at(call, f"{stem}_{name}.gnm")
    wave(checkpoint=f"{stem}_wrong_mode.gnm")
    post = gnm.fit(operator.mul, [1, 2], [2, 4], sigma=0.1, bounds=(0, 5), ess=50, chains=2, seed=1)
    Path(f"{stem}_posterior.pickle").write_bytes(pickle.dumps(post, protocol=4))


if __name__ == "__main__":
    main()
