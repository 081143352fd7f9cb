"""Fit a curve with the model evaluated on MPI ranks. Run it again to resume.

    mpiexec -n 3 python -m mpi4py.futures mpi_job.py

Rank 0 runs the fit, and the other ranks are its workers.
"""

from __future__ import annotations

import argparse

import numpy as np

import gnm


def decay(t: np.ndarray, height: float, rate: float) -> np.ndarray:
    """Stands in for a model that is slow enough to need a cluster."""
    return height * np.exp(-rate * t)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--checkpoint", default="mpi_job.gnm", help="default: %(default)s")
    parser.add_argument("--ess", type=int, default=1000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    options = parser.parse_args()

    from mpi4py.futures import MPIPoolExecutor

    t = np.linspace(0, 4, 50)
    y = decay(t, 3.0, 0.8) + np.random.default_rng(0).normal(0, 0.05, len(t))
    with MPIPoolExecutor() as executor:
        post = gnm.fit(
            decay,
            t,
            y,
            p0=[1, 1],
            sigma=0.05,
            ess=options.ess,
            seed=options.seed,
            executor=executor,
            checkpoint=options.checkpoint,
            progress=True,
        )
    print(post)


if __name__ == "__main__":  # the workers import this file too
    main()
