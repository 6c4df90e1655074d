"""Harmonic and Tikhonov interpolation, by conjugate gradients on sparse products."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bases.base import Basis, Device
from ..checks import positive
from ..solvers.base import State
from .base import Baseline
from .nodes import NodeBasis, observed_mean


class Solution(NamedTuple):
    values: Tensor
    steps: Tensor
    error: Tensor  # the preconditioned residual, relative to the first


def conjugate_gradients(
    b: Tensor, product: Callable[[Tensor], Tensor], inverse_diagonal: Tensor, tol: float, iterations: int
) -> Solution:
    """Solve Ax = b for each column of ``b``, (N, B), leaving x zero where ``inverse_diagonal`` is."""
    x, r = torch.zeros_like(b), b.clone()
    p = z = inverse_diagonal * r
    # Dividing by the degree keeps a weakly linked node from passing for converged.
    first = z.square().sum(0).sqrt().clamp_min(torch.finfo(b.dtype).tiny)
    rz, error = (r * z).sum(0), z.square().sum(0).sqrt() / first
    steps = torch.zeros_like(error, dtype=torch.int64)
    for _ in range(iterations):
        going = error > tol
        if not going.any():
            break
        q = product(p)
        curvature = (p * q).sum(0)
        going &= (curvature > 0) & (rz > 0)
        size = torch.where(going, rz / curvature, 0)
        x.addcmul_(size, p)
        r.addcmul_(size, q, value=-1)
        z = inverse_diagonal * r
        rz, previous = (r * z).sum(0), rz
        p = torch.addcmul(z, torch.where(going, rz / previous, 0), p)
        error = z.square().sum(0).sqrt() / first
        steps += going
    return Solution(x, steps, error)


class _SymmetricSolve(torch.autograd.Function):
    """The gradient is one more solve, so no step is kept in memory."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, solve: Callable[[Tensor], Solution]) -> tuple[Tensor, ...]:
        ctx.solve = solve
        x, steps, error = solve(b)
        ctx.mark_non_differentiable(steps, error)
        return x, steps, error

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        scale = gradients[0].detach().abs().amax(0).clamp_min(torch.finfo(gradients[0].dtype).tiny)
        return scale * _SymmetricSolve.apply(gradients[0] / scale, ctx.solve)[0], None


def harmonic(
    y: Tensor, mask: Tensor, graph: NodeBasis, *, tau: float = 0.0, tol: float = 1e-6, iterations: int = 2000
) -> Solution:
    """Minimize ‖M(f − y)‖² + τ·fᵀLf with L = D − W; at τ = 0, minimize fᵀLf subject to Mf = y.

    ``y``, (B, N), is of about unit size and zero where the 0/1 ``mask`` is. A component with no
    observed node gets the signal's observed mean.
    """
    mean = observed_mean(y, mask)
    # L ignores constants, so centring starts every node at the mean. Sparse products want nodes first.
    centred, mask = (mask * (y - mean)).mT.contiguous(), mask.mT.contiguous()
    matrix, degrees = graph.matrix(), graph.degrees[:, None]
    reached = torch.zeros_like(mask).index_add(0, graph.components, mask)[graph.components] > 0
    if tau:
        b, diagonal, free = centred, mask + tau * degrees, reached
    else:
        b, diagonal, free = matrix @ centred, degrees, reached & (mask == 0)

    def product(x: Tensor) -> Tensor:
        return torch.addmm(diagonal * x, matrix, x, alpha=-(tau or 1))

    inverse = torch.where(free & (diagonal > 0), 1 / diagonal, 0)
    solve = partial(
        conjugate_gradients, product=product, inverse_diagonal=inverse, tol=tol, iterations=iterations
    )
    x, steps, error = _SymmetricSolve.apply(b, solve)
    return Solution((x if tau else x + centred).mT + mean, steps, error)


class Harmonic(Baseline):
    """The smoothest signal through the samples: each unknown node is its neighbours' weighted mean.

    Args:
        graph: A graph, which is never decomposed, or a :class:`GraphFourier`.
        tau: Above zero, minimize ‖M(f − y)‖² + τ·fᵀLf instead, with L = D − W.
        iterations: The most conjugate-gradient steps allowed.
        tol: Stop each signal once its preconditioned residual has shrunk by this factor.
    """

    basis: NodeBasis
    tol: float
    _shown = ("tau", "iterations", "tol")

    def __init__(
        self,
        graph: Any,
        *,
        tau: float = 0.0,
        iterations: int = 2000,
        tol: float = 1e-6,
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.tau, tol = positive("tau", tau, or_zero=True), positive("tol", tol)
        if self.tau and isinstance(graph, Basis) and graph.laplacian == "normalized":
            raise ValueError(
                "tau is measured against the weights, whose scale a normalized basis has lost; "
                "pass the graph, or a combinatorial GraphFourier"
            )
        nodes = NodeBasis(graph, dtype=dtype, device=device)
        super().__init__(
            nodes, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )

    def _iterate(self, state: State, modes: Tensor) -> State:
        f, steps, error = harmonic(
            state["y"], state["mask"], self.basis, tau=self.tau, tol=self.tol, iterations=self.iterations
        )
        if (error > self.tol).any():
            warnings.warn(
                f"harmonic interpolation did not reach tol={self.tol:g} in {self.iterations} steps; "
                "raise iterations or tol",
                stacklevel=2,
            )
        return state | {"f": f, "steps": steps, "error": error}
