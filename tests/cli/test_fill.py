import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_imatgi as ti

PLAIN = ("fill", "table.csv", "--method", "imatgi")


def cells(path):
    return np.array(list(csv.reader(Path(path).read_text().splitlines())))


def test_holes_are_filled_and_observed_cells_keep_their_spelling(imatgi, sensors):
    code, out, _ = imatgi(*PLAIN, "--coords", "coords.csv", "-o", "out.csv")
    before, after = cells("table.csv"), cells("out.csv")
    assert code == 0
    assert (after == before)[before != ""].all()
    holes = sensors.holed.isna()
    error = np.abs(after[1:, 1:].astype(float) - sensors.truth)[holes].mean(axis=None)
    assert error < 0.7 * (sensors.holed.mean() - sensors.truth).abs()[holes].mean(axis=None)
    assert f"{holes.sum().sum()} " in out
    assert "linear" in out


def test_every_graph_file_is_matched_by_id_not_by_order(imatgi, sensors):
    ids = sensors.truth.columns
    weights = pd.DataFrame(ti.knn_graph(sensors.coords[["x", "y"]]).to_dense().numpy(), ids, ids)
    sensors.coords[::-1].to_csv("reversed.csv", index=False)
    weights.iloc[::-1, ::-1].to_csv("adjacency.csv")
    edges = weights.stack().rename_axis(["source", "target"]).rename("weight")
    edges[edges > 0][::-1].to_csv("edges.csv")
    given = {"coords": "reversed.csv", "adjacency": "adjacency.csv", "edges": "edges.csv"}
    imatgi(*PLAIN, "--coords", "coords.csv", "-o", "expected.csv")
    for flag, name in given.items():
        assert imatgi(*PLAIN, f"--{flag}", name, "-o", "out.csv")[0] == 0
        pd.testing.assert_frame_equal(pd.read_csv("out.csv"), pd.read_csv("expected.csv"), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "content", "arguments", "cause"),
    [
        ("table.csv", "a,b\n1,2\n3,oops\n4,5\n", ["--coords", "coords.csv"], "line 3"),
        ("table.csv", "000,001\n1,2\n3,inf\n", ["--coords", "coords.csv"], "line 3"),
        ("table.csv", "", ["--coords", "coords.csv"], "table.csv"),
        ("coords.csv", "id,x,y\nq,0,0\nr,1,1\n", ["--coords", "coords.csv"], "'000'"),
        ("edges.csv", "source,target\nq,r\n", ["--edges", "edges.csv"], "'q'"),
        ("small.csv", "0,1\n1,0\n", ["--adjacency", "small.csv"], "2 nodes"),
        ("oneway.csv", ",000,001\n000,0,1\n001,0,0\n", ["--adjacency", "oneway.csv"], "--symmetrize"),
        ("unused", "", ["--coords", "absent.csv"], "absent.csv"),
        ("unused", "", ["--coords", "coords.csv", "-o", "absent/out.csv"], "folder does not exist"),
    ],
)
def test_bad_input_gets_one_line_and_damages_nothing(imatgi, sensors, name, content, arguments, cause):
    Path(name).write_text(content)
    Path("out.csv").write_text("precious")
    code, out, err = imatgi(*PLAIN, "-o", "out.csv", *arguments)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert cause in err
    assert Path("out.csv").read_text() == "precious"


def test_a_pipe_carries_the_table_alone(imatgi, sensors):
    imatgi(*PLAIN, "--coords", "coords.csv", "-o", "out.csv")
    command = [sys.executable, "-m", "torch_imatgi", "fill", "-", *PLAIN[2:], "--coords", "coords.csv"]
    done = subprocess.run(command, input=Path("table.csv").read_bytes(), capture_output=True, check=True)
    assert done.stdout == Path("out.csv").read_bytes()
    assert b"linear" in done.stderr
