"""The manual's code runs, what it says of the package is true, and the site builds."""

import re
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gnm
from gnm import _checks
from gnm._thesis import backoff

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
# These start processes, compile, or take thousands of single steps.
SLOW = ("long-runs.md", "thesis-guide.md", "costly-models.md", "many-sets.md", "noise.md")


def blocks(page):
    """Each Python block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    for found in re.finditer(r"^ *```python\n(.*?)^ *```$", text, re.MULTILINE | re.DOTALL):
        yield "\n" * text.count("\n", 0, found.start(1)) + textwrap.dedent(found[1])


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if any(blocks(page))
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    """A block must converge, unless a comment in it says "# warns"."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for block in blocks(page):
            with warnings.catch_warnings():
                action = "ignore" if "# warns" in block else "error"
                warnings.simplefilter(action, gnm.ConvergenceWarning)
                exec(compile(block, str(page), "exec"), namespace)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_reads_without_sphinx(page):
    directives = set(
        re.findall(r"^```\{([\w-]+)\}", page.read_text(encoding="utf-8"), re.MULTILINE)
    )
    assert directives <= {"index.md": {"toctree"}, "api.md": {"eval-rst"}}.get(page.name, set())


def test_the_reference_lists_every_public_name():
    listed = re.findall(r":: gnm\.(\w+)", (DOCS / "api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(gnm.__all__)


def test_the_stated_constants_are_those_of_the_code():
    limits = (DOCS / "limits.md").read_text(encoding="utf-8")
    for name in ("MAX_PARAMETERS", "MAX_RESIDUALS", "MAX_JACOBIAN", "MAX_STORED", "MAX_EMULATED"):
        assert f"| {getattr(_checks, name):,} |" in limits
    algorithm = (DOCS / "algorithm.md").read_text(encoding="utf-8")
    assert f"**[{backoff.FLOOR}, {backoff.CEILING}]**" in algorithm
    assert f"**fallback {backoff.FALLBACK}**" in algorithm


@pytest.mark.slow
def test_the_site_builds_with_no_warning(tmp_path):
    for package in ("sphinx", "myst_parser", "furo", "numpydoc"):
        pytest.importorskip(package, reason="the site needs the docs extra")
    command = [sys.executable, "-m", "sphinx", "-W", "--keep-going", "-q", DOCS, tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert 'id="gnm.Posterior.predict"' in (tmp_path / "api.html").read_text(encoding="utf-8")
