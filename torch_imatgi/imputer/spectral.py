"""The three solvers as methods on a table."""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.ndimage import maximum_filter1d
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..bases.base import Basis
from ..bases.fourier import GraphFourier
from ..bases.patch import PatchFourier
from ..bases.time_vertex import TimeVertexFourier
from ..solvers.auto import AutoIMATGI
from ..solvers.base import Solver
from ..solvers.imatgi import IMATGI
from ..solvers.learned import LearnedIMATGI
from ..training.examples import Examples, as_examples
from ..training.holes import Holes
from ..training.loop import Schedule, Trainer
from ..training.validation import Batch
from .scaling import Scaling
from .setting import Fitted, Setting
from .simple import fill_linear

# Up to this many nodes the graph is decomposed whole, and beyond in patches.
MAX_WHOLE_NODES = 4000
_MOST_TRAINING_NODES = 6000
_MOST_PATCH_STEPS = 100
_MAX_NODES_TO_LEARN_BASIS = 1000
# Short windows train best, unless whole rows are missing, which only time can bridge.
_WINDOW, _LONG_WINDOW = 12, 48
_BATCH_CELLS = 28_000
_VALIDATION_CELLS = 250_000
_MOST_STEPS = 2500
# The products of a whole run, in multiplications of one layer's transform.
_MOST_WORK = 2e10


def fill_scaled(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    solver = fitted["solver"]
    filled = setting.scaling.undo(_call(solver, setting.scaling.apply(values)))
    if not isinstance(solver.basis, TimeVertexFourier):
        return filled
    # Deep in a long run of empty rows, no window sees anything.
    reached = maximum_filter1d(~np.isnan(values).all(axis=1), solver.basis.window | 1)
    return fill_linear(fitted, np.where(reached[:, None], filled, np.nan), setting)


def fill_centred(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    centres = setting.means if setting.has_history else setting.means.mean()
    return _call(fitted["solver"], values - centres) + centres


def fill_as_given(fitted: Fitted, values: np.ndarray, setting: Setting) -> np.ndarray:
    filled = _call(fitted["solver"], values)
    if len(fitted["solver"].basis._signal_shape) > 1:
        return filled
    # The sparsest fill of an empty row is zero, whatever the table's level.
    return np.where(np.isnan(values).all(axis=1, keepdims=True), setting.means, filled)


def learn_plain(setting: Setting, device: torch.device) -> Fitted:
    return {"solver": IMATGI(_basis(setting.adjacency, "normalized"), device=device)}


def learn_sparse(
    values: np.ndarray, adjacency: sparse.csr_array, device: torch.device
) -> tuple[Fitted, float]:
    """AutoIMATGI on the Laplacian that suits the table, and the share of rows it recovered exactly."""
    varied = np.flatnonzero(np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))
    rows = values[varied[:: -(-len(varied) // 16)]] if len(varied) else values[:1]
    best: tuple[Fitted, float] = ({}, -1.0)
    for laplacian in ("normalized", "combinatorial"):
        solver = AutoIMATGI(GraphFourier(adjacency, laplacian, dtype=torch.float64), 50, device=device)
        share = solver.solve(torch.tensor(rows, device=device)).recovered.double().mean().item()
        best = max(best, ({"solver": solver}, share), key=lambda pair: pair[1])
        if share > 0.5:
            break
    return best


def train(
    values: np.ndarray,
    hidden: np.ndarray,
    setting: Setting,
    in_time: bool,
    steps: int | None,
    seed: int,
    device: torch.device,
) -> Fitted:
    """Train LearnedIMATGI on the cells that are not ``hidden``, and keep the weights best on those."""
    if values.shape[1] > _MOST_TRAINING_NODES:
        return _train_on_a_part(values, hidden, setting, steps, seed, device)
    (length, nodes), truth = values.shape, torch.from_numpy(setting.scaling.apply(values))
    if in_time and nodes <= MAX_WHOLE_NODES:
        window = _LONG_WINDOW if np.isnan(values).all(axis=1).mean() > 0.01 else _WINDOW
        basis: Basis = TimeVertexFourier(setting.adjacency, min(window, max(length // 2, 1)))
    else:
        basis = _basis(setting.adjacency, "combinatorial")
    learn_basis = setting.has_history and nodes <= _MAX_NODES_TO_LEARN_BASIS
    solver = LearnedIMATGI(basis, learn_basis=learn_basis, device=device)
    held = torch.from_numpy(hidden)
    examples = as_examples(truth.masked_fill(held, torch.nan), basis)
    size = examples.span * nodes
    batch_size = min(max(_BATCH_CELLS // size, 1), 64, 4 * len(examples))
    if steps is None:
        affordable = _MOST_WORK / (batch_size * size * basis._modes.shape[-1])
        steps = int(max(min(5 * math.sqrt(setting.counts.sum()), _MOST_STEPS, affordable), 30))
        steps = min(steps, _MOST_PATCH_STEPS) if isinstance(basis, PatchFourier) else steps
    rate = 0.012 if examples.span > _WINDOW and steps > 1000 else 0.03
    schedule = Schedule(steps, batch_size, rate, 0.5, "l1", max(steps // 10, 1), 5, seed)
    validation = _validation_batch(truth, held, examples.window) if hidden.any() else None
    Trainer(solver, examples, _holes(values, examples, setting), validation, schedule).run()
    return {"solver": solver.requires_grad_(False)}


def _train_on_a_part(
    values: np.ndarray,
    hidden: np.ndarray,
    setting: Setting,
    steps: int | None,
    seed: int,
    device: torch.device,
) -> Fitted:
    """On patches the weights belong to frequencies, not to nodes, so one region teaches the whole graph."""
    order = reverse_cuthill_mckee(setting.adjacency, symmetric_mode=True)[::-1]
    regions = order[: len(order) - len(order) % _MOST_TRAINING_NODES].reshape(-1, _MOST_TRAINING_NODES)
    # The first regions are the most compact; take the first that is about as well observed as any.
    known = setting.counts[regions].sum(axis=1)
    nodes = regions[np.argmax(known >= 0.8 * known.max())]
    root, centres, scales = setting.scaling
    scaling = Scaling(root, centres[nodes], scales[nodes])
    part = Setting(setting.adjacency[nodes][:, nodes], scaling, setting.means[nodes], setting.counts[nodes])
    solver = LearnedIMATGI(PatchFourier(setting.adjacency), device=device).requires_grad_(False)
    if (~np.isnan(values[:, nodes]) & ~hidden[:, nodes]).sum(axis=1).max() >= 2:
        taught = train(values[:, nodes], hidden[:, nodes], part, False, steps, seed, device)["solver"]
        for weight, learned in zip(solver.parameters(), taught.parameters(), strict=True):
            weight.copy_(learned if learned.shape == weight.shape else weight)
    return {"solver": solver}


def _holes(values: np.ndarray, examples: Examples, setting: Setting) -> Holes:
    if not setting.has_history:
        return Holes("random", 0.15, examples)
    if np.isnan(values[:, setting.counts > 0]).mean() >= 0.03:
        return Holes(["borrowed", "blocks"] if examples.span > _WINDOW else "borrowed", 0.2, examples)
    return Holes(["random", "blocks"] if examples.window else "random", 0.2, examples)


def _validation_batch(truth: torch.Tensor, hidden: torch.Tensor, window: int | None) -> Batch:
    span = window or 1
    count = min(-(-len(truth) // span), max(_VALIDATION_CELLS // (span * truth.shape[1]), 1))
    starts = torch.linspace(0, len(truth) - span, count).round().long()
    rows: Any = starts if window is None else starts[:, None] + torch.arange(span)
    return Batch(truth[rows], hidden[rows])


def _basis(adjacency: sparse.csr_array, laplacian: str) -> Basis:
    if adjacency.shape[0] > MAX_WHOLE_NODES:
        return PatchFourier(adjacency)
    return GraphFourier(adjacency, laplacian)


@torch.no_grad()
def _call(solver: Solver, values: np.ndarray) -> np.ndarray:
    signals = torch.tensor(values, device=solver.basis._modes.device)
    return solver(signals).cpu().numpy()
