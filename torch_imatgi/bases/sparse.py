"""Products with a sparse matrix, row by row where a kernel for that can be used."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cached import lasting_tensors
from .products import is_eager

_HAVE_KERNEL = ("cpu", "cuda")


class SparseMatrix:
    """A matrix from its entries. With ``ordered``, they are given in the order of their rows."""

    def __init__(
        self, rows: Tensor, columns: Tensor, entries: Tensor, shape: tuple[int, int], *, ordered: bool = False
    ) -> None:
        self._rows, self._columns, self._entries = rows, columns, entries
        self._shape, self._ordered = shape, ordered
        self._compressed: tuple[Tensor, Tensor, Tensor] | None = None
        self._transposed: SparseMatrix | None = None

    def times(self, x: Tensor) -> Tensor:
        """The product along the first dimension of ``x``.

        Compilers, ``vmap`` and a gradient to the entries get a plain gather and scatter.
        """
        entries = self._entries
        if (
            is_eager(x, entries)
            and x.device.type in _HAVE_KERNEL
            and x.numel() * entries.numel()
            and not entries.requires_grad
        ):
            return _Product.apply(x, self) if x.requires_grad else self.by_kernel(x)
        terms = x.index_select(0, self._columns) * entries.view(-1, *[1] * (x.dim() - 1))
        return terms.new_zeros(self._shape[0], *x.shape[1:]).index_add(0, self._rows, terms)

    def by_kernel(self, x: Tensor) -> Tensor:
        """``embedding_bag`` sums weighted rows, on a CPU in about half the time of torch's CSR product."""
        if self._compressed is None:
            self._compressed = self._compress()
        (starts, columns, entries), flat = self._compressed, x.detach().reshape(x.shape[0], -1).contiguous()
        return torch.embedding_bag(flat, columns, starts, False, 0, False, entries, True)[0].view(
            -1, *x.shape[1:]
        )

    def transposed(self) -> "SparseMatrix":
        if self._transposed is None:
            self._transposed = SparseMatrix(self._columns, self._rows, self._entries, self._shape[::-1])
        return self._transposed

    @lasting_tensors()
    def _compress(self) -> tuple[Tensor, Tensor, Tensor]:
        rows, columns, entries, count = self._rows, self._columns, self._entries, self._shape[0]
        if not self._ordered:
            if rows.is_cpu and count <= 2**16:  # NumPy then sorts by radix, ten times as fast
                order = torch.from_numpy(rows.numpy().astype(np.uint16).argsort(kind="stable"))
            else:
                order = rows.argsort(stable=True)
            columns, entries = columns.index_select(0, order), entries.index_select(0, order)
        starts = torch.bincount(rows + 1, minlength=count + 1).cumsum(0)
        index = torch.int32 if max(len(rows), *self._shape) < 2**31 else torch.int64
        return starts.to(index), columns.to(index).contiguous(), entries.contiguous()


class _Product(torch.autograd.Function):
    """torch's own backward pass would transpose the matrix anew each time."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: SparseMatrix) -> Tensor:
        ctx.matrix = matrix
        return matrix.by_kernel(x).detach()  # a view could not be changed in place later

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.matrix.transposed().times(gradient), None
