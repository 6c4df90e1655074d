"""AutoIMATGI on signals that are not exactly sparse, and what it claims about those that are."""

import networkx as nx
import numpy as np
import pytest
import torch

import any_signals
import torch_imatgi as ti
from sparse_signals import geometric_graph, snr
from torch_imatgi.bases.abilities import signal_shape


@pytest.fixture(scope="module")
def scene():
    return any_signals.Scene(400, np.random.default_rng(3))


def lead(graph, laplacian, truth, samples, masks):
    """In dB, over the best of L, L² and L³."""
    filled = ti.AutoIMATGI(ti.GraphFourier(graph, laplacian))(torch.tensor(samples), torch.tensor(masks))
    return any_signals.median_snr(truth, filled, masks) - any_signals.best_power(graph, truth, samples, masks)


@pytest.mark.parametrize("laplacian", ["normalized", "combinatorial"])
@pytest.mark.parametrize("share", [0.15, 0.5, 0.85])
@pytest.mark.parametrize("kind", ["Smooth", "Smooth, noise at 10 dB", "Photograph", "Sharp fronts"])
def test_it_keeps_up_with_the_best_smoother_whatever_the_offset(scene, kind, share, laplacian):
    scene.rng = np.random.default_rng(0)
    truth, samples, masks = any_signals.draw(scene, kind, 24, share)
    assert lead(scene.graph, laplacian, truth + 280, samples + 280, masks) > -1


@pytest.mark.parametrize(("kind", "least"), [("Smooth plus 30 modes", 3), ("50 modes, noise at 20 dB", 18)])
def test_modes_that_stand_out_put_it_far_ahead(scene, kind, least):
    scene.rng = np.random.default_rng(0)
    assert lead(scene.graph, "normalized", *any_signals.draw(scene, kind, 16, 0.6)) > least


def test_real_snapshots(data):
    for table, graph in any_signals.snapshots(data).values():
        assert (
            lead(graph, "normalized", *any_signals.draw_rows(table, 60, 0.5, np.random.default_rng(0))) > -1
        )


def test_a_band_limited_signal_is_recovered_exactly():
    basis, generator = ti.GraphFourier(geometric_graph(300)), torch.Generator().manual_seed(0)
    signals = torch.randn(20, 40, generator=generator) @ basis.modes[:40]
    masks = torch.rand(20, 300, generator=generator) < 0.5
    assert snr(signals, ti.AutoIMATGI(basis)(signals, masks)).median() > 60


def test_the_envelope_passes_gradients(basis):
    generator = torch.Generator().manual_seed(0)
    signal = (
        torch.randn(40, generator=generator, dtype=basis.dtype) / (basis.eigenvalues + 0.1)
    ) @ basis.modes
    model, mask = ti.AutoIMATGI(basis, 10), torch.rand(40, generator=generator) < 0.7
    assert torch.autograd.gradcheck(lambda x: model(x, mask), signal.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    "make_basis",
    [
        lambda: ti.GraphFourier(nx.random_labeled_tree(80, seed=0)),
        lambda: ti.GraphFourier(geometric_graph(100), "combinatorial"),
        lambda: ti.TimeVertexFourier(nx.cycle_graph(9), 8),
    ],
    ids=["tied and localized", "localized", "in time, with whole rows hidden"],
)
def test_recovered_is_true_only_where_the_hidden_values_are_right(make_basis):
    basis, generator = make_basis(), torch.Generator().manual_seed(0)
    draws = torch.rand(3, 150, *signal_shape(basis), generator=generator)
    signals = basis.synthesize((draws[0] + 0.5) * (draws[1] < 0.05))
    masks = (draws[2] < 0.8) & (draws[2, ..., :1] > 0.25 if len(signal_shape(basis)) > 1 else True)
    result = ti.AutoIMATGI(basis).solve(signals, masks)
    wrong = snr(signals.flatten(1), result.values.flatten(1)) < 40
    assert (result.converged & wrong).any(), "the case should have fits that only look exact"
    assert result.recovered.sum() > 10
    assert not (result.recovered & wrong).any()


@pytest.mark.parametrize(
    "make_basis",
    [
        lambda: ti.GraphFourier(geometric_graph(300)),
        lambda: ti.GraphFourier(nx.grid_2d_graph(12, 12)),
        lambda: ti.TimeVertexFourier(geometric_graph(30), 8),
    ],
    ids=["geometric", "grid", "in time"],
)
def test_a_call_issues_few_operations_and_never_waits(make_basis, emulation):
    model = ti.AutoIMATGI(make_basis(), device=emulation.NAME)
    values = torch.ones(2, *signal_shape(model.basis)).to(emulation.NAME)
    with emulation.counting() as counts:
        model(values)
    assert counts.operations.total() <= 1610
    assert not counts.waits and not counts.uploads
