"""What the history of one network says: each node's level and spread, and which nodes predict it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy import sparse
from torch import Generator, Tensor

from ...bases.fourier import GraphFourier
from ...solvers.auto import AutoIMATGI
from ...solvers.deep import DeepIMATGI
from ...solvers.deep.edges import Edges
from ...solvers.deep.network import Statistics, gaussian_fill, informed_guess
from ...solvers.deep.smooth import smooth_guess
from .scenes import LEAST_TO_SPARE, Scene

MOST_JOINT_VALUES = 2048  # nodes times channels, for a precision matrix
_MOST_DECOMPOSED_NODES, _FEW_VALUES = 3000, 400
_FOLDS, _PREDICTORS, _KEPT_EDGES = 5, 6, 2
_RIDGES = (0.001, 0.003, 0.01, 0.03, 0.08, 0.2, 0.5)
_MOST_CELLS, _TRIAL_WORK = 2**21, 2**24  # to estimate from; and rows times values squared, to judge by
# A history brings more than its first guess, so it wins a tie. A basis must earn its time.
_MARGIN_OF_HISTORY, _MARGIN_OF_BASIS = 1.05, 0.7


class Moments(NamedTuple):
    level: Tensor
    spread: Tensor
    correlation: Tensor | None

    def statistics(self, ridge: float) -> Statistics:
        if self.correlation is None:
            return Statistics(self.level, self.spread, None)
        identity = torch.eye(len(self.correlation), dtype=torch.float64)
        precision = torch.linalg.inv(torch.lerp(self.correlation.double(), identity, ridge))
        return Statistics(self.level, self.spread, precision.to(self.level.dtype).contiguous())


def study(model: DeepIMATGI, scenes: list[Scene], generator: Generator) -> list[Scene]:
    """Give the model the first guess that does best on unseen rows. Return the scenes in folds."""
    network, edges = model.network, scenes[0].edges
    assert network is not None
    trained = bool(model.calibration.fitted)  # then its layers are used to the kind of guess that it has
    values = torch.cat([scene.values for scene in scenes], 1)
    if trained and (network.statistics is None or values.shape[1] < LEAST_TO_SPARE):
        return scenes
    ends = torch.linspace(0, values.shape[1], _FOLDS + 1).round().long().tolist()
    folds = list(map(range, ends, ends[1:])) if values.shape[1] >= LEAST_TO_SPARE else []
    trials = [_Trial(values[:, f.start : f.stop], generator) for f in folds or [range(values.shape[1])]]
    moments = [_moments(torch.cat([values[:, : f.start], values[:, f.stop :]], 1), edges) for f in folds]
    smooth = trials[-1].error(smooth_guess(*trials[-1].shown, edges))
    ridge, informed = _best_ridge(trials, moments, edges) if folds else (0, math.inf)
    if not trained and model.window is None and edges.count <= _MOST_DECOMPOSED_NODES and len(edges.ends):
        upper = sparse.coo_array((edges.weights.numpy(), edges.ends.numpy().T), (edges.count,) * 2)
        basis, (y, mask) = GraphFourier(upper, symmetrize=True, dtype=values.dtype), trials[-1].shown
        spectral = trials[-1].error_of(AutoIMATGI(basis, node_dim=0)(y, mask > 0))
        if spectral < _MARGIN_OF_BASIS * min(smooth, informed):
            network.remember(basis=basis)
            return scenes
    if not trained and informed > _MARGIN_OF_HISTORY * smooth:
        network.remember()
        return scenes
    whole = _moments(values, edges)
    final = whole.statistics(ridge)
    links = _links(whole, final.precision, edges, values)
    network.remember(final, links)
    known, found, first = [each.statistics(ridge) for each in moments], [], 0
    for scene in scenes:
        for fold, statistics in zip(folds, known, strict=True):
            if rows := range(max(fold.start - first, 0), min(fold.stop - first, len(scene.rows))):
                found.append(replace(scene, rows=rows, known=statistics, edges=links))
        first += len(scene.rows)
    return found


class _Trial:
    """Some rows with a third of their values hidden."""

    def __init__(self, values: Tensor, generator: Generator) -> None:
        size = values[:, 0].numel()
        rows = min(max(_TRIAL_WORK // size**2, 16), 300, _MOST_CELLS // 8 // size + 1)
        truth = _spread_rows(values, rows)[:, :, None]
        known = ~truth.isnan()
        self.hidden = known & (torch.rand(truth.shape, generator=generator, dtype=torch.float32) < 1 / 3)
        mask = (known & ~self.hidden).to(truth.dtype)
        self.truth, self.shown = truth, (truth.nan_to_num() * mask, mask)

    def error(self, guess: tuple[Tensor, ...]) -> float:
        f, offset, scale = guess[:3]
        return self.error_of(torch.addcmul(offset, scale, f))

    def error_of(self, filled: Tensor) -> float:
        """Each channel counts in units of its own spread."""
        spread = (
            (self.truth - self.truth.nanmean((0, 1, 2)))
            .abs()
            .nanmean((0, 1, 2))
            .nan_to_num()
            .clamp_min(1e-30)
        )
        return float(((filled - self.truth) / spread)[self.hidden].abs().sum())


def _best_ridge(trials: list[_Trial], moments: list[Moments], edges: Edges) -> tuple[float, float]:
    """The ridge, and its error on the last fold. A large network is judged on that fold alone."""
    pairs = list(zip(trials, moments, strict=True))[-1 if moments[0].level.numel() > _FEW_VALUES else 0 :]
    errors = {
        ridge: [
            trial.error(informed_guess(*trial.shown, edges, each.statistics(ridge))) for trial, each in pairs
        ]
        for ridge in (_RIDGES[:1] if moments[0].correlation is None else _RIDGES)
    }
    best = min(errors, key=lambda ridge: sum(errors[ridge]))
    return best, errors[best][-1]


def _spread_rows(values: Tensor, most: int) -> Tensor:
    rows = values.shape[1]
    return values if rows <= most else values[:, torch.linspace(0, rows - 1, most).round().long()]


def _moments(values: Tensor, edges: Edges) -> Moments:
    values = _spread_rows(values, max(_MOST_CELLS // values[:, 0].numel(), 4 * LEAST_TO_SPARE))
    known = ~values.isnan()
    if (unseen := known.sum(1, keepdim=True) < 3).any():  # such a node follows its neighbours
        f, offset, scale = smooth_guess(
            values.nan_to_num()[:, :, None], known[:, :, None].to(values.dtype), edges
        )[:3]
        values = torch.where(unseen & ~known & known.any(0), torch.addcmul(offset, scale, f)[:, :, 0], values)
        known = ~values.isnan()
    mask, level = known.to(values.dtype), values.nanmean(1).nan_to_num()
    counts, centred = mask.sum(1), (values - level[:, None]).nan_to_num()
    size = centred.abs().amax((0, 1))
    size = torch.where(size > 0, size, level.abs().amax(0).clamp_min(1) * 1e-6)
    squares = (centred / size).square().sum(1)
    usual = (squares / counts.clamp_min(1)).median(0).values + 1e-6
    spread = size * ((squares + usual) / (counts + 1)).sqrt()
    if level.numel() > MOST_JOINT_VALUES:
        return Moments(level, spread, None)
    z, mask = (x.movedim(1, 0).flatten(1) for x in (centred / spread[:, None], mask))
    z, mask = z[mask.any(1)], mask[mask.any(1)]
    f, doubt = z, (1 - mask).mean(0).nan_to_num()
    for left in range(
        0 if mask.all() else 3, -1, -1
    ):  # expectation maximization, with the holes' variances alone
        moments = Moments(level, spread, f.mT @ f / max(len(f), 1) + doubt.diag())
        if left and (precision := moments.statistics(0.003).precision) is not None:
            f, doubt = gaussian_fill(precision, z, mask), (1 - mask).mean(0) / precision.diagonal()
    return moments


def _links(moments: Moments, precision: Tensor | None, edges: Edges, values: Tensor) -> Edges:
    """Each node's best predictors and strongest edges; on a graph too large for that, its edges."""
    count, channels = moments.level.shape
    if precision is None or moments.correlation is None:
        z = (
            ((_spread_rows(values, 64) - moments.level[:, None]) / moments.spread[:, None])
            .nan_to_num()
            .flatten(1)
        )
        alike = torch.cat([(z[ends[:, 0]] * z[ends[:, 1]]).mean(1) for ends in edges.ends.split(2**16)])
        described = torch.stack([alike, torch.zeros_like(alike), torch.ones_like(alike)], 1)
        return Edges(count, edges.ends, edges.weights, torch.cat([edges.features, described], 1))

    def by_nodes(matrix: Tensor) -> Tensor:
        unit = matrix.diagonal().clamp_min(1e-6).rsqrt()
        return (
            (unit[:, None] * matrix * unit).view(count, channels, count, channels).diagonal(0, 1, 3).mean(-1)
        )

    alike, partial = by_nodes(moments.correlation), -by_nodes(precision)
    numbers = torch.zeros(count, count, dtype=torch.long)
    numbers[edges.ends[:, 0], edges.ends[:, 1]] = torch.arange(1, len(edges.ends) + 1)
    numbers = numbers + numbers.mT
    given, chosen = (
        torch.nn.functional.pad(edges.weights, (1, 0))[numbers],
        torch.zeros(count, count, dtype=torch.bool),
    )
    for strength, most in (partial, _PREDICTORS), (given, _KEPT_EDGES):
        best = strength.topk(min(most, count))
        chosen |= torch.zeros_like(chosen).scatter(1, best.indices, best.values > 0)
    ends = (chosen | chosen.mT).triu(1).nonzero()
    alike, partial, numbers = (x[ends[:, 0], ends[:, 1]] for x in (alike, partial, numbers))
    features = torch.nn.functional.pad(edges.features, (0, 0, 1, 0))[numbers]
    described = torch.stack([alike, partial, (numbers > 0).to(alike.dtype)], 1)
    return Edges(count, ends, partial.clamp_min(0.01), torch.cat([features, described], 1))
