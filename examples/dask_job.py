"""Fit a curve with the model evaluated on a Dask cluster. Run it again to resume."""

from __future__ import annotations

import argparse

import numpy as np

import gnm


def decay(t: np.ndarray, height: float, rate: float) -> np.ndarray:
    """Stands in for a model that is slow enough to need a cluster."""
    return height * np.exp(-rate * t)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", help="its address (default: two workers on this machine)")
    parser.add_argument("--checkpoint", default="dask_job.gnm", help="default: %(default)s")
    parser.add_argument("--ess", type=int, default=1000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    options = parser.parse_args()

    from distributed import Client

    t = np.linspace(0, 4, 50)
    y = decay(t, 3.0, 0.8) + np.random.default_rng(0).normal(0, 0.05, len(t))
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(options.scheduler) if options.scheduler else Client(**local) as client:
        post = gnm.fit(
            decay,
            t,
            y,
            p0=[1, 1],
            sigma=0.05,
            ess=options.ess,
            seed=options.seed,
            executor=client.get_executor(),
            checkpoint=options.checkpoint,
            progress=True,
        )
    print(post)


if __name__ == "__main__":
    main()
