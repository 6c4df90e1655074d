"""Patterns of cells to hide. Each is True where hidden."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from ..checks import one_of, positive
from .examples import Examples

PATTERNS = ("random", "blocks", "nodes", "borrowed")
# With fewer missing cells than this, the data has no pattern worth borrowing.
_LEAST_MISSING = 0.02


class Holes:
    """Draws holes for a batch; the examples take the named patterns in turn."""

    def __init__(self, patterns: str | Sequence[str], share: float, examples: Examples) -> None:
        if patterns == "auto":
            patterns = (
                "borrowed" if examples.missing_share >= _LEAST_MISSING and len(examples) > 1 else "random"
            )
        self.patterns = [patterns] if isinstance(patterns, str) else list(patterns)
        for pattern in self.patterns or [None]:
            one_of("holes", pattern, ("auto", *PATTERNS) if isinstance(patterns, str) else PATTERNS)
        if positive("hide", share) >= 1:
            raise ValueError(f"hide is the share of cells to hide, so it must be below 1; got {share}")
        if "borrowed" in self.patterns and not examples.missing_share:
            raise ValueError('the signals have no holes to borrow; use holes="random", "blocks" or "nodes"')
        self.share, self.examples = share, examples

    def draw(self, shape: torch.Size, generator: Generator) -> Tensor:
        hidden = torch.empty(shape, dtype=torch.bool)
        turns = torch.arange(shape[0]) + torch.randint(len(self.patterns), (), generator=generator)
        for turn, pattern in enumerate(self.patterns):
            rows = turns % len(self.patterns) == turn
            if rows.any():
                hidden[rows] = getattr(self, f"_{pattern}")((int(rows.sum()), *shape[1:]), generator)
        return hidden

    def _random(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return torch.rand(shape, generator=generator) < self.share

    def _nodes(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return self._random((shape[0], *[1] * (len(shape) - 2), shape[-1]), generator).expand(shape)

    def _blocks(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        """Runs along the time steps or, without time, along the node numbers."""
        length = shape[1]
        runs = (shape[0], 1, *shape[2:])
        longest = max(length / 4, 1) if len(shape) == 2 else length
        now = torch.arange(length).view(-1, *[1] * (len(shape) - 2))
        # Each of several tries covers a given cell with this chance, and together they cover the share.
        tries = math.ceil(-math.log1p(-self.share) * 6 * length / longest)
        chance = 1 - (1 - self.share) ** (1 / tries)
        hidden = torch.zeros(shape, dtype=torch.bool)
        for _ in range(tries):
            size, place, luck = torch.rand((3, *runs), generator=generator)
            size = (longest * (0.25 + 0.75 * size)).ceil()
            start = place * (length + size) - size
            hidden |= (now >= start) & (now < start + size) & (luck < chance * (length + size) / size)
        return hidden

    def _borrowed(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        return self.examples.draw(shape[0], generator).isnan()
