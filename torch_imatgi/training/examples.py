"""The signals or windows that training draws from."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from ..bases.abilities import signal_shape, window_of
from ..bases.base import Basis
from ..devices import CPU
from ..solvers.inputs import aligned, as_values, signal_dims

_NO_MASK = (
    "beside the signals, fit takes only a boolean mask that is True where they are known; give (values, "
    "mask.bool()), or the values alone with NaN where unknown"
)


class Examples:
    """Rows ``(R, N)`` with NaN where unknown, and the rows at which an example may start."""

    def __init__(self, rows: Tensor, starts: Tensor, window: int | None) -> None:
        self.rows, self.window, self.span = rows, window, window or 1
        known = torch.cat([part.isnan().logical_not().sum(1) for part in rows.split(4096)])
        running = torch.cat([known.new_zeros(1), known.cumsum(0)])
        # One known cell to show, and one to hide.
        self.starts = starts[running[starts + self.span] - running[starts] >= 2]

    def __len__(self) -> int:
        return len(self.starts)

    def at(self, starts: Tensor) -> Tensor:
        return self.rows[starts if self.window is None else starts[:, None] + torch.arange(self.window)]

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self.at(self.starts[torch.randint(len(self), (count,), generator=generator)])


def as_examples(signals: Any, basis: Basis, node_dim: int = -1, time_dim: int | None = None) -> Examples:
    """Take signals (..., N) or, for a basis in time, series (..., T, N), or a list of either."""
    parts = [_checked(part, basis, node_dim, time_dim) for part in parts_of(signals)]
    nodes, window = basis.num_nodes, window_of(basis)
    rows, starts, offset = [], [], 0
    for part in parts:
        series = part.reshape(-1, part.shape[-2] if window else 1, nodes)
        if window and series.shape[1] < window:
            series = torch.nn.functional.pad(series, (0, 0, 0, window - series.shape[1]), value=torch.nan)
        count, length = series.shape[:2]
        within = torch.arange(length - (window or 1) + 1)
        starts.append((offset + length * torch.arange(count)[:, None] + within).flatten())
        rows.append(series.flatten(0, 1))
        offset += count * length
    examples = Examples(rows[0] if len(rows) == 1 else torch.cat(rows), torch.cat(starts), window)
    if not len(examples):
        raise ValueError("no signal has two known values, so there is nothing to learn from; give more data")
    return examples


def parts_of(signals: Any) -> list[Any]:
    """Each is values, or a pair of values and their mask."""
    if isinstance(signals, TensorDataset):
        if len(signals.tensors) == 1 or is_pair(signals.tensors):
            return [signals.tensors[0] if len(signals.tensors) == 1 else signals.tensors]
        raise ValueError(_NO_MASK)
    if isinstance(signals, Dataset) and hasattr(signals, "__len__"):
        signals = [signals[index] for index in range(len(signals))]
    if is_pair(signals) or not isinstance(signals, Sequence) or not len(signals):
        return [signals]
    if isinstance(signals[0], tuple) and signals[0] and hasattr(signals[0][0], "shape"):
        if not all(len(each) == 1 or is_pair(each) for each in signals):
            raise ValueError(_NO_MASK)
        return [each[0] if len(each) == 1 else each for each in signals]
    if not hasattr(signals[0], "shape"):
        return [signals]
    if isinstance(signals, tuple) and len(signals) > 1:
        if _is_binary(signals[-1]) and not _is_binary(signals[0]):
            raise ValueError(_NO_MASK)
        warnings.warn(
            f"all {len(signals)} parts of this tuple are taken for signals; give a list", stacklevel=2
        )
    return list(signals)


def is_pair(given: Any) -> bool:
    if not (isinstance(given, tuple | list) and len(given) == 2):
        return False
    first, second = ("bool" in str(getattr(each, "dtype", "")) for each in given)
    return second and (isinstance(given, tuple) or not first)


def _is_binary(given: Any) -> bool:
    values = as_tensor(given)
    return bool(((values == 0) | (values == 1)).all())


def _checked(signals: Any, basis: Basis, node_dim: int, time_dim: int | None) -> Tensor:
    signals, mask = signals if is_pair(signals) else (signals, None)
    values, rank = as_tensor(signals), len(signal_shape(basis))
    if values.dim() < max(rank, -node_dim, node_dim + 1) or values.shape[node_dim] != basis.num_nodes:
        raise ValueError(
            f"the graph has {basis.num_nodes} nodes, but the signals have shape {tuple(values.shape)}; "
            f"give {'(B, N)' if rank == 1 else '(B, T, N) or (T, N)'}, with NaN where unknown"
        )
    if not values.numel():
        raise ValueError(f"the signals are empty, of shape {tuple(values.shape)}; give at least one")
    values, dims = values.to(basis.dtype), signal_dims(values.shape, basis, node_dim, time_dim)
    if mask is not None:
        values = torch.where(aligned("mask", as_tensor(mask) == 1, values, dims[-1]), values, torch.nan)
    if values.isinf().any():
        raise ValueError("the signals hold an infinite value; mark unknown values with NaN")
    return values.movedim(dims, tuple(range(-rank, 0)))


def as_tensor(signals: Any) -> Tensor:
    try:
        values, present = as_values(signals.detach().cpu() if isinstance(signals, Tensor) else signals, CPU)
    except (TypeError, ValueError):
        raise ValueError(
            f"the signals are not an array of real numbers (got a {type(signals).__name__}); "
            "give a tensor or an array, with NaN where unknown"
        ) from None
    return values if present is None else torch.where(present, values, torch.nan)
