"""The benchmarks are too long to run here, so each is imported, and the scalable ones run small."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
COMMANDS = sorted(
    path.relative_to(SCRIPTS).as_posix()
    for path in SCRIPTS.glob("*/*.py")
    if "argparse.ArgumentParser(" in path.read_text("utf-8")
)


@pytest.fixture
def script(monkeypatch, capsys):
    """Run a script as Python does: of the scripts' folders, only its own is on the path."""

    def run(name, *arguments):
        path = SCRIPTS / name
        elsewhere = [folder for folder in sys.path if not Path(folder).is_relative_to(SCRIPTS)]
        monkeypatch.setattr(sys, "path", [str(path.parent), *elsewhere])
        for module in SCRIPTS.glob("*/*.py"):
            monkeypatch.delitem(sys.modules, module.stem, raising=False)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("name", COMMANDS)
def test_help(script, name):
    with pytest.raises(SystemExit, match="0"):
        script(name, "--help")


def test_figure_one_writes_its_picture_and_numbers(script, tmp_path):
    out = script(
        "paper/figure_one.py", "--nodes", 60, "--trials", 3, "--graphs", 1, "--output", tmp_path / "one.png"
    )
    assert "| Basis pursuit |" in out
    assert (tmp_path / "one.png").stat().st_size > 10_000
    curve = pd.read_csv(tmp_path / "one.csv").groupby("sparsity")["AutoIMATGI"].mean()
    assert curve[10] > curve[60] + 20


def test_the_speed_benchmark_has_a_row_for_each_size(script):
    out = script("benchmarks/benchmark_speed.py", "--device", "cpu", "--nodes", 40, "--batches", 4000)
    assert out.count("| 40 | 4000 |") == 1


@pytest.mark.parametrize(("case", "model"), [("molecules", "gat"), ("eeg", "classical"), ("eeg", "on")])
def test_the_deep_benchmark_scores_a_model(script, data, case, model):
    options = "--cases", case, "--models", model, "--seeds", 0, "--seconds", 0.2, "--validate"
    assert f"| {case} | {model} | 0 |" in script(
        "benchmarks/layers/benchmark_deep.py", "--data", data, *options
    )


TINY = "--nodes", 60, "--batch", 16, "--graphs", 3, "--rows", 0, "--rounds", 1


def test_the_devices_agree(script, accelerator):
    out = script("benchmarks/compare_devices.py", "--device", accelerator, *TINY)
    assert out.count("| ok |") == 8


def test_a_device_that_differs_fails_the_comparison(script, accelerator, monkeypatch, capsys):
    def forward(self, values, mask):
        return values if values.is_cpu else 1.01 * values

    monkeypatch.setattr("torch_imatgi.AutoIMATGI.forward", forward)
    with pytest.raises(SystemExit, match="1"):
        script("benchmarks/compare_devices.py", "--device", accelerator, *TINY)
    assert capsys.readouterr().out.count("| DIFFERS |") == 1


def test_the_torch_sparse_benchmark_has_a_row_for_each_product(script, sparse_tensor):
    out = script("benchmarks/benchmark_torch_sparse.py", "--nodes", 300, "--rounds", 1)
    assert out.count("| forward") == 6


def test_the_torch_sparse_benchmark_says_what_it_lacks(script, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "torch_sparse", None)
    with pytest.raises(SystemExit, match="2"):
        script("benchmarks/benchmark_torch_sparse.py")
    assert "docs/torch_sparse.md" in capsys.readouterr().err
