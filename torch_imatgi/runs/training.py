"""Training a config into a run folder, for the command and for scripts."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, cast
from warnings import catch_warnings

import torch

from ..bases.base import Basis
from ..bases.fourier import GraphFourier
from ..bases.time_vertex import TimeVertexFourier
from ..devices import choose_device, plain_torch
from ..messages import Notice, notify
from ..solvers.learned import LearnedIMATGI
from ..training.fitting import signal_source
from ..training.loop import History, Trainer
from ..training.processes import from_first, is_first, is_shared, process_group, threads_of_all
from .config import read_config
from .data import load_source, with_files_found
from .folder import MODEL, RunFolder
from .settings import Config, Model


class Run(NamedTuple):
    model_path: Path  # for ti.load
    history: History
    trained: bool  # False if the folder already held the finished run
    report: str  # empty on every process but the first


@plain_torch()
def train_config(
    path: str | Path,
    folder: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    data: str | Path | None = None,
    device: str | torch.device | None = "auto",
) -> Run:
    """Train or resume the config at ``path``, with ``overrides`` such as ``{"training.seed": 1}``."""
    config, chosen = with_files_found(read_config(path, overrides), path, data), choose_device(device)
    with process_group(chosen), ExitStack() as stack:
        if not is_first():
            stack.enter_context(catch_warnings(action="ignore", category=Notice))
        source = load_source(config.data)
        run = RunFolder(Path(folder or Path("runs", Path(path).stem)), config, source.digest)
        from_first(lambda: stack.enter_context(run.claimed()))
        saved = from_first(run.open)
        if saved and saved["finished"]:
            return _outcome(run.path, History(**saved["trainer"]["history"]), trained_on=None)
        basis = saved["basis"] if saved else from_first(lambda: _basis(config.model, source.graph))
        trainer = _trainer(config, basis, source.signals(basis), chosen)

        def checkpoint(trainer: Trainer) -> None:
            from_first(lambda: run.write_checkpoint(trainer))

        if saved:
            trainer.restore(saved["trainer"])
            notify(f"resuming {run.path} from step {trainer.step}")
        else:
            checkpoint(trainer)
        from_first(run.write_config)
        history = trainer.run(None if is_first() else False, checkpoint)
        solver = cast(LearnedIMATGI, trainer.model).cpu()
        from_first(lambda: run.write_results(solver, source.product(solver), history))
        return _outcome(run.path, history, trained_on=chosen)


def _outcome(folder: Path, history: History, trained_on: torch.device | None) -> Run:
    steps, losses = history.steps[-1], history.validation_loss or history.train_loss
    done = f"Trained {steps:,} steps on {trained_on}." if trained_on else f"{folder} is already finished."
    report = (
        f"{done}\n{'Validation' if history.validation_loss else 'Training'} loss: {losses[0]:.4g} untrained, "
        f"{losses[history.steps.index(history.best_step)]:.4g} at step {history.best_step:,}, which is kept."
        f"\nThe model is in {folder / MODEL}."
    )
    return Run(folder / MODEL, history, trained_on is not None, report if is_first() else "")


@threads_of_all()
def _basis(model: Model, graph: Any) -> Basis:
    if model.window:
        return TimeVertexFourier(graph, model.window, laplacian=str(model.laplacian))
    return GraphFourier(graph, laplacian=str(model.laplacian))


def _trainer(config: Config, basis: Basis, signals: Any, device: torch.device) -> Trainer:
    model, plan = config.model, config.training
    solver = LearnedIMATGI(basis, model.layers, model.learn_basis, checkpoint=model.checkpoint, device=device)
    options = {
        name: getattr(plan, name) for name in ("holes", "hide", "loss", "batch_size", "validation", "seed")
    }
    return Trainer(solver, signal_source(solver, signals, **options), plan.schedule(), is_shared())
