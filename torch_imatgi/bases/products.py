"""Products with the eigenvectors, with short cuts for one signal on a CPU.

There the product is bound by memory traffic, and torch's matrix-vector routine uses one thread.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_LEAST_NODES = 400


def project(x: Tensor, modes: Tensor) -> Tensor:
    if _is_lone_signal(x, modes):
        return _project_in_blocks(x, modes)
    return x @ modes.mT


def combine_sparse(c: Tensor, modes: Tensor) -> Tensor:
    """``c @ modes``; for one signal, reading only the modes whose coefficient is not zero."""
    if not _is_lone_signal(c, modes):
        return c @ modes
    used = c[0].nonzero().T
    return embedding_bag(used, modes, per_sample_weights=c.gather(1, used), mode="sum") if used.numel() else c


def _project_in_blocks(x: Tensor, modes: Tensor) -> Tensor:
    count, blocks = len(modes), torch.get_num_threads()
    rows, spare = divmod(count, blocks)
    # Blocks overlap by the spare rows, so that they are equal and still cover every mode.
    stacked = modes.as_strided((blocks, count, rows + spare), (rows * count, 1, count))
    parts = torch.bmm(x.expand(blocks, 1, count), stacked)
    if not spare:
        return parts.view(1, count)
    return torch.cat([parts[:, 0, :rows].reshape(1, -1), parts[-1, :, rows:]], dim=1)


def _is_lone_signal(x: Tensor, modes: Tensor) -> bool:
    return (
        not torch.compiler.is_compiling()
        and x.shape == (1, len(modes))
        and len(modes) >= _LEAST_NODES
        and type(x) is Tensor
        and x.is_cpu
        and not (x.requires_grad or modes.requires_grad)
        and modes.is_contiguous()
        and not torch._C._are_functorch_transforms_active()
        and torch.autograd.forward_ad._current_level < 0
    )
