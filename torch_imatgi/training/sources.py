"""Where a trainer gets its losses from. Each depends only on the seed and the step."""

import warnings
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from ..solvers.base import Solver
from .examples import Examples
from .holdout import Holdout, with_holes
from .holes import Holes
from .losses import loss_count, loss_sum

_LEAST_ROWS, _CLEARLY = 50, 0.8


def generator_for(*keys: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))


class Source(ABC):
    """Batches for one model, and the loss on them."""

    matrices: tuple[str, ...] = ()  # the names of weights that mix channels, whose steps are orthogonalized
    frozen: tuple[str, ...] = ()  # and of those that this data cannot teach
    # How much of the running mean of the weights is kept at each step. Checks judge that mean.
    averaging = 0.0

    @abstractmethod
    def loss(self, module: nn.Module, step: int, rank: int = 0, ranks: int = 1) -> Tensor:
        """One process's part of the loss at ``step``. ``module`` is the model, or wraps it."""

    @abstractmethod
    def validation_loss(self) -> Tensor | None: ...


class Signals(Source):
    """Signals or windows for a solver in a basis."""

    def __init__(
        self,
        solver: Solver,
        examples: Examples,
        holes: Holes,
        validation: Holdout | None,
        *,
        batch_size: int,
        loss: str,
        seed: int,
    ) -> None:
        self.solver, self.examples, self.holes, self.device = solver, examples, holes, solver.basis.device
        self.batch_size, self.kind, self.seed = batch_size, loss, seed
        self.validation = None if validation is None else validation.to(self.device)

    def loss(self, module: nn.Module, step: int, rank: int = 0, ranks: int = 1) -> Tensor:
        generator = generator_for(self.seed, step + 1)
        batch = with_holes(self.examples.draw(self.batch_size, generator), self.holes, generator)
        own = Holdout(*(part[rank::ranks] for part in batch)).to(self.device)
        return loss_sum(module, own, self.kind, self.solver) / max(loss_count(batch, self.kind), 1)

    def validation_loss(self) -> Tensor | None:
        if (batch := self.validation) is None:
            return None
        return loss_sum(self.solver, batch, self.kind, self.solver) / max(loss_count(batch, self.kind), 1)

    @torch.no_grad()
    def warn_if_beaten(self) -> None:
        """A solver in a basis centres each signal, and so knows nothing of a node's own level."""
        if (batch := self.validation) is None or len(self.examples.rows) < _LEAST_ROWS:
            return
        means = self.examples.rows.nanmean(0).to(self.device)
        rival = (means.nan_to_num(float(means.nanmean())) - batch.truth)[batch.hidden].abs().sum()
        if rival > 0 and (ratio := float(loss_sum(self.solver, batch, "l1", self.solver) / rival)) > _CLEARLY:
            warnings.warn(
                f"on the validation signals, the model's mean absolute error is {ratio:.2f} times that of "
                "each node's mean; use DeepIMATGI, which learns each node's level from a history",
                stacklevel=2,
            )
