"""A graph's weights as buffers, for the methods that work on edges."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..bases.base import Basis, Device, working_dtype
from ..bases.fourier import GraphFourier
from ..graphs.convert import as_adjacency
from .spectrum import filter_matrix

# Weights closer than this share count as equal, so that rounding never chooses among neighbours.
WEIGHT_TIE = 1e-4


class NodeBasis(Basis):
    """The identity basis, with the sparse adjacency matrix: a solver on it decomposes nothing.

    The CSR parts are dense buffers, because a CSR tensor cannot be deep-copied.
    """

    starts: Tensor
    columns: Tensor
    weights: Tensor
    degrees: Tensor
    components: Tensor

    def __init__(self, graph: Any, *, dtype: torch.dtype | None = None, device: Device = None) -> None:
        super().__init__()
        if isinstance(graph, Basis):
            dtype = dtype or graph._modes.dtype
            device = graph._modes.device if device is None else device
        adjacency = adjacency_of(graph) if isinstance(graph, Basis) else as_adjacency(graph)
        adjacency.sort_indices()
        dtype = working_dtype(dtype)
        index = torch.int32 if adjacency.nnz < 2**31 else torch.int64
        buffers = {
            "starts": torch.tensor(adjacency.indptr, dtype=index),
            "columns": torch.tensor(adjacency.indices, dtype=index),
            "weights": torch.tensor(adjacency.data, dtype=dtype),
            "degrees": torch.tensor(adjacency.sum(axis=1), dtype=dtype),
            "components": torch.tensor(connected_components(adjacency, directed=False)[1]).long(),
            "_modes": torch.empty(0, adjacency.shape[0], dtype=dtype),  # tells size, dtype and device
            "_eigenspaces": torch.empty(0, dtype=torch.int64),
        }
        self._keep({}, buffers)
        self.to(device if device is not None else torch.get_default_device())

    def matrix(self) -> Tensor:
        """W as a CSR tensor that shares the buffers' memory."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            shape = (self.num_nodes, self.num_nodes)
            return torch.sparse_csr_tensor(
                self.starts,
                self.columns,
                self.weights,
                shape,
                device=self.weights.device,
                check_invariants=False,
            )

    def rows(self) -> Tensor:
        """The node at which each entry of ``columns`` and ``weights`` starts."""
        return torch.repeat_interleave(self.starts.diff().long(), output_size=self.columns.shape[0])

    def _analyze(self, x: Tensor, modes: Tensor) -> Tensor:
        return x

    def _synthesize(self, c: Tensor, modes: Tensor) -> Tensor:
        return c


def adjacency_of(basis: Basis) -> sparse.csr_array:
    """The weights behind a basis; from a normalized one, only up to a factor on each component."""
    if not isinstance(basis, GraphFourier):
        raise TypeError(
            f"the edges cannot be read back from a {type(basis).__name__}; pass the graph or a GraphFourier"
        )
    modes, eigenvalues = basis._modes.cpu().double(), basis.eigenvalues.cpu().double()
    laplacian = filter_matrix(modes, eigenvalues)
    # A basis cast up from float32 still carries float32's rounding.
    eps = torch.finfo(torch.float32 if modes.float().double().equal(modes) else torch.float64).eps
    size = laplacian.diagonal().clamp_min(0).sqrt()
    noise = 2 * eps * size.outer(size) + 1e-12 * eigenvalues.max()
    weights = torch.where(-laplacian > noise, -laplacian, 0).triu(1).numpy()
    if basis.laplacian == "normalized":
        # Each component's mode at zero is proportional to the square roots of the degrees.
        roots = modes[eigenvalues == 0].norm(dim=0).numpy()
        weights *= np.outer(roots, roots)
    return sparse.csr_array(weights + weights.T)


def observed_mean(y: Tensor, mask: Tensor) -> Tensor:
    """Zero for a signal with no observed node."""
    return y.sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp_min(1)
