"""A PyG graph's distances and edge types get a warning, and its similarities do not."""

import numpy as np
import pytest
import torch
from torch_geometric import transforms
from torch_geometric.data import Batch, Data

from torch_imatgi.graphs.build import knn_graph
from torch_imatgi.graphs.convert import as_adjacency

pytestmark = pytest.mark.filterwarnings("error")


def graph(dimensions=2, seed=0):
    pos = torch.rand(80, dimensions, generator=torch.Generator().manual_seed(seed))
    edges = knn_graph(pos, 6).indices()
    return Data(pos=pos, edge_index=edges, num_nodes=80), (pos[edges[0]] - pos[edges[1]]).norm(dim=1)


@pytest.mark.parametrize("keep_pos", [True, False])
@pytest.mark.parametrize("norm", [True, False])
@pytest.mark.parametrize("dimensions", [1, 2, 3, 8])
def test_distances_are_used_with_a_warning(dimensions, norm, keep_pos):
    data = transforms.Distance(norm=norm)(graph(dimensions)[0])
    if not keep_pos:
        del data.pos
    with pytest.warns(UserWarning, match=r"edge_attr.*distances.*set data\.edge_weight"):
        weights = as_adjacency(data).toarray()
    np.testing.assert_array_equal(weights[tuple(data.edge_index)], data.edge_attr[:, 0])


def test_a_batch_of_graphs_normalized_one_by_one():
    graphs = [graph(seed=seed)[0] for seed in range(3)]
    graphs[0].pos *= 100
    with pytest.warns(UserWarning, match="distances"):
        as_adjacency(Batch.from_data_list([transforms.Distance()(each) for each in graphs]))


@pytest.mark.parametrize("name", ["edge_weight", "weight"])
@pytest.mark.parametrize("power", [1, 2])
def test_lengths_under_a_weight_s_name(name, power):
    data, lengths = graph()
    data[name] = lengths**power
    with pytest.warns(UserWarning, match=rf"data\.{name} .*distances in data\.pos"):
        as_adjacency(data)


@pytest.mark.parametrize("dtype", [torch.long, torch.float])
@pytest.mark.parametrize(("first", "message"), [(0, "a 0 deletes its edge.*edge types"), (1, "edge types")])
def test_edge_types(dtype, first, message):
    data = graph()[0]
    data.edge_attr = (data.edge_index.sum(0) % 3 + first).to(dtype)
    with pytest.warns(UserWarning, match=message):
        as_adjacency(data)
    data.edge_weight = data.edge_attr  # the way to say that they are meant
    as_adjacency(data)


@pytest.mark.parametrize("name", ["edge_weight", "edge_attr"])
@pytest.mark.parametrize("keep_pos", [True, False])
@pytest.mark.parametrize(
    "similarity",
    [
        torch.ones_like,
        torch.reciprocal,
        lambda lengths: torch.exp(-((lengths / lengths.mean()) ** 2) / 2),
        lambda lengths: torch.exp(-lengths),
        lambda lengths: torch.exp(-3 * lengths),
    ],
    ids=["ones", "inverse", "gaussian", "wide", "middling"],
)
def test_similarities_pass_in_silence(name, keep_pos, similarity):
    data, lengths = graph()
    data[name], data.pos = similarity(lengths), data.pos.requires_grad_() if keep_pos else None
    as_adjacency(data)
