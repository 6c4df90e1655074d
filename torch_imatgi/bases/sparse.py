"""Products with a sparse matrix, by the CSR kernel where that can be used."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .products import is_eager


class SymmetricMatrix:
    """A constant matrix, from its entries in the order of their rows."""

    def __init__(self, starts: Tensor, edges: Tensor, entries: Tensor) -> None:
        rows, columns = edges
        self._rows, self._columns, self._entries, self._compressed = rows, columns, entries, None
        if is_eager(entries) and entries.device.type in ("cpu", "cuda"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                shape = (len(starts) - 1,) * 2
                self._compressed = torch.sparse_csr_tensor(
                    starts, columns, entries, shape, device=entries.device, check_invariants=False
                )

    def times(self, x: Tensor) -> Tensor:
        """The product with ``x``, (nodes, signals). Compilers and ``vmap`` take no sparse tensor."""
        if self._compressed is not None and is_eager(x) and x.numel():
            return _Product.apply(x, self._compressed)
        terms = x.index_select(0, self._columns) * self._entries[:, None]
        return torch.zeros_like(x).index_add(0, self._rows, terms)


class _Product(torch.autograd.Function):
    """torch's own backward pass would transpose the matrix, which is slow and here needless."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Tensor) -> Tensor:
        ctx.matrix = matrix
        return matrix @ x.contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Product.apply(gradient, ctx.matrix), None
