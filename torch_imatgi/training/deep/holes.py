"""Which values of a scene to hide."""

import torch
from torch import Generator, Tensor

from ...solvers.deep.edges import Edges

_WHOLE_NODES = 0.75  # how often all of a node's channels are hidden together, unless the data's own are not
_LEAST_BORROWABLE = 0.02
_SHORTEST_OUTAGE, _LONGEST_OUTAGE = 2, 48


class SceneHoles:
    """Each draw takes one of the patterns, and a share between ``low`` and ``high`` for each signal."""

    def __init__(self, patterns: list[str], shares: tuple[float, float], in_time: bool) -> None:
        self.patterns, (self.low, self.high), self.in_time = patterns, shares, in_time

    def draw(self, shape: torch.Size, edges: Edges, others: Tensor, generator: Generator) -> Tensor:
        """True where hidden, for values of (nodes, rows, channels). ``others`` are other rows' holes."""

        def uniform(*sizes: int) -> Tensor:
            return torch.rand(sizes, generator=generator, dtype=torch.float32)

        nodes, rows, channels = shape
        pattern = self.patterns[int(uniform(1) * len(self.patterns))]
        apart = bool((others != others[..., :1]).any())
        channels = 1 if uniform(1) < (0.25 if apart else _WHOLE_NODES) else channels
        share = self.low + (self.high - self.low) * uniform(1, 1 if self.in_time else rows, 1)
        if pattern == "auto" and others.float().mean() > _LEAST_BORROWABLE and rows > 1 and uniform(1) < 0.3:
            pattern = "borrowed"
        if pattern == "borrowed":
            return others
        if pattern == "nodes":
            return (uniform(nodes, 1 if self.in_time else rows, 1) < share).expand(-1, rows, -1)
        if pattern == "blocks" and not self.in_time:
            field = uniform(nodes, rows, channels).to(edges.weights)
            for _ in range(12):
                field = torch.lerp(field, edges.neighbour_mean(field), 0.7)
            return field.argsort(0).argsort(0) < share * nodes
        if pattern == "random" or not self.in_time:
            return uniform(nodes, rows, channels) < share
        scattered = share * (0 if pattern == "blocks" else uniform(1).square())
        return (uniform(nodes, rows, channels) < scattered) | _outages(
            (nodes, rows, channels), 1 - (1 - share) / (1 - scattered), generator
        )


def _outages(shape: tuple[int, int, int], share: Tensor, generator: Generator) -> Tensor:
    """Runs in time that together cover about that share. Some begin before the first row."""
    nodes, rows, channels = shape
    longest = max(min(_LONGEST_OUTAGE, rows // 2), _SHORTEST_OUTAGE)
    luck, size = torch.rand((2, nodes, longest + rows, channels), generator=generator, dtype=torch.float32)
    lengths = _SHORTEST_OUTAGE + (longest - _SHORTEST_OUTAGE) * size
    begins = luck < -(-share).log1p() * 2 / (_SHORTEST_OUTAGE + longest)
    now = torch.arange(longest + rows)[:, None]
    return (torch.where(begins, now + lengths, 0).cummax(1).values > now)[:, longest:]
