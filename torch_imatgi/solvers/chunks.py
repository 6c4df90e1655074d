"""Running a large batch a few rows at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..bases.base import Basis
from ..bases.derived.structure import structure_of
from ..bases.products import is_eager, is_plain_cpu

# A solver holds a few dozen tensors of a chunk's size at once, and most of the device is the caller's.
_CHUNKS_IN_MEMORY = 256
_MOST_VALUES = 2**26  # a larger chunk only takes more memory
_ASSUMED_MEMORY = 8 * 2**30
_LEAST_SELECTED = 2**14  # below this, one slow operation beats several fast ones


def chunk_rows(basis: Basis) -> int:
    """On a CPU, few enough signals to stay in cache, yet enough for an efficient product.

    Elsewhere, as many as a share of the device's memory holds, since each operation has a cost of its own.
    """
    size = max(math.prod(structure_of(basis).coefficient_shape), basis.num_nodes)
    if basis.device.type != "cpu":
        value = basis.dtype.itemsize
        return max(min(device_memory(basis.device) // (_CHUNKS_IN_MEMORY * value), _MOST_VALUES) // size, 1)
    return max(2**19 // size, min(256, 2**20 // size), 1)


@torch.compiler.assume_constant_result
def device_memory(device: torch.device) -> int:
    """In bytes. It is the whole and not what is free, so that a call is always cut the same way."""
    try:
        module = torch.get_device_module(device.type)
        if hasattr(module, "recommended_max_memory"):  # Apple's GPUs share the machine's
            return module.recommended_max_memory()
        return module.get_device_properties(device).total_memory
    except (AssertionError, AttributeError, RuntimeError):  # it does not tell, or is only simulated
        return _ASSUMED_MEMORY


def flat_rows(x: Tensor, shape: tuple[int, ...], rows: slice) -> Tensor:
    """Some rows of the flattened batch. Flattening a strided batch first would copy all of it."""
    batch = x.shape[: -len(shape)]
    if rows.stop is None or len(batch) < 2 or x.is_contiguous():
        return x.reshape(-1, *shape)[rows]
    if is_eager(x) and not x.requires_grad and is_repeated(x, len(batch)):
        return x.reshape(-1, *shape)[rows]  # a view, which shows that its rows are one
    index = torch.arange(*rows.indices(math.prod(batch)), device=x.device)
    return x[tuple(index // math.prod(batch[dim + 1 :]) % size for dim, size in enumerate(batch))]


def is_repeated(x: Tensor, dims: int = 1) -> bool:
    """Whether ``x`` is an expanded view, the same along its first ``dims``. It reads no value."""
    return all(x.shape[dim] == 1 or x.stride(dim) == 0 for dim in range(dims))


def mask_as(observed: Tensor, dtype: torch.dtype) -> Tensor:
    """A mask as zeros and ones. One that serves all the rows stays an expanded view."""
    if is_eager(observed) and not observed.requires_grad and len(observed) > 1 and is_repeated(observed):
        return observed[:1].to(dtype).expand_as(observed)
    return observed.to(dtype)


def where_observed(observed: Tensor, given: Tensor, other: Tensor | None = None) -> Tensor:
    """``torch.where(observed, given, other)``, bit for bit, with zero for None.

    On a CPU that takes a branch for each value, and scattered holes make it guess half of them wrong.
    """
    tensors = (given,) if other is None else (given, other)
    if not is_plain_cpu(observed, *tensors) or given.numel() < _LEAST_SELECTED or given.is_neg():
        return torch.where(observed, given, 0 if other is None else other)
    integer = getattr(torch, f"int{8 * given.element_size()}")
    flags = observed.view(torch.uint8).clamp_max(1).to(integer)
    if other is None:
        return (given.view(integer) * flags).view(given.dtype)
    bits = other.view(integer)
    return (given.view(integer) ^ bits).mul_(flags).bitwise_xor_(bits).view(given.dtype)


def in_chunks(run_rows: Callable[[slice], list[Tensor]], count: int, most: int) -> list[Tensor]:
    # A compiled graph keeps its batch size symbolic and plans its own memory.
    if torch.compiler.is_compiling() or count <= most:
        return run_rows(slice(None))
    size = math.ceil(count / math.ceil(count / most))
    chunks = [slice(start, start + size) for start in range(0, count, size)]
    first = run_rows(chunks[0])
    if first[0].requires_grad:
        return [torch.cat(parts) for parts in zip(first, *map(run_rows, chunks[1:]), strict=True)]
    results = [part.new_empty(count, *part.shape[1:]) for part in first]
    for rows in chunks:
        for result, part in zip(results, first if rows.start == 0 else run_rows(rows), strict=True):
            result[rows] = part
    return results
