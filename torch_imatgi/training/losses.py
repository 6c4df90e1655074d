"""Losses on the hidden cells, as a sum and a count, so that processes can share a batch."""

import torch
from torch import Tensor, nn

from ..solvers.base import Solver
from .holdout import Holdout

LOSSES = ("l1", "mse", "snr")


def loss_sum(model: nn.Module, batch: Holdout, loss: str, solver: Solver) -> Tensor:
    """``model`` is ``solver``, or wraps it."""
    truth, shown = batch.truth.nan_to_num(), ~(batch.truth.isnan() | batch.hidden)
    rank, dims = _layout(solver, truth.dim())
    lift, last = (None,) * (rank - truth.dim()), tuple(range(-len(dims), 0))
    filled = model(truth[lift].movedim(last, dims), shown[lift].movedim(last, dims))
    errors = torch.where(batch.hidden, filled.movedim(dims, last).reshape(truth.shape) - truth, 0)
    if loss != "snr":
        return errors.abs().sum() if loss == "l1" else errors.square().sum()
    # In units of the largest value, so that no square overflows or vanishes.
    scored, size = _has_snr(batch), truth.flatten(1).abs().amax(1, keepdim=True)
    errors, truth = (each.flatten(1) / torch.where(size > 0, size, 1) for each in (errors, truth))
    ratios = errors.square().sum(1) / truth.square().sum(1).clamp_min(1)
    return (10 * (ratios + 1e-12).log10() * scored).sum()


def loss_count(batch: Holdout, loss: str) -> int:
    return int((_has_snr(batch) if loss == "snr" else batch.hidden).sum())


def _has_snr(batch: Holdout) -> Tensor:
    """An all-zero signal, such as a dry day, has no signal to set the noise against."""
    return batch.hidden.flatten(1).any(1) & (batch.truth.nan_to_num() != 0).flatten(1).any(1)


def _layout(solver: Solver, rank: int) -> tuple[int, tuple[int, ...]]:
    """How many dimensions the solver needs for a flat batch, and where it wants any time and the nodes."""
    nodes, time, in_time = solver.node_dim, solver.time_dim, rank > 2
    named = (nodes,) if time is None else (time, nodes)
    rank = max(rank, *(max(-dim, dim + 1) for dim in named))
    rank += len({dim % rank for dim in named}) < len(named)
    if time is None:
        time = -2 if nodes % rank == rank - 1 else -1
    return rank, (time, nodes) if in_time else (nodes,)
