"""Setting DeepIMATGI up for its data, its loss at each step, and calibrating it afterwards."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from ...checks import positive
from ...solvers.deep import DeepIMATGI
from ..holes import checked_patterns
from ..sources import Source, generator_for
from .history import study
from .holes import SceneHoles
from .pieces import USES, Cutter, Guessed, Piece
from .scenes import Scene, read_scenes, set_aside

_PIECE, _OPEN = 2400, 8  # the values in a step, and how many first guesses the steps take turns with
_CHECKED_PIECES = 24
_LEAST_TRUST, _CLEAR_GAIN = 0.25, 0.1
_SHARES, _SHARES_WITH_HISTORY = (0.3, 0.7), (0.1, 0.5)
_SMALL_GRAPH, _TELLING_FEATURES = 100, 0.25  # known values; and the share of their variance that is explained
_NOT_MIXING = ("pooling", "node_thresholds", "embedding", "across", "channels", "features.weight")
_LEAST_MIXED = 12  # channels, in and out


class Pieces(Source):
    averaging = 0.99

    def __init__(
        self,
        model: DeepIMATGI,
        data: Any,
        *,
        holes: str | Sequence[str],
        hide: float | None,
        loss: str | None,
        batch_size: int | None,
        validation: Any,
        seed: int,
    ) -> None:
        """Where an option is None, it is chosen to suit the data."""
        patterns, generator = checked_patterns(holes, 0.5 if hide is None else hide), generator_for(seed, 0)
        self.model, self.seed, scenes = model, seed, read_scenes(model, data)
        is_share = validation is None or isinstance(validation, Real)
        if is_share and validation and positive("validation", validation) > 0.5:
            raise ValueError(f"validation is the share to set aside, at most 0.5; got {validation}")
        spared = [] if is_share else read_scenes(model, validation)
        if "borrowed" in patterns and not any(scene.values.isnan().any() for scene in scenes):
            raise ValueError('the signals have no holes to borrow; use holes="random", "blocks" or "nodes"')
        level, spread = _moments(torch.cat([scene.values.flatten(0, 1) for scene in scenes]))
        if model.network is not None:
            scenes = study(model, scenes, generator)
            scenes, spared = ([_as_the_model_sees(model, each) for each in some] for some in (scenes, spared))
        self.is_new = not model.calibration.fitted
        if self.is_new:
            _learn_units(model, scenes, level, spread)
        if is_share and validation:
            cut = model.network is None or not model.network.needs_whole_graph
            scenes, spared = set_aside(scenes, float(validation), model.window or 1, generator, cut)
        has_history = scenes[0].known is not None
        self.kind = loss or ("l1" if has_history else "snr")
        shares = (hide, hide) if hide else _SHARES_WITH_HISTORY if has_history or model.window else _SHARES
        drawn = SceneHoles(patterns, shares, model.window is not None)
        each = sum(
            min(s.edges.count * (model.window or 1) * model.channels, _PIECE // 2) for s in scenes
        ) / len(scenes)
        size = _PIECE if batch_size is None else round(batch_size * each)
        unit = spread if has_history or model.units.values.numel() else None
        self.cutter, self.open = Cutter(model, scenes, drawn, size, unit), dict[int, Guessed]()
        self.held_out = self._sample(Cutter(model, spared, drawn, _PIECE, unit), 1) if spared else []
        self.matrices = tuple(
            name
            for name, weight in model.named_parameters()
            if weight.dim() > 1 and min(weight.shape[-2:]) >= _LEAST_MIXED and not name.endswith(_NOT_MIXING)
        )
        # An embedding learned from a few rows would only recall them.
        self.frozen = () if has_history else ("encoder.embedding",)

    def loss(self, module: nn.Module, step: int, rank: int = 0, ranks: int = 1) -> Tensor:
        turn = step * ranks + rank
        cycle, within = divmod(turn, _OPEN * USES)
        use, slot = divmod(within, _OPEN)
        if (number := cycle * _OPEN + slot) not in self.open:
            self.open.pop(number - _OPEN, None)
            self.open[number] = self.cutter.guess(generator_for(self.seed, 2, number))
        return (
            self._loss(module, [self.cutter.cut(self.open[number], use, generator_for(self.seed, 3, turn))])
            / ranks
        )

    def validation_loss(self) -> Tensor | None:
        return self._loss(self.model, self.held_out) if self.held_out else None

    @torch.no_grad()
    def calibrate(self, losses: list[float]) -> None:
        """``losses`` are those on the validation data, from before the first step."""
        if self.cutter.scenes[0].known is not None and len(losses) > 1 and self.kind != "snr" and self.is_new:
            # Later rows drift from the history, and a slight gain on it does not last.
            gain = 1 - min(losses) / max(losses[0], 1e-30)
            self.model.calibration.trust.fill_(min(_LEAST_TRUST + gain / _CLEAR_GAIN, 1))
        seen = self._errors(self._sample(self.cutter, 4))
        held_out = self._errors(self.held_out) if self.held_out else seen
        if not len(held_out[1]) or not self.held_out:
            warnings.warn(
                "no data is set aside, so the intervals are calibrated on the training data and may be "
                "too narrow; give more data, or validation=",
                stacklevel=2,
            )
        if len(seen[1]):
            self.model.calibration.fit(seen, held_out if len(held_out[1]) else seen)

    def _sample(self, cutter: Cutter, key: int) -> list[Piece]:
        """The same pieces every time, from as many scenes and holes as may be."""
        generator = generator_for(self.seed, key)
        count = min(_CHECKED_PIECES, 4 + 8 * sum(scene.size for scene in cutter.scenes) // _PIECE)
        return [cutter.cut(cutter.guess(generator, uses=1), 0, generator) for _ in range(count)]

    def _loss(self, module: nn.Module, pieces: list[Piece]) -> Tensor:
        """In units of each channel's spread; ``"snr"`` is each piece's mean squared error in dB."""
        sums, counts = [], []
        for start, truth, scored, unit in pieces:
            errors = (module(truth, start.hidden == 0, graph=start) - truth) * (scored / unit)
            sums.append(errors.abs().sum() if self.kind == "l1" else errors.square().sum())
            counts.append(scored.sum())
        total, count = torch.stack(sums), torch.stack(counts).clamp_min(1)
        return 10 * (total / count + 1e-4).log10().mean() if self.kind == "snr" else total.sum() / count.sum()

    def _errors(self, pieces: list[Piece]) -> tuple[Tensor, Tensor]:
        found = []
        for start, truth, scored, _ in pieces:
            f, clues = self.model.fill_and_clues(start)
            chosen = (scored > 0) & (start.scale > 0)
            found.append((clues[chosen], (f - (truth - start.offset) / start.scale).abs()[chosen]))
        clues, errors = map(torch.cat, zip(*found, strict=True))
        return clues, errors


def _as_the_model_sees(model: DeepIMATGI, scene: Scene) -> Scene:
    """With the edges that the model works along, and its statistics unless the scene has its own."""
    assert model.network is not None
    known, cpu = model.network.statistics, torch.device("cpu")
    return Scene(
        scene.values, scene.features, model.network.edges().to(cpu), scene.rows, None, scene.known or known
    )


def _moments(rows: Tensor) -> Tensor:
    """Each column's mean and standard deviation, or 1 for one that does not vary."""
    mean = rows.nanmean(0).nan_to_num()
    spread = (rows - mean).double().square().nanmean(0).sqrt().nan_to_num().to(rows.dtype)
    return torch.stack([mean, torch.where(spread > 1e-6 * mean.abs(), spread, 1)])


def _learn_units(model: DeepIMATGI, scenes: list[Scene], level: Tensor, spread: Tensor) -> None:
    units = model.units
    units.reset()
    for buffer, rows in (
        (units.features, torch.cat([scene.features.flatten(0, 1) for scene in scenes])),
        (
            units.edge_features,
            torch.cat([edges.features for edges in dict.fromkeys(s.edges for s in scenes)]),
        ),
    ):
        buffer.copy_(_moments(rows))
        if len(rows):  # a rare flag keeps its size
            buffer[1] = buffer[1].maximum(((rows == 0) | (rows == 1)).all(0).to(buffer) / 2)
    sizes = torch.tensor([scene.edges.count * (model.window or 1) for scene in scenes])
    if model.network is not None or not model.features or sizes.median() >= _SMALL_GRAPH:
        return
    # A small graph shows too little of its level and spread. Where features tell those, trust the features.
    values = (torch.cat([scene.values[:, 0] for scene in scenes]) - level) / spread
    features, known = torch.cat([scene.features[:, 0] for scene in scenes]), ~values.isnan().any(1)
    if known.sum() > 10 * model.features:
        given = torch.nn.functional.pad(features[known], (0, 1), value=1).double()
        fitted = given @ torch.linalg.lstsq(given, values[known].double(), driver="gelsd").solution
        if fitted.var(0).mean() > _TELLING_FEATURES:
            units.values = torch.stack([level, spread]).to(units.values)
