"""Fourier bases on overlapping patches, for graphs too large to decompose whole."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..checks import one_of, whole_number
from ..graphs.convert import as_adjacency
from ..graphs.laplacian import LAPLACIANS, TIE
from ..graphs.patches import cover, patch_weights, strongest
from ..progress import progress
from .base import Basis, Device, working_dtype

MAX_PATCH_SIZE = 2048
_CORE_SHARE = 0.5
_SMOOTHING_EDGES = 64
_SMOOTHING_STEPS = 12
_TOP_RANK = 128


class PatchFourier(Basis):
    """Each patch's Laplacian is decomposed once, so that time and memory grow linearly with the graph.

    ``analyze`` transforms the signal on each patch, and lists the coefficients patch by patch; there are
    about twice as many as nodes. ``synthesize`` blends the patches with weights that add up to 1.

    Args:
        graph: As for :class:`GraphFourier`, and so is ``symmetrize``.
        patch_size: The nodes in a patch. Memory is about ``2 × patch_size`` numbers a node.
        laplacian: ``"combinatorial"``, of which a constant is a mode, or ``"normalized"``.
    """

    _nodes: Tensor
    _blend: Tensor
    _edges: Tensor
    _edge_shares: Tensor
    _orthonormal = False
    _schedule = (0.7, 0.08, 1.2)

    def __init__(
        self,
        graph: Any,
        *,
        patch_size: int = 256,
        laplacian: str = "combinatorial",
        symmetrize: bool = False,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        one_of("laplacian", laplacian, LAPLACIANS)
        if whole_number("patch_size", patch_size, least=8) > MAX_PATCH_SIZE:
            raise ValueError(
                f"patch_size is at most {MAX_PATCH_SIZE}, got {patch_size}; larger ones gain little"
            )
        adjacency, dtype = as_adjacency(graph, symmetrize=symmetrize), working_dtype(dtype)
        patches = cover(adjacency, int(patch_size), int(_CORE_SHARE * patch_size))
        edges = strongest(adjacency, _SMOOTHING_EDGES).tocoo()
        buffers = {
            **_spectra(strongest(adjacency, patch_size), patches.nodes, laplacian, dtype),
            "_nodes": torch.from_numpy(patches.nodes.clip(0).ravel()),
            "_blend": torch.from_numpy(patches.weights.ravel()).to(dtype),
            "_edges": torch.from_numpy(np.stack([edges.row, edges.col]).astype(np.int64)),
            "_edge_shares": torch.from_numpy(edges.data / edges.sum(axis=1)[edges.row]).to(dtype),
        }
        self._keep(
            {"num_nodes": adjacency.shape[0], "patch_size": int(patch_size), "laplacian": laplacian}, buffers
        )
        self.to(device if device is not None else torch.get_default_device())

    @property
    def num_nodes(self) -> int:
        return self._settings["num_nodes"]

    @property
    def _coefficient_shape(self) -> tuple[int, ...]:
        return (self._nodes.shape[0],)

    def _analyze(self, x: Tensor, modes: Tensor) -> Tensor:
        return _by_patch(x.index_select(-1, self._nodes), modes.mT)

    def _synthesize(self, c: Tensor, modes: Tensor) -> Tensor:
        parts = _by_patch(c, modes) * self._blend
        return parts.new_zeros(*c.shape[:-1], self.num_nodes).index_add(-1, self._nodes, parts)

    def _first_guess(self, y: Tensor, mask: Tensor) -> Tensor:
        """Nearly harmonic interpolation: a fixed number of neighbour means, with momentum."""
        (rows, columns), before, f = self._edges, y, y
        for _ in range(_SMOOTHING_STEPS):
            means = torch.zeros_like(f).index_add(-1, rows, f.index_select(-1, columns) * self._edge_shares)
            before, f = f, torch.lerp(torch.add(means, f - before, alpha=0.15), y, mask)
        return f

    def _threshold_shape(self) -> Tensor:
        """No signal is exactly sparse on a patch, but most of its energy lies in the lower modes."""
        return (self._frequency_ranks() / _TOP_RANK).to(self._modes.dtype).pow(1.5) + 1e-3

    def _level(self) -> Tensor:
        return self._blend.new_ones(self.num_nodes)

    def _frequency_ranks(self) -> Tensor:
        """Patches differ, so these follow the eigenvalue, on a scale that any part of the graph shares."""
        eigenvalues = self.eigenvalues.float()
        return _TOP_RANK * (eigenvalues / eigenvalues.mean().clamp_min(1e-30)).clamp_max(1)


def _by_patch(x: Tensor, matrices: Tensor) -> Tensor:
    stacked = x.reshape(-1, *matrices.shape[:2]).transpose(0, 1)
    return torch.bmm(stacked, matrices).transpose(0, 1).reshape(x.shape)


def _spectra(
    edges: sparse.csr_array, nodes: np.ndarray, laplacian: str, dtype: torch.dtype
) -> dict[str, Tensor]:
    count, size = nodes.shape
    eigenvalues, modes = (
        torch.empty(count, size, dtype=torch.float64),
        torch.empty(count, size, size, dtype=dtype),
    )
    step = max(2**22 // size**2, 1)
    for start in progress(range(0, count, step), "Decomposing patches", delay=1):
        part = slice(start, start + step)
        eigenvalues[part], modes[part] = _decompose(
            patch_weights(edges, nodes[part]), nodes[part] < 0, laplacian
        )
    anew = eigenvalues.diff(prepend=eigenvalues[:, :1] - 1).abs() > TIE * eigenvalues.amax(1, keepdim=True)
    anew[:, 0] = True
    eigenspaces = (anew | (eigenvalues < 0)).flatten().cumsum(0)
    return {
        "eigenvalues": eigenvalues.clamp_min(0).flatten().to(dtype),
        "_modes": modes,
        "_eigenspaces": eigenspaces,
    }


def _decompose(weights: np.ndarray, spare: np.ndarray, laplacian: str) -> tuple[Tensor, Tensor]:
    """A spare place gets a zero mode, marked by a negative eigenvalue."""
    degrees = torch.from_numpy(weights.sum(2))
    matrices = degrees.diag_embed() - torch.from_numpy(weights)
    if laplacian == "normalized":
        scale = torch.where(degrees > 0, degrees, 1).rsqrt()
        matrices *= scale[:, :, None] * scale[:, None]
    top = matrices.diagonal(dim1=1, dim2=2).amax(1, keepdim=True).clamp_min(1e-100)
    eigenvalues, vectors = torch.linalg.eigh(matrices - (top * torch.from_numpy(spare)).diag_embed())
    real = eigenvalues > -top / 2
    eigenvalues = torch.where(real & (eigenvalues < TIE * top), 0, eigenvalues)
    return eigenvalues, vectors.mT * real[..., None] * torch.from_numpy(~spare)[:, None]
