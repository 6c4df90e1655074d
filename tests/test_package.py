"""The package's structure: its layers, what importing it costs, and its public names."""

import ast
import json
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_imatgi as ti

ROOT = Path(ti.__file__).parent
# From the top down. Each is a module or a folder, and may import from its own row and those below.
LAYERS = [
    ["__init__", "__main__"],
    ["cli"],
    ["io", "plot"],
    ["imputer", "recommender"],
    ["training"],
    ["solvers", "baselines"],
    ["bases"],
    ["graphs"],
    ["atomic", "checks", "devices", "storage", "progress"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_layers(source, package):
    """Include imports inside functions, and names taken from the package's top level."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    inside = {[*name.split("."), "__init__"][1] for name in names if name.split(".")[0] == ti.__name__}
    return {ti._HOMES.get(name, name).split(".")[0] for name in inside - {"__version__"}}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from ..cli.fill import run", {"cli"}),
        ("from .. import io, IMATGI, __version__", {"io", "solvers"}),
        ("def late():\n    import torch_imatgi.plot", {"plot"}),
        ("import torch_imatgi", {"__init__"}),
        ("import io\nfrom . import build", {"graphs"}),
    ],
)
def test_every_kind_of_import_is_seen(source, expected):
    assert imported_layers(source, "torch_imatgi.graphs") == expected


def test_imports_point_one_way():
    upward = []
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        assert parts[0] in DEPTH, f"{parts[0]} belongs to no layer; add it to LAYERS"
        imported = imported_layers(path.read_text(encoding="utf-8"), ".".join([ti.__name__, *parts[:-1]]))
        upward += [("/".join(parts), name) for name in imported if DEPTH[name] < DEPTH[parts[0]]]
    assert upward == []


FRESH_PROCESS = """
import json, sys
import numpy, torch

def loaded():
    return {name.split(".")[0] for name in sys.modules} - sys.stdlib_module_names

before = loaded()
import torch_imatgi as ti
on_import = loaded() - before
for graph in (1 - numpy.eye(3), 1 - torch.eye(3), ti.knn_graph([0, 1, 3])):
    ti.IMATGI(graph)(torch.ones(2, 3))
print(json.dumps({"import": sorted(on_import), "use": sorted(loaded() - before)}))
"""


@pytest.fixture(scope="module")
def loaded():
    run = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS], cwd=ROOT.parent, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_importing_loads_nothing_beyond_torch_and_numpy(loaded):
    assert loaded["import"] == ["torch_imatgi"]


def test_converting_and_solving_load_no_graph_or_table_library(loaded):
    unwanted = {"networkx", "pygsp", "torch_geometric", "torch_sparse", "pandas", "sklearn", "matplotlib"}
    assert "scipy" in loaded["use"]
    assert not unwanted & set(loaded["use"])


@pytest.mark.parametrize("name", ti.__all__)
def test_every_public_name_resolves_and_is_documented(name):
    assert (getattr(ti, name).__doc__ or "").strip()
    assert name in dir(ti)


def test_only_public_names_resolve():
    assert sorted(ti._HOMES) == sorted(ti.__all__)
    with pytest.raises(AttributeError, match="no attribute 'as_adjacency'"):
        _ = ti.as_adjacency
