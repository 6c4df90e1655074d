"""IMATGI for a batch whose signals share one mask, as with dead sensors.

Table I never needs to leave the spectrum: Uᵀf_k+1 = (I − λ·UᵀSU)·c_k + λ·Uᵀf_s. With one mask, that matrix
serves every signal, so a step takes one product in place of two. No shape depends on the mask's values, and
so a device is never waited for.
"""

import torch
from torch import Tensor

from ...bases.products import Multiplier, is_eager, is_plain_cpu, product
from ..chunks import is_repeated
from ..problem import Problem
from ..shrink import hard_threshold, hard_threshold_, pooled_ties
from ..table_one import IMATGIState, next_threshold


def sharing_pays(problem: Problem, iterations: int) -> bool:
    """Whether the mask is shared, and by enough signals to repay building the matrix."""
    y, mask, modes = problem.y, problem.mask, problem.modes
    if not is_eager(y, mask, modes) or modes.requires_grad:
        return False
    if modes.dtype == torch.bfloat16 and not y.is_cpu:
        return False  # there, two products in bfloat16 cost less than one in float32
    if len(y) < 2 or len(y) * (iterations - 1) < problem.basis.num_nodes:
        return False
    # The first two rows settle most cases, at next to no cost.
    return is_repeated(mask) or (
        mask.is_cpu and mask[0].equal(mask[1]) and mask.equal(mask[0].expand_as(mask))
    )


def iterate_shared_mask(
    problem: Problem, state: IMATGIState, iterations: int, ties: str
) -> tuple[Tensor, Tensor]:
    """Return the last c and g."""
    pooled, modes, rows = pooled_ties(problem, ties), problem.exact_modes, len(problem.y)
    relaxation = state.relaxation[:1]  # it depends on the mask alone
    transition = _transition(modes, problem.mask[0], relaxation)
    z = product(problem.y, modes.mT)
    pull, in_place = relaxation * z, is_plain_cpu(z)
    shrink, multiplier = hard_threshold_ if in_place else hard_threshold, Multiplier(transition, rows)
    spare = torch.empty_like(z) if in_place else z
    for k in range(1, iterations + 1):
        state = state._replace(threshold=next_threshold(problem, state, k))
        c = shrink(z, state.threshold, pooled)
        if k < iterations:
            z = multiplier.fastest(c, spare).add_(pull) if in_place else torch.addmm(pull, c, transition)
            spare = c
    return c, Multiplier(modes, rows).fastest(c, spare) if in_place else c @ modes


def _transition(modes: Tensor, mask: Tensor, relaxation: Tensor) -> Tensor:
    """I − λ·UᵀSU, to which only the observed rows of U contribute."""
    seen = modes.index_select(1, mask.nonzero()[:, 0]) if mask.is_cpu else modes * mask
    transition = product(seen, seen.mT).mul_(-relaxation)
    transition.diagonal().add_(1)
    return transition
