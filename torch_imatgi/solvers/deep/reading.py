"""Reading a graph in any form as ``Edges``, so that gradients reach its weights and features."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...bases.abilities import HasEdges
from ...bases.base import Basis
from ...bases.batch.geometric import is_geometric
from ...graphs.convert import as_adjacency, row_of_each, to_numpy
from .edges import Edges


def read_edges(graph: Any, edge_features: int, like: Tensor) -> Edges:
    """In the dtype and on the device of ``like``. Each graph's weights are scaled to a mean of 1."""
    if isinstance(graph, Basis):
        if not isinstance(graph, HasEdges):
            raise TypeError(
                f"DeepIMATGI works on a graph's edges; pass the graph, not a {type(graph).__name__}"
            )
        graph = graph.adjacency()
    plain, index, weights, attributes = _listed(graph, edge_features)
    adjacency = as_adjacency(plain)
    adjacency.sort_indices()
    count, rows = adjacency.shape[0], row_of_each(adjacency)
    upper = rows < adjacency.indices
    pairs, fixed = np.stack([rows[upper], adjacency.indices[upper]], 1), adjacency.data[upper]
    del adjacency, rows, upper
    member, graphs = _membership(graph, count, pairs)
    of_edge = np.zeros(len(pairs), int) if member is None else member[pairs[:, 0]]
    units = (np.bincount(of_edge, fixed) / np.bincount(of_edge).clip(1))[of_edge]

    def tensor(array: np.ndarray) -> Tensor:
        found = torch.from_numpy(array)
        return (found.to(like.dtype) if found.is_floating_point() else found).to(like.device)

    scaled, features = tensor(fixed / units), like.new_zeros(len(pairs), 2 * edge_features)
    if index is not None and len(pairs) and (attributes is not None or weights is not None):
        listed, places = map(tensor, _places(to_numpy(index), pairs, count))
        if weights is not None:  # each edge is listed in both directions
            sums = scaled.new_zeros(len(pairs)).index_add(0, places, weights.to(like).flatten()[listed])
            scaled = sums / tensor(2 * units)
        if attributes is not None:
            features = _undirected(attributes.to(like)[listed], places, len(pairs))
    return Edges(count, tensor(pairs), scaled, features, None if member is None else tensor(member), graphs)


def _listed(graph: Any, edge_features: int) -> tuple[Any, Any, Tensor | None, Tensor | None]:
    """The graph without gradients or features; its listed edges; weights that need a gradient; features."""
    attributes = getattr(graph, "edge_attr", None) if is_geometric(graph) else None
    if edge_features:
        shape = None if attributes is None else tuple(attributes.shape)
        if attributes is None or attributes.numel() != edge_features * graph.edge_index.shape[1]:
            raise ValueError(
                f"the model has edge_features={edge_features}, but the graph's edge_attr is {shape}; "
                f"give a PyG Data whose edge_attr has shape (edges, {edge_features})"
            )
        if not attributes.isfinite().all():
            raise ValueError("edge_attr holds NaN or infinity; give every edge finite features")
    if isinstance(graph, Tensor) and graph.requires_grad and graph.dim() == 2:
        listed = graph.to_sparse_coo().coalesce()
        return graph.detach(), listed.indices(), listed.values(), None
    if not is_geometric(graph):
        return graph, None, None, None
    plain = copy.copy(graph)
    if getattr(getattr(graph, "x", None), "ndim", 0) > 2 and "num_nodes" not in graph:
        plain.num_nodes = graph.x.shape[-2]  # PyG would count the signals
    if attributes is not None and (edge_features or attributes.shape[1:] not in ((), (1,))):
        del plain.edge_attr
    name = next(
        (n for n in ("edge_weight", "weight", "edge_attr") if getattr(plain, n, None) is not None), None
    )
    weights = plain[name] if name and getattr(plain[name], "requires_grad", False) else None
    if weights is not None:
        plain[name] = weights.detach()
    features = attributes.reshape(-1, edge_features) if attributes is not None and edge_features else None
    return plain, getattr(graph, "edge_index", None), weights, features


def _membership(graph: Any, count: int, pairs: np.ndarray) -> tuple[np.ndarray | None, int]:
    if not is_geometric(graph) or getattr(graph, "batch", None) is None:
        return None, 1
    member = to_numpy(graph.batch).astype(np.int64)
    if member.shape != (count,) or (member[pairs[:, 0]] != member[pairs[:, 1]]).any():
        raise ValueError(
            "data.batch must give each node's graph, and no edge may join two; collate them again"
        )
    return member, int(member.max()) + 1


def _places(index: np.ndarray, pairs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which listed edges are among the sorted ``pairs``, as a loop is not, and where."""
    index = index.astype(np.int64)
    keys, wanted = pairs[:, 0].astype(np.int64) * count + pairs[:, 1], index.min(0) * count + index.max(0)
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    listed = np.flatnonzero(keys[places] == wanted)
    return listed, places[listed]


def _undirected(attributes: Tensor, places: Tensor, count: int) -> Tensor:
    """Each feature's mean over an edge's directions, and how far they lie from it, as a displacement's do."""

    def mean(x: Tensor) -> Tensor:
        return x.new_zeros(count, x.shape[1]).index_add(0, places, x / listings[places, None])

    listings = attributes.new_zeros(count).index_add(0, places, attributes.new_ones(len(places)))
    means = mean(attributes)
    return torch.cat([means, mean((attributes - means[places]).abs())], 1)
