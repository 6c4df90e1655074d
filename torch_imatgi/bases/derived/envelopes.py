"""Spectral envelopes: smooth curves that give each mode of a basis a variance, by its frequency."""

import math

import torch
from torch import Tensor

from ..cached import CachedModule
from ..signals import by_graph

_BANDS, _KNOTS = 36, 12
_TIME_BANDS, _TIME_KNOTS = 10, 5
# The mean and standard deviation, before any sample is seen, of the weight on each kind of feature.
_PRIORS = {
    "scale": (0.0, 30.0),
    "power law": (1.5, 1.35),
    "late power law": (0.3, 0.6),
    "exponential": (0.0, 1.0),
    "bump": (0.0, 0.5),
    "one axis": (0.0, 1.0),
}
_LOWEST = 0.4  # a power law levels off at this share of the least positive eigenvalue
_LATE = 0.3  # and the late one at this share of the mean
_DAMPING = 0.9


class Envelopes(CachedModule):
    """A family of envelopes: the logarithm of the variance is ``weights @ features``.

    The features are power laws in the eigenvalue, as in a Matérn process on the graph, and bumps whose
    weights stay near zero unless the samples insist. They are kept for a few bands of modes, and
    interpolated in between, so that fitting an envelope costs little beside a transform.

    For a stack of graphs, the eigenvalues and all that depends on them have a first dimension over the
    graphs, and ``present`` is False at the padding.
    """

    features: Tensor  # (features, bands)
    prior_weights: Tensor
    prior_precision: Tensor
    damped_precision: Tensor  # the same as a matrix, with enough added to keep a scoring step short
    band_shares: Tensor  # (bands, 1): the share of the modes that each band stands for
    in_graph: Tensor  # (graph bands, modes): how much each band counts at each mode
    in_time: Tensor | None

    def __init__(self, eigenvalues: Tensor, window: int | None, present: Tensor | None = None) -> None:
        super().__init__()
        # Through float32, so that a model has the same envelopes whether it was cast or loaded.
        given = eigenvalues.float().cpu().double()
        real = torch.ones_like(given, dtype=torch.bool) if present is None else present.cpu()
        count = real.sum(-1, keepdim=True)
        mean = given.sum(-1, keepdim=True) / count
        in_graph, frequency, bumps = _bands(given / mean.clamp_min(1e-30), real, _BANDS, _KNOTS)
        in_time, shares, further = None, in_graph.sum(-1) / count, [("bump", bump) for bump in bumps]
        if window is not None:
            path = 1 - torch.cos(math.pi / window * torch.arange(window, dtype=torch.float64, device="cpu"))
            in_time, rhythm, time_bumps = _bands(path, path >= 0, _TIME_BANDS, _TIME_KNOTS)
            shares, rhythm = in_time.mean(1).outer(shares), rhythm[:, None]
            further += [("bump", bump[:, None]) for bump in time_bumps]
            further += [("one axis", -frequency.log()), ("one axis", -rhythm.log())]
            frequency = (frequency + rhythm) / 2
        named = [
            ("scale", torch.ones_like(frequency)),
            ("power law", -frequency.log()),
            ("late power law", -(frequency + _LATE).log()),
            ("exponential", 1 - frequency.clamp_max(3)),
            *further,
        ]
        means, deviations = given.new_tensor([_PRIORS[kind] for kind, _ in named]).T
        buffers = {
            "features": torch.stack(
                [each.expand_as(shares).flatten(given.dim() - 1) for _, each in named], -2
            ),
            "prior_weights": means,
            "prior_precision": deviations**-2,
            "damped_precision": (deviations**-2 + _DAMPING).diag(),
            "band_shares": shares.flatten(given.dim() - 1)[..., None],
            "in_graph": in_graph,
            "in_time": in_time,
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor if tensor is None else tensor.float().to(eigenvalues), False)

    def features_for(self, signals: int) -> Tensor:
        """(signals, features, bands)."""
        if self.features.dim() == 2:
            return self.features.expand(signals, -1, -1)
        return self.features.repeat(signals // len(self.features), 1, 1)

    def to_bands(self, per_mode: Tensor) -> Tensor:
        """Sum over each band."""
        sums = by_graph(per_mode, self.in_graph.mT)
        return sums if self.in_time is None else (self.in_time @ sums).flatten(-2)

    def to_modes(self, per_band: Tensor) -> Tensor:
        if self.in_time is not None:
            per_band = self.in_time.mT @ per_band.unflatten(-1, (_TIME_BANDS, _BANDS))
        return by_graph(per_band, self.in_graph)


def _bands(eigenvalues: Tensor, real: Tensor, bands: int, knots: int) -> tuple[Tensor, Tensor, Tensor]:
    """For eigenvalues of mean 1: each band's weight at each mode, its frequency, and the bumps there."""
    least = torch.where(eigenvalues > 0, eigenvalues, 1).amin(-1, keepdim=True)
    lifted = eigenvalues + (_LOWEST * least).maximum(1 / real.sum(-1, keepdim=True).double()).clamp_max(0.3)
    # Logarithmic at the low frequencies, and nearly linear where most of the modes are.
    places = lifted.log() + 2 * eigenvalues.clamp_max(2)
    places = places - places.amin(-1, keepdim=True)  # padding, at eigenvalue 0, moves neither end
    places = places / places.amax(-1, keepdim=True).clamp_min(1e-9)
    weights = _hats(places, bands) * real[..., None, :]
    means = weights / weights.sum(-1, keepdim=True).clamp_min(1e-30)
    frequency = (means @ lifted.log()[..., None])[..., 0].exp()
    return weights, frequency, (_hats(places, knots) @ means.mT).movedim(-2, 0)


def _hats(places: Tensor, count: int) -> Tensor:
    return (
        1 - (places[..., None, :] * (count - 1) - torch.arange(count, device="cpu")[:, None]).abs()
    ).clamp_min(0)
