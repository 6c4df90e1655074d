"""The paper's loop, unrolled, with thresholds on differences across edges."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..chunks import in_chunks
from .context import Context, most_rows
from .edges import Edges

_PACE = 0.5  # under one learning rate, the weights that move the fill must change more slowly than the rest


class Layer(NamedTuple):
    lift: Tensor  # from the fill to the hidden channels
    analysis: Tensor
    edge_pooling: (
        Tensor  # whose energy counts towards each hidden channel's threshold, in one channel and in all
    )
    synthesis: Tensor
    node_analysis: Tensor
    node_pooling: Tensor
    node_thresholds: Tensor  # read from the context, like the next
    gains: Tensor
    node_synthesis: Tensor
    out: Tensor


class Layers(nn.Module):
    """Each parameter holds one field of ``Layer`` for all the layers. All channels share the weights."""

    def __init__(self, count: int, width: int, lags: list[int], causal: bool, thresholds: bool) -> None:
        super().__init__()
        self.lags, self.causal, self.thresholds = lags, causal, thresholds
        directions = 0 if not lags else 1 if causal else 2
        shapes = dict.fromkeys(Layer._fields, (width, width)) | {
            "lift": (1, width),
            "edge_pooling": (2, width, width),
            "node_analysis": ((1 + directions) * width, width),
            "node_pooling": (2, width, width),
            "gains": (width, 2 * width),
            "out": (width, 1),
        }
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.empty(count, *shape)))

    def forward(self, context: Context, hidden: Tensor, edges: Edges) -> tuple[list[Tensor], Tensor]:
        """The fill after each layer, and the last hidden channels."""
        f, h, fills = context.f[..., None], context.h, []
        sizes = context.on_nodes.clamp(-8, 8).exp()
        for k, layer in enumerate(self._each()):
            edge_gain, node_gain = (1 + context.on_nodes @ layer.gains).chunk(2, -1)
            u = torch.addcmul(h @ layer.analysis, f, layer.lift)
            c = edges.differences(u)  # analyze
            c = self._removed(c, context.edge_thresholds, layer.edge_pooling)  # shrink
            h = h - (edge_gain * edges.divergence(c)) @ layer.synthesis  # synthesize
            c = self._with_time(h, u, k) @ layer.node_analysis  # the same again, within each node
            c = self._removed(c, sizes @ layer.node_thresholds, layer.node_pooling)
            h = h - (node_gain * c) @ layer.node_synthesis
            f = torch.addcmul(f, hidden[..., None], h @ layer.out, value=_PACE)  # put back what was observed
            fills.append(f[..., 0])
        return fills, h

    @torch.no_grad()
    def reset_own(self, generator: torch.Generator) -> None:
        for name, weight in self.named_parameters():
            shape, rows = weight.shape, weight.shape[-2]
            uniform = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
            if name.endswith("pooling"):
                drawn = 0.6 * torch.eye(rows, device="cpu") + 0.5 / rows**0.5 * uniform
            else:
                drawn = (uniform + 0.5 if name == "node_thresholds" else 2 * uniform - 1) / rows**0.5
            weight.copy_(drawn * (name != "out"))  # so that an untrained model gives its first guess

    def _each(self) -> list[Layer]:
        """Energies and thresholds are never negative, so their weights are squared."""
        stacks = [getattr(self, name) for name in Layer._fields]
        positive = [name.endswith(("pooling", "thresholds")) for name in Layer._fields]
        stacks = [each.square() if squared else each for each, squared in zip(stacks, positive, strict=True)]
        return [Layer(*weights) for weights in zip(*(each.unbind() for each in stacks), strict=True)]

    def _removed(self, c: Tensor, thresholds: Tensor, pooling: Tensor) -> Tensor:
        """What a soft threshold takes off: in proportion if small, and a fixed part if large."""
        own, joint = pooling.unbind()

        def on_rows(rows: slice) -> list[Tensor]:
            part, sizes = (c, thresholds) if rows.stop is None else (c[rows], thresholds[rows])
            if self.thresholds:
                energy = part * part
                if c.shape[-2] > 1:  # an edge that is sharp in one channel is likely so in the others
                    sizes = sizes + energy.mean(-2, keepdim=True) @ joint
                sizes = sizes + energy @ own
            return [part * sizes.rsqrt()]

        return in_chunks(on_rows, c.shape[0], most_rows(c))[0]

    def _with_time(self, h: Tensor, u: Tensor, k: int) -> Tensor:
        """In a series, also the differences from an earlier and a later step."""
        if not self.lags:
            return h
        lag, length = self.lags[k % len(self.lags)], u.shape[2]
        times = torch.arange(length, device=u.device)
        others = [(times - lag).clamp_min(0)] + ([] if self.causal else [(times + lag).clamp_max(length - 1)])
        return torch.cat([h, *(u - u.index_select(2, other) for other in others)], -1)
