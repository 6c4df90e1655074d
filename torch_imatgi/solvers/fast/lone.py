"""IMATGI for one signal on a CPU, where memory traffic bounds the products.

In residual form, z = c + λ·Uᵀ(y − Sg), a step needs only the rows of U at the observed nodes and the
columns whose coefficient was kept. ``embedding_bag`` sums weighted rows without copying them, and NumPy
does the small operations between, at a third of torch's overhead.
"""

from itertools import cycle

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ...bases.products import is_plain_cpu
from ..problem import Problem
from ..shrink import pooled_ties
from ..table_one import IMATGIState

_transposes = WeakIdKeyDictionary()


def is_lone_signal(y: Tensor, modes: Tensor) -> bool:
    """A tensor made in inference mode is left out: it has no version to check its transpose by."""
    return is_plain_cpu(y) and y.numel() == modes.shape[-1] and not modes.is_inference()


def iterate_lone_signal(
    problem: Problem, state: IMATGIState, iterations: int, ties: str
) -> tuple[Tensor, Tensor]:
    """Return the last c and g."""
    modes, threads = problem.modes, torch.get_num_threads()
    beta, decay, relaxation = state.threshold.item(), state.decay.item(), state.relaxation.item()
    thresholds = [beta * decay**k for k in range(1, iterations + 1)]
    observed = problem.mask.numpy()[0].nonzero()[0]
    starts = [len(observed) * thread // threads for thread in range(threads)]
    bags, y = torch.tensor(starts), problem.y.numpy()[0]
    one_bag, pooled, nodes = bags[:1], pooled_ties(problem, ties), _by_node(modes)
    # Each thread walks its rows forth and back by turns, and so finds the last ones still in its cache.
    backwards = np.concatenate([part[::-1] for part in np.split(observed, starts[1:])])
    walks = cycle([(order, torch.from_numpy(order)) for order in (observed, backwards)])
    c, residual = np.zeros_like(y), y
    with np.errstate(all="ignore"):
        for threshold, (order, rows) in zip(thresholds, walks, strict=False):
            c += np.add.reduce(_weighted_rows(nodes, rows, residual.take(order), bags))
            size = pooled.pool(torch.from_numpy(c).square()).sqrt().numpy() if pooled else abs(c)
            c *= (passed := size >= threshold)
            kept = passed.nonzero()[0]
            g = _weighted_rows(modes, torch.from_numpy(kept), c.take(kept), one_bag)
            residual = relaxation * (y - g[0])
    return torch.from_numpy(c[None]), torch.from_numpy(g)


def _weighted_rows(matrix: Tensor, rows: Tensor, weights: np.ndarray, bags: Tensor) -> np.ndarray:
    return torch.embedding_bag(matrix, rows, bags, False, 0, False, torch.from_numpy(weights))[0].numpy()


def _by_node(modes: Tensor) -> Tensor:
    """U with contiguous rows, kept for as long as the modes live unchanged."""
    version, transpose = _transposes.get(modes, (None, None))
    if version != modes._version:
        transpose = modes.mT.contiguous()
        _transposes[modes] = modes._version, transpose
    return transpose
