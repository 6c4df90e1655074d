"""``fit``: checking its options and setting up a trainer."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from torch import nn

from ..checks import positive
from ..devices import plain_torch
from ..solvers.base import Solver
from .examples import as_examples
from .holdout import set_aside, validation_batch
from .holes import Holes
from .loop import History, Schedule, Trainer, generator_for


@plain_torch()
def fit(
    model: nn.Module,
    signals: Any,
    *,
    holes: str | Sequence[str] = "auto",
    hide: float = 0.3,
    loss: str = "l1",
    steps: int = 1000,
    batch_size: int = 32,
    learning_rate: float = 0.03,
    basis_decay: float = 0.5,
    validation: Any = 0.1,
    check_every: int = 50,
    patience: int | None = 20,
    seed: int = 0,
    progress: bool | None = None,
) -> History:
    """Train a :class:`LearnedIMATGI` on example signals, in place.

    It hides known values and teaches the model to restore them, so the signals may have holes of their own.
    The model ends with the weights of its best check, or of its last step if there is no validation. To train
    a solver as a layer of a larger model, use your own loop instead.

    Args:
        model: A :class:`LearnedIMATGI`, or ``torch.compile`` of one. It is trained on its own device.
        signals: Values of shape (B, ..., N), with NaN where they are unknown, or a pair of
            values and a mask that is True where they are known. On a :class:`TimeVertexFourier`
            they are series of any length, or a list of series, and training draws windows from them.
        holes: What to hide: ``"random"`` cells, ``"blocks"`` of them, whole ``"nodes"``, holes ``"borrowed"``
            from another signal, or a list of these. ``"auto"`` borrows if the signals have holes that differ,
            and is otherwise random.
        hide: The share of cells that the first three patterns hide.
        loss: The error on the hidden cells: ``"l1"``, ``"mse"``, or ``"snr"`` for minus the mean SNR.
        steps: The most steps of the Adam optimizer to take.
        batch_size: The number of signals or windows in each step.
        learning_rate: The peak rate. It rises over the first 5% of the steps, and then falls along a cosine.
        basis_decay: The weight decay on a learned basis, which pulls it back to the eigenvectors.
        validation: The share of the signals to set aside (at most 0.5, or 0 for none), or other signals to
            validate on.
        check_every: The number of steps between checks of the validation loss.
        patience: Stop after this many checks without a better validation loss. None never stops early.
        seed: Fixes the batches and the holes. Torch's global generator is not used.
        progress: Forces the progress bar on or off. By default it shows on a terminal.

    Returns:
        A :class:`~torch_imatgi.training.loop.History` of the losses at each check.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> _ = torch.manual_seed(0)
        >>> basis = ti.GraphFourier(ti.knn_graph(torch.rand(30, 2)))
        >>> smooth = torch.randn(100, 4) @ basis.eigenvectors[:, :4].T
        >>> history = ti.fit(ti.LearnedIMATGI(basis, iterations=3), smooth, steps=20, check_every=10)
        >>> history.steps
        [0, 10, 20]
        >>> history.validation_loss[-1] < history.validation_loss[0]
        True
    """
    schedule = Schedule(steps, batch_size, learning_rate, basis_decay, loss, check_every, patience, seed)
    return make_trainer(model, signals, holes, hide, validation, schedule).run(progress)


def make_trainer(
    module: nn.Module,
    signals: Any,
    patterns: str | Sequence[str],
    hide: float,
    validation: Any,
    schedule: Schedule,
    shared: bool = False,
) -> Trainer:
    model = getattr(module, "_orig_mod", module)  # what torch.compile wrapped
    if not isinstance(model, Solver) or not any(weight.requires_grad for weight in model.parameters()):
        raise TypeError(
            f"fit trains a LearnedIMATGI; this {type(model).__name__} has nothing that it can train"
        )
    examples = as_examples(signals, model.basis, model.node_dim, model.time_dim)
    holes, generator = Holes(patterns, hide, examples), generator_for(schedule.seed, 0)
    if validation is not None and not isinstance(validation, Real):
        batch = validation_batch(
            as_examples(validation, model.basis, model.node_dim, model.time_dim), holes, generator
        )
    elif not validation:
        batch = None
    elif positive("validation", validation) <= 0.5:
        examples, batch = set_aside(examples, float(validation), holes, generator)
        holes.examples = examples
    else:
        raise ValueError(f"validation is the share to set aside, at most 0.5; got {validation}")
    if not len(examples) or (batch is not None and not batch.hidden.any()):
        raise ValueError("the signals have too few known values to validate on; give more, or validation=0")
    return Trainer(model, examples, holes, batch, schedule, shared, module)
