"""The first guess on any graph: between the fills that minimize fᵀLf and fᵀL²f."""

from collections.abc import Callable

import torch
from torch import Tensor

from .edges import Edges
from .start import Guess

_STEPS, _LOWEST = 24, 0.03  # of each solve, and the least eigenvalue that it aims at
_FLAT = 1e-4  # of the variance, added to the edges' energy, which a signal may lack


def smooth_guess(
    y: Tensor, mask: Tensor, edges: Edges, *, causal: bool = False, units: tuple[Tensor, Tensor] | None = None
) -> Guess:
    """``y`` is zero where ``mask`` is. Unless ``units`` gives an offset and a scale, each signal has its own.

    Each step is linear and local, so no graph of a batch affects another, and no device is waited for.
    """

    def total(x: Tensor, at: Tensor | None = None) -> Tensor:
        sums = edges.total(x, at)
        return sums.cumsum(2) if causal else sums.sum(2, keepdim=True)

    def laplacian(x: Tensor) -> Tensor:
        return x - edges.neighbour_mean(x)

    hidden, count = 1 - mask, total(mask)
    if units is None:
        mean = total(y) / count.clamp_min(1)
        mean = mean + total(y - mask * mean) / count.clamp_min(1)  # what the first sum rounded away
        size = (total((y - mask * mean).abs()) / count.clamp_min(1)).detach()
    else:
        mean, size = (total(y) + units[0]) / (count + 1), units[1]
    varies = size > torch.finfo(y.dtype).tiny ** 0.75
    centred = (y - mask * mean) / torch.where(varies, size, 1)
    harmonic = _relax(laplacian, centred, hidden, top=2)
    biharmonic = _relax(lambda x: laplacian(laplacian(x)), harmonic, hidden, top=4)
    f, other = (harmonic + biharmonic) / 2, 3 * (biharmonic - harmonic)
    surprise = 2 * laplacian(biharmonic) * (edges.degrees > 0).view(-1, 1, 1, 1)
    if units is not None:
        return Guess(f + (mean - units[0]) / size, units[0], size, surprise, other)
    # The unit is the usual difference across an edge, which is what the thresholds act on.
    energies = edges.differences(biharmonic).square() * edges.shares.sum(1).view(-1, 1, 1, 1)
    nodes = total(torch.ones_like(edges.degrees).view(-1, 1, 1, 1).expand(-1, 1, y.shape[2], 1))
    step = (total(energies, edges.ends[:, 0]) / nodes + _FLAT).sqrt()
    return Guess(f / step, mean, size * step, surprise / step, other / step)


def _relax(penalty: Callable[[Tensor], Tensor], f: Tensor, hidden: Tensor, top: float) -> Tensor:
    """Chebyshev's iteration on the hidden values, for a penalty whose eigenvalues are at most ``top``."""
    middle, radius = (top + _LOWEST) / 2, (top - _LOWEST) / 2
    before, f, ratio = f, torch.addcmul(f, hidden, penalty(f), value=-1 / middle), radius / middle
    for _ in range(_STEPS - 1):
        last, ratio = ratio, 1 / (2 * middle / radius - ratio)
        moved = torch.lerp(f, before, -last * ratio)
        before, f = f, torch.addcmul(moved, hidden, penalty(f), value=-2 * ratio / radius)
    return f
