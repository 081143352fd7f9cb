"""A radial-velocity fit of two planets: 400 points, three instruments, 16 parameters.

    python -m benchmarks.planets --seeds 10 --jobs 2

Each instrument has an offset and a jitter. The second planet is a 7-sigma signal, so its
eccentricity is poorly known. Each seed simulates new data.
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import numpy as np

import gnm
from benchmarks import common
from benchmarks.calibration_references import in_parallel
from benchmarks.common import print_table
from benchmarks.models.model import TURN, Array

POINTS = 400
JITTERS = np.array([1.0, 2.0, 3.0])


def orbit(t: Array, period: Any, K: Any, e: Any, omega: Any, longitude: Any) -> Array:
    """`longitude` is the mean longitude at t = 0, which stays defined as e goes to zero."""
    mean = TURN * t / period + longitude - omega
    anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
    for _ in range(7):
        anomaly = anomaly - (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    true = 2 * np.arctan2(
        np.sqrt(1 + e) * np.sin(anomaly / 2), np.sqrt(1 - e) * np.cos(anomaly / 2)
    )
    return K * (np.cos(true + omega) + e * np.cos(omega))


def velocity(x, P1, K1, e1, w1, l1, P2, K2, e2, w2, l2, v0, v1, v2):
    t, instrument = x
    offset = np.where(instrument == 0, v0, np.where(instrument == 1, v1, v2))
    return orbit(t, P1, K1, e1, w1, l1) + orbit(t, P2, K2, e2, w2, l2) + offset


def problem(seed: int) -> dict[str, Any]:
    """The arguments of `gnm.fit`."""
    rng = np.random.default_rng(seed)
    t, instrument = np.sort(rng.uniform(-750, 750, POINTS)), rng.integers(3, size=POINTS)
    sigma = rng.uniform(1, 2.5, POINTS)
    sd = np.hypot(sigma, JITTERS[instrument])
    weak = 7 * np.sqrt(2 / np.sum(sd**-2.0))
    angles = rng.uniform(-np.pi, np.pi, 4)
    truth = [12.3, 20, 0.25, *angles[:2], 87.0, weak, 0.15, *angles[2:], 5, -12, 30]
    x = np.array([t, instrument])
    bounds = {"P1": (12, 12.6), "K1": (0, 50), "P2": (80, 95), "K2": (0, 10)}
    return {
        "f": velocity,
        "xdata": x,
        "ydata": velocity(x, *truth) + rng.normal(0, sd),
        "p0": [12.3, 18, 0.1, angles[0] + 0.3, angles[1], 87.2, 1, 0.1, 0, angles[3], 0, 0, 0],
        "sigma": sigma,
        "noise": "jitter",
        "groups": instrument,
        "bounds": bounds
        | dict.fromkeys(["e1", "e2"], (0, 0.9))
        | dict.fromkeys(["v0", "v1", "v2"], (-100, 100)),
        "periodic": dict.fromkeys(["w1", "l1", "w2", "l2"], TURN),
    }


def run(seed: int) -> list[Any]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = gnm.fit(
            **problem(seed), seed=seed, vectorized=True, progress=False, max_calls=400_000
        )
    eccentricity = f"{post['e2'].mean():.2f} +- {post['e2'].std():.2f}"
    return [seed, post.converged, post.call_count, round(time.perf_counter() - began), eccentricity]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=common.count, default=10)
    parser.add_argument("--jobs", type=common.count, default=1)
    args = parser.parse_args()
    rows = sorted(in_parallel(run, range(args.seeds), args.jobs))
    print_table("Two planets", ["Seed", "Converged", "Calls", "Seconds", "e2"], rows)


if __name__ == "__main__":
    main()
