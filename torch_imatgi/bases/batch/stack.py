"""Graphs padded to one size, so that one batched product transforms the signals on all of them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..base import Basis
from ..cached import Derived, lasting_tensors
from ..derived.coverage import MOST_GRAM_ENTRIES, Coverage, Traits
from ..derived.envelopes import Envelopes
from ..derived.localized import LocalizedModes
from ..derived.padding import StackPadding
from ..derived.structure import Span, Structure, structure_of
from ..signals import by_graph
from ..stored import StoredModes
from .spectra import Spectra


class Stack(StoredModes):
    """The basis of one bucket. With G graphs, signal i lies on graph i mod G.

    Padding is nodes that are never observed and modes that are zero, so it adds nothing to a product.
    """

    def __init__(self, padded: Spectra, present: Tensor, members: Sequence[Traits]) -> None:
        """``padded`` has a row for each graph, and ``present`` is False on the padding."""
        count, width = present.shape
        Basis.__init__(self, width)
        self._settings, self._modes = {"graphs": count}, padded.modes
        self.eigenvalues = padded.eigenvalues * present
        places = torch.arange(count * width, device=present.device).view(count, width)
        leaders = torch.where(present, padded.leaders, places[0])
        self._structure = Structure(
            self,
            Span.ORTHONORMAL,
            frequencies=self.eigenvalues,
            labels=leaders + places[:, :1],
            level=torch.where(present, padded.level, 1),  # solvers divide by it
            padding=StackPadding(present, self.dtype),
        )
        self._structure.coverage = _StackCoverage(self.eigenvalues, padded, present, leaders, members)

    def analyze_nodes(self, x: Tensor, modes: Tensor) -> Tensor:
        return by_graph(x, modes.mT)

    def synthesize_nodes(self, c: Tensor, modes: Tensor) -> Tensor:
        return by_graph(c, modes)


class _StackCoverage(Coverage):
    """Its tensors have a row for each graph. What only AutoIMATGI uses is computed when it asks."""

    def __init__(
        self,
        frequencies: Tensor,
        padded: Spectra,
        present: Tensor,
        leaders: Tensor,
        members: Sequence[Traits],
    ) -> None:
        Derived.__init__(self)
        self._frequencies, self._present, self._members = frequencies, present, members
        self.leaders, self.is_localized = leaders, padded.is_localized & present
        self.traits = members[0]  # a solver has already sorted the graphs by what it asks of these

    @cached_property
    def envelopes(self) -> Envelopes:  # type: ignore[override]
        return Envelopes(self._frequencies, None, self._present)

    def observed_shares(self, basis: Any, mask: Tensor) -> Tensor:
        """The padding counts as wholly observed, so that it is never among the modes in doubt."""
        padding = structure_of(basis).padding.for_signals(len(mask))
        return padding.cleared(by_graph(mask, basis.modes.square().mT), fill=1)

    def shows_every_eigenspace(self, basis: Any, mask: Tensor, share: Tensor) -> Tensor:
        count, width = self._present.shape
        masks, least = mask.view(-1, count, width), share.view(-1, count)
        failures, (tied, sizes, counts) = torch.zeros_like(least), structure_of(basis).ties.by_size()
        for size, places in zip(sizes, tied.split(counts) if counts else (), strict=True):
            rows, graphs = basis.modes.flatten(0, 1)[places.view(-1, size)], places[::size] // width
            identity = torch.eye(size, dtype=mask.dtype, device=mask.device)
            most, failed = MOST_GRAM_ENTRIES // rows.numel() + 1, []
            for part, each in zip(masks.split(most), least.split(most), strict=True):
                grams = (rows * part[:, graphs, None]) @ rows.mT
                failed.append(torch.linalg.cholesky_ex(grams - each[:, graphs, None, None] * identity).info)
            failures = failures.index_add(1, graphs, torch.cat(failed).to(mask.dtype))
        return failures.flatten() == 0

    def localized_modes(self, basis: Any, signals: int) -> list[LocalizedModes]:
        """Graphs with about as many of them go together, as fitting them costs the cube of their number."""
        if not hasattr(self, "_alike"):
            alike = defaultdict(list)
            for graph, member in enumerate(self._members):
                if member.localized:
                    alike[(member.localized**2 // 128).bit_length()].append(graph)
            with lasting_tensors():
                self._alike = [self._localized_in(graphs, basis.modes) for graphs in alike.values()]
        copies = torch.arange(0, signals, len(self._members), device=basis.device)[:, None]
        return [
            _StackedLocalizedModes((copies + graphs).flatten(), places, real, rows)
            for graphs, places, real, rows in self._alike
        ]

    def _localized_in(self, members: list[int], modes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Other modes, with rows of zeros, make up the number in a graph that has fewer."""
        graphs = torch.tensor(members, device=modes.device)
        most, flags = max(self._members[each].localized for each in members), self.is_localized[graphs]
        places = flags.to(modes.dtype).argsort(dim=1, descending=True, stable=True)[:, :most]
        real = flags.gather(1, places)
        return graphs, places, real, modes[graphs[:, None], places] * real[..., None]


class _StackedLocalizedModes(LocalizedModes):
    def __init__(self, signals: Tensor, places: Tensor, real: Tensor, rows: Tensor) -> None:
        copies = len(signals) // len(places)
        super().__init__(places.repeat(copies, 1), rows)
        self.signals, self.real = signals, real.repeat(copies, 1)

    def select(self, x: Tensor) -> Tensor:
        return x.index_select(0, self.signals)

    def replace(self, x: Tensor, selected: Tensor) -> Tensor:
        return x.index_copy(0, self.signals, selected)

    def take(self, c: Tensor) -> Tensor:
        return c.gather(1, self.places)

    def put(self, c: Tensor, values: Tensor) -> Tensor:
        return c.scatter(1, self.places, torch.where(self.real, values, self.take(c)))

    def gram(self, mask: Tensor) -> Tensor:
        count, size, width = self.rows.shape
        seen = self.rows[:, None] * mask.view(-1, count, 1, width).transpose(0, 1)
        grams = torch.bmm(seen.flatten(1, 2), self.rows.mT)
        return grams.unflatten(1, (-1, size)).transpose(0, 1).flatten(0, 1)
