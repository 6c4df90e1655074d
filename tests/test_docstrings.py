"""Every public name is documented in full and is in the reference, and every example in a docstring runs."""

import doctest
import inspect
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
import torch

import torch_imatgi as ti
from torch_imatgi.imputer.methods import NAMES
from torch_imatgi.solvers.base import Reconstruction, Solver
from torch_imatgi.training.loop import History

ROOT = Path(__file__).parents[1]
# The solvers share their methods, and so do the bases. Each is listed under one class.
MEMBERS = {
    "GraphImputer": "fit transform fit_transform interval suspects predict_at place_sensors",
    "Recommender": "fit predict recommend add_user",
    "IMATGI": "forward solve each_step reset_parameters",
    "DeepIMATGI": "forward each_step interval reset_parameters",
    "LearnedIMATGI": "plot_schedule",
    "Basis": "analyze synthesize num_nodes coefficient_shape dtype device",
    "GraphFourier": "eigenvectors laplacian",
    "TimeVertexFourier": "window",
}
PUBLIC = [
    *(name for name in ti.__all__ if name not in ("baselines", "testing")),
    "testing.check_basis",
    *(f"baselines.{name}" for name in ti.baselines.__all__),
    *(f"{owner}.{name}" for owner, names in MEMBERS.items() for name in names.split()),
]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "torch_imatgi").rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


def named(name):
    return reduce(getattr, name.split("."), ti)


def section(thing, title):
    """From the object's own docstring, since an inherited one would describe something else."""
    found = re.search(rf"^{title}:\n((?: .*\n|\n)+)", inspect.cleandoc(thing.__doc__ or "") + "\n", re.M)
    return found[1] if found else ""


def entries(thing, title):
    return re.findall(r"^ {4}(\w+): \S", section(thing, title), re.M)


def arguments(thing):
    """A class that passes ``**options`` on takes those of the next constructor up."""
    owners = thing.__mro__ if inspect.isclass(thing) else None
    for function in [each.__init__ for each in owners] if owners else [thing]:
        parameters = inspect.signature(function).parameters
        if all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
            return [name for name in parameters if name != "self"]
    raise AssertionError(f"{thing} hides its arguments")


def returns_something(thing):
    if inspect.isclass(thing):
        return issubclass(thing, Solver | ti.DeepIMATGI) or thing is ti.AddFourierBasis
    return inspect.signature(thing).return_annotation is not None


@pytest.fixture(scope="module")
def reference():
    """The full name of everything that the reference page asks Sphinx for."""
    page, names, module = (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), set(), ""
    for kind, name, members in re.findall(r"^\.\. (\w+):: ([\w.]+).*(?:\n +:members: (.+))?", page, re.M):
        if kind == "currentmodule":
            module = name
        else:
            name = name if "." in name else f"{module}.{name}"
            names |= {name, *(f"{name}.{member}" for member in re.findall(r"\w+", members))}
    return names


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_run(module, tmp_path, monkeypatch):
    """Each starts with no names, so it must bring its own imports."""
    monkeypatch.chdir(tmp_path)
    found = [each for each in doctest.DocTestFinder().find(import_module(module), globs={}) if each.examples]
    # torch.compile leaves copies of what it compiled, docstring and all, among a module's names.
    found = [each for each in found if not each.name.removeprefix(f"{module}.").startswith("_")]
    source = inspect.getsource(import_module(module))
    assert sum(len(each.examples) for each in found) >= source.count(">>> ")
    runner, report = doctest.DocTestRunner(verbose=False), []
    for each in found:
        with torch.random.fork_rng(devices=[]):
            runner.run(each, out=report.append)
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_name_is_documented_in_full(name, reference):
    thing = named(name)
    assert f"torch_imatgi.{name}" in reference
    assert ">>> " in section(thing, "Example")
    if not isinstance(thing, property):
        assert entries(thing, "Args") == arguments(thing)
        assert bool(section(thing, "Returns")) == returns_something(thing)


@pytest.mark.parametrize("task", ["GraphImputer", "Recommender"])
def test_no_method_of_a_task_is_left_out(task):
    own = {name for name, value in vars(named(task)).items() if inspect.isfunction(value) and name[0] != "_"}
    assert own - {"to_record"} == set(MEMBERS[task].split())


@pytest.mark.parametrize("result", [Reconstruction, History])
def test_every_field_of_a_result_is_documented(result, reference):
    assert f"{result.__module__}.{result.__name__}" in reference
    assert entries(result, "Attributes") == list(inspect.signature(result).parameters)


def test_the_imputer_lists_its_methods_and_fitted_attributes():
    imputer = ti.GraphImputer(method="mean").fit([[1.0, 2.0], [3.0, 4.0]])
    fitted = {name for name in vars(imputer) if name.endswith("_") and name[0] != "_"}
    assert fitted == set(entries(ti.GraphImputer, "Attributes"))
    assert [name for name in NAMES if f'``"{name}"``' not in section(ti.GraphImputer, "Args")] == []
