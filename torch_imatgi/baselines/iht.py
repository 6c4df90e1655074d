"""Iterative hard thresholding."""

import math
from typing import Any

import torch
from torch import Tensor

from ..bases.base import Device
from ..checks import whole_number
from ..solvers.base import Solver, State

_SAMPLES_PER_COEFFICIENT = 4


class IHT(Solver):
    """c ← Hₖ(c + UᵀM(y − Uc)), where Hₖ keeps the k largest coefficients.

    Args:
        basis: A basis, or a graph to build a :class:`GraphFourier` from.
        tol: Stop each signal once its relative residual on the observed nodes is this small.
        sparsity: k; by default a quarter of the signal's samples. A repeated eigenvalue's modes are
            ranked by their root mean square, and kept or dropped as one.
    """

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
        count = math.prod(self.basis._coefficient_shape)
        if (self.sparsity or 0) > count:
            raise ValueError(f"sparsity={sparsity} exceeds the basis's {count} modes; use a smaller one")

    def _start(self, y: Tensor, mask: Tensor, scale: Tensor, modes: Tensor) -> State:
        samples = mask.flatten(1).sum(1, keepdim=True).long()
        if self.sparsity is None:
            return {"f": y, "k": (samples // _SAMPLES_PER_COEFFICIENT).clamp_min(1)}
        return {"f": y, "k": torch.full_like(samples, self.sparsity)}

    def _step(self, state: State, step: int, modes: Tensor) -> State:
        z = self.basis._analyze(state["f"], modes)
        energy = self.basis._pool(z.detach().square()).flatten(1)
        most = self.sparsity or max(energy.shape[1] // _SAMPLES_PER_COEFFICIENT, 1)
        least = energy.topk(most).values.gather(1, state["k"] - 1)
        c = torch.where((energy < least).view_as(z), 0, z)
        g = self.basis._synthesize(c, modes)
        return {"c": c, "g": g, "f": g + state["mask"] * (state["y"] - g)}

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"sparsity": self.sparsity}
