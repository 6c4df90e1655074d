"""Harmonic and Tikhonov interpolation, by conjugate gradients on sparse products."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..bases.base import Basis, Device
from ..bases.nodes import NodeBasis
from ..bases.signals import observed_mean
from ..checks import positive
from ..graphs.conjugate_gradients import Solution, conjugate_gradients
from ..solvers.base import Problem
from .base import Baseline, Iterate


class _SymmetricSolve(torch.autograd.Function):
    """The gradient is one more solve, so no step is kept in memory."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, solve: Callable[[Tensor], Solution]) -> tuple[Tensor, ...]:
        ctx.solve = solve
        x, _, steps, error = solve(b)
        assert steps is not None and error is not None
        ctx.mark_non_differentiable(steps, error)
        return x, steps, error

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        scale = gradients[0].detach().abs().amax(0).clamp_min(torch.finfo(gradients[0].dtype).tiny)
        return scale * _SymmetricSolve.apply(gradients[0] / scale, ctx.solve)[0], None


class Harmonic(Baseline):
    """Harmonic interpolation: the smoothest signal through the observed values.

    Each filled node is the weighted mean of its neighbours. It suits a smooth signal on a graph of any size.
    A connected part of the graph with no observed node gets the mean of the signal's observed values.

    Args:
        graph: A graph, which is never decomposed, or a :class:`~torch_imatgi.GraphFourier`.
        tau: τ. Above zero, the observed values y count as noisy, and the fill f minimizes ‖M(f − y)‖² +
            τ·fᵀLf, with M the mask and L the combinatorial Laplacian.
        iterations: The most conjugate-gradient steps allowed. You get a warning if they run out.
        tol: Stop each signal once its preconditioned residual has shrunk by this factor.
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
        Along a path, the smoothest fill is a straight line.

        >>> import torch, torch_imatgi as ti
        >>> path = ti.from_edge_index([[0, 1, 2], [1, 2, 3]], symmetrize=True)
        >>> ti.baselines.Harmonic(path)(torch.tensor([1, torch.nan, torch.nan, 7])).round()
        tensor([1., 3., 5., 7.])
    """

    basis: NodeBasis
    tol: float
    option_names = ("tau", "iterations", "tol", "node_dim", "keep_observed")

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
        if self.tau and isinstance(graph, Basis) and getattr(graph, "laplacian", None) == "normalized":
            raise ValueError(
                "tau is measured against the weights, whose scale a normalized basis has lost; "
                "pass the graph, or a combinatorial GraphFourier"
            )
        nodes = NodeBasis(graph, dtype=dtype, device=device)
        super().__init__(
            nodes, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )

    def iterate(self, problem: Problem, state: Iterate) -> tuple[Iterate, Tensor]:
        graph, tau, mean = self.basis, self.tau, observed_mean(problem.y, problem.mask)
        # L ignores constants, so centring starts every node at the mean. Sparse products want nodes first.
        centred, mask = (problem.mask * (problem.y - mean)).mT.contiguous(), problem.mask.mT.contiguous()
        matrix, degrees = graph.matrix(), graph.degrees[:, None]
        reached = torch.zeros_like(mask).index_add(0, graph.components, mask)[graph.components] > 0
        if tau:
            b, diagonal, free = centred, mask + tau * degrees, reached
        else:
            b, diagonal, free = matrix @ centred, degrees, reached & (mask == 0)

        def product(x: Tensor) -> Tensor:
            return torch.addmm(diagonal * x, matrix, x, alpha=-(tau or 1))

        # Dividing by the degree also keeps a weakly linked node from passing for converged.
        jacobi = torch.where(free & (diagonal > 0), 1 / diagonal, 0)
        solve = partial(
            conjugate_gradients, product, steps=self.iterations, tol=self.tol, preconditioner=jacobi, dim=0
        )
        x, steps, error = _SymmetricSolve.apply(b, solve)
        if (error > self.tol).any():
            warnings.warn(
                f"harmonic interpolation did not reach tol={self.tol:g} in {self.iterations} steps; "
                "raise iterations or tol",
                stacklevel=2,
            )
        return Iterate(f=(x if tau else x + centred).mT + mean, error=error[0]), steps[0]

    def states(self, problem: Problem, state: Iterate) -> Iterator[Iterate]:
        yield self.step(problem, state, 1)

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        """The steps are those of conjugate gradients, so one call takes them all."""
        return self.iterate(problem, state)[0]
