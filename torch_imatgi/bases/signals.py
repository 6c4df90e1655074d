"""Statistics of each signal in a batch, whose first dimension runs over the signals."""

from collections.abc import Callable

import torch
from torch import Tensor

_SMOOTHING_STEPS = 12


def per_signal(reduce: Callable[..., Tensor], x: Tensor) -> Tensor:
    """Apply ``torch.sum``, ``torch.mean`` or the like to each signal, keeping its dimensions."""
    return reduce(x, dim=tuple(range(1, x.dim())), keepdim=True)


def total(x: Tensor) -> Tensor:
    return per_signal(torch.sum, x)


def observed_mean(y: Tensor, mask: Tensor) -> Tensor:
    """``y`` is the values times ``mask``. A signal with no observed node has mean zero."""
    count = total(mask)
    return total(y) / torch.where(count > 0, count, 1)


def neighbour_fill(y: Tensor, mask: Tensor, edges: Tensor, shares: Tensor) -> Tensor:
    """Nearly harmonic interpolation: a fixed number of neighbour means, with momentum."""
    (rows, columns), before, f = edges, y, y
    for _ in range(_SMOOTHING_STEPS):
        means = torch.zeros_like(f).index_add(-1, rows, f.index_select(-1, columns) * shares)
        before, f = f, torch.lerp(torch.add(means, f - before, alpha=0.15), y, mask)
    return f


def by_graph(x: Tensor, matrices: Tensor) -> Tensor:
    """``x @ matrices``. With a matrix for each of G graphs, row i of ``x`` meets matrix i mod G."""
    if matrices.dim() == 2:
        return x @ matrices
    products = torch.bmm(x.reshape(-1, *matrices.shape[:2]).transpose(0, 1), matrices)
    return products.transpose(0, 1).contiguous().view(*x.shape[:-1], -1)


def relative_norm(part: Tensor, whole: Tensor) -> Tensor:
    size = torch.linalg.vector_norm(whole.detach().flatten(1), dim=1)
    return torch.linalg.vector_norm(part.detach().flatten(1), dim=1) / size.clamp_min(1e-30)
