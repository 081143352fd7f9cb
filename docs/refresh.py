"""Run the manual's pages, and write what each Python block prints into the text block after it.

    python docs/refresh.py [PAGE.md ...]

A block that saves a figure under images/ renews that picture.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def refresh(page: Path) -> None:
    namespace = {"__name__": "__main__"}

    def run(found: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(found[2], namespace)
        return found[1] + (f"\n```text\n{printed.getvalue()}```\n" if found[3] else "")

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.mkdir("images")
        page.write_text(BLOCK.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")
        shutil.copytree("images", DOCS / "images", dirs_exist_ok=True)
        os.chdir(DOCS)


if __name__ == "__main__":
    given = [Path(name).resolve() for name in sys.argv[1:]]
    for page in given or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        if "```text" in page.read_text(encoding="utf-8"):
            refresh(page)
