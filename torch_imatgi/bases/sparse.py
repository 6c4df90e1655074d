"""Products with a sparse matrix, by the CSR kernel where that can be used."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .cached import lasting_tensors
from .products import is_eager

_HAVE_CSR = ("cpu", "cuda")


class SparseMatrix:
    """A matrix from its entries. With ``ordered``, they are given in the order of their rows."""

    def __init__(
        self, rows: Tensor, columns: Tensor, entries: Tensor, shape: tuple[int, int], *, ordered: bool = False
    ) -> None:
        self._rows, self._columns, self._entries = rows, columns, entries
        self._shape, self._ordered = shape, ordered
        self._compressed: Tensor | None = None
        self._transposed: SparseMatrix | None = None

    def times(self, x: Tensor) -> Tensor:
        """The product along the first dimension of ``x``.

        Compilers and ``vmap`` take no sparse tensor, and the kernel passes no gradient to the entries.
        """
        entries = self._entries
        if is_eager(x, entries) and x.device.type in _HAVE_CSR and x.numel() and not entries.requires_grad:
            return _Product.apply(x, self) if x.requires_grad else self.by_kernel(x)
        terms = x.index_select(0, self._columns) * entries.view(-1, *[1] * (x.dim() - 1))
        return terms.new_zeros(self._shape[0], *x.shape[1:]).index_add(0, self._rows, terms)

    def by_kernel(self, x: Tensor) -> Tensor:
        if self._compressed is None:
            self._compressed = self._compress()
        return torch.mm(self._compressed, x.reshape(len(x), -1).contiguous()).view(-1, *x.shape[1:])

    def transposed(self) -> "SparseMatrix":
        if self._transposed is None:
            self._transposed = SparseMatrix(self._columns, self._rows, self._entries, self._shape[::-1])
        return self._transposed

    @lasting_tensors()
    def _compress(self) -> Tensor:
        index = torch.int32 if max(len(self._rows), *self._shape) < 2**31 else torch.int64  # which is faster
        rows, columns, entries = self._rows, self._columns.to(index), self._entries
        if not self._ordered:
            rows, order = rows.sort(stable=True)
            columns, entries = columns[order], entries[order]
        starts = torch.searchsorted(rows, torch.arange(self._shape[0] + 1, device=rows.device)).to(index)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                starts, columns, entries, self._shape, device=entries.device, check_invariants=False
            )


class _Product(torch.autograd.Function):
    """torch's own backward pass would transpose the matrix anew each time."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: SparseMatrix) -> Tensor:
        ctx.matrix = matrix
        return matrix.by_kernel(x).detach()  # a view could not be changed in place later

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.matrix.transposed().times(gradient), None
