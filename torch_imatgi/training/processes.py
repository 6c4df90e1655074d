"""Working as one of several processes under ``torchrun``. Without it, each function does the obvious."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")


def is_shared() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def is_first() -> bool:
    return not is_shared() or distributed.get_rank() == 0


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Join the group that ``torchrun`` describes, unless there is none or the caller has joined it."""
    if is_shared() or not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
    finally:
        distributed.destroy_process_group()


def from_first(work: Callable[[], T]) -> T:
    """Only the first process works. All get its result or its error, so that none is left waiting."""
    if not is_shared():
        return work()
    outcome: list[Any] = [None, None]
    if is_first():
        try:
            outcome[0] = work()
        except (ValueError, OSError) as error:
            outcome[1] = error
    distributed.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]
