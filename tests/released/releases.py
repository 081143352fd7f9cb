"""The released commits, and the files that they wrote."""

import functools
import io
import subprocess
import tarfile
import tempfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
COMMITS = {
    "0.1": "844dbe5cc083b386edf8931281462c69b97d93e7",
    "0.2": "7427996fe0fcf2edf389172137fc2b3b56b07d4a",
}


@functools.cache
def contents(path):
    """The bytes of each file in an archive, by name."""
    with tarfile.open(path) as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


def stored(release):
    return contents(DATA / f"{release}_released.tar.xz")


@functools.cache
def _unpacked(release):
    command = ["git", "archive", "--format=zip", COMMITS[release]]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"release {release} comes from the history of a full git clone")
    folder = tempfile.TemporaryDirectory()
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder.name)
    return folder


def source(release):
    """A folder with the release's whole tree, which lasts as long as this process."""
    return Path(_unpacked(release).name)
