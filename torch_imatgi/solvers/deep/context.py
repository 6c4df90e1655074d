"""The small networks that read the mask, the graph and any features, and set the thresholds from them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ..chunks import in_chunks
from .start import Start

MOST_VALUES = 2**23  # in one tensor on the edges at once
_EMBEDDING, _ROUNDS = 8, 3


class Context(NamedTuple):
    on_nodes: Tensor  # what each layer reads its gains and its thresholds on the nodes from
    edge_thresholds: Tensor  # squared, for each hidden channel
    h: Tensor  # the hidden channels at the start
    f: Tensor


class Encoder(nn.Module):
    """Without features or a graph of its own it is blind to signs, so a fill follows a change of sign."""

    def __init__(
        self,
        inputs: tuple[int, int],
        channels: int,
        features: int,
        edge_features: int,
        nodes: int,
        width: int,
    ) -> None:
        """``inputs`` counts a start's signals and circumstances; ``nodes`` is 0 without a graph."""
        super().__init__()
        signals, circumstances = inputs
        self.informed = bool(features or nodes)
        self.size = size = 3 * width if self.informed else 3 * width // 2
        self.across = nn.Parameter(torch.empty(channels, channels)) if channels > 1 else None
        self.first = nn.Linear(signals, width, bias=False)
        self.circumstances, self.degrees = nn.Linear(circumstances, size), nn.Linear(2, size, bias=False)
        self.features = nn.Linear(features, size, bias=False) if features else None
        self.embedding = nn.Parameter(torch.empty(nodes, _EMBEDDING)) if nodes else None
        self.identity = nn.Linear(_EMBEDDING, size, bias=False) if nodes else None
        if self.informed:
            self.values = nn.Linear(signals + 1, size, bias=False)
            self.channels = nn.Parameter(torch.empty(channels, size))
            rounds = _ROUNDS if features else 1
            self.rounds = nn.ModuleList(nn.Linear(size, 3 * size) for _ in range(rounds))
            self.to_hidden, self.to_fill = nn.Linear(size, width), nn.Linear(size, signals + 2)
        self.to_nodes, self.to_edges = nn.Linear(size, width), nn.Linear(size, width)
        self.of_edges, self.thresholds = (
            nn.Linear(1 + edge_features, width, bias=False),
            nn.Linear(width, width),
        )

    @torch.no_grad()
    def reset_own(self) -> None:
        """After the linear maps have been drawn."""
        for name, weight in self.named_parameters():
            if name in ("across", "embedding", "channels") or name.startswith("to_fill"):
                weight.zero_()
        self.thresholds.bias.fill_(1)

    def forward(self, start: Start, edge_features: Tensor) -> Context:
        edges, f, signals = start.edges, start.f, start.signals
        if self.across is not None:  # what the channels that are observed at a node say of the others
            told = signals[..., 3] @ self.across * start.hidden
            f, signals = f + told, torch.cat([signals[..., :3], told[..., None], signals[..., 4:]], -1)
        typical = edges.degrees / edges.neighbours.clamp_min(1)
        around = edges.neighbour_mean(edges.degrees[:, None])[:, 0] + edges.degrees + 1e-20
        degrees = torch.stack([edges.neighbours.log1p().clamp_max(5) - 2, 4 * edges.degrees / around - 2], 1)
        x, h = self.circumstances(start.circumstances) + _per_node(self.degrees(degrees)), self.first(signals)
        if self.informed:
            values = torch.cat([signals, f[..., None]], -1)
            x = self._with_neighbours(x + self._known(start, values), start)
            change = self.to_fill(x)
            h, f = (
                h + self.to_hidden(x),
                f + start.hidden * (change[..., 0] + (change[..., 1:] * values).sum(-1)),
            )
        else:
            x = silu(x)
        strengths = edges.weights / (edges.sums(typical[:, None])[:, 0] / 2 + 1e-20)
        described, sums = (
            torch.cat([(strengths[:, None] + 0.02).log(), edge_features], 1),
            edges.sums(self.to_edges(x)),
        )

        def thresholds(rows: slice) -> list[Tensor]:
            return [
                self.thresholds(silu(sums[rows] + _per_node(self.of_edges(described[rows]))))
                .clamp(-9, 9)
                .exp()
            ]

        on_edges = in_chunks(thresholds, sums.shape[0], most_rows(sums))[0]
        return Context(self.to_nodes(x), on_edges, h, f)

    def _known(self, start: Start, values: Tensor) -> Tensor:
        x = self.values(3 * (values / 3).asinh()) + self.channels
        if self.features is not None:
            x = x + self.features(start.features)
        if self.embedding is not None and self.identity is not None:
            x = x + _per_node(
                self.identity(self.embedding if start.nodes is None else self.embedding[start.nodes])
            )
        return x

    def _with_neighbours(self, x: Tensor, start: Start) -> Tensor:
        """The neighbours count by their mean and, as the atoms of a molecule must, by their number."""
        crowd, x = _per_node(start.edges.neighbours.clamp_max(8)[:, None] / 3), silu(x)
        for mixing in self.rounds:
            own, mean, counted = mixing(x).chunk(3, -1)
            mean, counted = start.edges.neighbour_mean(torch.cat([mean, counted], -1)).chunk(2, -1)
            x = x + silu(torch.addcmul(own + mean, crowd, counted))
        return x


def most_rows(on_edges: Tensor) -> int:
    """How many edges to work on at once. A backward pass would keep them all anyway."""
    if torch.compiler.is_compiling() or on_edges.requires_grad:
        return 2**62
    return max(MOST_VALUES // max(on_edges.shape[1:].numel(), 1), 1)


def _per_node(x: Tensor) -> Tensor:
    return x[:, None, None, None]
