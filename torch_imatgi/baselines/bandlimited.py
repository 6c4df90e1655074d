"""Least-squares reconstruction of band-limited signals. See ``spectrum`` for the shapes."""

from typing import Any

import torch
from torch import Tensor

from ..bases.base import Device
from ..checks import positive, whole_number
from ..solvers.base import Problem
from .base import Iterate, SpectralBaseline
from .spectrum import by_mask, filtered, pass_band, precise


def least_squares(y: Tensor, mask: Tensor, modes: Tensor, band: Tensor) -> Tensor:
    """The signal in the band that best fits the samples; of several, the one of least norm."""
    f = torch.zeros_like(y)
    noise = 100 * torch.finfo(modes.dtype).eps  # the singular values are at most 1
    for rows, observed, graph_modes in by_mask(mask, modes, band, lambda modes, _: modes):
        kept = precise(graph_modes[band[rows[0]] > 0])
        inverse = torch.linalg.pinv(kept[:, observed.to(kept.device)], atol=noise)
        f[rows] = (precise(y[rows][:, observed]) @ inverse @ kept).to(f.dtype).to(f.device)
    return f


def ilsr_step(f: Tensor, y: Tensor, mask: Tensor, modes: Tensor, band: Tensor) -> Tensor:
    """f ← P(f + M(y − f)); start from zero."""
    return filtered(f + mask * (y - f), modes, band)


class BandLimited(SpectralBaseline):
    """Chooses each signal's pass band."""

    option_names: tuple[str, ...] = ("iterations", "tol", "bandwidth", "cutoff", "node_dim", "keep_observed")

    def __init__(
        self,
        basis: Any,
        *,
        iterations: int = 100,
        tol: float | None = None,
        bandwidth: int | None = None,
        cutoff: float | None = None,
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        if bandwidth is not None and cutoff is not None:
            raise ValueError("bandwidth and cutoff both set the pass band; give only one of them")
        self.bandwidth = None if bandwidth is None else whole_number("bandwidth", bandwidth)
        self.cutoff = None if cutoff is None else positive("cutoff", cutoff, or_zero=True)
        super().__init__(
            basis, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )
        if (self.bandwidth or 0) > self.basis.num_nodes:
            raise ValueError(
                f"bandwidth={bandwidth} exceeds the graph's {self.basis.num_nodes} modes; use a smaller one"
            )

    def start(self, problem: Problem) -> Iterate:
        spectrum = problem.modes, self.basis.eigenvalues
        band = pass_band(problem.mask, *spectrum, bandwidth=self.bandwidth, cutoff=self.cutoff)
        return super().start(problem)._replace(band=band)


class LSR(BandLimited):
    """Least-squares reconstruction: fit the observed values with the modes of lowest frequency.

    It suits a signal that lies in a known *band* of low frequencies. It factorizes a dense matrix for each
    distinct mask.

    Args:
        basis: A :class:`~torch_imatgi.GraphFourier`, or a graph to build one from.
        bandwidth: The band, as a number of modes from the lowest frequency up.
        cutoff: The band, as its highest frequency. Give this or ``bandwidth``, not both. With neither, the
            band lies below ω, where ω² is the least eigenvalue of L² on the signal's unobserved nodes.
        node_dim: The dimension of the values that runs over the nodes. Use 0 for PyG's (nodes, features).
        keep_observed: Whether the observed values come back unchanged. If False, the method's own estimate is
            returned at those nodes too.
        dtype: The floating-point type to work in. By default it is that of the basis, or torch's for a graph.
        device: Where to work. By default it is where the basis is, or torch's default device for a graph.

    Returns:
        A module. Call it on ``values``, of shape (..., N) for N nodes, and a boolean ``mask`` that is True
        where they are observed; with no mask, NaN marks the holes. It returns the filled values in the same
        shape. See :meth:`~torch_imatgi.IMATGI.forward` and :meth:`~torch_imatgi.IMATGI.solve`.

    Example:
        A slow wave along a path of eight nodes loses its values 8.3 and −2.0.

        >>> import torch, torch_imatgi as ti
        >>> basis = ti.GraphFourier(torch.diag(torch.ones(7), 1), "combinatorial", symmetrize=True)
        >>> wave = torch.tensor([9.8, torch.nan, 5.6, 2.0, torch.nan, -5.6, -8.3, -9.8])
        >>> ti.baselines.LSR(basis, bandwidth=2)(wave)[[1, 4]].round().tolist()
        [8.0, -2.0]

    References:
        The method is credited to Narang, Gadde, Sanou and Ortega, 2013. The formulas were not checked against
        that paper.
    """

    option_names = ("bandwidth", "cutoff", "node_dim", "keep_observed")

    def __init__(
        self,
        basis: Any,
        *,
        bandwidth: int | None = None,
        cutoff: float | None = None,
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(
            basis,
            iterations=1,
            bandwidth=bandwidth,
            cutoff=cutoff,
            node_dim=node_dim,
            keep_observed=keep_observed,
            dtype=dtype,
            device=device,
        )

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        return state._replace(f=least_squares(problem.y, problem.mask, problem.modes, state.band))


class ILSR(BandLimited):
    """Iterative least-squares reconstruction, which converges to the fill of :class:`LSR`.

    It suits a signal that lies in a known *band* of low frequencies. Each step is f ← P(f + M(y − f)). Here y
    is the observed values, M the mask, and P keeps only the modes in the band.

    Args:
        basis: A :class:`~torch_imatgi.GraphFourier`, or a graph to build one from.
        iterations: The number of steps, or the most allowed if ``tol`` is given.
        tol: Stop each signal once a step is this small, relative to its observed values.
        bandwidth: The band, as a number of modes from the lowest frequency up.
        cutoff: The band, as its highest frequency. Give this or ``bandwidth``, not both. With neither, the
            band lies below ω, where ω² is the least eigenvalue of L² on the signal's unobserved nodes.
        node_dim: The dimension of the values that runs over the nodes. Use 0 for PyG's (nodes, features).
        keep_observed: Whether the observed values come back unchanged. If False, the method's own estimate is
            returned at those nodes too.
        dtype: The floating-point type to work in. By default it is that of the basis, or torch's for a graph.
        device: Where to work. By default it is where the basis is, or torch's default device for a graph.

    Returns:
        A module. Call it on ``values``, of shape (..., N) for N nodes, and a boolean ``mask`` that is True
        where they are observed; with no mask, NaN marks the holes. It returns the filled values in the same
        shape. See :meth:`~torch_imatgi.IMATGI.forward` and :meth:`~torch_imatgi.IMATGI.solve`.

    Example:
        A slow wave along a path of eight nodes loses its values 8.3 and −2.0.

        >>> import torch, torch_imatgi as ti
        >>> basis = ti.GraphFourier(torch.diag(torch.ones(7), 1), "combinatorial", symmetrize=True)
        >>> wave = torch.tensor([9.8, torch.nan, 5.6, 2.0, torch.nan, -5.6, -8.3, -9.8])
        >>> ti.baselines.ILSR(basis, bandwidth=2)(wave)[[1, 4]].round().tolist()
        [8.0, -2.0]

    References:
        The method is credited to Narang, Gadde, Sanou and Ortega, 2013. The formulas were not checked against
        that paper.
    """

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        f = ilsr_step(state.f, problem.y, problem.mask, modes=problem.modes, band=state.band)
        return state.moved_to(f, problem.y)
