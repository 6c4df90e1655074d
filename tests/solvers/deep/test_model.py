"""DeepIMATGI's calls: its first guess, channels, features, batches of graphs, series, and its state."""

import copy

import networkx as nx
import numpy as np
import pytest
import torch
from torch.export import Dim
from torch.testing import assert_close
from torch_geometric.data import Batch, Data

import torch_imatgi as ti
from torch_imatgi.solvers.deep import context
from torch_imatgi.solvers.deep import model as deep


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def scene(nodes, seed=0, channels=2):
    edges = ti.knn_graph(noise(nodes, 2, seed=seed), 3)
    return Data(
        x=(1 + seed) * noise(nodes, channels, seed=seed + 1) + 10 * seed,
        mask=noise(nodes, channels, seed=seed + 2) > -0.4,
        edge_index=edges.indices(),
        edge_weight=edges.values() * 10.0**seed,
        edge_attr=noise(edges.values().numel(), 2, seed=seed + 3),
        features=noise(nodes, 3, seed=seed + 4),
    )


def stirred(graph=None, **options):
    """With every weight off its initial value, at which the layers do nothing."""
    model = ti.DeepIMATGI(graph, **{"layers": 3, "width": 4, "dtype": torch.float64} | options)
    for seed, weight in enumerate(model.parameters()):
        weight.data += 0.2 * noise(*weight.shape, seed=seed)
    return model


FULL = {"channels": 2, "features": 3, "edge_features": 2}


def test_untrained_it_is_halfway_between_the_two_smoothest_fills():
    weights = nx.to_numpy_array(nx.grid_2d_graph(6, 6))
    values, seen = noise(36, 1).numpy(), (noise(36, seed=1) > -0.5).numpy()
    laplacian = np.diag(weights.sum(1)) - weights

    def smoothest(penalty):
        return -np.linalg.solve(penalty[~seen][:, ~seen], penalty[~seen][:, seen] @ values[seen])

    expected = (smoothest(laplacian) + smoothest(laplacian / weights.sum(1) @ laplacian)) / 2
    filled = ti.DeepIMATGI(dtype=torch.float64)(values, seen[:, None], graph=weights).detach()
    np.testing.assert_allclose(filled[~seen], expected, atol=0.02)


def test_the_layers_match_a_numpy_reference():
    data, model = scene(9), stirred(channels=2)
    edges = model._edges(data)
    mask = data.mask[:, None, None].double()
    start = model.start(data.x[:, None, None] * mask, mask, edges, data.x[:, None, None, :0], None)
    on_nodes, thresholds, h, f = (each.detach()[:, 0, 0].numpy() for each in model._context(start))
    weights = np.zeros((9, 9))
    weights[tuple(data.edge_index)] = data.edge_weight

    def removed(c, threshold, pooling):
        return c / np.sqrt(
            threshold + c**2 @ pooling[0] ** 2 + (c**2).mean(-2, keepdims=True) @ pooling[1] ** 2
        )

    for k in range(3):
        w = {name: weight[k].detach().numpy() for name, weight in model.unrolled.named_parameters()}
        gains, u, pull = 1 + on_nodes @ w["gains"], h @ w["analysis"] + f[..., None] * w["lift"], 0 * h
        for (i, j), threshold in zip(edges.ends.tolist(), thresholds, strict=True):
            c = weights[i, j] * removed(u[i] - u[j], threshold, w["edge_pooling"])
            pull[i] += c / weights[i].sum()
            pull[j] -= c / weights[j].sum()
        h = h - (gains[..., :4] * pull) @ w["synthesis"]
        c = removed(h @ w["node_analysis"], np.exp(on_nodes) @ w["node_thresholds"] ** 2, w["node_pooling"])
        h = h - (gains[..., 4:] * c) @ w["node_synthesis"]
        f = f + ~data.mask.numpy() * (h @ w["out"])[..., 0] / 2
    expected = (start.offset + start.scale * torch.tensor(f)[:, None, None])[:, 0, 0]
    assert_close(model(data.x, data.mask, graph=data), torch.where(data.mask, data.x, expected))


@pytest.mark.filterwarnings("ignore:the intervals")
def test_the_graphs_of_a_batch_do_not_affect_one_another():
    graphs, model = [scene(size, seed) for seed, size in enumerate([30, 1, 12, 5])], stirred(**FULL)
    graphs[3].mask[:] = False
    batch = Batch.from_data_list(graphs)
    for call in model, lambda *given, graph: model.interval(*given, graph=graph)[1]:
        alone = torch.cat([call(each.x, each.mask, graph=each) for each in graphs])
        assert_close(call(batch.x, batch.mask, graph=batch), alone)


def test_gradients_reach_the_values_the_features_and_the_edges():
    data, model = scene(7), stirred(**FULL, layers=1)
    undirected = data.edge_index.sort(0).values.unique(dim=1, return_inverse=True)[1]

    def fill(values, features, weights, attributes):
        graph = Data(
            edge_index=data.edge_index, edge_weight=weights[undirected], edge_attr=attributes, num_nodes=7
        )
        return model(values, data.mask, graph=graph, features=features)

    weights = 1 + noise(int(undirected.max()) + 1).abs()
    inputs = [each.clone().requires_grad_() for each in (data.x, data.features, weights, data.edge_attr)]
    assert all(each.abs().max() > 1e-5 for each in torch.autograd.grad(fill(*inputs).square().sum(), inputs))
    assert torch.autograd.gradcheck(fill, inputs, fast_mode=True, atol=1e-4)


def test_a_dense_matrix_of_weights_gets_a_gradient():
    data = scene(8, channels=1)
    matrix = ti.from_edge_index(data.edge_index, data.edge_weight).to_dense().requires_grad_()
    stirred()(data.x, data.mask, graph=matrix).sum().backward()
    assert matrix.grad.abs().sum() > 0 and not matrix.grad[matrix == 0].any()


def test_a_mask_for_whole_nodes_may_be_given_in_any_form():
    data, model = scene(12), stirred(**FULL)
    nodes = data.mask[:, :1]
    expected = model(data.x, nodes, graph=data)
    assert_close(model(data.x, nodes[:, 0], graph=data), expected)
    assert_close(model(data.x.masked_fill(~nodes, torch.nan), graph=data), expected)
    both = model(
        data.x, torch.stack([nodes.expand(-1, 2), data.mask]), graph=data
    )  # which cannot be narrowed
    assert_close(both[0], expected)


def test_each_channel_has_units_of_its_own():
    data, model, units = scene(20), stirred(**FULL), torch.tensor([1e-9, 1e6])
    assert_close(
        model((data.x + 5) * units, data.mask, graph=data) / units - 5, model(data.x, data.mask, graph=data)
    )


@pytest.mark.parametrize("own_graph", [False, True])
def test_a_causal_fill_uses_no_later_row(own_graph):
    graph, values, mask = nx.cycle_graph(6), noise(2, 40, 6, 1).cumsum(1), noise(2, 40, 6, 1, seed=1) > 0
    causal, both_ways = (
        stirred(graph if own_graph else None, window=8, causal=each) for each in (True, False)
    )
    for rows in 1, 17:
        assert_close(
            causal(values[:, :rows], mask[:, :rows], graph=graph), causal(values, mask, graph=graph)[:, :rows]
        )
    assert not torch.allclose(
        both_ways(values[:, :17], mask[:, :17], graph=graph), both_ways(values, mask, graph=graph)[:, :17]
    )


def test_an_empty_row_of_a_series_is_filled_from_the_rows_around_it():
    series = torch.arange(20.0)[:, None, None] + torch.zeros(5, 1)
    series[8] = torch.nan
    assert (ti.DeepIMATGI(nx.path_graph(5), window=8)(series)[8] - 8).abs().max() < 0.5


@pytest.mark.parametrize("window", [None, 8])
def test_chunks_of_signals_edges_and_time_change_nothing(window, monkeypatch):
    model = stirred(nx.cycle_graph(6), window=window, channels=2).requires_grad_(False)
    values, mask = noise(2, 130, 6, 2), noise(2, 130, 6, 2, seed=1) > 0
    values, mask = (values, mask) if window else (values[:, :2], mask[:, :2])
    expected = model(values, mask)
    for module in deep, context:
        monkeypatch.setattr(module, "MOST_VALUES", 16)
    assert_close(model(values, mask), expected)


def test_each_step_ends_with_the_fill():
    data, model = scene(10), stirred(**FULL)
    *earlier, last = model.each_step(data.x, data.mask, graph=data)
    assert last.equal(model(data.x, data.mask, graph=data)) and not earlier[0].equal(earlier[1])


def test_reset_parameters_gives_a_new_model():
    data, model = scene(10), stirred(**FULL)
    new = ti.DeepIMATGI(**FULL, layers=3, width=4, dtype=torch.float64)
    for each in new, model:
        torch.manual_seed(3)
        each.reset_parameters()
    assert_close(model.state_dict(), new.state_dict(), atol=1e-6, rtol=0)
    assert_close(model(data.x, data.mask, graph=data), new(data.x, data.mask, graph=data))


DATA = scene(6)


@pytest.mark.parametrize(
    ("build", "call", "words"),
    [
        ({}, {"values": DATA.x[:, 0], "graph": DATA}, r"values\[\.\.\., None\]"),
        ({}, {"values": DATA.x, "graph": DATA}, "channels=2"),
        ({}, {"values": DATA.x[:5, :1], "graph": DATA}, "nodes before the channels"),
        ({}, {"values": DATA.x[:, :1]}, "call it with graph="),
        ({"window": 4}, {"values": DATA.x[:, :1], "graph": DATA}, r"values\[None\]"),
        ({"features": 3}, {"values": DATA.x[:, :1], "graph": nx.path_graph(6)}, "pass features="),
        ({"features": 2}, {"values": DATA.x[:, :1], "graph": DATA}, r"shape \(6, 3\).*features=2"),
        ({}, {"values": DATA.x[:, :1], "graph": DATA, "features": DATA.features}, "features=0"),
        (
            {"features": 1},
            {"values": DATA.x[:, :1], "graph": DATA, "features": DATA.x[:, :1] / 0},
            "NaN or inf",
        ),
        ({"edge_features": 3}, {"values": DATA.x[:, :1], "graph": DATA}, r"edge_attr has shape \(edges, 3\)"),
        ({"graph": nx.path_graph(6)}, {"values": DATA.x[:, :1], "graph": DATA}, "another graph.*no graph"),
        ({"causal": True}, {}, "give window="),
        ({"graph": Batch.from_data_list([DATA, DATA])}, {}, "one graph, not a batch"),
    ],
)
def test_mistakes_name_their_remedy(build, call, words):
    with pytest.raises(ValueError, match=words):
        ti.DeepIMATGI(**build)(**call)


def history(rows=60):
    return (
        noise(rows, 2) @ noise(2, 12, seed=1) + 0.1 * noise(rows, 12, seed=2) + 5 * noise(12, seed=3)
    ).float()[..., None]


def trained(kind):
    """A model with each kind of first guess, and arguments to call it with."""
    graph, options, values = ti.knn_graph(noise(12, 2), 4), {"layers": 1, "width": 4}, history()
    if kind == "spectral":
        graph = ti.knn_graph(noise(60, 2), 6)
        values = ti.GraphFourier(graph).synthesize(noise(30, 60) * (noise(30, 60, seed=1) > 1.7))[..., None]
    if kind == "fixed units":
        graphs = [
            scene(8, seed).apply(lambda x: x.float() if x.is_floating_point() else x) for seed in range(25)
        ]
        for each in graphs:
            each.x = each.features[:, :2].clone()
        ti.fit(model := ti.DeepIMATGI(**FULL, **options), graphs, steps=2)
        return model, {"values": graphs[0].x, "mask": graphs[0].mask, "graph": graphs[0]}
    model = ti.DeepIMATGI(graph, window=4 if kind == "series" else None, **options)
    ti.fit(model, values, steps=2, validation=0.2)
    return model, {"values": values[:9], "mask": noise(9, values.shape[1], 1) > -0.5}


@pytest.mark.parametrize("kind", ["history", "series", "spectral", "fixed units"])
def test_all_that_is_learned_is_stored(kind, tmp_path):
    model, given = trained(kind)
    state = model.state_dict()
    part = {"spectral": "network.spectral.basis._modes", "fixed units": "units.values"}.get(
        kind, "network.precision"
    )
    assert state[part].numel()
    ti.save(model, tmp_path / "model")
    blank = copy.deepcopy(model)
    blank.reset_parameters()
    assert not blank(**given).equal(model(**given))
    blank.load_state_dict(state)
    for other in blank, ti.load(tmp_path / "model"), copy.deepcopy(model):
        assert other(**given).equal(model(**given))
        assert_close(other.interval(**given), model.interval(**given))


@pytest.mark.parametrize("window", [None, 4])
def test_it_trains_and_fills_on_a_device(window, device):
    torch.manual_seed(0)
    model, values = ti.DeepIMATGI(nx.cycle_graph(12), window=window, layers=1, width=12), history()
    there, mask = copy.deepcopy(model).to(device), noise(*values.shape) > -0.5
    assert_close(
        ti.fit(there, values, steps=2).train_loss,
        ti.fit(model, values, steps=2).train_loss,
        atol=1e-3,
        rtol=0,
    )
    found = there.interval(values.to(device), mask.to(device))
    assert_close([each.cpu() for each in found], list(model.interval(values, mask)), atol=0.02, rtol=0)


def test_a_batch_of_graphs_trains_and_fills_on_a_device(device):
    graphs = [
        scene(9, seed % 3).apply(lambda x: x.float() if x.is_floating_point() else x) for seed in range(20)
    ]
    model, batch = ti.DeepIMATGI(**FULL, layers=1, width=4, device=device), Batch.from_data_list(graphs[:3])
    ti.fit(model, graphs, steps=2)
    there = batch.clone().to(device)
    found = model.interval(there.x, there.mask, graph=there)[0].cpu()
    assert_close(found, model.cpu().interval(batch.x, batch.mask, graph=batch)[0], atol=0.02, rtol=0.01)


@pytest.mark.filterwarnings("ignore")
def test_onnx_runtime_gives_the_same_fill_for_any_length():
    runtime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    model, given = trained("series")
    sizes = {0: Dim.DYNAMIC}
    program = torch.onnx.export(
        model.eval(), tuple(given.values()), dynamic_shapes=(sizes, sizes), optimize=False
    )
    session = runtime.InferenceSession(program.model_proto.SerializeToString())
    for rows in 9, 2, 30:
        values, mask = history()[:rows], noise(rows, 12, 1) > -0.5
        (filled,) = session.run(None, {"values": values.numpy(), "mask": mask.numpy()})
        assert_close(torch.from_numpy(filled), model(values, mask), atol=1e-3, rtol=1e-3)
