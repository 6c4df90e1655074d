"""Learned piecewise-linear curves over frequency."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.abilities import AnyGraphs, LocalFrame, window_of
from ..bases.base import Basis
from ..bases.cached import CachedModule, lasting_tensors
from ..bases.derived.structure import structure_of

# The lowest graph frequencies get a knot each; past about this rank, knots thin out logarithmically.
_DENSE_RANKS = 32
_TIME_KNOTS = 6
# Without a graph: how many knots, the frequency past which they thin out, and that of the last.
_FREE_KNOTS, _DENSE_FREQUENCY, _TOP_FREQUENCY = 12, 0.1, 2.0


@dataclass(frozen=True)
class Placement:
    """Where the modes of a basis lie among the knots."""

    lower: Tensor  # the knot below each mode
    progress: Tensor  # towards the next
    log_default: Tensor | None  # the basis's own shape for a threshold


class FrequencyCurves(CachedModule):
    """For each layer, three curves: the logarithm of the threshold's shape, the gain and the floor.

    On one graph, ``lower`` and ``progress`` place its modes among the knots. Otherwise ``frequencies`` and
    ``places`` are a scale to read any mode's place from. A graph's modes make such a scale for other graphs.
    """

    lower: Tensor
    progress: Tensor
    frequencies: Tensor
    places: Tensor
    in_time: Tensor | None
    log_default: Tensor | None

    def __init__(self, basis: Basis, layers: int, smooth: bool) -> None:
        """Unless ``smooth``, each graph frequency has its own knot."""
        super().__init__()
        like, window = torch.empty(0, dtype=basis.dtype, device=basis.device), window_of(basis)
        one_graph = not isinstance(basis, AnyGraphs)
        knots = self._knots_on(basis, smooth, like) if one_graph else self._knots_for_any_graph(like)
        self.register_buffer("in_time", _time_weights(window).to(like.dtype).to(like) if window else None)
        self.register_buffer("log_default", _log_default(basis) if one_graph else None)
        shape = (layers, knots) if self.in_time is None else (layers, self.in_time.shape[1], knots)
        self.log_shapes, self.gains, self.floors = (nn.Parameter(like.new_empty(shape)) for _ in range(3))
        if self.in_time is not None:
            self.node_cuts, self.node_log_shapes = (
                nn.Parameter(like.new_empty(*shape[:2], 1)) for _ in range(2)
            )
            self.node_log_thresholds = nn.Parameter(like.new_empty(layers, basis.num_nodes))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for name, curve in self.named_parameters():
            curve.fill_({"gains": 1.0, "node_cuts": 0.01}.get(name, 0.0))

    def forward(self, layer: int, placement: Placement | None = None) -> tuple[Tensor, ...]:
        """The curves at the modes of the solver's own basis, or at those of a ``placement``."""
        at = self if placement is None else placement
        knots = torch.stack([self.log_shapes[layer], self.gains[layer], self.floors[layer]])
        if placement is None:
            ends = knots.index_select(-1, at.lower), knots.index_select(-1, at.lower + 1)
            curves = torch.lerp(*ends, at.progress)
        else:  # over the many modes of a batch, gather has much the faster backward pass
            lower = at.lower.flatten().expand(*knots.shape[:-1], -1)
            curves = knots.gather(-1, lower).addcmul(knots.diff().gather(-1, lower), at.progress.flatten())
            curves = curves.unflatten(-1, at.lower.shape)
        log_shape, gain, floor = curves if self.in_time is None else self.in_time @ curves
        return log_shape if at.log_default is None else log_shape + at.log_default, gain, floor

    def shrink_nodes(self, spectra: Tensor, layer: int, placement: Placement | None = None) -> Tensor:
        """Shrink each node's own spectrum in time: a node's noise is easier to see there."""
        assert self.in_time is not None
        by_node = self.node_log_thresholds[layer]  # the nodes of another graph all get the mean
        log_threshold = self.in_time @ self.node_log_shapes[layer] + (
            by_node.mean() if placement else by_node
        )
        damping = torch.addcmul(spectra.new_ones(()), spectra.square(), (-2 * log_threshold).exp())
        return torch.addcmul(spectra, self.in_time @ self.node_cuts[layer], spectra / damping, value=-1)

    def scale(self, own: Basis) -> tuple[Tensor, Tensor]:
        """Ascending frequencies, and the place of each among the knots. ``own`` is the solver's basis."""
        if isinstance(own, AnyGraphs):
            return self.frequencies, self.places
        return _scale_of(structure_of(own).frequencies, self.lower, self.progress)

    def place(self, basis: Basis, own: Basis) -> Placement:
        """Interpolate the scale at each mode of ``basis``. Past its last frequency, the curves are level."""
        (known, places), frequencies = self.scale(own), _frequencies(structure_of(basis).frequencies)
        above = torch.searchsorted(known, frequencies).clamp(1, known.shape[0] - 1)
        start, gap = known[above - 1], known.diff()[above - 1].clamp_min(1e-30)
        found = torch.lerp(places[above - 1], places[above], ((frequencies - start) / gap).clamp(0, 1))
        lower = found.floor().clamp_max(self.gains.shape[-1] - 2)
        return Placement(lower.long(), found - lower, _log_default(basis))

    @lasting_tensors()
    def adopt(self, frequencies: Tensor, places: Tensor, knots: int) -> None:
        """Take another scale. The parameters change shape if they must, but stay the same objects."""
        self.frequencies, self.places = (each.to(self.places, copy=True) for each in (frequencies, places))
        for curve in self.log_shapes, self.gains, self.floors:
            if curve.shape[-1] != knots:
                curve.data, curve.grad = curve.new_zeros(len(curve), knots), None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        given = [state_dict.get(prefix + name) for name in ("frequencies", "places", "gains")]
        frequencies, places, gains = given
        if "places" in self._buffers and not (frequencies is None or places is None or gains is None):
            self.adopt(frequencies, places, gains.shape[-1])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _knots_on(self, basis: Basis, smooth: bool, like: Tensor) -> int:
        ranked = basis if isinstance(basis, LocalFrame) else structure_of(basis)
        ranks = ranked.frequency_ranks().cpu().double()  # not every device has float64
        places = _DENSE_RANKS * (ranks / _DENSE_RANKS).log1p() if smooth else ranks
        knots = max(int(places.max()) + 1, 2)
        places *= (knots - 1) / places.max().clamp_min(1)
        lower = places.floor().clamp_max(knots - 2)
        self.register_buffer("lower", lower.long().to(like.device))
        self.register_buffer("progress", (places - lower).to(like.dtype).to(like))
        return knots

    def _knots_for_any_graph(self, like: Tensor) -> int:
        step = math.log1p(_TOP_FREQUENCY / _DENSE_FREQUENCY) / (_FREE_KNOTS - 1)
        frequencies = [_DENSE_FREQUENCY * math.expm1(step * knot) for knot in range(_FREE_KNOTS)]
        # Through float32, so that a cast model equals a loaded one.
        self.register_buffer("frequencies", like.new_tensor(frequencies).float().to(like))
        self.register_buffer("places", like.new_tensor(range(_FREE_KNOTS)))
        return _FREE_KNOTS


def unbind_curves(state_dict: dict[str, Any], prefix: str, eigenvalues: Tensor) -> None:
    """Rewrite the entries of curves on a graph with these eigenvalues, as those of curves for any graph."""
    lower, progress = state_dict.pop(f"{prefix}lower"), state_dict.pop(f"{prefix}progress")
    state_dict.pop(f"{prefix}log_default", None)
    state_dict[f"{prefix}frequencies"], state_dict[f"{prefix}places"] = _scale_of(
        eigenvalues, lower, progress
    )


def _frequencies(eigenvalues: Tensor) -> Tensor:
    """Relative to the graph's mean positive one, which neither its size nor its weights' unit moves much."""
    count = (eigenvalues > 0).sum(-1, keepdim=True)
    return eigenvalues * count / eigenvalues.sum(-1, keepdim=True).clamp_min(1e-30)


def _scale_of(eigenvalues: Tensor, lower: Tensor, progress: Tensor) -> tuple[Tensor, Tensor]:
    frequencies, order = _frequencies(eigenvalues).sort()
    first = frequencies.new_zeros(1)  # so that even one mode leaves something to interpolate
    return torch.cat([first, frequencies]), torch.cat([first, (lower + progress)[order]])


def _log_default(basis: Basis) -> Tensor | None:
    default = basis.threshold_shape() if isinstance(basis, LocalFrame) else structure_of(basis).noise_sizes
    return None if default is None else default.log()


def _time_weights(window: int) -> Tensor:
    """(window, knots): how much each knot counts at each frequency in time."""
    knots = min(_TIME_KNOTS, (window + 1) // 2)
    places = (torch.arange(window, dtype=torch.float64, device="cpu") / 3).log1p()
    places *= (knots - 1) / places[-1].clamp_min(1e-9)
    return (1 - (places[:, None] - torch.arange(knots, device="cpu")).abs()).clamp_min(0)
