"""What the methods that hold a solver share."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from ..bases.abilities import InTime
from ..bases.base import Basis
from ..bases.fourier import GraphFourier
from ..bases.patch import PatchFourier
from ..devices import float64_device, has_float64
from ..solvers.base import Solver
from .contract import Method

# Up to this many nodes the graph is decomposed whole, and beyond in patches.
MAX_WHOLE_NODES = 4000
# Patches take 2 kB a node, so beyond this many they are built only on request.
MAX_PATCH_NODES = 2_000_000


@dataclass
class SolverMethod(Method):
    is_baseline = False

    solver: Solver

    @property
    def uses_time(self) -> bool:
        return isinstance(self.solver.basis, InTime)

    @torch.no_grad()
    def solve(self, values: np.ndarray) -> np.ndarray:
        device = self.solver.basis.device
        dtype = None if has_float64(device) else torch.float32
        return self.solver(torch.tensor(values, dtype=dtype, device=device)).cpu().numpy()

    def to(self, device: torch.device) -> None:
        super().to(float64_device(device) if self.solver.basis.dtype == torch.float64 else device)


def graph_basis(adjacency: sparse.csr_array, laplacian: str) -> Basis:
    if adjacency.shape[0] > MAX_WHOLE_NODES:
        return PatchFourier(adjacency, dtype=torch.float32)
    return GraphFourier(adjacency, laplacian, dtype=torch.float32)
