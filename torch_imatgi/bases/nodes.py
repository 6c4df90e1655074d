"""A graph's weights as buffers, for the methods that work on edges."""

import warnings
from typing import Any

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..devices import has_csr
from ..graphs.convert import as_adjacency
from .abilities import HasEdges
from .base import Basis, Device, working_dtype
from .derived.structure import Span, Structure
from .stored import StoredBasis

# Weights closer than this share count as equal, so that rounding never chooses among neighbours.
WEIGHT_TIE = 1e-4


class NodeBasis(StoredBasis):
    """The identity basis, with the sparse adjacency matrix: a solver on it decomposes nothing.

    The CSR parts are dense buffers, because a CSR tensor cannot be deep-copied.
    """

    starts: Tensor
    columns: Tensor
    weights: Tensor
    degrees: Tensor
    components: Tensor

    def __init__(self, graph: Any, *, dtype: torch.dtype | None = None, device: Device = None) -> None:
        if isinstance(graph, Basis):
            if not isinstance(graph, HasEdges):
                raise TypeError(
                    f"the edges cannot be read back from a {type(graph).__name__}; "
                    "pass the graph or a GraphFourier"
                )
            dtype, device = dtype or graph.dtype, graph.device if device is None else device
        adjacency = graph.adjacency() if isinstance(graph, HasEdges) else as_adjacency(graph)
        adjacency.sort_indices()
        dtype = working_dtype(dtype)
        index = torch.int32 if adjacency.nnz < 2**31 else torch.int64
        buffers = {
            "starts": torch.tensor(adjacency.indptr, dtype=index),
            "columns": torch.tensor(adjacency.indices, dtype=index),
            "weights": torch.tensor(adjacency.data, dtype=dtype),
            "degrees": torch.tensor(adjacency.sum(axis=1), dtype=dtype),
            "components": torch.tensor(connected_components(adjacency, directed=False)[1]).long(),
            "_modes": torch.empty(0, adjacency.shape[0], dtype=dtype),  # state dicts hold these two
            "_eigenspaces": torch.empty(0, dtype=torch.int64),
        }
        self._keep({}, buffers, device)

    def matrix(self) -> Tensor:
        """W as a CSR tensor that shares the buffers' memory, or as COO on a device that has no CSR."""
        shape = (self.num_nodes, self.num_nodes)
        if not has_csr(self.device):
            ends = torch.stack([self.rows(), self.columns.long()])
            return torch.sparse_coo_tensor(
                ends, self.weights, shape, device=self.device, is_coalesced=True, check_invariants=False
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            parts = self.starts, self.columns, self.weights
            return torch.sparse_csr_tensor(*parts, shape, device=self.device, check_invariants=False)

    def rows(self) -> Tensor:
        """The node at which each entry of ``columns`` and ``weights`` starts."""
        return torch.repeat_interleave(self.starts.diff().long(), output_size=self.columns.shape[0])

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return (self.num_nodes,)

    def _analyze(self, x: Tensor) -> Tensor:
        return x

    def _synthesize(self, c: Tensor) -> Tensor:
        return c

    def _typical(self) -> Tensor:
        return self.degrees

    def _described(self) -> Structure:
        level = torch.ones_like(self.degrees)
        return Structure(self, Span.ORTHONORMAL, frequencies=level, labels=None, level=level)
