"""IMATGI for a batch on a CPU, when nothing records the operations.

These are the steps of ``table_one.py``, with two savings. They write into the state that they are given,
since fresh memory costs more than the arithmetic between the products. And the synthesis skips the
coefficients that the threshold has zeroed, while enough of them are.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...bases.products import Multiplier, is_plain_cpu
from ..problem import Problem
from ..shrink import hard_threshold_, pooled_ties
from ..stopping import iterate_to_tolerance
from ..table_one import IMATGIState, next_threshold, refreshes

# With fewer values in a batch, torch's overhead is all the cost, and ``table_one`` has less to set up.
_LEAST_VALUES = 2**15


def can_work_in_place(problem: Problem) -> bool:
    return is_plain_cpu(problem.y, problem.modes) and problem.y.numel() >= _LEAST_VALUES


def iterate_in_place(
    problem: Problem,
    state: IMATGIState,
    iterations: int,
    ties: str,
    tol: float | None,
    remaining_error: Callable[[Problem, IMATGIState], Tensor],
) -> tuple[IMATGIState, Tensor | None]:
    """Return what ``Solver.iterate`` does."""
    mixed = problem.modes.dtype == torch.bfloat16
    step = _MixedSteps(problem, ties, iterations) if mixed else _Steps(problem, ties)
    state = state._replace(
        f=state.f.clone(memory_format=torch.contiguous_format),
        c=state.f.new_zeros(state.f.shape),
        g=state.f.new_zeros(state.f.shape),
        relaxed_samples=state.relaxed_samples.contiguous(),
        kept_share=(state.kept_share - 1 if mixed else state.kept_share).contiguous(),
    )
    steps = None
    if tol is None:
        for k in range(1, iterations + 1):
            state = step(problem, state, k)
    else:
        state, steps = iterate_to_tolerance(step, remaining_error, problem, state, iterations, tol)
    if mixed:
        state.f.add_(state.g)
    return state, steps


class _Steps:
    """``table_one``."""

    def __init__(self, problem: Problem, ties: str) -> None:
        rows, self.ties = len(problem.y), pooled_ties(problem, ties)
        self.analysis, self.synthesis = Multiplier(problem.modes.mT, rows), Multiplier(problem.modes, rows)

    def __call__(self, problem: Problem, state: IMATGIState, k: int) -> IMATGIState:
        t = next_threshold(problem, state, k)
        c = hard_threshold_(self.analysis.dense(state.f, state.c), t, self.ties)
        g = self.synthesis.fastest(c, state.g)
        torch.addcmul(state.relaxed_samples, state.kept_share, g, out=state.f)
        return state._replace(c=c, g=g, threshold=t)


class _MixedSteps:
    """``table_one_in_bfloat16``. A synthesis that skips zeros is in float32, and so is a refresh too.

    These steps only ever need f − g, so ``state.f`` holds that, and ``state.kept_share`` is less by 1.
    """

    def __init__(self, problem: Problem, ties: str, iterations: int) -> None:
        rows, modes = len(problem.y), problem.modes
        self.ties, self.iterations = pooled_ties(problem, ties), iterations
        self.analysis, self.synthesis = Multiplier(modes.mT, rows), Multiplier(modes, rows)
        self.exact_synthesis = Multiplier(problem.exact_modes, rows)
        self.rounded = modes.new_empty(2, *problem.y.shape)

    def __call__(self, problem: Problem, state: IMATGIState, k: int) -> IMATGIState:
        # Once f has been read, its memory takes the new c, and the old c's memory takes the new f.
        t, c, spare, g = next_threshold(problem, state, k), state.f, state.c, state.g
        change, transformed = self.rounded[:, : len(c)]
        # Operations on two dtypes make a temporary copy, so each conversion is a step of its own.
        c.copy_(self.analysis.dense(change.copy_(state.f), transformed)).add_(state.c)
        hard_threshold_(c, t, self.ties)
        if refreshes(k, self.iterations):
            g = self.exact_synthesis.fastest(c, g)
        elif self.exact_synthesis.sparse(c, g, rival=torch.bfloat16) is None:
            g.sub_(spare.copy_(self.synthesis.dense(change.copy_(state.c.sub_(c)), transformed)))
        f = torch.addcmul(state.relaxed_samples, state.kept_share, g, out=spare)
        return state._replace(f=f, c=c, g=g, threshold=t)
