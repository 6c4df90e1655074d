"""IMATGI for one signal on a CPU, where memory traffic bounds the products.

In residual form, z = c + λ·Uᵀ(y − Sg), a step needs only the rows of U at the observed nodes and the
columns whose coefficient was kept. ``embedding_bag`` sums weighted rows without copying them, and NumPy
does the small operations between, at a third of torch's overhead.
"""

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..bases.base import Basis
from ..bases.fourier import GraphFourier
from .base import State
from .shrink import pools_ties

_transposes = WeakIdKeyDictionary()


def is_lone_signal(y: Tensor, basis: Basis) -> bool:
    """Reading values on the host is ruled out wherever torch records or transforms the operations."""
    return (
        not torch.compiler.is_compiling()
        and y.is_cpu
        and type(y) is Tensor
        and y.numel() == basis.num_nodes
        and type(basis) is GraphFourier
        and not (y.requires_grad or basis._modes.is_inference() or torch.jit.is_tracing())
        and not (torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack())
        and torch.autograd.forward_ad._current_level < 0
    )


def iterate_lone_signal(state: State, thresholds: list[float], basis: Basis, ties: str) -> State:
    modes, nodes, threads = basis._modes, _by_node(basis._modes), torch.get_num_threads()
    observed = state["mask"].numpy()[0].nonzero()[0]
    rows = torch.from_numpy(observed)
    bags = torch.tensor([len(observed) * thread // threads for thread in range(threads)])
    one_bag, pooled, relaxation = bags[:1], pools_ties(basis, ties), state["λ"].item()
    samples = state["y"].numpy()[0].take(observed)
    c, residual = np.zeros(len(modes), samples.dtype), samples
    with np.errstate(all="ignore"):
        for threshold in thresholds:
            c += np.add.reduce(_weighted_rows(nodes, rows, residual, bags))
            size = basis._pool(torch.from_numpy(c).square()).sqrt().numpy() if pooled else abs(c)
            c *= (passed := size >= threshold)
            kept = passed.nonzero()[0]
            g = _weighted_rows(modes, torch.from_numpy(kept), c.take(kept), one_bag)
            residual = relaxation * (samples - g.take(observed))
    last = {"c": torch.from_numpy(c[None]), "g": torch.from_numpy(g)}
    return {**state, **last, "f": torch.addcmul(state["λy"], state["I − λS"], last["g"])}


def _weighted_rows(matrix: Tensor, rows: Tensor, weights: np.ndarray, bags: Tensor) -> np.ndarray:
    return torch.embedding_bag(matrix, rows, bags, False, 0, False, torch.from_numpy(weights))[0].numpy()


def _by_node(modes: Tensor) -> Tensor:
    """U with contiguous rows, kept for as long as the modes live unchanged."""
    version, transpose = _transposes.get(modes, (None, None))
    if version != modes._version:
        transpose = modes.mT.contiguous()
        _transposes[modes] = modes._version, transpose
    return transpose
