"""Checking DeepIMATGI's arguments, and laying them out as (nodes, signals, time, channels)."""

import math
from typing import Any

import torch
from torch import Tensor

from ...bases.products import is_eager
from ..inputs import aligned, as_mask, as_values


def check_shape(shape: tuple[int, ...], nodes: int, channels: int, in_time: bool) -> None:
    if len(shape) >= 2 + in_time and tuple(shape[-2:]) == (nodes, channels):
        return
    if len(shape) >= 1 + in_time and shape[-1] == nodes and channels == 1:
        remedy = "add the channels with values[..., None]"
    elif len(shape) >= 2 + in_time and shape[-2] == nodes:
        remedy = f"build the model with channels={shape[-1]}"
    elif tuple(shape) == (nodes, channels):
        remedy = "a model with a window takes series, so add time with values[None]"
    else:
        remedy = "put the nodes before the channels, and give the graph that the values lie on"
    raise ValueError(
        f"the values have shape {tuple(shape)}, not (..., {'T, ' * in_time}{nodes}, {channels}) for the "
        f"graph's nodes and the model's channels; {remedy}"
    )


def values_and_mask(
    values: Any, mask: Any, nodes: int, channels: int, in_time: bool, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Broadcast against each other, except that a mask that serves all the channels keeps its 1."""
    values, present = as_values(values, device)
    check_shape(values.shape, nodes, channels, in_time)
    mask = ~values.isnan() if mask is None else aligned("mask", as_mask(mask, device), values, -2)
    mask = mask if present is None else mask & present
    whole_nodes = mask.shape[-1:] in ((), (1,))
    if not whole_nodes and mask.is_cpu and is_eager(mask):
        whole_nodes = mask.equal(mask[..., :1].expand_as(mask))
    values, mask = torch.broadcast_tensors(values, mask)
    return values, mask[..., :1] if whole_nodes else mask


def checked_features(features: Any, count: int, shape: torch.Size, like: Tensor) -> Tensor:
    """(N, F), or with the leading dimensions of the values, whose shape is given."""
    if features is None and count:
        raise ValueError(
            f"the model has features={count}, but was given none; pass features= of shape (nodes, "
            f"{count}), or a PyG Data that has them as data.features"
        )
    if features is None:
        return like.new_zeros(shape[-2], 0)
    features = as_values(features, like.device, "features")[0].to(like.dtype)
    pairs = zip(features.shape[:-2][::-1], shape[:-2][::-1], strict=False)
    if (
        features.shape[-2:] != (shape[-2], count)
        or features.dim() > len(shape)
        or any(a not in (1, b) for a, b in pairs)
    ):
        raise ValueError(
            f"the features have shape {tuple(features.shape)}, but the model has features={count} and the "
            f"values shape {tuple(shape)}; give (..., {shape[-2]}, {count}), or build the model with as many "
            "as you have"
        )
    if features.is_cpu and is_eager(features) and not features.isfinite().all():
        raise ValueError(
            "the features hold NaN or infinity; give a feature with holes as a channel of the values"
        )
    return features if features.dim() == 2 else features.expand(*shape[:-1], count)


def nodes_first(x: Tensor, in_time: bool) -> Tensor:
    """From (..., N, C) or (..., T, N, C). What has no time, or no batch, gets a 1 for it."""
    in_time = in_time and x.dim() > 2
    signals, steps = math.prod(x.shape[: -2 - in_time]), x.shape[-3] if in_time else 1
    return x.reshape(signals, steps, *x.shape[-2:]).movedim(2, 0).contiguous()


def nodes_back(x: Tensor, shape: torch.Size) -> Tensor:
    return x.movedim(0, 2).reshape(shape)
