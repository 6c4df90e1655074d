"""What a solver is given, and what it ends with."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..bases.base import Basis
from ..bases.derived.padding import Padding
from ..bases.derived.structure import Structure, structure_of
from ..bases.derived.ties import Ties
from ..bases.stored import analyze_with, modes_of, synthesize_with


class Problem(NamedTuple):
    """A flat batch of signals to fill, and the basis to fill them in."""

    y: Tensor  # the values times ``mask``, divided by ``scale`` to about unit size
    mask: Tensor  # S: 1 where observed, else 0; if ``weighted``, anything between
    scale: Tensor
    basis: Basis
    modes: Any  # the basis's own, or the solver's corrected or rounded copy; None if it has none
    thresholds: Tensor | None = None  # the caller's, (signals, steps), in the signals' own units
    weighted: bool = False

    @property
    def structure(self) -> Structure:
        return structure_of(self.basis)

    @property
    def exact_modes(self) -> Any:
        """The basis's own, neither corrected nor rounded."""
        return modes_of(self.basis)

    @property
    def ties(self) -> Ties:
        return self.structure.ties

    @property
    def padding(self) -> Padding:
        return self.structure.padding.for_signals(self.y.shape[0])

    @property
    def level(self) -> Tensor:
        """The basis's level, as a batch that broadcasts against the signals."""
        level = self.padding.per_signal(self.structure.level)
        return level if level.dim() > 1 else level.expand(1, *self.y.shape[1:])

    def analyze(self, x: Tensor) -> Tensor:
        return analyze_with(self.basis, x, self.modes)

    def synthesize(self, c: Tensor) -> Tensor:
        return synthesize_with(self.basis, c, self.modes)

    def residual(self, g: Tensor) -> Tensor:
        return torch.addcmul(self.y, self.mask, g, value=-1)

    def map_rows(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply ``change`` to every tensor that has a row for each signal."""
        thresholds = None if self.thresholds is None else change(self.thresholds)
        y, mask, scale = change(self.y), change(self.mask), change(self.scale)
        return self._replace(y=y, mask=mask, scale=scale, thresholds=thresholds)


class Estimate(NamedTuple):
    """What a solver ends with, in the paper's notation."""

    f: Tensor  # the filled signals
    c: Tensor | None  # the coefficients; None leaves them to be computed from g, if they are asked for
    g: Tensor  # Uc
    error: Tensor | None = None  # what ``tol`` bounds, if that is not the residual of g
