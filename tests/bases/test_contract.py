"""Code outside ``bases`` knows a basis only by its contract."""

import ast
from pathlib import Path

import pytest
import torch

import torch_imatgi as ti
from torch_imatgi.bases.base import Basis

ROOT = Path(ti.__file__).parent
INSIDE = [
    node for path in (ROOT / "bases").rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))
]


def kinds_of_basis():
    """The names of all the classes that derive from Basis."""
    classes, kinds = [node for node in INSIDE if isinstance(node, ast.ClassDef)], {"Basis"}
    for _ in classes:
        kinds |= {node.name for node in classes if kinds & set(map(ast.unparse, node.bases))}
    return kinds - {"Basis", "NoGraph"}  # which stands for having none


KINDS = kinds_of_basis()
MEMBERS = {
    node.attr
    for kind in INSIDE
    if isinstance(kind, ast.ClassDef) and kind.name in {"Basis", *KINDS}
    for node in ast.walk(kind)
    if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self"
} - set(vars(torch.nn.Module()))
PRIVATE = {name for name in MEMBERS if name.startswith("_") and not name.startswith("__")}
NAMESAKES = {"imputer._checked"}  # another object's member that is named like one of a basis


def names_a_kind(node):
    return any(getattr(part, "id", getattr(part, "attr", None)) in KINDS for part in ast.walk(node))


def breaks_the_contract(node):
    match node:
        case ast.Attribute(value=owner, attr=name) if name.startswith("_") and not name.startswith("__"):
            owner = ast.unparse(owner)
            return owner.endswith("basis") or (
                name in PRIVATE and owner != "self" and f"{owner}.{name}" not in NAMESAKES
            )
        case (
            ast.Call(func=ast.Name("isinstance" | "issubclass"), args=[_, kinds]) | ast.MatchClass(cls=kinds)
        ):
            return names_a_kind(kinds)
        case ast.Compare(left=ast.Call(func=ast.Name("len"), args=[shape]), comparators=[ast.Constant()]):
            return ast.unparse(shape).endswith("coefficient_shape")
        case ast.Compare():
            return "type(" in ast.unparse(node) and names_a_kind(node)
    return False


def breaches(source):
    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if breaks_the_contract(node)]


@pytest.mark.parametrize(
    "source",
    [
        "self.basis._anything",
        "graph._modes.dtype",
        "isinstance(b, TimeVertexFourier)",
        "isinstance(b, int | ti.PatchFourier)",
        "type(b) is GraphFourier",
        "len(b.coefficient_shape) > 1",
        "match b:\n    case NodeBasis(): pass",
    ],
)
def test_every_kind_of_breach_is_seen(source):
    assert len(breaches(source)) == 1


def test_nothing_outside_reaches_into_a_basis_or_asks_its_kind():
    paths = [path for path in ROOT.rglob("*.py") if ROOT / "bases" not in path.parents]
    assert {"solvers", "methods", "runs", ROOT.name} <= {path.parent.name for path in paths}
    assert [(path.name, found) for path in paths for found in breaches(path.read_text("utf-8"))] == []


def test_the_contract_is_narrow():
    names = {*dir(Basis), *Basis.__annotations__} - {*dir(torch.nn.Module), *torch.nn.Module.__annotations__}
    assert {name for name in names if not name.startswith("_")} == {
        *("analyze", "synthesize", "num_nodes", "coefficient_shape", "dtype", "device"),
        *("frequencies", "groups", "mass"),
    }
