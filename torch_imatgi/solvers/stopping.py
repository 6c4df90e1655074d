"""Stopping each signal of a batch once it has converged."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from .problem import Problem

State = TypeVar("State")
Step = Callable[[Problem, State, int], State]
Error = Callable[[Problem, State], Tensor]

STEPS_BETWEEN_WAITS = 4


def iterate_to_tolerance(
    step: Step[State],
    remaining_error: Error[State],
    problem: Problem,
    state: State,
    iterations: int,
    tol: float,
) -> tuple[State, Tensor]:
    """Return each signal's state after its first step within ``tol``, and that step.

    A device is asked for the errors only every few steps. The states in between are kept until then, so the
    result is the same as if it were asked after each.
    """
    device = problem.y.device
    stride = 1 if device.type == "cpu" else STEPS_BETWEEN_WAITS
    # The bookkeeping is on the CPU, where finding the rows of a mask waits for nothing.
    rows, finished = torch.arange(len(problem.y), device="cpu"), []
    for first in range(1, iterations + 1, stride):
        states, errors = [], []
        for k in range(first, min(first + stride, iterations + 1)):
            state = step(problem, state, k)
            states.append(state)
            errors.append(remaining_error(problem, state))
        going = torch.ones_like(rows, dtype=torch.bool)
        for k, beyond in enumerate((torch.stack(errors) > tol).cpu(), first):
            ending = going if k == iterations else going & ~beyond
            going = going & ~ending
            if ending.any() or not len(rows):
                ended = rows[ending]
                finished.append((ended, torch.full_like(ended, k), _taken(states[k - first], ending, device)))
        if not going.any():
            break
        if not going.all():
            take = itemgetter(going.nonzero()[:, 0].to(device))
            rows, state, problem = rows[going], tree_map_only(Tensor, take, state), problem.map_rows(take)
    rows, steps, state = tree_map(_joined, *reversed(finished))
    if len(finished) > 1:
        order = rows.argsort()
        steps, state = steps[order], tree_map_only(Tensor, itemgetter(order.to(device)), state)
    return state, steps.to(device)


def held_at_tolerance(
    step: Step[State],
    remaining_error: Error[State],
    problem: Problem,
    state: State,
    iterations: int,
    tol: float,
) -> Iterator[tuple[State, Tensor]]:
    """Each step's state, and which signals go on. One that has met ``tol`` keeps its row and its state."""
    going = problem.y.new_ones(len(problem.y), dtype=torch.bool)
    for k in range(1, iterations + 1):
        stepped = step(problem, state, k)
        all_go = k == 1 or (going.is_cpu and bool(going.all()))
        state = stepped if all_go else tree_map(partial(_where, going), stepped, state)
        going = going & (remaining_error(problem, state) > tol)
        yield state, going


def iterate_without_dropping(
    step: Step[State],
    remaining_error: Error[State],
    problem: Problem,
    state: State,
    iterations: int,
    tol: float,
) -> tuple[State, Tensor]:
    """Return what :func:`iterate_to_tolerance` does, where no row can be dropped."""
    steps = problem.y.new_ones(len(problem.y), dtype=torch.int64)
    for k, (last, going) in enumerate(
        held_at_tolerance(step, remaining_error, problem, state, iterations, tol), 1
    ):
        state = last
        if k == iterations or ((going.is_cpu or k % STEPS_BETWEEN_WAITS == 0) and not going.any()):
            break
        steps = steps + going
    return state, steps


def _where(going: Tensor, new: Any, old: Any) -> Any:
    if new is old or not isinstance(new, Tensor):
        return new
    return torch.where(going.view(-1, *[1] * (new.dim() - 1)), new, old)


def _taken(tree: Any, chosen: Tensor, device: torch.device) -> Any:
    """The rows of every tensor where ``chosen``, which is on the CPU, is True."""
    if chosen.all():
        return tree
    return tree_map_only(Tensor, itemgetter(chosen.nonzero()[:, 0].to(device)), tree)


def _joined(*parts: Any) -> Any:
    return torch.cat(parts) if len(parts) > 1 and isinstance(parts[0], Tensor) else parts[0]
