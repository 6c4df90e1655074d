"""What the baselines add to the solvers' machinery."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bases.abilities import HasEdges
from ..bases.fourier import GraphFourier
from ..bases.matrix import is_square_matrix
from ..bases.signals import relative_norm
from ..solvers.base import Estimate, Problem, Solver


class Iterate(NamedTuple):
    f: Tensor  # the estimate
    error: Tensor  # what ``tol`` bounds; zero for a direct method
    band: Tensor = None  # type: ignore[assignment]  # a band-limited method's 0/1 gain on each mode
    weights: Tensor = None  # type: ignore[assignment]  # IWR's weight on each sample, or IPR's on each edge
    hops: int = 0  # the depth of IPR's local sets
    step_size: Tensor = None  # type: ignore[assignment]  # IPR's
    least_misfit: Tensor = None  # type: ignore[assignment]  # IPR's, so far

    def moved_to(self, f: Tensor, y: Tensor) -> "Iterate":
        return self._replace(f=f, error=relative_norm(f - self.f, y))


class Baseline(Solver[Iterate]):
    """A method that works on the estimate itself, starting from zero."""

    def start(self, problem: Problem) -> Iterate:
        return Iterate(f=torch.zeros_like(problem.y), error=problem.y.new_zeros(problem.y.shape[0]))

    def finish(self, problem: Problem, state: Iterate) -> Estimate:
        return Estimate(f=state.f, c=problem.analyze(state.f), g=state.f, error=state.error)

    def remaining_error(self, problem: Problem, state: Iterate) -> Tensor:
        return state.error


class SpectralBaseline(Baseline):
    """A baseline that needs every eigenvector of one graph."""

    basis: GraphFourier

    def __init__(self, basis: Any, iterations: int, tol: float | None, **shared: Any) -> None:
        super().__init__(basis, iterations, tol, **shared)
        if not (isinstance(self.basis, HasEdges) and is_square_matrix(self.basis)):
            raise TypeError(
                f"{type(self).__name__} needs the whole spectrum of one graph, which a "
                f"{type(self.basis).__name__} does not hold; pass the graph, or a GraphFourier with no "
                "num_modes or mass"
            )
