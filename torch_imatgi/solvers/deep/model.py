"""DeepIMATGI: its options, its calls and its state."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...bases.base import Device, working_dtype
from ...bases.batch.geometric import is_geometric
from ...bases.cached import CachedModule
from ...bases.precision import full_precision
from ...checks import positive, whole_number
from ...devices import require_dtype
from ..chunks import in_chunks
from . import start as starts
from .calling import checked_features, nodes_back, nodes_first, values_and_mask
from .context import MOST_VALUES, Encoder
from .edges import Edges
from .intervals import FURTHER_CLUES, Calibration, clues, own_multiple
from .layers import Layers
from .network import LINK_FEATURES, Network, Statistics
from .reading import read_edges
from .smooth import smooth_guess
from .start import Start, start_from
from .units import Units, standardized

_OPTIONS = ("channels", "features", "edge_features", "window", "causal", "layers", "width", "thresholds")
_LAGS = (1, 2, 4)
_TESTED_SHARE = 0.1  # of a signal's observed nodes, on which it checks its own intervals


class DeepIMATGI(CachedModule):
    """Fill real signals on a graph, with layers of thresholds that are learned from examples.

    Use it when you have data to train on with :func:`fit`. A real signal is seldom sparse in a graph's
    modes, but its differences across edges are, once they are mixed into a few hidden channels. Each layer
    takes those differences, shrinks them, transforms back, and puts back what was observed. Its cost is
    linear in the edges. Untrained, it gives its first guess, which is a smooth fill.

    Args:
        graph: With None, the model learns what holds on any graph, and each call brings one. With a graph, in
            any form, :func:`fit` also learns each node's level and spread and which nodes predict it.
        channels: The number of values at each node, C. They inform one another, and each has its own holes.
        features: The number of features of each node, which are always known.
        edge_features: The number of columns of a PyG graph's ``edge_attr``. If 0, one column is a weight.
        window: Fill series. It is the number of time steps that training takes together; a call takes any.
        causal: Whether the fill of a series uses no later row.
        layers: The number of layers, each with its own weights.
        width: The number of hidden channels for each channel.
        thresholds: If False, the layers are linear filters, which shows what the thresholds add.
        dtype: The floating-point type to work in, by default torch's.
        device: Where to work, by default torch's default device.

    Returns:
        A module. Call it on ``values``, of shape (..., N, C), or (..., T, N, C) with a window. See
        :meth:`forward` and :meth:`interval`.

    Example:
        >>> import torch, torch_imatgi as ti
        >>> _ = torch.manual_seed(0)
        >>> points = torch.rand(200, 2)
        >>> steps = (points @ torch.randn(50, 2, 1) > 0).float()  # 50 signals, each cut by a line
        >>> model = ti.DeepIMATGI(ti.knn_graph(points))
        >>> history = ti.fit(model, steps, steps=10)
        >>> model(steps[0], torch.rand(200, 1) < 0.5).shape
        torch.Size([200, 1])
    """

    network: Network | None

    def __init__(
        self,
        graph: Any = None,
        *,
        channels: int = 1,
        features: int = 0,
        edge_features: int = 0,
        window: int | None = None,
        causal: bool = False,
        layers: int = 6,
        width: int = 16,
        thresholds: bool = True,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        self.channels, self.features = (
            whole_number("channels", channels),
            whole_number("features", features, 0),
        )
        self.edge_features = whole_number("edge_features", edge_features, 0)
        self.window = None if window is None else whole_number("window", window, least=2)
        self.layers, self.width = whole_number("layers", layers), whole_number("width", width, least=2)
        self.causal, self.thresholds = bool(causal), bool(thresholds)
        if causal and window is None:
            raise ValueError(
                "causal=True is for series; give window= too, or leave it out to fill each row alone"
            )
        require_dtype(
            dtype := working_dtype(dtype), device := torch.get_default_device() if device is None else device
        )
        with torch.device("cpu"):
            like, in_time = torch.empty(0, dtype=dtype), window is not None
            edges = graph if isinstance(graph, Edges | None) else read_edges(graph, self.edge_features, like)
            if edges is not None and edges.graphs > 1:
                raise ValueError(
                    "a model is built with one graph, not a batch; give None, and the batch in each call"
                )
            self.network = None if edges is None else Network(edges)
            signals = starts.SIGNALS + in_time * starts.SIGNALS_IN_TIME
            circumstances = starts.CIRCUMSTANCES + in_time * starts.CIRCUMSTANCES_IN_TIME
            described = 2 * self.edge_features + (0 if edges is None else LINK_FEATURES)
            nodes = 0 if edges is None else edges.count
            self.units = Units(self.features, described)
            self.encoder = Encoder(
                (signals, circumstances), self.channels, self.features, described, nodes, self.width
            )
            lags = [lag for lag in _LAGS if lag < (self.window or 0)]
            self.unrolled = Layers(self.layers, self.width, lags, self.causal, self.thresholds)
            self.calibration = Calibration(2 * self.width + FURTHER_CLUES + circumstances)
            self.reset_parameters()
        self.to(device, dtype)

    def forward(
        self, values: Tensor, mask: Tensor | None = None, *, graph: Any = None, features: Tensor | None = None
    ) -> Tensor:
        """Fill the signals wherever they are not observed.

        No signal affects another, and no graph of a batch. Gradients reach the values, the features, and the
        weights and features of the edges.

        Args:
            values: The signals, of shape (..., N, C), or with a window (..., T, N, C) for any length T.
            mask: Booleans that are True where a value is observed, broadcast against ``values``. What lies
                under a False is never read. With no mask, NaN marks the holes.
            graph: A graph in any form, or a PyG ``Data`` or ``Batch``. A model that has its own needs none.
            features: Those of the nodes, of shape (..., N, F). By default, a PyG graph's ``features``.

        Returns:
            The filled signals, in the shape of ``values``, with the observed values unchanged.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> path = ti.from_edge_index([[0, 1], [1, 2]], symmetrize=True)
            >>> ti.DeepIMATGI()(torch.tensor([[1], [torch.nan], [3]]), graph=path).round().tolist()
            [[1.0], [2.0], [3.0]]
        """
        return self._run(values, mask, graph, features, lambda start: self._fills(start)[-1:])[0]

    def each_step(
        self, values: Tensor, mask: Tensor | None = None, *, graph: Any = None, features: Tensor | None = None
    ) -> Iterator[Tensor]:
        """Fill the signals as a call does, and give the fill after each layer.

        Args:
            values: As for :meth:`forward`.
            mask: Likewise.
            graph: Likewise.
            features: Likewise.

        Returns:
            An iterator over ``layers`` fills, of which the last is the result of a call.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> len(list(ti.DeepIMATGI(1 - torch.eye(3), layers=4).each_step(torch.ones(3, 1))))
            4
        """
        return iter(self._run(values, mask, graph, features, self._fills))

    @torch.no_grad()
    def interval(
        self,
        values: Tensor,
        mask: Tensor | None = None,
        coverage: float = 0.9,
        graph: Any = None,
        features: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Say between which bounds each missing value is likely to lie.

        :func:`fit` calibrates them on its validation data. Unless the model has a window or a history of
        its graph, each signal then corrects them by hiding a tenth of its own observed nodes.

        Args:
            values: As for :meth:`forward`.
            mask: Likewise.
            coverage: The share of the missing values that the bounds should hold, between 0 and 1.
            graph: As for :meth:`forward`.
            features: Likewise.

        Returns:
            The lower and the upper bounds, in the shape of the fill. Where it is observed, both equal it.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> _ = torch.manual_seed(0)
            >>> model, noise = ti.DeepIMATGI(1 - torch.eye(20)), torch.randn(500, 20, 1)
            >>> history = ti.fit(model, noise[:400], steps=2)
            >>> mask = torch.rand(100, 20, 1) < 0.7
            >>> lower, upper = model.interval(noise[400:], mask, coverage=0.9)
            >>> ((lower < noise[400:]) & (noise[400:] < upper))[~mask].float().mean().round(decimals=1)
            tensor(0.9000)
        """
        if positive("coverage", coverage) >= 1:
            raise ValueError(f"coverage is a share, between 0 and 1; got {coverage}")
        if not self.calibration.fitted:
            warnings.warn("the intervals are not calibrated; train the model with ti.fit", stacklevel=2)

        def bounds(start: Start) -> list[Tensor]:
            f, sizes = self._with_sizes(start)
            margin = sizes * self._multiple(start, float(coverage))
            return [f - margin, f + margin]

        lower, upper = self._run(values, mask, graph, features, bounds)
        return lower, upper

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget all that was learned, and draw new weights from torch's generator.

        Example:
            >>> import torch, torch_imatgi as ti
            >>> model = ti.DeepIMATGI(1 - torch.eye(3))
            >>> model.reset_parameters()
            >>> model(torch.tensor([[2], [torch.nan], [4]])).round().tolist()
            [[2.0], [3.0], [4.0]]
        """
        generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))
        for linear in (each for each in self.modules() if isinstance(each, nn.Linear)):
            for weight in linear.parameters():
                drawn = torch.rand(weight.shape, generator=generator, dtype=torch.float32, device="cpu")
                weight.copy_((2 * drawn - 1) / linear.in_features**0.5)
        self.encoder.reset_own()
        self.unrolled.reset_own(generator)
        self.units.reset()
        self.calibration.reset()
        if self.network is not None:
            self.network.remember()

    def start(
        self, y: Tensor, mask: Tensor, edges: Edges, features: Tensor, known: Statistics | None
    ) -> Start:
        """For nodes-first values that are zero where the 0/1 ``mask`` is, with ``known`` as the history."""
        if self.network is not None:
            guess = self.network.guess(y, mask, edges, self.causal, known)
        else:
            fixed = self.units.values[:, None, None, None]
            guess = smooth_guess(
                y, mask, edges, causal=self.causal, units=(fixed[0], fixed[1]) if fixed.numel() else None
            )
        features = standardized(features, self.units.features)[..., None, :]
        return start_from(guess, mask, edges, features, in_time=self.window is not None, causal=self.causal)

    def fill_and_clues(self, start: Start) -> tuple[Tensor, Tensor]:
        """The fill in the start's units, and what the sizes of its errors are read from."""
        context = self._context(start)
        fills, h = self.unrolled(context, start.hidden, start.edges)
        f = torch.lerp(start.f, fills[-1], self.calibration.trust)
        return f, clues(context, h, f, start, self.encoder.informed)

    def to_record(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in _OPTIONS}
        return {
            "options": options,
            "nodes": self.network and self.network.count,
            "state": dict(self.state_dict()),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        state, edges = record["state"], None
        if record["nodes"]:
            edges = Edges(
                record["nodes"], *(state[f"network.{name}"] for name in ("ends", "weights", "features"))
            )
        with torch.random.fork_rng(devices=[]):
            model = cls(edges, **record["options"], dtype=state["unrolled.out"].dtype, device="cpu")
        model.load_state_dict(state)
        return model

    def extra_repr(self) -> str:
        options = {"num_nodes": self.network.count} if self.network else {}
        options |= {name: getattr(self, name) for name in _OPTIONS}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _context(self, start: Start) -> Any:
        return self.encoder(start, standardized(start.edges.features, self.units.edge_features))

    def _fills(self, start: Start) -> list[Tensor]:
        fills = self.unrolled(self._context(start), start.hidden, start.edges)[0]
        return [*fills[:-1], torch.lerp(start.f, fills[-1], self.calibration.trust)]

    def _with_sizes(self, start: Start) -> tuple[Tensor, Tensor]:
        f, found = self.fill_and_clues(start)
        return f, self.calibration.sizes(found)

    def _multiple(self, start: Start, coverage: float) -> Tensor:
        """A new signal may be rougher or smoother than any that the model was calibrated on."""
        stored = self.calibration.multiple(coverage)
        if self.window is not None or (self.network is not None and self.network.statistics is not None):
            return stored
        edges, y, mask = start.edges, torch.addcmul(start.offset, start.scale, start.f), 1 - start.hidden
        tested = mask * edges.spread_share(_TESTED_SHARE).view(-1, 1, 1, 1)
        features = start.features[..., 0, :] * self.units.features[1] + self.units.features[0]
        trial = self.start(y * (mask - tested), mask - tested, edges, features, None)
        f, sizes = self._with_sizes(trial)
        errors = (torch.addcmul(trial.offset, trial.scale, f) - y).abs()
        return own_multiple(stored, errors / (sizes * trial.scale).clamp_min(1e-30), tested, coverage, edges)

    def _edges(self, graph: Any) -> Edges:
        if graph is None and self.network is None:
            raise ValueError("this model has no graph of its own; call it with graph=, or build it with one")
        given = None if graph is None else read_edges(graph, self.edge_features, self.calibration.weights)
        if self.network is None:
            assert given is not None
            return given
        if given is not None and not self.network.is_graph(given):
            raise ValueError(
                "this is another graph than the one that the model was built for; leave graph= out, or "
                "build the model with no graph to use it on any"
            )
        return self.network.edges(given)

    def _run(
        self, values: Any, mask: Any, graph: Any, features: Any, results: Callable[[Start], list[Tensor]]
    ) -> list[Tensor]:
        """``results`` takes a start, and gives tensors in its units."""
        like, in_time = self.calibration.weights, self.window is not None
        if isinstance(graph, Start):  # training finds one first guess for many steps
            with full_precision(like.device):
                return [torch.addcmul(graph.offset, graph.scale, each) for each in results(graph)]
        read = (
            torch.compiler.disable(self._edges)
            if graph is not None and torch.compiler.is_compiling()
            else self._edges
        )
        edges = read(graph)
        if features is None and self.features and is_geometric(graph):
            features = getattr(graph, "features", None)
        values, mask = values_and_mask(values, mask, edges.count, self.channels, in_time, like.device)
        features = nodes_first(checked_features(features, self.features, values.shape, like), in_time)
        values = values if values.is_floating_point() else values.to(like.dtype)
        y, seen = (
            nodes_first(torch.where(mask, values, 0), in_time),
            nodes_first(mask, in_time).to(like.dtype),
        )

        def on_signals(rows: slice) -> list[Tensor]:
            described = features if features.shape[1] == 1 else features[:, rows]
            known = None if self.network is None else self.network.statistics
            start = self.start(y[:, rows].to(like.dtype), seen[:, rows], edges, described, known)
            found = self._in_stretches(start, results)
            return [torch.addcmul(start.offset, start.scale, each).movedim(1, 0) for each in found]

        with full_precision(like.device):
            most = 1 if torch.compiler.is_compiling() else self._most_rows(edges) // max(y.shape[2], 1)
            found = in_chunks(on_signals, y.shape[1], max(most, 1))
        largest = min(torch.finfo(values.dtype).max, torch.finfo(like.dtype).max)
        fills = (nodes_back(each.movedim(0, 1), values.shape).clamp(-largest, largest) for each in found)
        return [torch.where(mask, values, each.to(values.dtype)) for each in fills]

    def _most_rows(self, edges: Edges) -> int:
        return MOST_VALUES // 8 // ((edges.ends.shape[0] + edges.count) * self.channels * self.width)

    def _in_stretches(self, start: Start, results: Callable[[Start], list[Tensor]]) -> list[Tensor]:
        """A long series goes a stretch at a time, each with as many more rows as the layers can reach."""
        if self.window is None or torch.compiler.is_compiling():
            return results(start)
        reach, length = sum((self.unrolled.lags * self.layers)[: self.layers]), start.f.shape[2]
        step, parts = max(self._most_rows(start.edges), 8 * reach), []
        for first in range(0, max(length, 1), step):
            begin = max(first - reach, 0)
            found = results(start.rows(2, slice(begin, first + step + reach)))
            parts.append([each[:, :, first - begin : first - begin + step] for each in found])
        return [torch.cat(each, 2) for each in zip(*parts, strict=True)]
