"""Fourier bases on overlapping patches, for graphs too large to decompose whole."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from torch import Tensor

from ..checks import one_of, whole_number
from ..graphs.convert import as_adjacency, to_torch
from ..graphs.laplacian import LAPLACIANS, TIE, laplacian_matrix, starts_eigenspace
from ..graphs.patches import cover, patch_weights, strongest
from ..progress import progress
from .abilities import InPatches
from .base import Device, working_dtype
from .derived.structure import Span, Structure
from .signals import neighbour_fill
from .stored import StoredModes

MAX_PATCH_SIZE = 2048
_CORE_SHARE = 0.5
_SMOOTHING_EDGES = 64
_TOP_RANK = 128


class PatchFourier(StoredModes, InPatches):
    """The basis for a large graph, made of the modes of small overlapping patches.

    Use it where a :class:`GraphFourier` would take too long or too much memory: here both grow only in step
    with the graph. ``analyze`` transforms the signal on each patch and lists the coefficients patch by patch,
    about twice as many as there are nodes. ``synthesize`` blends the patches with weights that add up to 1.

    Args:
        graph: A graph, in any form that :class:`GraphFourier` takes.
        patch_size: The number of nodes in a patch, from 8 to 2048. Memory is about twice that many numbers a
            node.
        laplacian: ``"combinatorial"``, of which a constant is a mode, or ``"normalized"``.
        symmetrize: Whether to accept a directed graph, giving both directions of an edge the larger weight.
        dtype: The floating-point type to keep the modes in, by default torch's. For float64 accuracy give it
            here, since ``.double()`` cannot undo the rounding.
        device: Where to keep the modes, by default torch's default device.

    Attributes:
        eigenvalues: The frequency of each coefficient, patch by patch.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> _ = torch.manual_seed(0)
        >>> points, mask = torch.rand(500, 2), torch.rand(500) < 0.7
        >>> basis = ti.PatchFourier(ti.knn_graph(points), patch_size=64)
        >>> signal = 20 + 10 * points[:, 0]
        >>> filled = ti.IMATGI(basis)(signal * mask, mask)
        >>> (filled - signal)[~mask].abs().mean() < 0.3
        tensor(True)
    """

    _nodes: Tensor
    _blend: Tensor
    _edges: Tensor
    _edge_shares: Tensor
    _laplacian_places: Tensor | None
    _laplacian_entries: Tensor | None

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
        settings = {"num_nodes": adjacency.shape[0], "patch_size": int(patch_size), "laplacian": laplacian}
        self._keep(settings, buffers, device)

    @property
    def patch_size(self) -> int:
        return self._modes.shape[-1]

    def analyze_nodes(self, x: Tensor, modes: Tensor) -> Tensor:
        return _by_patch(x.index_select(-1, self._nodes), modes.mT)

    def synthesize_nodes(self, c: Tensor, modes: Tensor) -> Tensor:
        parts = _by_patch(c, modes) * self._blend
        return parts.new_zeros(*c.shape[:-1], self.num_nodes).index_add(-1, self._nodes, parts)

    def first_guess(self, y: Tensor, mask: Tensor) -> Tensor:
        return neighbour_fill(y, mask, self._edges, self._edge_shares)

    def threshold_shape(self) -> Tensor:
        """No signal is exactly sparse on a patch, but most of its energy lies in the lower modes."""
        return (self.frequency_ranks() / _TOP_RANK).to(self.dtype).pow(1.5) + 1e-3

    def frequency_ranks(self) -> Tensor:
        """Patches differ, so these follow the eigenvalue, on a scale that any part of the graph shares."""
        eigenvalues = self.eigenvalues.float()
        return _TOP_RANK * (eigenvalues / eigenvalues.mean().clamp_min(1e-30)).clamp_max(1)

    def sparse_laplacian(self) -> Tensor:
        """Rebuilt on first use from the stored edges: each node's 64 strongest, as shares of its degree."""
        shape = (self.num_nodes, self.num_nodes)
        if self._laplacian_places is None or self._laplacian_entries is None:
            shares = self._edge_shares.cpu().double().numpy(), tuple(self._edges.cpu().numpy())
            matrix = laplacian_matrix(_weights_of_walk(sparse.csr_array(shares, shape)), "combinatorial")
            with torch.inference_mode(False):  # a later call may need gradients
                listed = to_torch(matrix)
                self._laplacian_places = listed.indices().to(self.device)
                self._laplacian_entries = listed.values().to(self.dtype).to(self.device)
        return torch.sparse_coo_tensor(
            self._laplacian_places,
            self._laplacian_entries,
            shape,
            device=self.device,
            is_coalesced=True,
            check_invariants=False,
        )

    def _described(self) -> Structure:
        level = self._blend.new_ones(self.num_nodes)
        return Structure(self, Span.FRAME, frequencies=self.eigenvalues, labels=self.groups, level=level)

    def _derive(self) -> None:
        super()._derive()
        self.register_buffer("_laplacian_places", None, persistent=False)
        self.register_buffer("_laplacian_entries", None, persistent=False)


def _weights_of_walk(shares: sparse.csr_array) -> sparse.csr_array:
    """The symmetric W whose rows are ``shares`` times the degrees, with mean weight 1 in each component.

    As dᵢ·sᵢⱼ = dⱼ·sⱼᵢ, the degrees follow from one another along a spanning tree.
    """
    count, kept = shares.shape[0], shares > 1e-30
    mutual = sparse.csr_array(kept.multiply(kept.T))
    _, component = connected_components(mutual, directed=False)
    # One search reaches all the components from an extra node, which is joined to a root in each.
    roots = np.unique(component, return_index=True)[1]
    links = sparse.csr_array((np.ones(len(roots)), (0 * roots, roots)), (1, count + 1))
    forest = sparse.vstack([sparse.hstack([mutual, sparse.csr_array((count, 1))]), links], format="csr")
    parents = breadth_first_order(forest, count)[1][:count]
    children, log_degrees = np.flatnonzero(parents < count), np.zeros(count)
    parents[roots] = roots
    if len(children):
        above = parents[children]
        log_degrees[children] = np.log(shares[above, children] / shares[children, above])
    while (parents != parents[parents]).any():  # sum up to the root, in strides that double
        log_degrees, parents = log_degrees + log_degrees[parents], parents[parents]
    degrees = np.exp(log_degrees)
    degrees *= (np.bincount(component, np.diff(shares.indptr)) / np.bincount(component, degrees))[component]
    weights = sparse.csr_array(shares * degrees[:, None])
    return weights.maximum(weights.T)


def _by_patch(x: Tensor, matrices: Tensor) -> Tensor:
    stacked = x.reshape(-1, *matrices.shape[:2]).transpose(0, 1)
    return torch.bmm(stacked, matrices).transpose(0, 1).reshape(x.shape)


def _spectra(
    edges: sparse.csr_array, nodes: np.ndarray, laplacian: str, dtype: torch.dtype
) -> dict[str, Tensor]:
    count, size = nodes.shape
    eigenvalues = torch.empty(count, size, dtype=torch.float64, device="cpu")
    modes = torch.empty(count, size, size, dtype=dtype, device="cpu")
    step = max(2**22 // size**2, 1)
    for start in progress(range(0, count, step), "Decomposing patches", delay=1):
        part = slice(start, start + step)
        laplacians = torch.from_numpy(laplacian_matrix(patch_weights(edges, nodes[part]), laplacian))
        eigenvalues[part], modes[part] = _decompose(laplacians, spare=torch.from_numpy(nodes[part] < 0))
    eigenspaces = (starts_eigenspace(eigenvalues) | (eigenvalues < 0)).flatten().cumsum(0)
    eigenvalues = eigenvalues.clamp_min(0).flatten().to(dtype)
    return {"eigenvalues": eigenvalues, "_modes": modes, "_eigenspaces": eigenspaces}


def _decompose(matrices: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """A ``spare`` place, which pads a small patch, gets a zero mode, marked by a negative eigenvalue."""
    top = matrices.diagonal(dim1=1, dim2=2).amax(1, keepdim=True).clamp_min(1e-100)
    eigenvalues, vectors = torch.linalg.eigh(matrices - (top * spare).diag_embed())
    real = eigenvalues > -top / 2
    eigenvalues = torch.where(real & (eigenvalues < TIE * top), 0, eigenvalues)
    return eigenvalues, vectors.mT * real[..., None] * ~spare[:, None]
