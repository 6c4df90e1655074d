"""What a solver holds in place of a basis, if it has no graph of its own."""

from typing import NoReturn

import torch
from torch import Tensor

from .abilities import AnyGraphs
from .base import Basis, Device, working_dtype


class NoGraph(Basis, AnyGraphs):
    """It follows ``.to()``, and so tells the solver's dtype and device. It stores nothing."""

    def __init__(self, dtype: torch.dtype | None, device: Device) -> None:
        super().__init__(0)
        self._like = torch.empty(0, dtype=working_dtype(dtype), device=device)

    @property  # type: ignore[misc]
    def num_nodes(self) -> int:
        _refuse()

    def analyze(self, x: Tensor) -> Tensor:
        _refuse()

    def synthesize(self, c: Tensor) -> Tensor:
        _refuse()

    def extra_repr(self) -> str:
        return ""

    def _typical(self) -> Tensor:
        return self._like


def _refuse() -> NoReturn:
    raise ValueError(
        "this solver has no graph of its own; call it with basis=, such as BatchFourier(graphs), "
        "or build it on a graph"
    )
