"""Wavelets on a graph: a tight frame of filters that are polynomials in a Laplacian."""

import math
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy import sparse
from torch import Tensor

from ..checks import whole_number
from ..graphs.convert import as_adjacency, row_of_each
from .abilities import LocalFrame
from .base import Device, working_dtype
from .derived.structure import Span, Structure
from .signals import neighbour_fill
from .sparse import SparseMatrix
from .stored import StoredBasis

MAX_SCALES = 8
_RANKS_A_BAND = 2  # so that a learned curve has a knot for each band
_FINEST_THRESHOLD, _COARSER = 2.0, 0.1


class GraphWavelets(StoredBasis, LocalFrame):
    """A frame for signals that are smooth in pieces: at each node, a coefficient for each band.

    Nothing is decomposed, so time and memory grow only with the edges. The bands are Haar framelets of the
    Laplacian whose edges weigh w / max(dᵢ, dⱼ), with d the degrees, which a hub cannot dominate. ``analyze``
    lists them from the smoothest, N coefficients at a time. :class:`AutoIMATGI` cannot use a frame.

    Args:
        graph: A graph, in any form that :class:`GraphFourier` takes.
        scales: The number of bands beside the smooth one, at most 8. Each halves the frequency, and nearly
            doubles the work.
        symmetrize: Whether to accept a directed graph, giving both directions of an edge the larger weight.
        dtype: The floating-point type to work in, by default torch's. For float64 accuracy give it here.
        device: Where to keep the graph, by default torch's default device.

    Attributes:
        eigenvalues: The frequency of each coefficient's band.

    Example:
        A step shows in the finest band only where it is.

        >>> import torch, torch_imatgi as ti
        >>> basis = ti.GraphWavelets(torch.ones(11).diag(1), scales=2, symmetrize=True)  # a path
        >>> finest = basis.analyze((torch.arange(12) > 5).float()).view(3, 12)[-1]
        >>> (finest.abs() > 0.1).nonzero().flatten().tolist()
        [5, 6]

    References:
        Dong, "Sparse representation on graphs by tight wavelet frames and applications", 2017.
    """

    _edges: Tensor
    _entries: Tensor  # of L − I, whose eigenvalues lie between −1 and 1
    _edge_shares: Tensor
    _filters: Tensor  # (terms, bands): each band's Chebyshev series

    def __init__(
        self,
        graph: Any,
        scales: int = 4,
        *,
        symmetrize: bool = False,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        if whole_number("scales", scales) > MAX_SCALES:
            raise ValueError(
                f"scales is at most {MAX_SCALES}, got {scales}; each one nearly doubles the work"
            )
        adjacency, dtype = as_adjacency(graph, symmetrize=symmetrize), working_dtype(dtype)
        count, degrees = adjacency.shape[0], adjacency.sum(axis=1)
        evened = adjacency.copy()
        evened.data /= np.maximum(degrees[row_of_each(adjacency)], degrees[adjacency.indices])
        matrix = sparse.csr_array(sparse.eye_array(count) - evened)
        matrix.sort_indices()
        rows, columns = row_of_each(matrix), matrix.indices
        matrix.data[rows == columns] = evened.sum(axis=1) - 1  # kept if 0, so that sizes ignore weights
        shares = adjacency[rows, columns] / np.where(degrees > 0, degrees, 1)[rows]
        bands = np.append(0, 2.0 ** np.arange(2 - scales, 2))
        buffers = {
            "eigenvalues": torch.from_numpy(bands.repeat(count)).to(dtype),
            "_edges": torch.from_numpy(np.stack([rows, columns]).astype(np.int64)),
            "_entries": torch.from_numpy(matrix.data).to(dtype),
            "_edge_shares": torch.from_numpy(shares).to(dtype),
            "_filters": torch.from_numpy(_filters(int(scales), torch.finfo(dtype).eps)).to(dtype),
        }
        self._keep({"num_nodes": count, "scales": int(scales), "laplacian": "combinatorial"}, buffers, device)

    def first_guess(self, y: Tensor, mask: Tensor) -> Tensor:
        return neighbour_fill(y, mask, self._edges, self._edge_shares)

    def threshold_shape(self) -> Tensor:
        """The smooth band always passes."""
        coarseness = self._settings["scales"] - self.frequency_ranks().to(self.dtype) / _RANKS_A_BAND
        return torch.where(self.eigenvalues > 0, _FINEST_THRESHOLD * _COARSER**coarseness, 1e-8)

    def frequency_ranks(self) -> Tensor:
        return torch.arange(self.eigenvalues.shape[0], device=self.device) // self.num_nodes * _RANKS_A_BAND

    def _analyze(self, x: Tensor) -> Tensor:
        matrix, filters = self._matrix(), self._filters[..., None, None]
        before = x.reshape(-1, self.num_nodes).mT.contiguous()  # sparse products want nodes first
        now = matrix.times(before)
        bands = torch.addcmul(filters[0] * before, filters[1], now)
        for term in filters[2:]:
            before, now = now, 2 * matrix.times(now) - before
            bands = torch.addcmul(bands, term, now)
        return bands.flatten(0, 1).mT.reshape(*x.shape[:-1], *self.coefficient_shape)

    def _synthesize(self, c: Tensor) -> Tensor:
        """Clenshaw's recurrence, which sums all the bands' series in one run of products."""
        matrix, count = self._matrix(), self._filters.shape[1]
        bands = c.reshape(-1, c.shape[-1]).mT.unflatten(0, (count, self.num_nodes)).contiguous()
        now = later = torch.zeros_like(bands[0])
        for k in range(self._filters.shape[0] - 1, -1, -1):
            mixed = (self._filters[k] @ bands.flatten(1)).view_as(now)
            now, later = torch.add(mixed - later, matrix.times(now), alpha=2 if k else 1), now
        return now.mT.reshape(*c.shape[:-1], self.num_nodes)

    def _matrix(self) -> SparseMatrix:
        return SparseMatrix(
            self._edges[0], self._edges[1], self._entries, (self.num_nodes,) * 2, ordered=True
        )

    def _described(self) -> Structure:
        level = self.eigenvalues.new_ones(self.num_nodes)
        return Structure(self, Span.FRAME, frequencies=self.eigenvalues, labels=None, level=level)


def _filters(scales: int, tolerance: float) -> np.ndarray:
    """Each scale splits what is left by a cosine and a sine, so the squares of the bands add up to 1."""

    def bands(x: np.ndarray) -> np.ndarray:
        angles = np.outer((x + 1) * math.pi / 4, 2 ** np.arange(scales))
        left = np.cumprod(np.column_stack([np.ones_like(x), np.cos(angles)]), axis=1)
        return np.column_stack([left[:, -1], (left[:, :-1] * np.sin(angles))[:, ::-1]])

    points = chebyshev.chebpts1(2**scales + 64)
    series = chebyshev.chebfit(points, bands(points), len(points) - 1)
    return series[: np.flatnonzero(np.abs(series).max(axis=1) > max(tolerance, 1e-13))[-1] + 1].copy()
