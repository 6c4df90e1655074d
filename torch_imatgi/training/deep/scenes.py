"""Training data as scenes, each the signals on one graph, and setting some of it aside."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from torch import Generator, Tensor

from ...bases.batch.geometric import is_geometric
from ...messages import naming
from ...solvers.deep import DeepIMATGI
from ...solvers.deep.calling import check_shape, checked_features, nodes_first
from ...solvers.deep.edges import Edges
from ...solvers.deep.network import Statistics
from ...solvers.deep.reading import read_edges
from ...solvers.inputs import aligned
from ..examples import as_tensor, is_pair, parts_of

LEAST_TO_SPARE = 20  # with fewer graphs or rows, none is set aside whole
_LEAST_NODES_TO_CUT, _REGION_NODES, _MOST_CENTRES = 400, 1000, 256


@dataclass(frozen=True)
class Scene:
    values: Tensor  # (nodes, rows, channels), NaN where unknown; the rows are signals, or one series
    features: Tensor  # (nodes, rows or 1, features)
    edges: Edges
    rows: range  # those that are learned from; in a series, the others still inform the first guess
    nodes: Tensor | None = None  # their numbers in the model's own graph, if they are only some of those
    known: Statistics | None = (
        None  # from other rows, so that the first guess is as wrong as it will be later
    )

    @property
    def size(self) -> int:
        return self.edges.count * len(self.rows) * self.values.shape[2]

    def among(self, nodes: Tensor) -> "Scene":
        known = self.known and Statistics(self.known.level[nodes], self.known.spread[nodes], None)
        numbers = nodes if self.nodes is None else self.nodes[nodes]
        return Scene(
            self.values[nodes], self.features[nodes], self.edges.among(nodes), self.rows, numbers, known
        )

    @cached_property
    def _adjacency(self) -> sparse.csr_array:
        first, second = self.edges.ends.cpu().numpy().T
        ends = np.concatenate([first, second]), np.concatenate([second, first])
        return sparse.csr_array((np.ones(len(ends[0])), ends), (self.edges.count,) * 2)

    def ball(self, size: int, generator: Generator) -> Tensor:
        """The nodes nearest to a random one. If its part of the graph is too small, then those of others."""
        taken, count = np.zeros(self.edges.count, bool), 0
        for centre in torch.randint(len(taken), (_MOST_CENTRES,), generator=generator).tolist():
            if count < size and not taken[centre]:
                near = breadth_first_order(self._adjacency, centre, return_predecessors=False)[: size - count]
                taken[near], count = True, count + len(near)
        return torch.from_numpy(np.flatnonzero(taken))


def read_scenes(model: DeepIMATGI, data: Any) -> list[Scene]:
    """On the CPU. Signals on the model's own graph make one scene, and each series one of its own."""
    if hasattr(data, "to_data_list"):
        data = data.to_data_list()
    is_listed = isinstance(data, Sequence) or (hasattr(data, "__getitem__") and hasattr(data, "len"))
    if is_listed and len(data) and is_geometric(data[0]):
        parts = [data[index] for index in range(len(data))]
    else:
        parts = [data] if is_geometric(data) else parts_of(data)
    own = None if model.network is None else model.network.graph().to(torch.device("cpu"))
    scenes: list[Scene] = []
    for number, part in enumerate(parts):
        with naming(f"item {number} of the data" if len(parts) > 1 else "the data"):
            scenes += _scenes_of(model, part, own)
    if own is not None and model.window is None and len(scenes) > 1:
        values = torch.cat([each.values for each in scenes], 1)
        features = torch.cat([each.features.expand(-1, len(each.rows), -1) for each in scenes], 1)
        scenes = [Scene(values, features, own, range(values.shape[1]))]
    scenes = [scene for scene in scenes if (~scene.values.isnan()).sum() >= 2]
    if not scenes:
        raise ValueError("no signal has two known values, so there is nothing to learn from; give more data")
    return scenes


def _scenes_of(model: DeepIMATGI, part: Any, own: Edges | None) -> list[Scene]:
    like, in_time = torch.empty(0, dtype=model.calibration.weights.dtype), model.window is not None
    given, mask = part if is_pair(part) else (part, None)
    edges, features = own, None
    if is_geometric(part):
        given, features = (
            getattr(part, "x", None),
            getattr(part, "features", None) if model.features else None,
        )
        if given is None:
            raise ValueError("it has no x; put the values to learn from in data.x, with NaN where unknown")
        read = read_edges(part, model.edge_features, like)
        if model.network is not None and not model.network.is_graph(read.to(model.network.ends.device)):
            raise ValueError(
                "it is on another graph than the model's; build the model with none to train on many"
            )
        edges = own or Edges(read.count, read.ends, read.weights.detach(), read.features.detach())
    if edges is None:
        raise ValueError(
            "a model with no graph trains on PyG Data with x and edge_index; or build it with a graph"
        )
    values = as_tensor(given).to(like.dtype)
    check_shape(values.shape, edges.count, model.channels, in_time)
    if mask is not None:
        values = torch.where(aligned("mask", as_tensor(mask) == 1, values, -2), values, torch.nan)
    if values.isinf().any():
        raise ValueError("it holds an infinite value; mark unknown values with NaN")
    features = checked_features(
        None if features is None else as_tensor(features), model.features, values.shape, like
    )
    values, features = nodes_first(values, in_time), nodes_first(features, in_time)
    if not in_time:
        return [Scene(values[:, :, 0], features[:, :, 0], edges, range(values.shape[1]))]
    each = zip(values.unbind(1), features.expand(-1, values.shape[1], -1, -1).unbind(1), strict=True)
    return [Scene(series, described, edges, range(values.shape[2])) for series, described in each]


def set_aside(
    scenes: list[Scene], share: float, window: int, generator: Generator, cut: bool = True
) -> tuple[list[Scene], list[Scene]]:
    """Whole scenes if there are many; else stretches of rows; else regions of nodes; else nothing."""
    if len(scenes) >= LEAST_TO_SPARE:
        held = set(
            torch.randperm(len(scenes), generator=generator)[: max(round(share * len(scenes)), 1)].tolist()
        )
        return [s for k, s in enumerate(scenes) if k not in held], [scenes[k] for k in sorted(held)]
    kept, spared = [], []
    for scene in scenes:
        rows, count = scene.rows, round(share * len(scene.rows))
        if count and len(rows) >= 4 * window:
            kept.append(replace(scene, rows=rows[:-count]))
            spared.append(replace(scene, rows=rows[-count:]))
        elif cut and scene.edges.count >= _LEAST_NODES_TO_CUT:
            size, inside = share * scene.edges.count, torch.zeros(scene.edges.count, dtype=torch.bool)
            for _ in range(regions := max(int(size // _REGION_NODES), 1)):
                inside[scene.ball(max(int(size / regions), 2), generator)] = True
            kept.append(scene.among((~inside).nonzero()[:, 0]))
            spared.append(scene.among(inside.nonzero()[:, 0]))
        else:
            kept.append(scene)
    if not spared and len(kept) > 1:
        spared.append(kept.pop())
    return kept, spared
