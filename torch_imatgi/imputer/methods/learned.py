"""LearnedIMATGI, trained on the table's own known cells."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...bases.abilities import InPatches, window_of
from ...bases.base import Basis
from ...bases.patch import PatchFourier
from ...bases.time_vertex import TimeVertexFourier
from ...solvers.learned import LearnedIMATGI
from ...training.examples import Examples, as_examples
from ...training.holdout import Holdout
from ...training.holes import Holes
from ...training.loop import Schedule, Trainer
from ...training.sources import Signals
from ..contract import Estimate, Task
from ..field import Field, Sites
from ..spectral import MAX_PATCH_NODES, MAX_WHOLE_NODES, SolverMethod, graph_basis
from .linear import Linear

_LEAST_CELLS = 40
_MOST_TRAINING_NODES = 6000
_MAX_NODES_TO_LEARN_BASIS = 1000
# Short windows train best, unless whole rows are missing, which only time can bridge.
_WINDOW, _LONG_WINDOW = 12, 48
_BATCH_CELLS = 28_000
_MOST_STEPS, _MOST_PATCH_STEPS = 2500, 100
# The multiplications that one layer's transform may take over a whole run.
_MOST_WORK = 2e10
# Against other methods it gets a share of its steps as a trial, and then a larger one if it is blended.
_TRIAL, _IN_A_BLEND = 0.1, 0.75


class Learned(SolverMethod):
    description = "LearnedIMATGI"
    cost = 7

    @classmethod
    def suits(cls, task: Task) -> bool:
        """Training predicts known cells from others in their row or, in time, a few rows away."""
        if task.effort.quick or task.field.table.shape[1] > MAX_PATCH_NODES:
            return False
        rows = np.nonzero(~np.isnan(task.shown.table))[0]
        return len(rows) >= _LEAST_CELLS and bool(np.diff(rows).min() <= (8 if task.field.clock else 0))

    @classmethod
    def fit(cls, task: Task) -> Self:
        wide = task.field.table.shape[1] > _MOST_TRAINING_NODES
        solver = _train_on_a_region(task) if wide else _train(task, _TRIAL if _is_trial(task) else 1)
        return cls(task.profile, solver.requires_grad_(False))

    def trained_further(self, task: Task) -> Self | None:
        if not _is_trial(task):
            return None
        return replace(
            self, solver=_train(task, _IN_A_BLEND if task.field.clock else 1).requires_grad_(False)
        )

    def predict(self, field: Field) -> Estimate:
        filled = self.profile.scaling.undo(self.solve(self.profile.scaling.apply(field.table)))
        if (window := window_of(self.solver.basis)) is None:
            return Estimate(filled)
        # Deep in a long run of empty rows, no window sees anything.
        reached = maximum_filter1d(~np.isnan(field.table).all(axis=1), window | 1)
        return Linear(self.profile).predict(field.with_table(np.where(reached[:, None], filled, np.nan)))


def _is_trial(task: Task) -> bool:
    return task.competing and task.effort.steps is None and task.field.table.shape[1] <= MAX_WHOLE_NODES


def _train(task: Task, share: float = 1) -> LearnedIMATGI:
    """Train on the cells that are not hidden, and keep the weights that are best on those that are."""
    basis, profile, steps = _basis(task.field), task.profile, task.effort.steps
    nodes = basis.num_nodes
    learn_basis = profile.has_history and nodes <= _MAX_NODES_TO_LEARN_BASIS
    solver = LearnedIMATGI(basis, learn_basis=learn_basis, device=task.effort.device)
    held = Holdout(torch.from_numpy(profile.scaling.apply(task.field.table)), torch.from_numpy(task.hidden))
    examples = as_examples(held.truth.masked_fill(held.hidden, torch.nan), basis)
    batch_size = min(max(_BATCH_CELLS // (examples.span * nodes), 1), 64, 4 * len(examples))
    if steps is None:
        together = basis.patch_size if isinstance(basis, InPatches) else nodes
        affordable = _MOST_WORK / (batch_size * examples.span * nodes * together)
        steps = int(max(min(5 * math.sqrt(profile.counts.sum()), _MOST_STEPS, affordable), 30))
        steps = min(steps, _MOST_PATCH_STEPS) if nodes > MAX_WHOLE_NODES else steps
        steps = max(int(steps * share), 30)
    schedule = Schedule(
        steps=steps,
        learning_rate=0.012 if examples.span > _WINDOW and steps > 1000 else 0.03,
        basis_decay=0.5,
        check_every=max(steps // 10, 1),
        patience=5,
    )
    validation = held.in_windows(examples.window) if task.hidden.any() else None
    holes = _holes(task, examples)
    source = Signals(
        solver, examples, holes, validation, batch_size=batch_size, loss="l1", seed=task.effort.seed
    )
    Trainer(solver, source, schedule).run()
    return solver


def _basis(field: Field) -> Basis:
    length, nodes = field.table.shape
    if field.clock is None or nodes > MAX_WHOLE_NODES:
        return graph_basis(field.sites.adjacency, "combinatorial")
    window = _LONG_WINDOW if np.isnan(field.table).all(axis=1).mean() > 0.01 else _WINDOW
    return TimeVertexFourier(field.sites.adjacency, min(window, max(length // 2, 1)), dtype=torch.float32)


def _train_on_a_region(task: Task) -> LearnedIMATGI:
    """On patches the weights belong to frequencies, not to nodes, so one region teaches the whole graph."""
    adjacency = task.field.sites.adjacency
    order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)[::-1]
    regions = order[: len(order) - len(order) % _MOST_TRAINING_NODES].reshape(-1, _MOST_TRAINING_NODES)
    # The first regions are the most compact; take the first that is about as well observed as any.
    known = task.profile.counts[regions].sum(axis=1)
    nodes = regions[np.argmax(known >= 0.8 * known.max())]
    field = Field.of(task.field.table[:, nodes], Sites(adjacency[nodes][:, nodes]), None)
    region = replace(task, field=field, hidden=task.hidden[:, nodes], profile=task.profile.take(nodes))
    solver = LearnedIMATGI(
        PatchFourier(adjacency, dtype=torch.float32), device=task.effort.device
    ).requires_grad_(False)
    if (~np.isnan(region.shown.table)).sum(axis=1).max() >= 2:
        for weight, learned in zip(solver.parameters(), _train(region).parameters(), strict=True):
            weight.copy_(learned.detach() if learned.shape == weight.shape else weight)
    return solver


def _holes(task: Task, examples: Examples) -> Holes:
    if not task.profile.has_history:
        return Holes("random", 0.15, examples)
    if np.isnan(task.field.table[:, task.profile.counts > 0]).mean() >= 0.03:
        return Holes(["borrowed", "blocks"] if examples.span > _WINDOW else "borrowed", 0.2, examples)
    return Holes(["random", "blocks"] if examples.window else "random", 0.2, examples)


METHOD = Learned
