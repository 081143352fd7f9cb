"""The package works outside the checkout. pip needs its index for the dependencies."""

import os
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


def call(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def source(tmp_path):
    """A copy to build from, since building writes into the tree."""
    copy = tmp_path / "source"
    for folder in ("gnm", "benchmarks", "examples"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """A fresh environment, which gets only the dependencies that the package declares."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, with_pip=True)
    return folder / ("Scripts" if os.name == "nt" else "bin") / "python"


def install_and_use(python, requirement, source):
    work = source.parent / "work"
    shutil.copytree(source / "examples", work)
    call(python, "-m", "pip", "uninstall", "--yes", "gnm", cwd=work)
    call(python, "-m", "pip", "install", "--no-compile", requirement, cwd=work)
    where = call(python, "-c", "import gnm; print(gnm.__file__)", cwd=work)
    assert Path(where.strip()).resolve().is_relative_to(python.parents[1].resolve())
    call(python, "quickstart.py", cwd=work)
    assert (work / "quickstart.png").stat().st_size > 0


def test_from_a_wheel(python, source, tmp_path):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("gnm-*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    modules = {path.relative_to(source).as_posix() for path in (source / "gnm").rglob("*.py")}
    assert {name for name in names if ".dist-info/" not in name} == {*modules, "gnm/py.typed"}
    assert any(name.endswith("/LICENSE") for name in names)
    install_and_use(python, wheel, source)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_from_a_git_url(python, source):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    call("git", "init", cwd=source)
    call("git", "add", ".", cwd=source)
    call("git", *identity, "commit", "--message", "Snapshot", cwd=source)
    install_and_use(python, f"git+{source.as_uri()}", source)
