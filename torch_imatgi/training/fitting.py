"""``fit``: checking its options and setting up a trainer."""

import time
from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Real
from typing import Any, ParamSpec

from torch import nn

from ..checks import one_of, positive, whole_number
from ..devices import plain_torch
from ..solvers.base import Solver
from ..solvers.deep import DeepIMATGI
from .deep.source import Pieces
from .examples import as_examples
from .holdout import set_aside, validation_batch
from .holes import Holes
from .loop import History, Schedule, Trainer
from .losses import LOSSES
from .sources import Signals, generator_for

_Options = ParamSpec("_Options")
# None leaves the choice to the data.
_DEEP_DEFAULTS = {"hide": None, "loss": None, "batch_size": None, "learning_rate": 0.005, "check_every": 200}
_CALIBRATING = 0.02  # of the seconds


def _unwrapped(module: Any) -> Any:
    return getattr(module, "_orig_mod", module)  # what torch.compile wrapped


def _with_defaults_that_suit(function: Callable[_Options, History]) -> Callable[_Options, History]:
    """The signature shows the defaults for a solver in a basis. Here it is known which options were given."""

    @wraps(function)
    def call(*args: _Options.args, **options: _Options.kwargs) -> History:
        is_deep = isinstance(_unwrapped(args[0] if args else options.get("model")), DeepIMATGI)
        defaults = (_DEEP_DEFAULTS if is_deep else {}) | (
            {} if options.get("seconds") is None else {"steps": None}
        )
        return function(*args, **(defaults | options))  # type: ignore[arg-type]

    return call


@_with_defaults_that_suit
@plain_torch()
def fit(
    model: nn.Module,
    signals: Any,
    *,
    holes: str | Sequence[str] = "auto",
    hide: float = 0.3,
    loss: str = "l1",
    steps: int = 1000,
    seconds: float | None = None,
    batch_size: int = 32,
    learning_rate: float = 0.03,
    basis_decay: float = 0.5,
    validation: Any = 0.1,
    check_every: int = 50,
    patience: int | None = 20,
    seed: int = 0,
    progress: bool | None = None,
) -> History:
    """Train a :class:`DeepIMATGI` or a :class:`LearnedIMATGI` on example signals, in place.

    It hides known values and teaches the model to restore them, so the signals may have holes of their own.
    The model ends with the weights of its best check, or of its last step if there is no validation. To train
    a solver as a layer of a larger model, use your own loop instead.

    A :class:`DeepIMATGI` has defaults of its own for ``hide``, ``loss``, ``batch_size``, ``learning_rate``
    and ``check_every``. It takes its units and any history from the signals, and its intervals are
    calibrated.

    Args:
        model: A solver with weights, or ``torch.compile`` of one. It is trained on its own device.
        signals: Values of shape (B, ..., N), with NaN where they are unknown, or a pair of
            values and a mask that is True where they are known. On a :class:`TimeVertexFourier`
            they are series of any length, or a list of series, and training draws windows from them. For a
            :class:`DeepIMATGI` they are shaped as in a call, or are PyG ``Data`` with the values in ``x``.
        holes: What to hide: ``"random"`` cells, ``"blocks"`` of them, whole ``"nodes"``, holes ``"borrowed"``
            from another signal, or a list of these. ``"auto"`` borrows if the signals have holes that differ,
            and is otherwise random.
        hide: The share of cells that the first three patterns hide.
        loss: The error on the hidden cells: ``"l1"``, ``"mse"``, or ``"snr"`` for minus the mean SNR.
        steps: The most steps to take. With ``seconds``, there is by default no limit.
        seconds: The longest to take. The rate then follows the clock, so two runs are not exactly alike.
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
    began, inner = time.monotonic(), _unwrapped(model)
    schedule = Schedule(steps, learning_rate, basis_decay, check_every, patience, seconds)
    whole_number("seed", seed, least=0)
    if not isinstance(inner, Solver | DeepIMATGI) or not any(
        weight.requires_grad for weight in inner.parameters()
    ):
        raise TypeError(
            f"fit trains a DeepIMATGI or a LearnedIMATGI; this {type(inner).__name__} has nothing that "
            "it can train"
        )
    if loss is not None or isinstance(inner, Solver):
        one_of("loss", loss, LOSSES)
    if batch_size is not None or isinstance(inner, Solver):
        whole_number("batch_size", batch_size)
    options: dict[str, Any] = {
        "holes": holes,
        "hide": hide,
        "loss": loss,
        "batch_size": batch_size,
        "seed": seed,
    }
    if isinstance(inner, Solver):
        source = signal_source(inner, signals, validation=validation, **options)
        history = Trainer(inner, source, schedule, compiled=model).run(
            progress, spent=time.monotonic() - began
        )
        source.warn_if_beaten()
        return history
    pieces = Pieces(inner, signals, validation=validation, **options)
    spent = time.monotonic() - began + _CALIBRATING * min(seconds or 0, 30)
    history = Trainer(inner, pieces, schedule, compiled=model).run(progress, spent=spent)
    pieces.calibrate(history.validation_loss)
    return history


def signal_source(
    model: Solver,
    signals: Any,
    *,
    holes: str | Sequence[str],
    hide: float,
    loss: str,
    batch_size: int,
    validation: Any,
    seed: int,
) -> Signals:
    examples = as_examples(signals, model.basis, model.node_dim, model.time_dim)
    drawn, generator = Holes(holes, hide, examples), generator_for(seed, 0)
    if validation is not None and not isinstance(validation, Real):
        batch = validation_batch(
            as_examples(validation, model.basis, model.node_dim, model.time_dim), drawn, generator
        )
    elif not validation:
        batch = None
    elif positive("validation", validation) <= 0.5:
        examples, batch = set_aside(examples, float(validation), drawn, generator)
        drawn.examples = examples
    else:
        raise ValueError(f"validation is the share to set aside, at most 0.5; got {validation}")
    if not len(examples) or (batch is not None and not batch.hidden.any()):
        raise ValueError("the signals have too few known values to validate on; give more, or validation=0")
    return Signals(model, examples, drawn, batch, batch_size=batch_size, loss=loss, seed=seed)
