"""Statistics of signals that may lie on different graphs, padded to one size."""

import torch
from torch import Tensor

from ..signals import per_signal, total


class Padding:
    """There is none: all the signals lie on one graph. Solvers take each mean and size from here."""

    def __init__(self, size: int | Tensor) -> None:
        self.size = size  # the number of values in each signal

    def for_signals(self, count: int) -> "Padding":
        return self

    def mean(self, x: Tensor) -> Tensor:
        """Each signal's mean over its nodes or its modes, keeping the dimensions."""
        return per_signal(torch.mean, x)

    def cleared(self, x: Tensor, fill: float = 0) -> Tensor:
        """``x``, with ``fill`` at any padding. It must be finite there."""
        return x

    def per_signal(self, per_graph: Tensor) -> Tensor:
        """Make something that is known for each graph, such as its level, broadcast against the signals."""
        return per_graph


class StackPadding(Padding):
    """With G graphs, signal i lies on graph i mod G. Padding is nodes that are never observed."""

    def __init__(self, present: Tensor, dtype: torch.dtype, copies: int = 1) -> None:
        """``present`` has a row for each graph, and is False on the padding."""
        self._present, self._copies, self._last = present, copies, self
        self._real = self.per_signal(present)
        self._shares = self._real.to(dtype)
        super().__init__(self._real.sum(1, keepdim=True))

    def for_signals(self, count: int) -> "Padding":
        copies, last = count // len(self._present), self._last
        if last._copies != copies:
            with torch.inference_mode(False):  # a later call may need gradients
                last = self._last = StackPadding(self._present, self._shares.dtype, copies)
        return last

    def mean(self, x: Tensor) -> Tensor:
        return total(x * self._shares) / self.size

    def cleared(self, x: Tensor, fill: float = 0) -> Tensor:
        if fill:
            return torch.where(self._real, x, fill)
        return x * (self._shares if x.dim() == 2 else self._shares[:, None])

    def per_signal(self, per_graph: Tensor) -> Tensor:
        return (
            per_graph if self._copies == 1 else per_graph.expand(self._copies, *per_graph.shape).flatten(0, 1)
        )
