"""The weighted mean of each node's observed neighbours."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bases.base import Basis, Device
from ..bases.nodes import WEIGHT_TIE, NodeBasis
from ..bases.signals import observed_mean
from ..checks import whole_number
from ..solvers.base import Problem
from .base import Baseline, Iterate


def weighted_mean(sums: Tensor, totals: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    return torch.where(totals > 0, sums / torch.where(totals > 0, totals, 1), observed_mean(y, mask))


class KNN(Baseline):
    """Fill each node with the weighted mean of its observed neighbours.

    It is the simplest rival, and suits a graph of any size. A node with no observed neighbour gets the mean
    of the signal's observed values.

    Args:
        graph: A graph, which is never decomposed, or a :class:`~torch_imatgi.GraphFourier`.
        k: Use only the k most strongly linked observed neighbours, and any tied with the last. By default all
            are used.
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
        The middle node is linked three times as strongly to the last as to the first.

        >>> import torch, torch_imatgi as ti
        >>> path = ti.from_edge_index([[0, 1], [1, 2]], [1.0, 3.0], symmetrize=True)
        >>> values = torch.tensor([0, torch.nan, 8])
        >>> ti.baselines.KNN(path)(values).round()
        tensor([0., 6., 8.])
        >>> ti.baselines.KNN(path, k=1)(values).round()
        tensor([0., 8., 8.])
    """

    basis: NodeBasis
    _order: Tensor
    _tie_starts: Tensor
    option_names = ("k", "node_dim", "keep_observed")

    def __init__(
        self,
        graph: Any,
        *,
        k: int | None = None,
        node_dim: int = -1,
        keep_observed: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        self.k = None if k is None else whole_number("k", k)
        nodes = NodeBasis(graph, dtype=dtype, device=device)
        super().__init__(
            nodes, 1, None, node_dim=node_dim, keep_observed=keep_observed, dtype=dtype, device=device
        )
        if self.k is not None:
            self._rank_edges()

    def _rank_edges(self) -> None:
        """Sort each node's edges from the strongest down, and note where each run of ties begins."""
        rows, weights = self.basis.rows().cpu().numpy(), self.basis.weights.cpu().numpy()
        order = np.lexsort((-weights, rows))
        weights, begins = weights[order], np.ones(len(order), bool)
        begins[1:] = (rows[1:] != rows[:-1]) | (weights[1:] < (1 - WEIGHT_TIE) * weights[:-1])
        tie_starts = np.maximum.accumulate(np.arange(len(order)) * begins)
        for name, index in (("_order", order), ("_tie_starts", tie_starts)):
            self.register_buffer(name, torch.tensor(index, device=self.basis.device))

    def step(self, problem: Problem, state: Iterate, k: int) -> Iterate:
        y, mask = problem.y, problem.mask
        if self.k is None:
            matrix = self.basis.matrix()
            return state._replace(f=weighted_mean((matrix @ y.mT).mT, (matrix @ mask.mT).mT, y, mask))
        rows, columns = self.basis.rows(), self.basis.columns[self._order]
        seen = (mask > 0)[:, columns]
        before = seen.cumsum(1) - seen.long()
        stronger = before[:, self._tie_starts] - before[:, self.basis.starts[rows]]
        links = self.basis.weights[self._order] * (seen & (stronger < self.k))
        sums, totals = (torch.zeros_like(y).index_add(1, rows, x) for x in (links * y[:, columns], links))
        return state._replace(f=weighted_mean(sums, totals, y, mask))

    def chunk_rows(self, basis: Basis) -> int:
        per_edge = 2**22 // max(self.basis.columns.shape[0], 1)
        return (
            super().chunk_rows(basis) if self.k is None else max(min(super().chunk_rows(basis), per_edge), 1)
        )
