"""Reconstruction with a penalty on high frequencies. See ``spectrum`` for the shapes."""

from typing import Any

import torch
from torch import Tensor

from ..bases.base import Device
from ..checks import positive
from ..solvers.base import Problem
from .base import Iterate, SpectralBaseline
from .spectrum import by_mask, filter_matrix, filtered, precise, reached

# h underflows at low frequencies, which would leave the system singular where samples are few.
_RIDGE = 1e-12


def penalty(eigenvalues: Tensor, alpha: float) -> Tensor:
    """α·h(λ)², with h(λ) = exp(−1/λ)."""
    return alpha * (-2 / eigenvalues.clamp_min(1e-6)).exp()


def regularized(y: Tensor, mask: Tensor, modes: Tensor, eigenvalues: Tensor, alpha: float) -> Tensor:
    """(M + αHᵀH)⁻¹y, and zero on components with no observed node."""
    f = torch.zeros_like(y)
    solvable = reached(mask, modes, eigenvalues)
    for rows, observed, matrix in by_mask(mask, modes, penalty(precise(eigenvalues), alpha), filter_matrix):
        nodes = solvable[rows[0]].nonzero()[:, 0]
        own = nodes.to(matrix.device)
        system = matrix[own][:, own]
        system.diagonal().add_(precise(observed[nodes]) + _RIDGE * alpha)
        cells = rows[:, None], nodes
        f[cells] = torch.linalg.solve(system, precise(y[cells]).mT).mT.to(f.dtype).to(f.device)
    return f


def irbm_step(
    f: Tensor, y: Tensor, mask: Tensor, modes: Tensor, gains: Tensor, beta: float | None = None
) -> Tensor:
    """f ← (I − βαHᵀH)f + βM(y − f), ``gains`` being the penalty. By default β = 1 / (1 + α·max h²)."""
    size = 1 / (1 + gains.amax(-1, keepdim=True)) if beta is None else beta
    return f + size * (mask * (y - f) - filtered(f, modes, gains))


class RBM(SpectralBaseline):
    """The regularization-based method: fit the observed values under a penalty on high frequencies.

    It suits a smooth signal with no sharp limit to its frequencies. The fill is (M + αHᵀH)⁻¹y, where y is the
    observed values, M the mask, and H scales the mode of frequency λ by exp(−1/λ). It factorizes a dense
    matrix for each distinct mask.

    Args:
        basis: A :class:`~torch_imatgi.GraphFourier`, or a graph to build one from.
        alpha: α, the weight of the penalty. A larger one gives a smoother fill.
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
        >>> ti.baselines.RBM(basis)(wave)[[1, 4]].round().tolist()
        [8.0, -2.0]

    References:
        The method is credited to Narang, Gadde, Sanou and Ortega, 2013. The formulas were not checked against
        that paper.
    """

    option_names = ("alpha", "node_dim", "keep_observed")

    def __init__(
        self,
        basis: Any,
        *,
        alpha: float = 1.0,
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.alpha = positive("alpha", alpha)
        super().__init__(
            basis, 1, None, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        y, mask, eigenvalues = problem.y, problem.mask, self.basis.eigenvalues
        return state._replace(f=regularized(y, mask, problem.modes, eigenvalues, alpha=self.alpha))


class IRBM(SpectralBaseline):
    """The iterative regularization-based method, which converges to the fill of :class:`RBM`.

    It suits a smooth signal, and factorizes no matrix for a mask. Each step is f ← (I − βαHᵀH)f + βM(y − f),
    where y is the observed values, M the mask, and H scales the mode of frequency λ by h = exp(−1/λ).

    Args:
        basis: A :class:`~torch_imatgi.GraphFourier`, or a graph to build one from.
        iterations: The number of steps, or the most allowed if ``tol`` is given.
        tol: Stop each signal once a step is this small, relative to its observed values.
        alpha: α, the weight of the penalty. A larger one gives a smoother fill.
        beta: β, the step size. By default it is 1 / (1 + α·max h²), which is half the largest that is safe.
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
        >>> ti.baselines.IRBM(basis)(wave)[[1, 4]].round().tolist()
        [8.0, -2.0]

    References:
        The method is credited to Narang, Gadde, Sanou and Ortega, 2013. The formulas were not checked against
        that paper.
    """

    option_names = ("iterations", "tol", "alpha", "beta", "node_dim", "keep_observed")

    def __init__(
        self,
        basis: Any,
        *,
        iterations: int = 100,
        tol: float | None = None,
        alpha: float = 1.0,
        beta: float | None = None,
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.alpha = positive("alpha", alpha)
        self.beta = None if beta is None else positive("beta", beta)
        super().__init__(
            basis, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )
        if self.beta is not None:
            limit = 2 / (1 + penalty(self.basis.eigenvalues, self.alpha).max().item())
            if self.beta >= limit:
                raise ValueError(f"beta={beta} can diverge with alpha={alpha}; use a value below {limit:.3g}")

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        gains = penalty(self.basis.eigenvalues, self.alpha)
        f = irbm_step(state.f, problem.y, problem.mask, modes=problem.modes, gains=gains, beta=self.beta)
        return state.moved_to(f, problem.y)
