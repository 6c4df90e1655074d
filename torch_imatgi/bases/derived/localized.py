"""The modes that sit on a few nodes, as a small basis of their own."""

import torch
from torch import Tensor

from ..signals import by_graph

_EXTENT, _MOST, _FEW_NODES = 20, 48, 160


def find_localized(modes: Tensor) -> Tensor:
    """The positions of the modes that sit on a few nodes, from the narrowest."""
    nodes = modes.shape[1]
    extents = torch.linalg.vector_norm(modes, 4, dim=1) ** -4  # about how many nodes each covers
    small = (extents < min(_EXTENT, nodes / 20)).nonzero()[:, 0]
    if nodes <= _FEW_NODES and len(small) > nodes / 10:
        return extents.argsort()  # too entangled to treat a few apart, and cheap to treat whole
    return small[extents[small].argsort()[:_MOST]]


class LocalizedModes:
    """The localized modes of some of a problem's signals; on one graph, of all of them.

    Every method but ``select`` and ``replace`` takes the rows that ``select`` gives.
    """

    def __init__(self, places: Tensor, rows: Tensor) -> None:
        self.places, self.rows = places, rows

    def select(self, x: Tensor) -> Tensor:
        """The rows of ``x`` that belong to these signals."""
        return x

    def replace(self, x: Tensor, selected: Tensor) -> Tensor:
        """``x`` with new rows for these signals."""
        return selected

    def take(self, c: Tensor) -> Tensor:
        """The coefficients of these modes."""
        return c.index_select(1, self.places)

    def put(self, c: Tensor, values: Tensor) -> Tensor:
        """``c`` with new coefficients for these modes."""
        return c.index_copy(1, self.places, values)

    def analyze(self, x: Tensor) -> Tensor:
        return by_graph(x, self.rows.mT)

    def synthesize(self, values: Tensor) -> Tensor:
        return by_graph(values, self.rows)

    def gram(self, mask: Tensor) -> Tensor:
        """For each signal, the modes' inner products over its observed nodes."""
        size = self.rows.shape[0]
        return (mask @ (self.rows[:, None] * self.rows).flatten(0, 1).mT).unflatten(1, (size, size))
