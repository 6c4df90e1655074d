"""The training loop. Each batch depends only on the seed and the step, so a run can resume or be shared."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from ..checks import positive, whole_number
from ..progress import progress
from ..solvers.learned import LearnedIMATGI
from .orthogonal import OrthogonalMomentum
from .sources import Source

_WARM_UP = 0.05
_CLIP = 3.0


@dataclass
class History:
    """The losses that :func:`~torch_imatgi.fit` recorded, with one entry for each check.

    Attributes:
        steps: The step of each check. Step 0 is the untrained model.
        train_loss: The mean training loss since the check before, or at step 0 that of the first batch.
        validation_loss: The loss on the validation signals. The list is empty if there are none.
        best_step: The step whose weights the model ended with.
    """

    steps: list[int] = field(default_factory=list)
    train_loss: list[float] = field(default_factory=list)
    validation_loss: list[float] = field(default_factory=list)
    best_step: int = 0


@dataclass(frozen=True)
class Schedule:
    steps: int | None  # with None, only the seconds end it
    learning_rate: float
    basis_decay: float
    check_every: int
    patience: int | None
    seconds: float | None = None

    def __post_init__(self) -> None:
        whole_number("check_every", self.check_every)
        if self.steps is not None or self.seconds is None:
            whole_number("steps", self.steps)
        if self.seconds is not None:
            positive("seconds", self.seconds)
        if self.patience is not None:
            whole_number("patience", self.patience)
        positive("learning_rate", self.learning_rate)
        positive("basis_decay", self.basis_decay, or_zero=True)


def _norm(vector: Tensor) -> float:
    """The gradient has the data's scale, so its squares may lie beyond float32."""
    if vector.is_cpu:
        return vector.double().norm().item()
    largest = vector.abs().amax().clamp_min(torch.finfo(vector.dtype).tiny)
    return math.prod(torch.stack([largest, (vector / largest).norm()]).tolist())


class Trainer:
    def __init__(
        self,
        model: nn.Module,
        source: Source,
        schedule: Schedule,
        shared: bool = False,
        compiled: nn.Module | None = None,
    ) -> None:
        """With ``shared``, every process of the default group takes its part of each batch.

        Training steps call ``compiled``. Checks call the model, as their other shapes would compile again.
        """
        self.model, self.source, self.schedule = model, source, schedule
        self.weights = {
            name: weight
            for name, weight in model.named_parameters()
            if weight.requires_grad and name not in source.frozen
        }
        matrices = [weight for name, weight in self.weights.items() if name in source.matrices]
        others = [weight for name, weight in self.weights.items() if name not in source.matrices]
        self.optimizers: list[torch.optim.Optimizer] = [
            *([torch.optim.Adam(others, betas=(0.9, 0.99), eps=1e-12, fused=True)] if others else []),
            *([OrthogonalMomentum(matrices)] if matrices else []),
        ]
        self.rank, self.ranks = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
        self.wrapped: nn.Module = model if compiled is None else compiled
        if shared:
            idle = any(not weight.numel() for weight in self.weights.values())  # one layer puts nothing back
            self.wrapped = DistributedDataParallel(self.wrapped, find_unused_parameters=idle)
        self.step, self.history, self.best = 0, History(), self._copy_of_weights()
        self.average = self._copy_of_weights() if source.averaging else {}
        self.typical_norm, self.began, self.allowed = 0.0, 0.0, math.inf

    def run(
        self,
        show: bool | None = None,
        after_check: Callable[["Trainer"], None] | None = None,
        spent: float = 0,
    ) -> History:
        """Train to the end; whatever happens, the model is left with its best weights.

        ``spent`` is how many of the schedule's seconds have gone already. At least one step is taken.
        """
        plan, losses = self.schedule, []
        self.began, self.allowed = time.monotonic(), max((plan.seconds or math.inf) - spent, 1e-3)
        try:
            with progress(None, "Training", show, total=plan.steps, initial=self.step) as bar:
                if not self.history.steps:
                    self._check(self._value(self._batch_loss()))
                ended = self.step == plan.steps
                while not ended and not self._out_of_patience():
                    self.step += 1
                    losses.append(self._train_step())
                    bar.update()
                    ended = self._share_done(self.step) >= 1
                    if self.step % plan.check_every == 0 or ended:
                        self._check(sum(losses) / len(losses))
                        losses.clear()
                        bar.set_postfix(loss=(self.history.validation_loss or self.history.train_loss)[-1])
                        if after_check:
                            after_check(self)
        finally:
            self._set_weights(self.best)
            self.model.zero_grad()
        return self.history

    def state(self) -> dict[str, Any]:
        states = [
            (optimizer.state, w) for optimizer in self.optimizers for w in optimizer.param_groups[0]["params"]
        ]
        own = {"step": self.step, "history": asdict(self.history), "typical_norm": self.typical_norm}
        own["centres_on_mean"] = bool(getattr(self.model, "centres_on_mean", True))
        moments = [dict(state[weight]) for state, weight in states]
        return own | {"weights": self._copy_of_weights(), "best": self.best, "moments": moments}

    def restore(self, state: dict[str, Any]) -> None:
        self.step, self.history, self.best = state["step"], History(**state["history"]), state["best"]
        self.typical_norm = state["typical_norm"]
        self._set_weights(state["weights"])
        if isinstance(self.model, LearnedIMATGI):
            self.model.keep_centring(on_mean=state.get("centres_on_mean", False))
        stored = iter(state["moments"])
        for optimizer in self.optimizers:
            moments = dict(zip(range(len(optimizer.param_groups[0]["params"])), stored, strict=False))
            optimizer.load_state_dict(
                optimizer.state_dict() | {"state": {k: m for k, m in moments.items() if m}}
            )
        if self.ranks > 1 and self.step:
            # DistributedDataParallel regroups its sums after one backward pass, which changes their rounding.
            self._backward()

    def _share_done(self, steps: int) -> float:
        return max(steps / (self.schedule.steps or math.inf), (time.monotonic() - self.began) / self.allowed)

    @torch.enable_grad()
    def _backward(self) -> float:
        loss = self.source.loss(self.wrapped, self.step, self.rank, self.ranks)
        for weight in self.weights.values():
            weight.grad = None
        (loss * self.ranks).backward()  # DistributedDataParallel takes the mean over the processes
        loss = loss.detach()
        if self.ranks > 1:
            distributed.all_reduce(loss)
        return loss.item()

    def _train_step(self) -> float:
        plan, loss = self.schedule, self._backward()
        gradients = [weight.grad for weight in self.weights.values() if weight.grad is not None]
        norm = _norm(torch.cat([gradient.flatten() for gradient in gradients]))
        self._require_finite(loss + norm)
        if norm:
            # In units of the typical norm, neither the clipping nor Adam depends on the data's scale.
            typical = self.typical_norm or norm
            torch._foreach_mul_(gradients, min(1 / typical, _CLIP / norm))
            self.typical_norm = 0.98 * typical + 0.02 * min(norm, _CLIP * typical)
            warming = min(self._share_done(self.step) / _WARM_UP, 1)
            cooling = 0.5 + 0.5 * math.cos(math.pi * min(self._share_done(self.step - 1), 1))
            rate = plan.learning_rate * warming * cooling
            if "correction" in self.weights:
                self.weights["correction"].detach().mul_(max(1 - rate * plan.basis_decay, 0))
            for optimizer in self.optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
        if self.average:
            share = max(1 - self.source.averaging, min(10 / self.step, 1))
            torch._foreach_lerp_(
                list(self.average.values()), [w.detach() for w in self.weights.values()], share
            )
        return loss

    @torch.no_grad()
    def _batch_loss(self) -> Tensor:
        return self.source.loss(self.model, self.step)

    def _value(self, loss: Tensor) -> float:
        if self.ranks > 1:
            distributed.broadcast(loss, 0)  # unlike devices round differently, yet all must stop together
        return self._require_finite(loss.item())

    @torch.no_grad()
    def _check(self, train_loss: float) -> None:
        history, latest = self.history, self._copy_of_weights()
        self._set_weights(self.average or latest)
        held_out = self.source.validation_loss()
        # With no validation, this still proves the weights sound before they are kept.
        loss = self._value(self._batch_loss() if held_out is None else held_out)
        if loss < min(history.validation_loss, default=math.inf):
            history.best_step, self.best = self.step, self._copy_of_weights()
        self._set_weights(latest)
        if held_out is not None:
            history.validation_loss.append(loss)
        history.steps.append(self.step)
        history.train_loss.append(train_loss)

    def _out_of_patience(self) -> bool:
        checks_since_best = len(self.history.steps) - 1 - self.history.steps.index(self.history.best_step)
        return self.schedule.patience is not None and checks_since_best >= self.schedule.patience

    def _require_finite(self, loss: float) -> float:
        if not math.isfinite(loss):
            raise FloatingPointError(
                f"the loss or its gradient became NaN or infinite at step {self.step}; the model keeps its "
                f"weights from step {self.history.best_step}. Lower the learning rate, or rescale the data"
            )
        return loss

    def _copy_of_weights(self) -> dict[str, Tensor]:
        return {name: weight.detach().clone() for name, weight in self.weights.items()}

    @torch.no_grad()
    def _set_weights(self, weights: dict[str, Tensor]) -> None:
        for name, weight in self.weights.items():
            weight.copy_(weights[name])
