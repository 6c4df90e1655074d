"""The product of the graph Fourier basis and a cosine transform in time."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks import whole_number
from ..graphs.convert import as_adjacency
from .abilities import InTime
from .base import Device
from .exportable import running_max
from .fourier import MAX_NODES, spectrum_buffers
from .matrix import OneMatrix

MAX_WINDOW = 4096


class TimeVertexFourier(OneMatrix, InTime):
    """The basis for series on a graph: its modes across the nodes, and cosines in time.

    Use it when a node's own past and future say something about its holes. A solver on this basis fills
    series (..., T, N) of any length T, through overlapping windows. The coefficients of a window X are C·X·U,
    with C the orthonormal cosine transform (DCT-II) and U the graph's modes.

    Args:
        graph: A graph, in any form that :class:`GraphFourier` takes.
        window: The number of time steps that are transformed together, at most 4096.
        laplacian: ``"combinatorial"``, of which a constant is a mode, or ``"normalized"``.
        symmetrize: Whether to accept a directed graph, giving both directions of an edge the larger weight.
        max_nodes: A larger graph is refused before any dense matrix is made. Decomposing N nodes takes about
            32·N² bytes.
        dtype: The floating-point type to keep the modes in, by default torch's. For float64 accuracy give it
            here, since ``.double()`` cannot undo the rounding.
        device: Where to keep the modes, by default torch's default device.

    Attributes:
        eigenvalues: The graph's N frequencies, in ascending order.

    Example:
        At one time no node has a value, so only the times around it can fill it.

        >>> import torch, torch_imatgi as ti
        >>> series = torch.arange(20.0)[:, None] + torch.tensor([0, 1, 2])
        >>> series[10] = torch.nan
        >>> basis = ti.TimeVertexFourier(1 - torch.eye(3), window=8)  # a triangle
        >>> ti.LearnedIMATGI(basis)(series)[10].round().tolist()
        [10.0, 11.0, 12.0]
    """

    _cosines: Tensor

    def __init__(
        self,
        graph: Any,
        window: int = 48,
        *,
        laplacian: str = "combinatorial",
        symmetrize: bool = False,
        max_nodes: int = MAX_NODES,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        if whole_number("window", window) > MAX_WINDOW:
            raise ValueError(
                f"window is at most {MAX_WINDOW}, got {window}; longer series are cut into windows"
            )
        buffers = spectrum_buffers(as_adjacency(graph, symmetrize=symmetrize), laplacian, max_nodes, dtype)
        buffers["_cosines"] = _cosines(window).to(buffers["_modes"].dtype)
        self._keep({"window": int(window), "laplacian": laplacian}, buffers, device)

    @property
    def window(self) -> int:
        """The number of time steps that are transformed together.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> ti.TimeVertexFourier(1 - torch.eye(3)).window  # a triangle
            48
        """
        return self._settings["window"]

    def analyze_time(self, x: Tensor) -> Tensor:
        return _in_time(self._cosines, x)

    def synthesize_time(self, spectra: Tensor) -> Tensor:
        return _in_time(self._cosines.mT, spectra)

    def energy_in_time(self, per_step: Tensor) -> Tensor:
        return _in_time(self._cosines.square(), per_step)

    def first_guess(self, y: Tensor, mask: Tensor) -> Tensor:
        """Interpolate each node's distance from its row's mean, so that an outage follows the others."""
        counts = mask.sum(-1, keepdim=True)
        rows = interpolate_in_time(y.sum(-1, keepdim=True) / counts.clamp_min(1), counts > self.num_nodes / 4)
        return rows + interpolate_in_time((y - rows) * mask, mask > 0)


def interpolate_in_time(y: Tensor, observed: Tensor) -> Tensor:
    """Join the observed values of ``y``, (..., T, N), by lines. A node with none keeps its last entry."""
    length = y.shape[-2]
    now = torch.arange(length, device=y.device)[:, None]
    before = running_max(torch.where(observed, now, -1))
    after = -running_max(torch.where(observed, -now, -length).flip(-2)).flip(-2)
    before = torch.where(before < 0, after, before).clamp_max(length - 1)
    after = torch.where(after == length, before, after)
    progress = (now - before).to(y.dtype) / (after - before).clamp_min(1)
    return torch.lerp(y.gather(-2, before), y.gather(-2, after), progress)


def _in_time(matrix: Tensor, x: Tensor) -> Tensor:
    return matrix.to(x.dtype).expand(*x.shape[:-2], -1, -1) @ x


def _cosines(window: int) -> Tensor:
    steps = torch.arange(window, dtype=torch.float64, device="cpu")
    rows = torch.cos(math.pi / window * steps.outer(steps + 0.5))
    return rows / rows.norm(dim=1, keepdim=True)
