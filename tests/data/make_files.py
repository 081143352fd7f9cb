"""Write a small file of each kind in the present format, and the values that they must give.

    python tests/data/make_files.py

Files of a released version are never written again: they stand for what users have stored. A new
version of the format gets new files beside them.

thesis_package.json is not made here. gnm 1.1.0 from PyPI saved it, after `sample(12)` and
`burn(2)` on the model below.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import gnm
from gnm._files.layout import VERSION


def banana(x, args):
    return True, [1 - x[0], 3 * (x[1] - x[0] ** 2)], [[-1, 0], [-6 * x[0], 3]]


def chain_values(jagger):
    names = ["draws", "n_samples", "n_accepted", "call_count", "step_count", "max_steps"]
    values = {name: getattr(jagger, name) for name in [*names, "step_size"]}
    return {**values, "density": jagger.posterior([0.2, 0.3])}


def posterior_values(post):
    names = ["names", "fixed", "groups", "draws", "noise", "mode", "converged", "call_count"]
    values = {name: getattr(post, name) for name in names}
    values["modes"] = [[*mode.location, mode.weight, mode.error] for mode in post.modes]
    return values


def write_chain(path):
    jagger = gnm.sampler([0.5, 0.5], banana, chains=2, seed=1)
    jagger.prior([0, 1], [[1, 0.5], [0.5, 2]])
    jagger.static(2, 0.3)
    jagger.sample(8, divs=2, safe=path)
    jagger.burn(3)
    jagger.sample(4, safe=path)
    values = chain_values(jagger)
    jagger.sample(1)
    return {**values, "next_step": jagger.draws[:, -1]}


def fit(look=lambda: None, **options):
    def curve(t, slope, offset):
        look()
        return slope**2 * t + offset

    t = np.linspace(0, 1, 12)
    y = 4 * t + 1 + np.random.default_rng(0).normal(0, 0.1, len(t))
    y[3] = np.nan
    options = {"bounds": (-5, 5), "groups": ["α", "b"] * 6, "starts": [[-2]], **options}  # noqa: RUF001
    return gnm.fit(curve, t, y, [2], fixed={"offset": 1}, ess=50, chains=2, seed=1, **options)


def write_posterior(path):
    post = fit()
    values = {name: getattr(post, name) for name in ("ess", "tail_ess", "rhat")}
    values["log_evidence"] = post.log_evidence()
    post.save(path)
    record = post._record
    values["summary"] = [record.description[3:5], record.notes, record.moves, record.starts]
    return {**posterior_values(post), **values}


def write_checkpoint(path):
    """A run that was stopped at its last call."""
    left = fit().call_count

    def look():
        nonlocal left
        left -= 1
        if not left:
            raise KeyboardInterrupt

    try:
        fit(look, checkpoint=path)
    except KeyboardInterrupt as error:
        values = posterior_values(error.posterior)
    del values["modes"]  # a run weighs them when it ends
    return values


def fits_values(fits):
    names = ["names", "mean", "std", "median", "mode", "status", "converged", "ess", "figure"]
    values = {name: getattr(fits, name) for name in [*names, "noise", "derived"]}
    return {**values, "interval": fits.interval(0.68)}


def write_fits(path):
    t = np.linspace(0, 1, 12)
    y = np.random.default_rng(0).normal(4 * t + 1, 0.1, (2, 2, len(t)))
    derive = {"end": lambda a, b: a + b}
    fits = gnm.fit_each(lambda t, a, b: a + b * t, t, y, derive=derive, seed=1, checkpoint=path)
    return fits_values(fits)


def main():
    warnings.filterwarnings("ignore", "left out 1 of|The table mixes")
    folder, expected = Path(__file__).parent, {}
    writers = {"chain": write_chain, "posterior": write_posterior, "checkpoint": write_checkpoint}
    for kind, write in (writers | {"fits": write_fits}).items():
        path = folder / f"v{VERSION}_{kind}.gnm"
        path.unlink(missing_ok=True)
        expected[kind] = write(path)
    text = json.dumps(expected, default=lambda array: array.tolist())
    (folder / f"v{VERSION}_expected.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
