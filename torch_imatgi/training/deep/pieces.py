"""The pieces that steps train on. First guesses are made for several at once."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...solvers.deep import DeepIMATGI
from ...solvers.deep.edges import joined
from ...solvers.deep.network import Statistics
from ...solvers.deep.start import Start
from .holes import SceneHoles
from .scenes import Scene

USES = 12  # the steps that one first guess serves
_MARGIN = 32  # rows on either side of a stretch of a series, which only its first guess sees
_LEAST_NODES = 256  # in a piece, however many rows or channels it has


class Piece(NamedTuple):
    start: Start
    truth: Tensor  # zero where unknown
    scored: Tensor  # 1 where it is known and hidden
    unit: Tensor  # of the errors

    def among(self, nodes: Tensor) -> "Piece":
        return Piece(self.start.among(nodes), *(x if len(x) == 1 else x[nodes] for x in self[1:]))

    def rows(self, dim: int, rows: slice) -> "Piece":
        index = (*[slice(None)] * dim, rows)
        return Piece(self.start.rows(dim, rows), *(x if x.shape[dim] == 1 else x[index] for x in self[1:]))


class Guessed(NamedTuple):
    """Several pieces' worth."""

    piece: Piece
    scene: Scene


class Cutter:
    """Cuts large scenes and joins small ones, into pieces of about ``size`` values."""

    def __init__(
        self, model: DeepIMATGI, scenes: list[Scene], holes: SceneHoles, size: int, unit: Tensor | None
    ) -> None:
        """Errors count in ``unit``, or else in each signal's own spread."""
        self.model, self.scenes, self.holes, self.unit = model, scenes, holes, unit
        self.window, self.cells = model.window or 1, max(size // model.channels, min(size, _LEAST_NODES), 2)
        self.most_nodes = (
            self.cells if model.window is None else max(2 * self.cells // self.window, _LEAST_NODES)
        )
        sizes = [each.edges.count * min(len(each.rows), self.window) for each in scenes]
        joins = [model.network is None and len(scenes) > 1 and each < self.cells / 2 for each in sizes]
        self.small = list(compress(scenes, joins))
        self.joins, self.chances = joins, torch.tensor([float(each.size) for each in scenes])
        self.small_size = sum(compress(sizes, joins)) / max(sum(joins), 1)

    @torch.no_grad()
    def guess(self, generator: Generator, uses: int = USES) -> Guessed:
        number = int(torch.multinomial(self.chances, 1, generator=generator))
        if self.joins[number]:
            graphs = max(round(uses * self.cells / self.small_size), 1)
            chosen = torch.randint(len(self.small), (graphs,), generator=generator).tolist()
            scene, others = self._joined([self.small[each] for each in chosen], generator)
        else:
            scene, others = self._part_of(self.scenes[number], uses, generator)
            if (
                self.model.network is None
                and self.model.window is None
                and scene.edges.count > 1.5 * self.cells
            ):
                # In units of its own, a calm piece teaches as much about sharp edges as a busy one.
                balls = [scene.among(scene.ball(self.cells, generator)) for _ in range(uses)]
                scene, others = self._joined(balls, generator)
        known = ~scene.values.isnan()
        shown = known & ~self.holes.draw(known.shape, scene.edges, others, generator)
        mask = shown[..., :1] if shown.equal(shown[..., :1].expand_as(shown)) else shown
        like, spare = self.model.calibration.weights, 2 if self.model.window is None else 1
        truth, mask, known, features = (
            x.to(like).unsqueeze(spare) for x in (scene.values.nan_to_num(), mask, known, scene.features)
        )
        edges = scene.edges.to(like.device)
        statistics = scene.known and Statistics._make(x if x is None else x.to(like) for x in scene.known)
        start = self.model.start(truth * mask, mask, edges, features, statistics)
        start = start._replace(nodes=None if scene.nodes is None else scene.nodes.to(like.device))
        if self.unit is None:
            count = edges.total(known).sum(2, keepdim=True).clamp_min(1)
            mean = edges.total(truth).sum(2, keepdim=True) / count
            unit = edges.total((truth - mean).abs() * known).sum(2, keepdim=True) / count
            unit = torch.where(unit > 1e-6 * mean.abs(), unit, torch.inf)  # a constant has nothing to teach
        else:
            unit = self.unit.to(like).view(1, 1, 1, -1)
        piece = Piece(start, truth, known * (1 - mask), unit)
        return Guessed(piece.rows(3 - spare, slice(scene.rows.start, scene.rows.stop)), scene)

    def cut(self, guessed: Guessed, use: int, generator: Generator) -> Piece:
        piece, scene = guessed
        count, dim, member = scene.edges.count, 1 if self.model.window is None else 2, scene.edges.member
        if member is not None and count * len(scene.rows) > 1.5 * self.cells:
            nodes = (member % max(round(count * len(scene.rows) / self.cells), 1) == use % USES).nonzero()[
                :, 0
            ]
            piece = piece.among(nodes.to(piece.truth.device)) if len(nodes) else piece
        elif member is None and count > 1.5 * self.most_nodes:
            piece = piece.among(scene.ball(self.most_nodes, generator).to(piece.truth.device))
        length = min(max(round(self.cells / len(piece.truth)), self.window), len(scene.rows))
        first = (len(scene.rows) - length) * (use % USES) // (USES - 1)
        return piece.rows(dim, slice(first, first + length))

    def _part_of(self, scene: Scene, uses: int, generator: Generator) -> tuple[Scene, Tensor]:
        """Enough nodes and rows for ``uses`` pieces, and the holes of other rows."""
        is_whole = self.model.network is not None and self.model.network.needs_whole_graph
        nodes = scene.edges.count if is_whole else min(scene.edges.count, max(uses, 3) * self.most_nodes)
        count = max(uses * max(self.cells, self.window * min(nodes, self.most_nodes)) // nodes, self.window)
        length, own = scene.values.shape[1], scene.rows
        if self.model.window is None:
            rows = own.start + torch.randint(len(own), (count,), generator=generator)
            inner, others = range(count), torch.randint(length, (count,), generator=generator)
        else:
            first = own.start + int(torch.randint(max(len(own) - count, 0) + 1, (), generator=generator))
            last, begin = min(first + count, own.stop), max(first - _MARGIN, 0)
            rows, inner = torch.arange(begin, min(last + _MARGIN, length)), range(first - begin, last - begin)
            others = (rows + torch.randint(length, (), generator=generator)) % length
        features = scene.features if scene.features.shape[1] == 1 else scene.features[:, rows]
        part, holes = (
            replace(scene, values=scene.values[:, rows], features=features, rows=inner),
            scene.values[:, others].isnan(),
        )
        if nodes < 0.7 * scene.edges.count:
            ball = scene.ball(nodes, generator)
            part, holes = part.among(ball), holes[ball]
        return part, holes

    def _joined(self, scenes: list[Scene], generator: Generator) -> tuple[Scene, Tensor]:
        """One signal or window from each."""
        values, features = [], []
        for scene, where in zip(scenes, torch.rand(len(scenes), generator=generator).tolist(), strict=True):
            if scene.values.shape[1] == self.window:
                parts = [scene.values, scene.features]
            else:
                first = scene.rows.start + int(where * max(len(scene.rows) - self.window + 1, 1))
                rows = slice(first, min(first + self.window, scene.rows.stop))
                parts = [
                    scene.values[:, rows],
                    scene.features if scene.features.shape[1] == 1 else scene.features[:, rows],
                ]
            if self.window > 1:
                lacking = (0, 0, 0, self.window - parts[0].shape[1])
                parts = [
                    pad(parts[0], lacking, value=torch.nan),
                    pad(parts[1].expand(-1, parts[0].shape[1], -1), lacking),
                ]
            values.append(parts[0])
            features.append(parts[1])
        whole = Scene(
            torch.cat(values), torch.cat(features), joined([s.edges for s in scenes]), range(self.window)
        )
        return whole, whole.values.isnan().roll(len(whole.values) // 2, 0)
