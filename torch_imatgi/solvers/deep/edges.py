"""A graph as its undirected edges, each once, and the sparse products along them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.sparse import SparseMatrix


class _Products(NamedTuple):
    degrees: Tensor
    neighbours: Tensor
    shares: Tensor
    differences: SparseMatrix
    sums: SparseMatrix
    divergence: SparseMatrix
    walk: SparseMatrix


class Edges:
    """One graph, or several whose nodes are laid end to end. Every product runs along the first dimension."""

    def __init__(
        self,
        count: int,
        ends: Tensor,
        weights: Tensor,
        features: Tensor,
        member: Tensor | None = None,
        graphs: int = 1,
    ) -> None:
        """``ends`` is (edges, 2), ``features`` (edges, F), and ``member`` gives each node's graph."""
        self.count, self.ends, self.weights, self.features = count, ends, weights, features
        self.member, self.graphs = member, graphs
        self._products: _Products | None = None

    @property
    def degrees(self) -> Tensor:
        return self._ready().degrees

    @property
    def neighbours(self) -> Tensor:
        """How many each node has."""
        return self._ready().neighbours

    @property
    def shares(self) -> Tensor:
        """(edges, 2): an edge's weight over the degree of each end."""
        return self._ready().shares

    def differences(self, x: Tensor) -> Tensor:
        return self._ready().differences.times(x)

    def sums(self, x: Tensor) -> Tensor:
        """Of each edge's two ends."""
        return self._ready().sums.times(x)

    def divergence(self, on_edges: Tensor) -> Tensor:
        """The transpose of ``differences``, as a weighted mean over each node's edges."""
        return self._ready().divergence.times(on_edges)

    def neighbour_mean(self, x: Tensor) -> Tensor:
        """Zero at an isolated node."""
        return self._ready().walk.times(x)

    def total(self, x: Tensor, at: Tensor | None = None) -> Tensor:
        """For each node, the sum of ``x`` over its graph. ``at`` gives the node of each row of ``x``."""
        if self.member is None:
            return x.sum(0, keepdim=True)
        graphs = self.member if at is None else self.member[at]
        return x.new_zeros(self.graphs, *x.shape[1:]).index_add(0, graphs, x).index_select(0, self.member)

    def spread_share(self, share: float) -> Tensor:
        """1 at about that share of the nodes, scattered, and the same for a graph alone as in a batch."""
        numbers = torch.arange(self.count, device=self.ends.device)
        if self.member is not None:
            firsts = numbers.new_zeros(self.graphs).scatter_reduce(
                0, self.member, numbers, "amin", include_self=False
            )
            numbers = numbers - firsts[self.member]
        scrambled = (numbers % 32749 + 1) ** 2 % 32749 * 7919 + numbers * 104729
        return (scrambled % 32749 < share * 32749).to(self.weights.dtype)

    def among(self, nodes: Tensor) -> "Edges":
        """The graph on these nodes alone."""
        places = torch.full((self.count,), -1, device=nodes.device)
        places[nodes] = torch.arange(len(nodes), device=nodes.device)
        ends = places.index_select(0, self.ends.flatten()).view(-1, 2)
        kept = ((ends[:, 0] | ends[:, 1]) >= 0).nonzero()[:, 0]
        member = None if self.member is None else self.member[nodes]
        return Edges(len(nodes), ends[kept], self.weights[kept], self.features[kept], member, self.graphs)

    def to(self, device: torch.device) -> "Edges":
        if self.ends.device == device:
            return self
        ends, weights, features = (each.to(device) for each in (self.ends, self.weights, self.features))
        member = None if self.member is None else self.member.to(device)
        return Edges(self.count, ends, weights, features, member, self.graphs)

    def ready(self) -> "Edges":
        """Make the matrices now, in the present mode of autograd."""
        self._ready()
        return self

    def _ready(self) -> _Products:
        """Many graphs are only cut or joined, so the matrices wait until they are needed."""
        if self._products is None:
            self._products = _products(self.count, self.ends, self.weights)
        return self._products


def _products(count: int, ends: Tensor, weights: Tensor) -> _Products:
    nodes, edges = ends.flatten(), ends.shape[0]
    twice, numbers = (
        torch.stack([x, x], 1).flatten() for x in (weights, torch.arange(edges, device=ends.device))
    )
    ones = torch.ones_like(twice)
    signs = torch.stack([ones[:edges], -ones[:edges]], 1).flatten()
    degrees, neighbours = (weights.new_zeros(count).index_add(0, nodes, x) for x in (twice, ones))
    shares = twice / degrees.index_select(0, nodes).clamp_min(torch.finfo(weights.dtype).tiny ** 0.5)
    return _Products(
        degrees,
        neighbours,
        shares.view(-1, 2),
        differences=SparseMatrix(numbers, nodes, signs, (edges, count), ordered=True),
        sums=SparseMatrix(numbers, nodes, ones, (edges, count), ordered=True),
        divergence=SparseMatrix(nodes, numbers, signs * shares, (count, edges)),
        walk=SparseMatrix(nodes, torch.stack([ends[:, 1], ends[:, 0]], 1).flatten(), shares, (count, count)),
    )


def joined(parts: Sequence[Edges]) -> Edges:
    """Single graphs, as one batch."""
    device = parts[0].ends.device
    sizes, lengths = torch.tensor([(each.count, len(each.ends)) for each in parts], device=device).T
    ends, weights, features = map(
        torch.cat, zip(*((e.ends, e.weights, e.features) for e in parts), strict=True)
    )
    ends = ends + (sizes.cumsum(0) - sizes).repeat_interleave(lengths)[:, None]
    return Edges(int(sizes.sum()), ends, weights, features, torch.repeat_interleave(sizes), len(parts))
