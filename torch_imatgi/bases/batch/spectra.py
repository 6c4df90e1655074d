"""The decompositions of several graphs, as flat tensors that join by concatenation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...graphs.laplacian import LAPLACIANS
from ..derived.coverage import coverage_of
from ..derived.structure import structure_of
from ..fourier import GraphFourier


class Spectra(NamedTuple):
    """A graph of n nodes has n² entries in ``modes``, one row in ``summary``, and n entries in the rest."""

    modes: Tensor
    eigenvalues: Tensor
    leaders: Tensor  # the position, in its own graph, of the first mode in each mode's eigenspace
    level: Tensor
    is_localized: Tensor
    summary: Tensor  # the graph's three ``Traits``, and then its Laplacian's place in ``LAPLACIANS``

    @classmethod
    def of(cls, basis: GraphFourier) -> "Spectra":
        coverage = coverage_of(basis)
        summary = [[*coverage.traits, LAPLACIANS.index(basis.laplacian)]]
        return cls(
            modes=basis.modes.flatten(),
            eigenvalues=basis.eigenvalues,
            leaders=coverage.leaders,
            level=structure_of(basis).level,
            is_localized=coverage.is_localized,
            summary=torch.tensor(summary, device=basis.device),
        )

    @classmethod
    def join(cls, parts: Sequence["Spectra"], dtype: torch.dtype, device: torch.device) -> "Spectra":
        """A single part is not copied, if it has that dtype and device."""
        real, whole = (torch.empty(0, dtype=kind, device=device) for kind in (dtype, torch.int64))
        empty = cls(real, real.clone(), whole, real.clone(), whole.bool(), whole.new_empty(0, 4))
        joined = []
        for like, *tensors in zip(empty, *parts, strict=True):
            tensors = [tensor.to(like.dtype).to(device) for tensor in tensors] or [like]
            joined.append(tensors[0] if len(tensors) == 1 else torch.cat(tensors))
        return cls(*joined)
