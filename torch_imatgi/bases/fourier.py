"""The graph Fourier basis: every eigenvector of the Laplacian."""

from typing import Any

import torch
from torch import Tensor

from ..checks import whole_number
from ..graphs.convert import as_adjacency
from ..graphs.laplacian import decompose, laplacian_matrix
from .base import Basis, Device, working_dtype
from .products import product

MAX_NODES = 15_000
_LOCALIZED_EXTENT = 20
_MOST_LOCALIZED = 48
_FEW_NODES = 160


class GraphFourier(Basis):
    """L = U Λ Uᵀ, decomposed once in float64 and cached as buffers.

    ``analyze(x)`` is Uᵀx and ``synthesize(c)`` is Uc, over the last dimension.

    Args:
        graph: An adjacency matrix, a NetworkX or PyGSP graph, or a PyG ``Data``.
        laplacian: ``"normalized"`` or ``"combinatorial"``.
        symmetrize: Accept a directed graph, giving both directions the larger weight.
        max_nodes: Larger graphs are refused before any dense matrix is made.
    """

    def __init__(
        self,
        graph: Any,
        laplacian: str = "normalized",
        *,
        symmetrize: bool = False,
        max_nodes: int = MAX_NODES,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        buffers = spectrum_buffers(graph, laplacian, symmetrize, max_nodes, working_dtype(dtype))
        self._keep({"laplacian": laplacian}, buffers)
        self.to(device if device is not None else torch.get_default_device())

    @property
    def eigenvectors(self) -> Tensor:
        """U, with one eigenvector a column, in the ascending order of ``eigenvalues``."""
        return self._modes.mT

    def _find_localized(self) -> Tensor:
        extents = torch.linalg.vector_norm(self._modes, 4, dim=1) ** -4  # about how many nodes each covers
        small = (extents < min(_LOCALIZED_EXTENT, self.num_nodes / 20)).nonzero()[:, 0]
        if self.num_nodes <= _FEW_NODES and len(small) > self.num_nodes / 10:
            return extents.argsort()  # too entangled to treat a few apart, and cheap to treat whole
        return small[extents[small].argsort()[:_MOST_LOCALIZED]]

    def _analyze(self, x: Tensor, modes: Tensor) -> Tensor:
        return product(x, modes.mT)

    def _synthesize(self, c: Tensor, modes: Tensor) -> Tensor:
        return product(c, modes)


def spectrum_buffers(
    graph: Any, laplacian: str, symmetrize: bool, max_nodes: int, dtype: torch.dtype
) -> dict[str, Tensor]:
    adjacency = as_adjacency(graph, symmetrize=symmetrize)
    count = adjacency.shape[0]
    if count > whole_number("max_nodes", max_nodes):
        # The matrix, its eigenvectors and LAPACK's workspace come to four float64 copies.
        raise ValueError(
            f"decomposing {count:,} nodes whole needs about {4 * 8 * count**2 / 1e9:,.1f} GB of memory; "
            f"use PatchFourier, or raise max_nodes (now {max_nodes:,})"
        )
    spectrum = decompose(laplacian_matrix(adjacency, laplacian))
    return {
        "eigenvalues": spectrum.eigenvalues.to(dtype),
        "_modes": spectrum.modes.to(dtype),
        "_eigenspaces": spectrum.eigenspaces,
    }
