"""What a model that is built with a graph keeps of it: the edges, and what its history says of each node."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...bases.cached import CachedModule, lasting_tensors
from ...bases.fourier import GraphFourier
from ...bases.products import is_eager
from ...graphs.conjugate_gradients import conjugate_gradients
from ..auto import AutoIMATGI
from .edges import Edges
from .smooth import smooth_guess
from .start import Guess

# The correlation of a link's ends, the same given all other nodes, and whether it is an edge.
LINK_FEATURES = 3
_STEPS = 32
_ROOM = 3.0  # the most that the layers' unit may be, in typical coefficients of a spectral guess


class Statistics(NamedTuple):
    level: Tensor  # (nodes, channels), like the next
    spread: Tensor
    precision: Tensor | None  # of the standardized values, flattened; None on a graph too large for it


def gaussian_fill(precision: Tensor, z: Tensor, mask: Tensor) -> Tensor:
    """The conditional mean of each row of ``z``, which is zero where ``mask`` is."""
    hidden, size = 1 - mask, z.detach().abs().amax(1, keepdim=True).clamp_min(1e-3)
    target, jacobi = -hidden * (z / size @ precision), hidden / precision.diagonal()
    found = conjugate_gradients(
        lambda x: hidden * (x @ precision), target, steps=_STEPS, preconditioner=jacobi
    )
    return torch.addcmul(z, size, found.x)


def informed_guess(y: Tensor, mask: Tensor, edges: Edges, known: Statistics) -> Guess:
    """The first guess in units of each node's own level and spread."""
    level, spread = known.level[:, None, None], known.spread[:, None, None]
    z = (y - mask * level) / spread
    if known.precision is None:
        f, _, _, surprise, _ = smooth_guess(
            z, mask, edges, causal=True, units=(z.new_zeros(()), z.new_ones(()))
        )
    else:
        by_row = z.movedim(0, 2)
        rows, seen = (x.flatten(0, 1).flatten(1) for x in (by_row, mask.expand_as(z).movedim(0, 2)))
        filled = gaussian_fill(known.precision, rows, seen)
        surprises = 2 * filled @ known.precision / known.precision.diagonal()
        f, surprise = (x.view(by_row.shape).movedim(2, 0).contiguous() for x in (filled, surprises))
    # A node's raw value may say more than its anomaly does, as a low speed says that a road is jammed.
    raw = (f * spread + level - level.mean(0)) / (spread.square().mean(0) + level.var(0, correction=0)).sqrt()
    return Guess(f, level, spread, surprise, raw)


class Network(CachedModule):
    """Training fills in the buffers that start empty, and a load gives them their sizes again."""

    ends: Tensor
    weights: Tensor
    features: Tensor
    level: Tensor
    spread: Tensor
    precision: Tensor
    links: Tensor  # between nodes that predict one another; the layers work along these, once there are any
    link_weights: Tensor
    link_features: Tensor
    spectral: AutoIMATGI | None

    def __init__(self, edges: Edges) -> None:
        super().__init__()
        self.count = edges.count
        self.register_buffer("ends", edges.ends)
        self.register_buffer("weights", edges.weights.detach())
        self.register_buffer("features", edges.features.detach())
        self.remember()

    @lasting_tensors()
    def remember(
        self, known: Statistics | None = None, links: Edges | None = None, basis: GraphFourier | None = None
    ) -> None:
        """Keep statistics and links for the first guess, or a basis to threshold in, or neither."""
        learned = dict(zip(Statistics._fields, known or [None] * 3, strict=True))
        learned["link_weights"] = None if links is None else links.weights
        learned["link_features"] = None if links is None else links.features
        like = self.weights
        for name, tensor in learned.items():
            self.register_buffer(name, like.new_empty(0) if tensor is None else tensor.to(like))
        self.register_buffer(
            "links", self.ends.new_empty(0, 2) if links is None else links.ends.to(self.ends)
        )
        self.spectral = (
            None if basis is None else AutoIMATGI(basis, node_dim=0, dtype=like.dtype, device=like.device)
        )
        self._edges: Edges | None = None

    @property
    def statistics(self) -> Statistics | None:
        precision = self.precision if self.precision.numel() else None
        return Statistics(self.level, self.spread, precision) if self.level.numel() else None

    @property
    def needs_whole_graph(self) -> bool:
        """Whether the first guess cannot be made on a part of the nodes."""
        return self.spectral is not None or bool(self.precision.numel())

    def graph(self) -> Edges:
        """The one that the model was built with."""
        return Edges(self.count, self.ends, self.weights, self.features)

    def edges(self, given: Edges | None = None) -> Edges:
        """What the layers work along. ``given`` is this graph again, perhaps with gradients to its edges."""
        if given is not None and self.statistics is None:
            return _with_no_link_features(given)
        if not is_eager(self.weights):
            return self._built()
        if self._edges is None:
            with lasting_tensors():
                self._edges = self._built().ready()
        return self._edges

    def is_graph(self, edges: Edges) -> bool:
        same_edges = edges.count == self.count and edges.ends.equal(self.ends)
        return same_edges and torch.allclose(edges.weights, self.weights, rtol=1e-3, atol=1e-6)

    def guess(self, y: Tensor, mask: Tensor, edges: Edges, causal: bool, known: Statistics | None) -> Guess:
        if known is not None:
            return informed_guess(y, mask, edges, known)
        smooth = smooth_guess(y, mask, edges, causal=causal)
        if self.spectral is None:
            return smooth
        filled = self.spectral(y, mask > 0)
        other = smooth.f - (filled - smooth.offset) / torch.where(smooth.scale > 0, smooth.scale, 1)
        # A fill whose typical coefficient is next to zero is exact, and the layers must leave it so.
        both = torch.stack([filled, filled - smooth.offset]).detach().movedim(1, -1)
        typical = (self.spectral.basis.analyze(both).abs() + 1e-30).log().mean(-1).amin(0).exp()
        return Guess(
            torch.zeros_like(filled), filled, smooth.scale.minimum(_ROOM * typical), smooth.surprise, other
        )

    def _built(self) -> Edges:
        if self.statistics is not None:
            return Edges(self.count, self.links, self.link_weights, self.link_features)
        return _with_no_link_features(self.graph())

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._edges = None
        return super()._apply(*args, **kwargs)

    @lasting_tensors()
    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}level" in state_dict:
            start = f"{prefix}spectral.basis."
            modes = {
                key.removeprefix(start): each.cpu()
                for key, each in state_dict.items()
                if key.startswith(start)
            }
            record = {
                "settings": {"laplacian": "normalized"},
                "buffers": {k: v.clone() for k, v in modes.items()},
            }
            self.remember(basis=GraphFourier.from_record(record) if modes else None)
            for name, own in list(self.named_buffers(recurse=False)):
                self.register_buffer(name, own.new_empty(state_dict.get(prefix + name, own).shape))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _with_no_link_features(edges: Edges) -> Edges:
    features = torch.nn.functional.pad(edges.features, (0, LINK_FEATURES))
    return Edges(edges.count, edges.ends, edges.weights, features)
