"""Imports run downwards with no circle, and `import gnm` loads and offers only what it must."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import gnm

ROOT = Path(__file__).parents[1]
# Lowest first. The other modules at the top of the package are the entry points.
FLOORS = [
    {"_types", "_messages", "_checks", "_settings", "noise"},
    {"_arrays"},
    {"_data"},
    {"_model"},
    {"_noise"},
    {"_density"},
    {"_problem"},
    {"_approximation"},
    {"_kernels"},
    {"_search"},
    {"_engine", "_thesis"},
    {"_files", "_running"},
    {"_engine.driver"},
    {"_results"},
]


def imports():
    """The package's modules that each of its modules imports, anywhere in its text."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "gnm").rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or "")
                source = resolve_name(name, module.rpartition(".")[0])
                graph[module] |= {source, *(f"{source}.{a.name}" for a in node.names)} & set(paths)
    return graph


def floor(module):
    """That of the module itself, or else that of its package."""
    floors = {name: i for i, names in enumerate(FLOORS) for name in names}
    own = module.removeprefix("gnm.")
    return floors.get(own, floors.get(own.split(".")[0], len(FLOORS)))


def test_imports_run_downwards_with_no_circle():
    graph = imports()
    assert [(a, b) for a in graph for b in graph[a] if floor(b) > floor(a)] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_nothing_is_public_by_accident():
    assert sorted(name for name in {*vars(gnm), *dir(gnm)} if not name.startswith("_")) == sorted(
        gnm.__all__
    )


def test_import_loads_no_heavy_package():
    script = "import sys; from gnm import *; print(*sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT
    )
    loaded = {name.partition(".")[0] for name in result.stdout.split()}
    assert "gnm" in loaded
    assert not loaded & {"scipy", "matplotlib", "tqdm", "loky", "cloudpickle", "corner", "pandas"}
