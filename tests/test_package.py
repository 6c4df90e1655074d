"""The package's structure: its layers, what importing it costs, and its public names."""

import ast
import json
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_imatgi as ti

ROOT = Path(ti.__file__).parent
# From the top down. Each is a module or a folder, and may import from its own row and those below.
LAYERS = [
    ["__init__", "__main__"],
    ["cli"],
    ["runs"],
    ["io"],
    ["plot"],
    ["imputer", "recommender"],
    ["training", "testing"],
    ["solvers", "baselines"],
    ["bases"],
    ["graphs"],
    ["atomic", "checks", "devices", "storage", "progress", "messages"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_names(source, package):
    """Include imports inside functions."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return names


def imported_layers(source, package):
    """Include names taken from the package's top level."""
    names = imported_names(source, package)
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


def test_imports_make_no_circle_among_modules_or_among_folders():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")
    }
    modules, folders = TopologicalSorter(), TopologicalSorter()
    for module, path in paths.items():
        if path == ROOT / "__init__.py":
            continue  # it imports lazily
        source, package = path.read_text(encoding="utf-8"), module.rpartition(".")[0]
        for name in imported_names(source, package):
            home = name.rpartition(".")[0]
            found = [each for each in (name, f"{name}.__init__", home, f"{home}.__init__") if each in paths]
            modules.add(module, *found[:1])
        layer = module.split(".")[1]
        folders.add(layer, *imported_layers(source, package) - {layer})
    modules.prepare()  # raises CycleError, which lists the circle
    folders.prepare()


def test_no_folder_has_more_than_18_files():
    files = Counter(path.parent for top in (ROOT, ROOT.parent / "scripts") for path in top.rglob("*.py"))
    assert {folder: count for folder, count in files.items() if count > 18} == {}


@pytest.mark.parametrize("folder", ["cli", "runs"])
def test_commands_use_nothing_private(folder):
    used = []
    for path in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                used.append((path.name, node.attr))
            elif isinstance(node, ast.alias):
                used.append((path.name, node.name))
    assert used and [each for each in used if each[1].startswith("_") and not each[1].endswith("__")] == []


def test_help_loads_neither_torch_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "torch_imatgi", "fill", "--help"]
    run = subprocess.run(command, cwd=ROOT.parent, capture_output=True, text=True, check=True)
    modules = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "torch_imatgi.cli.fill" in modules and not modules & {"torch", "pandas", "pydantic"}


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
    imported = imported_names((ROOT / "__init__.py").read_text(encoding="utf-8"), ti.__name__)
    typed = [name.rpartition(".")[2] for name in imported if name.startswith(ti.__name__)]
    assert sorted(typed) == ti.__all__
    with pytest.raises(AttributeError, match="no attribute 'as_adjacency'"):
        _ = ti.as_adjacency
