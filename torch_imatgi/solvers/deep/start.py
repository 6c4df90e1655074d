"""Where the layers start: a first guess in units of its own, and what is known around each value."""

from typing import NamedTuple

import torch
from torch import Tensor

from .edges import Edges

# How many numbers describe each value: those that scale with the signal, and those that do not.
SIGNALS, SIGNALS_IN_TIME, CIRCUMSTANCES, CIRCUMSTANCES_IN_TIME = 4, 3, 5, 3
_LONGEST_GAP = 128
_FADING = 0.8  # of the trust in a line, for each step from a value


class Guess(NamedTuple):
    """The fill is ``offset + scale * f``."""

    f: Tensor
    offset: Tensor
    scale: Tensor
    surprise: Tensor  # how far each value of f lies from what the others predict
    other: Tensor  # how far another good guess lies from f


class Start(NamedTuple):
    """Tensors are (nodes, signals, time, channels, ...), with 1 where they do not vary."""

    f: Tensor
    offset: Tensor
    scale: Tensor
    hidden: Tensor
    signals: Tensor
    circumstances: Tensor
    features: Tensor
    edges: Edges
    nodes: Tensor | None = None  # their numbers in the model's own graph, if they are only some of those

    def among(self, nodes: Tensor) -> "Start":
        parts = [each if len(each) == 1 else each.index_select(0, nodes) for each in self[:7]]
        numbers = nodes if self.nodes is None else self.nodes[nodes]
        return Start._make([*parts, self.edges.among(nodes), numbers])

    def rows(self, dim: int, rows: slice) -> "Start":
        """Some of the signals, or of the time steps."""
        index = (*[slice(None)] * dim, rows)
        return Start._make([*(each if each.shape[dim] == 1 else each[index] for each in self[:7]), *self[7:]])


def start_from(
    guess: Guess, mask: Tensor, edges: Edges, features: Tensor, *, in_time: bool, causal: bool
) -> Start:
    f, surprise = guess.f, guess.surprise
    near = edges.neighbour_mean(mask)
    energy = surprise.square().mean(-1, keepdim=True)
    overall = edges.total(energy) / edges.total(torch.ones_like(edges.degrees)).view(-1, 1, 1, 1)
    for _ in range(4):
        energy = torch.lerp(energy, edges.neighbour_mean(energy), 0.8)
    signals = [guess.other, surprise, surprise - edges.neighbour_mean(surprise), surprise * mask]
    circumstances = [2 * mask - 1, 4 * near - 2, 6 * edges.neighbour_mean(near) - 3]
    circumstances += [(each + 4e-3).log() / 3 + 0.5 for each in (energy, overall)]
    if in_time:
        seen = mask.expand_as(f) > 0
        since = _steps_since(seen)
        until = torch.full_like(since, _LONGEST_GAP) if causal else _steps_since(seen.flip(2)).flip(2)
        lines = _lines(f, since, until)
        # What the other nodes say now, corrected by how wrong they were at this node's nearest values.
        drift = _lines(surprise, since, until)
        since, until = since.to(f.dtype), until.to(f.dtype)
        trust = _FADING ** torch.minimum(since, until)
        signals += [2 * (lines - f), drift, trust * drift]
        circumstances += [2 * trust - 1, since.log1p() / 2, until.log1p() / 2]
        f = torch.lerp(f, lines, trust)
    described = torch.stack(torch.broadcast_tensors(*circumstances), -1)
    return Start(f, guess.offset, guess.scale, 1 - mask, torch.stack(signals, -1), described, features, edges)


def _lines(x: Tensor, since: Tensor, until: Tensor) -> Tensor:
    """Straight lines between the values so many steps before and after, or the only one in reach."""
    now = torch.arange(x.shape[2], device=x.device)[:, None]
    before, after = x.gather(2, now - since % _LONGEST_GAP), x.gather(2, now + until % _LONGEST_GAP)
    lead, lag = (torch.where(each < _LONGEST_GAP, each, 2**30).to(x.dtype) for each in (since, until))
    return torch.lerp(before, after, lead / (lead + lag).clamp_min(1))


def _steps_since(seen: Tensor) -> Tensor:
    """At most ``_LONGEST_GAP``. Each pass looks twice as far back, whatever the length of the series."""
    steps = torch.where(seen, 0, _LONGEST_GAP)
    now = torch.arange(seen.shape[2], device=seen.device)
    for power in range(_LONGEST_GAP.bit_length() - 1):
        steps = torch.minimum(steps, steps.index_select(2, (now - 2**power).clamp_min(0)) + 2**power)
    return steps
