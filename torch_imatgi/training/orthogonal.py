"""Momentum whose steps are orthogonalized (Muon: Jordan et al. 2024), for stacks of small matrices.

torch's own takes one matrix at a time, in bfloat16, and would cost more here than the rest of a step.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _DECAY = 0.92, 0.02
_QUINTIC, _ROUNDS = (3.4445, -4.7750, 2.0315), 5  # takes every singular value to about 1
_PACE = 0.5  # the root mean square of a step over the rate


class OrthogonalMomentum(torch.optim.Optimizer):
    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__(weights, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        rate, alike = self.param_groups[0]["lr"], dict[tuple[int, ...], list[tuple[Tensor, Tensor]]]()
        for weight in self.param_groups[0]["params"]:
            if weight.grad is not None:
                if not self.state[weight]:
                    self.state[weight]["momentum"] = torch.zeros_like(weight)
                step = weight.grad.lerp(
                    self.state[weight]["momentum"].lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM
                )
                wide = (weight.mT, step.mT) if weight.shape[-2] > weight.shape[-1] else (weight, step)
                alike.setdefault(tuple(wide[0].shape[-2:]), []).append(wide)
        for shape, pairs in alike.items():
            steps = [step.reshape(-1, *shape) for _, step in pairs]
            found = _orthogonalized(torch.cat(steps)).split([len(each) for each in steps])
            for (weight, _), step in zip(pairs, found, strict=True):
                weight.mul_(1 - rate * _DECAY).sub_(
                    step.view(weight.shape), alpha=rate * _PACE * shape[1] ** 0.5
                )


def _orthogonalized(x: Tensor) -> Tensor:
    linear, cubic, quintic = _QUINTIC
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-20)
    for _ in range(_ROUNDS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x
