"""The graph Fourier basis: the eigenvectors of the Laplacian, all of them or the lowest."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..checks import whole_number
from ..graphs.convert import as_adjacency, to_numpy
from ..graphs.laplacian import decompose, laplacian_matrix
from ..graphs.lowest_modes import lowest_modes
from .abilities import HasEdges
from .base import Device, working_dtype
from .matrix import OneMatrix

MAX_NODES = 15_000


class GraphFourier(OneMatrix, HasEdges):
    """The basis of one graph: the modes of its Laplacian, with their frequencies.

    Build it once and give it to any number of solvers, or use it to take signals to their coefficients and
    back. The Laplacian is decomposed as L = UΛUᵀ in float64, and the result is kept in buffers, which follow
    ``.to()`` and ``state_dict()``. For a graph that is too large for that, give ``num_modes``, or use
    :class:`PatchFourier`.

    Args:
        graph: A dense or sparse matrix of weights, a NetworkX or PyGSP graph, or a PyG ``Data``. A larger
            weight means more alike, and 0 is no edge.
        laplacian: ``"normalized"``, D^(−½)(D − W)D^(−½), or ``"combinatorial"``, D − W. Here W holds the
            weights, and D each node's sum of them.
        num_modes: Keep only this many of the lowest modes, found by a sparse solver, for a graph of any size.
            A group of tied modes is never split, so you may get a few more.
        mass: A positive weight for each node, such as the areas from :func:`mesh_graph`. The modes then solve
            (D − W)u = λMu, with M the masses, and are orthonormal under M. The masses take the place of the
            degrees that normalize, so ``laplacian`` has no effect.
        symmetrize: Whether to accept a directed graph, giving both directions of an edge the larger weight.
        max_nodes: A larger graph is refused before any dense matrix is made. Decomposing N nodes takes about
            32·N² bytes. With ``num_modes``, modes times nodes may be at most its square.
        dtype: The floating-point type to keep the modes in, by default torch's. For float64 accuracy give it
            here, since ``.double()`` cannot undo the rounding.
        device: Where to keep the modes, by default torch's default device.

    Attributes:
        eigenvalues: The frequencies in ascending order, with an exact 0 for each connected part of the
            graph.

    Example:
        A constant signal on a path is all in the mode of frequency 0.

        >>> import torch, torch_imatgi as ti
        >>> path = ti.from_edge_index([[0, 1, 2], [1, 2, 3]], symmetrize=True)
        >>> basis = ti.GraphFourier(path, "combinatorial")
        >>> basis.eigenvalues.round(decimals=2)
        tensor([0.0000, 0.5900, 2.0000, 3.4100])
        >>> basis.analyze(torch.ones(4)).abs().round()
        tensor([2., 0., 0., 0.])
    """

    def __init__(
        self,
        graph: Any,
        laplacian: str = "normalized",
        *,
        num_modes: int | None = None,
        mass: Any = None,
        symmetrize: bool = False,
        max_nodes: int = MAX_NODES,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        adjacency = as_adjacency(graph, symmetrize=symmetrize)
        buffers = spectrum_buffers(adjacency, laplacian, max_nodes, dtype, num_modes, mass)
        self._keep({"laplacian": laplacian if mass is None else "combinatorial"}, buffers, device)

    def adjacency(self) -> sparse.csr_array:
        if len(self._modes) < self.num_nodes or self.mass is not None:
            raise TypeError(
                "the edges cannot be read back from a basis with num_modes or mass; pass the graph"
            )
        modes, eigenvalues = self._modes.cpu().double(), self.eigenvalues.cpu().double()
        laplacian = (modes.mT * eigenvalues) @ modes
        # A basis cast up from float32 still carries float32's rounding.
        eps = torch.finfo(torch.float32 if modes.float().double().equal(modes) else torch.float64).eps
        size = laplacian.diagonal().clamp_min(0).sqrt()
        noise = 2 * eps * size.outer(size) + 1e-12 * eigenvalues.max()
        weights = torch.where(-laplacian > noise, -laplacian, 0).triu(1).numpy()
        if self.laplacian == "normalized":
            # Each component's mode at zero is proportional to the square roots of the degrees.
            roots = modes[eigenvalues == 0].norm(dim=0).numpy()
            weights *= np.outer(roots, roots)
        return sparse.csr_array(weights + weights.T)


def spectrum_buffers(
    adjacency: sparse.csr_array,
    laplacian: str,
    max_nodes: int,
    dtype: torch.dtype | None,
    num_modes: int | None = None,
    mass: Any = None,
) -> dict[str, Tensor]:
    count, dtype = adjacency.shape[0], working_dtype(dtype)
    wanted = count if num_modes is None else min(whole_number("num_modes", num_modes), count)
    if wanted == count > whole_number("max_nodes", max_nodes):
        # The matrix, its eigenvectors and LAPACK's workspace come to four float64 copies.
        raise ValueError(
            f"decomposing {count:,} nodes whole needs about {4 * 8 * count**2 / 1e9:,.1f} GB of memory; "
            f"use PatchFourier or num_modes, or raise max_nodes (now {max_nodes:,})"
        )
    matrix, buffers = laplacian_matrix(adjacency, laplacian), {}
    if mass is not None:
        masses = _checked_mass(mass, count)
        scale = sparse.diags_array(masses**-0.5)
        matrix = sparse.csr_array(scale @ laplacian_matrix(adjacency, "combinatorial") @ scale)
    eigenvalues, modes, eigenspaces = (
        decompose(matrix)
        if wanted == count and mass is None
        else lowest_modes(matrix, wanted, max_entries=max_nodes**2)
    )
    if mass is not None:
        modes *= torch.from_numpy(masses**-0.5)
        buffers["mass"] = torch.from_numpy(masses).to(dtype)
    return {
        "eigenvalues": eigenvalues.to(dtype),
        "_modes": modes.to(dtype),
        "_eigenspaces": eigenspaces,
    } | buffers


def _checked_mass(mass: Any, count: int) -> np.ndarray:
    """A vector, or a diagonal matrix in any form."""
    if isinstance(mass, Tensor) and mass.layout != torch.strided:
        listed = mass.to_sparse_coo().coalesce()
        mass = sparse.coo_array((to_numpy(listed.values()), tuple(to_numpy(listed.indices()))), mass.shape)
    masses = mass if sparse.issparse(mass) else to_numpy(mass)
    if masses.shape == (count, count):
        if sparse.coo_array(masses).count_nonzero() > np.count_nonzero(masses.diagonal()):
            raise ValueError("the mass matrix is not diagonal; lump it, by giving the sum of each row")
        masses = masses.diagonal()
    if masses.shape != (count,):
        raise ValueError(f"mass has shape {masses.shape}; give one number for each of the {count} nodes")
    masses = masses.astype(np.float64)
    if (bad := np.flatnonzero(~(np.isfinite(masses) & (masses > 0)))).size:
        raise ValueError(
            f"the mass of node {bad[0]} is {masses[bad[0]]}; give each node a finite mass above 0"
        )
    return masses
