"""Bases whose modes are the rows of one dense matrix."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_defined
from ..graphs.laplacian import starts_eigenspace
from .abilities import InTime
from .base import Basis, Device, working_dtype
from .derived.coverage import Coverage
from .derived.structure import Span, Structure, checked_frequencies, structure_of
from .products import product
from .stored import StoredModes, modes_of

_TOLERANCE = 1e-3  # modes that were found in float32 are this nearly orthonormal


class OneMatrix(StoredModes):
    @property
    def eigenvectors(self) -> Tensor:
        """The modes, as a matrix U with one a column, in the order of ``eigenvalues``.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> modes = ti.GraphFourier(1 - torch.eye(4)).eigenvectors  # four nodes, all joined
            >>> modes[:, 0].abs().round(decimals=2)  # the sign of a mode is arbitrary
            tensor([0.5000, 0.5000, 0.5000, 0.5000])
        """
        return self._modes.mT

    def analyze_nodes(self, x: Tensor, modes: Tensor) -> Tensor:
        return product(x if self.mass is None else x * self.mass, modes.mT)

    def synthesize_nodes(self, c: Tensor, modes: Tensor) -> Tensor:
        return product(c, modes)

    def _described(self) -> Structure:
        modes, mass, (count, nodes) = self._modes, self.mass, self._modes.shape
        if count == nodes:
            span = Span.ORTHONORMAL if mass is None else Span.WEIGHTED
        else:
            span = Span.PARTIAL if count < nodes else Span.FRAME
        null, sizes = modes[self.eigenvalues == 0], None
        level = (null if mass is None else null * mass).sum(1) @ null
        if mass is not None or span == Span.FRAME:
            sizes = (modes if mass is None else modes * mass).norm(dim=1)
        structure = Structure(
            self,
            span,
            frequencies=self.eigenvalues,
            labels=self.groups,
            level=level if (level > 0).all() else torch.ones_like(level),  # solvers divide by it
            noise_sizes=sizes,
        )
        if span == Span.ORTHONORMAL:
            structure.coverage = Coverage(structure, modes)
        return structure


_PRODUCTS = {"analyze_nodes": OneMatrix.analyze_nodes, "synthesize_nodes": OneMatrix.synthesize_nodes}


def is_square_matrix(basis: Basis) -> bool:
    """Whether ``analyze(x)`` is just ``x @ modes.mT``, with orthonormal modes and all of them."""
    return (
        isinstance(basis, OneMatrix)
        and not isinstance(basis, InTime)
        and structure_of(basis).span == Span.ORTHONORMAL
        and modes_of(basis) is not None
        and as_defined(basis, _PRODUCTS)
    )


class MatrixBasis(OneMatrix):
    """A basis of modes that you already have, such as eigenvectors, principal components or a dictionary.

    With U the modes, ``analyze`` is Uᵀx and ``synthesize`` is Uc. :class:`AutoIMATGI` needs U to be square;
    the other solvers also take fewer columns than nodes, or more.

    Args:
        modes: An array of shape (N, M), with one mode a column. Either the columns are orthonormal, or they
            form a tight frame, UUᵀ = aI, which is kept divided by √a.
        frequencies: How rough each mode is, from 0 up, such as its eigenvalue. Orthonormal modes of one
            frequency are tied. By default the columns are taken to run from smooth to rough.
        dtype: The floating-point type to keep the modes in, by default that of a tensor, or else torch's.
        device: Where to keep the modes, by default where a tensor is, or else torch's default device.

    Attributes:
        eigenvalues: The frequencies, in the order of the columns.

    Example:
        Lines are made of two modes, so a few values settle the rest.

        >>> import torch, torch_imatgi as ti
        >>> modes = torch.linalg.qr(torch.linalg.vander(torch.arange(8.0), N=2)).Q
        >>> line = torch.tensor([1, torch.nan, 5, 7, torch.nan, 11, 13, 15])
        >>> ti.IMATGI(ti.MatrixBasis(modes), iterations=50)(line).round().tolist()
        [1.0, 3.0, 5.0, 7.0, 9.0, 11.0, 13.0, 15.0]
    """

    def __init__(
        self, modes: Any, frequencies: Any = None, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> None:
        if isinstance(modes, Tensor):
            if modes.requires_grad:
                raise TypeError(
                    "the modes require grad, but a MatrixBasis keeps a fixed copy; detach them, or learn "
                    "them with LearnedIMATGI(learn_basis=True) or in a subclass of Basis"
                )
            dtype = dtype or (modes.dtype if modes.is_floating_point() else None)
            device = modes.device if device is None else device
        rows, dtype = _normalized(_checked_modes(modes)), working_dtype(dtype)
        frequencies, labels = checked_frequencies(frequencies, len(rows)), None
        ascending, order = frequencies.sort(stable=True)
        if len(rows) <= rows.shape[1]:
            labels = starts_eigenspace(ascending).cumsum(0)[order.argsort()]
        buffers = {"eigenvalues": frequencies.to(dtype), "_modes": rows.to(dtype).contiguous()}
        self._keep({}, buffers if labels is None else buffers | {"_eigenspaces": labels}, device)

    @property
    def laplacian(self) -> str:
        raise AttributeError("laplacian")  # given modes belong to none


def _checked_modes(modes: Any) -> Tensor:
    """One a row, in float64 and in memory of their own."""
    modes = modes.toarray() if hasattr(modes, "toarray") else modes
    matrix = modes.cpu().to_dense() if isinstance(modes, Tensor) else torch.from_numpy(np.array(modes))
    if matrix.is_complex():
        raise TypeError(
            "the modes are complex; give their real and imaginary parts as real orthonormal modes"
        )
    if matrix.dim() != 2 or not matrix.numel():
        raise ValueError(f"modes must have shape (N, M), with one mode a column; got {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError(f"the modes hold NaN or infinity at {(~matrix.isfinite()).nonzero()[0].tolist()}")
    return matrix.mT.to(torch.float64, copy=True)


def _normalized(rows: Tensor) -> Tensor:
    """Check on a few random vectors that the shorter side is orthonormal, up to one factor."""
    short = rows if len(rows) <= rows.shape[1] else rows.mT
    bound = short.square().sum() / len(short)
    probes = torch.randn(8, len(short), generator=torch.Generator().manual_seed(0), device="cpu").double()
    errors = (probes @ short @ short.mT / bound - probes).square().mean(0).sqrt()
    if not errors.max() < 10 * _TOLERANCE:
        remedy = "torch.linalg.qr(modes).Q" if short is rows else "U @ Vh from torch.linalg.svd(modes, False)"
        raise ValueError(
            f"the {len(rows)} columns of modes are neither orthonormal nor a tight frame; give one mode a "
            f"column, and make them so with {remedy}"
        )
    return rows if abs(bound - 1) < _TOLERANCE**2 else rows / bound.sqrt()
