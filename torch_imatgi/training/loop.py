"""The training loop. Each batch depends only on the seed and the step, so a run can resume or be shared."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from ..checks import one_of, positive, whole_number
from ..progress import progress
from ..solvers.base import Solver
from ..solvers.learned import LearnedIMATGI
from .examples import Examples
from .holdout import Holdout, with_holes
from .holes import Holes
from .losses import LOSSES, loss_count, loss_sum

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
    steps: int
    batch_size: int
    learning_rate: float
    basis_decay: float
    loss: str
    check_every: int
    patience: int | None
    seed: int

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "check_every"):
            whole_number(name, getattr(self, name))
        if self.patience is not None:
            whole_number("patience", self.patience)
        whole_number("seed", self.seed, least=0)
        positive("learning_rate", self.learning_rate)
        positive("basis_decay", self.basis_decay, or_zero=True)
        one_of("loss", self.loss, LOSSES)


def generator_for(seed: int, step: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence([seed, step]).generate_state(1)[0]))


def _norm(vector: Tensor) -> float:
    """The gradient has the data's scale, so its squares may lie beyond float32."""
    if vector.is_cpu:
        return vector.double().norm().item()
    largest = vector.abs().amax().clamp_min(torch.finfo(vector.dtype).tiny)
    return math.prod(torch.stack([largest, (vector / largest).norm()]).tolist())


class Trainer:
    def __init__(
        self,
        model: Solver,
        examples: Examples,
        holes: Holes,
        validation: Holdout | None,
        schedule: Schedule,
        shared: bool = False,
        compiled: nn.Module | None = None,
    ) -> None:
        """With ``shared``, every process of the default group takes its part of each batch.

        Training steps call ``compiled``. Checks call the model, as their other shapes would compile again.
        """
        self.model, self.examples, self.holes, self.schedule = model, examples, holes, schedule
        self.device = model.basis.device
        self.validation = None if validation is None else validation.to(self.device)
        self.weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
        self.optimizer = torch.optim.Adam(self.weights.values(), betas=(0.9, 0.99), eps=1e-12, fused=True)
        self.rank, self.ranks = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
        self.wrapped: nn.Module = model if compiled is None else compiled
        if shared:
            idle = any(not weight.numel() for weight in self.weights.values())  # one layer puts nothing back
            self.wrapped = DistributedDataParallel(self.wrapped, find_unused_parameters=idle)
        self.step, self.history, self.best = 0, History(), self._copy_of_weights()
        self.typical_norm = 0.0

    def run(
        self, show: bool | None = None, after_check: Callable[["Trainer"], None] | None = None
    ) -> History:
        """Train to the end; whatever happens, the model is left with its best weights."""
        plan, losses = self.schedule, []
        try:
            with progress(None, "Training", show, total=plan.steps, initial=self.step) as bar:
                if not self.history.steps:
                    self._check(self._loss_of(self._batch()))
                while self.step < plan.steps and not self._out_of_patience():
                    self.step += 1
                    losses.append(self._train_step())
                    bar.update()
                    if self.step % plan.check_every == 0 or self.step == plan.steps:
                        self._check(sum(losses) / len(losses))
                        losses.clear()
                        bar.set_postfix(loss=(self.history.validation_loss or self.history.train_loss)[-1])
                        if after_check:
                            after_check(self)
        finally:
            self._set_weights(self.best)
            self.optimizer.zero_grad()
        return self.history

    def state(self) -> dict[str, Any]:
        moments = [dict(self.optimizer.state[weight]) for weight in self.weights.values()]
        own = {"step": self.step, "history": asdict(self.history), "typical_norm": self.typical_norm}
        own["centres_on_mean"] = bool(getattr(self.model, "centres_on_mean", True))
        return own | {"weights": self._copy_of_weights(), "best": self.best, "moments": moments}

    def restore(self, state: dict[str, Any]) -> None:
        self.step, self.history, self.best = state["step"], History(**state["history"]), state["best"]
        self.typical_norm = state["typical_norm"]
        self._set_weights(state["weights"])
        if isinstance(self.model, LearnedIMATGI):
            self.model.keep_centring(on_mean=state.get("centres_on_mean", False))
        moments = {index: moment for index, moment in enumerate(state["moments"]) if moment}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
        if self.ranks > 1 and self.step:
            # DistributedDataParallel regroups its sums after one backward pass, which changes their rounding.
            self._backward()

    def _batch(self) -> Holdout:
        generator = generator_for(self.schedule.seed, self.step + 1)
        return with_holes(self.examples.draw(self.schedule.batch_size, generator), self.holes, generator)

    @torch.enable_grad()
    def _backward(self) -> float:
        plan, batch = self.schedule, self._batch()
        own = Holdout(*(part[self.rank :: self.ranks] for part in batch)).to(self.device)
        loss = loss_sum(self.wrapped, own, plan.loss, self.model) / max(loss_count(batch, plan.loss), 1)
        self.optimizer.zero_grad()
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
            warming = min(self.step / max(_WARM_UP * plan.steps, 1), 1)
            cooling = 0.5 + 0.5 * math.cos(math.pi * (self.step - 1) / plan.steps)
            rate = self.optimizer.param_groups[0]["lr"] = plan.learning_rate * warming * cooling
            if "correction" in self.weights:
                self.weights["correction"].detach().mul_(max(1 - rate * plan.basis_decay, 0))
            self.optimizer.step()
        return loss

    @torch.no_grad()
    def _loss_of(self, batch: Holdout) -> float:
        total = loss_sum(self.model, batch.to(self.device), self.schedule.loss, self.model)
        if self.ranks > 1:
            distributed.broadcast(total, 0)  # unlike devices round differently, yet all must stop together
        return self._require_finite(total.item() / max(loss_count(batch, self.schedule.loss), 1))

    def _check(self, train_loss: float) -> None:
        history = self.history
        # With no validation, this still proves the weights sound before they are kept.
        loss = self._loss_of(self._batch() if self.validation is None else self.validation)
        improved = loss < min(history.validation_loss, default=math.inf)
        if self.validation is not None:
            history.validation_loss.append(loss)
        history.steps.append(self.step)
        history.train_loss.append(train_loss)
        if improved:
            history.best_step, self.best = self.step, self._copy_of_weights()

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
