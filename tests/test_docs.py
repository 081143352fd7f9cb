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
SLOW += ("effects.md", "whole-analyses.md", "convergence.md")
NUMBER = r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
# These depend on the path of the chains, which rounding changes from one machine to another.
VOLATILE = ("Moves:", "Strongest", "Note: The model gave NaN", "Note: A bound")


def blocks(page):
    return [block for block, _ in with_outputs(page)]


def with_outputs(page):
    """Each Python block, padded so that a traceback gives its line, and the output shown for it."""
    text = page.read_text(encoding="utf-8")
    for found in re.finditer(
        r"^ *```python\n(.*?)^ *```$(?:\n\n```text\n(.*?)^```$)?", text, re.MULTILINE | re.DOTALL
    ):
        yield "\n" * text.count("\n", 0, found.start(1)) + textwrap.dedent(found[1]), found[2]


def paragraphs(text):
    joined = re.sub(r"\n  (?=[^ -])(?!.*R-hat)", " ", text).splitlines()
    return [line for line in joined if line.strip() and not line.startswith(VOLATILE)]


def assert_current(shown, printed):
    """The words are the same, and the estimates agree well within their error bars."""
    pairs = paragraphs(shown), paragraphs(printed)
    old, new = ([re.sub(NUMBER, " ", line).split() for line in own] for own in pairs)
    assert old == new, "run docs/refresh.py"
    for lines in zip(*pairs, strict=True):
        old, new = (
            [float(n.replace(",", "")) for n in re.findall(f"(?<!\\w)(?<!\\w\\[){NUMBER}", line)]
            for line in lines
        )
        if len(old) == 7 and ":" not in lines[0]:  # a row of the summary
            assert new[:2] == pytest.approx(old[:2], abs=0.35 * old[1]), lines
        elif not re.match(r"\w[\w ]*[:,] .*[a-z]{2}|.*R-hat|\w\S*\] ", lines[0]):
            assert new == pytest.approx(old, rel=0.3, abs=0.02), lines


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if any(blocks(page))
    ],
)
def test_the_code_runs_and_its_output_is_current(page, tmp_path, monkeypatch, capsys):
    """A block must converge, unless a comment in it says "# warns"."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for block, shown in with_outputs(page):
            with warnings.catch_warnings():
                action = "ignore" if "# warns" in block else "error"
                warnings.simplefilter(action, gnm.ConvergenceWarning)
                exec(compile(block, str(page), "exec"), namespace)
            printed = capsys.readouterr().out
            if shown is not None:
                assert_current(shown, printed)
    finally:
        plt.close("all")


@pytest.mark.parametrize("stale", ["Note: another", "a 1.5 0.1 0.8 1.2 900 800 1.0", "[2. 3.]"])
def test_stale_output_is_found(stale):
    lines = ["Note: a note", "a 1.0 0.1 0.8 1.2 900 800 1.0", "[1. 3.]"]
    assert_current("\n".join(lines), "\n".join(lines))
    with pytest.raises(AssertionError):
        assert_current("\n".join(lines), "\n".join(stale if stale[0] == k[0] else k for k in lines))


def test_the_manual_is_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES[1:]) < 21_000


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
