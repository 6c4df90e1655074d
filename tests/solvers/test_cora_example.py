from dataclasses import replace

import pytest
import torch

import torch_imatgi as ti


@pytest.fixture
def example(data, monkeypatch):
    """The script on Cora's first 700 nodes, whose decomposition is quick."""
    pytest.importorskip("torch_geometric")
    import example_cora

    cora = example_cora.read_cora(data).subgraph(torch.arange(700))
    cora.test_nodes = torch.arange(640, 700)
    monkeypatch.setattr(example_cora, "read_cora", lambda folder: cora)
    with torch.random.fork_rng(devices=[]):
        yield example_cora


def test_every_method_beats_chance(example, data, capsys):
    example.main(["--data", str(data), "--seeds", "1", "--epochs", "15", "--missing", "0.2"])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[-3:]]
    assert [name for name, _ in rows] == list(example.METHODS)
    assert all(float(score) > 2 * 100 / 7 for _, score in rows)


def test_the_classifiers_loss_trains_the_solver(example, data, monkeypatch):
    cora, settings = example.read_cora(data), replace(example.METHODS["LearnedIMATGI"], epochs=2)
    solver = example.low_pass_solver(ti.GraphFourier(cora), settings)
    before = {name: weight.clone() for name, weight in solver.named_parameters()}
    monkeypatch.setattr(example, "low_pass_solver", lambda *arguments: solver)
    example.train(cora, solver.basis, "LearnedIMATGI", settings, 0.5, seed=0)
    assert [name for name, weight in solver.named_parameters() if torch.equal(weight, before[name])] == []
