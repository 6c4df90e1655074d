"""Shrink rules: what a solver does to the coefficients in each step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from ..bases.derived.ties import Ties
from .problem import Problem

Shrink = Callable[[Tensor, Tensor], Tensor]  # (coefficients, threshold) -> coefficients
TIES = ("together", "elementwise")


def hard(c: Tensor, threshold: Tensor) -> Tensor:
    # Three passes over floats take a fraction of the time of one comparison and one selection.
    return hardshrink(c / threshold, 1.0) * threshold


def soft(c: Tensor, threshold: Tensor) -> Tensor:
    return c - c.clamp(-threshold, threshold)


def garrote(c: Tensor, threshold: Tensor) -> Tensor:
    """c − t²/c above the threshold: continuous like ``soft``, and for a large c unbiased like ``hard``."""
    return c * (1 - (threshold / torch.maximum(c.abs(), threshold)).square())


RULES: dict[str, Shrink] = {"hard": hard, "soft": soft, "garrote": garrote}


def checked_rule(shrink: Any) -> Any:
    if isinstance(shrink, type) or not (shrink in RULES if isinstance(shrink, str) else callable(shrink)):
        raise ValueError(
            f"shrink must be one of {', '.join(map(repr, RULES))}, or a function or an instance of a module "
            f"that takes (coefficients, threshold); got {shrink!r}"
        )
    return shrink


def pooled_ties(problem: Problem, ties: str) -> Ties | None:
    """The modes that pass or fail together, if there are any."""
    return problem.ties if ties == "together" and problem.ties.count else None


def shrunk(problem: Problem, c: Tensor, threshold: Tensor, rule: str | Shrink, ties: str) -> Tensor:
    """Apply ``rule``. A tied eigenspace goes by its root mean square, and keeps its direction."""
    pooled = pooled_ties(problem, ties)
    if rule == "hard":
        return hard_threshold(c, threshold, pooled)
    apply = RULES[rule] if isinstance(rule, str) else _in_own_units(rule, problem.scale.to(c.dtype))
    if pooled is None:
        return apply(c, threshold)
    tied, size = problem.padding.per_signal(pooled.multiplicity) > 1, (pooled.pool(c.square()) + 1e-30).sqrt()
    return apply(torch.where(tied, size, c), threshold) * torch.where(tied, c / size, 1)


def hard_threshold(c: Tensor, threshold: Tensor, ties: Ties | None) -> Tensor:
    if ties is None:
        return hard(c, threshold)
    return torch.where(ties.pool(c.detach().square()) < threshold.square(), 0, c)


def hard_threshold_(c: Tensor, threshold: Tensor, ties: Ties | None) -> Tensor:
    """:func:`hard_threshold` in place."""
    if ties is None:
        return torch.hardshrink(c.div_(threshold), 1.0, out=c).mul_(threshold)
    return c.mul_(ties.pool(c.square()).ge_(threshold.square()))


def _in_own_units(rule: Shrink, scale: Tensor) -> Shrink:
    """A user's rule may hold constants, so it sees the signal's units. An all-zero signal has none."""
    scale = torch.where(scale > torch.finfo(scale.dtype).tiny, scale, 1)

    def apply(c: Tensor, threshold: Tensor) -> Tensor:
        result = rule(c * scale, threshold * scale)
        if not isinstance(result, Tensor) or result.shape != c.shape:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"shrink must return a tensor of the coefficients' shape, {tuple(c.shape)}; got {got}"
            )
        return result / scale

    return apply
