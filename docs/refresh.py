"""Run the manual's pages, and renew the output and the picture that follow each Python block.

python docs/refresh.py [PAGE.md ...]
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"^(?P<block>```python\n(?P<code>.*?)^```\n)"
    r"(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<link>\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


def refresh(page: Path) -> None:
    namespace = {"__name__": "__main__"}

    def run(found: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(found["code"], namespace)
        if found["picture"]:
            plt.figure(plt.get_fignums()[-1]).savefig(page.parent / found["picture"], dpi=100)
        plt.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" if found["output"] else ""
        return found["block"] + output + (found["link"] or "")

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
        os.chdir(DOCS)


if __name__ == "__main__":
    given = [Path(name).resolve() for name in sys.argv[1:]]
    for page in given or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        if re.search(r"```text|```\n\n!\[", page.read_text(encoding="utf-8")):
            refresh(page)
