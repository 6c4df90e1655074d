"""What the baselines add to the solvers' machinery."""

from typing import Any

import torch
from torch import Tensor

from ..bases.fourier import GraphFourier
from ..solvers.base import Solver, State


class Baseline(Solver):
    """Keeps its estimate in ``f`` and, if it iterates, what ``tol`` bounds in ``error``."""

    _shown: tuple[str, ...] = ()

    def _start(self, y: Tensor, mask: Tensor, scale: Tensor, modes: Tensor) -> State:
        return {"f": torch.zeros_like(y), "error": y.new_zeros(y.shape[0])}

    def _finish(self, state: State, modes: Tensor) -> State:
        return {"g": state["f"], "c": self.basis._analyze(state["f"], modes)}

    def _remaining_error(self, state: State) -> Tensor:
        return state["error"]

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._shown, "node_dim", "keep_observed")}


class SpectralBaseline(Baseline):
    """A baseline that needs every eigenvector of one graph."""

    def __init__(self, basis: Any, iterations: int, tol: float | None, **shared: Any) -> None:
        super().__init__(basis, iterations, tol, **shared)
        if not isinstance(self.basis, GraphFourier):
            raise TypeError(
                f"{type(self).__name__} needs the whole spectrum of one graph, which a "
                f"{type(self.basis).__name__} does not hold; pass the graph or a GraphFourier"
            )
