"""One step of IMATGI, as the paper prints it. The faster variants are tested against this."""

from typing import NamedTuple

import torch
from torch import Tensor

from .problem import Problem
from .shrink import Shrink, shrunk

# Far below the rounding of a unit signal, yet safe to divide by and to square.
LEAST_THRESHOLD = 1e-18
_REFRESH_EVERY = 7


class IMATGIState(NamedTuple):
    f: Tensor  # the iterate
    c: Tensor  # the coefficients that passed the last threshold
    g: Tensor  # Uc
    threshold: Tensor  # the last t(k), which starts at β
    decay: Tensor  # exp(−α)
    relaxation: Tensor  # λ
    relaxed_samples: Tensor  # λ·f_s
    kept_share: Tensor  # the diagonal of I − λS


def next_threshold(problem: Problem, state: IMATGIState, k: int) -> Tensor:
    if problem.thresholds is None:
        return (state.threshold * state.decay).clamp_min(LEAST_THRESHOLD)
    return scaled_threshold(problem, problem.thresholds[:, k - 1].view(problem.scale.shape))


def scaled_threshold(problem: Problem, given: Tensor | float) -> Tensor:
    """From the signals' units to the problem's. An all-zero signal has none, and a scale next to 0."""
    scale = torch.where(problem.scale > torch.finfo(problem.scale.dtype).tiny, problem.scale, 1)
    return (given / scale).to(problem.y.dtype).clamp(LEAST_THRESHOLD, 1 / LEAST_THRESHOLD)


def table_one(problem: Problem, state: IMATGIState, k: int, rule: str | Shrink, ties: str) -> IMATGIState:
    """Pass k through the loop of the paper's Table I, which starts from the samples, f₁ = f_s."""
    t = next_threshold(problem, state, k)  # t(k) = β·exp(−αk)
    c = shrunk(problem, problem.analyze(state.f), t, rule, ties)  # T(Uᵀf_k)
    g = problem.synthesize(c)  # g_k = U·T(Uᵀf_k)
    f = torch.addcmul(state.relaxed_samples, state.kept_share, g)  # f_k+1 = (I − λS)·g_k + λ·f_s
    return state._replace(f=f, c=c, g=g, threshold=t)


def table_one_in_bfloat16(
    problem: Problem, state: IMATGIState, k: int, rule: str | Shrink, ties: str, refresh: bool
) -> IMATGIState:
    """The same pass, but it transforms only what changed, so rounding errors shrink with the residual."""
    t = next_threshold(problem, state, k)
    c = shrunk(problem, state.c + problem.analyze((state.f - state.g).bfloat16()), t, rule, ties)
    # A refresh is in float32, which clears the errors that have built up.
    g = problem.basis.synthesize(c) if refresh else state.g + problem.synthesize((c - state.c).bfloat16())
    return state._replace(f=torch.addcmul(state.relaxed_samples, state.kept_share, g), c=c, g=g, threshold=t)


def refreshes(k: int, iterations: int) -> bool:
    """Whether step ``k`` in bfloat16 computes g anew."""
    return k % _REFRESH_EVERY == 0 or k == iterations
