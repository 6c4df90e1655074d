"""The benchmarks are too long to run here, so each is imported, and the scalable ones run small."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
COMMANDS = sorted(
    path.name for path in SCRIPTS.glob("*.py") if "argparse.ArgumentParser(" in path.read_text("utf-8")
)


@pytest.fixture
def script(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("name", COMMANDS)
def test_help(script, name):
    with pytest.raises(SystemExit, match="0"):
        script(name, "--help")


def test_figure_one_writes_its_picture_and_numbers(script, tmp_path):
    out = script(
        "figure_one.py", "--nodes", 60, "--trials", 3, "--graphs", 1, "--output", tmp_path / "one.png"
    )
    assert "| Basis pursuit |" in out
    assert (tmp_path / "one.png").stat().st_size > 10_000
    curve = pd.read_csv(tmp_path / "one.csv").groupby("sparsity")["AutoIMATGI"].mean()
    assert curve[10] > curve[60] + 20


def test_the_speed_benchmark_has_a_row_for_each_size(script):
    assert (
        script("benchmark_speed.py", "--device", "cpu", "--nodes", 40, "--batches", 4000).count(
            "| 40 | 4000 |"
        )
        == 1
    )
