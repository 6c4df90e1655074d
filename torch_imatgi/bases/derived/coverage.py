"""How well a mask shows each mode of an orthonormal basis, which AutoIMATGI needs to know."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..abilities import InTime
from ..base import Basis
from ..cached import Derived, lasting_tensors
from ..precision import full_precision
from ..probing import impulse_responses
from ..products import product
from .envelopes import Envelopes
from .localized import LocalizedModes, find_localized
from .structure import Structure, structure_of

MOST_GRAM_ENTRIES = 2**24
_MOST_PROBED_NODES = 15_000


class Traits(NamedTuple):
    """What a solver may choose its path by."""

    nodes: int
    tied: int  # the modes that share an eigenspace
    localized: int  # the modes that sit on a few nodes


class Coverage(Derived):
    """Each method takes the basis that this was derived from, so that its modes are not held twice."""

    localized: Tensor  # the positions of the modes that sit on a few nodes
    is_localized: Tensor  # True at those
    leaders: Tensor  # for each coefficient, the position of the first in its eigenspace, among a signal's
    _probed: Tensor | None  # the modes of a basis that does not hold them
    _tied_by_size: Tensor

    def __init__(self, structure: Structure, modes: Tensor, *, keep: bool = False) -> None:
        super().__init__()
        shape, nodes, device = structure.signal_shape, modes.shape[-1], modes.device
        localized = (
            find_localized(modes) if len(shape) == 1 else torch.zeros(0, dtype=torch.long, device=device)
        )
        tied, self._tie_sizes, self._tie_counts = structure.ties.by_size()
        starts = torch.arange(0, math.prod(shape), nodes, device=device)
        self.derive(
            localized=localized,
            is_localized=torch.zeros(nodes, dtype=torch.bool, device=device).index_fill(0, localized, True),
            leaders=(starts[:, None] + structure.ties.leaders()).view(shape),
            _probed=modes if keep else None,
            _tied_by_size=tied,
        )
        self.traits = Traits(nodes, structure.ties.count, len(localized))
        self.envelopes = Envelopes(structure.frequencies, shape[0] if len(shape) > 1 else None)

    def observed_shares(self, basis: Basis, mask: Tensor) -> Tensor:
        """The share of each mode's energy that lies on the observed nodes."""
        return _by_frequency_in_time(basis, product(mask, self._modes(basis).square().mT))

    def shows_every_eigenspace(self, basis: Basis, mask: Tensor, share: Tensor) -> Tensor:
        """For each signal, whether every combination of tied modes is observed by more than ``share``."""
        mask, modes = _by_frequency_in_time(basis, mask), self._modes(basis)
        masks, least = mask.flatten(0, -2), share.expand(*mask.shape[:-1], 1).reshape(-1, 1, 1, 1)
        failures = mask.new_zeros(masks.shape[0])
        by_size = self._tied_by_size.split(self._tie_counts) if self._tie_counts else ()
        for size, places in zip(self._tie_sizes, by_size, strict=True):
            rows = modes.index_select(0, places).unflatten(0, (-1, size))
            identity = torch.eye(size, dtype=mask.dtype, device=mask.device)
            most = MOST_GRAM_ENTRIES // rows.numel() + 1
            grams = ((rows * part[:, None, None]) @ rows.mT for part in masks.split(most))
            shifted = (gram - each * identity for gram, each in zip(grams, least.split(most), strict=True))
            failures = failures + torch.cat([torch.linalg.cholesky_ex(each).info.sum(1) for each in shifted])
        return failures.view(*mask.shape[:-1], 1).flatten(1).sum(1) == 0

    def localized_modes(self, basis: Basis, signals: int) -> list[LocalizedModes]:
        """The modes that sit on a few nodes, for sets of signals that do not overlap."""
        return [LocalizedModes(self.localized, self._modes(basis).index_select(0, self.localized))]

    def _modes(self, basis: Any) -> Tensor:
        return basis.modes if self._probed is None else self._probed


def coverage_of(basis: Basis) -> Coverage:
    """For a complete basis. Under node masses it is that of the modes times √mass, which are orthonormal."""
    structure = structure_of(basis)
    if "coverage" not in structure._modules:
        (torch.compiler.disable(_probe) if torch.compiler.is_compiling() else _probe)(basis, structure)
    return structure._modules["coverage"]  # type: ignore[return-value]


@lasting_tensors()
@torch.no_grad()
def _probe(basis: Basis, structure: Structure) -> None:
    if basis.num_nodes > _MOST_PROBED_NODES:
        size = basis.dtype.itemsize * basis.num_nodes**2 / 1e9
        raise ValueError(
            f"AutoIMATGI needs the {basis.num_nodes:,} modes of this {type(basis).__name__} as a matrix of "
            f"{size:,.1f} GB, and its limit is {_MOST_PROBED_NODES:,} nodes; use IMATGI or LearnedIMATGI"
        )
    with full_precision(basis.device):
        modes = torch.cat([rows.mT for rows in impulse_responses(basis)], 1)
    modes = modes if basis.mass is None else modes.mul_(basis.mass.to(modes).rsqrt())
    structure.coverage = Coverage(structure, modes, keep=True)


def _by_frequency_in_time(basis: Any, per_step: Tensor) -> Tensor:
    return basis.energy_in_time(per_step) if isinstance(basis, InTime) else per_step
