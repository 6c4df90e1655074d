"""Checking a solver's arguments, and laying them out with the nodes last."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..bases.abilities import window_of
from ..bases.base import Basis
from ..bases.products import is_eager


class Inputs(NamedTuple):
    """Signals (..., N), or (..., T, N) on a basis in time."""

    values: Tensor
    mask: Tensor | None  # in the shape of the values: booleans or, with weights, how far each is believed
    thresholds: Tensor | None  # (..., steps), over the dimensions that are left without nodes and time
    dims: tuple[int, ...]  # where the caller had the nodes, or time and the nodes, counted from the end


def arrange(
    values: Any, mask: Any, weights: Any, basis: Basis, node_dim: int, time_dim: int | None = None
) -> Inputs:
    values, present = as_values(values, basis.device)
    dims = signal_dims(values.shape, basis, node_dim, time_dim)
    mask = None if mask is None else aligned("mask", as_mask(mask, basis.device), values, dims[-1])
    if present is not None:
        mask = present & (~values.isnan() if mask is None else mask)
    if weights is not None:
        weights = aligned("weights", as_values(weights, basis.device, "weights")[0], values, dims[-1])
        mask = _checked_weights(
            torch.where(~values.isnan() if mask is None else mask, weights.to(basis.dtype), 0)
        )
    if mask is not None and mask.shape != values.shape:
        values, mask = torch.broadcast_tensors(values, mask)
    last = tuple(range(-len(dims), 0))
    if dims != last:
        values, mask = values.movedim(dims, last), None if mask is None else mask.movedim(dims, last)
    return Inputs(values, mask, None, dims)


def with_thresholds(inputs: Inputs, thresholds: Any, basis: Basis, steps: int) -> Inputs:
    """Several schedules for one signal fill it once with each."""
    values, mask, _, dims = inputs
    if not isinstance(thresholds, Tensor):
        thresholds = torch.tensor(np.array(thresholds), dtype=basis.dtype, device=basis.device)
    thresholds = as_values(thresholds, basis.device, "thresholds")[0]
    batch, own = values.shape[: -len(dims)], thresholds.shape[:-1]
    enlarges = len(own) > len(batch) and dims == tuple(range(-len(dims), 0))
    fits = all(a in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False))
    if thresholds.shape[-1:] != (steps,) or not fits or (len(own) > len(batch) and not enlarges):
        raise ValueError(
            f"thresholds has shape {tuple(thresholds.shape)}; give one for each of the {steps} iterations, "
            f"as ({steps},) for all the signals or {(*batch, steps)} for each"
        )
    if is_eager(thresholds) and not (thresholds >= 0).all():
        raise ValueError(
            "thresholds must not be negative or NaN; pass a network's output through exp or softplus"
        )
    if enlarges:
        shape = (*own[: len(own) - len(batch)], *values.shape)
        values, mask = values.expand(shape), None if mask is None else mask.expand(shape)
    return Inputs(values, mask, thresholds.expand(*values.shape[: -len(dims)], steps), dims)


def as_values(array: Any, device: torch.device, name: str = "values") -> tuple[Tensor, Tensor | None]:
    """The numbers and, for a masked array, where it has one. It has zeros elsewhere."""
    present = None
    if isinstance(array, torch.masked.MaskedTensor):
        array, present = array.to_tensor(0), array.get_mask()
    elif not isinstance(array, Tensor):
        masked = np.ma.array(array)
        if masked.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must be numbers, not {masked.dtype}; convert them, with NaN where unknown"
            )
        if np.ma.is_masked(masked):
            present = torch.as_tensor(~np.ma.getmaskarray(masked), device=device)
        array = torch.as_tensor(np.array(masked.filled(0)), device=device)
    if array.device != device:
        raise ValueError(f"{name} on {array.device}, but the solver on {device}; move one with .to()")
    if array.is_complex():
        raise TypeError(f"{name} must be real; fill the real and imaginary parts as two signals")
    return array, present


def as_mask(mask: Any, device: torch.device) -> Tensor:
    mask = as_values(mask, device, "mask")[0]
    if mask.dtype != torch.bool:
        raise TypeError(
            f"the mask must be boolean, True where observed; got {mask.dtype}: use mask.bool(), or give "
            "degrees of belief as weights="
        )
    return mask


def signal_dims(shape: torch.Size, basis: Basis, node_dim: int, time_dim: int | None) -> tuple[int, ...]:
    """The dimensions of one signal, counted from the end. Without a basis in time, time is like the batch."""
    rank, window = len(shape), window_of(basis)
    if not -rank <= node_dim < rank or shape[node_dim] != basis.num_nodes:
        raise ValueError(
            f"the graph has {basis.num_nodes} nodes, but the values have shape {tuple(shape)} and "
            f"node_dim is {node_dim}; set node_dim to the dimension of the nodes, or, if the graph's last "
            "nodes have no edge, give from_edge_index the full num_nodes"
        )
    nodes = node_dim % rank - rank
    if time_dim is not None and (not -rank <= time_dim < rank or time_dim % rank - rank == nodes):
        raise ValueError(
            f"time_dim is {time_dim} and node_dim {node_dim}, but the values have shape {tuple(shape)}; "
            "name two different dimensions of those"
        )
    if window is None:
        return (nodes,)
    if time_dim is not None:
        return time_dim % rank - rank, nodes
    if rank < 2:
        raise ValueError(f"a {type(basis).__name__} takes series (..., T, N), not shape {tuple(shape)}")
    time = -2 if nodes == -1 else -1
    if not torch.compiler.is_compiling():
        _warn_if_channels(shape, time, nodes, window)
    return time, nodes


def _warn_if_channels(shape: torch.Size, time: int, nodes: int, window: int) -> None:
    """The last dimension beside the nodes is taken for time, yet a longer one before it may be meant."""
    others = [dim for dim in range(-len(shape), 0) if dim not in (time, nodes)]
    if nodes == -1 or len(others) > 1:
        others = [dim for dim in others if dim != -len(shape) or nodes < -2]  # the first is the batch
    usual_for_channels = nodes == -2 and len(shape) > 3
    longer = [dim for dim in others if shape[dim] > shape[time]]
    if longer and (shape[time] < window or usual_for_channels):
        warnings.warn(
            f"values of shape {tuple(shape)} are taken for series of {shape[time]} steps, along dimension "
            f"{time}, under a window of {window}; build the solver with time_dim={longer[-1]} if time is "
            f"there, or with time_dim={time} to confirm",
            stacklevel=2,
        )


def aligned(name: str, flags: Tensor, values: Tensor, nodes: int) -> Tensor:
    """Make a mask or weights broadcast against ``values``, whose nodes are in dimension ``nodes`` < 0."""
    given, shape, count = flags.shape, values.shape, values.shape[nodes]
    if given == shape:
        return flags
    if given == (count,):
        return flags.reshape(-1, *[1] * (-nodes - 1))
    pairs = list(zip(given[::-1], shape[::-1], strict=False))
    described = f"{name} of shape {tuple(given)} does not broadcast against values of shape {tuple(shape)}"
    remedy = "give one for each value, or one for each node"
    spans_nodes = len(given) >= -nodes and given[nodes] == count
    # Torch lines shapes up from the right. This one was written from the left, without the last dimensions.
    from_left = len(shape) + nodes < len(given) < len(shape) and given[len(shape) + nodes] == count
    enlarged = [a for a, b in pairs if a > b]
    if (from_left and (enlarged or not spans_nodes)) or (count in enlarged and not spans_nodes):
        raise ValueError(
            f"{described} with the nodes in line; {remedy}, or add the last dimension by [..., None]"
        )
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(f"{described}; {remedy}")
    if enlarged and len(given) < len(shape) and given[0] == shape[0] and not torch.compiler.is_compiling():
        warnings.warn(
            f"{name} of shape {tuple(given)} pairs each of its rows with every signal of {tuple(shape)}; "
            "give it as many dimensions as the values, with a 1 wherever it is to be repeated",
            stacklevel=2,
        )
    return flags


def check_given_basis(basis: Any, own: Basis) -> None:
    """Refuse a ``basis=`` that a solver whose own is ``own`` cannot work in."""
    if not isinstance(basis, Basis):
        raise TypeError(
            f"basis= takes a basis, not a {type(basis).__name__}; "
            "pass BatchFourier(graphs) or GraphFourier(graph)"
        )
    if (basis.dtype, basis.device) != (own.dtype, own.device):
        raise ValueError(
            f"the basis is {basis.dtype} on {basis.device}, but the solver {own.dtype} on {own.device}; "
            "convert one with .to()"
        )


def _checked_weights(weights: Tensor) -> Tensor:
    """A compiled or mapped call cannot look at them."""
    if is_eager(weights) and not weights.is_meta and (bad := ~((weights >= 0) & (weights <= 1))).any():
        raise ValueError(
            f"the weight at {bad.nonzero()[0].tolist()} is {weights[bad][0].item():g}; weights run from "
            "0 to 1, so divide them by the largest"
        )
    return weights.clamp(0, 1)
