"""Signals as (signals, 1, values), the shape in which they meet a mixture's parts or a small matrix."""

from torch import Tensor

from ...graphs.conjugate_gradients import dot


def rows(x: Tensor) -> Tensor:
    return x.flatten(1)[:, None]


def energy_of(x: Tensor, least: Tensor) -> Tensor:
    """Each signal's sum of squares, plus its own ``least``, which is (signals, 1, 1)."""
    flat = rows(x)
    return dot(flat, flat, least).view(x.shape[0], *[1] * (x.dim() - 1))
