"""Iterative hard thresholding."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bases.base import Device
from ..checks import whole_number
from ..solvers.base import Estimate, Problem, Solver

_SAMPLES_PER_COEFFICIENT = 4


class IHTState(NamedTuple):
    estimate: Estimate
    sparsity: Tensor  # each signal's k


class IHT(Solver[IHTState]):
    """Iterative hard thresholding: keep a fixed number of the largest coefficients at each step.

    It suits a sparse signal, if you know how many modes it uses. Each step is c ← Hₖ(c + UᵀM(y − Uc)), where
    y is the observed values, M the mask, U the modes, and Hₖ keeps the k largest coefficients.

    Args:
        basis: The basis of one graph, or a graph to build a :class:`~torch_imatgi.GraphFourier` from.
        iterations: The number of steps, or the most allowed if ``tol`` is given.
        tol: Stop each signal once its misfit on the observed nodes is this small, relative to their values.
        sparsity: k. By default it is a quarter of the number of the signal's observed values. Tied modes are
            ranked by their root mean square, and kept or dropped as one.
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
        >>> ti.baselines.IHT(basis, sparsity=1)(wave)[[1, 4]].round().tolist()
        [8.0, -2.0]
    """

    option_names = (*Solver.option_names, "sparsity")

    def __init__(
        self,
        basis: Any,
        *,
        iterations: int = 100,
        tol: float | None = None,
        sparsity: int | None = None,
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.sparsity = None if sparsity is None else whole_number("sparsity", sparsity)
        super().__init__(
            basis, iterations, tol, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )
        count = math.prod(self.basis.coefficient_shape)
        if (self.sparsity or 0) > count:
            raise ValueError(f"sparsity={sparsity} exceeds the basis's {count} modes; use a smaller one")

    def start(self, problem: Problem) -> IHTState:
        y, samples = problem.y, problem.mask.flatten(1).sum(1, keepdim=True).long()
        sparsity = (samples // _SAMPLES_PER_COEFFICIENT).clamp(self.sparsity or 1, self.sparsity)
        return IHTState(Estimate(f=y, c=y, g=y), sparsity)  # a step reads only f

    def step(self, problem: Problem, state: IHTState, k: int) -> IHTState:
        z = problem.analyze(state.estimate.f)
        energy = problem.ties.pool(z.detach().square()).flatten(1)
        most = self.sparsity or max(energy.shape[1] // _SAMPLES_PER_COEFFICIENT, 1)
        least = energy.topk(most).values.gather(1, state.sparsity - 1)
        c = torch.where((energy < least).view_as(z), 0, z)
        g = problem.synthesize(c)
        return IHTState(Estimate(f=g + problem.mask * (problem.y - g), c=c, g=g), state.sparsity)

    def finish(self, problem: Problem, state: IHTState) -> Estimate:
        return state.estimate
