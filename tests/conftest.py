"""Settings and fixtures for all tests."""

import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

# Set in the environment, so that they reach the processes that tests start.
os.environ["MPLBACKEND"] = "Agg"
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
threadpool_limits(1)  # a plugin may have loaded NumPy already

collect_ignore = ["data"]  # scripts that write the stored files


@pytest.fixture(scope="session")
def nist_dir():
    """The folder of NIST's nonlinear regression files."""
    folder = os.environ.get("GNM_NIST_DIR")
    if not folder:
        pytest.skip("set GNM_NIST_DIR to the folder of NIST's nonlinear regression files")
    return Path(folder)
