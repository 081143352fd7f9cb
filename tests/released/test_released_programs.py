"""The manuals and the examples of the releases run on today's code."""

import re
import runpy
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from releases import COMMITS, source

import gnm
from test_docs import blocks

pytestmark = pytest.mark.slow

PAGES = {
    "0.1": "fitting format from-curve-fit from-emcee from-lmfit index long-runs "
    "modes-and-evidence results thesis-guide",
    "0.2": "comparing-models convergence costly-models fitting format long-runs many-sets noise "
    "other-libraries thesis-guide tutorial",
}
# The thesis examples take fewer steps than by default.
OPTIONS = {
    "exponential_time_series": "--samples 4e3 --chains 100 --burn 20",
    "simple_2d": "--samples 1e3",
    "well": "--samples 1e3 --burn 10 --compare",
}
# Release 0.1's other examples are those of 0.2, to the letter.
EXAMPLES = {
    "0.1": "epidemic_ode global_fit how_many_exponentials simple_2d",
    "0.2": "dask_job epidemic_ode exponential_time_series global_fit heat_equation "
    "how_many_exponentials line_with_outliers mpi_job photon_counts population quickstart "
    "simple_2d ten_line_fit well",
}
SCRIPTS = [(release, name) for release, names in EXAMPLES.items() for name in names.split()]


class Cluster(ThreadPoolExecutor):
    """Threads in place of Dask and MPI, which have their own tests."""

    def __init__(self, **options):
        super().__init__(2)

    def get_executor(self):
        return self


def script(release, name):
    return source(release) / "examples" / f"{name}.py"


def pages(release):
    return ["README.md", *(f"docs/{name}.md" for name in PAGES[release].split())]


def is_public(block):
    return not re.search(r"\bgnm\._", block)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("release", COMMITS)
def test_no_program_is_left_out(release):
    root = source(release)
    found = [root / "README.md", *root.glob("docs/*.md")]
    runnable = {page for page in found if any(map(is_public, blocks(page)))}
    assert runnable == {root / page for page in pages(release)}
    run = {script(*pair).read_bytes() for pair in SCRIPTS}
    assert all(path.read_bytes() in run for path in root.glob("examples/[!_]*.py"))


@pytest.mark.parametrize(("release", "page"), [(r, page) for r in COMMITS for page in pages(r)])
def test_a_page_of_the_manual_runs(release, page):
    """A block must converge, unless a comment in it says "# warns"."""
    path, namespace = source(release) / page, {"__name__": "__main__"}
    for block in filter(is_public, blocks(path)):
        with warnings.catch_warnings():
            action = "ignore" if "# warns" in block else "error"
            warnings.simplefilter(action, gnm.ConvergenceWarning)
            # The one refusal that the default prior has turned into an answer.
            block = block.replace("[1, 1, 1], seed=1)  # warns", '[1, 1, 1], prior="flat", seed=1)')
            exec(compile(block, str(path), "exec"), namespace)


@pytest.mark.filterwarnings("ignore:the chain is too short", "error:Not converged")
@pytest.mark.parametrize(("release", "name"), SCRIPTS)
def test_an_example_runs(release, name, monkeypatch, tmp_path):
    path = script(release, name)
    if name.endswith("_job"):
        clusters = SimpleNamespace(Client=Cluster, MPIPoolExecutor=Cluster)
        monkeypatch.setitem(sys.modules, "distributed", clusters)
        monkeypatch.setitem(sys.modules, "mpi4py.futures", clusters)
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.delitem(sys.modules, "_display", raising=False)
    monkeypatch.setattr(sys, "argv", [path.name, *OPTIONS.get(name, "").split()])
    try:
        runpy.run_path(str(path), run_name="__main__")
    finally:
        sys.modules.pop("_display", None)  # today's examples have their own
    assert any(tmp_path.iterdir())
