"""Which cells training hides, and which it never sees."""

import numpy as np
import pytest
import torch

import torch_imatgi as ti
from torch_imatgi.training.examples import as_examples
from torch_imatgi.training.holes import Holes

NODES = 40
GRAPH = ti.knn_graph(np.random.default_rng(0).random((NODES, 2)), k=5)


def basis(window):
    return ti.TimeVertexFourier(GRAPH, window) if window else ti.GraphFourier(GRAPH)


def numbered(rows):
    return torch.arange(1.0, rows * NODES + 1).view(rows, NODES)


def drawn(pattern, share, window, signals=None):
    examples = as_examples(numbered(50) if signals is None else signals, basis(window))
    shape = torch.Size([1000, window, NODES] if window else [1000, NODES])
    return Holes(pattern, share, examples).draw(shape, torch.Generator().manual_seed(0))


@pytest.mark.parametrize("window", [None, 2, 16])
@pytest.mark.parametrize("share", [0.05, 0.3, 0.9])
@pytest.mark.parametrize("pattern", ["random", "blocks", "nodes", ["blocks", "nodes"]])
def test_each_pattern_hides_its_share(pattern, share, window):
    assert drawn(pattern, share, window).float().mean().item() == pytest.approx(share, abs=0.015)


@pytest.mark.parametrize("window", [None, 16])
def test_blocks_are_runs_and_random_cells_are_not(window):
    def followed(hidden):
        return (hidden[:, 1:] & hidden[:, :-1]).sum() / hidden[:, :-1].sum()

    assert followed(drawn("random", 0.3, window)) < 0.35 and followed(drawn("blocks", 0.3, window)) > 0.75


def test_nodes_are_hidden_for_the_whole_window():
    hidden = drawn("nodes", 0.3, 16)
    assert torch.equal(hidden.all(1), hidden.any(1))


def test_borrowed_holes_are_those_of_the_data():
    signals = numbered(5).masked_fill(torch.eye(5, NODES, dtype=torch.bool), torch.nan)
    assert torch.equal(drawn("borrowed", 0.3, None, signals).unique(dim=0), signals.isnan().unique(dim=0))


def test_no_window_spans_two_series():
    examples = as_examples([torch.ones(10, NODES), 2 * torch.ones(9, NODES)], basis(8))
    assert [part.unique().tolist() for part in examples.at(examples.starts)] == [[1]] * 3 + [[2]] * 2


@pytest.mark.parametrize(("window", "rows"), [(None, 100), (None, 5), (4, 120), (4, 20)])
def test_validation_cells_are_never_trained_on(window, rows):
    solver, trained, scored = ti.LearnedIMATGI(basis(window), 2), set(), []

    def watch(_, arguments):
        values, shown = arguments
        if torch.is_grad_enabled():
            trained.update(values.flatten().tolist())
        else:
            scored.append(set(values[~shown].tolist()) - {0})

    solver.register_forward_pre_hook(watch)
    ti.fit(solver, numbered(rows), steps=10, batch_size=64, validation=0.2)
    assert 0.1 < len(scored[-1]) / (rows * NODES) < 0.35 and len(trained) > 0.6 * rows * NODES
    assert not scored[-1] & trained
