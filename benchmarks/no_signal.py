"""How often does the plain call find a signal in pure noise? Beside `curve_fit`, from one guess.

A detection is a 95% interval of the amplitude that leaves out zero, so chance allows 5%.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from scipy.optimize import curve_fit

import gnm
from benchmarks import common
from benchmarks.models.model import Array

X = np.linspace(0, 10, 50)
CURVES = {
    "decay": (lambda x, a, rate, level: level + a * np.exp(-rate * x), [1, 1, 0]),
    "peak": (lambda x, a, c, w, level: level + a * np.exp(-(((x - c) / w) ** 2)), [1, 5, 1, 0]),
    "wave": (lambda x, a, w, phase, level: level + a * np.sin(w * x + phase), [1, 3, 0.5, 0]),
    "step": (lambda x, a, c, w, level: level + a * np.tanh((x - c) / w), [1, 5, 1, 0]),
}


def noise(dataset: int) -> Array:
    return np.random.default_rng([1, dataset]).normal(0, 0.2, len(X))


def detection(name: str, dataset: int) -> tuple[bool, bool, int]:
    """Whether gnm converges, whether it then detects a signal, and its calls."""
    f, p0 = CURVES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = gnm.fit(f, X, noise(dataset), p0, seed=dataset, vectorized=True, progress=False)
    low, high = post.summary().to_pandas().loc["a", ["2.5%", "97.5%"]]
    return post.converged, post.converged and not low < 0 < high, post.call_count


def detection_by_curve_fit(name: str, dataset: int) -> bool:
    f, p0 = CURVES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            best, covariance = curve_fit(f, X, noise(dataset), p0)
        except RuntimeError:
            return False
    return bool(best[0] ** 2 > 2.01**2 * covariance[0, 0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=common.count, default=25)
    datasets, rows = range(parser.parse_args().datasets), []
    for name in CURVES:
        converged, found, calls = np.array([detection(name, i) for i in datasets]).T
        peer = sum(detection_by_curve_fit(name, i) for i in datasets)
        cells = converged.sum(), found.sum(), peer, common.number(np.median(calls))
        rows.append([name, len(datasets), *cells])
    header = ["Curve", "Runs", "Converged", "Detections", "By curve_fit", "Median calls"]
    common.print_table("Pure noise", header, rows)


if __name__ == "__main__":
    main()
